"""The partial likelihood's score and information with any weight over time: the computation all Cox tests share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from .._core.compiled import kernel
from .._core.errors import NotEstimableError, warn
from ._basis import CHUNK
from ._data import CoxData, refuse_data
from ._risk_sets import Layout, RiskSets, risk_sums, while_at_risk


class Likelihood:
    """At whitened coefficients `beta`. Each `g` is a weight by step."""

    def __init__(self, sets: RiskSets, layout: Layout, beta: np.ndarray) -> None:
        self.sets, self.layout, self.beta = sets, layout, beta
        predictor = beta @ sets.z if sets.offset is None else beta @ sets.z + sets.offset
        self.shift = predictor.max()  # against overflow
        predictor -= self.shift
        self._own_predictor = predictor[layout.dead]
        self.risk = np.exp(predictor, out=predictor)
        if sets.weight is not None:
            self.risk *= sets.weight
        self.total = np.empty(len(layout.dead))
        risk_sums(layout, self.risk, np.empty(0), self.total)
        self.hazard = sets.mass / self.total

    @cached_property
    def means(self) -> np.ndarray:
        """The risk sets' mean covariates, by (column, step)."""
        means = np.empty((len(self.beta), len(self.total)))
        for column, mean in zip(self.sets.z, means, strict=True):
            risk_sums(self.layout, self.risk, column, mean)
            mean /= self.total
        return means

    def log_likelihood(self, g: Any = 1.0) -> float:
        return float(np.sum(g * (self.sets.step_weight * self._own_predictor - self.sets.mass * np.log(self.total))))

    def score_at(self, g: Any) -> np.ndarray:
        """Σ g r, for the Schoenfeld residuals r."""
        by_row = np.zeros(len(self.risk))
        by_row[self.layout.dead] = g * self.sets.step_weight
        return self.sets.z @ by_row - self.means @ (g * self.sets.mass)

    def information_at(self, g: Any) -> np.ndarray:
        """Σ g V, as two weighted cross-products: no matrix is formed for any one time."""
        exposure = self.risk * while_at_risk(self.layout, g * self.hazard)
        return _cross_product(self.sets.z, exposure) - _cross_product(self.means, g * self.sets.mass)

    @cached_property
    def score(self) -> np.ndarray:
        return self.score_at(1.0)

    @cached_property
    def information(self) -> np.ndarray:
        return self.information_at(1.0)

    def residuals(self) -> np.ndarray:
        """The unweighted Schoenfeld residuals, by (column, step)."""
        sets, means = self.sets, self.means
        if sets.has_ties:
            means = np.repeat(np.add.reduceat(means, sets.run_starts, axis=1) / sets.run_sizes, sets.run_sizes, axis=1)
        return sets.z.take(self.layout.dead, axis=1) - means

    def block_scores(self, block: np.ndarray, n_blocks: int) -> np.ndarray:
        """The score within each block of time, by (column, block)."""
        totals = np.zeros((len(self.beta), n_blocks))
        _add_by_block(self.sets.z, self.means, self.layout.dead, self.sets.step_weight, self.sets.mass, block, totals)
        return totals

    def influence(self, g: Any) -> np.ndarray:
        """Each independent unit's share of ``score_at(g)``, by (column, unit): the sandwich's filling."""
        sets, layout = self.sets, self.layout
        exposure = while_at_risk(layout, g * self.hazard)
        shares = []
        for column, mean, residual in zip(sets.z, self.means, self.residuals(), strict=True):
            by_row = self.risk * (while_at_risk(layout, g * self.hazard * mean) - column * exposure)
            by_row[layout.dead] += g * sets.step_weight * residual
            shares.append(np.bincount(sets.clusters, by_row * unit_scale(sets)))
        return np.array(shares)


def unit_scale(sets: RiskSets) -> Any:
    """A row that stands for w independent subjects has the variance of w of them, not w²."""
    if sets.weight is None or sets.data.cluster is not None or sets.data.fractional:
        return 1.0
    return 1 / np.sqrt(sets.weight)


def _cross_product(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    total = np.zeros((len(x), len(x)))
    for first in range(0, len(weight), CHUNK):
        part = x[:, first : first + CHUNK]
        total += (part * weight[first : first + CHUNK]) @ part.T
    return total


@kernel
def _add_by_block(
    z: np.ndarray,
    means: np.ndarray,
    dead: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    block: np.ndarray,
    totals: np.ndarray,
) -> None:
    for step in range(len(dead)):
        for j in range(len(z)):
            totals[j, block[step]] += weight[step] * z[j, dead[step]] - mass[step] * means[j, step]


class Objective(Protocol):
    beta: np.ndarray

    @property
    def score(self) -> np.ndarray: ...
    @property
    def information(self) -> np.ndarray: ...
    def log_likelihood(self) -> float: ...


Point = TypeVar("Point", bound=Objective)


class NoMaximum(Exception):
    """The likelihood is flat, or still rising, in the direction ``args[0]``."""


def newton(
    at: Callable[[np.ndarray], Point], beta: np.ndarray, scale: float, check: Any = None, tolerance: float = 1e-8
) -> Point:
    """Maximise from `beta`. `scale` is the total weight of the events; `check` is shown the first point."""
    point, step = at(beta), beta
    if check is not None:
        check(point)
    for _ in range(60):
        if not np.isfinite(point.information).all():
            break
        values, vectors = np.linalg.eigh(point.information)
        if values[0] < 1e-10 * scale:
            raise NoMaximum(vectors[:, 0])
        step = vectors @ (vectors.T @ point.score / values)
        if np.abs(step).max() < tolerance:
            return point
        beta, floor = point.beta, point.log_likelihood()
        for halvings in range(40):
            del point  # frees its means before the next are made
            point = at(beta + step / 2**halvings)
            if floor - 1e-11 * (abs(floor) + scale) <= point.log_likelihood() < np.inf:
                break
    raise NoMaximum(step)


def maximise(data: CoxData, ties: str, sets: RiskSets | None = None, start: np.ndarray | None = None) -> Likelihood:
    """The unpenalised maximum for these `ties`. Given `sets`, the data have been checked against the model already."""
    first_time, sets = sets is None, sets or RiskSets(data)
    layout, scale = sets.layout(ties), float(sets.step_weight.sum())
    zero = np.zeros(len(sets.z))
    own = zero if data.coefficients is None else sets.basis.whitened(data.coefficients)

    def at(beta: np.ndarray) -> Likelihood:
        return Likelihood(sets, layout, beta)

    def check(point: Likelihood) -> None:
        _check_likelihood(
            data, point if ties == "efron" or not sets.has_ties else Likelihood(sets, sets.layout("efron"), own)
        )

    try:
        return newton(at, own if start is None else start, scale, check if first_time else None)
    except NoMaximum as failure:
        direction = failure.args[0]
    values, vectors = np.linalg.eigh(at(zero).information)
    if values[0] < 1e-10 * scale:
        raise NotEstimableError(
            f"There are too few events to estimate the effect of {sets.basis.blame(vectors[:, 0])}: constant or "
            "collinear among those at risk when events occur. Leave some covariates out."
        )
    problem = f"The covariates {sets.basis.blame(direction)} separate the events, so a coefficient is infinite."
    if not data.penalised:
        raise NotEstimableError(
            f"{problem} Merge rare levels, stratify on them, or pass a penalised model to fit_model."
        )
    warn(f"{problem} The test uses the penalised coefficients, with a first-order correction, and is approximate.")
    return at(own)


def _check_likelihood(data: CoxData, point: Likelihood) -> None:
    """The likelihood ties each row's covariates to its outcome, which no column total can."""
    if data.log_likelihoods is None or data.coefficients is None:
        return

    def matches(value: float) -> bool:
        assert data.log_likelihoods is not None
        return bool(np.isclose(data.log_likelihoods, value, rtol=1e-10, atol=1e-7).any())

    if not matches(point.log_likelihood()):
        exact = RiskSets(data, merge_rounding=False)  # lifelines keeps 0.1 + 0.2 and 0.3 apart
        if not matches(
            Likelihood(exact, exact.layout("efron"), exact.basis.whitened(data.coefficients)).log_likelihood()
        ):
            refuse_data("its partial likelihood at the model's coefficients differs")
