"""The partitioned log-rank test of Liu and Yin (2016)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from .._bases.aliases import PlotAxes, Time, WeightLike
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
from .._thresholds.groups import CUT_EVENTS
from ..weights import as_weight
from . import _scores
from ._partitions import Trimming, partition_process
from ._sandwich import Partitions, RobustScores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BROWNIAN_STEPS = 10_000  # the paper's grid; the supremum grows without bound, slowly, as it is refined
_SMALL_GROUP = 0.15  # a share of the subjects, below which the note on it is given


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

    @property
    def plot_data(self) -> pd.DataFrame:
        """The sum of the two sides' chi-squares, for a cut just before each event time."""
        table = self._table
        times = table.time[table.event_slots][table.cuts] if self._times is None else self._times
        return pd.DataFrame({"time": times, "statistic": self._process})

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> PlotAxes:
        """Plot the survival curves, and the statistic at every cut with its critical value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float, default 0.05
            The significance level of the critical value that is drawn.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_partitioned

        return plot_partitioned(self, ax, alpha)

    def _details(self) -> dict[str, Any]:
        return {"partition_time": self.partition_time}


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
    late_weight: WeightLike = None
    min_events: float = field(default=0.0, kw_only=True)

    if TYPE_CHECKING:
        result_: PartitionedLogRankResult = field(init=False)

    _misled_by_clumps = True

    @property
    def _robust_nulls(self) -> tuple[str, ...]:
        return ("multiplier", "relabel") if self.cut is None else ("multiplier", "relabel", "asymptotic")

    def _sides(self) -> list[Any]:
        early = as_weight(self.weight)
        return [early] if self.late_weight is None else [early, as_weight(self.late_weight, "late_weight")]

    def _fixed_cut(self, table: Table, sample: Sample) -> int | None:
        """Its place among `table.cuts`."""
        if number("min_events", self.min_events, closed=True) and (self.cut is not None or self.null == "limit"):
            raise InputError("min_events chooses among cuts, so it does not apply with cut= or null='limit'. Omit it.")
        if self.cut is None:
            return None
        times = table.time[table.event_slots[table.cuts]]
        place = int(np.searchsorted(times, as_time_point("cut", self.cut, sample.in_days) * (1 - LOOSEST_TIE)))
        if not 0 < place < len(times):
            raise NotEstimableError(
                f"cut={self.cut!r} has no events on one side: they run from {times[0]:g} to {times[-1]:g}. Move it."
            )
        return place

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> PartitionedLogRankResult:
        place = self._fixed_cut(table, sample)
        if choice("null", self.null, (*EQUALITY_SAMPLERS, "limit", *self._robust_nulls[::2])) == "multiplier":
            return self._robust_test(Study(sample.censored_at(self.tau)), resampler)
        weights, notes = _scores.scaled_weights(self._sides(), table)
        df = _scores.degrees_of_freedom(table, np.abs(weights).sum(axis=0))
        trim = Trimming(table, self.min_events)
        process = trim(table.counts, partition_process(table.counts, table, weights[:1], weights[-1:]))[0]
        if place is None and not self.min_events:
            notes += _small_group_notes(table)

        def statistic(counts: Counts) -> np.ndarray:
            sides = [weights[:1], weights[-1:]]
            if self.null == "bootstrap":  # only the bootstrap changes the pooled table, and with it the weights
                sides = [_scores.normalised(weigh_replicates(weight, table, counts)) for weight in self._sides()]
            drawn = trim(counts, partition_process(counts, table, sides[0], sides[-1]))
            return drawn.max(axis=1) if place is None else drawn[:, place]

        simulated, fields = None, {}
        if place is not None:
            early = np.arange(weights.shape[1]) < table.cuts[place]
            sides = np.array([weights[0] * early, weights[-1] * ~early])
            fields["df"] = sum(_scores.degrees_of_freedom(table, side) for side in sides)
        if place is not None and self.null in ("limit", "asymptotic"):
            _scores.doubt_small_sample(table, sides, one_sided=False)
        elif self.null == "limit":
            simulated = resampler.run(partial(_brownian_suprema, df), _BROWNIAN_STEPS * df)
        else:
            simulated = resample(statistic, EQUALITY_SAMPLERS[self.null](table), table, resampler)
        return self.result_at(table, table.cuts, process, place, simulated, null=self.null, notes=notes, **fields)

    def _robust_test(self, study: Study, resampler: Resampler) -> PartitionedLogRankResult:
        table, width = study.table, study.table.n_groups - 1
        (weights, notes), place = _scores.scaled_weights(self._sides(), table), self._fixed_cut(table, study.sample)
        _scores.degrees_of_freedom(study.counted, np.abs(weights).sum(axis=0))
        scores = RobustScores(study, self.min_events)
        if place is not None:
            scores.stretches = table.cuts[[0, place]]
        limit = scores.with_paths(weights[:0], weights)
        partitions = Partitions(limit.covariance, width, len(weights))
        # Only a search over cuts seeks out the sides whose sandwich variance is small by chance.
        process = partitions.observed(limit.observed, scores.expected_covariances(weights) if place is None else None)
        simulated, fields = None, {} if place is None else {"df": 2 * width}
        # The sides of a fixed cut can be correlated through the units, and the draws allow for that.
        if self.null != "asymptotic":
            chosen = slice(None) if place is None else slice(1, None)
            simulated = limit.simulate(lambda drawn: partitions.process(drawn)[:, chosen].max(axis=1), resampler)
        null = "multiplier" if simulated is not None else "asymptotic"
        return self.result_at(
            table, scores.stretches, process, place and 1, simulated, null=null, notes=notes, **fields
        )

    def result_at(
        self,
        table: Table,
        cuts: np.ndarray,
        process: np.ndarray,
        place: int | None,
        simulated: np.ndarray | None,
        **fields: Any,
    ) -> PartitionedLogRankResult:
        """For a `process` at these `cuts` of the event slots: at the one in this `place`, or else at the best."""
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
    if sizes.min() >= _SMALL_GROUP * sizes.sum():
        return ()
    return (
        f"{group_text(table, int(sizes.argmin()))} is a small part of the sample, so the first and last cuts are "
        f"noisy and can hide a real difference. min_events={CUT_EVENTS} leaves them out.",
    )


def _brownian_suprema(df: int, rng: np.random.Generator, size: int) -> np.ndarray:
    paths = rng.standard_normal((size, df, _BROWNIAN_STEPS)).cumsum(axis=2)
    steps = np.arange(1, _BROWNIAN_STEPS)
    lower, upper = paths[..., :-1], paths[..., -1:] - paths[..., :-1]
    return (lower**2 / steps + upper**2 / steps[::-1]).sum(axis=1).max(axis=1)
