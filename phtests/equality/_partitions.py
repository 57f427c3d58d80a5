"""The partition process: U′ V⁻ U of the events before a cut plus that of the events after it, for every cut.

U and V are the weighted log-rank score and covariance of `_scores`, whose notation the kernels follow.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._core.compiled import helper, kernel
from .._counts.kaplan_meier import hazard_increments
from .._counts.table import Counts, Table
from .._thresholds.groups import MAX_TRIMMED_FRACTION
from . import _scores
from ._scores import PIVOT_TOLERANCE

_MIN_WORK_FOR_THREAD = 1e9  # cuts × groups³: a tenth of a second, from which the two sides run in parallel
_PADDING = 8  # so that a column of the work array does not fall in one cache set
_LANES = 96  # cuts whose matrices are factored together, to fill the processor's vector registers


def partition_process(counts: Counts, table: Table, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """The process, shaped (replicate, cut). The weights of each side are shaped (1 or replicate, event slot)."""
    if table.n_groups == 2:
        return two_group_process(*_scores.increments(counts, table.event_slots), table, early, late)
    process = np.zeros((len(counts.events), len(table.cuts)))
    late_side = np.zeros_like(process)

    def fill(weights: np.ndarray, forwards: bool, out: np.ndarray) -> None:
        _one_side(*counts, table.event_slots, table.cuts, weights, forwards, out)

    if process.size * table.n_groups**3 < _MIN_WORK_FOR_THREAD:
        fill(early, True, process)
        fill(late, False, late_side)
    else:
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(fill, late, False, late_side)
            fill(early, True, process)
            other.result()
    process += late_side
    return process


class Trimming:
    """Excludes the cuts at which some group is at risk on one side, but expects under `min_events` events there.

    A very small group needs only a fraction of its expected total. Each replicate is trimmed by its own counts.
    """

    def __init__(self, table: Table, min_events: float) -> None:
        self.table, self.needed = table, np.zeros(table.n_groups)
        if min_events:
            expected = table.at_risk @ hazard_increments(table.at_risk.sum(axis=0), table.pooled_events)
            self.needed = np.minimum(min_events, MAX_TRIMMED_FRACTION * expected) * (1 - 1e-9)

    def __call__(self, counts: Counts, process: np.ndarray) -> np.ndarray:
        """Set the excluded cuts of `process`, shaped (replicate, cut), to zero. The first cut always remains."""
        if self.needed.any():
            for forwards in (True, False):
                _zero_trimmed_cuts(*counts, self.table.event_slots, self.table.cuts, self.needed, forwards, process)
        return process

    @property
    def allowed(self) -> np.ndarray:
        """Whether each cut of the observed table remains."""
        return self(self.table.counts, np.ones((1, len(self.table.cuts))))[0] > 0


@kernel
def _zero_trimmed_cuts(
    at_risk: np.ndarray,
    events: np.ndarray,
    slots: np.ndarray,
    cuts: np.ndarray,
    needed: np.ndarray,
    forwards: bool,
    process: np.ndarray,
) -> None:
    """Set `process` to zero from one end inwards, until every group has the `needed` expected events."""
    k = len(needed)
    expected = np.empty(k)
    for b in range(len(events)):
        expected[:] = 0.0
        e = 0 if forwards else len(slots)
        for step in range(1, len(cuts)):
            cut = step if forwards else len(cuts) - step
            while e != cuts[cut]:
                j, y, d = slots[e if forwards else e - 1], 0.0, 0.0
                for g in range(k):
                    y, d = y + at_risk[b, g, j], d + events[b, g, j]
                for g in range(k):
                    expected[g] += d * at_risk[b, g, j] / max(y, 1.0)
                e += 1 if forwards else -1
            too_few = False
            for g in range(k):
                if expected[g] < needed[g]:
                    too_few = True
                    if expected[g] > 0:
                        process[b, cut] = 0.0
            if not too_few:
                break


def two_group_process(
    excess: np.ndarray, variance: np.ndarray, table: Table, early: np.ndarray, late: np.ndarray
) -> np.ndarray:
    """`partition_process` for two groups, from the `increments` that other statistics can share."""
    process = np.empty_like(excess)
    _two_groups(excess, variance, early, late, process)
    return process if len(table.cuts) == process.shape[1] else process.take(table.cuts, axis=1)


@kernel
def _two_groups(
    excess: np.ndarray, variance: np.ndarray, early: np.ndarray, late: np.ndarray, process: np.ndarray
) -> None:
    for b in range(len(excess)):
        w = early[b % len(early)]
        before = before_variance = after = after_variance = 0.0
        for e in range(len(w)):
            process[b, e] = before * before / before_variance if before_variance > 0 else 0.0
            before += w[e] * excess[b, e]
            before_variance += w[e] * w[e] * variance[b, e]
        w = late[b % len(late)]
        for e in range(len(w) - 1, -1, -1):  # from the right, because subtracting from the total would lose precision
            after += w[e] * excess[b, e]
            after_variance += w[e] * w[e] * variance[b, e]
            process[b, e] += after * after / after_variance if after_variance > 0 else 0.0


@kernel
def _one_side(
    at_risk: np.ndarray,
    events: np.ndarray,
    slots: np.ndarray,
    cuts: np.ndarray,
    weights: np.ndarray,
    forwards: bool,
    process: np.ndarray,
) -> None:
    """The chi-square of the events before each cut or, if not `forwards`, of those after it."""
    k = events.shape[1] - 1
    triangle = k * (k + 1) // 2  # the covariance's lower triangle, row by row, comes before the excess
    sums, group_at_risk = np.empty(triangle + k), np.empty(k)
    work, value = np.zeros((triangle + k, _LANES + _PADDING)), np.empty(_LANES)
    for b in range(len(events)):
        w, e = weights[b % len(weights)], 0 if forwards else len(slots)
        for i in range(len(sums)):
            sums[i] = 0.0
        for step in range(len(cuts)):
            cut = cuts[step if forwards else len(cuts) - 1 - step]
            while e != cut:
                position = e if forwards else e - 1
                _add_slot(at_risk, events, b, slots[position], w[position], group_at_risk, sums)
                e += 1 if forwards else -1
            lane = step % _LANES
            for i in range(len(sums)):
                work[i, lane] = sums[i]
            if lane == _LANES - 1 or step == len(cuts) - 1:
                _quadratic_forms(work, k, value)
                for done in range(step - lane, step + 1):
                    process[b, done if forwards else len(cuts) - 1 - done] = value[done % _LANES]


@helper
def _add_slot(
    at_risk: np.ndarray, events: np.ndarray, b: int, j: int, weight: float, group_at_risk: np.ndarray, sums: np.ndarray
) -> None:
    """Add slot `j` of replicate `b` to the packed covariance and excess in `sums`. `group_at_risk` is work space."""
    k, y, d = len(group_at_risk), at_risk[b, 0, j], events[b, 0, j]
    for g in range(k):
        group_at_risk[g] = at_risk[b, g + 1, j]
        y, d = y + group_at_risk[g], d + events[b, g + 1, j]
    if d == 0 or d == y:
        return
    scale = weight * weight * d * (y - d) / (y * y * (y - 1))
    for g in range(k):
        row, factor = sums[g * (g + 1) // 2 :], scale * group_at_risk[g]
        sums[len(sums) - k + g] += weight * (events[b, g + 1, j] - d * group_at_risk[g] / y)
        row[g] += factor * (y - group_at_risk[g])
        for h in range(g):
            row[h] -= factor * group_at_risk[h]


@helper
def _subtract(value: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(value)):
        value[i] -= a[i] * b[i]


@helper
def _subtract_four(value: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """`_subtract` for four rows at once, which keeps `value` in a register."""
    for i in range(len(value)):
        value[i] = value[i] - a[0, i] * b[0, i] - a[1, i] * b[1, i] - a[2, i] * b[2, i] - a[3, i] * b[3, i]


@helper
def _quadratic_forms(work: np.ndarray, k: int, value: np.ndarray) -> None:
    """Write U′ V⁻ U for each lane (column) of `work` to `value`, as `_scores._quadratic_forms` does for one."""
    for g in range(k + 1):  # the last row solves for the excess
        row = g * (g + 1) // 2
        for h in range(min(g + 1, k)):
            other, entry = h * (h + 1) // 2, work[row + h, :_LANES]
            if h == g:
                for lane in range(_LANES):
                    value[lane] = PIVOT_TOLERANCE * entry[lane]
            for i in range(0, h - 3, 4):
                _subtract_four(entry, work[row + i :], work[other + i :])
            for i in range(h - h % 4, h):
                _subtract(entry, work[row + i], work[other + i])
            if h < g:
                for lane in range(_LANES):
                    entry[lane] *= work[other + h, lane]
            else:
                for lane in range(_LANES):
                    entry[lane] = 1 / np.sqrt(entry[lane]) if entry[lane] > value[lane] else 0.0
    for lane in range(len(value)):
        value[lane] = 0.0
        for h in range(len(work) - k, len(work)):
            value[lane] += work[h, lane] * work[h, lane]
