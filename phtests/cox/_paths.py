"""The score process over time, and its null paths by normal multipliers (Lin, Wei and Ying 1993)."""

from collections.abc import Hashable

import numpy as np

from .._core.compiled import kernel
from .._core.errors import NotEstimableError
from ._likelihood import Likelihood, unit_scale
from ._risk_sets import Layout, risk_sums

_MOST_CELLS = 20_000_000  # in the matrices kept for the grid


class ScorePaths:
    """The process on a grid of event times. Its components are the terms' columns, each term standardised.

    A path is held as its increments, by (time, component, draw).
    """

    def __init__(self, fit: Likelihood, terms: list[Hashable], max_times: int) -> None:
        self.fit, sets, width = fit, fit.sets, len(fit.beta)
        self.time, self.block = sets.blocks(min(max_times, max(20, _MOST_CELLS // width**2)))
        size = len(self.time)
        spans = [sets.basis.span([term]) for term in terms]
        self.bounds = np.cumsum([0] + [span.shape[1] for span in spans])
        self.axes = np.hstack([span @ _symmetric_root(span.T @ fit.information @ span, -0.5) for span in spans])
        self.drift = _information_by_block(fit, self.block, size) @ np.linalg.inv(fit.information)
        self.residuals = np.ascontiguousarray(fit.residuals().T)
        if sets.data.sandwich:
            self.cells = len(fit.risk) * width
        else:
            self._factor_blocks()
            self.cells = size * width
        self.at_once = 16 if self.cells < 10**6 else 1  # several draws fill the processor's vector registers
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
            increments = np.zeros((len(self.time), len(fit.beta), size))
            weighted = (fit.layout, sets.z, fit.risk, fit.hazard, fit.means, self.residuals, sets.step_weight)
            _martingale_increments(*weighted, self.block, np.ascontiguousarray(multipliers), increments)
        else:
            increments = self.vectors[:, :, None] * rng.standard_normal((len(self.time), 1, size))
            increments[~self.single] = self.roots @ rng.standard_normal((*self.roots.shape[:2], size))
        return self._adjusted(increments)

    def _adjusted(self, increments: np.ndarray) -> np.ndarray:
        """Allow for estimating the coefficients, which ties each path to zero at its end."""
        total = increments.sum(axis=0)
        increments -= (self.drift.reshape(-1, len(total)) @ total).reshape(increments.shape)
        return increments

    def standardised(self, increments: np.ndarray) -> np.ndarray:
        """The paths by (time, component, draw)."""
        return (self.axes.T @ increments).cumsum(axis=0)

    def suprema(self, increments: np.ndarray) -> np.ndarray:
        """Each term's greatest distance from zero, by (draw, term)."""
        return np.sqrt(_largest_squares(self.axes.T @ increments, self.bounds)).T


def _symmetric_root(matrices: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    scaled = np.where(values > 1e-12 * values[..., -1:], np.abs(values) ** power, 0.0)
    return (vectors * scaled[..., None, :]) @ vectors.swapaxes(-1, -2)


def _information_by_block(fit: Likelihood, block: np.ndarray, size: int) -> np.ndarray:
    """Σ V within each block, from one pair of columns at a time."""
    z, means, mass = fit.sets.z, fit.means, fit.sets.mass
    information, sums = np.zeros((size, len(z), len(z))), np.empty(len(block))
    for j, column in enumerate(z):
        _pair_information(fit.layout, fit.risk * column, z, j, fit.hazard, mass, means, block, sums, information)
    return information


@kernel
def _pair_information(
    layout: Layout,
    risk: np.ndarray,
    z: np.ndarray,
    j: int,
    hazard: np.ndarray,
    mass: np.ndarray,
    means: np.ndarray,
    block: np.ndarray,
    sums: np.ndarray,
    information: np.ndarray,
) -> None:
    totals = np.empty(len(information))
    for k in range(j + 1):
        risk_sums(layout, risk, z[k], sums)
        for b in range(len(totals)):
            totals[b] = 0.0
        for step in range(len(block)):
            totals[block[step]] += hazard[step] * sums[step] - mass[step] * means[j, step] * means[k, step]
        for b in range(len(totals)):
            information[b, j, k] = information[b, k, j] = totals[b]


@kernel
def _martingale_increments(
    layout: Layout,
    z: np.ndarray,
    risk: np.ndarray,
    hazard: np.ndarray,
    means: np.ndarray,
    residuals: np.ndarray,
    weight: np.ndarray,
    block: np.ndarray,
    multipliers: np.ndarray,
    increments: np.ndarray,
) -> None:
    """Σ multiplier × (z − mean) dM over the rows: events less their compensator, as dependent rows require."""
    total, sums, scaled = np.empty(len(block)), np.empty(len(block)), np.empty(len(risk))
    for b in range(len(multipliers)):
        for i in range(len(risk)):
            scaled[i] = risk[i] * multipliers[b, i]
        risk_sums(layout, scaled, np.empty(0), total)
        for j in range(len(z)):
            risk_sums(layout, scaled, z[j], sums)
            for step in range(len(block)):
                own = multipliers[b, layout.dead[step]] * weight[step] * residuals[step, j]
                increments[block[step], j, b] += own - hazard[step] * (sums[step] - means[j, step] * total[step])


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
