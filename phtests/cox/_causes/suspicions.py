"""Data that cannot be what they seem: made from the outcome, with immortal time, at time zero, or seen at visits."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._core.matrices import Spectrum
from ..._counts.visits import unequal_visits
from ..._thresholds.check import EVENTS_AT_ZERO, IMMORTAL_EVENTS, LEAKED_CORRELATION, LEAKED_IN_EVENTS
from ..._thresholds.cox import RARE_EVENTS
from .._design.variables import show
from .._likelihood.partial import Likelihood
from .._scores.curve_trials import main_effects

_SAMPLED = 4000  # rows, evenly spaced in time: enough for a rank correlation
_FEWEST = 20
_STRONG = 25.0  # a chi-square that any covariate made from the outcome is far beyond
_MOST_LEVELS = 50
_MOST_SCHEDULES = 10  # a variable with more values does not set a schedule of visits


class Suspicion(NamedTuple):
    terms: tuple[Hashable, ...]  # whose hazard ratios over time should not be reported
    warning: str


def suspicions(fit: Likelihood) -> list[Suspicion]:
    """`fit` is the model as given."""
    found = [*_events_at_zero(fit), *_made_from_the_outcome(fit)] or list(_unequal_visits(fit))
    return found or list(_immortal_time(fit))  # each of the others can look like it


def _events_at_zero(fit: Likelihood) -> Iterator[Suspicion]:
    sets = fit.sets
    at_zero = sets.step_time == 0
    share = sets.step_weight[at_zero].sum() / sets.event_weight
    if share >= EVENTS_AT_ZERO and share * sets.n_events >= RARE_EVENTS:
        yield Suspicion(
            tuple(sets.data.design.named),
            f"{share:.0%} of the events are at time zero. They may have come before follow-up began, or a missing time "
            "may be coded as 0; that alone makes effects seem to change. If times are whole periods counted from 0, "
            "add 1. Otherwise correct those rows, or model them apart.",
        )


def _unequal_visits(fit: Likelihood) -> Iterator[Suspicion]:
    data = fit.sets.base
    sample, design = data.sample, data.design
    entry = sample.entry if data.census is sample.weight else None  # a later row's start is not its subject's entry
    for term in [*main_effects(design), *design.encoder.strata]:
        values = design.values_of(name := design.encoder.reads[term][0])
        if len(pd.unique(values[:_SAMPLED])) > _MOST_SCHEDULES or pd.isna(values).any():
            continue
        codes, labels = pd.factorize(values, sort=True)
        if len(labels) <= _MOST_SCHEDULES and (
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
    single = {term: own[0] for term, own in design.terms.items() if len(own) == 1}
    average = slice(len(sets.z))
    for term, j in single.items():
        own, x = sets.basis.unmixing[[j]], design.columns[j][rows]
        chi_square = Spectrum(own @ fit.inverse[average, average] @ own.T).chi_square(own @ fit.beta[average])
        if chi_square * sets.n_events / sets.event_weight < _STRONG or abs(own[0] @ fit.beta[average]) < 1:
            continue
        if len(np.unique(x)) < 3:
            continue
        ratios = (x / design.columns[k][rows] for k in single.values() if k != j)
        if _follows(x, *outcome) or any(_follows(ratio, *outcome) > 0 for ratio in ratios):
            yield Suspicion(
                tuple(design.named),  # it distorts every other term too
                f"{term} looks made from the outcome: it moves with each row's own follow-up time, as a total over "
                "follow-up or a covariate times the duration does. No hazard ratio of this model then means anything. "
                "Use only what was known at the start of each row; for an effect that changes, use time_varying.",
            )


def _follows(x: np.ndarray, time: np.ndarray, event: np.ndarray, entry: np.ndarray) -> int:
    """1 if x rises with follow-up time, −1 if it falls, and else 0. Zeros are left out.

    A risk factor goes with the times of events, but hardly with those of censoring. A covariate that is updated in
    start-stop rows goes with their starts, so those are allowed for.
    """
    in_events, in_censored = (
        _partial_correlation(x[rows], time[rows], entry[rows])
        for rows in (np.isfinite(x) & (x != 0) & own for own in (event, ~event))
    )
    if in_events is None:
        return 0
    if in_censored is None:
        return int(np.sign(in_events)) if abs(in_events) > LEAKED_IN_EVENTS else 0
    both = in_events * in_censored > 0 and min(abs(in_events), abs(in_censored)) > LEAKED_CORRELATION
    return int(np.sign(in_events)) if both else 0


def _partial_correlation(x: np.ndarray, time: np.ndarray, entry: np.ndarray) -> float | None:
    """Of the ranks of x and time, given those of entry; None if there is too little to go by."""
    if len(x) < _FEWEST or len(np.unique(x)) < 3:
        return None
    ranks = stats.rankdata([x, time, entry], axis=1)
    ranks -= ranks.mean(axis=1, keepdims=True)
    left = ranks[:2] - np.outer(ranks[:2] @ ranks[2], ranks[2]) / max(ranks[2] @ ranks[2], 1.0)
    sizes = np.linalg.norm(left, axis=1)
    return float(left[0] @ left[1] / sizes.prod()) if (sizes > 0.05 * np.linalg.norm(ranks[:2], axis=1)).all() else None


def _immortal_time(fit: Likelihood) -> Iterator[Suspicion]:
    """A level that has events, but none in a first stretch of time in which the model expects many."""
    sets, design = fit.sets, fit.sets.base.design
    worth = sets.n_events / sets.event_weight
    for term in main_effects(design):
        columns = [design.columns[j][sets.order] for j in design.named[term]]
        if len(columns) > _MOST_LEVELS or any(len(pd.unique(column[:_SAMPLED])) > 2 for column in columns):
            continue
        values = design.values_of(name := design.encoder.reads[term][0])[sets.order]
        codes, labels = pd.factorize(values if len(columns) > 1 else columns[0])
        first = pd.Series(sets.step_time).groupby(codes[sets.layout.dead]).min()
        for code, time in first.items() if len(labels) <= _MOST_LEVELS + 1 else ():
            before, member = sets.step_time < time, codes == code
            if sets.step_weight[before].sum() * worth < IMMORTAL_EVENTS:
                continue
            expected = fit.expected.risks.sums(member[None] * 1.0)[0][before] @ fit.expected.rate[before] * worth
            if expected >= IMMORTAL_EVENTS:
                own = pd.unique(values[member]).tolist()
                level = f"{name} {show(own[0])}" if len(own) == 1 else f"{term} {labels[code]:g}"
                yield Suspicion(
                    (term,),
                    f"Rows with {level} have no event before {sets.data.sample.time_name} {show(float(time))}, where "
                    f"the model expects {expected:,.0f}. That looks like immortal time: one had to survive that long "
                    f"to be in this group. If so, the hazard ratio of {term} means nothing. Let it change in "
                    "start-stop rows, or start the clock when it is known.",
                )
