"""Events that come in clumps of one group, as they do in data rebuilt from a published curve."""

import numpy as np

from .._thresholds.curves import CLUMP_CELLS, CLUMP_EVIDENCE, CLUMP_RUN, CLUMP_SIZE, CLUMP_ZIGZAG
from .table import Table

_MOST_GROUPS, _MOST_SLOTS = 10, 20_000  # that are looked at; more would only take time


def clump_size(table: Table) -> float:
    """How many events move together, in effect: 1 unless neighbouring events clearly favour one group at a time.

    The cells are the event times, and then runs of a few events, since digitising can also spread a clump out.
    """
    slots = table.event_slots[:_MOST_SLOTS]
    at_risk, events = table.at_risk.take(slots, axis=1), table.events.take(slots, axis=1)
    y, d, largest = at_risk.sum(axis=0), events.sum(axis=0), 1.0
    for g in range(1 if table.n_groups == 2 else min(table.n_groups, _MOST_GROUPS)):
        used = np.flatnonzero((at_risk[g] > 0) & (at_risk[g] < y) & (d < y))
        own, total, observed, deaths = at_risk[g, used], y[used], events[g, used], d[used]
        if not 0 < observed.sum() < deaths.sum():
            continue
        # Mantel and Haenszel's ratio, so that the variance is right when the groups differ.
        ratio = (observed @ (1 - own / total)) / ((deaths - observed) @ (own / total))
        share = ratio * own / (ratio * own + total - own)
        excess = observed - deaths * share
        variance = deaths * share * (1 - share) * (total - deaths) / (total - 1)
        times = np.flatnonzero(np.diff(table.time[slots[used]], prepend=-1.0))
        runs = times[np.unique((np.cumsum(deaths) - deaths)[times] // CLUMP_RUN, return_index=True)[1]]
        for cells in (times, runs):
            largest = max(largest, _dispersion(np.add.reduceat(excess, cells), np.add.reduceat(variance, cells)))
    return largest


def _dispersion(excess: np.ndarray, variance: np.ndarray) -> float:
    """The cells' variance over that of chance, if it is clearly more; else 1.

    A cell's observed less expected events x, over their variance v, estimates its log hazard ratio. A ratio that
    changes smoothly cancels between neighbours, so the difference Δ of two has the variance 1/h = 1/v + 1/v′. The
    dispersion is Σ h² Δ² / Σ h, without the two largest terms, which a real rise and fall would make.
    """
    if len(excess) < CLUMP_CELLS:
        return 1.0
    precision, steps = 1 / (1 / variance[1:] + 1 / variance[:-1]), np.diff(excess / variance)
    size = float(np.sort((precision * steps) ** 2)[:-2].sum() / precision.sum())
    rare = np.maximum(1 - 4 * precision, 0) * precision / 2  # what cells with few expected events add to its variance
    error = np.sqrt(3 * precision @ precision + rare.sum()) / precision.sum()
    zigzag = np.mean(steps[1:] * steps[:-1] < 0) > CLUMP_ZIGZAG
    return size if zigzag and size > max(CLUMP_SIZE, 1 + CLUMP_EVIDENCE * error) else 1.0


def clump_notes(table: Table) -> tuple[str, ...]:
    if (size := clump_size(table)) == 1:
        return ()
    return (
        f"The times look digitised, or clumped by {table.group_name}: neighbouring events fall in one group at a time, "
        f"with {size:.1f} times the variance of chance. Curves rebuilt from a figure do that, and so do different "
        "schedules of visits. Tests that read short stretches of time (partitioned, monotone, two-stage, Lin-Wang) can "
        "take a clump for a difference. The log-rank test, hazard ratio and restricted mean are much less affected.",
    )
