"""Normal p-values, and the warning for data in which they miss their level.

Each test's threshold for it comes from benchmarks/size.py. A one-sided test needs twice the data, because a skewed
statistic's errors in the two tails no longer cancel.
"""

import numpy as np
from scipy import special

from .._core.errors import warn
from .resampling import extremeness


def normal_p(z: float, alternative: str) -> float:
    return float(special.ndtr(-extremeness(z, alternative))) * (2 if alternative == "two-sided" else 1)


def brownian_tail(x: float) -> float:
    """P(sup |B(t)| > x on [0, 1]) = 4 Σ_k (−1)^k Φ(−(2k + 1) x), for standard Brownian motion B."""
    odd = np.arange(1, 200, 2)
    return 1.0 if x < 0.1 else min(float(4 * (2 - odd % 4) @ special.ndtr(-odd * x)), 1.0)


def warn_about_asymptotics(reason: str, alternative_fix: str = "") -> None:
    warn(f'The asymptotic p-value may be off, because {reason}. Use null="relabel"{alternative_fix}.')
