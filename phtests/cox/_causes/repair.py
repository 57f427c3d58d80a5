"""The refit of a model with its selected terms, each shrunk by as much as the data suggest."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.errors import NotEstimableError, recorded_warnings
from .._design.data import CoxData, Penalty
from .._design.extension import SCORE
from .._model.fitting import Fit, fit_extension
from .._model.options import read_extension
from .selection import Selection, select_without


class Repair(NamedTuple):
    """If no term was selected, the two fits are one object."""

    given: Fit
    fit: Fit


def refit(selection: Selection, rows: CoxData | None = None) -> Repair:
    """Fit the model as given, and the repaired model. `rows` are the selection's, with other options."""
    scope = selection.models.scope
    rows, ties = (rows or scope.base).plain(), scope.initial.fit.ties
    given = fit_extension(rows, scope.given, ties, unpenalised=scope.initial.fit)
    if not selection.settings:
        return Repair(given, given)
    # Going through a FlexibleCox's parameters ensures that those parameters refit to the same model.
    options = selection.models.extension(selection.settings).options(smoothed=True)
    return Repair(given, fit_extension(rows, read_extension(rows, options, ties), ties, like=given))


def without_penalty(selection: Selection, repair: Repair) -> Repair:
    """The same two models without the user's penalty; as they are, if only the penalty gives them a maximum."""
    if not repair.given.model.spec.penalised:
        return repair
    scope = selection.models.scope
    zero = np.zeros(len(scope.base.design.columns))
    # A zero penalty tolerates collinear columns. A contrast that they leave unidentified has no finite interval.
    rows = scope.base.with_options(penalty=Penalty(zero, zero), penalizer=0.0)
    is_collinear = len(repair.given.model.estimates.parameters) > len(scope.initial.fit.beta)
    try:
        with recorded_warnings(mute=True):
            fits = refit(selection, rows.with_options(penalised=is_collinear))
    except NotEstimableError:
        return repair
    return Repair(
        *(fit._replace(model=replace(fit.model, spec=replace(fit.model.spec, penalised=False))) for fit in fits)
    )


def with_separate_changes(repair: Repair, terms: Iterable[Hashable]) -> Repair:
    """The repair with no risk score, and the score's function of time fitted to each of these terms by itself.

    Its hazard ratios are each variable's own. If the events are too few for it, the repair is returned as it is.
    """
    spec = repair.fit.model.spec
    if spec.extension.score is None:
        return repair
    timings = dict(spec.extension.timings)
    shared = timings.pop(SCORE)
    for term in terms:
        if not any(set(spec.extended_terms[term]) & set(spec.extended_terms[key]) for key in timings):
            timings[term] = shared
    sets, extension = repair.fit.likelihood.sets, replace(spec.extension, timings=timings, score=None)
    rows = replace(sets.base, options=sets.data.options).plain()  # `base` keeps a penalty that this fit has dropped
    try:
        with recorded_warnings(mute=True):
            fit = fit_extension(rows, extension, spec.ties, like=repair.given)
    except NotEstimableError:
        return repair
    model = replace(fit.model, spec=replace(fit.model.spec, penalised=spec.penalised))
    return Repair(repair.given, fit._replace(model=model))


def refit_or_reselect(selection: Selection) -> tuple[Selection, Repair]:
    """The repair, and the selection that it belongs to.

    A smoothed term has more columns than the selection fitted. If very few events cannot bear them, the selection
    runs again without the term that it added last.
    """
    while True:
        try:
            return selection, refit(selection)
        except NotEstimableError:
            if not selection.settings:
                raise
            selection = select_without(selection, list(selection.settings)[-1])
