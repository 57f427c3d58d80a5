"""The maximum of a Cox likelihood, and what to say when there is none."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._core.errors import NotEstimableError, warn
from .data import CoxData, refuse_data
from .likelihood import FLAT, Likelihood
from .risk_sets import RiskSets

_MOST_STEPS = 60  # a finite maximum takes under ten; an infinite coefficient gains about one unit in each
_MOST_HALVINGS = 40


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
    for _ in range(_MOST_STEPS):
        if not np.isfinite(point.information).all():
            break
        values, vectors = np.linalg.eigh(point.information)
        if values[0] < FLAT * scale:
            raise NoMaximum(vectors[:, 0])
        step = vectors @ (vectors.T @ point.score / values)
        if np.abs(step).max() < tolerance:
            return point
        beta, floor = point.beta, point.log_likelihood()
        for halvings in range(_MOST_HALVINGS):
            del point  # frees its means before the next are made
            point = at(beta + step / 2**halvings)
            if floor - 1e-11 * (abs(floor) + scale) <= point.log_likelihood() < np.inf:
                break
    raise NoMaximum(step)


def maximise(data: CoxData, ties: str, sets: RiskSets | None = None, start: np.ndarray | None = None) -> Likelihood:
    """The unpenalised maximum for these `ties`. Given `sets`, the data have been checked against the model already."""
    first_time, sets = sets is None, sets or RiskSets(data)
    scale = float(sets.step_weight.sum())
    zero = np.zeros(len(sets.z))
    own = zero if data.coefficients is None else sets.basis.whitened(data.coefficients)

    def at(beta: np.ndarray) -> Likelihood:
        return Likelihood(sets, ties, beta)

    def check(point: Likelihood) -> None:
        _check_likelihood(data, point if ties == "efron" or not sets.has_ties else Likelihood(sets, "efron", own))

    try:
        return newton(at, own if start is None else start, scale, check if first_time else None)
    except NoMaximum as failure:
        direction = failure.args[0]
    values, vectors = np.linalg.eigh(at(zero).information)
    if values[0] < FLAT * scale:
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
        if not matches(Likelihood(exact, "efron", exact.basis.whitened(data.coefficients)).log_likelihood()):
            refuse_data("its partial likelihood at the model's coefficients differs")
