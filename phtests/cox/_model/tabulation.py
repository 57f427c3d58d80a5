"""The training rows and their events, counted by the values of each variable and of the variables that go together."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._counts.quantiles import quantiles
from ..._stored import Stored
from ..._thresholds.design import COLLINEAR, MOST_BINS, MOST_CELLS, WIDE_GAP
from .._design.data import CoxData, Design
from .._design.formula import level_codes
from .._design.variables import Variable

_EVENT_TIMES = 200  # at which all the events are counted; enough to average a smooth function of time
_CELL_TIMES = 20  # at which each cell's events are counted
_MOST_WITH_NUMBERS = 3  # variables in a table; with more, nearly every cell would be empty or hold one row


@dataclass(frozen=True, eq=False)
class Bins(Stored):
    """The levels of a factor, or ranges of a number that hold about equally many rows."""

    values: list[Any]  # (bin,): the level, or a value in the middle of the range
    tops: np.ndarray | None = None  # (bin,): the largest value in a range
    ranks: np.ndarray | None = None  # (bin,): a range's mid-rank, in units of an untied range's rows
    outer_deciles: tuple[float, float] | None = None

    @classmethod
    def of(cls, variable: Variable, values: Any, weight: np.ndarray) -> "Bins":
        if variable.span is None:
            return cls(variable.values)
        numbers = np.asarray(values, float)
        numbers, weight = numbers[~np.isnan(numbers)], weight[~np.isnan(numbers)]
        weights = None if (weight == 1).all() else weight
        size = int(np.clip(np.sqrt(weight.sum()), 2, MOST_BINS))  # so that two windows share about nine rows or more
        distinct, width = np.unique(np.clip(numbers, *variable.span)), np.ptp(variable.span)
        gaps = np.flatnonzero(np.diff(distinct) > WIDE_GAP * width)  # a range ends at each, and none is near across it
        tops = np.union1d(quantiles(numbers, np.arange(1, size + 1) / size, weights), distinct[gaps])
        mass = np.bincount(np.searchsorted(tops[:-1], numbers), weight, len(tops)) / weight.sum()
        mid_ranks = np.clip(mass.cumsum() - mass / 2, 0, 1)
        points = quantiles(numbers, np.r_[0.1, 0.9, mid_ranks], weights)
        ranks = size * mid_ranks + 2 * np.searchsorted(distinct[gaps], tops)
        tops[np.searchsorted(tops, distinct[gaps])] = (distinct[gaps] + distinct[gaps + 1]) / 2

        # Rounded, so that they read well and give away no row's value. A top is rounded up, to keep its ties.
        decimals = 1 - int(np.floor(np.log10(np.diff(np.union1d(points[2:], tops)).min(initial=width))))
        rounded, points = tops.round(decimals), np.clip(points.round(decimals), *variable.span).tolist()
        return cls(points[2:], np.where(rounded < tops, rounded + 10.0**-decimals, rounded), ranks, tuple(points[:2]))

    def codes(self, values: Any) -> np.ndarray:
        """The bin of each value, or −1 if it is missing."""
        if self.tops is None:
            return level_codes(values, self.values)
        numbers = np.asarray(values, float)
        return np.where(np.isnan(numbers), -1, np.searchsorted(self.tops[:-1], numbers))

    def near(self, code: int) -> np.ndarray:
        """Flags the level itself; or the range and those on either side of it, unless ties make them large."""
        if self.ranks is None:
            return np.arange(len(self.values)) == code
        return np.abs(self.ranks - self.ranks[code]) < 1.5


@dataclass(frozen=True, eq=False)
class CrossTable(Stored):
    """The combinations of some variables' bins that have rows."""

    codes: dict[Hashable, np.ndarray]  # for each variable, (cell,)
    rows: np.ndarray  # (cell,); a subject whose covariates are fixed counts once
    events: np.ndarray  # (cell, time): the events up to each of `Tabulation.cell_times`
    first: np.ndarray  # (cell,): the earliest entry
    last: np.ndarray  # (cell,): the latest exit
    event_span: np.ndarray | None = None  # (2, cell): the first and last event times, which `events` only brackets

    def has_no_events(self, cells: np.ndarray, start: float, end: float) -> bool:
        """Whether each of the flagged cells has all its events before (start, end], or all after it."""
        if self.event_span is None:
            return False
        first, last = self.event_span[:, cells]
        return bool(((first > end) | (last <= start)).all())


@dataclass(frozen=True, eq=False)
class Tabulation(Stored):
    """A table for each whole variable, each interaction and each nearly collinear pair. It holds no row."""

    bins: dict[Hashable, Bins]
    tables: list[CrossTable]
    times: np.ndarray  # the event times, or quantiles of them, and the ends of the model's periods
    events: np.ndarray  # (time,): the events up to each
    has_every_time: bool
    cell_times: np.ndarray  # some of `times`

    @classmethod
    def of(
        cls,
        data: CoxData,
        variables: Mapping[Hashable, Variable],
        links: Iterable[tuple[Hashable, ...]],
        cuts: list[float],
    ) -> "Tabulation":
        """Frequency weights count, and sampling weights do not: these are the rows that were observed."""
        sample, design = data.sample, data.design
        rows, counts = (np.ones(len(sample.time)) if w is None else w for w in (data.quantile_weights, sample.weight))
        names = [name for name in variables if design.encoder.whole(name) == name]
        bins = {name: Bins.of(variables[name], design.values_of(name), rows) for name in names}
        codes = {name: bins[name].codes(design.values_of(name)) for name in names}
        if data.fractional:
            rows, counts = (rows > 0) * 1.0, (counts > 0) * 1.0
        event_times, counts = sample.time[sample.event], counts[sample.event]
        times, cell_times = (_time_grid(event_times, counts, size, cuts) for size in (_EVENT_TIMES, _CELL_TIMES))
        block = np.searchsorted(cell_times, event_times)

        def cross_table(group: tuple[Hashable, ...]) -> CrossTable:
            shape = [len(bins[name].values) + 1 for name in group]  # the first bin is for missing values
            flat = np.ravel_multi_index([codes[name] + 1 for name in group], shape)
            cell, occupied = pd.factorize(flat, sort=True)
            size = len(occupied)
            first, last = np.full(size, 0.0 if sample.entry is None else np.inf), np.zeros(size)
            if sample.entry is not None:
                np.minimum.at(first, cell, sample.entry)
            np.maximum.at(last, cell, sample.time)
            events = np.bincount(cell[sample.event] * len(cell_times) + block, counts, size * len(cell_times))
            by_variable = {name: k - 1 for name, k in zip(group, np.unravel_index(occupied, shape), strict=True)}
            cumulative = events.reshape(size, -1).cumsum(axis=1).astype(np.float32)
            event_span = np.repeat([[np.inf], [-np.inf]], size, axis=1)
            np.minimum.at(event_span[0], cell[sample.event], event_times)
            np.maximum.at(event_span[1], cell[sample.event], event_times)
            return CrossTable(by_variable, np.bincount(cell, rows), cumulative, first, last, event_span)

        def is_small(link: tuple[Hashable, ...]) -> bool:
            return math.prod(len(bins[name].values) for name in link) <= MOST_CELLS and (
                len(link) <= _MOST_WITH_NUMBERS or all(bins[name].tops is None for name in link)
            )

        links = filter(is_small, links)
        groups = {frozenset(group): group for group in [*zip(names), *links, *_collinear_pairs(design, rows)] if group}
        events = np.bincount(np.searchsorted(times, event_times), counts, len(times)).cumsum()
        has_every_time = bool(np.isin(event_times, times).all())
        return cls(bins, list(map(cross_table, groups.values())), times, events, has_every_time, cell_times)

    def events_up_to(self, times: Any) -> np.ndarray:
        """All the events up to each time. Between quantiles, the count is interpolated."""
        if self.has_every_time:
            return np.append(0.0, self.events)[np.searchsorted(self.times, times, side="right")]
        return np.interp(times, self.times, self.events, left=0.0)

    def events_between(self, cumulative: np.ndarray, start: float, end: float) -> float:
        """Some cells' events in (start, end], from their `cumulative` counts. Between those, they follow the total."""
        totals = np.append(0.0, self.events_up_to(self.cell_times))
        before, by_end = np.interp(self.events_up_to([start, end]), totals, np.append(0.0, cumulative))
        return float(by_end - before)


def _time_grid(event_times: np.ndarray, counts: np.ndarray, size: int, cuts: list[float]) -> np.ndarray:
    distinct = np.unique(event_times)
    if len(distinct) > size:
        distinct = np.append(quantiles(event_times, np.arange(size) / size, counts), distinct[-1])
    return np.union1d(distinct, cuts)


def _collinear_pairs(design: Design, weight: np.ndarray) -> list[tuple[Hashable, ...]]:
    """The pairs of whole variables that have a nearly collinear pair of columns."""
    owners: dict[int, Hashable] = {}
    for term, positions in design.terms.items():
        if len(names := design.encoder.variables_in([term])) == 1:
            owners |= dict.fromkeys(positions, names[0])
    if len(owners) < 2:
        return []
    x: np.ndarray = np.array([design.columns[j] for j in owners], np.float64)  # (column, row)
    x -= (x @ weight / weight.sum())[:, None]
    x *= np.sqrt(weight)
    products, owner = x @ x.T, list(owners.values())
    scale = np.sqrt(np.diag(products))
    pairs = np.argwhere(np.triu(np.abs(products) > COLLINEAR * np.outer(scale, scale), 1))
    return [(owner[j], owner[k]) for j, k in pairs if owner[j] != owner[k]]
