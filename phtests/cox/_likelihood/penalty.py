"""Ridge and lasso penalties on a model's coefficients, and the maximum under them."""

from dataclasses import dataclass

import numpy as np

from ..._core.matrices import Spectrum
from .._design.data import CoxData, Penalty
from .grouped import likelihood
from .maximum import newton, starting_point
from .parameters import Parameters
from .partial import Likelihood
from .risk_sets import RiskSets

# The lasso's |β| is smoothed within this many standard deviations of zero. Each fit starts from the one before.
ROUNDINGS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


@dataclass(frozen=True)
class Strengths:
    """The penalty Σ ridge v² / 2 + lasso |v| on the values v = `rows` @ parameters."""

    rows: np.ndarray  # (value, parameter)
    ridge: np.ndarray  # (value,)
    lasso: np.ndarray

    def plus(self, rows: np.ndarray, ridge: np.ndarray) -> "Strengths":
        """With a ridge penalty on further values."""
        return Strengths(np.vstack([self.rows, rows]), np.r_[self.ridge, ridge], np.r_[self.lasso, 0 * ridge])


class Penalised:
    """A likelihood less its penalty, with |v| rounded to √(v² + r²) − r, for the `rounding` r.

    Attributes
    ----------
    cost : the value of the penalty
    curvature : (parameter, parameter), its second derivative
    """

    def __init__(self, fit: Likelihood, strengths: Strengths, rounding: float) -> None:
        self.fit, self.beta, rows = fit, fit.beta, strengths.rows
        values = rows @ fit.beta
        size = np.hypot(values, rounding)
        self.cost = float(strengths.ridge @ values**2 / 2 + strengths.lasso @ (size - rounding))
        self._gradient = rows.T @ (strengths.ridge * values + strengths.lasso * values / size)
        self.curvature = rows.T * (strengths.ridge + strengths.lasso * rounding**2 / size**3) @ rows

    @property
    def score(self) -> np.ndarray:
        return self.fit.score - self._gradient

    @property
    def hessian(self) -> np.ndarray:
        return self.fit.hessian + self.curvature

    def log_likelihood(self) -> float:
        return self.fit.log_likelihood() - self.cost

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the penalised information, and the parameters' covariance."""
        fit = self.fit
        inverse = Spectrum(fit.information + self.curvature, fit.sets.event_weight).inverse
        return inverse, fit.covariance_from(inverse)


def model_penalty(data: CoxData) -> Penalty | None:
    """The model's penalty. If it is not recorded, the ridge penalty that gives the model's coefficients."""
    if data.options.penalizer:
        variances = np.array([column.var(ddof=1) for column in data.design.columns])
        return Penalty(data.options.penalizer * len(data.sample.time) * variances, 0 * variances, scaled=True)
    if data.options.penalty is not None or not data.options.penalised:
        return data.options.penalty
    assert data.options.initial is not None
    sets = RiskSets(data, whitened=False)
    score, zero = likelihood(sets, "breslow", data.options.initial).score, data.options.initial == 0
    ridge = np.maximum(score / np.where(zero, np.inf, data.options.initial), 0.0)
    return Penalty(ridge, 2 * np.abs(score) * zero, float(zero.any()))


def strengths(sets: RiskSets, parameters: Parameters, penalizer: float, inherited: Penalty | None) -> Strengths:
    """The penalty on an extended model's parameters.

    `penalizer` is a ridge penalty on every coefficient, scaled as in lifelines. Without it, the `inherited` penalty of
    the given model applies to that model's coefficients only. Interactions are penalised as products of centred
    columns, so that no variable's origin matters: a main effect is then the effect at the mean of the other variable.
    """
    data, rows = sets.data, parameters.components.copy()
    columns = list(data.design.columns)
    for product, *pair in data.options.extension.factors(data.design) if data.options.extension else ():
        for factor, other in (pair, pair[::-1]):
            for row in np.flatnonzero(parameters.component_column == product):  # the average, and each change over time
                partner = (parameters.component_column == factor.position) & (
                    parameters.function == parameters.function[row]
                )
                rows[partner] += other.values.mean() * rows[row]
        columns[product] = np.prod([factor.values - factor.values.mean() for factor in pair], axis=0)
    ridge, lasso = np.zeros((2, len(parameters.component_column)))
    scale = sets.basis.scale[parameters.component_column]
    if penalizer:
        variances = np.array([column.var(ddof=1) for column in columns])
        ridge += penalizer * len(data.sample.time) * variances[parameters.component_column]
    elif inherited is not None:
        ridge[: len(inherited.ridge)], lasso[: len(inherited.lasso)] = inherited.ridge, inherited.lasso
    return Strengths(rows * scale[:, None], ridge / scale**2, lasso / scale)


def penalised_maximum(
    sets: RiskSets,
    ties: str,
    parameters: Parameters,
    penalty: Strengths,
    start: np.ndarray | None = None,
    tolerance: float = 1e-8,
) -> Penalised:
    """Maximise the penalised likelihood. A lasso is approached through the decreasing `ROUNDINGS`."""
    beta = starting_point(sets, parameters.components.shape[1]) if start is None else start
    for rounding in ROUNDINGS if penalty.lasso.any() else (1.0,):

        def at(beta: np.ndarray, rounding: float = rounding) -> Penalised:
            return Penalised(likelihood(sets, ties, beta, parameters.schedule), penalty, rounding)

        best = newton(at, beta, sets.event_weight, tolerance)
        beta = best.beta
    return best
