"""A large table grouped into blocks of time, so that a null distribution costs the same at any number of rows."""

from dataclasses import replace

import numpy as np

from .._thresholds.curves import FEW_SLOTS, LARGE_TABLE, LONG_TABLE, LONG_TABLE_EVENTS
from .._thresholds.groups import NORMAL_EVENTS
from .kaplan_meier import reverse_cumsum
from .table import Table

_BLOCKS = 1000
_MAX_ITERATIONS = 60  # of Newton's method, which takes a few unless nearly all fail at once


def is_large(table: Table) -> bool:
    """Whether to use blocks of time: permutation would be slow, and every group has many events."""
    events, slots = table.events.sum(axis=1), len(table.time)
    if slots > LONG_TABLE:
        return bool(events.min() >= LONG_TABLE_EVENTS)
    return bool(slots > FEW_SLOTS and events.sum() > LARGE_TABLE and events.min() >= NORMAL_EVENTS)


def _expected_events(at_risk: np.ndarray, deaths: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """Each time's expected events by (group, time) under this hazard `ratio`, and the variance of either group's.

    A tied time is a period whose baseline hazard a solves Σ Y (1 − exp(−rate × a)) = d.
    """
    rates = np.array([[1.0], [ratio]])
    expected = at_risk * rates * (deaths / (at_risk[0] + ratio * at_risk[1]))
    variance = expected[0] * expected[1] / deaths
    tied = np.flatnonzero(deaths > 1)
    y, d, hazard = at_risk[:, tied], deaths[tied], np.zeros(len(tied))
    for _ in range(_MAX_ITERATIONS):
        failing = -y * np.expm1(-rates * hazard)
        step = (d - failing.sum(axis=0)) / (rates * (y - failing)).sum(axis=0)
        hazard += step
        if not (step > 1e-10 * hazard).any():
            break
    binomial, total = failing * (1 - failing / y), y.sum(axis=0)
    expected[:, tied] = failing
    variance[tied] = binomial.prod(axis=0) / binomial.sum(axis=0) * total / (total - 1)
    return expected, variance


def in_blocks(table: Table, ratio: float) -> tuple[Table, np.ndarray]:
    """Two groups' events by block, with the strata pooled and risk sets that expect the same under this `ratio`.

    The second value is, by block, the standard deviation of one group's number of events over its binomial standard
    deviation. It is below 1 where ties are heavy, or the strata's risk sets differ.
    """
    slots = table.event_slots
    at_risk, events = table.at_risk.take(slots, axis=1), table.events.take(slots, axis=1)
    used = np.flatnonzero(at_risk.all(axis=0) & (at_risk.sum(axis=0) > events.sum(axis=0)))
    time, at_risk, events = table.time[slots[used]], at_risk.take(used, axis=1), events.take(used, axis=1)
    deaths = events.sum(axis=0)
    cumulative_deaths = np.cumsum(deaths)
    ends = np.unique(time[np.searchsorted(cumulative_deaths, np.linspace(0, cumulative_deaths[-1], _BLOCKS + 1)[1:])])
    block_starts = np.append(0, np.searchsorted(time, ends[:-1], side="right"))

    expected, variance = (
        np.add.reduceat(values, block_starts, axis=-1) for values in _expected_events(at_risk, deaths, ratio)
    )
    events = np.add.reduceat(events, block_starts, axis=1)
    leaving = np.bincount(np.searchsorted(ends, table.time, side="right"), table.leaving.sum(axis=0), len(ends) + 1)
    total = np.maximum(reverse_cumsum(leaving)[1:], events.sum(axis=0))  # at risk at each block's end, in all strata
    exposure = expected / [[1.0], [ratio]]
    blocked = replace(
        table,
        time=ends,
        starts=np.array([0, len(ends)]),
        at_risk=exposure / exposure.sum(axis=0) * total,
        events=events,
        entering=None,
        late_spans=None,
        competing=None,
    )
    return blocked, np.minimum(np.sqrt(variance * expected.sum(axis=0) / expected.prod(axis=0)), 1.0)
