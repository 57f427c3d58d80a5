"""The statistic of the two trend tests: a determinant of two groups' hazards under two weights.

With K_i = w_i Y₀ Y₁ / Y for weight i, and R_ig = Σ K_i dΛ_g for group g, each R_i1 / R_i0 estimates a constant hazard
ratio. So R₁₁ R₂₀ − R₁₀ R₂₁ is near zero if the ratio is constant (Gill and Schumacher 1987). Its variance is estimated
from the R_ig and V_ik = Σ K_i K_k d / (Y₀ Y₁).
"""

import numpy as np

from .._core.compiled import kernel
from .._core.errors import InputError, NotEstimableError
from .._counts.risk_table import WeightFunction, is_paired, weigh, weigh_pooled
from .._counts.table import Counts, Table

VARIANCE_TOLERANCE = 1e-12  # below this fraction of its upper bound, the usual variance estimate counts as zero
NO_TREND_VARIANCE = "There are too few events while the groups overlap for z to have a variance."


class TrendStatistic:
    """The z statistic for one table and one pair of weights, to be called on the observed or resampled counts."""

    def __init__(self, table: Table, pair: list[WeightFunction], cumulative: bool, pooled: Table | None = None) -> None:
        if len(pair) != 2:
            raise InputError(f"weights must be a pair of weights, such as (Kb(), Kc()); got {len(pair)}.")
        self.starts, self.widths = table.starts, table.widths if cumulative else np.empty(0)
        self.paired, pooled = is_paired(table), table if pooled is None else pooled
        weights = (weigh_pooled if self.paired else weigh)(pair, pooled, every_time=cumulative)
        if not cumulative:
            at_events, weights = weights, np.zeros((2, len(table.time)))
            weights[:, pooled.event_slots] = at_events
        weights /= np.abs(weights).max(axis=1, keepdims=True)
        if self.paired:  # the weights come from the pooled strata, so they are judged in time order across strata
            in_time_order = weights[:, np.argsort(table.time, kind="stable")]
            direction, self.monotone = _direction(in_time_order, table.starts[[0, -1]])
        else:
            direction, self.monotone = _direction(weights, table.starts)
        # Taking a multiple of one weight from the other changes nothing, but removes the cancellation between them.
        first, second = weights
        first = first - second * (first @ second) / (second @ second)
        if np.abs(first).max() < 1e-13:
            raise NotEstimableError(
                "The two weights are proportional on these data, so they show no trend. Choose weights whose ratio "
                "changes with time, such as (Kb(), Kc())."
            )
        self.weights = np.array([direction * first / np.abs(first).max(), second])

    def parts(self, counts: Counts) -> np.ndarray:
        """The determinant, its usual variance estimate, and a non-negative upper bound on that: (3, replicate)."""
        return _determinant(*counts, self.starts, self.widths, self.weights)

    def __call__(self, counts: Counts) -> np.ndarray:
        determinant, usual, bound = self.parts(counts)
        variance = np.where(usual > VARIANCE_TOLERANCE * bound, usual, bound)
        return np.where(bound > 0, determinant / np.sqrt(variance), 0.0)


def _direction(weights: np.ndarray, starts: np.ndarray) -> tuple[int, bool]:
    """Whether the first weight over the second mainly rises (1) or falls (-1), and whether it only does that."""
    used = np.flatnonzero(weights.any(axis=0))
    first, second = weights.take(used, axis=1)
    steps = np.diff(np.arctan2(first, second))[np.diff(np.searchsorted(starts, used, side="right")) == 0]
    changes = steps[np.abs(steps) > 1e-14]
    if not len(changes):
        return 1, False
    net = changes.sum() if abs(changes.sum()) > 1e-12 else changes[0]
    return (1 if net > 0 else -1), bool((changes * net > 0).all())


@kernel
def _determinant(
    at_risk: np.ndarray, events: np.ndarray, starts: np.ndarray, widths: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Given `widths`, each K is replaced by its integral over all later times, which gives the cumulative test."""
    parts = np.empty((3, len(events)))
    for b in range(len(events)):
        r10 = r11 = r20 = r21 = v11 = v12 = v22 = 0.0  # by weight, then by group
        for s in range(len(starts) - 1):
            tail1 = tail2 = 0.0
            for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                y0, y1, d0, d1 = at_risk[b, 0, j], at_risk[b, 1, j], events[b, 0, j], events[b, 1, j]
                if y0 == 0 or y1 == 0:
                    continue
                overlap = y0 * y1 / (y0 + y1)
                k1, k2 = weights[0, j] * overlap, weights[1, j] * overlap
                if len(widths):
                    k1, k2, tail1, tail2 = tail1, tail2, tail1 + k1 * widths[j], tail2 + k2 * widths[j]
                scale = 1 / (y0 * y1)
                hazard0, hazard1, variance = d0 * y1 * scale, d1 * y0 * scale, (d0 + d1) * scale
                r10, r11, r20, r21 = r10 + k1 * hazard0, r11 + k1 * hazard1, r20 + k2 * hazard0, r21 + k2 * hazard1
                v11, v12, v22 = v11 + k1 * k1 * variance, v12 + k1 * k2 * variance, v22 + k2 * k2 * variance
        parts[0, b] = r11 * r20 - r10 * r21
        parts[1, b] = r21 * r20 * v11 - (r21 * r10 + r11 * r20) * v12 + r11 * r10 * v22
        by_first = r20 * r20 * v11 - 2 * r20 * r10 * v12 + r10 * r10 * v22
        by_second = r21 * r21 * v11 - 2 * r21 * r11 * v12 + r11 * r11 * v22
        parts[2, b] = np.sqrt(max(by_first, 0.0)) * np.sqrt(max(by_second, 0.0))
    return parts
