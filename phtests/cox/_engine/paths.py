"""The score process over time, and its null paths by normal multipliers (Lin, Wei and Ying 1993)."""

from collections.abc import Hashable

import numpy as np

from ..._core.compiled import kernel
from ..._core.errors import NotEstimableError
from .likelihood import Likelihood, unit_scale
from .sums import Cells, FixedRisks, cross_products

_MOST_CELLS = 20_000_000  # in the matrices kept for the grid: 160 MB
_FEWEST_TIMES = 20  # however many columns there are
_AT_ONCE, _CELLS_AT_ONCE = 16, 10**6  # several small draws together fill the processor's vector registers


class ScorePaths:
    """The process on a grid of event times. Its components are the terms' columns, each term standardised.

    A path is held as its increments, by (time, component, draw).
    """

    def __init__(self, fit: Likelihood, terms: list[Hashable], max_times: int) -> None:
        self.fit, self.terms, sets, width = fit, terms, fit.sets, len(fit.sets.z)
        self.time, self.block = sets.blocks(min(max_times, max(_FEWEST_TIMES, _MOST_CELLS // width**2)))
        size = len(self.time)
        self.share = np.bincount(self.block, sets.step_weight) / sets.step_weight.sum()
        spans = [sets.basis.span([term]) for term in terms]
        self.bounds = np.cumsum([0] + [span.shape[1] for span in spans])
        self.axes = np.hstack([span @ _symmetric_root(span.T @ fit.information @ span, -0.5) for span in spans])
        self.drift = _information_by_block(fit, self.block, size) @ fit.inverse
        self.residuals = np.ascontiguousarray(fit.residuals().T)
        if sets.data.sandwich:
            self.cells = len(sets.time) * width
        else:
            self._factor_blocks()
            self.cells = size * width
        self.at_once = _AT_ONCE if self.cells < _CELLS_AT_ONCE else 1
        self.observed = self._adjusted(fit.block_scores(self.block, size).T[:, :, None].copy())
        if not np.abs(self.draw(np.random.default_rng(0), 1)).max() > 1e-9:
            raise NotEstimableError("There are too few events: the covariates vary within one risk set only.")

    def _factor_blocks(self) -> None:
        """A block's sum of multiplied residuals is normal, so a root of its covariance stands for all its events."""
        weight = self.fit.sets.step_weight
        self.single = np.bincount(self.block, weight) == 1
        order = np.argsort(self.block, kind="stable")
        edges = np.searchsorted(self.block[order], np.arange(len(self.time) + 1))
        self.vectors = self.residuals[order[edges[:-1]]] * self.single[:, None]
        width = self.residuals.shape[1]
        covariances = np.empty((np.count_nonzero(~self.single), width, width))
        for covariance, block in zip(covariances, np.flatnonzero(~self.single), strict=True):
            steps = order[edges[block] : edges[block + 1]]
            covariance[:] = self.residuals[steps].T * weight[steps] @ self.residuals[steps]
        self.roots = _symmetric_root(covariances, 0.5)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        fit, sets = self.fit, self.fit.sets
        if sets.data.sandwich:
            multipliers = rng.standard_normal((size, sets.clusters.max() + 1))[:, sets.clusters] * unit_scale(sets)
            increments = np.zeros((len(self.time), len(sets.z), size))
            values = np.empty((1 + len(sets.z), len(sets.time)))
            steps = (sets.layout.dead, fit.credit, fit.expected.rate, self.block, fit.curvature.means, self.residuals)
            for b, multiplier in enumerate(multipliers):
                values[0] = multiplier
                np.multiply(sets.z, values[0], out=values[1:])
                _martingale_increments(*steps, values[0], fit.expected.risks.sums(values), increments, b)
        else:
            increments = self.vectors[:, :, None] * rng.standard_normal((len(self.time), 1, size))
            increments[~self.single] = self.roots @ rng.standard_normal((*self.roots.shape[:2], size))
        return self._adjusted(increments)

    def _adjusted(self, increments: np.ndarray) -> np.ndarray:
        """Allow for estimating the coefficients, which ties each path to zero at its end."""
        total = increments.sum(axis=0)
        increments -= (self.drift.reshape(-1, len(total)) @ total).reshape(increments.shape)
        return increments

    def by_term(self, increments: np.ndarray) -> list[np.ndarray]:
        """Each term's standardised paths, by (time, component, draw)."""
        return np.split((self.axes.T @ increments).cumsum(axis=0), self.bounds[1:-1], axis=1)

    def suprema(self, increments: np.ndarray) -> np.ndarray:
        """Each term's greatest distance from zero, by (draw, term)."""
        return np.sqrt(_largest_squares(self.axes.T @ increments, self.bounds)).T


def _symmetric_root(matrices: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    scaled = np.where(values > 1e-12 * values[..., -1:], np.abs(values) ** power, 0.0)
    return (vectors * scaled[..., None, :]) @ vectors.swapaxes(-1, -2)


def _information_by_block(fit: Likelihood, block: np.ndarray, size: int) -> np.ndarray:
    """Σ V within each block of time."""
    weights = fit.curvature
    assert isinstance(weights.risks, FixedRisks)
    within = weights.risks.moments_by_block(weights.rate, Cells(weights.risks.layout, fit.sets.layout.high, block))
    return within - cross_products(weights.means, weights.mass, block, size)


@kernel
def _martingale_increments(
    dead: np.ndarray,
    credit: np.ndarray,
    rate: np.ndarray,
    block: np.ndarray,
    means: np.ndarray,
    residuals: np.ndarray,
    multiplier: np.ndarray,
    sums: np.ndarray,
    increments: np.ndarray,
    b: int,
) -> None:
    """Σ multiplier × (z − mean) dM over the rows: events less their compensator, as dependent rows require."""
    for step in range(len(block)):
        own = multiplier[dead[step]] * credit[step]
        for j in range(len(means)):
            compensator = rate[step] * (sums[1 + j, step] - means[j, step] * sums[0, step])
            increments[block[step], j, b] += own * residuals[step, j] - compensator


@kernel
def _largest_squares(increments: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    _, components, size = increments.shape
    level, square, largest = np.zeros((components, size)), np.empty(size), np.zeros((len(bounds) - 1, size))
    for t in range(len(increments)):
        for term in range(len(largest)):
            for b in range(size):
                square[b] = 0.0
            for j in range(bounds[term], bounds[term + 1]):
                for b in range(size):
                    level[j, b] += increments[t, j, b]
                    square[b] += level[j, b] * level[j, b]
            for b in range(size):
                largest[term, b] = max(largest[term, b], square[b])
    return largest
