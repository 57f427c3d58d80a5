"""`compare`: do groups differ, by how much, and how does their hazard ratio move."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._bases.estimator import run_on
from .._bases.result import Result
from .._core.errors import InputError, NotEstimableError, recorded_warnings, warn
from .._core.progress import Activity
from .._counts.blocks import is_large
from .._counts.clumps import clump_notes
from .._counts.milestones import default_milestones
from .._counts.visits import unequal_visits
from .._influence.covariates import covariate_reader
from .._influence.effects import Effects
from .._influence.marginal import Estimates, Marginal, interval
from .._influence.study import Study
from .._input.coding import as_time_point
from .._input.options import number
from .._input.ordering import LOOSEST_TIE
from .._input.sample import read_groups
from .._nulls.resampling import Resampler
from .._nulls.urn import BULK
from .._thresholds.curves import THIN_TAIL
from ..equality._overall import any_difference, normal_difference
from ..equality.gray import GrayTest
from ..equality.rmst import RMSTTest, is_rough
from ..ratio import _shape
from ..ratio._estimates import cox_estimate
from ._base import affordable_resamples
from ._compare_report import CompareReport
from ._trial_table import by_group

_WORK = 8e6  # table cells over all resamples: about a tenth of a second for each family of statistics
_NORMAL_CELLS = 4000  # the work of one normal draw, which does not grow with the rows
_RESOLUTION = 10  # resamples expected beyond the critical value, at the least
_TESTED = {
    **dict.fromkeys(["logrank", "maxcombo", "partitioned"], "equal hazards"),
    "gray": "equal incidence",
    "rmst": "equal means",
    **dict.fromkeys(["gill", "cumulative"], "constant ratio"),
    "increasing": "ratio never falls",
    "decreasing": "ratio never rises",
}


def compare(
    durations: Any,
    events: Any = None,
    groups: Any = None,
    *,
    alpha: float = 0.05,
    random_state: Any = None,
    strata: Any = None,
    entry: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    covariates: Any = None,
    cause: Any = None,
    data: Any = None,
    reference: Any = None,
    tau: Any = None,
    milestones: Any = None,
    confidence_level: float = 0.95,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CompareReport:
    """Test whether groups differ in any way, measure the difference, and for two groups name the ratio's shape.

    The overall p-value is that of the smallest of the log-rank, max-combo and two partitioned p-values, calibrated on
    the same relabelled samples; with sampling weights, clusters or covariates, on the same normal draws.

    Parameters
    ----------
    durations, events, groups, strata, entry, sample_weight, cluster, covariates, cause, data
        As in `GroupTest.fit`.
    alpha : float
        The level of the verdicts.
    reference : label or None
        The reference group; by default the first.
    tau : float or None
        End the whole analysis at this time. By default the tests use all follow-up, and the restricted means run
        while every group is followed.
    milestones : sequence of times, or None
        Where `effects` compares survival or incidence; by default two round times among the events.
    confidence_level : float
        Of the intervals, and of the bands in the summary and "rmst" plots.
    n_resamples : int or None
        By default up to 4,999, and fewer for large data.
    random_state, n_jobs, progress
        See `Resampling`.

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
    with np.errstate(all="ignore"), recorded_warnings() as doubts, Activity("compare", progress):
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
            cause=cause,
            covariates=covariate_reader(covariates),
        )
        study = Study(sample.censored_at(tau))
        notes = list(study.notes()) if study.robust else []
        if n_resamples is None:
            resampler = replace(resampler, n_resamples=affordable_resamples(_cells(study), _WORK, alpha / _RESOLUTION))
        table, marginal = study.table, Marginal(study)
        if study.robust or is_large(table):
            overall = normal_difference(study, resampler)
        else:
            overall = any_difference(table, sample, resampler)
        results = overall.results
        _add_gray(study, resampler, results, notes)
        # The strata's sizes include those who enter after tau.
        whole = marginal if tau is None else Marginal(Study(sample))
        means, end = _means(marginal if study.robust else whole, tau, level, resampler, results, notes)
        shape = _find_shape(study, resampler, alpha, results, notes)
        ended_at = float(study.sample.time.max()) if study.sample.time.max() < sample.time.max() else None
        effects = _effects(marginal, means, end, milestones, level, notes, ended_at)
        groups_table = by_group(study, whole.study, effects.medians)
        clumped = clump_notes(study.counted)
        assert sample.group is not None
        entered = sample.entry if sample.subject is None else None  # a later row's start is not its subject's entry
        seen = (sample.time, sample.event, sample.group, sample.labels, sample.weight, entered)
        if visits := unequal_visits(*seen, name=sample.group_name):
            warn(visits)
        notes += [*clumped, *sample.notes]

    measures = effects.frame()
    rows = {name: (_TESTED[name.partition("_")[0]], r.statistic, r.p_value, r.null) for name, r in results.items()}
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["null_hypothesis", "statistic", "p_value", "null"])
    ratios = measures["estimate"][measures["measure"] == "hazard ratio"]
    return CompareReport(
        p_value=overall.p_value,
        p_is_bound=overall.is_bound,
        alpha=alpha,
        summary=summary.rename_axis("test"),
        results=results,
        n_resamples=resampler.n_resamples,
        notes=(overall.how, *notes, *doubts),
        groups=table.labels,
        shape=shape and shape.verdict,
        shape_evidence=shape and shape.evidence,
        hazard_ratio=float(ratios.iloc[0]) if len(ratios) == 1 else None,
        rmst=None if means is None else _mean_frame(marginal, means, level),
        tau=end,
        effects=measures.drop(columns="p_value"),
        contrasts=measures[measures["measure"].str.endswith(("difference", "ratio"))],
        by_group=groups_table,
        confidence_level=level,
        effective_sample_size=study.effective_sizes,
        _shape_bounds=shape and shape.bounds,
        _plotted=shape and shape.plotted,
        _ended_at=ended_at,
        _clumped=bool(clumped),
        _visits=visits,
        _table=table,
        _marginal=marginal,
    )


def _cells(study: Study) -> int:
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
) -> tuple[Estimates | None, float | None]:
    study = marginal.study
    try:
        end = marginal.horizon(None if tau is None else as_time_point("tau", tau, study.sample.in_days))
        marginal.doubt(end)
        if study.table.n_groups == 2:
            if tau is None and is_large(study.counted):
                end = _before_thin_tail(marginal, end, notes)
            results["rmst"] = _test_means(marginal, end, level, resampler, notes)
    except NotEstimableError as error:
        notes.append(f"No restricted means are given. {error}")
        return None, None
    notes += marginal.notes(end)
    return marginal.means(end), end


def _is_rough(marginal: Marginal, tau: float) -> bool:
    return is_rough(marginal, tau, float(marginal.means(tau).difference_errors[0]))


def _before_thin_tail(marginal: Marginal, end: float, notes: list[str]) -> float:
    """A horizon at which the normal limit holds, since resampling a large table would take minutes."""
    if not _is_rough(marginal, end):
        return end
    table = marginal.study.counted.without_strata()
    fewest = table.at_risk.min(axis=0)
    for needed in THIN_TAIL:
        tau = float(table.time[fewest >= needed].max(initial=0.0))
        if 0 < tau < end and not _is_rough(marginal, tau):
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
        if not _is_rough(marginal, tau):
            return result
        if marginal.by_stratum(tau) and not is_large(marginal.study.table):
            notes.append("Few subjects are at risk at some times, so the restricted means' intervals are rough.")
            return test.set_params(null="relabel").on_marginal(marginal, resampler)
    notes.append("Few subjects are at risk at some times, so the restricted means' intervals and p-value are rough.")
    return result


def _mean_frame(marginal: Marginal, means: Estimates, level: float) -> pd.DataFrame:
    differences = np.vstack([np.full(3, np.nan), means.differences(level)])  # blank for the reference itself
    columns = dict(zip(("difference", "difference_lower", "difference_upper"), differences.T, strict=True))
    return marginal.mean_frame(means, level).drop(columns="se").assign(**columns)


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


def _two_group_ratio(study: Study, level: float) -> np.ndarray | None:
    """The table alone gives it, far sooner than the rows."""
    if not study.robust and study.table.n_groups == 2:
        with suppress(NotEstimableError):
            ratio, error = cox_estimate(study.table)
            return np.exp(interval(np.log(ratio), error, level))
    return None


def _effects(
    marginal: Marginal,
    means: Estimates | None,
    tau: float | None,
    milestones: Any,
    level: float,
    notes: list[str],
    ended_at: float | None,
) -> Effects:
    effects, study = Effects(marginal, level, notes), marginal.study
    effects.add_hazard_ratios(_two_group_ratio(study, level))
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
    marginal.doubt_pooling(end)
    effects.doubt_small_groups()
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
