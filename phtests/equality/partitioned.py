"""The partitioned log-rank test of Liu and Yin (2016)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from .._bases.aliases import AxesLike, PlotAxes, Time
from .._bases.result import GroupResult
from .._core.errors import InputError, NotEstimableError
from .._counts.risk_table import weigh_replicates, weight_name
from .._counts.table import Counts, Table, group_text
from .._influence.base import RobustTest
from .._influence.study import Study
from .._input.coding import as_time_point
from .._input.options import choice, number
from .._input.ordering import LOOSEST_TIE
from .._input.sample import Sample
from .._nulls.calibration import resample
from .._nulls.resampling import Resampler, monte_carlo_p
from .._nulls.samplers import EQUALITY_SAMPLERS
from .._thresholds.groups import BROWNIAN_STEPS, CUT_EVENTS, SMALL_GROUP
from ..weights import WeightLike, as_weight
from . import _scores
from ._partitions import Trimming, partition_process
from ._sandwich import PartitionStatistic, RobustScores


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedLogRankResult(GroupResult):
    """The result of `PartitionedLogRankTest`.

    Attributes
    ----------
    partition_time : float
        The first event time after the cut at which the statistic is taken.
    """

    partition_time: float
    _process: np.ndarray
    _times: np.ndarray | None = None  # of the cuts, if not every event time was one

    _summary_fields = ("partition_time",)

    @property
    def plot_data(self) -> pd.DataFrame:
        """The sum of the two sides' chi-squares, for a cut just before each event time."""
        times = _scores.cut_times(self._table) if self._times is None else self._times
        return pd.DataFrame({"time": times, "statistic": self._process})

    def plot(self, ax: AxesLike = None, *, alpha: float = 0.05) -> PlotAxes:
        """Plot the survival curves, and the statistic at every cut with its critical value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.
        alpha : float, default 0.05
            The significance level of the critical value that is drawn.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_partitioned

        return plot_partitioned(self, ax, alpha)


@dataclass(eq=False, repr=False)
class PartitionedLogRankTest(RobustTest):
    """The partitioned log-rank test that two or more groups have the same hazard (Liu and Yin 2016).

    Follow-up is cut in two, and the weighted log-rank chi-squares before and after the cut are added. The statistic
    is the largest such sum over all cuts, so the test has power when hazards cross.

    Parameters
    ----------
    weight : Weight, callable or str, default "logrank"
        The weight of each event time: an instance from `phtests.weights`, a function of a `RiskTable`, or one of
        "logrank", "wilcoxon", "tarone-ware" and "peto".
    null : {"relabel", "permutation", "bootstrap", "limit", "multiplier", "asymptotic"}, default "relabel"
        How the p-value is computed. "relabel" redraws the group of each event from its risk set. "permutation", the
        paper's "bootstrap", and "limit", which simulates Brownian motion, reject far too often if censoring differs
        between the groups. "multiplier" draws normal scores with the sandwich covariance, and replaces the default
        under sampling weights, clusters or covariates. "asymptotic" needs a fixed `cut`.
    tau : float, timedelta or None, default None
        Censor every subject at this time. None uses the whole follow-up.
    cut : float, timedelta or None, default None
        A cut chosen beforehand. Events at it count as late, as in the paper. The statistic is then asymptotically
        chi-square on 2 (groups − 1) degrees of freedom.
    late_weight : Weight, callable, str or None, default None
        The weight after the cut. By default it is `weight`.
    min_events : float, default 0
        Try only the cuts at which every group expects this many events on each side. The paper tries all, which
        costs most of the power if one group is small. The value 2, which `compare` uses, restores it.
    reference : label or None, default None
        The reference group. By default it is the first category, or else the first label in sorted order.
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    Attributes
    ----------
    statistic_ : float
        The sum of the two chi-squares at the best cut, or at `cut`.
    p_value_ : float
        The p-value.
    result_ : PartitionedLogRankResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    WeightedLogRankTest : The weighted log-rank test.
    MaxComboTest : The largest of several weighted log-rank statistics.
    TwoStageTest : A log-rank test followed by a test for crossing hazards.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Liu, Y. and Yin, G. (2016). Partitioned log-rank tests for the overall homogeneity of hazard rate functions.
    Lifetime Data Analysis. doi:10.1007/s10985-016-9365-0.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> result = PartitionedLogRankTest(random_state=0).fit("time", "event", "group", data=load_gastric()).result_
    >>> round(result.statistic, 4), result.p_value < 0.01
    (17.3028, True)
    """

    weight: WeightLike = "logrank"
    null: Literal["relabel", "permutation", "bootstrap", "limit", "multiplier", "asymptotic"] = "relabel"
    tau: Time | None = None
    cut: Time | None = None
    late_weight: WeightLike | None = None
    min_events: float = field(default=0.0, kw_only=True)

    if TYPE_CHECKING:
        result_: PartitionedLogRankResult = field(init=False)

    _sensitive_to_clumps = True

    @property
    def _robust_nulls(self) -> tuple[str, ...]:
        return ("multiplier", "relabel") if self.cut is None else ("multiplier", "relabel", "asymptotic")

    def _sides(self) -> list[Any]:
        """The weight before the cut and, if one was given, the weight after it."""
        early = as_weight(self.weight)
        return [early] if self.late_weight is None else [early, as_weight(self.late_weight, "late_weight")]

    def _fixed_cut(self, table: Table, sample: Sample) -> int | None:
        """The position of `cut` in `table.cuts`, or None if the test searches for the cut."""
        if number("min_events", self.min_events, closed=True) and (self.cut is not None or self.null == "limit"):
            raise InputError("min_events chooses among cuts, so it does not apply with cut= or null='limit'. Omit it.")
        if self.cut is None:
            return None
        times = _scores.cut_times(table)
        position = int(np.searchsorted(times, as_time_point("cut", self.cut, sample.in_days) * (1 - LOOSEST_TIE)))
        if not 0 < position < len(times):
            raise NotEstimableError(
                f"cut={self.cut!r} has no events on one side: they run from {times[0]:g} to {times[-1]:g}. Move it."
            )
        return position

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> PartitionedLogRankResult:
        fixed = self._fixed_cut(table, sample)
        nulls = (*EQUALITY_SAMPLERS, "limit", "multiplier", *(() if self.cut is None else ("asymptotic",)))
        if choice("null", self.null, nulls) == "multiplier":
            return self._robust_test(Study(sample.censored_at(self.tau)), resampler)
        weights, notes = _scores.scaled_weights(self._sides(), table)
        df = _scores.degrees_of_freedom(table, np.abs(weights).sum(axis=0))
        trim = Trimming(table, self.min_events)
        process = trim(table.counts, partition_process(table.counts, table, weights[:1], weights[-1:]))[0]
        if fixed is None and not self.min_events:
            notes += _small_group_notes(table)

        def statistic(counts: Counts) -> np.ndarray:
            sides = [weights[:1], weights[-1:]]
            if self.null == "bootstrap":  # only the bootstrap changes the pooled table, and with it the weights
                sides = [_scores.normalised(weigh_replicates(weight, table, counts)) for weight in self._sides()]
            processes = trim(counts, partition_process(counts, table, sides[0], sides[-1]))
            return processes.max(axis=1) if fixed is None else processes[:, fixed]

        simulated, fields = None, {}
        if fixed is not None:
            early = np.arange(weights.shape[1]) < table.cuts[fixed]
            sides = np.array([weights[0] * early, weights[-1] * ~early])
            fields["df"] = sum(_scores.degrees_of_freedom(table, side) for side in sides)
        if fixed is not None and self.null in ("limit", "asymptotic"):
            _scores.warn_if_small_sample(table, sides, one_sided=False)
        elif self.null == "limit":
            simulated = resampler.run(partial(_brownian_suprema, df), BROWNIAN_STEPS * df)
        else:
            simulated = resample(statistic, EQUALITY_SAMPLERS[self.null](table), table, resampler)
        return self.result_at(table, table.cuts, process, fixed, simulated, null=self.null, notes=notes, **fields)

    def _robust_test(self, study: Study, resampler: Resampler) -> PartitionedLogRankResult:
        table, n_scores = study.table, study.table.n_groups - 1
        (weights, notes), fixed = _scores.scaled_weights(self._sides(), table), self._fixed_cut(table, study.sample)
        _scores.degrees_of_freedom(study.counted, np.abs(weights).sum(axis=0))
        scores = RobustScores(study, self.min_events)
        if fixed is not None:
            scores.periods = table.cuts[[0, fixed]]
        limit = scores.with_periods(weights[:0], weights)
        partitions = PartitionStatistic(limit.covariance, n_scores, len(weights))
        # Only a maximum over cuts favours the sides whose sandwich variance is small by chance.
        process = partitions.observed(limit.observed, scores.expected_covariances(weights) if fixed is None else None)
        simulated, fields = None, {} if fixed is None else {"df": 2 * n_scores}
        # The sides of a fixed cut can be correlated through the units, and the draws allow for that.
        if self.null != "asymptotic":
            chosen = slice(None) if fixed is None else slice(1, None)
            simulated = limit.simulate(lambda draws: partitions.process(draws)[:, chosen].max(axis=1), resampler)
        null = "multiplier" if simulated is not None else "asymptotic"
        position = None if fixed is None else 1  # a fixed cut leaves two periods
        return self.result_at(table, scores.periods, process, position, simulated, null=null, notes=notes, **fields)

    def result_at(
        self,
        table: Table,
        cuts: np.ndarray,
        process: np.ndarray,
        place: int | None,
        simulated: np.ndarray | None,
        **fields: Any,
    ) -> PartitionedLogRankResult:
        """Build the result from a process that is already computed. `compare` calls this; other programs call `fit`.

        Parameters
        ----------
        table : Table
            The numbers at risk and events.
        cuts, process : numpy.ndarray
            The position of each cut among the table's event slots, and the statistic there.
        place : int or None
            The index of a fixed cut, or None for the maximum.
        simulated : numpy.ndarray or None
            The null distribution, or None for the chi-square on ``fields["df"]`` degrees of freedom.
        **fields
            Further attributes of the result.

        Returns
        -------
        PartitionedLogRankResult
            The result, which is not stored on the test.
        """
        times, best = table.time[table.event_slots[cuts]], int(process.argmax()) if place is None else place
        statistic, name = float(process[best]), " then ".join(map(weight_name, self._sides()))
        if place is not None:
            name += f", cut at {self.cut}"
        p_value = (
            float(special.chdtrc(fields["df"], statistic)) if simulated is None else monte_carlo_p(statistic, simulated)
        )
        return PartitionedLogRankResult(
            method=f"Partitioned log-rank test, {name}",
            statistic=statistic,
            p_value=p_value,
            partition_time=float(times[best]),
            null_distribution=simulated,
            _table=table,
            _process=process,
            _times=None if cuts is table.cuts else times,
            **_scores.hypotheses(table),
            **fields,
        )


def _small_group_notes(table: Table) -> tuple[str, ...]:
    sizes = table.sizes.sum(axis=1)
    if sizes.min() >= SMALL_GROUP * sizes.sum():
        return ()
    return (
        f"{group_text(table, int(sizes.argmin()))} is a small part of the sample, so the first and last cuts are "
        f"noisy and can hide a real difference. min_events={CUT_EVENTS} leaves them out.",
    )


def _brownian_suprema(df: int, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draws of sup_t |W(t)|² / t + |W(1) − W(t)|² / (1 − t), for Brownian motion W in `df` dimensions."""
    paths = rng.standard_normal((size, df, BROWNIAN_STEPS)).cumsum(axis=2)
    steps = np.arange(1, BROWNIAN_STEPS)
    before, after = paths[..., :-1], paths[..., -1:] - paths[..., :-1]
    return (before**2 / steps + after**2 / steps[::-1]).sum(axis=1).max(axis=1)
