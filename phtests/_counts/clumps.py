"""Events that come in clumps of one group, as they do in data rebuilt from a published curve."""

import numpy as np

from .._thresholds import curves as thresholds
from .table import Table


def clump_size(table: Table) -> float:
    """The overdispersion of events between groups. It is 1 unless neighbouring events clearly fall in one group.

    The cells are the event times, and then runs of a few events, since digitising can also spread a clump out.
    """
    slots = table.event_slots[: thresholds.CLUMP_MAX_TIMES]
    at_risk, events = table.at_risk.take(slots, axis=1), table.events.take(slots, axis=1)
    y, d, largest = at_risk.sum(axis=0), events.sum(axis=0), 1.0
    for g in range(1 if table.n_groups == 2 else min(table.n_groups, thresholds.CLUMP_MAX_GROUPS)):
        used = np.flatnonzero((at_risk[g] > 0) & (at_risk[g] < y) & (d < y))
        in_group, total, observed, deaths = at_risk[g, used], y[used], events[g, used], d[used]
        if not 0 < observed.sum() < deaths.sum():
            continue
        # Mantel and Haenszel's ratio, so that the variance is right when the groups differ.
        ratio = (observed @ (1 - in_group / total)) / ((deaths - observed) @ (in_group / total))
        probability = ratio * in_group / (ratio * in_group + total - in_group)
        residual = observed - deaths * probability
        variance = deaths * probability * (1 - probability) * (total - deaths) / (total - 1)
        times = np.flatnonzero(np.diff(table.time[slots[used]], prepend=-1.0))
        runs = times[np.unique((np.cumsum(deaths) - deaths)[times] // thresholds.CLUMP_RUN, return_index=True)[1]]
        for cells in (times, runs):
            largest = max(largest, _dispersion(np.add.reduceat(residual, cells), np.add.reduceat(variance, cells)))
    return largest


def _dispersion(residual: np.ndarray, variance: np.ndarray) -> float:
    """The cells' variance over the hypergeometric variance, if that is clearly above 1; otherwise 1.

    A cell's observed less expected events x, over their variance v, estimates its log hazard ratio. A ratio that
    changes smoothly cancels between neighbours, so the difference Δ of two has the variance 1/h = 1/v + 1/v′. The
    dispersion is Σ h² Δ² / Σ h, without the two largest terms, which a real rise and fall would make.
    """
    if len(residual) < thresholds.CLUMP_CELLS:
        return 1.0
    precision, steps = 1 / (1 / variance[1:] + 1 / variance[:-1]), np.diff(residual / variance)
    dispersion = float(np.sort((precision * steps) ** 2)[:-2].sum() / precision.sum())
    kurtosis_term = np.maximum(1 - 4 * precision, 0) * precision / 2  # matters where few events are expected
    error = np.sqrt(3 * precision @ precision + kurtosis_term.sum()) / precision.sum()
    zigzag = np.mean(steps[1:] * steps[:-1] < 0) > thresholds.CLUMP_ZIGZAG
    return (
        dispersion if zigzag and dispersion > max(thresholds.CLUMP_SIZE, 1 + thresholds.CLUMP_EVIDENCE * error) else 1.0
    )


def clump_notes(table: Table) -> tuple[str, ...]:
    if (size := clump_size(table)) == 1:
        return ()
    return (
        f"The times look digitised, or clumped by {table.group_name}: neighbouring events fall in one group at a time, "
        f"with {size:.1f} times the variance of chance. Curves rebuilt from a figure do that, and so do different "
        "schedules of visits. Tests that read short stretches of time (partitioned, monotone, two-stage, Lin-Wang) can "
        "take a clump for a difference. The log-rank test, hazard ratio and restricted mean are much less affected.",
    )
