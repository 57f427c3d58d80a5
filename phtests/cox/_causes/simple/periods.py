"""At most three periods, at round times that all terms share, in the place of each smooth change over time."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ...._core.errors import NotEstimableError
from ...._counts.quantiles import quantile_positions
from ...._thresholds.check import PERIOD_EVENTS
from ...._thresholds.simple import (
    CUT_FRACTIONS,
    KEPT_GAIN,
    MOST_SIMPLE_CUTS,
    ROUNDING_SLACK,
    STEP_SLACK,
    TREND_LEFT_LEVEL,
)
from ..._design.data import CoxData
from ..._design.extension import Extension
from ..._design.time_functions import Periods
from ..._design.written import rank
from ..._likelihood.maximum import maximise, refit
from ..._likelihood.partial import Likelihood
from ..._scores.over_time import TimeInteraction
from ...schoenfeld import transformed_time
from .gains import Criterion, Gains, Parameter, roundest, search_cost

Cuts = tuple[int, ...]  # positions among the candidate times

_MOST_ROUNDS = 3  # each costs a fit

# The lengths whose multiples are round in each unit of time.
_CALENDAR = {"day": (365, 90, 30, 7), "week": (52, 26, 13), "month": (12, 6, 3), "hour": (24, 12, 6)}


class Change(NamedTuple):
    """Terms of the simple formula that get the same periods. Unless they are `required`, BIC may give them none."""

    terms: tuple[Hashable, ...]
    required: bool = True


class ChosenPeriods(NamedTuple):
    cuts: list[float]
    shortfall: float | None  # the fraction that they keep of the gain from cuts at every candidate time, if too little
    p_left: float | None = None  # of the trend that is left within them, if it is clear and much of the change


def choose_periods(
    imputations: Sequence[CoxData], changes: list[Change], steps: list[float], ties: str, time_unit: str | None
) -> list[ChosenPeriods]:
    """The periods of each change, by BIC. `steps` are times at which the smooth repair has a step."""
    fits = constant_fits = [maximise(rows, ties, limits=True) for rows in imputations]
    times = _candidate_times(*fits[0].sets.event_times, steps, time_unit)
    if not times:
        return [ChosenPeriods([], None) for _ in changes]

    # A large change is poorly approximated about a constant effect, so each choice is made again about its own fit.
    tried: list[tuple[float, list[ChosenPeriods], list[Likelihood]]] = []
    for _ in range(_MOST_ROUNDS):
        chosen = _best_periods(fits, changes, times)
        if any([one.cuts for one in chosen] == [one.cuts for one in earlier] for _, earlier, _ in tried):
            break
        pairs = zip(changes, chosen, strict=True)
        timings = {term: Periods(one.cuts) for change, one in pairs for term in change.terms if one.cuts}
        fits = [refit(fit, Extension(timings={**timings})) for fit in fits]
        sets, n_cuts = fits[0].sets, len({cut for one in chosen for cut in one.cuts})
        deviance = -2 * np.mean([fit.log_likelihood() for fit in fits]) * sets.n_events / sets.event_weight
        bic = deviance + np.log(sets.n_events) * len(fits[0].beta) + search_cost(len(times)) * n_cuts
        tried.append((bic, chosen, fits))
    _, chosen, fits = min(tried, key=lambda one: one[0])

    before, after = _trends(constant_fits, changes), _trends(fits, changes)
    level = TREND_LEFT_LEVEL / max(sum(bool(one.cuts) for one in chosen), 1)
    return [
        one._replace(p_left=p_value) if one.cuts and p_value <= level and left > (1 - KEPT_GAIN) * whole else one
        for one, (whole, _), (left, p_value) in zip(chosen, before, after, strict=True)
    ]


def _trends(fits: list[Likelihood], changes: list[Change]) -> list[list[float]]:
    """The chi-square and p-value of each change's Schoenfeld test, as medians over the imputed data sets.

    With its few degrees of freedom, it sees a drift within periods that BIC would not buy finer periods for.
    """
    results = np.tile([0.0, 1.0], (len(fits), len(changes), 1))
    for fit, of_fit in zip(fits, results, strict=True):
        trend = TimeInteraction(fit, transformed_time(fit.sets, "km"))
        for change, result in zip(changes, of_fit, strict=True):
            with suppress(NotEstimableError):
                result[0], _, result[1], _ = trend.test(list(change.terms))
    return list(np.median(results, axis=0).tolist())


def _best_periods(fits: list[Likelihood], changes: list[Change], times: list[float]) -> list[ChosenPeriods]:
    """The best cuts among the `times`, with each log-likelihood taken as quadratic about its fit."""
    design, every = fits[0].sets.data.design, tuple(range(len(times)))
    columns = [[j for term in change.terms for j in design.named[term]] for change in changes]

    def parameters(model: Sequence[Cuts]) -> list[Parameter]:
        return [(j, k + 1) for some, cuts in zip(columns, model, strict=True) for k in cuts for j in some]

    constant, candidates = [(j, 0) for j in range(len(design.names))], parameters([every] * len(changes))
    criterion = Criterion(
        [Gains(fit, np.searchsorted(times, fit.sets.step_time), constant, candidates) for fit in fits]
    )

    @cache
    def has_events(change: int, start: float, end: float) -> bool:
        return all(_has_events(fit, columns[change], start, end) for fit in fits)

    def choices(change: int, shared: Cuts) -> list[Cuts]:
        estimable = [
            cuts
            for cuts in _subsets(shared)
            if all(has_events(change, *ends) for ends in pairwise([-np.inf, *(times[k] for k in cuts), np.inf]))
        ]
        return estimable if estimable and changes[change].required else [(), *estimable]

    @cache
    def bic(model: tuple[Cuts, ...]) -> float:
        return criterion.bic(parameters(model)) + search_cost(len(times)) * len(set().union(*model))

    def best_within(shared: Cuts) -> tuple[Cuts, ...]:
        """Each change in turn takes the best of these cuts, until none moves."""
        options = [choices(change, shared) for change in range(len(changes))]
        model, visited = tuple(cuts[0] for cuts in options), set()
        while model not in visited:
            visited.add(model)
            for change, allowed in enumerate(options):
                model = min((_replaced(model, change, cuts) for cuts in allowed), key=bic)
        return model

    def n_unmet(model: tuple[Cuts, ...]) -> int:
        return sum(change.required and not cuts for change, cuts in zip(changes, model, strict=True))

    best = min(map(best_within, _subsets(every)), key=lambda model: (n_unmet(model), bic(model)))
    return [
        ChosenPeriods(
            [times[k] for k in cuts],
            criterion.shortfall(*(parameters(_replaced(best, change, other)) for other in ((), cuts, every))),
        )
        for change, cuts in enumerate(best)
    ]


def _subsets(cuts: Cuts) -> list[Cuts]:
    return [subset for size in range(1, MOST_SIMPLE_CUTS + 1) for subset in combinations(cuts, size)]


def _replaced(model: tuple[Cuts, ...], change: int, cuts: Cuts) -> tuple[Cuts, ...]:
    return (*model[:change], cuts, *model[change + 1 :])


def _candidate_times(times: np.ndarray, events: np.ndarray, steps: list[float], time_unit: str | None) -> list[float]:
    """Round times that part the distinct event `times` in different places."""
    calendar = _CALENDAR.get((time_unit or "").lower().removesuffix("s"), ())
    windows = [(fraction, ROUNDING_SLACK) for fraction in CUT_FRACTIONS]
    windows += [(events[times <= step].sum() / events.sum(), STEP_SLACK) for step in steps]
    by_place: dict[int, float] = {}
    for fraction, slack in windows:
        first, last = np.minimum(quantile_positions(events, [fraction - slack, fraction + slack]), len(times) - 2)
        # Any time before the next event parts the events alike, but a whole number of periods reads better.
        cut = roundest(times[first], times[last], calendar)
        if len(f"{cut:g}") > len(f"{(later := roundest(times[first], np.nextafter(times[last + 1], 0), calendar)):g}"):
            cut = later
        by_place.setdefault(int(np.searchsorted(times, cut, side="right")), cut)
    return sorted(cut for place, cut in by_place.items() if 0 < place < len(times))


def _has_events(fit: Likelihood, columns: list[int], start: float, end: float) -> bool:
    """Whether a period has enough events, and some in each level, without which a coefficient would be infinite."""
    sets, sample = fit.sets, fit.sets.data.sample
    count = sets.step_weight[(sets.step_time > start) & (sets.step_time <= end)].sum() / sets.event_weight
    if count < min(PERIOD_EVENTS / sets.n_events, 0.25) - 1e-9:
        return False
    x = np.array([sets.data.design.columns[j][sample.event] for j in columns])  # (column, event)
    time = sample.time[sample.event]
    return rank(x[:, (time > start) & (time <= end)]) == rank(x)
