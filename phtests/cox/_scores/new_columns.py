"""Score tests for adding columns to a fitted Cox model, and a fast screen of all pairwise interactions."""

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
class NewColumnScore:
    """The score test for some new columns, and their one-step estimate: one Newton step from the fit."""

    statistic: float
    df: int
    design_effect: float  # the model-based statistic divided by this one; 1 without a sandwich variance
    coefficients: np.ndarray  # (new column,)
    covariance: np.ndarray  # (new column, new column)
    adjustment: np.ndarray  # (new column, parameter), C I⁻¹; the parameters change by −coefficients @ adjustment

    @property
    def log_p(self) -> float:
        return log_p(self.statistic, self.df)


class NewColumnTests:
    """Score tests for new columns x, given by (column, sorted row). The efficient score and its variance are

        U = Σ_i x_i M_i − C I⁻¹ U_θ,    Var U = I_xx − C I⁻¹ C′,

    where M is the martingale residual, and C the information between x and the parameters θ.

    Attributes
    ----------
    row_weight : (row,), the weight in the information. Unless times are grouped, it is the expected number of events.
    martingale : (row,), M
    """

    def __init__(self, fit: Likelihood) -> None:
        self.fit, self.row_weight = fit, fit.curvature.by_row(1.0)
        self.martingale = -(self.row_weight if fit.curvature is fit.expected else fit.expected.by_row(1.0))
        self.martingale[fit.sets.layout.event_rows] += fit.score_weight

    @cached_property
    def _functions(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each distinct function of time: its parameters, and its weights on the rows and on the steps."""
        schedule, weights = self.fit.schedule, self.fit.curvature
        distinct, which = np.unique(schedule.functions, axis=1, return_inverse=True)
        functions = []
        for m, by_block in enumerate(distinct.T):
            g = by_block[schedule.block]
            by_row = self.row_weight if (by_block == 1).all() else weights.by_row(g)
            functions.append((which.ravel() == m, by_row, g * weights.mass))
        return functions

    def tests(self, candidates: Iterable[tuple[Hashable, list[np.ndarray]]]) -> dict[Any, NewColumnScore]:
        """The test for each candidate's columns alone. A candidate that the model already spans is left out."""
        results = {}
        for batch in _batches(candidates, _BATCH // len(self.row_weight)):
            tick("trying curves and products")
            x = np.array([column for _, columns in batch for column in columns])
            x -= (x @ self.row_weight / self.row_weight.sum())[:, None]
            means = self.fit.curvature.average(x)
            cross, first = self._cross(x, means), 0
            for key, columns in batch:
                span = slice(first, first + len(columns))
                first = span.stop
                if (added := self._test(x[span], means[span], cross[span])) is not None:
                    results[key] = added
        return results

    def _cross(self, x: np.ndarray, means: np.ndarray) -> np.ndarray:
        """C, by (new column, parameter). `means` are the risk-set means of x, by (new column, step)."""
        fit, cross = self.fit, np.empty((len(x), len(self.fit.beta)))
        for members, by_row, by_step in self._functions:
            directions = fit.schedule.directions[:, members]
            within = _inner(x, by_row, fit.sets.z, directions)
            cross[:, members] = within - _inner(means, by_step, fit.curvature.means, directions)
        return cross

    def _test(self, x: np.ndarray, means: np.ndarray, cross: np.ndarray) -> NewColumnScore | None:
        fit, raw = self.fit, cross_product(x, self.row_weight)
        adjustment = cross @ fit.inverse
        score = x @ self.martingale - adjustment @ fit.score
        information = raw - cross_product(means, fit.curvature.mass) - adjustment @ cross.T
        scale = np.sqrt(np.where(np.diag(raw) > 0, np.diag(raw), 1.0))  # a column can be constant in the rows at risk
        spectrum = Spectrum(information / np.outer(scale, scale), scale=ALIASED / NEGLIGIBLE)
        if not spectrum.kept.any():
            return None
        axes = spectrum.standardiser[:, spectrum.kept] / scale[:, None]  # in which the information is the identity
        z, variance = score @ axes, np.eye(spectrum.kept.sum())
        if fit.sets.data.sandwich:
            influence = np.array([fit.unit_influence(column, mean, 1.0) for column, mean in zip(x, means, strict=True)])
            influence = axes.T @ (influence - adjustment @ fit.influence) / self._leverage_factor
            variance = influence @ influence.T
        statistic = float(Spectrum(variance).chi_square(z))
        design_effect = float(z @ z / statistic) if statistic > 0 else 1.0
        return NewColumnScore(statistic, len(z), design_effect, axes @ z, axes @ variance @ axes.T, adjustment)

    @cached_property
    def _leverage_factor(self) -> np.ndarray:
        return np.sqrt(1 - leverage(self.fit.sets, self.fit.influence))

    def product_scores(self, x: np.ndarray) -> np.ndarray:
        """An approximate score chi-square for the product of each pair of columns, from four matrix products in all.

        It treats the baseline hazard as known, and adjusts each product for its own two columns only.
        """
        centre, total = x @ self.row_weight / self.row_weight.sum(), self.row_weight.sum()
        score, second, third, fourth = np.zeros((4, len(x), len(x)))
        for rows in chunks(x.shape[1]):
            z = x[:, rows] - centre[:, None]
            weighted = z * self.row_weight[rows]
            score += z * self.martingale[rows] @ z.T
            second += weighted @ z.T
            third += (squares := weighted * z) @ z.T
            fourth += squares @ (z * z).T
        # The product's variance, less its regression on a constant and on its two columns.
        squares_sum = np.diag(second)
        determinant = np.outer(squares_sum, squares_sum) - second**2
        explained = (
            third**2 * squares_sum + third.T**2 * squares_sum[:, None] - 2 * third * third.T * second
        ) / determinant
        variance = fourth - second**2 / total - explained
        return np.where(variance > 1e-7 * fourth, score**2 / variance, 0.0)


def _inner(x: np.ndarray, weight: np.ndarray, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Σ weight × x (directions′ z)′, by (column of x, direction)."""
    total = np.zeros((len(x), directions.shape[1]))
    for rows in chunks(len(weight)):
        total += x[:, rows] @ (directions.T @ z[:, rows] * weight[rows]).T
    return total


def _batches(candidates: Iterable[tuple[Hashable, list[np.ndarray]]], most: int) -> Iterator[list[Any]]:
    """Consecutive candidates, in lists of about `most` columns."""
    batch: list[Any] = []
    for candidate in candidates:
        batch.append(candidate)
        if sum(len(columns) for _, columns in batch) >= most:
            yield batch
            batch = []
    if batch:
        yield batch
