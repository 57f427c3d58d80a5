"""From rows and an extension to a fitted model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._thresholds.design import SCALED_SPREAD
from .._design.data import CoxData, Penalty
from .._design.extension import Extension
from .._likelihood.maximum import extended
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from .._likelihood.penalty import Penalised, Strengths, own_penalty, penalised_maximum, strengths
from .._likelihood.risk_sets import RiskSets
from .._likelihood.smoothing import Smoother
from .fitted import Fitted


class Fit(NamedTuple):
    """A model, and what it was made from, which grows with the rows."""

    model: Fitted
    likelihood: Likelihood
    smoother: Smoother | None


def fit_extension(
    data: CoxData, extension: Extension, ties: str, unpenalised: Likelihood | None = None, like: Fit | None = None
) -> Fit:
    """`unpenalised` is this model's maximum without any penalty, if that is known; `like` is another on these rows."""
    if unpenalised is not None:
        sets = unpenalised.sets
    elif like is not None:
        sets = like.likelihood.sets.with_columns(extension.applied(data))
    else:
        sets = extended(data, extension)
    parameters, inherited = Parameters(sets, extension), own_penalty(data)
    own = inherited if inherited is None or data.penalizer else _on_ordinary_rows(inherited, data, extension, sets)
    penalty, smoother = strengths(sets, parameters, data.penalizer, own), None
    if extension.smoothed and not extension.is_empty:
        if own is not None and not data.penalizer:
            penalty = _at_every_time(penalty, own, sets, parameters)
        smoother = Smoother(sets, ties, extension, parameters, penalty)
        best = smoother.best
    elif unpenalised is not None and not data.penalised:
        best = Penalised(unpenalised, penalty, 1.0)
    else:
        best = penalised_maximum(sets, ties, parameters, penalty)
    model = Fitted.of(replace(data, penalty=inherited), extension, best, parameters, like and like.model, smoother)
    return Fit(model, best.fit, smoother)


def _on_ordinary_rows(penalty: Penalty, data: CoxData, extension: Extension, sets: RiskSets) -> Penalty:
    """A penalty on standardised or scaled columns, without the spread that outlying values gave them."""
    if not extension.outlying:
        return penalty
    before, after = (
        np.array([column.std() for column in one.design.columns[: len(penalty.ridge)]]) for one in (data, sets.data)
    )
    standardised = all(np.ptp(own) <= 1e-6 * own.max() for own in (penalty.ridge / before**2, penalty.lasso / before))
    ratio = np.where(standardised | (before < SCALED_SPREAD), after / before, 1.0)
    return replace(penalty, ridge=penalty.ridge * ratio**2, lasso=penalty.lasso * ratio)


def _at_every_time(penalty: Strengths, own: Penalty, sets: RiskSets, parameters: Parameters) -> Strengths:
    """The model's ridge on the changes of its coefficients too. On their averages alone, it would move a zero."""
    basis = sets.basis
    by_column = np.pad(own.ridge, (0, len(basis.names) - len(own.ridge)))
    if basis.combination is not None:
        by_column[-1] = by_column[:-1] @ basis.combination**2
    changes = np.arange(len(parameters.owner)) >= len(basis.names)
    return replace(penalty, ridge=np.where(changes, (by_column / basis.scale**2)[parameters.owner], penalty.ridge))
