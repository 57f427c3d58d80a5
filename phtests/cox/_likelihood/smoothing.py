"""Penalised likelihood with automatic smoothing: each added term is shrunk towards zero by an estimated amount.

Added term j has the standardised coefficients v_j = R_j θ and the prior N(0, σ_j² I), which is the ridge penalty
|v_j|² / (2 σ_j²). Before each Newton step, every σ_j is set to its posterior mode under the quadratic approximation
(see `evidence`). The coefficients of the given model are not shrunk.
"""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.matrices import Spectrum
from ..._stored import Stored
from ..._thresholds.design import INFLUENCE_EVENTS, LEVEL_SPREAD
from .._design.data import Part
from .._design.extension import SCORE, Extension, factor_columns
from .._design.priors import columns_prior, smooth_prior, time_prior
from .evidence import MarginalLikelihood
from .grouped import likelihood
from .maximum import newton, starting_point
from .parameters import Parameters
from .partial import Likelihood, frequency_scale
from .penalty import ROUNDINGS, Penalised, Strengths, penalised_maximum
from .risk_sets import RiskSets

_POINTS = 200  # values of the covariate at which a spline's prior covariance is matched
_LEAST_VARIANCE = 1e-2  # σ² × events. It shrinks a term to 1%; less would cost the other parameters precision
_MOST_TUNINGS = 30  # the variances are then fixed, in case two of them alternate without converging
_TOLERANCE = 1e-6
_MOST_LEVERAGE = 0.9  # a subject that has a coefficient to itself has a leverage of 1, and a residual of 0
_SMALLEST_HAZARD = 1e-8  # below it, a leverage is rounding error


class AddedColumns(NamedTuple):
    """A term added to the given model: a change over time, a spline, an interaction or indicators of outliers."""

    kind: str  # "time", "curve", "interaction" or "rows"
    subject: Hashable  # its key in the extension


@dataclass(frozen=True)
class Shrinkage(Stored):
    """An added term's effective degrees of freedom after shrinkage, and its log Bayes factor."""

    kind: str
    subject: Hashable
    df: float
    log_bayes_factor: float


def _standardised(coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """R, from the map `coefficients`, by (coefficient, parameter), and the coefficients' prior `covariance`."""
    scale = np.sqrt(np.diag(covariance))
    prior = Spectrum(covariance / np.outer(scale, scale))
    return (prior.vectors / np.sqrt(np.maximum(prior.values, prior.floor))).T @ (coefficients / scale[:, None])


def _curve_prior(sets: RiskSets, x: int, scaled: int, positions: list[int]) -> np.ndarray:
    """The prior covariance of the coefficients of column `x` and then of its spline basis, at `positions`.

    Column `scaled` is x, or its logarithm. Smoothness is measured in the mean of a value's rank and its position on
    that scale. By rank alone a parabola would be improbable, and by position alone a sparse tail would have as much
    freedom as the middle.
    """
    columns = sets.data.design.columns
    distinct, rows, place = np.unique(columns[scaled], return_index=True, return_inverse=True)
    counts = np.bincount(place, sets.base.quantile_weights)
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    u = ((ranks - ranks[0]) / np.ptp(ranks) + (distinct - distinct[0]) / np.ptp(distinct)) / 2
    points = np.unique(np.searchsorted(u, np.linspace(0, 1, _POINTS) - 1e-9))
    values = np.column_stack([columns[j][rows[points]] for j in (x, *positions)])
    return smooth_prior(values, np.full(len(points), 1 / len(points)), u[points])


def _added_terms(
    sets: RiskSets, extension: Extension, parameters: Parameters
) -> Iterator[tuple[AddedColumns, np.ndarray]]:
    """Each added term with its R, by (value, parameter)."""
    design, base, weight, average = (
        sets.data.design,
        sets.base.design,
        sets.base.quantile_weights,
        parameters.components,
    )
    curves = {
        term: (base.named[term][0], list(range(len(design.names))[extension.curve_columns(base, term)]))
        for term in extension.curves
    }
    if (spline_columns := design.groups.get(str(Part((SCORE,))))) is not None:
        curves[SCORE] = design.groups[SCORE][0], spline_columns
    shapes = {}
    for term, (x, positions) in curves.items():
        shapes[str(Part((term,)))] = prior = _curve_prior(sets, x, design.named[term][0], positions)
        yield (
            AddedColumns("curve", term),
            _standardised(average[positions], prior[1:, 1:]),
        )  # the linear term is not shrunk

    for pair, column_pairs in extension.products.items():
        first, second = (columns_prior(factor_columns(design, term), weight) for term in pair)
        j, k = np.transpose(column_pairs)
        covariance = first[np.ix_(j, j)] * second[np.ix_(k, k)]
        yield AddedColumns("interaction", pair), _standardised(average[design.parts[Part(pair)][0]], covariance)

    for name in extension.outlying:
        if flags := design.groups[f"outlying({name})"]:
            yield AddedColumns("rows", name), average[flags] / LEVEL_SPREAD

    for term, part in parameters.time_parts.items():
        in_time = time_prior(extension.timings[term], parameters.block_values[term], parameters.share)
        # A spline's change over time has the spline's own prior in x. Otherwise each undoes the other's shrinkage.
        in_columns = shapes[str(term)] if term in shapes else columns_prior(factor_columns(design, term), weight)
        to_columns = part.to_columns
        if len(to_columns) > to_columns.shape[1]:  # collinear columns, as with a dummy for every level
            columns = sets.basis.terms[term]
            identified = sets.basis.span([term]).T @ sets.basis.mixing[:, columns] * sets.basis.scale[columns]
            to_columns, in_columns = identified @ to_columns, identified @ in_columns @ identified.T
        changes = np.zeros((len(part.to_functions) * len(to_columns), average.shape[1]))
        changes[:, part.place] = np.kron(part.to_functions, to_columns)
        yield AddedColumns("time", term), _standardised(changes, np.kron(in_time, in_columns))


def _jackknife_influence(fit: Likelihood, inverse: np.ndarray) -> np.ndarray:
    """About how far the score would move without each subject, by (parameter, subject): u_i / (1 − h_i).

    A fit moves towards a subject with a high leverage h_i, which hides part of its score residual u_i. With Λ_i its
    cumulative hazard and a_i = ∫ (z_i − z̄) dΛ_i, that leverage is h_i = a_i′ I⁻¹ a_i / Λ_i, for `inverse` I⁻¹.
    """
    sets, weights, width = fit.sets, fit.curvature, len(fit.sets.z)
    subject = np.unique(sets.base.subjects.code[sets.order], return_inverse=True)[1]
    hazard, per_subject = weights.by_row(1.0), np.square(frequency_scale(sets))
    deviations = (z * hazard - weights.by_row(mean) for z, mean in zip(sets.z, weights.means, strict=True))
    a = np.array([np.bincount(subject, per_subject * by_row) for by_row in deviations])  # (column, subject)
    squares = (a * (inverse[:width, :width] @ a)).sum(axis=0)
    leverage = squares / np.maximum(np.bincount(subject, per_subject * hazard), _SMALLEST_HAZARD)
    residuals = np.array([np.bincount(subject, by_unit[sets.clusters]) for by_unit in fit.influence])
    return residuals / (1 - np.minimum(leverage, _MOST_LEVERAGE))


class Smoother:
    """The penalised maximum, with a variance estimated for each added term. `penalty` is that of the given model.

    If the sandwich variance is d times the model-based one (the design effect), the data carry 1 / d of the information
    that the likelihood claims. So an added term's ridge penalty is d / σ².

    That also bounds the influence of one subject, so independent rows get a d too, by the jackknife. If subject i
    supplies most of the score U, then d × information is about U_i² or more, and the evidence U² / (d × information)
    stays near 1. Indicators of outliers are exempt: they are meant to rest on a few rows, and to absorb them.

    Attributes
    ----------
    rows : R for each added term, by (value, parameter)
    variances, design_effects : σ² and d for each added term
    best : the maximum
    marginals : the marginal likelihood of each σ at the maximum
    """

    def __init__(
        self, sets: RiskSets, ties: str, extension: Extension, parameters: Parameters, penalty: Strengths
    ) -> None:
        self.sets, self.ties, self.parameters, self.penalty = sets, ties, parameters, penalty
        self.rows = dict(_added_terms(sets, extension, parameters))
        self.least_variance = _LEAST_VARIANCE / sets.n_events
        self.variances = dict.fromkeys(self.rows, self.least_variance)
        self.design_effects = dict.fromkeys(self.rows, sets.event_weight / sets.n_events)
        self._tunings = 0
        # Early events identify only the sum of a spline's average and its change over time, which links the variances.
        pairs = [(AddedColumns("curve", term), AddedColumns("time", str(Part((term,))))) for term in extension.curves]
        self._changing_curves = {curve: change for curve, change in pairs if change in self.rows}

        start = starting_point(sets, parameters.components.shape[1])
        if sets.data.sandwich or sets.n_events <= INFLUENCE_EVENTS:
            unextended = self._maximum(self.variances, start)
            self.design_effects, start = self._design_effects(unextended), unextended.beta
        self.best = newton(self._at, start, sets.event_weight, _TOLERANCE, self._retuned)
        if penalty.lasso.any():
            self.best = self._maximum(self.variances, self.best.beta)
        self.marginals = {addition: self._marginal(self.best.fit, addition) for addition in self.rows}

    def _strengths(self, variances: dict[AddedColumns, float]) -> Strengths:
        ridges = [np.full(len(rows), self.design_effects[term] / variances[term]) for term, rows in self.rows.items()]
        return self.penalty.plus(np.vstack(list(self.rows.values())), np.concatenate(ridges))

    def _penalised(self, fit: Likelihood, variances: dict[AddedColumns, float]) -> Penalised:
        return Penalised(fit, self._strengths(variances), ROUNDINGS[0])

    def _at(self, beta: np.ndarray) -> Penalised:
        return self._penalised(likelihood(self.sets, self.ties, beta, self.parameters.schedule), self.variances)

    def _maximum(
        self, variances: dict[AddedColumns, float], start: np.ndarray, tolerance: float = _TOLERANCE
    ) -> Penalised:
        return penalised_maximum(self.sets, self.ties, self.parameters, self._strengths(variances), start, tolerance)

    def _retuned(self, point: Penalised) -> Penalised:
        """The same fit under updated variances, from up to two sweeps of coordinate ascent."""
        self._tunings += 1
        if self._tunings > _MOST_TUNINGS:
            return point
        for _ in range(min(len(self.rows), 2)):
            for addition in self.rows:
                self.variances[addition] = max(self._marginal(point.fit, addition).best_variance(), self.least_variance)
            for curve, change in self._changing_curves.items():
                self.variances[curve] = max(self.variances[curve], self.variances[change])
        return self._penalised(point.fit, self.variances)

    def _marginal(self, fit: Likelihood, addition: AddedColumns) -> MarginalLikelihood:
        """The marginal likelihood of one term's σ, with the other variances fixed.

        With σ = 1, v has the posterior N(m, W). Removing that prior leaves A = W⁻¹ − I and u = W⁻¹ m.
        """
        point = self._penalised(fit, self.variances | {addition: 1.0})
        rows, effect = self.rows[addition], self.design_effects[addition]
        solved = rows @ Spectrum(point.hessian, self.sets.event_weight).inverse
        precision = np.linalg.inv(solved @ rows.T) / effect
        return MarginalLikelihood(precision @ (rows @ point.beta + solved @ point.score), precision - np.eye(len(rows)))

    def _design_effects(self, unextended: Penalised) -> dict[AddedColumns, float]:
        """The sandwich variance of each added term's efficient score, over its model-based variance."""
        fit, effects = unextended.fit, dict(self.design_effects)
        # This must be the information used below. For grouped times the Hessian differs, and would not project exactly.
        inverse = Spectrum(fit.information + unextended.curvature, self.sets.event_weight).inverse
        # Each direction, by (parameter, value), changes one added term alone, whatever the parameters' coordinates are.
        ends = np.cumsum([len(rows) for rows in self.rows.values()])
        alone = np.split(np.linalg.pinv(np.vstack(list(self.rows.values()))), ends[:-1], axis=1)
        influence = fit.influence if self.sets.data.sandwich else _jackknife_influence(fit, inverse)
        for addition, directions in zip(self.rows, alone, strict=True):
            if addition.kind == "rows" and not self.sets.data.sandwich:
                continue
            directions -= inverse @ (fit.information @ directions)
            model = np.trace(directions.T @ fit.information @ directions)
            # Influential rows can have residuals near zero, so the sandwich is not allowed to lower the variance.
            effects[addition] = max(
                float(np.square(directions.T @ influence).sum() / model), self.design_effects[addition]
            )
        return effects

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the penalised information, and the parameters' posterior covariance.

        A variance whose posterior mode is zero may well be larger, so these take each σ² at its posterior mean.
        """
        fit, exact = self.best.fit, Penalised(self.best.fit, self.penalty, ROUNDINGS[-1])
        information, bias = fit.information + exact.curvature, np.zeros_like(fit.information)
        variances = {
            term: max(marginal.mean_variance, self.variances[term]) for term, marginal in self.marginals.items()
        }
        for curve, change in self._changing_curves.items():
            variances[curve] = variances[change] = max(variances[curve], variances[change])
        for addition, rows in self.rows.items():
            ridge = rows.T @ rows * self.design_effects[addition] / variances[addition]
            information += ridge
            bias += ridge * self.design_effects[addition]
        inverse = Spectrum(information, self.sets.event_weight).inverse
        variance = fit.influence @ fit.influence.T if self.sets.data.sandwich else fit.information + exact.curvature
        return inverse, inverse @ (variance + bias) @ inverse

    def shrinkages(self) -> list[Shrinkage]:
        return [
            Shrinkage(*addition, marginal.df(self.variances[addition]), float(marginal.log_bayes_factor))
            for addition, marginal in self.marginals.items()
        ]

    def without(self, additions: Collection[AddedColumns]) -> Likelihood:
        """The maximum, to a loose tolerance, with these terms shrunk to zero and the other variances unchanged."""
        variances = self.variances | {addition: self.least_variance for addition in additions if addition in self.rows}
        point = self._penalised(self.best.fit, variances)
        start = point.beta + Spectrum(point.hessian, self.sets.event_weight).inverse @ point.score
        return self._maximum(variances, start, 0.01).fit
