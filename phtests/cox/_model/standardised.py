"""Standardisation (g-computation) from fitted Cox models, with the covariance of the delta method.

Row i of the population has the weight a_i, and the curve C_i of `subject_curves`: its survival, or its incidence of one
cause. The targets are Σ_i a_i C_i(t) at some times, and then the area under that mean curve. Their variance has three
parts: from the coefficients, from the jumps of the baseline hazards, and from sampling the population.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.progress import tick
from ..._counts.curves import from_here
from .._likelihood.baseline import Baseline
from .._likelihood.partial import Likelihood
from .fitted import Fitted
from .subject_curves import weighted_sum_gradient
from .time_grid import Batch, Population, TimeGrid

__all__ = ["Population", "Sampling", "standardise"]


@dataclass(frozen=True)
class Sampling:
    """How a population's rows were drawn."""

    weight: np.ndarray  # (row,)
    unit: np.ndarray | None  # the independent unit of each row; None if a weight counts independent subjects

    def influence(self, deviations: np.ndarray) -> np.ndarray:
        """Each unit's influence on a weighted mean, from the rows' deviations. The squares add up to its variance."""
        parts = deviations * self.weight / self.weight.sum()
        return parts / np.sqrt(np.maximum(self.weight, 1)) if self.unit is None else np.bincount(self.unit, parts)


class _Gradient:
    """The gradient of one population's targets in one cause's model, added up over the batches.

    With r the risks, and A and B as in `subject_curves`, the derivative of the mean curve at time t in the baseline
    hazard of a cell that is not later is  Σ_i a_i r_i A_i − Σ_i a_i r_i B_i C_i(t).  Where B is 1, the second sum is the
    same for all cells of a stratum and block, so it is held once for each such group of cells.
    """

    def __init__(self, grid: TimeGrid, j: int, fit: Likelihood, population: Population) -> None:
        self.grid, self.j, self.fit, self.population = grid, j, fit, population
        self.binned = binned = grid.baselines[j]
        n_cells, n_times = len(binned.hazard), len(grid.at)
        groups = np.arange(n_cells) if grid.is_product_limit else binned.stratum * binned.n_blocks + binned.block
        groups[-1] = -1  # the padding
        self._group = np.unique(groups, return_inverse=True)[1]  # (cell,)
        self._first_sum, self._of_area = np.zeros((2, n_cells))
        self._second_sum = np.zeros((self._group.max() + 1, n_times))
        # Many parameters share a function of time, so the gradient is computed for each distinct one.
        functions, which = np.unique(fit.schedule.functions, axis=1, return_inverse=True)
        self._functions, self._function_of = functions.T, which.ravel()  # (function, block) and (parameter,)
        self._by_column = np.zeros((len(self._functions), n_times + 1, len(population.x)))

    def add(self, batch: Batch, weight: np.ndarray, widths: np.ndarray, at_times: np.ndarray) -> None:
        """`weight` is by (stratum, row), `widths` by (stratum, node), and `at_times` by (stratum, time, row)."""
        a, b = batch.curves.derivative(self.j)
        self._add_baseline(batch, a, b, weight, widths[:, None], at_times)
        self._add_coefficients(batch, a, b, weight, widths)

    def _add_baseline(
        self,
        batch: Batch,
        a: np.ndarray | None,
        b: np.ndarray | None,
        weight: np.ndarray,
        widths: np.ndarray,
        at_times: np.ndarray,
    ) -> None:
        hazard, curve, cells = batch.curves.hazards[self.j], batch.curves.curve, batch.cells[self.j]
        stratum = np.broadcast_to(np.arange(len(cells))[:, None], cells.shape)
        block, node = self.binned.block[cells], batch.nodes[stratum, self.binned.node[cells]]
        if b is None:  # the sums are by (stratum, block, node)
            risk = (hazard.risk * weight[..., None]).swapaxes(1, 2)
            second = risk @ curve
            first = np.zeros_like(second) if a is None else risk @ a
            of_area = weighted_sum_gradient(widths, first, second)
            first, of_area = first[stratum, block, node], of_area[stratum, block, node]
            second, place = batch.at(second, self.grid.at), block
        else:  # a node lies in one block, so the sums are by (stratum, node)
            risk = hazard.times_risk(np.sign(hazard.baseline)) * weight[..., None]
            scaled = risk * b
            first = np.zeros_like(widths[:, 0]) if a is None else np.einsum("srv,srv->sv", risk, a)
            of_area = from_here(widths[:, 0]) * first - np.einsum("srv,srv->sv", scaled, from_here(widths * curve))
            first, of_area = first[stratum, node], of_area[stratum, node]
            second, place = at_times @ scaled, node
        np.add.at(self._first_sum, cells, first)
        np.add.at(self._of_area, cells, of_area)

        # Each stratum of the batch adds once to each of its groups of cells.
        size = second.shape[2]
        is_real = cells < len(self._group) - 1
        sources, one_cell = np.unique((stratum * size + place)[is_real], return_index=True)
        groups, group = np.unique(self._group[cells[is_real][one_cell]], return_inverse=True)
        values = second[sources // size, :, sources % size]
        if len(groups) < len(group):  # another model's strata divide this one's
            self._second_sum[groups] += sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))) @ values
        else:
            self._second_sum[groups[group]] += values

    def _add_coefficients(
        self, batch: Batch, a: np.ndarray | None, b: np.ndarray | None, weight: np.ndarray, widths: np.ndarray
    ) -> None:
        """A coefficient of x g(t) moves C_w by  x Σ_{v ≤ w} g_v h_v (A_v − B_v C_w)."""
        hazard, curve = batch.curves.hazards[self.j], batch.curves.curve
        centres = self.binned.baseline.centres[:, self.population.stratum[batch.rows[:, :1]]]
        x = ((self.population.x[:, batch.rows] - centres) * weight).swapaxes(0, 1)  # (stratum, column, row)
        for total, g in zip(self._by_column, self._functions, strict=True):
            baseline = hazard.baseline * g[:, None]
            if a is not None or b is not None:
                increments = batch.curves.increments[self.j] if (g == 1).all() else hazard.times_risk(baseline)
            loss = hazard.times_risk(baseline.cumsum(axis=2)) if b is None else (increments * b).cumsum(axis=2)
            loss *= curve
            by_node = -(x @ loss)  # (stratum, column, node)
            if a is not None:
                by_node += (x @ (increments * a)).cumsum(axis=2)
            total[:-1] += batch.at(by_node, self.grid.at).sum(axis=0)
            total[-1] += np.einsum("scv,sv->c", by_node, widths)

    def in_parameters(self, target: int) -> np.ndarray:
        """With the baseline hazard held fixed."""
        directions = self.fit.sets.basis.to_original @ self.fit.schedule.directions  # (column, parameter)
        return np.einsum("kc,ck->k", self._by_column[self._function_of, target], directions)

    def in_steps(self, target: int) -> np.ndarray:
        """In the baseline's increment at each step of the likelihood."""
        by_cell = self._of_area
        if target < len(self.grid.at):
            is_counted = self.binned.node <= self.grid.at[target]
            by_cell = np.where(is_counted, self._first_sum - self._second_sum[self._group, target], 0.0)
        return self.fit.sets.by_step(by_cell @ self.binned.binning)


class _MeanCurve:
    """One population's targets.

    Attributes
    ----------
    value : (target,)
    by_row : (target, row), in single precision, since only their spread is needed
    gradients : a `_Gradient` for each cause's model
    """

    def __init__(
        self, grid: TimeGrid, fits: list[Likelihood], rows: list[Population], weight: np.ndarray, cause: int | None
    ) -> None:
        self.value = np.zeros(len(grid.at) + 1)
        self.by_row = np.empty((len(self.value), len(weight)), np.float32)
        self.gradients = [_Gradient(grid, j, fit, rows[j]) for j, fit in enumerate(fits)]
        for batch in grid.batches(rows, cause):
            curve, widths = batch.curves.curve, batch.totals(grid.widths)
            row_weight, at_times = weight[batch.rows] * batch.is_real, batch.at(curve, grid.at)
            targets = np.concatenate([at_times, widths[:, None] @ curve.swapaxes(1, 2)], axis=1)
            self.by_row[:, batch.rows] = targets.swapaxes(0, 1)
            self.value += np.einsum("str,sr->t", targets, row_weight)
            for gradient in self.gradients:
                gradient.add(batch, row_weight, widths, at_times)


class _ModelError:
    """The covariance that estimating one model gives to a target: Σ_e q_e q_e′ / mass_e + D covariance D′.

    q_e is the gradient in the log hazard of step e. That hazard falls with the mean predictor of its risk set, so the
    whole gradient in the parameters is D = the gradient at a fixed baseline − Σ_e q_e z̄_e′.
    """

    def __init__(self, model: Fitted, fit: Likelihood) -> None:
        self.model, self.fit, schedule = model, fit, fit.schedule
        is_informative = fit.curvature.mass > 0
        self._mass, self._hazard = np.where(is_informative, fit.curvature.mass, 1.0), fit.hazard * is_informative
        self._means = fit.curvature.means.T @ schedule.directions  # z̄, by (step, parameter)
        self._means *= schedule.functions[schedule.block]

    def of(self, gradients: list[_Gradient], target: int, sandwich: bool) -> tuple[np.ndarray, np.ndarray]:
        """The covariance between the populations, or its sandwich, as V + U U′: V, and U by (population, unit)."""
        q = np.array([gradient.in_steps(target) for gradient in gradients]) * self._hazard
        d = np.array([gradient.in_parameters(target) for gradient in gradients]) - q @ self._means
        covariance, sets = d @ self.model.covariance @ d.T, self.fit.sets
        if not sandwich:
            return covariance + q / self._mass @ q.T, np.empty((len(q), 0))
        through_parameters = d @ self.model.inverse @ self.fit.influence
        influence = through_parameters + [self.fit.hazard_shares(by_step / self._mass) for by_step in q]
        if sets.data.cluster is None:  # each fit numbers the rows in its own way
            influence[:, sets.order] = influence[:, sets.clusters]
        # A smoothed model's covariance also holds the bias of its shrinkage, which belongs to no unit.
        return covariance - through_parameters @ through_parameters.T, influence


def standardise(
    models: list[Fitted],
    fits: list[Likelihood],
    populations: list[list[Population]],
    sampling: Sampling,
    cause: int | None,
    times: np.ndarray,
    tau: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean curve at `times`, and then its area up to `tau`.

    `models` has a model for each cause, and `fits` their likelihoods. `populations` is by population and model: they
    are all the same rows, with some values changed. `cause` is a position in `models`, or None for survival.

    The causes' events are uncorrelated, so the models' variances add up, unless some model needs a sandwich. The fits
    must then have the same rows in the same order.

    Returns the estimates by (target, population), and their covariance by (target, population, population).
    """
    pairs = list(zip(models, fits, strict=True))
    # A stored model's baseline may be thinned, while the gradient is needed at every step of the likelihood.
    baselines = [Baseline.of(fit, model.baseline.ends, model.baseline.coefficients) for model, fit in pairs]
    grid = TimeGrid(baselines, [model.ties for model in models], times, tau, len(sampling.weight))
    weight = sampling.weight / sampling.weight.sum()
    means = [_MeanCurve(grid, fits, rows, weight, cause) for rows in populations]

    errors, sandwich = [_ModelError(*pair) for pair in pairs], any(model.sandwich for model in models)
    covariances = np.empty((len(times) + 1, len(means), len(means)))
    for target in range(len(covariances)):
        tick("estimating the variance")
        parts = [error.of([mean.gradients[j] for mean in means], target, sandwich) for j, error in enumerate(errors)]
        covariance, of_models = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        of_sampling = np.array([sampling.influence(mean.by_row[target] - mean.value[target]) for mean in means])
        covariances[target] = covariance + of_models @ of_models.T + of_sampling @ of_sampling.T
    return np.column_stack([mean.value for mean in means]), covariances
