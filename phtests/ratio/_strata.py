"""One table that stands for all the strata of a two-group comparison."""

from dataclasses import replace

import numpy as np

from .._core.compiled import kernel
from .._counts.table import Counts, Table


def _informative(table: Table) -> np.ndarray:
    """Flags the strata with both groups and an event."""
    return table.sizes.all(axis=0) & (np.add.reduceat(table.pooled_events, table.starts[:-1]) > 0)


def sample_size(table: Table, group: int) -> float:
    """The group's subjects, censored or not, in the strata that are informative about the ratio."""
    return float(table.sizes[group] @ _informative(table))


def standardise(counts: Counts, table: Table) -> Counts:
    """One table for all strata, in which the hazard ratio is the one that the strata share.

    At each time, both groups' hazards are averaged over the strata with the same weights, Y0 Y1 / Y.
    """
    if not table.stratified:
        return counts
    times, time_index = table.calendar
    pooled = Counts(*np.zeros((2, len(counts.events), 2, len(times))))
    _standardise(*counts, table.starts, np.flatnonzero(_informative(table)), time_index, *pooled)
    return pooled


def standardised_table(table: Table) -> Table:
    """`standardise` for the observed data. Only its times, numbers at risk and events have a meaning."""
    if not table.stratified:
        return table
    (at_risk,), (events,) = standardise(table.counts, table)
    time = table.calendar[0]
    return replace(table, time=time, starts=np.array([0, len(time)]), at_risk=at_risk, events=events, entering=None)


@kernel
def _standardise(
    at_risk: np.ndarray,
    events: np.ndarray,
    starts: np.ndarray,
    strata: np.ndarray,
    time_index: np.ndarray,
    pooled_at_risk: np.ndarray,
    pooled_events: np.ndarray,
) -> None:
    """Fill the pooled counts (replicate, group, time), by accumulating each stratum's changes from the last time."""
    for b in range(len(events)):
        weight_drop = np.zeros(pooled_events.shape[2])  # of the strata's total weight, after each time
        for s in strata:
            next0 = next1 = next_weight = 0.0
            for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                y0, y1, t = at_risk[b, 0, j], at_risk[b, 1, j], time_index[j]
                weight = 0.0
                if len(strata) == 1 or (y0 > 0 and y1 > 0):
                    weight = 1.0 if len(strata) == 1 else y0 * y1 / (y0 + y1)  # a lone stratum passes unchanged
                    pooled_events[b, 0, t] += weight * events[b, 0, j] / max(y0, 1.0)
                    pooled_events[b, 1, t] += weight * events[b, 1, j] / max(y1, 1.0)
                else:
                    y0 = y1 = 0.0
                weight_drop[t] += weight - next_weight
                pooled_at_risk[b, 0, t] += y0 - next0
                pooled_at_risk[b, 1, t] += y1 - next1
                next0, next1, next_weight = y0, y1, weight
        y0 = y1 = total = 0.0
        for t in range(len(weight_drop) - 1, -1, -1):
            y0, y1, total = y0 + pooled_at_risk[b, 0, t], y1 + pooled_at_risk[b, 1, t], total + weight_drop[t]
            pooled_at_risk[b, 0, t], pooled_at_risk[b, 1, t] = y0, y1
            if y0 + y1 > 0:
                pooled_events[b, 0, t] *= y0 / total
                pooled_events[b, 1, t] *= y1 / total
