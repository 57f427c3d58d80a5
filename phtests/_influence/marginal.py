"""The groups' marginal survival probabilities and restricted means, with their covariance."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.confidence import Estimate
from .._core.errors import InputError, NotEstimableError, warn
from .._counts.curves import Curves, conditional_on_early_zero, early_zero_time
from .._counts.means import follow_up_end, gaps, restricted_means, stratum_weights
from .._counts.pooling import entry_bias, pooling_bias
from .._input.ordering import LOOSEST_TIE
from .._input.subjects import events_recur, first_rows, group_changes
from .._stored import Stored
from .._thresholds.curves import SHORT_STRATUM, SMALL_STRATA
from .curves import study_curves, time_varying_part, warn_if_subjects_matter
from .study import Study

_HORIZONS = 40  # at which the difference in restricted means is plotted


class Marginal(Stored):
    """A study's marginal curves, which are computed on first use, and the measures that are read from them."""

    def __init__(self, study: Study) -> None:
        self.study = study

    @cached_property
    def curves(self) -> Curves:
        with np.errstate(all="ignore"):
            return study_curves(self.study)

    @cached_property
    def strata(self) -> np.ndarray:
        """The weight of each stratum."""
        return stratum_weights(self.study.table)

    @cached_property
    def _strata_end(self) -> float | None:
        """The end of the shortest stratum's follow-up; None if the means cannot be computed within strata."""
        table = self.study.table
        if self.study.robust or table.cause is not None or self._declared_changes:
            return None
        if table.stratified and (1 / np.maximum(table.sizes, 1) @ self.strata).max() > SMALL_STRATA:
            return None
        if table.stratified and self.study.sample.subject is not None:  # the table's sizes count rows
            return None
        if table.entering is not None and (table.ended >= table.at_risk)[self._gaps].any():
            return None
        return follow_up_end(table, self.strata)

    @property
    def _declared_changes(self) -> str | None:
        return group_changes(self.study.sample) if self.study.sample.has_id else None

    @cached_property
    def _gaps(self) -> np.ndarray:
        return gaps(self.study.counted)

    def by_stratum(self, tau: float) -> bool:
        """Whether the means up to `tau` are averages of means within strata, and not areas under `curves`."""
        return self._strata_end is not None and tau <= self._strata_end * (1 + LOOSEST_TIE)

    @cached_property
    def end(self) -> float:
        """The last time to which every group is followed. It refuses a study that has no marginal curves."""
        if changing := self._declared_changes:
            raise NotEstimableError(
                f"{changing}, so a group's curve is not the survival of any fixed population. Compare the hazards "
                "only, or the groups at a landmark time."
            )
        if varying := time_varying_part(self.study.sample):
            raise NotEstimableError(
                f"Some subjects' {varying} change from row to row, so there is no one population to average the curves "
                "over. Use each subject's first values, or compare the hazards only."
            )
        if self.study.sample.has_id and events_recur(self.study.sample):
            raise NotEstimableError(
                "Some subjects have several events, so there is no survival curve. Keep each subject's rows up to its "
                "first event, or compare the hazards only."
            )
        _ = self.strata  # it refuses groups that share no stratum
        if self._strata_end is not None and not self.study.table.stratified:
            return self._strata_end
        return follow_up_end(self.curves.counted, np.ones(1))

    def horizon(self, tau: float | None) -> float:
        """`tau`, checked against follow-up. By default it is the end of every stratum's, unless that comes early."""
        table, strata_end = self.study.counted, self._strata_end
        if tau is None:
            enough = SHORT_STRATUM * table.pooled_events.sum()
            tau = (
                strata_end
                if strata_end is not None and table.pooled_events @ (table.time <= strata_end) >= enough
                else self.end
            )
        if not self.by_stratum(tau) and tau > self.end * (1 + LOOSEST_TIE):
            raise InputError(
                f"tau={tau:g} is beyond follow-up, which ends at {self.end:g} for one group. Choose an earlier tau."
            )
        return tau

    def warn_if_unreliable(self, tau: float) -> None:
        """Warn of whatever makes the curves up to `tau` unreliable."""
        warn_if_subjects_matter(self.study.sample)
        table = self.study.counted
        if table.entering is None:
            return
        empty = self._gaps
        if table.stratified and not self.by_stratum(tau):
            empty = gaps(table := table.without_strata())
        if (start := early_zero_time(self.study.counted.without_strata())) is not None:
            warn(
                f"A group's first entrants have all failed by {start:g}, before most of it has entered. Its curve "
                f"would stay at zero, so all curves and means are those of subjects who are alive after {start:g}."
            )
        if empty[:, (table.time < tau) & (table.time > (-1.0 if start is None else start))].any():
            warn(
                "A group has nobody at risk for a while before tau, because of late entry, so its survival curve and "
                "mean are unreliable. Start follow-up later, by raising the entry times."
            )

    def warn_if_pooling_biased(self, end: float) -> None:
        """Warn if `curves`, up to `end`, have the wrong mix of strata whose risk differs, from censoring or entry."""
        table = self.study.counted
        if not table.stratified:
            return
        if table.truncated:
            reason, bias = (
                "Late entry seems to change the mix of strata",
                entry_bias(conditional_on_early_zero(table), end),
            )
        else:
            reason, bias = "The strata seem to differ both in risk and in follow-up", pooling_bias(table, end)
        if bias:
            warn(
                f"{reason}, which biases curves that pool them: survival "
                f"to {bias.time:.4g} is about {abs(bias.size):.2f} too {'high' if bias.size > 0 else 'low'}. Measures "
                "read from those curves share the bias; tests of hazards and the Cox hazard ratio do not. To allow "
                "for it, pass the strata as covariates instead."
            )

    def incidence(self, weights: np.ndarray) -> Estimate:
        """Σ_t weights(t) F(t) for each group, with the covariance between groups."""
        curves = self.curves
        influence = np.array([curves.influence(g, weights) for g in range(len(curves.incidence))])  # (group, unit)
        return Estimate.from_covariance(curves.incidence @ weights, influence @ influence.T)

    def rmst(self, tau: float, longest: float | None = None) -> Estimate:
        """Restricted means; with a cause, the mean times lost to it. The method is that of the `longest` horizon."""
        table = self.study.table
        if self.by_stratum(tau if longest is None else longest):
            (mean,), (variance,), _ = restricted_means(*table.counts, table.time, table.starts, self.strata, tau)
            return Estimate.from_covariance(mean, np.diag(variance))
        lost = self.incidence(self.curves.area_weights(tau))
        return lost if table.cause is not None else replace(lost, value=tau - lost.value)

    def rmst_frame(self, means: Estimate, level: float) -> pd.DataFrame:
        table, (lower, upper) = self.study.table, means.limits(level)
        name = "rmst" if table.cause is None else "time_lost"
        columns = {name: means.value, "se": means.standard_error, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self.study.group_index)

    def differences_by_tau(self, end: float, level: float = 0.95) -> pd.DataFrame:
        """Each group's difference in restricted mean from the reference, at horizons from zero to `end`."""
        horizons, labels = np.linspace(0, end, _HORIZONS + 1).tolist(), self.study.table.labels[1:]
        with np.errstate(all="ignore"):
            differences = [self.rmst(tau, end).differences() for tau in horizons]
        value, variance = np.concatenate([(at_tau.value, at_tau.variance) for at_tau in differences], axis=1)
        frame = pd.DataFrame([(label, tau) for tau in horizons for label in labels], columns=["group", "tau"])
        return frame.assign(**Estimate(value, variance).columns("difference", level))

    def notes(self, tau: float) -> tuple[str, ...]:
        table, notes = self.study.table, []
        if table.stratified:
            lacking = np.count_nonzero(self.strata == 0)
            how = "averaged over the strata in proportion to their size"
            if not self.by_stratum(tau):
                how = "those of pooled curves, weighted to the strata's sizes; censoring must not depend on the stratum"
            elif self._strata_end is not None and tau >= self._strata_end:
                how += f", and one stratum's follow-up ends at {tau:g}"
            left_out = f" {lacking:,} strata lack a group and have no weight." if lacking else ""
            notes.append(f"The means are {how}.{left_out}")
        sample = self.study.sample
        if sample.entry is not None and sample.entry[first_rows(sample, sample.group)].any():
            notes.append(
                "With delayed entry, the means are those of subjects who survive to their group's first entry."
            )
        return tuple(notes)
