"""The size of a misfit: the largest hazard ratio over the smallest, with its confidence limits."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._core.matrices import Spectrum
from .._design.variables import Variable


class Spread(NamedTuple):
    """The largest hazard ratio over the smallest, with a 95% interval that allows for picking them."""

    ratio: float
    lower: float
    upper: float

    @classmethod
    def of(cls, differences: np.ndarray, errors: np.ndarray, df: int) -> "Spread":
        """From every pair's difference in log hazard ratio. Bonferroni's and Scheffé's limits both hold."""
        half_widths = errors * min(-special.ndtri(0.025 / len(errors)), np.sqrt(special.chdtri(max(df, 1), 0.05)))
        sizes, bounded = np.where(np.isnan(differences), 0.0, np.abs(differences)), np.isfinite(errors)
        lower = np.max(sizes[bounded] - half_widths[bounded], initial=0.0)
        return cls(*np.exp([sizes.max(), lower, np.max(sizes + half_widths)]).tolist())


def usual_width(column: np.ndarray, weight: np.ndarray | None) -> float:
    """The distance between the two values at which a column is compared."""
    low, high = Variable.of(column, weight, None).values
    return float(high) - float(low)


def spread_limit(contrasts: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray, df: int) -> float:
    """The upper limit of the spread, where `contrasts` (pair, coefficient) gives differences of log hazard ratios."""
    errors = np.sqrt(np.maximum((contrasts @ covariance * contrasts).sum(axis=1), 0))
    return Spread.of(contrasts @ coefficients, errors, df).upper


def wald_statistic(contrasts: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray) -> float:
    """(C β)′ (C V C′)⁻ (C β), for C by (contrast, coefficient)."""
    return float(Spectrum(contrasts @ covariance @ contrasts.T).chi_square(contrasts @ coefficients))
