"""The trend statistics for the odds of failure R = F / S, whose ratio is constant under proportional odds.

Each weight is multiplied by S0 S1, because R grows without bound. The variance is the delta method's.
"""

import numpy as np

from .._core.compiled import kernel
from .._counts.kaplan_meier import product_limit
from .._counts.table import Counts, Table
from ._determinant import TrendStatistic


class OddsTrendStatistic:
    """The z statistic on the odds scale, with the weights of `trend`. Its attributes describe the observed table."""

    def __init__(self, trend: TrendStatistic, table: Table) -> None:
        self.trend = trend
        self.gradient, self.null_hazard = np.zeros((2, *table.at_risk.shape))
        self.determinant, self.variance, self.ratio = self._parts(table.counts, self.gradient, self.null_hazard)[:, 0]

    def _parts(self, counts: Counts, gradient: np.ndarray, null_hazard: np.ndarray) -> np.ndarray:
        return _odds_determinant(
            *counts, self.trend.starts, self.trend.widths, self.trend.weights, gradient, null_hazard
        )

    def __call__(self, counts: Counts) -> np.ndarray:
        determinant, variance, _ = self._parts(counts, np.zeros_like(self.gradient), np.zeros_like(self.gradient))
        return np.where(variance > 0, determinant / np.sqrt(variance), 0.0)

    def hazard_ratios(self, table: Table) -> np.ndarray:
        """The hazard ratio at each slot, θ / (S₀ + θ (1 − S₀)), under the fitted constant odds ratio θ."""
        survival = product_limit(self.null_hazard[0], table.starts).before
        return self.ratio / (survival + self.ratio * (1 - survival))


@kernel
def _odds_determinant(
    at_risk: np.ndarray,
    events: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    weights: np.ndarray,
    gradient: np.ndarray,
    null_hazard: np.ndarray,
) -> np.ndarray:
    """The determinant, its variance and the odds ratio, shaped (3, replicate).

    For the last replicate, the hazard increments under a constant odds ratio are written to `null_hazard`, and the
    determinant's derivatives in them to `gradient`. Both are shaped (group, slot).
    """
    m = events.shape[2]
    parts, survival, k, sums = np.zeros((3, len(events))), np.empty((2, m)), np.empty((2, m)), np.empty((2, 2))
    for b in range(len(events)):
        y, d = at_risk[b], events[b]
        sums[:] = 0.0  # by weight, then by group
        for s in range(len(starts) - 1):
            for j in range(starts[s], starts[s + 1]):
                for g in range(2):
                    before = survival[g, j - 1] if j > starts[s] else 1.0
                    survival[g, j] = before * (1 - d[g, j] / y[g, j]) if y[g, j] > 0 else before
            for i in range(2):
                tail = 0.0
                for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                    k[i, j] = 0.0
                    if y[0, j] > 0 and y[1, j] > 0:
                        weight = weights[i, j] * y[0, j] * y[1, j] / (y[0, j] + y[1, j])
                        both = survival[0, j] * survival[1, j]
                        if len(widths):  # the integral over later times, as a multiple of S0 S1 here
                            earlier = survival[0, j - 1] * survival[1, j - 1] if j > starts[s] else 1.0
                            weight, tail = tail / both if both > 0 else 0.0, tail + weight * earlier * widths[j]
                        k[i, j] = weight
                        for g in range(2):
                            sums[i, g] += weight * survival[1 - g, j] * d[g, j] / y[g, j]
        if not (sums[1, 0] * sums[1, 1] > 0):
            continue
        ratio = sums[1, 1] / sums[1, 0]
        parts[0, b], parts[2, b] = sums[0, 1] * sums[1, 0] - sums[0, 0] * sums[1, 1], ratio
        mixture = (sums[0, 0] + sums[0, 1]) / (1 + ratio)  # the first weight's sum for the reference, under the null
        for s in range(len(starts) - 1):
            null_survival = 1.0
            for j in range(starts[s], starts[s + 1]):
                hazard_ratio = ratio / (null_survival + ratio * (1 - null_survival))
                hazard = (d[0, j] + d[1, j]) / max(y[0, j] + hazard_ratio * y[1, j], 1e-300)
                null_hazard[0, j], null_hazard[1, j] = min(hazard, 1.0), min(hazard_ratio * hazard, 1.0)
                null_survival *= 1 - null_hazard[0, j]
            for g in range(2):
                later = 0.0
                for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                    direct = (1.0 if g else -ratio) * (sums[1, 0] * k[0, j] - mixture * k[1, j]) * survival[1 - g, j]
                    hazard = null_hazard[g, j]
                    later += direct * hazard  # a jump lowers S, and so raises every later rise of the odds
                    gradient[g, j] = direct + (later / (1 - hazard) if hazard < 1 else 0.0)
                    if y[g, j] > 0:
                        parts[1, b] += gradient[g, j] ** 2 * hazard * (1 - hazard) / y[g, j]
    return parts
