"""Normal p-values, and the warning for data in which they miss their level.

Each test's threshold for it comes from benchmarks/size.py. A one-sided test needs twice the data, because a skewed
statistic's errors in the two tails no longer cancel.
"""

from scipy import special

from .._core.errors import warn
from .resampling import extremeness


def normal_p(z: float, alternative: str) -> float:
    return float(special.ndtr(-extremeness(z, alternative))) * (2 if alternative == "two-sided" else 1)


def doubt_asymptotics(reason: str, alternative_fix: str = "") -> None:
    warn(f'The asymptotic p-value may be off, because {reason}. Use null="relabel"{alternative_fix}.')
