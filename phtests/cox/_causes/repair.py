"""The refit of a model with its selected terms, each shrunk by as much as the data suggest."""

from typing import NamedTuple

from .._model.fitting import Fit, fit_extension
from .._model.options import read_extension
from .selection import Selection


class Repair(NamedTuple):
    """Both fits carry the model's own penalty. If no term was selected, they are one object."""

    given: Fit
    fit: Fit


def refit(selection: Selection) -> Repair:
    """Fit the model as given, and the repaired model."""
    scope = selection.models.scope
    rows, ties = scope.base.plain(), scope.initial.fit.ties
    given = fit_extension(rows, scope.given, ties, unpenalised=scope.initial.fit)
    if not selection.settings:
        return Repair(given, given)
    # Going through a FlexibleCox's parameters ensures that those parameters refit to the same model.
    options = selection.models.extension(selection.settings).options(smoothed=True)
    return Repair(given, fit_extension(rows, read_extension(rows, options, ties), ties, like=given))
