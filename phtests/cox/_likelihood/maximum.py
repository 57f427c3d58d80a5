"""Maximum likelihood by the Newton-Raphson method, and the errors for a likelihood that has no maximum."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from ..._core.errors import NotEstimableError, warn
from ..._core.matrices import Spectrum
from ..._core.progress import tick
from .._design.data import CoxData
from .._design.extension import Extension
from .grouped import likelihood
from .limits import Separation, limit_in
from .parameters import Parameters
from .partial import Likelihood
from .risk_sets import RiskSets

_MOST_STEPS = 100  # a finite maximum takes under ten; an infinite coefficient gains about one unit in each
_MOST_HALVINGS = 40
_LONGEST_STEP = 10.0  # in log hazard for each standard deviation; a longer one only overflows
_SETTLED = 100  # a flat direction has reached its limit once its gradient is below this many negligible eigenvalues


class Objective(Protocol):
    """A log-likelihood, penalised or not, evaluated at `beta`. `hessian` is minus its second derivative."""

    beta: np.ndarray

    @property
    def score(self) -> np.ndarray: ...
    @property
    def hessian(self) -> np.ndarray: ...
    def log_likelihood(self) -> float: ...


Point = TypeVar("Point", bound=Objective)


def newton(
    at: Callable[[np.ndarray], Point],
    beta: np.ndarray,
    scale: float,
    tolerance: float = 1e-8,
    retune: Callable[[Point], Point] | None = None,
) -> Point:
    """Newton-Raphson from `beta`, with step halving: θ ← θ + I⁻¹ U until the step is below `tolerance`.

    `at` evaluates the objective. `scale` is the total weight of the events, against which an eigenvalue of I is judged
    negligible. `retune` may change the objective before each step. An infinite coefficient is followed until the
    likelihood is flat, so that the other coefficients reach their limits.
    """
    point, step = at(beta), beta
    for _ in range(_MOST_STEPS):
        tick("fitting")
        if not np.isfinite(point.hessian).all():
            break
        if retune is not None:
            point = retune(point)
        curvature = Spectrum(point.hessian, scale)
        gradient = curvature.vectors.T @ point.score
        gradient[~curvature.kept & (np.abs(gradient) < _SETTLED * curvature.floor)] = 0.0
        step = curvature.vectors @ (gradient / np.maximum(curvature.values, curvature.floor))
        if np.abs(step).max() < tolerance:
            return point
        beta, before = point.beta, point.log_likelihood()
        rounding = 1e-11 * (abs(before) + scale)
        if 0 <= step @ point.score < rounding * 1e-9:  # rounding in a nearly flat direction, and nothing left to gain
            return point
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for halvings in range(_MOST_HALVINGS):
            del point  # frees its arrays before the next point allocates its own
            point = at(beta + step / 2**halvings)
            if before - rounding <= point.log_likelihood() < np.inf:
                break
    raise NoMaximum(step)


class NoMaximum(NotEstimableError):
    """The likelihood was still rising in `direction`, by parameter, when the risk scores overflowed."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__(
            "The covariates separate the events, or have a value so extreme that risks overflow, so no maximum was "
            "found. Merge rare levels, take the log of a long tail, use fewer periods, or add a penalty."
        )
        self.direction = direction


def extended(data: CoxData, extension: Extension) -> RiskSets:
    """The risk sets of the data with the extension's columns added."""
    sets = RiskSets(extension.applied(data))
    sets.base = data
    return sets


def refit(fit: Likelihood, extension: Extension, tolerance: float = 1e-6) -> Likelihood:
    """The unpenalised maximum with another extension of the same rows, starting from `fit`."""
    old = fit.sets
    before = old.data.options.extension or Extension()
    if before.same_columns(extension):
        sets = copy.copy(old)
        sets.data = old.data.with_options(extension=extension)
    else:
        sets = old.with_columns(extension.applied(old.base))
    schedule = Parameters(sets, extension).schedule
    # Start at the least-squares fit to the old linear predictor, averaged over time, unless that was diverging.
    average = fit.beta[: len(old.z)] - limit_in(old)
    if np.abs(np.append(average, fit.beta[len(old.z) :])).max() >= _LONGEST_STEP / 2:
        average = np.zeros(len(old.z))
    start = average if sets.z is old.z else sets.z @ (average @ old.z) / len(sets.time)
    start, limit = (np.pad(part, (0, schedule.functions.shape[1] - len(part))) for part in (start, limit_in(sets)))
    scale = sets.event_weight
    at = partial(likelihood, sets, fit.ties, schedule=schedule)
    try:
        return newton(at, start + limit, scale, tolerance)
    except NoMaximum:  # under the new columns, an outlier's risk can overflow at that start
        return newton(at, limit, scale, tolerance)


def starting_point(sets: RiskSets, size: int) -> np.ndarray:
    """`size` parameters: the given model's coefficients, whitened, and zero for every added term."""
    coefficients = np.zeros(len(sets.basis.names))
    if sets.data.options.initial is not None:
        coefficients[: len(sets.data.options.initial)] = sets.data.options.initial
    return np.pad(sets.basis.whitened(coefficients), (0, size - len(sets.z)))


def _at_limit(fit: Likelihood) -> Likelihood | None:
    """If a rare level has an infinite coefficient, warn and return the fit at that limit."""
    if (separation := Separation.of(fit)) is None:
        return None
    warn(separation.warning(fit.sets))
    return fit if fit.sets.limit is not None else separation.at_limit(fit)


def maximise(
    data: CoxData, ties: str, sets: RiskSets | None = None, start: np.ndarray | None = None, limits: bool = False
) -> Likelihood:
    """The unpenalised maximum for these `ties`. With `limits`, a rare level may have an infinite coefficient."""
    if data.options.extension is not None:
        rows = sets or extended(data, data.options.extension)
        schedule = Parameters(rows, data.options.extension).schedule
        start = starting_point(rows, schedule.functions.shape[1]) if start is None else start
        best = newton(partial(likelihood, rows, ties, schedule=schedule), start, rows.event_weight)
        return (_at_limit(best) if limits else None) or best

    sets = sets or RiskSets(data)
    scale, given = sets.event_weight, starting_point(sets, len(sets.z))
    at = partial(likelihood, sets, ties)
    try:
        best = newton(at, given if start is None else start, scale)
        if not (flat := Spectrum(best.hessian, scale).null).size:
            return best
        if limits and (at_limit := _at_limit(best)) is not None:
            return at_limit
        direction = flat[:, 0]
    except NoMaximum as failure:
        direction = failure.direction
    if (flat := Spectrum(at(0 * given).hessian, scale).null).size:
        raise NotEstimableError(
            f"There are too few events to estimate the effect of {sets.basis.main_columns(flat[:, 0])}: constant or "
            "collinear among those at risk when events occur. Leave some covariates out."
        )
    problem = f"The covariates {sets.basis.main_columns(direction)} separate the events, so a coefficient is infinite."
    if not data.options.penalised:
        raise NotEstimableError(f"{problem} Merge rare levels, stratify on them, or test a penalised model.")
    warn(f"{problem} The test uses the penalised coefficients, with a first-order correction, and is approximate.")
    return at(given)
