"""The score process, and its null distribution by normal multipliers (Lin, Wei and Ying 1993)."""

from collections.abc import Hashable

import numpy as np

from ..._core.compiled import kernel
from ..._core.matrices import Spectrum
from .._likelihood.partial import Likelihood, frequency_scale
from .._likelihood.subdistribution import SubdistributionRisks
from .._likelihood.sums import cross_products
from .grid import TimeGrid

_AT_ONCE, _CELLS_AT_ONCE = 16, 10**6  # several small draws together fill the processor's vector registers
_NO_MOVEMENT = 1e-6  # a smaller supremum is rounding error: the model already fits the term in every block


class ScorePaths:
    """Each term's standardised score process. For a term that the orthonormal columns Q span, it is

        W(t) = (Q′ V Q)^−½ Q′ Σ_{s ≤ t} U_s,    where V = Σ_s V_s,

    and U_s are the efficient scores of a `TimeGrid`. A simulated path has random scores in their place. Every path is
    stored as its increments U_s, by (block, column, draw).

    Attributes
    ----------
    observed : (block, column, 1)
    axes : (column, component), Q (Q′ V Q)^−½ for each term, side by side
    bounds : (term + 1,), where each term's components start
    cells : the number of array elements in one draw, as a measure of its cost
    at_once : how many draws to ask for together
    is_degenerate : whether every simulated path is zero, so that there is no null distribution
    """

    def __init__(self, fit: Likelihood, terms: list[Hashable], max_times: int) -> None:
        self.fit, self.terms = fit, terms
        self.grid = grid = TimeGrid(fit, max_times)
        self.observed = grid.score[:, :, None]

        total, scale = grid.information.sum(axis=0), fit.sets.event_weight
        spans = [fit.sets.basis.span([term]) for term in terms]
        self.axes = np.hstack([span @ Spectrum(span.T @ total @ span, scale).power(-0.5) for span in spans])
        self.bounds = np.cumsum([0] + [span.shape[1] for span in spans])

        self._multipliers = _UnitMultipliers(grid) if fit.sets.data.sandwich else _EventMultipliers(grid)
        self.cells = self._multipliers.cells
        self.at_once = _AT_ONCE if self.cells < _CELLS_AT_ONCE else 1
        self.is_degenerate = not np.abs(self.draw(np.random.default_rng(0), 1)).max() > 1e-9

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """The increments of `size` paths under proportional hazards."""
        return self.grid.adjusted(self._multipliers.draw(rng, size))

    def by_term(self, increments: np.ndarray) -> list[np.ndarray]:
        """Each term's W(t), by (block, component, draw)."""
        return np.split((self.axes.T @ increments).cumsum(axis=0), self.bounds[1:-1], axis=1)

    def excess_variance(self) -> np.ndarray:
        """For each term, the variance of the simulated increments divided by the model-based variance."""
        variance = self._multipliers.variance()
        by_component = np.einsum("jk,jl,lk->k", self.axes, variance, self.axes)
        return np.add.reduceat(by_component, self.bounds[:-1]) / np.diff(self.bounds)

    def suprema(self, increments: np.ndarray) -> np.ndarray:
        """Each term's largest |W(t)|, by (draw, term)."""
        distances = np.sqrt(_largest_squares(self.axes.T @ increments, self.bounds).T)
        return np.where(distances > _NO_MOVEMENT, distances, 0.0)


class _EventMultipliers:
    """U_t = Σ_e G_e r_e over the block's events, for Schoenfeld residuals r_e and independent standard normal G_e.

    That sum is normal with the covariance Σ r_e r_e′, so it is drawn from a square root of this matrix, at a cost that
    does not depend on the number of events.

    Attributes
    ----------
    single : (block,), whether the block has one event
    residuals : (block, column), that event's residual; zero for the other blocks
    roots : (other block, column, column)
    """

    def __init__(self, grid: TimeGrid) -> None:
        fit, weight, n_blocks = grid.fit, grid.fit.sets.step_weight, len(grid.time)
        self.residuals = np.zeros(grid.score.shape)
        self.cells = grid.score.size
        if fit.ties == "grouped":  # a period's events are not independent, but their variance is known
            self.single = np.zeros(n_blocks, bool)
            covariances = grid.information
        else:
            by_step = fit.residuals()
            self.single = np.bincount(grid.block, weight) == 1
            alone = self.single[grid.block]
            self.residuals[grid.block[alone]] = by_step[:, alone].T
            covariances = cross_products(by_step, weight, grid.block, n_blocks)[~self.single]
        self.roots = Spectrum(covariances).power(0.5)

    def variance(self) -> np.ndarray:
        return self.residuals.T @ self.residuals + np.einsum("tjk,tlk->jl", self.roots, self.roots)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        scores = self.residuals[:, :, None] * rng.standard_normal((len(self.single), 1, size))
        scores[~self.single] = self.roots @ rng.standard_normal((*self.roots.shape[:2], size))
        return scores


class _UnitMultipliers:
    """U_t = Σ_i G_c(i) ∫ (z_i − z̄) dM_i over block t, with one standard normal G for each independent unit c.

    M_i is the martingale residual of row i. With dependent rows its compensator cannot be left out, as it is above.
    """

    def __init__(self, grid: TimeGrid) -> None:
        self.grid, self.residuals = grid, grid.fit.residuals()  # (column, step)
        self.cells = grid.fit.sets.z.size

    def variance(self) -> np.ndarray:
        return self.grid.fit.column_influence @ self.grid.fit.column_influence.T

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        grid, fit, sets = self.grid, self.grid.fit, self.grid.fit.sets
        by_unit = rng.standard_normal((size, sets.clusters.max() + 1))
        multipliers = by_unit[:, sets.clusters] * frequency_scale(sets)  # (draw, row)
        scores = np.zeros((size, len(sets.z), len(grid.time)))
        multiplied = np.empty((1 + len(sets.z), len(sets.time)))  # G, and then G z
        for multiplier, score in zip(multipliers, scores, strict=True):
            multiplied[0] = multiplier
            np.multiply(sets.z, multiplier, out=multiplied[1:])
            if isinstance(risks := fit.expected.risks, SubdistributionRisks):
                at_risk = risks.perturbed_sums(multiplied, sets.z)
            else:
                at_risk = risks.sums(multiplied)
            event_weight = multiplier[sets.layout.event_rows] * fit.score_weight
            _add_martingales(
                fit.expected.rate, grid.block, fit.curvature.means, self.residuals, event_weight, at_risk, score
            )
        return np.ascontiguousarray(scores.T)


@kernel
def _largest_squares(increments: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The largest squared length of each term's running sum: (term, draw) from (block, component, draw)."""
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


@kernel
def _add_martingales(
    rate: np.ndarray,
    block: np.ndarray,
    means: np.ndarray,
    residuals: np.ndarray,
    event_weight: np.ndarray,
    at_risk: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add to `scores`, by (column, block), each step's  event_weight × r − rate × (Σ risk G z − z̄ Σ risk G).

    `means` (z̄) and `residuals` (r) are by (column, step). `at_risk` has Σ risk G, and then Σ risk G z, by step.
    """
    for j in range(len(means)):
        for step in range(len(block)):
            compensator = rate[step] * (at_risk[1 + j, step] - means[j, step] * at_risk[0, step])
            scores[j, block[step]] += event_weight[step] * residuals[j, step] - compensator
