"""A Cox model's rows, sorted once, and the risk set of each event."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.compiled import kernel
from ..._counts.quantiles import equal_cuts
from ..._input.ordering import by_stratum, first_of_each_time, sort_times
from .._design.data import CoxData
from .layout import NO_INDICES, Layout
from .subdistribution import FineGrayRiskSet
from .sums import ONES, FixedRisks
from .whitening import centre, whiten


class InfiniteLimit(NamedTuple):
    """The limit at which the likelihood is evaluated when a rare level has an infinite coefficient (see `limits`)."""

    predictor: np.ndarray  # (row,), the part of the linear predictor that tends to infinity, at a large finite value
    rows: np.ndarray  # (row,), whether the row is in such a level
    directions: np.ndarray  # (column, direction), in the user's units: those in which the likelihood is flat


class RiskSets:
    """The rows, sorted by stratum and then by time, and their risk sets. Nothing here depends on the coefficients.

    Attributes
    ----------
    order : (row,), each sorted row's position in `data`
    time, event, entry, weight, offset : (row,); the last three may be None
    z : (column, row), the whitened covariates
    basis : the map between `z` and the user's columns
    layout : the at-risk indicators
    step_time, step_weight : (step,), each event's time and case weight
    mean_weight : (step,), the mean case weight of the events in the step's run
    run_starts, run_sizes : (run,), each run's first step and its number of steps
    fine_gray : the rows that stay at risk after a competing event in a Fine-Gray model, or None
    limit : set by `maximise` if a rare level has an infinite coefficient, or None
    """

    def __init__(self, data: CoxData, whitened: bool = True) -> None:
        """Without `whitened` the covariates are only centred, and may be constant or collinear."""
        sample, n = data.sample, len(data.sample.time)
        time, entry = sample.time, sample.entry
        if entry is not None:  # entry and exit times that differ only by rounding must become equal
            order, merged = sort_times(np.concatenate([time, np.maximum(entry, 0)]))
            both = np.empty_like(merged)
            both[order] = merged
            time, entry = both[:n], np.where(entry < 0, entry, both[n:])
        order, self.time, row_starts = by_stratum(*sort_times(time, entry is None), sample.stratum)
        self.data, self.order = data, order
        self.base = data  # without the columns that an extension adds
        self.limit: InfiniteLimit | None = None
        self.event = sample.event[order]
        self.entry = None if entry is None else entry[order]
        self.weight = None if sample.weight is None else sample.weight[order]
        self.offset = None if data.offset is None else data.offset[order]
        self.z, self.basis = centre(data.design, order, row_starts)
        if whitened:
            self.z, self.basis = whiten(self.z, self.basis, allow_collinear=data.options.penalised)

        event_rows = np.flatnonzero(self.event)
        self.step_time = self.time[event_rows]
        self.step_weight = np.ones(len(event_rows)) if self.weight is None else self.weight[event_rows]
        step_starts = np.searchsorted(event_rows, row_starts)
        self.run_starts = np.flatnonzero(first_of_each_time(self.step_time, np.unique(step_starts)))
        self.run_sizes = np.diff(self.run_starts, append=len(event_rows))
        tied = self.run_sizes > 1
        self.has_ties = bool(tied.any())
        # Efron's correction, as in R and lifelines, gives each tied event the mean of their weights.
        self.mean_weight = self.step_weight
        if self.has_ties and self.weight is not None:
            self.mean_weight = self.run_means(self.step_weight)

        high = _steps_before_exit(self.time, row_starts, self.step_time, step_starts)
        low = NO_INDICES
        if self.entry is not None:
            low = _steps_before_entry(self.entry, row_starts, self.step_time, step_starts)
        first = self.run_starts[tied]
        ends = first + self.run_sizes[tied]
        self.layout = Layout(event_rows, low, high, row_starts, step_starts, first, ends, np.zeros(len(event_rows)))
        self.fine_gray: FineGrayRiskSet | None = None
        if data.options.subdistribution and sample.competing is not None:
            fine_gray = FineGrayRiskSet(self.layout, self.time, self.event, sample.competing[order], self.weight)
            self.fine_gray = fine_gray if len(fine_gray.rows) else None

    def with_columns(self, data: CoxData) -> "RiskSets":
        """The same rows with another design."""
        if self.data.sandwich:
            _ = self.clusters  # numbered once, so that seeded draws do not depend on the design
        other = copy.copy(self)
        vars(other).pop("z_events", None)
        other.data = data
        other.z, other.basis = whiten(*centre(data.design, self.order, self.layout.row_starts), data.options.penalised)
        return other

    def layout_for(self, ties: str) -> Layout:
        """The risk sets under a method for ties. For grouped times they hold only the survivors of each period."""
        if ties == "grouped":
            high = self.layout.high.copy()
            high[self.layout.event_rows] = self.by_step(self.run_starts)
            return self.layout.without_ties(high=high)
        if ties != "efron" or not self.has_ties:
            return self.layout
        place_in_run = np.arange(len(self.step_time)) - self.by_step(self.run_starts)
        return self.layout._replace(fraction=place_in_run / self.by_step(self.run_sizes))

    def run_totals(self, by_step: np.ndarray) -> np.ndarray:
        """Sum over tied events: (..., run) from (..., step)."""
        return np.add.reduceat(by_step, self.run_starts, axis=-1) if self.has_ties else by_step

    def by_step(self, by_run: np.ndarray) -> np.ndarray:
        """Repeat each run's value for its steps: (..., step) from (..., run)."""
        return np.repeat(by_run, self.run_sizes, axis=-1) if self.has_ties else by_run

    def run_means(self, by_step: np.ndarray) -> np.ndarray:
        """Each step's value replaced by the mean over its tied steps."""
        return self.by_step(self.run_totals(by_step) / self.run_sizes) if self.has_ties else by_step

    @cached_property
    def step_stratum(self) -> np.ndarray:
        """Each step's stratum, counted among those that have rows."""
        return np.repeat(np.arange(len(self.layout.step_starts) - 1), np.diff(self.layout.step_starts))

    @cached_property
    def z_events(self) -> np.ndarray:
        """The covariates of the row that has each event, by (column, step)."""
        return self.z.take(self.layout.event_rows, axis=1)

    @cached_property
    def has_survivors(self) -> np.ndarray:
        """Whether any row at risk outlives each run. Rows are counted, because sums of risk scores carry rounding."""
        counts = FixedRisks(self.layout_for("grouped"), self.z, np.ones(len(self.time))).sums(ONES)[0]
        if (fine_gray := self.fine_gray) is not None:
            counts += FixedRisks(fine_gray.layout, self.z[:, fine_gray.rows], np.ones(len(fine_gray.rows))).sums(ONES)[
                0
            ]
        return counts[self.run_starts] > 0

    @property
    def stratified(self) -> bool:
        return len(self.layout.row_starts) > 2

    @cached_property
    def event_weight(self) -> float:
        """The events' total weight, which is the scale of the information in whitened columns."""
        return float(self.step_weight.sum())

    @cached_property
    def n_events(self) -> float:
        """The effective number of events. Frequency weights count, and sampling weights do not."""
        return float(len(self.step_time)) if self.data.fractional else self.event_weight

    @cached_property
    def event_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct event times of all strata, and the total weight of the events at each."""
        times, totals = self.step_time[self.run_starts], self.run_totals(self.step_weight)
        if not self.stratified:
            return times, totals
        times, place = np.unique(times, return_inverse=True)
        return times, np.bincount(place, totals)

    def blocks(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """At most `most` blocks with about equal numbers of events: each block's last time, and each step's block."""
        times, totals = self.event_times
        if len(times) > most:
            times = np.append(times[equal_cuts(totals, most)], times[-1])
        if self.stratified:
            return times, np.searchsorted(times, self.step_time)
        sizes = np.diff(np.searchsorted(self.step_time, times, side="right"), prepend=0)
        return times, np.repeat(np.arange(len(times)), sizes)

    @cached_property
    def clusters(self) -> np.ndarray:
        """A code from 0 for each sorted row's independent unit."""
        if self.data.cluster is not None:
            return np.unique(self.data.cluster[self.order], return_inverse=True)[1]
        # Rows are numbered by their values, so that seeded draws do not depend on their order.
        projection = np.sqrt(np.arange(2, len(self.z) + 2)) @ self.z
        keys = [key for key in (self.weight, self.entry, projection.round(8), self.event, self.time) if key is not None]
        if self.data.options.subdistribution and (competing := self.data.sample.competing) is not None:
            keys.insert(0, competing[self.order])
        return np.argsort(np.lexsort(keys))


@kernel
def _steps_before_exit(
    time: np.ndarray, row_starts: np.ndarray, step_time: np.ndarray, step_starts: np.ndarray
) -> np.ndarray:
    """For each row, the step after the last one of its stratum that is not later than its time."""
    high = np.empty(len(time), np.int64)
    for s in range(len(row_starts) - 1):
        step = step_starts[s]
        for i in range(row_starts[s], row_starts[s + 1]):
            while step < step_starts[s + 1] and step_time[step] <= time[i]:
                step += 1
            high[i] = step
    return high


def _steps_before_entry(
    entry: np.ndarray, row_starts: np.ndarray, step_time: np.ndarray, step_starts: np.ndarray
) -> np.ndarray:
    """For each row, the first step of its stratum that is later than its entry."""
    low = np.empty(len(entry), np.int64)
    for a, b, first, end in zip(row_starts[:-1], row_starts[1:], step_starts[:-1], step_starts[1:], strict=True):
        low[a:b] = first + step_time[first:end].searchsorted(entry[a:b], side="right")
    return low
