"""The effects that papers print, each with an interval and, if it compares groups, a p-value."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._core.confidence import Estimate, critical_z
from .._core.errors import NotEstimableError, warn
from .._counts.curves import Curves
from .._counts.table import group_text
from .._input.ordering import LOOSEST_TIE
from .._thresholds.groups import FEW_SCORE_EVENTS
from ..cox._likelihood.maximum import maximise
from ..cox._likelihood.partial import Likelihood
from .marginal import Marginal
from .medians import Median, MedianContrast
from .study import Study

_COLUMNS = ["measure", "group", "time", "estimate", "lower", "upper", "p_value"]
_TIED_ROWS = 100  # into which a count of events is cut; Efron's sum over more is within 0.5% of its correction
_ZERO = 1e-12  # a probability or an area below this is zero, but for rounding


def group_fit(study: Study) -> Likelihood:
    """The Cox model with Efron's ties, whose first columns are indicators of the groups other than the reference."""
    sample = study.sample
    if study.counts is not None and not study.robust:  # Efron's method treats a weight and repeated rows differently
        copies = np.where(sample.event, np.minimum(study.counts, _TIED_ROWS), 1).astype(int)
        sample = replace(sample, weight=study.counts / copies).take(np.repeat(np.arange(len(copies)), copies))
    groups = {
        f"{sample.group_name} {label}": np.where(sample.group == g, 1.0, 0.0)
        for g, label in enumerate(sample.labels)
        if g
    }
    data = study.cox_data(sample, groups)
    return maximise(data if study.robust else replace(data, cluster=None), "efron")


def cox_log_ratios(study: Study) -> Estimate:
    """Each group's log hazard ratio to the reference, with a sandwich variance if the study needs one."""
    fit = group_fit(study)
    contrasts = fit.sets.basis.to_original[: len(study.sample.labels) - 1]  # (group − 1, coefficient)
    if study.robust:
        dfbeta = contrasts @ fit.inverse @ fit.influence  # (group − 1, unit)
        variance = (dfbeta**2 / (1.0 if study.counts is None else study.counts)).sum(axis=1)
    else:
        variance = (contrasts @ fit.inverse * contrasts).sum(axis=1)
    return Estimate(contrasts @ fit.beta, variance)


def average_log_ratio(curves: Curves, g: int, tau: float) -> Estimate | None:
    """The logarithm of the average hazard ratio, ∫ S0 dF1 / ∫ S1 dF0 up to tau (Kalbfleisch and Prentice 1981).

    The ratio is the odds that a member of group g fails before one of the reference. None if either integral is zero.
    """
    inside, logs, influence = curves.table.time <= tau * (1 + LOOSEST_TIE), [], []
    for failing, other in ((g, 0), (0, g)):
        survival = curves.survival[other]
        middle = (survival + np.append(1.0, survival[:-1])) / 2 * inside  # a tie counts as a half
        jumps = np.diff(curves.incidence[failing], prepend=0.0) * inside
        if not (integral := middle @ jumps) > _ZERO:
            return None
        through_failing = curves.influence(failing, -np.diff(middle, append=0.0))
        through_other = curves.influence(other, 0 * jumps, (jumps + np.append(jumps[1:], 0.0)) / 2)
        logs.append(np.log(integral))
        influence.append((through_failing + through_other) / integral)
    return Estimate.from_standard_error([logs[0] - logs[1]], [np.linalg.norm(influence[0] - influence[1])])


class EffectsTable:
    """Collects the rows of `CompareReport.effects`. The reason for leaving a measure out is appended to `notes`."""

    def __init__(self, marginal: Marginal, level: float, notes: list[str]) -> None:
        self.marginal, self.level, self.notes = marginal, level, notes
        self.table, self.labels = marginal.study.table, marginal.study.table.labels
        self.rows: list[tuple[Any, ...]] = []  # one value for each of _COLUMNS
        self.estimates: list[tuple[Any, ...]] = []  # for pooling: measure, group, time, value, variance and scale
        self.medians: np.ndarray | None = None  # (group, 3): estimate and limits, infinite if not reached

    def warn_if_few_events(self) -> None:
        """The tests can use permutation, but every interval here is normal. `Study.notes` warns for a sandwich."""
        events = self.marginal.study.counted.events.sum(axis=1)
        if not self.marginal.study.robust and events[g := int(events.argmin())] < FEW_SCORE_EVENTS:
            warn(
                f"Events are few in {group_text(self.table, g)} ({events[g]:.0f}), so the intervals of its effects can "
                "be far too narrow, and their p-values too small. The overall p-value allows for that."
            )

    def add_hazard_ratios(self, log_ratios: Estimate | None) -> None:
        """`log_ratios` are the Cox estimates, if the caller has them already."""
        try:
            log_ratios = log_ratios or cox_log_ratios(self.marginal.study)
        except NotEstimableError as error:
            self.notes.append(f"No hazard ratio is given. {error}")
        else:
            self._add_rows("hazard ratio", self.labels[1:], np.nan, log_ratios)

    def add_average_ratios(self, tau: float) -> None:
        for g, label in enumerate(self.labels[1:], start=1):
            if (log_ratio := average_log_ratio(self.marginal.curves, g, tau)) is None:
                self.notes.append(f"No average hazard ratio is given for {label}: a group has no events by {tau:g}.")
            else:
                self._add_rows("average hazard ratio", [label], tau, log_ratio)

    def add_milestone(self, time: float) -> None:
        incidence = self.marginal.incidence(self.marginal.curves.point_weights(time))
        if self.table.cause is not None:
            self._add_with_contrasts("incidence", time, incidence.on_scale("log-log"))
            return
        assert incidence.covariance is not None
        survival = 1 - incidence.value
        at_zero = survival <= _ZERO  # there Greenwood's variance is undefined, and not zero
        covariance = np.where(at_zero | at_zero[:, None], np.nan, incidence.covariance)
        self._add_with_contrasts("survival", time, Estimate.from_covariance(survival, covariance, "log-log"))
        if at_zero.any():
            self.notes.append(f"Survival to {time:g} has no interval for {self._named(at_zero)}: the curve is at zero.")

    def add_means(self, means: Estimate, tau: float) -> None:
        self._add_with_contrasts("rmst" if self.table.cause is None else "time lost", tau, means)

    def add_medians(self, ended_at: float | None) -> None:
        z, labels = critical_z(self.level), self.labels
        medians = [Median(self.marginal.curves, g, self.level) for g in range(len(labels))]
        self.medians = np.array([median.interval(z) for median in medians])
        reached = np.isfinite(self.medians[:, 0])
        self.rows += [("median", labels[g], np.nan, *self.medians[g], np.nan) for g in np.flatnonzero(reached)]
        for g in (np.flatnonzero(reached[1:] & reached[0]) + 1).tolist():
            difference = MedianContrast(medians[g], medians[0], logarithm=False)
            self.rows.append(("median difference", labels[g], np.nan, *difference.interval(z), difference.p_value()))
            if self.medians[[0, g], 0].all():
                ratio = MedianContrast(medians[g], medians[0], logarithm=True)
                self.rows.append(("median ratio", labels[g], np.nan, *np.exp(ratio.interval(z)), ratio.p_value()))
        if not reached.all():
            by = "" if ended_at is None else f" by tau={ended_at:g}"
            self.notes.append(f"The median is not reached{by} for {self._named(~reached)}.")

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[2:], float))
        return frame.assign(group=pd.Series([row[1] for row in self.rows], dtype=object))

    def _named(self, groups: np.ndarray) -> str:
        return f"{self.table.group_name} {', '.join(map(str, compress(self.labels, groups)))}"

    def _add_with_contrasts(self, measure: str, time: float, by_group: Estimate) -> None:
        has_ratio = np.minimum(by_group.value[1:], by_group.value[0]) > _ZERO
        ratio_labels = list(compress(self.labels[1:], has_ratio))
        self._add_rows(measure, self.labels, time, by_group)
        self._add_rows(f"{measure} difference", self.labels[1:], time, by_group.differences())
        self._add_rows(f"{measure} ratio", ratio_labels, time, by_group.log().differences()[has_ratio])

    def _add_rows(self, measure: str, labels: Sequence[Any], time: float, estimate: Estimate) -> None:
        """A ratio is passed as its logarithm. Only differences and ratios get a p-value."""
        columns = estimate.columns(level=self.level, exponentiate=measure.endswith("ratio"))
        p_values = estimate.p_value if measure.endswith(("difference", "ratio")) else np.full(len(labels), np.nan)
        for label, *values in zip(labels, *columns.values(), p_values, strict=True):
            self.rows.append((measure, label, time, *values))
        for label, value, variance in zip(labels, estimate.value.tolist(), estimate.variance.tolist(), strict=True):
            self.estimates.append((measure, label, time, value, variance, estimate.scale))
