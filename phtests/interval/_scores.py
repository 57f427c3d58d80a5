"""Each subject's weighted log-rank score, averaged over its interval.

A cell is one of the Turnbull intervals on which the pooled estimate puts mass. With that estimate's hazards h_j and
survival S_j after cell j, and the weights w_j, an event in cell j scores w_j − H_j, where
H_j = Σ_{k≤j} w_k h_k. Summing by parts, the mean score of a subject whose interval holds the cells a < j ≤ b is

    c = S_b (H_b − H_a) / (S_a − S_b) − H_a.

It is linear in w, so it splits into a part for each period of time.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._core.chunks import chunks
from .._core.errors import InputError
from .._counts.quantiles import equal_cuts
from .._counts.risk_table import RiskTable, WeightFunction, evaluate, weight_name
from .._thresholds.visits import MAX_INTERVAL_PERIODS, MIN_INTERVAL_PERIOD_EVENTS
from ._common_curve import overlap_weights
from ._reading import Intervals
from ._turnbull import Turnbull, turnbull


@dataclass(frozen=True)
class StratumFit:
    """One stratum's pooled estimate, and the counts that it expects of each group."""

    fit: Turnbull
    group: np.ndarray  # (row,)
    censored: np.ndarray  # (row,)
    weight: np.ndarray  # (cell,)
    events: np.ndarray  # (group, cell): each observed event, spread over its interval
    at_risk: np.ndarray  # (group, cell)

    @classmethod
    def of(
        cls, intervals: Intervals, rows: slice, weight: WeightFunction, row_weights: np.ndarray | None = None
    ) -> "StratumFit":
        lower, upper, group = intervals.lower[rows], intervals.upper[rows], intervals.group[rows]
        fit, censored = turnbull(lower, upper, row_weights), np.isinf(upper)
        events, at_risk = _counts(fit, censored, group, len(intervals.labels))
        values = np.zeros(len(fit.right))
        if (finite := np.isfinite(fit.right)).any():
            time, pooled = fit.right[finite], at_risk.sum(axis=0)[finite]
            failing = pooled * fit.hazard[finite]
            values[finite] = evaluate(
                weight, [RiskTable(time, pooled, failing, time @ failing + lower[censored].sum())]
            )
        return cls(fit, group, censored, values, events, at_risk)

    @property
    def expected(self) -> np.ndarray:
        """Events under the null, by (group, cell). Nobody outlives the last cell, so it is uninformative and has 0."""
        return self.at_risk * self.fit.hazard * (self.fit.survival[1:] > 0)

    def bounds(self, starts: np.ndarray) -> np.ndarray:
        """Period k holds the cells from bounds[k] up to bounds[k + 1]."""
        return np.append(np.searchsorted(self.fit.right, starts), len(self.weight))

    def totals(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Sum `values`, shaped (group, cell), within each period."""
        running = np.column_stack([np.zeros(len(values)), values.cumsum(axis=1)])
        return np.diff(running[:, self.bounds(starts)])

    def parts(self, first: np.ndarray, stop: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The scores c of the intervals that hold the cells from `first` up to `stop`, by (interval, period)."""
        survival, bounds = self.fit.survival, self.bounds(starts)
        cumulative = np.append(0.0, np.cumsum(self.weight * self.fit.hazard * (survival[1:] > 0)))
        # H within each period alone, by (interval, period).
        before, after = (cumulative[node[:, None].clip(bounds[:-1], bounds[1:])] for node in (first, stop))
        odds = survival[stop] / (survival[first] - survival[stop])
        return odds[:, None] * (after - before) - (before - cumulative[bounds[:-1]])


def _counts(fit: Turnbull, censored: np.ndarray, group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Events and numbers at risk by (group, cell). With exact times these are the ordinary counts.

    A subject with an event is at risk with the probability that the event is still to come. A right-censored subject
    leaves the risk set at its last visit.
    """
    nodes = len(fit.survival)

    def sum_over_rows(first: np.ndarray, stop: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the rows whose range holds each cell."""
        opened, closed = (np.bincount(group * nodes + node, values, groups * nodes) for node in (first, stop))
        return (opened - closed).reshape(groups, nodes).cumsum(axis=1)[:, :-1]

    density = ~censored / (fit.survival[fit.first] - fit.survival[fit.stop])
    possible = sum_over_rows(fit.first, fit.stop, ~censored) > 0  # elsewhere the running sum leaves only rounding
    events = np.where(possible, sum_over_rows(fit.first, fit.stop, density) * fit.mass, 0.0)
    remaining = events[:, ::-1].cumsum(axis=1)[:, ::-1]
    return events, remaining + sum_over_rows(np.zeros_like(fit.first), fit.first, censored)


class SubjectScores:
    """The scores of all subjects, in the order of `intervals`.

    Attributes
    ----------
    strata : a curve for each stratum, or one for all if it is `shared`.
    scale : the largest weight, by which all are divided here.
    starts : (period,), 0, and then the upper end of the first cell in each later period.
    parts : (row, period). Each column sums to zero in each stratum.
    """

    def __init__(self, intervals: Intervals, weight: WeightFunction, shared: bool = False) -> None:
        slices = [slice(None)] if shared else intervals.strata
        row_weights = overlap_weights(intervals) if shared else None
        strata = [StratumFit.of(intervals, rows, weight, row_weights) for rows in slices]
        self.scale = max(np.abs(stratum.weight).max() for stratum in strata)
        if self.scale == 0:
            raise InputError(
                f"The weight {weight_name(weight)} returned all zeros, so nothing is compared. Check its parameters "
                f"against the times, which run up to {intervals.upper[intervals.upper < np.inf].max():g}."
            )
        self.intervals, self.shared = intervals, shared
        self.strata = [replace(stratum, weight=stratum.weight / self.scale) for stratum in strata]
        self.starts = _period_starts(self.strata)
        self.parts = np.empty((len(intervals.group), len(self.starts)))
        for stratum, rows in zip(self.strata, slices, strict=True):
            stratum_parts = self.parts[rows]
            for piece in chunks(len(stratum_parts)):
                stratum_parts[piece] = stratum.parts(stratum.fit.first[piece], stratum.fit.stop[piece], self.starts)
        # At a stratum's own exact maximum, these means are zero already.
        sizes = np.bincount(intervals.stratum)
        means = np.add.reduceat(self.parts, np.cumsum(sizes) - sizes) / sizes[:, None]
        self.parts -= means[intervals.stratum]

    def by_period(self, partitioned: bool) -> np.ndarray:
        """The scores by (row, period), with a single period unless the test is `partitioned`."""
        return self.parts if partitioned else self.parts.sum(axis=1, keepdims=True)

    def sums(self, partitioned: bool) -> np.ndarray:
        """The sums of the scores, by (group, period)."""
        return np.column_stack([np.bincount(self.intervals.group, part) for part in self.by_period(partitioned).T])

    @property
    def effective_events(self) -> np.ndarray:
        """Each group's effective number of expected events E under the weight: (Σ w² E)² / Σ w⁴ E."""
        second, fourth = (sum(stratum.expected @ stratum.weight**power for stratum in self.strata) for power in (2, 4))
        return second**2 / np.where(fourth > 0, fourth, 1.0)

    @property
    def min_period_events(self) -> float:
        """The fewest events that permuted labels would give any group in any period, on average.

        These decide whether the permuted sums are nearly normal, even where a group's own follow-up has ended.
        """
        events = np.zeros((len(self.intervals.labels), len(self.starts)))
        for stratum in self.strata:
            fractions = np.bincount(stratum.group, minlength=len(events)) / len(stratum.group)
            events += np.outer(fractions, stratum.totals(stratum.expected, self.starts).sum(axis=0))
        return float(events.min())


def _period_starts(strata: list[StratumFit]) -> np.ndarray:
    """Periods that all strata share, with about equal numbers of events that have a non-zero weight."""
    times, index = np.unique(np.concatenate([stratum.fit.right for stratum in strata]), return_inverse=True)
    events = np.bincount(
        index, np.concatenate([stratum.expected.sum(axis=0) * (stratum.weight != 0) for stratum in strata])
    )
    # Whole numbers are common here, and must not fall on either side of a quantile by the estimate's last digits.
    events = events.round(4)
    count = np.clip(round(events.sum()) // MIN_INTERVAL_PERIOD_EVENTS, 2, MAX_INTERVAL_PERIODS)
    return np.append(0.0, times[equal_cuts(events, count) + 1])
