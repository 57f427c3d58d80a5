"""The table that a weight function is given, and the checks on what it returns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.compiled import kernel
from .._core.errors import InputError
from .._stored import Stored
from .kaplan_meier import product_limit
from .table import Counts, Table


def _read_only(values: ArrayLike) -> np.ndarray:
    view = np.asarray(values, dtype=float).view()
    view.flags.writeable = False
    return view


class RiskTable(Stored):
    """One stratum's counts, pooled over the groups. The arrays are read-only.

    There is a row for each distinct event time. `CumulativeHazardRatioTest` integrates over time, so its table also
    has the times of censoring and entry.

    Attributes
    ----------
    time : numpy.ndarray
        Increasing times.
    at_risk, events : numpy.ndarray
        The number at risk just before each time, and the number of events at it.
    survival, survival_after : numpy.ndarray
        The Kaplan-Meier estimate just before each time, and just after it. If all at risk fail before others enter,
        it passes over that time, since it would otherwise be zero for ever.
    total_time : float
        The total time at risk of all subjects.

    Examples
    --------
    >>> RiskTable(time=[2, 5], at_risk=[4, 2], events=[1, 1], total_time=16).survival_after
    array([0.75 , 0.375])
    """

    time: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray
    total_time: float

    def __init__(self, time: ArrayLike, at_risk: ArrayLike, events: ArrayLike, total_time: float) -> None:
        vars(self).update(
            time=_read_only(time), at_risk=_read_only(at_risk), events=_read_only(events), total_time=float(total_time)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A RiskTable is read-only; work on a copy of its arrays.")

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<RiskTable: {len(self)} times, {self.events.sum():g} events>"

    @cached_property
    def survival_after(self) -> np.ndarray:
        """The Kaplan-Meier estimate S(t), just after each time."""
        hazard = self.events / self.at_risk
        hazard[:-1][hazard[:-1] >= 1] = 0.0
        return _read_only(product_limit(hazard).after)

    @cached_property
    def survival(self) -> np.ndarray:
        """The Kaplan-Meier estimate S(t−), just before each time."""
        return _read_only(np.concatenate([[1.0], self.survival_after[:-1]]))


WeightFunction = Callable[[RiskTable], Any]


def weight_name(weight: Any) -> str:
    return getattr(weight, "__name__", None) or " ".join(repr(weight).split())


def evaluate(weight: WeightFunction, tables: list[RiskTable]) -> np.ndarray:
    """The values of the weight on each table, concatenated."""
    parts = []
    for table in tables:
        returned = weight(table)
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The weight {weight_name(weight)} must return numbers: {error}.") from error
        if values.shape != table.time.shape:
            raise InputError(
                f"The weight {weight_name(weight)} returned the wrong length: shape {values.shape} for {len(table)} "
                "times. Return one number for each entry of table.time."
            )
        parts.append(values)
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if not np.isfinite(values).all():
        raise InputError(
            f"The weight {weight_name(weight)} returned NaN or infinite values. Look for a division by zero or "
            "log(0): table.survival starts at 1, and table.survival_after can end at 0."
        )
    return values


def risk_tables(
    time: np.ndarray, at_risk: np.ndarray, events: np.ndarray, bounds: np.ndarray, total_time: np.ndarray
) -> list[RiskTable]:
    """One table for each non-empty range of slots between `bounds`."""
    ranges = zip(bounds[:-1].tolist(), bounds[1:].tolist(), total_time.tolist(), strict=True)
    return [RiskTable(time[a:b], at_risk[a:b], events[a:b], total) for a, b, total in ranges if b > a]


@kernel
def _time_at_risk(time: np.ndarray, at_risk: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The person-time, flattened from (replicate, stratum), of `at_risk` shaped (replicate, group, slot)."""
    totals = np.empty((len(at_risk), len(starts) - 1))
    for b in range(len(at_risk)):
        for s in range(len(starts) - 1):
            total = previous = 0.0
            for j in range(starts[s], starts[s + 1]):
                pooled = 0.0
                for g in range(at_risk.shape[1]):
                    pooled += at_risk[b, g, j]
                total, previous = total + pooled * (time[j] - previous), time[j]
            totals[b, s] = total
    return totals.ravel()


@kernel
def _pool(time: np.ndarray, at_risk: np.ndarray, events: np.ndarray, slots: np.ndarray, columns: np.ndarray) -> None:
    """The time, number at risk and events at `slots`, without pooling the other slots."""
    for e, j in enumerate(slots):
        y = d = 0.0
        for g in range(len(events)):
            y, d = y + at_risk[g, j], d + events[g, j]
        columns[0, e], columns[1, e], columns[2, e] = time[j], y, d


def weigh(weights: list[WeightFunction], table: Table, every_time: bool = False) -> np.ndarray:
    """Each weight at `table.event_slots`, or at all slots if `every_time`; shaped (weight, slot)."""
    if not every_time and all(vars(type(weight)).get("_flat") for weight in weights):  # a subclass may not be
        return np.ones((len(weights), len(table.event_slots)))
    if every_time:
        slots = np.flatnonzero(table.at_risk.any(axis=0))
    else:
        slots = np.sort(table.event_slots) if table.stratified else table.event_slots
    total_time = _time_at_risk(table.time, table.counts.at_risk, table.starts)
    time, at_risk, events = columns = np.empty((3, len(slots)))
    _pool(table.time, table.at_risk, table.events, slots, columns)
    tables = risk_tables(time, at_risk, events, np.searchsorted(slots, table.starts), total_time)

    values = np.array([evaluate(weight, tables) for weight in weights])
    for weight, row in zip(weights, values, strict=True):
        if not row.any():
            raise InputError(
                f"The weight {weight_name(weight)} returned all zeros, so nothing is compared. Check its parameters "
                f"against the event times, which run from {table.time[slots].min():g} to {table.time[slots].max():g}."
            )
    if not (every_time or table.stratified):
        return values
    by_slot = np.zeros((len(weights), len(table.time)))
    by_slot[:, slots] = values
    return by_slot if every_time else by_slot.take(table.event_slots, axis=1)


def weigh_replicates(weight: WeightFunction, table: Table, counts: Counts) -> np.ndarray:
    """The weight on each replicate's own pooled table, by (replicate, event slot)."""
    at_risk, events = counts.at_risk.sum(axis=1), counts.events.sum(axis=1)
    size, m = events.shape
    slots = np.flatnonzero(events)
    starts = (m * np.arange(size)[:, None] + table.starts[:-1]).ravel()  # a replicate is like more strata
    total_time = _time_at_risk(table.time, at_risk[:, None], table.starts)
    bounds = np.searchsorted(slots, np.append(starts, size * m))
    values = np.zeros(size * m)
    if tables := risk_tables(table.time[slots % m], at_risk.take(slots), events.take(slots), bounds, total_time):
        values[slots] = evaluate(weight, tables)
    return values.reshape(size, m).take(table.event_slots, axis=1)


PAIRS_NOTE = (
    "No stratum compares the groups at two times, as in matched pairs, so the weights come from all strata pooled."
)


def informative_slots(table: Table) -> np.ndarray:
    """Flags the `event_slots` at which two groups are at risk and someone survives."""
    at_risk = table.at_risk.take(table.event_slots, axis=1)
    return (np.count_nonzero(at_risk, axis=0) > 1) & (
        at_risk.sum(axis=0) > table.events.take(table.event_slots, axis=1).sum(axis=0)
    )


def is_paired(table: Table) -> bool:
    """Whether no stratum has two informative times, so that weights within strata cannot vary over time."""
    if not table.stratified:
        return False
    return bool(np.bincount(table.stratum[table.event_slots[informative_slots(table)]], minlength=1).max() == 1)


def weigh_pooled(weights: list[WeightFunction], table: Table, every_time: bool = False) -> np.ndarray:
    """`weigh`, with the weights of the table without strata."""
    pooled, time_index = table.without_strata(), table.calendar[1]
    if every_time:
        return weigh(weights, pooled, every_time)[:, time_index]
    return weigh(weights, pooled)[:, np.searchsorted(pooled.event_slots, time_index[table.event_slots])]


def weigh_informatively(weights: list[WeightFunction], table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each stratum's own weights; or pooled ones, and a note, if those of matched pairs would compare nothing."""
    if is_paired(table):
        with suppress(InputError):  # a late weight can be zero throughout
            if (within_strata := weigh(weights, table))[:, informative_slots(table)].any(axis=1).all():
                return within_strata, ()
        return weigh_pooled(weights, table), (PAIRS_NOTE,)
    return weigh(weights, table), ()
