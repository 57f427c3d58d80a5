"""Signs of faulty data: a covariate made from the outcome, immortal time, events at time zero, or unequal visits."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._counts.visits import unequal_visits
from ..._thresholds import check as thresholds
from ..._thresholds.cox import RARE_EVENTS
from .._design.variables import show
from .._likelihood.partial import Likelihood
from .._scores.curve_trials import main_effects
from .sizes import wald_statistic

_SAMPLED = 4000  # rows, evenly spaced in time: enough for a rank correlation


class Suspicion(NamedTuple):
    terms: tuple[Hashable, ...]  # whose hazard ratios over time should not be reported
    warning: str


def find_suspicions(fit: Likelihood) -> list[Suspicion]:
    """`fit` is the model as given."""
    signs = [*_events_at_zero(fit), *_made_from_the_outcome(fit)] or list(_unequal_visits(fit))
    return signs or list(_immortal_time(fit))  # each of the others can look like it


def _events_at_zero(fit: Likelihood) -> Iterator[Suspicion]:
    sets = fit.sets
    at_zero = sets.step_time == 0
    fraction = sets.step_weight[at_zero].sum() / sets.event_weight
    if fraction >= thresholds.EVENTS_AT_ZERO and fraction * sets.n_events >= RARE_EVENTS:
        yield Suspicion(
            tuple(sets.data.design.named),
            f"{fraction:.0%} of the events are at time zero. They may have come before follow-up began, or a missing "
            "time may be coded as 0; that alone makes effects seem to change. If times are whole periods counted from "
            "0, add 1. Otherwise correct those rows, or model them apart.",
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


def _made_from_the_outcome(fit: Likelihood) -> Iterator[Suspicion]:
    """A strong covariate that rises or falls with the row's own follow-up time, alone or once divided by another."""
    sets, design = fit.sets, fit.sets.base.design
    sampled = np.unique(np.linspace(0, len(sets.time) - 1, _SAMPLED).astype(int))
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
                "follow-up or a covariate times the duration does. No hazard ratio of this model then means anything. "
                "Use only what was known at the start of each row; for an effect that changes, use time_varying.",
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
    """A level that has events, but none in a first stretch of time in which the model expects many."""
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
            expected = (
                fit.expected.risks.sums(member[None] * 1.0)[0][before] @ fit.expected.rate[before] * events_per_weight
            )
            if expected >= thresholds.IMMORTAL_EVENTS:
                distinct = pd.unique(values[member]).tolist()
                level = f"{name} {show(distinct[0])}" if len(distinct) == 1 else f"{term} {labels[code]:g}"
                yield Suspicion(
                    (term,),
                    f"Rows with {level} have no event before {sets.data.sample.time_name} {show(float(time))}, where "
                    f"the model expects {expected:,.0f}. That looks like immortal time: one had to survive that long "
                    f"to be in this group. If so, the hazard ratio of {term} means nothing. Let it change in "
                    "start-stop rows, or start the clock when it is known.",
                )
