"""The nonparametric maximum likelihood estimate of a distribution from intervals (Turnbull 1976)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.linalg import LinearOperator, cg

from .._core.errors import NotEstimableError
from .._core.progress import tick
from .._thresholds.visits import OPTIMALITY

_MAX_ITERATIONS = 500  # of both steps; a few dozen is the most seen
_WARM_UP = 5  # self-consistency (EM) steps, which cheaply bring each mass to about its size
_BAND_WORK = 10**8  # operations in a Cholesky factor, which is exact for some hundreds of cells and else preconditions
_CG_STEPS = 200
_HALVINGS = 30


@dataclass(frozen=True)
class Turnbull:
    """The estimate, whose mass lies in m disjoint cells: the Turnbull intervals (left, right].

    A cell with equal ends is a point. The data do not determine where the mass lies within a cell.

    Attributes
    ----------
    left, right : (m,), increasing. The last `right` is infinite if some mass lies beyond all follow-up.
    survival : (m + 1,), from 1 before the first cell to 0 after the last; it falls in each.
    first, stop : (n,); row i holds the cells first[i] ≤ j < stop[i].
    """

    left: np.ndarray
    right: np.ndarray
    survival: np.ndarray
    first: np.ndarray
    stop: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        return -np.diff(self.survival)

    @property
    def hazard(self) -> np.ndarray:
        return self.mass / self.survival[:-1]


def turnbull(lower: np.ndarray, upper: np.ndarray, weight: np.ndarray | None = None) -> Turnbull:
    """The estimate from rows with these intervals, and positive weights."""
    left, right, first, stop = _innermost(lower, upper)
    nodes = len(left) + 1
    pairs, index = np.unique(first * nodes + stop, return_inverse=True)
    count = np.bincount(index, weight)
    cdf = _IntervalLikelihood(pairs // nodes, pairs % nodes, count / count.sum(), nodes).maximum()
    has_mass = np.diff(cdf) > 0
    index = np.append(0, np.cumsum(has_mass))
    return Turnbull(left[has_mass], right[has_mass], 1 - cdf[np.append(True, has_mass)], index[first], index[stop])


def _innermost(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ends of the innermost intervals, which alone can hold mass, and each row's range of them."""
    times, ranks = np.unique(np.concatenate([lower, upper]), return_inverse=True)
    # At one time, an exact event opens first, then intervals close, and then those that exclude the time open.
    opens = 3 * ranks[: len(lower)] + np.where(lower == upper, 0, 2)
    closes = 3 * ranks[len(lower) :] + 1
    ends = np.flatnonzero(np.bincount(np.concatenate([opens, closes])))
    closing = ends % 3 == 1
    cells = np.flatnonzero(~closing[:-1] & closing[1:])
    starts, stops = ends[cells], ends[cells + 1]
    first, stop = np.searchsorted(starts, opens), np.searchsorted(stops, closes, "right")
    return times[starts // 3], times[stops // 3], first, stop


@dataclass(frozen=True)
class _IntervalLikelihood:
    """ℓ(F) = Σ_i weight_i log P_i, with P_i = F[stop_i] − F[first_i], over 0 = F[0] ≤ … ≤ F[nodes − 1] = 1.

    ℓ is concave. Its derivative in the mass of cell j is D_j = Σ_{i holds j} weight_i / P_i, and F is the maximum if
    and only if D_j ≤ 1 everywhere, with equality wherever there is mass (Gentleman and Geyer 1994).
    """

    first: np.ndarray  # (distinct interval,), like the next two
    stop: np.ndarray
    weight: np.ndarray
    nodes: int

    def maximum(self) -> np.ndarray:
        """Convex minorant steps find the cells with mass, and Newton steps among those cells converge fast."""
        cdf = np.linspace(0, 1, self.nodes)
        for _ in range(_WARM_UP):
            cdf = np.append(0, np.cumsum(np.diff(cdf) * self._mass_gradient(cdf)))
            cdf /= cdf[-1]
        for _ in range(_MAX_ITERATIONS):
            tick("estimating the survival curve")
            excess = self._mass_gradient(cdf) - 1
            if max(excess.max(), -excess[np.diff(cdf) > 0].min()) <= OPTIMALITY:
                return cdf
            cdf = self._newton_step(self._minorant_step(cdf))
        raise NotEstimableError(
            f"Turnbull's estimate missed its optimality conditions by {excess.max():.1g} after {_MAX_ITERATIONS} "
            "rounds. Round lower and upper to the precision at which they were recorded."
        )

    def _probabilities(self, cdf: np.ndarray) -> np.ndarray:
        return cdf[self.stop] - cdf[self.first]

    def _net(self, values: np.ndarray) -> np.ndarray:
        """At each node, the values of the intervals that stop there minus those that start there."""
        return np.bincount(self.stop, values, self.nodes) - np.bincount(self.first, values, self.nodes)

    def _mass_gradient(self, cdf: np.ndarray) -> np.ndarray:
        return -np.cumsum(self._net(self.weight / self._probabilities(cdf)))[:-1]

    def _derivatives(self, cdf: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """∂ℓ/∂F by node; the curvature weight / P² by interval; and the diagonal of −∂²ℓ/∂F² by node."""
        probabilities = self._probabilities(cdf)
        curvature = self.weight / probabilities**2
        diagonal = np.bincount(self.stop, curvature, self.nodes) + np.bincount(self.first, curvature, self.nodes)
        return self._net(self.weight / probabilities), curvature, diagonal

    def _minorant_step(self, cdf: np.ndarray) -> np.ndarray:
        """Groeneboom and Wellner's (1992) step: Newton's, with only the diagonal of the Hessian."""
        gradient, _, diagonal = self._derivatives(cdf)
        return self._line_search(cdf, (gradient / diagonal)[1:-1], diagonal)

    def _newton_step(self, cdf: np.ndarray) -> np.ndarray:
        """Cells without mass stay empty, so the nodes on their two sides are one."""
        distinct = np.append(True, np.diff(cdf) > 0)
        node = np.cumsum(distinct) - 1
        if node[-1] < 2:
            return cdf
        merged = _IntervalLikelihood(node[self.first], node[self.stop], self.weight, node[-1] + 1)
        gradient, curvature, diagonal = merged._derivatives(cdf[distinct])
        return merged._line_search(cdf[distinct], merged._solve(gradient, curvature, diagonal), diagonal)[node]

    def _solve(self, gradient: np.ndarray, curvature: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Newton's direction at the inner nodes. −∂²ℓ/∂F² is the Laplacian of a graph whose edges are the intervals."""
        size, span = self.nodes - 2, self.stop - self.first
        inner = (self.first > 0) & (self.stop <= size)
        width = min(span[inner].max(initial=0), max(1, math.isqrt(_BAND_WORK // size)))
        # The Hessian without its long edges, in LAPACK's lower band form. Short intervals make the heaviest edges.
        near = inner & (span <= width)
        band = -np.bincount(span[near] * size + self.first[near] - 1, curvature[near], (width + 1) * size)
        band = np.vstack([diagonal[1:-1], band.reshape(-1, size)[1:]])
        factor = linalg.cholesky_banded(band, lower=True, check_finite=False), True

        def precondition(vector: np.ndarray) -> np.ndarray:
            return linalg.cho_solve_banded(factor, vector, check_finite=False)

        def hessian(vector: np.ndarray) -> np.ndarray:
            return self._net(curvature * self._probabilities(np.pad(vector, 1)))[1:-1]

        if np.array_equal(near, inner):
            return precondition(gradient[1:-1])
        whole, part = (LinearOperator((size, size), product, dtype=float) for product in (hessian, precondition))
        return cg(whole, gradient[1:-1], rtol=1e-3, maxiter=_CG_STEPS, M=part)[0]

    def _line_search(self, cdf: np.ndarray, direction: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Move the inner nodes and restore their order; halve the move until ℓ rises."""
        probabilities = self._probabilities(cdf)
        for halvings in range(_HALVINGS):
            moved = optimize.isotonic_regression(cdf[1:-1] + direction / 2**halvings, weights=diagonal[1:-1]).x
            trial = np.concatenate([[0.0], moved.clip(0, 1), [1.0]])
            change = self._probabilities(trial - cdf) / probabilities
            # No interval may lose nearly all its probability: from near zero, Newton's method only doubles it.
            if change.min() > -0.9 and self.weight @ np.log1p(change) > 0:
                return trial
        return cdf
