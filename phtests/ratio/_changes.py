"""How far a two-group hazard ratio, or the cumulative one, falls and rises between periods."""

from itertools import combinations

import numpy as np

from .._core.compiled import kernel
from .._counts.quantiles import equal_cuts, quantile_positions
from .._counts.table import Counts, Table
from .._thresholds.groups import MIN_PERIOD_EVENTS, PERIOD_ENDS, SHAPE_BLOCKS


def _fall_and_rise(z: np.ndarray) -> np.ndarray:
    z[~np.isfinite(z)] = 0  # a group has no event, or nobody at risk, on one side
    return np.column_stack([-z.min(axis=1, initial=0), z.max(axis=1, initial=0)])


class RatioChanges:
    """The largest fall and the largest rise of the ratio from one period to the next, as z scores.

    With U a period's observed minus expected events under the constant `ratio`, and V their variance, U/V estimates
    the period's log ratio minus the constant one. So z = (U₂/V₂ − U₁/V₁) / √(1/V₁ + 1/V₂) for two adjacent periods.
    A period is any run of blocks with enough events.
    """

    def __init__(self, table: Table, ratio: float) -> None:
        times, index = table.calendar
        events = np.bincount(index, table.pooled_events * table.at_risk.all(axis=0))
        block = np.searchsorted(np.unique(quantile_positions(events, PERIOD_ENDS)), np.arange(len(times)))
        cumulative_events = np.append(0.0, np.bincount(block, events).cumsum())
        edges = np.array(list(combinations(range(len(cumulative_events)), 3)), dtype=np.intp).reshape(-1, 3)
        self.edges = edges[
            np.diff(cumulative_events[edges], axis=1).min(axis=1) >= MIN_PERIOD_EVENTS
        ].T  # (3, comparison)
        self.block, self.count, self.ratio = block[index], len(cumulative_events) - 1, ratio

    def __call__(self, counts: Counts) -> np.ndarray:
        """The largest fall and rise, shaped (replicate, 2)."""
        sums = np.zeros((2, len(counts.events), self.count + 1))
        _block_scores(*counts, self.block, self.ratio, sums)
        first, middle, last = (sums.cumsum(axis=2).take(edge, axis=2) for edge in self.edges)
        (u1, v1), (u2, v2) = middle - first, last - middle
        return _fall_and_rise((u2 / v2 - u1 / v1) / np.sqrt(1 / v1 + 1 / v2))


@kernel
def _block_scores(at_risk: np.ndarray, events: np.ndarray, block: np.ndarray, ratio: float, sums: np.ndarray) -> None:
    """Adds U and V to `sums`, which is by (2, replicate, 1 + block)."""
    for b in range(len(events)):
        for j in range(len(block)):
            y0, y1, d = at_risk[b, 0, j], ratio * at_risk[b, 1, j], events[b, 0, j] + events[b, 1, j]
            fraction = y1 / max(y0 + y1, 1e-300)
            sums[0, b, block[j] + 1] += events[b, 1, j] - d * fraction
            sums[1, b, block[j] + 1] += d * fraction * (1 - fraction)


class CumulativeRatioChanges:
    """The largest fall and the largest rise of the log cumulative hazard ratio between block ends, as z scores."""

    def __init__(self, table: Table) -> None:
        """The table has no strata. Its blocks have equal numbers of the events at which both groups are at risk."""
        self.blocks = np.append(0, equal_cuts(table.pooled_events * table.at_risk.all(axis=0), SHAPE_BLOCKS) + 1)

    def __call__(self, counts: Counts) -> np.ndarray:
        """The largest fall and rise, shaped (replicate, 2)."""
        hazard, variance = _nelson_aalen(*counts, self.blocks)
        early, late = np.triu_indices(len(self.blocks), 1)
        growth = np.log(hazard[..., late] / hazard[..., early])
        before = variance[..., early] * (1 / hazard[..., early] - 1 / hazard[..., late]) ** 2
        between = (variance[..., late] - variance[..., early]) / hazard[..., late] ** 2
        return _fall_and_rise((growth[:, 1] - growth[:, 0]) / np.sqrt((before + between).sum(axis=1)))


@kernel
def _nelson_aalen(at_risk: np.ndarray, events: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curves and their variances at the end of each block, while both groups are at risk."""
    size, k, m = events.shape
    hazard, variance = np.empty((size, k, len(blocks))), np.empty((size, k, len(blocks)))
    for b in range(size):
        for g in range(k):
            total = total_variance = 0.0
            for block in range(len(blocks)):
                for j in range(blocks[block], blocks[block + 1] if block + 1 < len(blocks) else m):
                    inverse = min(at_risk[b, 1 - g, j], 1.0) / max(at_risk[b, g, j], 1.0)
                    total += events[b, g, j] * inverse
                    total_variance += events[b, g, j] * inverse * inverse
                hazard[b, g, block], variance[b, g, block] = total, total_variance
    return hazard, variance
