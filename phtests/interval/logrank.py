"""The weighted and partitioned log-rank tests for interval-censored data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from .._bases.aliases import Alternative
from .._bases.estimator import Estimator, Resampling
from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label
from .._core.display import p_equals
from .._core.errors import InputError, NotEstimableError, warn
from .._core.matrices import NEGLIGIBLE
from .._counts.risk_table import weight_name
from .._input.options import choice
from .._nulls.asymptotics import normal_p
from .._nulls.resampling import Resampler, extremeness, monte_carlo_p
from .._thresholds.groups import FEW_SCORE_EVENTS, ONE_SIDED_FACTOR
from .._thresholds.visits import (
    ALWAYS_PERMUTED_ROWS,
    MAX_CURVES,
    MIN_STRATUM_TO_NARROW,
    NORMAL_PERIOD_EVENTS,
    VARIANCE_EXCESS,
    VARIANCE_SHORTFALL,
)
from ..weights import WeightLike, as_weight
from ._common_curve import separate_curves_are_biased
from ._covariance import any_schedule_covariance, permutation_covariance, widened_covariance
from ._reading import Intervals, read_intervals
from ._result import IntervalLogRankResult
from ._scores import SubjectScores
from ._statistic import CutStatistic, NullSimulator

_MAX_PARTITIONED_GROUPS = 20  # the covariance has (groups × periods)² entries, and each row adds to all
_UNEQUAL = "the groups' scores differ in variance, as they do when visits or follow-up differ"


class _Calibration(NamedTuple):
    """A p-value, with the statistic and the null distribution that gave it."""

    null: str
    statistic: CutStatistic
    p_value: float
    simulated: np.ndarray | None

    @property
    def p_text(self) -> str:
        return p_equals(self.p_value, None if self.simulated is None else len(self.simulated))


@dataclass(eq=False, repr=False)
class IntervalLogRankTest(Resampling, Estimator):
    """The log-rank test for interval-censored times, which are known only to lie between two visits (Sun 1996).

    The null hypothesis is that two or more groups have the same hazard. Each subject's log-rank score is averaged
    over its interval, under the pooled nonparametric maximum likelihood estimate (Turnbull 1976).

    Parameters
    ----------
    weight : Weight, callable, str or None, default None
        See `phtests.weights`; None is the log-rank weight. It is evaluated on the counts that the pooled Turnbull
        estimate expects, each placed at the upper end of its Turnbull interval.
    partition : bool, default False
        Cut follow-up in two where that gives the largest chi-square, so that crossing hazards do not cancel (Liu
        and Yin 2016, section 7).
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        "greater" means that the other group's hazard is above the reference's. One-sided tests need two groups and
        no partition.
    null : {"auto", "asymptotic", "permutation"}, default "auto"
        "asymptotic" is the textbook normal limit with the permutation variance, and "permutation" permutes the
        group labels. Both assume that the groups share a schedule of visits, and warn where that matters. "auto" is
        the first, or the second with a partition. Where unequal schedules or follow-up would invalidate that
        p-value, it corrects the variance or gives small strata one curve, and says so in the notes.
    reference : label or None, default None
        The reference group. By default it is the first category, or else the first label in sorted order.
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one calibration, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    Attributes
    ----------
    statistic_ : float
        The chi-square statistic; with a partition, the largest over the cuts.
    p_value_ : float
        The p-value.
    result_ : IntervalLogRankResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    WeightedLogRankTest : The weighted log-rank test.
    PartitionedLogRankTest : A test of equal hazards that has power when they cross.
    pairwise : A test on every pair of groups.

    References
    ----------
    Sun, J. (1996). A non-parametric test for interval-censored failure time data with application to AIDS studies.
    Statistics in Medicine.

    Fay, M. P. and Shaw, P. A. (2010). Exact and asymptotic weighted logrank tests for interval censored data: the
    interval R package. Journal of Statistical Software.

    Turnbull, B. W. (1976). The empirical distribution function with arbitrarily grouped, censored and truncated
    data. Journal of the Royal Statistical Society B.

    Liu, Y. and Yin, G. (2016). Partitioned log-rank tests for the overall homogeneity of hazard rate functions.
    Lifetime Data Analysis. doi:10.1007/s10985-016-9365-0.

    Examples
    --------
    >>> from phtests.datasets import load_cosmesis
    >>> IntervalLogRankTest().fit("lower", "upper", "group", data=load_cosmesis()).result_
    <Interval log-rank test, LogRank(): statistic = 7.12, df = 1, p = 0.00762>
    """

    weight: WeightLike | None = None
    partition: bool = False
    alternative: Alternative = "two-sided"
    null: Literal["auto", "asymptotic", "permutation"] = "auto"
    reference: Label | None = None

    if TYPE_CHECKING:
        result_: IntervalLogRankResult = field(init=False)

    def fit(
        self,
        lower: ColumnLike,
        upper: ColumnLike,
        groups: ColumnLike,
        *,
        strata: ColumnsLike | None = None,
        data: FrameLike | None = None,
    ) -> Self:
        """Run the test, and set ``result_``, ``statistic_`` and ``p_value_``.

        Parameters
        ----------
        lower, upper : array-like or column name
            Each event lies in (lower, upper]. An infinite or missing `upper` is right censoring, a `lower` of 0 is left
            censoring, and equal ends are an exact time.
        groups : array-like or column name
            The group of each row.
        strata : array-like, or one or more column names, optional
            Groups are compared within strata only, and each stratum has its own pooled curve (but see `null`).
        data : DataFrame, optional
            The frame in which column names are looked up.

        Returns
        -------
        self : object
            The fitted test.
        """
        return self._fit(lambda: self._run(read_intervals(lower, upper, groups, strata, data, self.reference)))

    def _run(self, intervals: Intervals) -> IntervalLogRankResult:
        self._check_options(intervals)
        weight, resampler = as_weight(self.weight), self._resampler()
        notes = self._common_curve_notes(intervals)
        scores = SubjectScores(intervals, weight, shared=bool(notes))
        sums = scores.sums(self.partition)[None, 1:]
        covariance = permutation_covariance(scores, self.partition)
        self._check_information(scores, covariance)
        textbook = CutStatistic(covariance, sums.shape[2])
        general = any_schedule_covariance(scores, self.partition)
        widened = CutStatistic(widened_covariance(covariance, general, scores), sums.shape[2])

        calibration = self._calibrate(self._initial_null(scores), textbook, scores, resampler)
        self._warn_if_few_events(scores, calibration.null)
        if textbook.process(sums).max() > VARIANCE_EXCESS * widened.process(sums).max():
            second = self._calibrate_widened(calibration, widened, scores, resampler)
            if self.null == "auto":
                notes += (f"The variance was widened, because {_UNEQUAL}. Without that, {calibration.p_text}.",)
                calibration = second
            else:
                warn(f'The p-value may be too small, because {_UNEQUAL}. null="auto" allows for it: {second.p_text}.')
        elif self._may_narrow(scores):
            narrowed = CutStatistic(general, sums.shape[2])
            gain = narrowed.process(sums).max() > VARIANCE_SHORTFALL * textbook.process(sums).max()
            if gain and narrowed.df == textbook.df:
                notes += (f"The variance was narrowed, because {_UNEQUAL}. Without that, {calibration.p_text}.",)
                calibration = self._calibrate("asymptotic", narrowed, scores, resampler)

        process = calibration.statistic.process(sums)[:, 0]
        single = sums.size == 1
        return IntervalLogRankResult(
            method=f"{'Partitioned interval' if self.partition else 'Interval'} log-rank test, {weight_name(weight)}",
            statistic=float(process.max()),
            p_value=calibration.p_value,
            df=None if self.partition else calibration.statistic.df,
            z=float(calibration.statistic.z(sums)[0]) if single else None,
            alternative=self.alternative,
            partition_time=float(scores.starts[1 + process.argmax()]) if self.partition else None,
            null=calibration.null,
            null_distribution=calibration.simulated,
            notes=notes,
            _intervals=intervals,
            _sums=scores.sums(False)[:, 0] * scores.scale,
            _cuts=scores.starts[1:],
            _process=process,
            **self._hypotheses(intervals),
        )

    def _check_options(self, intervals: Intervals) -> None:
        groups = len(intervals.labels)
        choice("null", self.null, ("auto", "asymptotic", "permutation"))
        if not isinstance(self.partition, bool | np.bool_):
            raise InputError(f"partition must be True or False; got {self.partition!r}. The test finds the cut itself.")
        one_sided = choice("alternative", self.alternative, ("two-sided", "greater", "less")) != "two-sided"
        if one_sided and (groups > 2 or self.partition):
            raise InputError(f"alternative={self.alternative!r} needs two groups and partition=False. Leave it out.")
        if self.partition and groups > _MAX_PARTITIONED_GROUPS:
            raise InputError(
                f"partition=True takes at most {_MAX_PARTITIONED_GROUPS} groups, but there are {groups}. Merge some."
            )

    def _common_curve_notes(self, intervals: Intervals) -> tuple[str, ...]:
        """A note, if the strata are to share one curve."""
        shared = "The strata share one survival curve, because {}. Groups are still compared within strata."
        if self.null == "auto" and intervals.stratum[-1] >= MAX_CURVES:
            return (shared.format(f"there are over {MAX_CURVES:,}"),)
        if not separate_curves_are_biased(intervals):
            return ()
        reason = "the strata are small and the groups' visits seem to differ"
        if self.null == "auto":
            return (shared.format(reason.replace("the strata", "they")),)
        warn(f'The p-value may be too small, because {reason}. null="auto" allows for it.')
        return ()

    def _check_information(self, scores: SubjectScores, covariance: np.ndarray) -> None:
        # The largest weight is 1, so a variance that is real is far above rounding.
        if covariance.trace() <= NEGLIGIBLE:
            raise NotEstimableError(
                "The intervals say nothing of which group's events came first, so the statistic has no variance. Look "
                "for intervals that all overlap, strata with one group each, or a weight that is zero at the events."
            )
        if self.partition and len(scores.starts) < 2:
            raise NotEstimableError(
                "partition=True needs events in two separate stretches of time, each outlived by someone, and these "
                "intervals have one. Use partition=False."
            )

    def _initial_null(self, scores: SubjectScores) -> str:
        if self.null != "auto":
            return self.null
        normal = len(scores.parts) > ALWAYS_PERMUTED_ROWS and scores.min_period_events >= NORMAL_PERIOD_EVENTS
        return "permutation" if self.partition and not normal else "asymptotic"

    def _calibrate(
        self, null: str, statistic: CutStatistic, scores: SubjectScores, resampler: Resampler
    ) -> _Calibration:
        signed = self.alternative != "two-sided"
        observed = float(statistic.statistic(scores.sums(self.partition)[None, 1:], signed)[0])
        if null != "permutation" and not self.partition:
            p_value = normal_p(observed, self.alternative) if signed else special.chdtrc(statistic.df, observed)
            return _Calibration(null, statistic, float(p_value), None)
        simulator = NullSimulator(statistic, signed, resampler)
        simulated = simulator.permuted(scores) if null == "permutation" else simulator.normal()
        p_value = monte_carlo_p(extremeness(observed, self.alternative), extremeness(simulated, self.alternative))
        return _Calibration(null, statistic, p_value, simulated)

    def _calibrate_widened(
        self, first: _Calibration, widened: CutStatistic, scores: SubjectScores, resampler: Resampler
    ) -> _Calibration:
        normal = self._calibrate("asymptotic", widened, scores, resampler)
        if first.null != "permutation" or not self.partition:
            return normal
        # Normal draws have the cuts' true correlation, and permutations have the long tail of a small group's scores.
        assert first.simulated is not None
        observed = float(widened.process(scores.sums(True)[None, 1:]).max())
        permuted = first._replace(statistic=widened, p_value=monte_carlo_p(observed, first.simulated))
        return max(normal, permuted, key=lambda calibration: calibration.p_value)

    def _has_few_events(self, scores: SubjectScores) -> bool:
        needed = FEW_SCORE_EVENTS * (1 if self.alternative == "two-sided" else ONE_SIDED_FACTOR)
        return bool(scores.effective_events.min() < needed)

    def _may_narrow(self, scores: SubjectScores) -> bool:
        """Whether Louis's variance alone keeps the level. It is too small in small strata, and its z can be skewed."""
        if self.null != "auto" or self.partition or self.alternative != "two-sided":
            return False
        strata = len(scores.intervals.sizes)
        large = strata == 1 or (not scores.shared and len(scores.parts) >= MIN_STRATUM_TO_NARROW * strata)
        return large and not self._has_few_events(scores)

    def _warn_if_few_events(self, scores: SubjectScores, null: str) -> None:
        few = self._has_few_events(scores)
        if self.partition and self.null == "asymptotic":
            few = few or scores.min_period_events < NORMAL_PERIOD_EVENTS
        if few and null != "permutation":
            warn(
                f"The {null} p-value may be off, because a group has few expected events under the weight. "
                'null="permutation" is exact if the groups share a schedule of visits.'
            )
        elif scores.effective_events.min() == 0:
            label = scores.intervals.labels[scores.effective_events.argmin()]
            warn(f"Nobody in {scores.intervals.group_name} {label} was followed up to an event, so it is not tested.")

    def _hypotheses(self, intervals: Intervals) -> dict[str, Any]:
        name, labels = intervals.group_name, intervals.labels
        reference, other = f"{name} {labels[0]}", f"{name} {labels[1]}"
        who = f"{other} and {reference}" if len(labels) == 2 else f"all {len(labels)} levels of {name}"
        where = " within each stratum" if intervals.stratum[-1] > 0 else ""
        differ = {
            "two-sided": "the hazards differ",
            "greater": f"{other} has a higher hazard than {reference}",
            "less": f"{other} has a lower hazard than {reference}",
        }
        return {
            "null_hypothesis": f"{who} have the same hazard{where}",
            "alternative_hypothesis": differ[self.alternative],
        }
