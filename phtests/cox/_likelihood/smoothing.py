"""The maximum of a likelihood whose additions are each shrunk towards zero, by as much as the data suggest.

Addition j has the values v_j = R_j θ, with the prior N(0, σ_j² I), which is the ridge penalty |v_j|² / (2 σ_j²). Each
step of Newton's method first sets every σ_j to its posterior mode under the quadratic approximation (see `evidence`).
The model's own coefficients stay free.
"""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.matrices import Spectrum
from ..._stored import Stored
from ..._thresholds.design import LEVEL_SPREAD
from .._design.data import Part
from .._design.extension import SCORE, Extension, factor_columns
from .._design.priors import columns_prior, smooth_prior, time_prior
from .evidence import Support
from .grouped import likelihood
from .maximum import newton, starting_point
from .parameters import Parameters
from .partial import Likelihood
from .penalty import ROUNDINGS, Penalised, Strengths, penalised_maximum
from .risk_sets import RiskSets

_POINTS = 200  # at which a curve's prior is matched
_NOTHING = 1e-2  # σ² × events, which leaves a hundredth of an addition; less would cost the other parameters digits
_MOST_TUNINGS = 30  # the sizes are then frozen, in case two of them trade places for ever
_TOLERANCE = 1e-6


class Addition(NamedTuple):
    kind: str  # "time", "curve", "interaction" or "rows"
    subject: Hashable  # its key in the extension


@dataclass(frozen=True)
class Shrinkage(Stored):
    """What the data made of one addition."""

    kind: str
    subject: Hashable
    df: float
    log_bayes_factor: float


def _values(coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """R, from the rows that make an addition's coefficients from θ, and their prior covariance."""
    scale = np.sqrt(np.diag(covariance))
    prior = Spectrum(covariance / np.outer(scale, scale))
    return (prior.vectors / np.sqrt(np.maximum(prior.values, prior.floor))).T @ (coefficients / scale[:, None])


def _curve_prior(sets: RiskSets, x: int, straight: int, positions: list[int]) -> np.ndarray:
    """For the line in column `x`, and then the curve's own columns. `straight` is x, or its logarithm.

    A point's place is the mean of its rank and its position on that scale. By rank alone a parabola would be a rare
    shape, and by position alone a sparse tail would have as much freedom as the middle.
    """
    columns = sets.data.design.columns
    distinct, rows, place = np.unique(columns[straight], return_index=True, return_inverse=True)
    counts = np.bincount(place, sets.base.value_weights)
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    u = ((ranks - ranks[0]) / np.ptp(ranks) + (distinct - distinct[0]) / np.ptp(distinct)) / 2
    points = np.unique(np.searchsorted(u, np.linspace(0, 1, _POINTS) - 1e-9))
    values = np.column_stack([columns[j][rows[points]] for j in (x, *positions)])
    return smooth_prior(values, np.full(len(points), 1 / len(points)), u[points])


def _additions(sets: RiskSets, extension: Extension, parameters: Parameters) -> Iterator[tuple[Addition, np.ndarray]]:
    design, base, weight, average = sets.data.design, sets.base.design, sets.base.value_weights, parameters.components
    curves = {
        term: (base.named[term][0], list(range(len(design.names))[extension.curve_columns(base, term)]))
        for term in extension.curves
    }
    if (bends := design.groups.get(str(Part((SCORE,))))) is not None:
        curves[SCORE] = design.groups[SCORE][0], bends
    shapes = {}
    for term, (x, positions) in curves.items():
        shapes[str(Part((term,)))] = prior = _curve_prior(sets, x, design.named[term][0], positions)
        yield Addition("curve", term), _values(average[positions], prior[1:, 1:])  # the line's own coefficient is free

    for pair, kept in extension.products.items():
        first, second = (columns_prior(factor_columns(design, term), weight) for term in pair)
        j, k = np.transpose(kept)
        covariance = first[np.ix_(j, j)] * second[np.ix_(k, k)]
        yield Addition("interaction", pair), _values(average[design.parts[Part(pair)][0]], covariance)

    for name in extension.outlying:
        if flags := design.groups[f"outlying({name})"]:
            yield Addition("rows", name), average[flags] / LEVEL_SPREAD

    for term, part in parameters.time_parts.items():
        changes = np.zeros((len(part.to_functions) * len(part.to_columns), average.shape[1]))
        changes[:, part.place] = np.kron(part.to_functions, part.to_columns)
        in_time = time_prior(extension.timings[term], parameters.held[term], parameters.share)
        # A curve that changes does so in the shapes that it can have, or one would make up for the other's shrinkage.
        in_columns = shapes[str(term)] if term in shapes else columns_prior(factor_columns(design, term), weight)
        yield Addition("time", term), _values(changes, np.kron(in_time, in_columns))


class Smoother:
    """`penalty` is the model's own.

    A sandwich variance that is d times the model's makes the data worth 1/d of what the likelihood says, so an
    addition's penalty is d / σ².

    Attributes
    ----------
    rows : R for each addition, by (value, parameter)
    variances, design_effects : σ² and d for each addition
    best : the maximum
    """

    def __init__(
        self, sets: RiskSets, ties: str, extension: Extension, parameters: Parameters, penalty: Strengths
    ) -> None:
        self.sets, self.ties, self.parameters, self.penalty = sets, ties, parameters, penalty
        self.rows = dict(_additions(sets, extension, parameters))
        self.least = _NOTHING / sets.n_events
        self.variances = dict.fromkeys(self.rows, self.least)
        self.design_effects = dict.fromkeys(self.rows, sets.event_weight / sets.n_events)
        self._tunings = 0
        # The early events fix a changing curve's average and its change only in sum, so their sizes are tied.
        pairs = [(Addition("curve", term), Addition("time", str(Part((term,))))) for term in extension.curves]
        self._changing_curves = {curve: change for curve, change in pairs if change in self.rows}

        start = starting_point(sets, parameters.components.shape[1])
        if sets.data.sandwich:
            plain = self._maximum(self.variances, start)
            self.design_effects, start = self._design_effects(plain), plain.beta
        self.best = newton(self._at, start, sets.event_weight, _TOLERANCE, self._retuned)
        if penalty.lasso.any():
            self.best = self._maximum(self.variances, self.best.beta)
        self.supports = {addition: self._support(self.best.fit, addition) for addition in self.rows}

    def _strengths(self, variances: dict[Addition, float]) -> Strengths:
        ridges = [np.full(len(rows), self.design_effects[one] / variances[one]) for one, rows in self.rows.items()]
        return self.penalty.plus(np.vstack(list(self.rows.values())), np.concatenate(ridges))

    def _penalised(self, fit: Likelihood, variances: dict[Addition, float]) -> Penalised:
        return Penalised(fit, self._strengths(variances), ROUNDINGS[0])

    def _at(self, beta: np.ndarray) -> Penalised:
        return self._penalised(likelihood(self.sets, self.ties, beta, self.parameters.schedule), self.variances)

    def _maximum(self, variances: dict[Addition, float], start: np.ndarray, tolerance: float = _TOLERANCE) -> Penalised:
        return penalised_maximum(self.sets, self.ties, self.parameters, self._strengths(variances), start, tolerance)

    def _retuned(self, point: Penalised) -> Penalised:
        self._tunings += 1
        if self._tunings > _MOST_TUNINGS:
            return point
        for _ in range(min(len(self.rows), 2)):
            for addition in self.rows:
                self.variances[addition] = max(self._support(point.fit, addition).best_variance(), self.least)
            for curve, change in self._changing_curves.items():
                self.variances[curve] = max(self.variances[curve], self.variances[change])
        return self._penalised(point.fit, self.variances)

    def _support(self, fit: Likelihood, addition: Addition) -> Support:
        """Under any one prior, v has the posterior N(m, W). Less that prior, A = W⁻¹ − I / σ² and u = W⁻¹ m."""
        point = self._penalised(fit, self.variances | {addition: 1.0})
        rows, effect = self.rows[addition], self.design_effects[addition]
        solved = rows @ Spectrum(point.hessian, self.sets.event_weight).inverse
        precision = np.linalg.inv(solved @ rows.T) / effect
        return Support(precision @ (rows @ point.beta + solved @ point.score), precision - np.eye(len(rows)))

    def _design_effects(self, plain: Penalised) -> dict[Addition, float]:
        """The sandwich variance of each addition's score over the model's, with the plain model allowed for."""
        fit, found = plain.fit, {}
        # The same information as below. The Hessian is another under grouped ties, and would not project exactly.
        free = Spectrum(fit.information + plain.curvature, self.sets.event_weight).inverse
        # Each direction, by (parameter, value), moves one addition alone, whatever the parameters' coordinates are.
        ends = np.cumsum([len(rows) for rows in self.rows.values()])
        alone = np.split(np.linalg.pinv(np.vstack(list(self.rows.values()))), ends[:-1], axis=1)
        for addition, directions in zip(self.rows, alone, strict=True):
            directions -= free @ (fit.information @ directions)
            model = np.trace(directions.T @ fit.information @ directions)
            # Rows that move the fit can have next to no residual, so the sandwich never lowers the variance.
            found[addition] = max(
                float(np.square(directions.T @ fit.influence).sum() / model), self.design_effects[addition]
            )
        return found

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the penalised information, and the parameters' posterior covariance.

        A size that the data put at zero could well be larger, so these take each σ² at its posterior mean.
        """
        fit, exact = self.best.fit, Penalised(self.best.fit, self.penalty, ROUNDINGS[-1])
        information, bias = fit.information + exact.curvature, np.zeros_like(fit.information)
        variances = {one: max(support.mean_variance, self.variances[one]) for one, support in self.supports.items()}
        for curve, change in self._changing_curves.items():
            variances[curve] = variances[change] = max(variances[curve], variances[change])
        for addition, rows in self.rows.items():
            ridge = rows.T @ rows * self.design_effects[addition] / variances[addition]
            information += ridge
            bias += ridge * self.design_effects[addition]
        inverse = Spectrum(information, self.sets.event_weight).inverse
        if not self.sets.data.sandwich:
            return inverse, inverse
        return inverse, inverse @ (fit.influence @ fit.influence.T + bias) @ inverse

    def shrinkages(self) -> list[Shrinkage]:
        return [
            Shrinkage(*addition, support.df(self.variances[addition]), float(support.log_bayes_factor))
            for addition, support in self.supports.items()
        ]

    def without(self, additions: Collection[Addition]) -> Likelihood:
        """Roughly the maximum with these additions at zero, and the others as large as they were."""
        variances = self.variances | {addition: self.least for addition in additions if addition in self.rows}
        point = self._penalised(self.best.fit, variances)
        start = point.beta + Spectrum(point.hessian, self.sets.event_weight).inverse @ point.score
        return self._maximum(variances, start, 0.01).fit
