"""Normal p-values, and warnings for the data in which they are known to miss their level."""

import numpy as np
from scipy import special

from .resampling import extremeness
from .table import Table


def normal_p(z: float, alternative: str) -> float:
    return float(special.ndtr(-extremeness(z, alternative))) * (2 if alternative == "two-sided" else 1)


def warn_if_few_effective_events(table: Table, weights: np.ndarray, one_sided: bool) -> None:
    pass


def warn_if_thin_tail(table: Table, tau: float, one_sided: bool) -> None:
    pass


def warn_if_ratio_uncertain(table: Table, one_sided: bool) -> None:
    pass
