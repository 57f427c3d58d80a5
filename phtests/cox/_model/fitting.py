"""From rows and an extension to a fitted model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.errors import warn
from ..._core.matrices import Spectrum
from .._design.data import CoxData, Penalty
from .._design.extension import Extension
from .._likelihood.maximum import extended
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from .._likelihood.penalty import Penalised, Strengths, model_penalty, penalised_maximum, strengths
from .._likelihood.risk_sets import RiskSets
from .._likelihood.smoothing import Smoother
from .fitted import CoxEstimates, Fitted
from .risk import with_risk_ceiling
from .specification import Specification
from .support import tabulate_cells
from .tabulation import Tabulation
from .training_summary import TrainingSummary


class Fit(NamedTuple):
    """A model, and the likelihood behind it, which holds the rows."""

    model: Fitted
    likelihood: Likelihood
    smoother: Smoother | None


def fit_extension(
    data: CoxData, extension: Extension, ties: str, unpenalised: Likelihood | None = None, like: Fit | None = None
) -> Fit:
    """Maximise the likelihood of the extended model, under the penalty of `data.options`.

    Two arguments save work: `unpenalised` is this model's maximum without any penalty, and `like` is another fit to
    the same rows.
    """
    if unpenalised is not None:
        sets = unpenalised.sets
    elif like is not None:
        sets = like.likelihood.sets.with_columns(extension.applied(data))
    else:
        sets = extended(data, extension)
    parameters, inherited, penalizer = Parameters(sets, extension), model_penalty(data), data.options.penalizer
    if data.options.penalised and data.options.penalty is None and not penalizer and not extension.is_empty:
        warn(
            "The model does not record its penalty, so terms are added under the one that gives its coefficients: a "
            "ridge, and a lasso on those at zero. To choose the penalty, fit FlexibleCox(penalizer=)."
        )
    rescaled = None if inherited is None or penalizer else _without_outliers(inherited, data, extension, sets)
    penalty, smoother = strengths(sets, parameters, penalizer, rescaled), None
    if extension.smoothed and not extension.is_empty:
        if rescaled is not None:
            penalty = _at_every_time(penalty, rescaled, sets, parameters)
        smoother = Smoother(sets, ties, extension, parameters, penalty)
        best = smoother.best
    elif unpenalised is not None and not data.options.penalised:
        best = Penalised(unpenalised, penalty, 1.0)
    else:
        best = penalised_maximum(sets, ties, parameters, penalty)

    spec = Specification(
        design=data.design.take([]),
        extension=extension,
        ties=best.fit.ties,
        cause=data.sample.cause,
        subdistribution=data.options.subdistribution,
        robust=data.sandwich,
        weight_type="sampling" if data.fractional else data.sample.weight_type,
        penalised=data.options.penalised,
        penalty=inherited,
        penalizer=penalizer,
        source=data.source,
        extended_terms=sets.basis.terms,
        extended_names=sets.basis.names,
    )
    training = TrainingSummary.of(data, sets) if like is None else like.model.training
    model = Fitted(spec, _estimates(best, parameters, smoother), training)
    tabulated = [names for names in model.links if len(names) > 1] + [(name,) for name in model.changing]
    model = model.with_training(
        cells=tabulate_cells(data, training.variables, tabulated),
        tabulation=Tabulation.of(data, training.variables, model.links, extension.cuts),
    )
    model = model.with_fit(best.fit, parameters)
    return Fit(model if smoother is None else with_risk_ceiling(model, sets), best.fit, smoother)


def _estimates(best: Penalised, parameters: Parameters, smoother: Smoother | None) -> CoxEstimates:
    """All but the baseline, which needs the model's functions of time. `Fitted.with_fit` adds it."""
    inverse_information, covariance = (smoother or best).covariances()
    return CoxEstimates(
        names=parameters.names,
        column=parameters.column,
        to_user=parameters.to_user,
        parameters=best.fit.beta,
        covariance=covariance,
        inverse_information=inverse_information,
        flat_directions=Spectrum(best.hessian, best.fit.sets.event_weight).null,
        log_likelihood=best.log_likelihood(),
        baseline=None,  # type: ignore[arg-type]
        block_errors=parameters.block_errors,
        shrinkages=[] if smoother is None else smoother.shrinkages(),
        covariances_as_smoothed=None if smoother is None else _covariances_as_smoothed(smoother),
    )


def _covariances_as_smoothed(smoother: Smoother) -> np.ndarray:
    """The posterior covariance and the sampling covariance, H⁻¹ var(score) H⁻¹, under the penalty that was used.

    Intervals allow for a weaker penalty than that. A test that did so would lose much of its power.
    """
    fit = smoother.best.fit
    inverse = Spectrum(fit.information + smoother.best.curvature, fit.sets.event_weight).inverse
    if not fit.sets.data.sandwich:
        return np.array([inverse, inverse @ fit.information @ inverse])
    effects, score_variance = smoother.design_effects, fit.influence @ fit.influence.T
    bias = sum(rows.T @ rows * effects[term] ** 2 / smoother.variances[term] for term, rows in smoother.rows.items())
    return inverse @ np.array([score_variance + bias, score_variance]) @ inverse


def _without_outliers(penalty: Penalty, data: CoxData, extension: Extension, sets: RiskSets) -> Penalty:
    """A penalty on standardised or scaled columns, rescaled to their standard deviations once outliers are winsorised.

    Such a penalty has ridge ∝ sd² and lasso ∝ sd, so outliers that inflate a column's sd would shrink its coefficient.
    """
    if not extension.outlying:
        return penalty
    before, after = (
        np.array([column.std() for column in one.design.columns[: len(penalty.ridge)]]) for one in (data, sets.data)
    )
    ratio = np.where(penalty.scaled, after / before, 1.0)
    return replace(penalty, ridge=penalty.ridge * ratio**2, lasso=penalty.lasso * ratio)


def _at_every_time(penalty: Strengths, inherited: Penalty, sets: RiskSets, parameters: Parameters) -> Strengths:
    """Extend the inherited ridge from each coefficient's average to its changes over time.

    Shrinking the average alone would shift the whole of β(t), and so move the time at which it crosses zero.
    """
    basis = sets.basis
    by_column = np.pad(inherited.ridge, (0, len(basis.names) - len(inherited.ridge)))
    if basis.combination is not None:
        by_column[-1] = by_column[:-1] @ basis.combination**2
    changes = np.arange(len(parameters.component_column)) >= len(basis.names)
    return replace(
        penalty, ridge=np.where(changes, (by_column / basis.scale**2)[parameters.component_column], penalty.ridge)
    )
