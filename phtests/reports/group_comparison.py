"""`compare`: whether groups differ, by how much, and how their hazard ratio changes over time."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._bases.aliases import Time
from .._bases.estimator import run_on
from .._bases.result import Result
from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, Progress, RandomState, WeightType
from .._core.confidence import Estimate
from .._core.errors import InputError, NotEstimableError, recorded_warnings, warn
from .._core.progress import Activity
from .._counts.blocks import is_large
from .._counts.clumps import clump_notes
from .._counts.milestones import default_milestones
from .._counts.visits import unequal_visits
from .._influence.covariates import covariate_reader
from .._influence.effects import EffectsTable
from .._influence.marginal import Marginal
from .._influence.study import Study
from .._input.coding import as_time_point
from .._input.groups import read_groups
from .._input.options import number
from .._input.ordering import LOOSEST_TIE
from .._input.subjects import group_changes
from .._nulls.resampling import Resampler
from .._nulls.urn import BULK
from .._thresholds.curves import TAIL_RESAMPLES, THIN_TAIL
from ..equality._overall import overall_by_normal_draws, overall_by_relabelling
from ..equality.gray import GrayTest
from ..equality.rmst import RMSTTest, normal_approximation_is_poor
from ..ratio import _shape
from ..ratio._estimates import cox_estimate
from ._base import affordable_resamples
from ._compare_report import CompareReport
from ._trial_table import by_group

_WORK = 8e6  # table cells over all resamples: about a tenth of a second for each family of statistics
_NORMAL_CELLS = 4000  # the work of one normal draw, which does not grow with the rows
_NULL_HYPOTHESES = {
    **dict.fromkeys(["logrank", "maxcombo", "partitioned"], "equal hazards"),
    "gray": "equal incidence",
    "rmst": "equal means",
    **dict.fromkeys(["gill", "cumulative"], "constant ratio"),
    "increasing": "ratio never falls",
    "decreasing": "ratio never rises",
}


def compare(
    durations: ColumnLike,
    events: ColumnLike | None = None,
    groups: ColumnsLike | None = None,
    *,
    alpha: float = 0.05,
    random_state: RandomState = None,
    strata: ColumnsLike | None = None,
    entry: ColumnLike | None = None,
    sample_weight: ColumnLike | None = None,
    cluster: ColumnsLike | None = None,
    id: ColumnsLike | None = None,
    weight_type: WeightType = "auto",
    covariates: ColumnsLike | None = None,
    cause: Label | None = None,
    data: FrameLike | None = None,
    reference: Label | None = None,
    tau: Time | None = None,
    milestones: ArrayLike | Time | Sequence[Time] | None = None,
    confidence_level: float = 0.95,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> CompareReport:
    """Compare the survival of two or more groups, without assuming proportional hazards.

    It tests whether the groups differ in any way, estimates hazard ratios, survival probabilities, medians and
    restricted means, and for two groups describes how the hazard ratio changes over time.

    Parameters
    ----------
    durations : array-like or column name
        Times of event or censoring. Timedeltas are read as days. A scikit-survival ``y`` stands for both `durations`
        and `events`.
    events : array-like or column name, optional
        True or 1 for an event, and False or 0 for a censoring. By default nobody is censored.
    groups : array-like, or one or more column names
        Each row's group. Several columns are crossed, with labels such as "male/placebo".
    alpha : float, default 0.05
        The significance level of the verdicts.
    random_state : int or numpy.random.Generator, optional
        The seed of the resampling. One seed gives one answer for any `n_jobs`.
    strata : array-like, or one or more column names, optional
        Hazards are compared within strata, and curves are standardised to the sizes of the strata.
    entry : array-like or column name, optional
        Times of delayed entry. A row is at risk after its entry, up to and including its duration.
    sample_weight : array-like or column name, optional
        Frequencies, or sampling or propensity weights, which get a robust (sandwich) variance. See `weight_type`.
    cluster : array-like, or one or more column names, optional
        Rows of one cluster may be dependent, within or across groups.
    id : array-like or column name, optional
        The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster` names a
        larger one.
    weight_type : {"auto", "frequency", "sampling"}, default "auto"
        What the weights mean. "auto" reads whole numbers as frequencies, unless `cluster` is given, and others as
        sampling weights.
    covariates : array-like, DataFrame, list of column names, or formula, optional
        Adjust for these through a Cox model. Curves are standardised to the covariates of the whole sample.
    cause : label, optional
        The cause of interest among competing risks. `events` then holds a code for each cause, and 0 for a censoring.
    data : DataFrame, optional
        The frame in which column names are looked up.
    reference : label, optional
        The group that the others are set against; by default the first category, or the first in sorted order.
    tau : float or timedelta, optional
        End the whole analysis at this time. By default the tests use all follow-up, and the restricted means run
        while every group is followed.
    milestones : time or sequence of times, optional
        The times at which survival or cumulative incidence is compared; by default two round times among the events.
    confidence_level : float, default 0.95
        The level of the intervals, and of the bands in the "summary" and "rmst" plots.
    n_resamples : int, optional
        The number of resamples. By default it is up to 4,999, and fewer for large data.
    n_jobs : int, optional
        The number of threads for resampling; -1 uses all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. With "auto", it appears after two seconds.

    Returns
    -------
    CompareReport
        Read it with ``print_summary()``, ``plot()`` or ``to_html()``. ``p_value`` is the overall test, ``by_group``
        and ``effects`` hold the estimates, ``summary`` lists the single tests, and ``shape`` describes the ratio.

    See Also
    --------
    check : Check the assumptions of a Cox model.
    LogRankTest, MaxComboTest, RMSTTest : Single tests, for an analysis that was specified in advance.

    Notes
    -----
    The overall test takes the smallest of the log-rank, max-combo and two partitioned log-rank p-values, and calibrates
    it on the same permuted samples. With sampling weights, clusters, covariates or very large data, it uses draws from
    the scores' normal limit instead.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> report = compare("time", "event", "group", data=load_gastric(), random_state=0)
    >>> report.p_value < 0.05, report.shape
    (True, 'decreasing')
    """
    number("alpha", alpha, high=1)
    level = number("confidence_level", confidence_level, high=1)
    resampler = Resampler.validated(1 if n_resamples is None else n_resamples, random_state, n_jobs, progress)
    with np.errstate(all="ignore"), recorded_warnings() as warnings, Activity("compare", progress):
        sample = read_groups(
            durations,
            events,
            groups,
            strata=strata,
            entry=entry,
            sample_weight=sample_weight,
            data=data,
            reference=reference,
            cluster=cluster,
            id=id,
            weight_type=weight_type,
            cause=cause,
            covariates=covariate_reader(covariates),
        )
        study = Study(sample.censored_at(tau))
        notes = list(study.notes()) if study.robust else []
        if n_resamples is None:
            resampler = replace(
                resampler, n_resamples=affordable_resamples(_resample_cost(study), _WORK, alpha / TAIL_RESAMPLES)
            )
        table, marginal = study.table, Marginal(study)
        if study.robust or is_large(table):
            overall = overall_by_normal_draws(study, resampler)
        else:
            overall = overall_by_relabelling(table, sample, resampler)
        results = overall.results
        _add_gray(study, resampler, results, notes)
        # The strata's sizes include those who enter after tau.
        whole = marginal if tau is None else Marginal(Study(sample))
        ends_at_tau = study.robust or sample.n_changing_group  # a change of group after tau does no harm
        means, end = _means(marginal if ends_at_tau else whole, tau, level, resampler, results, notes)
        shape = _find_shape(study, resampler, alpha, results, notes)
        ended_at = float(study.sample.time.max()) if study.sample.time.max() < sample.time.max() else None
        effects = _effects(marginal, means, end, milestones, level, notes, ended_at)
        groups_table = by_group(study, whole.study, effects.medians)
        if changing := group_changes(study.sample):
            notes.append(
                f"{changing}. Such a subject is counted in each of its groups, and its follow-up in one is censored "
                "when it leaves, so the median follow-up is of time in the group."
            )
        if sample.doubt:  # the table counts subjects
            warn(sample.doubt)
        clump_warnings = clump_notes(study.counted)
        assert sample.group is not None
        entered = sample.entry if sample.subject is None else None  # a later row's start is not its subject's entry
        outcomes = (sample.time, sample.event, sample.group, sample.labels, whole.study.counts, entered)
        if visits := unequal_visits(*outcomes, name=sample.group_name):
            warn(visits)
        notes += [*clump_warnings, *study.sample.notes]

    measures = effects.frame()
    rows = {
        name: (_NULL_HYPOTHESES[name.partition("_")[0]], r.statistic, r.p_value, r.null) for name, r in results.items()
    }
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["null_hypothesis", "statistic", "p_value", "null"])
    ratios = measures["estimate"][measures["measure"] == "hazard ratio"]
    return CompareReport(
        p_value=overall.p_value,
        p_is_bound=overall.is_bound,
        alpha=alpha,
        summary=summary.rename_axis("test"),
        results=results,
        n_resamples=resampler.n_resamples,
        notes=(overall.how, *notes, *warnings),
        groups=table.labels,
        shape=shape and shape.verdict,
        shape_evidence=shape and shape.evidence,
        hazard_ratio=float(ratios.iloc[0]) if len(ratios) == 1 else None,
        rmst=None if means is None else _rmst_frame(marginal, means, level),
        tau=end,
        effects=measures.drop(columns="p_value"),
        contrasts=measures[measures["measure"].str.endswith(("difference", "ratio"))],
        by_group=groups_table,
        confidence_level=level,
        effective_sample_size=study.effective_sizes,
        _shape_bounds=shape and shape.bounds,
        _plotted=shape and shape.plotted,
        _ended_at=ended_at,
        _clumped=bool(clump_warnings),
        _visits=visits,
        _estimates=tuple(effects.estimates),
        _table=table,
        _marginal=marginal,
    )


def _resample_cost(study: Study) -> int:
    """The work of one resample."""
    table = study.table
    if study.robust or is_large(table):
        return _NORMAL_CELLS
    return max(table.at_risk.size * (table.n_groups - 1), int(min(table.pooled_events.sum(), BULK * len(table.time))))


def _add_gray(study: Study, resampler: Resampler, results: dict[str, Result], notes: list[str]) -> None:
    if study.table.cause is None:
        return
    notes.append("Hazards are cause-specific. Incidence and time lost also depend on the other causes.")
    if not study.robust and study.sample.entry is None:
        with suppress(NotEstimableError):
            results["gray"] = run_on(GrayTest(), study.table, study.sample, resampler)


def _means(
    marginal: Marginal, tau: Any, level: float, resampler: Resampler, results: dict[str, Result], notes: list[str]
) -> tuple[Estimate | None, float | None]:
    study = marginal.study
    try:
        end = marginal.horizon(None if tau is None else as_time_point("tau", tau, study.sample.in_days))
        marginal.warn_if_unreliable(end)
        if study.table.n_groups == 2:
            if tau is None and is_large(study.counted):
                end = _before_thin_tail(marginal, end, notes)
            results["rmst"] = _test_means(marginal, end, level, resampler, notes)
    except NotEstimableError as error:
        notes.append(f"No restricted means are given. {error}")
        return None, None
    notes += marginal.notes(end)
    return marginal.rmst(end), end


def _normal_limit_fails(marginal: Marginal, tau: float) -> bool:
    return normal_approximation_is_poor(marginal, tau, float(marginal.rmst(tau).differences().standard_error[0]))


def _before_thin_tail(marginal: Marginal, end: float, notes: list[str]) -> float:
    """A horizon at which the normal limit holds, since resampling a large table would take minutes."""
    if not _normal_limit_fails(marginal, end):
        return end
    table = marginal.study.counted.without_strata()
    fewest = table.at_risk.min(axis=0)
    for needed in THIN_TAIL:
        tau = float(table.time[fewest >= needed].max(initial=0.0))
        if 0 < tau < end and not _normal_limit_fails(marginal, tau):
            notes.append(
                f"The means end at {tau:g}, while {needed:,} are at risk in each group. A few subjects are followed to "
                f"{end:g}, and would dominate them."
            )
            return tau
    return end


def _test_means(marginal: Marginal, tau: float, level: float, resampler: Resampler, notes: list[str]) -> Result:
    test = RMSTTest(tau=tau, confidence_level=level)
    with recorded_warnings(mute=True):
        result = test.on_marginal(marginal, resampler)
        if not _normal_limit_fails(marginal, tau):
            return result
        if marginal.by_stratum(tau) and not is_large(marginal.study.table):
            notes.append("Few subjects are at risk at some times, so the restricted means' intervals are rough.")
            return test.set_params(null="relabel").on_marginal(marginal, resampler)
    notes.append("Few subjects are at risk at some times, so the restricted means' intervals and p-value are rough.")
    return result


def _rmst_frame(marginal: Marginal, means: Estimate, level: float) -> pd.DataFrame:
    frame, differences = marginal.rmst_frame(means, level).drop(columns="se"), means.differences()
    names = ("difference", "difference_lower", "difference_upper")
    for name, values in zip(names, (differences.value, *differences.limits(level)), strict=True):
        frame[name] = np.append(np.nan, values)  # blank for the reference itself
    return frame


def _find_shape(
    study: Study, resampler: Resampler, alpha: float, results: dict[str, Result], notes: list[str]
) -> _shape.Shape | None:
    if study.table.n_groups > 2:
        return None
    try:
        if study.robust:
            shape = _shape.robust_shape(study, resampler, alpha)
            results |= _shape.robust_results(study, resampler)
        else:
            shape = _shape.find_shape(study.table, resampler, alpha)
            results |= _shape.ratio_results(study.table, study.sample, shape)
    except NotEstimableError as error:
        notes.append(f"No shape is given. {error}")
        return None
    return shape


def _two_group_log_ratio(study: Study) -> Estimate | None:
    """The Cox estimate from the table, where that suffices. It is much faster than a fit to the rows."""
    if not study.robust and study.table.n_groups == 2:
        with suppress(NotEstimableError):
            ratio, error = cox_estimate(study.table)
            return Estimate.from_standard_error([np.log(ratio)], [error])
    return None


def _effects(
    marginal: Marginal,
    means: Estimate | None,
    tau: float | None,
    milestones: Any,
    level: float,
    notes: list[str],
    ended_at: float | None,
) -> EffectsTable:
    effects, study = EffectsTable(marginal, level, notes), marginal.study
    effects.add_hazard_ratios(_two_group_log_ratio(study))
    listed = [] if milestones is None else list(milestones) if np.ndim(milestones) else [milestones]
    times = [as_time_point("Each of milestones", time, study.sample.in_days) for time in listed]
    try:
        end = marginal.end
    except NotEstimableError as error:
        if times:
            raise NotEstimableError(f"milestones needs the groups' curves. {error}") from error
        notes.append("For the same reason there are no medians, and no survival at milestones.")
        return effects
    if times and max(times) > end * (1 + LOOSEST_TIE):
        raise InputError(
            f"milestones has {max(times):g}, but follow-up of every group, or tau, ends at {end:g}. Make it earlier."
        )
    if tau is not None:
        effects.add_average_ratios(tau)
    marginal.warn_if_pooling_biased(end)
    effects.warn_if_few_events()
    for time in default_milestones(marginal.curves.counted, end) if milestones is None else times:
        effects.add_milestone(time)
    if study.table.cause is None:
        effects.add_medians(ended_at)
    if means is not None and tau is not None:
        effects.add_means(means, tau)
    if study.table.stratified and tau is not None and marginal.by_stratum(tau):  # else the means' note says it
        notes.append(
            "Survival and medians are those of pooled curves, weighted to the strata's sizes; censoring must not "
            "depend on the stratum."
        )
    return effects
