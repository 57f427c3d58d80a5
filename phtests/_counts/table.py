"""Numbers at risk and events by group at each distinct time, which is all that a group statistic needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.compiled import kernel
from .._input.ordering import by_stratum, first_of_each_time, sort_times
from .._input.sample import Sample
from .._stored import Stored, blank, register
from .kaplan_meier import reverse_cumsum

_CENSORED, _EVENT, _ENTRY, _COMPETING = 0, 1, 2, 3


class Counts(NamedTuple):
    """A batch of tables, each array shaped (replicate, group, slot). The observed data are a batch of one."""

    at_risk: np.ndarray
    events: np.ndarray


Sampler = Callable[[np.random.Generator, int], Counts]


@register
class Spans(NamedTuple):
    """Pooled subjects by slot of entry (-1: from the start), slot of exit and outcome."""

    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray
    count: np.ndarray  # type: ignore[assignment]

    def __reduce__(self) -> Any:
        return blank, ("Spans", *self)


@dataclass(frozen=True, eq=False)
class Table(Stored):
    """A life table for each group and stratum.

    Its columns are called slots. A slot is a distinct time of entry or exit in one stratum, and the slots are sorted
    by stratum and then by time.
    """

    time: np.ndarray  # (slot,)
    starts: np.ndarray  # the first slot of each stratum, then the number of slots
    at_risk: np.ndarray  # (group, slot)
    events: np.ndarray  # (group, slot)
    entering: np.ndarray | None  # (group, slot): delayed entries, which join the risk set just after the slot's time
    late_spans: Spans | None  # with delayed entry, each row's slots of entry and exit
    labels: tuple[Any, ...]
    time_name: str
    group_name: str
    cause: Any = None
    competing: np.ndarray | None = None  # events of other causes, which `censored` includes

    @property
    def n_groups(self) -> int:
        return len(self.at_risk)

    @property
    def truncated(self) -> bool:
        """Whether anyone enters once the events, of any cause, have begun."""
        if self.entering is None:
            return False
        return bool(self.entering[:, self.time >= self.time[self.ended.any(axis=0)].min(initial=np.inf)].any())

    @property
    def stratified(self) -> bool:
        return len(self.starts) > 2

    @property
    def counts(self) -> Counts:
        return Counts(self.at_risk[None], self.events[None])

    @property
    def ended(self) -> np.ndarray:
        """Events of every cause, by (group, slot)."""
        return self.events if self.competing is None else self.events + self.competing

    @cached_property
    def pooled_events(self) -> np.ndarray:
        return self.events.sum(axis=0)

    @cached_property
    def event_slots(self) -> np.ndarray:
        """The slots with an event, in time order across the strata."""
        slots = np.flatnonzero((self.events > 0).any(axis=0))  # far less memory than pooled_events
        return slots[np.argsort(self.time[slots], kind="stable")] if self.stratified else slots

    @cached_property
    def cuts(self) -> np.ndarray:
        """Where in `event_slots` each distinct event time begins."""
        return np.flatnonzero(np.diff(self.time[self.event_slots], prepend=-1.0))

    @cached_property
    def leaving(self) -> np.ndarray:
        """The fall in the number at risk after each slot."""
        return self.leaving_from(self.at_risk)

    def leaving_from(self, at_risk: np.ndarray) -> np.ndarray:
        """`leaving` for other numbers at risk in these slots, shaped (..., slot)."""
        following = np.roll(at_risk, -1, axis=-1)
        following[..., self.starts[1:] - 1] = 0
        return at_risk - following

    @cached_property
    def censored(self) -> np.ndarray:
        return self.leaving - self.events + (0 if self.entering is None else self.entering)

    @property
    def censored_alive(self) -> np.ndarray:
        """`censored` without the competing events."""
        return self.censored if self.competing is None else self.censored - self.competing

    @cached_property
    def sizes(self) -> np.ndarray:
        """Subjects by (group, stratum)."""
        if self.entering is None:
            return np.ascontiguousarray(self.at_risk[:, self.starts[:-1]])
        return np.add.reduceat(self.entering, self.starts[:-1], axis=1)

    @cached_property
    def widths(self) -> np.ndarray:
        """The time since the stratum's previous slot, or since zero."""
        widths = np.diff(self.time, prepend=0.0)
        widths[self.starts[:-1]] = self.time[self.starts[:-1]]
        return widths

    @cached_property
    def spans(self) -> Spans:
        """The distinct patterns of follow-up, in an order that does not depend on the order of the rows."""
        if self.late_spans is not None:
            keys, position = np.unique(np.column_stack(self.late_spans[:3])[:, [1, 0, 2]], axis=0, return_inverse=True)
            exits, entries, event = np.ascontiguousarray(keys.T)
            return Spans(entries, exits, event, np.bincount(position.ravel(), self.late_spans.count))
        counts = np.column_stack([self.censored.sum(axis=0), self.pooled_events]).ravel()
        used = np.flatnonzero(counts)
        return Spans(np.full(len(used), -1), used // 2, used % 2, counts[used])

    @cached_property
    def calendar(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times of all strata, and each slot's index among them."""
        return np.unique(self.time, return_inverse=True)

    @cached_property
    def stratum(self) -> np.ndarray:
        """The stratum of each slot."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def without_strata(self) -> "Table":
        return self._pooled if self.stratified else self

    @cached_property
    def _pooled(self) -> "Table":
        time, time_index = self.calendar

        def total(counts: np.ndarray) -> np.ndarray:
            return np.array([np.bincount(time_index, row) for row in counts])

        return replace(
            self,
            time=time,
            starts=np.array([0, len(time)]),
            at_risk=np.ascontiguousarray(reverse_cumsum(total(self.leaving))),
            events=total(self.events),
            entering=None if self.entering is None else total(self.entering),
            late_spans=None,
            competing=None if self.competing is None else total(self.competing),
        )


class Tabulation:
    """A sample's rows, sorted once, from which a table can be filled under any weights."""

    def __init__(self, sample: Sample, merge_rounding: bool = True) -> None:
        time, stratum = sample.time, sample.stratum
        # Group and status are packed as group << 2 | status, so that only one more array has to be sorted.
        group = np.zeros(len(time), np.int16) if sample.group is None else sample.group.astype(np.int16) << 2
        code = group | sample.event
        if sample.competing is not None:
            code[sample.competing] |= _COMPETING
        if sample.entry is not None:
            time, code = np.concatenate([time, sample.entry]), np.concatenate([code, group | _ENTRY])
            stratum = None if stratum is None else np.tile(stratum, 2)
        self.order, ordered, self.row_starts = by_stratum(*sort_times(time, merge_rounding), stratum)
        self.first = first_of_each_time(ordered, self.row_starts)
        self.sample, self.code = sample, code.take(self.order)
        self.time = ordered if self.first.all() else ordered[self.first]

    @cached_property
    def slots(self) -> np.ndarray:
        """Each row's slot of exit; then, with delayed entry, each row's slot of entry."""
        slots = np.empty(len(self.order), np.intp)
        slots[self.order] = np.cumsum(self.first) - 1
        return slots

    def table(self, weight: np.ndarray | None) -> Table:
        sample, m = self.sample, len(self.time)
        n, k, late = len(sample.time), len(sample.labels), sample.entry is not None
        at_risk, events = np.empty((k, m)), np.zeros((k, m))
        entering, competing = np.zeros((k, m * late)), np.zeros((k, m * (sample.competing is not None)))
        counts = np.empty(0) if weight is None else weight.take(self.order, mode="wrap")
        starts = _fill(self.code, counts, self.first, self.row_starts, at_risk, events, entering, competing)
        spans = None
        if late:
            spans = Spans(
                self.slots[n:],
                self.slots[:n],
                sample.event.astype(np.intp),
                np.ones(n) if weight is None else weight.copy(),
            )
        return Table(
            time=self.time,
            starts=starts,
            at_risk=at_risk,
            events=events,
            entering=entering if late else None,
            late_spans=spans,
            labels=sample.labels,
            time_name=sample.time_name,
            group_name=sample.group_name,
            cause=sample.cause,
            competing=None if sample.competing is None else competing,
        )


def tabulate(sample: Sample, merge_rounding: bool = True) -> Table:
    return Tabulation(sample, merge_rounding).table(sample.weight)


@kernel
def _fill(
    code: np.ndarray,
    weight: np.ndarray,
    first: np.ndarray,
    row_starts: np.ndarray,
    at_risk: np.ndarray,
    events: np.ndarray,
    entering: np.ndarray,
    competing: np.ndarray,
) -> np.ndarray:
    """Fill the (group, slot) arrays from the sorted rows, last time first. Returns each stratum's first slot."""
    k, slot = at_risk.shape
    starts = np.empty(len(row_starts), np.int64)
    starts[-1] = slot
    risk_set = np.zeros(k)
    for s in range(len(row_starts) - 2, -1, -1):
        for g in range(k):
            risk_set[g] = 0.0
        for i in range(row_starts[s + 1] - 1, row_starts[s] - 1, -1):
            g, status = code[i] >> 2, code[i] & 3
            count = weight[i] if len(weight) else 1.0
            if status == _ENTRY:
                risk_set[g] -= count
                entering[g, slot - 1] += count
            elif status == _COMPETING:
                risk_set[g] += count
                competing[g, slot - 1] += count
            else:
                risk_set[g] += count
                events[g, slot - 1] += count * status
            if first[i]:
                slot -= 1
                for g in range(k):
                    at_risk[g, slot] = risk_set[g]
        starts[s] = slot
    return starts


def group_text(table: Table, index: int) -> str:
    return f"{table.group_name} {table.labels[index]}"


def ratio_text(table: Table) -> str:
    return f"{group_text(table, 1)} over {group_text(table, 0)}"


def in_strata(table: Table) -> str:
    return ", within strata" if table.stratified else ""


def hazard_text(table: Table) -> str:
    return "hazard" if table.cause is None else f"hazard of cause {table.cause}"
