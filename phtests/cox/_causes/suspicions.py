"""Signs that the data, and not the hazards, are at fault. Each gives its evidence, and the innocent reading too."""

from collections.abc import Hashable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._core.display import p_equals
from ..._core.matrices import NEGLIGIBLE
from ..._counts.visits import unequal_visits
from ..._thresholds import check as thresholds
from ..._thresholds.cox import RARE_EVENTS
from .._design.data import CoxData
from .._design.variables import show
from .._likelihood.partial import Likelihood
from .._likelihood.risk_sets import RiskSets
from .._scores.curve_trials import main_effects
from .._scores.new_columns import NewColumnTests
from ..schoenfeld import RowCounter
from .sizes import wald_statistic

_SAMPLED = 4000  # rows, evenly spaced in time: enough for a rank correlation
_SAMPLED_FOR_IDENTITY = 300  # events, and as many other rows: an exact relation shows in few
_TIME_SCALES = (np.positive, np.log, np.log1p, np.sqrt)  # on which time is commonly multiplied by a covariate
_UNITS_OF_AGE = (1.0, 365.25)  # years and days


class Suspicion(NamedTuple):
    terms: tuple[Hashable, ...]  # those whose findings it could explain; none for a hint about the model as a whole
    warning: str
    invalidates: bool = False  # whether, if it is right, no figure of `terms` means anything


def find_suspicions(fit: Likelihood, margin: float) -> list[Suspicion]:
    """`fit` is the model as given, and `margin` the factor within which a misfit is negligible."""
    age = list(_time_is_age(fit.sets.base))
    # Age at entry goes with age at exit, so correlation with time is then no evidence.
    leaks = list(_times_own_exit(fit.sets)) or ([] if age else list(_moves_with_follow_up(fit)))
    if leaks:
        return leaks
    signs = [*_events_at_zero(fit), *age] or list(_unequal_visits(fit))
    return [*(signs or _immortal_time(fit)), *_coded_categories(fit, margin)]  # the others can look like immortal time


def _time_is_age(data: CoxData) -> Iterator[Suspicion]:
    """No delayed entry, although no row ends in childhood and the censored leave at many ages."""
    sample = data.sample
    if sample.entry is not None and sample.entry.max() > 0:
        return
    first, last = float(sample.time.min()), float(sample.time.max())
    youngest, oldest = thresholds.ADULT_AGES
    in_range = any(youngest * unit <= first and last <= oldest * unit for unit in _UNITS_OF_AGE)
    if in_range and len(pd.unique(sample.time[~sample.event][:_SAMPLED])) >= thresholds.CENSORING_AGES:
        yield Suspicion(
            (),
            f"{sample.time_name} looks like age: it runs from {show(first)} to {show(last)}, and every row is at risk "
            "from 0. If subjects joined later than birth, that biases the hazard ratios: refit with the age at entry "
            "as entry= (entry_col= in lifelines). If all were followed from time 0, nothing is wrong.",
        )


def _coded_categories(fit: Likelihood, margin: float) -> Iterator[Suspicion]:
    """A column of a few consecutive whole numbers, whose levels are clearly off the line that the model gives them."""
    sets, design = fit.sets, fit.sets.base.design
    indicators, levels_of = {}, {}
    for term in main_effects(design):
        if len(design.named[term]) > 1 or term not in design.variables:
            continue
        x = design.columns[design.named[term][0]][sets.order]
        if len(pd.unique(x[:_SAMPLED])) > thresholds.CODED_LEVELS:
            continue
        levels, events = np.unique(x[sets.event], return_counts=True)
        is_code = levels[0] in (0, 1) and (np.diff(levels) == 1).all() and np.isin(x, levels).all()
        if is_code and 3 <= len(levels) <= thresholds.CODED_LEVELS and events.min() > RARE_EVENTS:
            levels_of[term], indicators[term] = levels, [(x == level) * 1.0 for level in levels[1:-1]]
    for term, test in (NewColumnTests(fit).tests(indicators.items()) if indicators else {}).items():
        p_value = len(indicators) * float(np.exp(test.log_p))
        # Each coefficient is a middle level's distance from the line through the two ends.
        if p_value < thresholds.CODED_LEVEL and np.abs(test.coefficients).max() > np.log(margin):
            yield Suspicion(
                (),
                f"{term} takes only the values {', '.join(f'{level:g}' for level in levels_of[term])}, and the model "
                f"gives each step the same hazard ratio, which the data reject ({p_equals(p_value)}). If these are "
                f"codes for categories, fit C({term}) in a formula, or a categorical column. If they are amounts, the "
                "effect is not linear.",
            )


def _events_at_zero(fit: Likelihood) -> Iterator[Suspicion]:
    sets = fit.sets
    at_zero = sets.step_time == 0
    fraction = sets.step_weight[at_zero].sum() / sets.event_weight
    if fraction >= thresholds.EVENTS_AT_ZERO and fraction * sets.n_events >= RARE_EVENTS:
        yield Suspicion(
            tuple(sets.data.design.named),
            f"{fraction:.0%} of the events are at time zero. They may have come before follow-up began, or a missing "
            "time may be coded as 0; that alone makes effects seem to change. If times are whole periods counted from "
            "0, add 1. If they are true, such as deaths in surgery, the early hazard ratios describe them.",
        )


def _unequal_visits(fit: Likelihood) -> Iterator[Suspicion]:
    data = fit.sets.base
    sample, design = data.sample, data.design
    entry = (
        sample.entry if data.subject_weights is sample.weight else None
    )  # a later row's start is not its subject's entry
    for term in [*main_effects(design), *design.encoder.strata]:
        values = design.values_of(name := design.encoder.reads[term][0])
        if len(pd.unique(values[:_SAMPLED])) > thresholds.VISIT_SCHEDULES or pd.isna(values).any():
            continue
        codes, labels = pd.factorize(values, sort=True)
        if len(labels) <= thresholds.VISIT_SCHEDULES and (
            text := unequal_visits(
                sample.time, sample.event, codes, list(map(show, labels.tolist())), sample.weight, entry, name=str(name)
            )
        ):
            yield Suspicion((term,), text)
            return


def _spaced(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: -(-len(rows) // most) or 1]


def _exits_are_foreseen(sets: RiskSets) -> bool:
    """Whether some row is in a risk set before it ends. If none is, a row's exit time is only the current time."""
    first, end = sets.layout.first_steps(), sets.layout.high
    at_risk = first < end
    return bool((sets.step_time[first[at_risk]] < sets.time[at_risk]).any())


def _times_own_exit(sets: RiskSets) -> Iterator[Suspicion]:
    """A column that equals (z − a) × (g(exit) − b) + c for another column z, as a mistaken time interaction does.

    It is then a combination of 1, z, g(exit) and z g(exit). A sound product with the row's start comes near that in
    short rows, so the residual is judged against that of the same regression on g(start).
    """
    design = sets.base.design
    if not _exits_are_foreseen(sets):
        return
    sampled = np.concatenate(
        [_spaced(np.flatnonzero(rows), _SAMPLED_FOR_IDENTITY) for rows in (sets.event, ~sets.event)]
    )
    sampled = sampled[sets.time[sampled] > 0]
    x = np.column_stack([column[sets.order[sampled]] for column in design.columns])  # (row, column)
    varied = np.flatnonzero([len(np.unique(column)) >= thresholds.PRODUCT_VALUES for column in x.T])
    if not len(varied) or len(sampled) < thresholds.CORRELATION_ROWS:
        return
    x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    end, start = sets.time[sampled], np.zeros(len(sampled)) if sets.entry is None else sets.entry[sampled]

    def unexplained(z: np.ndarray, g: np.ndarray, columns: np.ndarray) -> np.ndarray:
        g = np.where(np.isfinite(g), g, 0.0)  # the logarithm of a start at 0
        g = (g - g.mean()) / (g.std() or 1.0)
        regressors = np.column_stack([np.ones(len(g)), z, g, z * g])
        return np.square(columns - regressors @ (np.linalg.pinv(regressors) @ columns)).mean(axis=0)

    term_of = {j: term for term, columns in design.terms.items() for j in columns}
    for scale, k in product(_TIME_SCALES, range(x.shape[1])):
        by_exit = unexplained(x[:, k], scale(end), x[:, varied])
        close = (by_exit < thresholds.PRODUCT_RESIDUAL) & (varied != k)
        for j, residual in zip(varied[close], by_exit[close], strict=True):
            by_start = unexplained(x[:, k], scale(start), x[:, j])
            if max(residual, NEGLIGIBLE) < thresholds.PRODUCT_RESIDUAL * by_start:
                is_time = unexplained(0 * end, scale(end), x[:, j]) < thresholds.PRODUCT_RESIDUAL
                what = "" if is_time else f"{design.names[k]} times "
                yield Suspicion(
                    tuple(design.named),  # it distorts every other term too
                    f"{term_of[j]} looks made from the outcome: it is {what}a function of the time at which each row "
                    "ends, so it tells earlier risk sets when that will be. No hazard ratio of this model then means "
                    "anything. Such a column is sound only in rows that are cut at every event time. For an effect "
                    "that changes, use FlexibleCox's time_varying.",
                    invalidates=True,
                )
                return


def _moves_with_follow_up(fit: Likelihood) -> Iterator[Suspicion]:
    """A strong covariate that rises or falls with the row's own follow-up time, alone or once divided by another."""
    sets, design = fit.sets, fit.sets.base.design
    if not _exits_are_foreseen(sets):
        return
    sampled = _spaced(np.arange(len(sets.time)), _SAMPLED)
    rows, entry = sets.order[sampled], np.zeros(len(sampled)) if sets.entry is None else sets.entry[sampled]
    outcome = sets.time[sampled], sets.event[sampled], entry
    single = {term: columns[0] for term, columns in design.terms.items() if len(columns) == 1}
    average = slice(len(sets.z))  # the parameters that are effects averaged over time
    beta, covariance = fit.beta[average], fit.inverse[average, average]
    for term, j in single.items():
        contrast, x = sets.basis.unmixing[[j]], design.columns[j][rows]
        chi_square = wald_statistic(contrast, beta, covariance) * sets.n_events / sets.event_weight
        is_weak = chi_square < thresholds.LEAKED_CHI_SQUARE or abs(contrast[0] @ beta) < thresholds.LEAKED_LOG_RATIO
        if is_weak or len(np.unique(x)) < 3:
            continue
        ratios = (x / design.columns[k][rows] for k in single.values() if k != j)
        if _direction_with_time(x, *outcome) or any(_direction_with_time(ratio, *outcome) > 0 for ratio in ratios):
            yield Suspicion(
                tuple(design.named),  # it distorts every other term too
                f"{term} looks made from the outcome: it moves with each row's own follow-up time, as a total over "
                "follow-up does. No hazard ratio of this model then means anything: use only what was known at the "
                "start of each row. If it was known then, it may only set the length of follow-up, as the year of "
                "entry does, and nothing is wrong.",
            )


def _direction_with_time(x: np.ndarray, time: np.ndarray, event: np.ndarray, entry: np.ndarray) -> int:
    """1 if x rises with follow-up time, −1 if it falls, and else 0. Zeros are left out.

    A risk factor goes with the times of events, but hardly with those of censoring. A covariate that is updated in
    start-stop rows goes with their starts, so those are allowed for.
    """
    in_events, in_censored = (
        _partial_correlation(x[rows], time[rows], entry[rows])
        for rows in (np.isfinite(x) & (x != 0) & subset for subset in (event, ~event))
    )
    if in_events is None:
        return 0
    if in_censored is None:
        return int(np.sign(in_events)) if abs(in_events) > thresholds.LEAKED_IN_EVENTS else 0
    both = in_events * in_censored > 0 and min(abs(in_events), abs(in_censored)) > thresholds.LEAKED_CORRELATION
    return int(np.sign(in_events)) if both else 0


def _partial_correlation(x: np.ndarray, time: np.ndarray, entry: np.ndarray) -> float | None:
    """Of the ranks of x and time, given those of entry; None if there is too little to go by."""
    if len(x) < thresholds.CORRELATION_ROWS or len(np.unique(x)) < 3:
        return None
    ranks = stats.rankdata([x, time, entry], axis=1)
    ranks -= ranks.mean(axis=1, keepdims=True)
    residuals = ranks[:2] - np.outer(ranks[:2] @ ranks[2], ranks[2]) / max(ranks[2] @ ranks[2], 1.0)
    sizes = np.linalg.norm(residuals, axis=1)
    return (
        float(residuals[0] @ residuals[1] / sizes.prod())
        if (sizes > thresholds.RESIDUAL_SPREAD * np.linalg.norm(ranks[:2], axis=1)).all()
        else None
    )


def _immortal_time(fit: Likelihood) -> Iterator[Suspicion]:
    """A level that has events, but none in a first stretch of time in which the model expects many.

    Real protection and a contract's lock-in do that too. But they do not prevent censoring, whereas nobody at all can
    leave a group that one must stay long enough to join.
    """
    sets, design = fit.sets, fit.sets.base.design
    events_per_weight = sets.n_events / sets.event_weight
    for term in main_effects(design):
        columns = [design.columns[j][sets.order] for j in design.named[term]]
        if len(columns) > thresholds.IMMORTAL_LEVELS or any(
            len(pd.unique(column[:_SAMPLED])) > 2 for column in columns
        ):
            continue
        values = design.values_of(name := design.encoder.reads[term][0])[sets.order]
        codes, labels = pd.factorize(values if len(columns) > 1 else columns[0])
        first = pd.Series(sets.step_time).groupby(codes[sets.layout.event_rows]).min()
        for code, time in first.items() if len(labels) <= thresholds.IMMORTAL_LEVELS + 1 else ():
            before, member = sets.step_time < time, codes == code
            if sets.step_weight[before].sum() * events_per_weight < thresholds.IMMORTAL_EVENTS:
                continue
            at_risk = fit.expected.risks.sums(member[None] * 1.0)[0][before]
            expected = at_risk @ fit.expected.rate[before] * events_per_weight
            if expected >= thresholds.IMMORTAL_EVENTS and _nobody_leaves(sets, member, time):
                distinct = pd.unique(values[member]).tolist()
                level = f"{name} {show(distinct[0])}" if len(distinct) == 1 else f"{term} {labels[code]:g}"
                yield Suspicion(
                    (term,),
                    f"Rows with {level} have no event before {sets.data.sample.time_name} {show(float(time))}, where "
                    f"the model expects {expected:,.0f}. If one had to last that long to be in this group, that is "
                    f"immortal time, and biases the hazard ratio of {term}: let it change in start-stop rows, or start "
                    "the clock when it is known. If the group was fixed at the start, the protection is real.",
                )


def _nobody_leaves(sets: RiskSets, member: np.ndarray, time: float) -> bool:
    """Whether the members' exits before `time` are too few even for strong protection from the event.

    Either they are not censored while the others are; or, with too little censoring to tell, their events are shown to
    be under `STRONGEST_PROTECTION` times the others' rate.
    """
    data = sets.base
    weight = np.ones(len(member)) if sets.weight is None else sets.weight * sets.n_events / sets.event_weight
    entry = np.full(len(member), -np.inf) if sets.entry is None else sets.entry
    is_last = sets.time == pd.Series(sets.time).groupby(data.subjects.code[sets.order]).transform("max").to_numpy()
    censored = is_last & ~sets.event & (sets.time < time)

    def at_risk(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        entered, left = (RowCounter(edge[rows], weight[rows]).before(times) for edge in (entry, sets.time))
        return entered - left

    def at_others_rate(exits: np.ndarray) -> float:
        times = sets.time[exits & ~member]
        return float(weight[exits & ~member] @ (at_risk(member, times) / at_risk(~member, times)))

    expected_censored = at_others_rate(censored)
    if weight[censored & member].sum() > thresholds.STRONGEST_PROTECTION * expected_censored:
        return False
    if_protected = thresholds.STRONGEST_PROTECTION * at_others_rate(sets.event & (sets.time < time))
    return expected_censored + if_protected >= thresholds.MISSING_EXITS
