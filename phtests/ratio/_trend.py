"""What the two tests of a constant ratio share: a determinant of weighted hazards, and its calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from .._bases.aliases import TrendAlternative
from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, WeightType
from .._core.errors import InputError, NotEstimableError, warn
from .._counts.curves import early_zero_time
from .._counts.kaplan_meier import hazard_increments
from .._counts.quantiles import total_tied_fraction
from .._counts.risk_table import PAIRS_NOTE, weight_name
from .._counts.table import Sampler, Table, in_strata, ratio_text, tabulate
from .._influence.base import RobustTest
from .._influence.effects import cox_log_ratios
from .._influence.study import Study
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p, warn_about_asymptotics
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from .._nulls.samplers import binomial_assignment
from .._thresholds.groups import FEW_TREND_EVENTS, HEAVY_TIES, ONE_SIDED_FACTOR
from ..weights import Weight, WeightLike, as_weights
from . import _causes
from ._determinant import NO_TREND_VARIANCE, VARIANCE_TOLERANCE, TrendStatistic
from ._estimates import cox_ratio, null_ratio, require_overlap
from ._odds import OddsTrendStatistic
from ._result import OddsTrendResult, RatioTrendResult
from ._sandwich import RobustRatio


def warn_if_small_sample(table: Table, min_events: float) -> None:
    shared = table.events * table.at_risk.all(axis=0)
    deaths = shared.sum(axis=0)
    if total_tied_fraction(deaths, table.at_risk.sum(axis=0)) > HEAVY_TIES * deaths.sum():
        warn_about_asymptotics("times are heavily tied")
    elif (fewest := shared.sum(axis=1).min()) < min_events:
        warn_about_asymptotics(f"a group has only {fewest:g} events while the other is at risk")


@dataclass(eq=False, repr=False)
class RatioTrendTest(RobustTest):
    """A test of a constant hazard ratio against a trend."""

    weights: Sequence[WeightLike] | None = None
    alternative: TrendAlternative = "two-sided"
    null: Literal["asymptotic", "relabel"] = "asymptotic"
    scale: Literal["hazard", "odds"] = field(default="hazard", kw_only=True)

    if TYPE_CHECKING:
        result_: RatioTrendResult = field(init=False)

    _two_groups_only = True
    _name: ClassVar[str]
    _cumulative: ClassVar[bool]
    _default_weights: ClassVar[tuple[Weight, Weight]]

    def fit_causes(
        self,
        durations: ColumnLike,
        causes: ColumnLike,
        *,
        compare: Sequence[Label] | None = None,
        censored: Label = 0,
        strata: ColumnsLike | None = None,
        entry: ColumnLike | None = None,
        sample_weight: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
        data: FrameLike | None = None,
    ) -> Self:
        """Test that two cause-specific hazards in one sample are proportional (Sengupta et al. 1998, section 6).

        Parameters
        ----------
        durations : array-like or column name
            Times of event or censoring.
        causes : array-like or column name
            The cause of each event, or the value `censored`.
        compare : pair of labels, optional
            The reference cause and the other, when there are more than two. The remaining causes end follow-up.
        censored : label, default 0
            The value of `causes` that marks a censored time.
        strata : array-like, or one or more column names, optional
            The causes are compared within strata only.
        entry : array-like or column name, optional
            Times of delayed entry (left truncation). A row is at risk in (entry, duration].
        sample_weight : array-like or column name, optional
            Frequency weights: the whole number of identical subjects that each row stands for.
        id : array-like or column name, optional
            The subject of each start-stop row. A subject may have one event.
        weight_type : {"auto", "frequency"}, default "auto"
            Either reads the weights as frequencies. This test takes no sampling weights.
        data : DataFrame, optional
            The frame in which column names are looked up.

        Returns
        -------
        self : object
            The fitted test.
        """

        def compute() -> RatioTrendResult:
            if self._on_odds:
                raise InputError("fit_causes compares hazards. Use scale='hazard'.")
            sample, pair = _causes.read_causes(
                durations,
                causes,
                strata,
                entry,
                sample_weight,
                data,
                compare,
                censored,
                self.reference,
                id,
                weight_type,
            )
            pooled = tabulate(self._follow_up(sample))
            table = _causes.cause_table(pooled, pair)
            require_overlap(table)
            ratio = float(table.events[1].sum() / table.events[0].sum())
            result = self._hazard_test(table, ratio, binomial_assignment(table, ratio), self._resampler(), pooled)
            return replace(
                result, notes=(*result.notes, "The hazards are cause-specific, in one sample.", *sample.notes)
            )

        return self._fit(compute)

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> RatioTrendResult:
        require_overlap(table)
        if self._on_odds:
            return self._odds_test(table, None, resampler)
        sampler = relabel(table, null_ratio(table) if self.null == "relabel" else 1.0)
        return self._hazard_test(table, cox_ratio(table), sampler, resampler)

    def _robust_test(self, study: Study, resampler: Resampler) -> RatioTrendResult:
        require_overlap(study.counted)
        if self._on_odds:
            return self._odds_test(study.table, study, resampler)
        trend, notes = self._trend(study.table)
        z = RobustRatio(study).z(trend.weights, self._cumulative)
        ratio = float(np.exp(cox_log_ratios(study).value[0]))
        return self._result(study.hazards, study.table, z, ratio, p_value=normal_p(z, self.alternative), notes=notes)

    @property
    def _min_events(self) -> int:
        return FEW_TREND_EVENTS * (1 if self.alternative == "two-sided" else ONE_SIDED_FACTOR)

    @property
    def _on_odds(self) -> bool:
        return choice("scale", self.scale, ("hazard", "odds")) == "odds"

    def _odds_test(self, table: Table, study: Study | None, resampler: Resampler) -> RatioTrendResult:
        if table.cause is not None or (study is not None and study.sample.covariates is not None):
            raise InputError(
                "scale='odds' takes no cause or covariates, since both act on hazards. Use scale='hazard'."
            )
        if (start := early_zero_time(table if study is None else study.counted)) is not None:
            problem = (
                f"A group's first entrants{' in a stratum' if table.stratified else ''} have all failed by {start:g}, "
                "before most have entered, so their odds of failure are infinite from there. Start follow-up later, by "
                "raising the entry times, or use scale='hazard'."
            )
            if not table.stratified:
                raise NotEstimableError(problem)
            warn(f"The test is unreliable. {problem}")
        trend, notes = self._trend(table)
        odds, simulated = OddsTrendStatistic(trend, table), None
        error = np.sqrt(odds.variance)
        if study is not None:
            gradient = hazard_increments(table.at_risk, odds.gradient)
            error = np.linalg.norm(study.influence(study.group_model, gradient, odds.null_hazard))
        if not error > 0:
            raise NotEstimableError(NO_TREND_VARIANCE)
        z = float(odds.determinant / error)
        if choice("null", self.null, ("asymptotic", "relabel")) == "relabel":
            sampler = relabel(table, odds.hazard_ratios(table))
            p_value, simulated = calibrate(z, odds, sampler, table, resampler, self.alternative)
        else:
            p_value = normal_p(z, self.alternative)
            if study is None:
                warn_if_small_sample(table, self._min_events)
        ratio = cox_ratio(table) if study is None else float(np.exp(cox_log_ratios(study).value[0]))
        fields = {"p_value": p_value, "null_distribution": simulated, "notes": notes, "odds_ratio": float(odds.ratio)}
        return self._result(table if study is None else study.hazards, table, z, ratio, **fields)

    def _trend(self, table: Table, pooled: Table | None = None) -> tuple[TrendStatistic, tuple[str, ...]]:
        one_sided = choice("alternative", self.alternative, ("two-sided", "increasing", "decreasing")) != "two-sided"
        trend = TrendStatistic(table, as_weights(self.weights, self._default_weights), self._cumulative, pooled)
        notes: tuple[str, ...] = (PAIRS_NOTE,) if trend.paired else ()
        if not trend.monotone:
            problem = "The ratio of the two weights is not monotone in time, so the sign of z has no clear meaning."
            if one_sided:
                raise InputError(f"{problem} Use alternative='two-sided', or weights=(Kb(), Kc()).")
            notes += (problem,)
        return trend, notes

    def _hazard_test(
        self, table: Table, ratio: float, sampler: Sampler, resampler: Resampler, pooled: Table | None = None
    ) -> RatioTrendResult:
        choice("null", self.null, ("asymptotic", "relabel"))
        trend, notes = self._trend(table, pooled)
        _, variance, bound = trend.parts(table.counts)[:, 0]
        if not bound > 0:
            if trend.paired and self._cumulative:
                raise NotEstimableError(
                    "The cumulative ratio needs both groups at risk after an event, as no matched pair is."
                )
            raise NotEstimableError(NO_TREND_VARIANCE)
        if variance <= VARIANCE_TOLERANCE * bound:
            if self.null == "asymptotic":
                raise NotEstimableError(
                    "The variance estimate is negative or zero, as can happen with few events or a ratio far from "
                    "constant. Use null='relabel', which does not depend on it."
                )
            notes += ("The usual variance estimate was not positive, so z uses its Cauchy-Schwarz upper bound.",)
        z, simulated = float(trend(table.counts)[0]), None
        if self.null == "asymptotic":
            p_value = normal_p(z, self.alternative)
            warn_if_small_sample(table, self._min_events)
        else:
            p_value, simulated = calibrate(z, trend, sampler, table, resampler, self.alternative)
        fields = {"p_value": p_value, "null_distribution": simulated, "notes": notes}
        return self._result(table, table if pooled is None else pooled, z, ratio, **fields)

    def _result(self, table: Table, pooled: Table, z: float, ratio: float, **fields: Any) -> RatioTrendResult:
        pair = as_weights(self.weights, self._default_weights)
        quantity = "cumulative hazard ratio" if self._cumulative else "hazard ratio"
        if self._on_odds:
            quantity = "odds ratio" if self._cumulative else "ratio of the odds' slopes"
        direction = "increasing or decreasing" if self.alternative == "two-sided" else self.alternative
        comparison = ratio_text(table) if table.cause is None else f"{ratio_text(table)}, for cause {table.cause},"
        name = f"{self._name} on the odds" if self._on_odds else self._name
        return (OddsTrendResult if self._on_odds else RatioTrendResult)(
            method=f"{name}, {weight_name(pair[0])} and {weight_name(pair[1])}",
            statistic=z,
            z=z,
            hazard_ratio=ratio,
            alternative=self.alternative,
            null_hypothesis=f"the {self.scale} ratio of {comparison} is one constant{in_strata(table)}",
            alternative_hypothesis=f"the {quantity} is {direction}",
            null=self.null,
            _table=table,
            _pooled=pooled,
            _kind="integrated-ratio" if self._cumulative else "weighted-lee-pirie",
            **fields,
        )
