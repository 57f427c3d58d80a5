"""Score tests for adding columns to a fitted Cox model, and a quick screen of all products of its terms."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.chunks import chunks
from ..._core.matrices import NEGLIGIBLE, Spectrum
from ..._core.progress import tick
from ..._thresholds.design import ALIASED
from .._likelihood.partial import Likelihood
from .._likelihood.sums import cross_product
from .over_time import leverage, log_p

_BATCH = 12_000_000  # values of new columns at once: 100 MB


@dataclass(frozen=True)
class Added:
    """One step of Newton's method from the fit, with some columns added."""

    statistic: float
    df: int
    design_effect: float  # the model's statistic over this one, which a sandwich variance changes
    coefficients: np.ndarray  # (new column,)
    covariance: np.ndarray  # (new column, new column)
    adjustment: np.ndarray  # the model's own parameters move by −coefficients @ adjustment

    @property
    def log_p(self) -> float:
        return log_p(self.statistic, self.df)


class Additions:
    """For new columns x, by (column, sorted row), the score and its variance with the parameters allowed for:

        U = Σ_i x_i M_i − C I⁻¹ U_θ,    variance = I_xx − C I⁻¹ C′,

    where M is the martingale residual, and C the information between x and the parameters.

    Attributes
    ----------
    exposure, martingale : (row,); the first is the row's weight in the information
    """

    def __init__(self, fit: Likelihood) -> None:
        self.fit, self.exposure = fit, fit.curvature.by_row(1.0)
        self.martingale = -(self.exposure if fit.curvature is fit.expected else fit.expected.by_row(1.0))
        self.martingale[fit.sets.layout.dead] += fit.credit

    @cached_property
    def _functions(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each distinct function of time: its parameters, and its weights on the rows and on the steps."""
        schedule, weights = self.fit.schedule, self.fit.curvature
        distinct, which = np.unique(schedule.functions, axis=1, return_inverse=True)
        found = []
        for m, by_block in enumerate(distinct.T):
            g = by_block[schedule.block]
            by_row = self.exposure if (by_block == 1).all() else weights.by_row(g)
            found.append((which.ravel() == m, by_row, g * weights.mass))
        return found

    def tests(self, candidates: Iterable[tuple[Hashable, list[np.ndarray]]]) -> dict[Any, Added]:
        """Each candidate by itself. One that the model holds already is left out."""
        found = {}
        for batch in _batches(candidates, _BATCH // len(self.exposure)):
            tick("trying curves and products")
            x = np.array([column for _, columns in batch for column in columns])
            x -= (x @ self.exposure / self.exposure.sum())[:, None]
            means = self.fit.curvature.average(x)
            cross, first = self._cross(x, means), 0
            for key, columns in batch:
                own = slice(first, first + len(columns))
                first = own.stop
                if (added := self._test(x[own], means[own], cross[own])) is not None:
                    found[key] = added
        return found

    def _cross(self, x: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The information between each new column and each parameter."""
        fit, cross = self.fit, np.empty((len(x), len(self.fit.beta)))
        for members, by_row, by_step in self._functions:
            directions = fit.schedule.directions[:, members]
            within = _inner(x, by_row, fit.sets.z, directions)
            cross[:, members] = within - _inner(means, by_step, fit.curvature.means, directions)
        return cross

    def _test(self, x: np.ndarray, means: np.ndarray, cross: np.ndarray) -> Added | None:
        fit, raw = self.fit, cross_product(x, self.exposure)
        adjustment = cross @ fit.inverse
        score = x @ self.martingale - adjustment @ fit.score
        information = raw - cross_product(means, fit.curvature.mass) - adjustment @ cross.T
        scale = np.sqrt(np.diag(raw)) + 1e-300
        own = Spectrum(information / np.outer(scale, scale), scale=ALIASED / NEGLIGIBLE)
        if not own.kept.any():
            return None
        axes = own.standardiser[:, own.kept] / scale[:, None]  # in which the information is the identity
        z, variance = score @ axes, np.eye(own.kept.sum())
        if fit.sets.data.sandwich:
            shares = np.array([fit.shares(column, mean, 1.0) for column, mean in zip(x, means, strict=True)])
            shares = axes.T @ (shares - adjustment @ fit.influence) / self._shrinkage
            variance = shares @ shares.T
        statistic = float(Spectrum(variance).chi_square(z))
        effect = float(z @ z / statistic) if statistic > 0 else 1.0
        return Added(statistic, len(z), effect, axes @ z, axes @ variance @ axes.T, adjustment)

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        return np.sqrt(1 - leverage(self.fit.sets, self.fit.influence))

    def product_scores(self, x: np.ndarray) -> np.ndarray:
        """A rough chi-square for the product of each pair of columns, from four cross-products in all.

        It takes the baseline hazard as known, and adjusts each product for its own two columns only.
        """
        centre, total = x @ self.exposure / self.exposure.sum(), self.exposure.sum()
        score, second, third, fourth = np.zeros((4, len(x), len(x)))
        for rows in chunks(x.shape[1]):
            z = x[:, rows] - centre[:, None]
            weighted = z * self.exposure[rows]
            score += z * self.martingale[rows] @ z.T
            second += weighted @ z.T
            third += (squares := weighted * z) @ z.T
            fourth += squares @ (z * z).T
        own = np.diag(second)
        determinant = np.outer(own, own) - second**2
        explained = (third**2 * own + third.T**2 * own[:, None] - 2 * third * third.T * second) / determinant
        variance = fourth - second**2 / total - explained
        return np.where(variance > 1e-7 * fourth, score**2 / variance, 0.0)


def _inner(x: np.ndarray, weight: np.ndarray, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Σ weight × x (directions′ z)′, by (column of x, direction)."""
    total = np.zeros((len(x), directions.shape[1]))
    for rows in chunks(len(weight)):
        total += x[:, rows] @ (directions.T @ z[:, rows] * weight[rows]).T
    return total


def _batches(candidates: Iterable[tuple[Hashable, list[np.ndarray]]], most: int) -> Iterator[list[Any]]:
    batch: list[Any] = []
    for candidate in candidates:
        batch.append(candidate)
        if sum(len(columns) for _, columns in batch) >= most:
            yield batch
            batch = []
    if batch:
        yield batch
