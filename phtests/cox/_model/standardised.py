"""Standardisation (g-computation) from fitted Cox models, with the covariance of the delta method.

Row i of the population has the weight a_i, and the curve C_i of `subject_curves`: its survival, or its incidence of one
cause. The targets are Σ_i a_i C_i(t) at some times, and then the area under that mean curve. Their variance has three
parts: from the coefficients, from the jumps of the baseline hazards, and from sampling the population.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._core.confidence import Estimate
from ..._core.progress import tick
from ..._counts.kaplan_meier import reverse_cumsum
from .._likelihood.baseline import Baseline
from .._likelihood.partial import Likelihood
from .fitted import Fitted
from .time_grid import Batch, HazardGrid, Population, padded_ranges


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
    hazard of a cell that is not later is  Σ_i a_i r_i A_i − Σ_i a_i r_i B_i C_i(t).  Where B is 1, the second sum is
    the same for all cells of a stratum and block, so it is held once for each such pair.
    """

    def __init__(self, grid: HazardGrid, j: int, fit: Likelihood, population: Population) -> None:
        self.grid, self.j, self.fit, self.population = grid, j, fit, population
        self.binned = binned = grid.baselines[j]
        n_cells, n_times = len(binned.hazard), len(grid.at)
        self._second_of = np.arange(n_cells) if grid.is_product_limit else binned.pair  # (cell,)
        self._first_sum, self._of_area = np.zeros((2, n_cells))
        self._second_sum = np.zeros((self._second_of[-1] + 1, n_times))
        # Many parameters share a function of time, so the gradient is computed for each distinct one.
        functions, which = np.unique(fit.schedule.functions, axis=1, return_inverse=True)
        self._functions, self._function_of = functions.T, which.ravel()  # (function, block) and (parameter,)
        self._by_column = np.zeros((len(self._functions), n_times + 1, len(population.x)))

    def add(self, batch: Batch, weight: np.ndarray, widths: np.ndarray, at_times: np.ndarray) -> None:
        """`weight` is by (stratum, row), `widths` by (stratum, node), and `at_times` by (stratum, time, row)."""
        hazard, curve, (a, b) = batch.curves.hazards[self.j], batch.curves.curve, batch.curves.derivative(self.j)
        strata = self.population.stratum[batch.rows[:, 0]]
        cells = padded_ranges(self.binned.cell_starts, strata)

        first = np.zeros(cells.shape) if a is None else hazard.totals(weight, a)
        if b is None and hazard.has_few_blocks:  # adding up the rows first saves a pass over them
            later = reverse_cumsum(widths[:, None] * ((hazard.risk.swapaxes(1, 2) * weight[:, None]) @ curve))
            later = later[hazard.stratum, hazard.block, hazard.node]
        else:
            later = reverse_cumsum(widths[:, None] * curve)
            later = hazard.totals(weight, later if b is None else later * b)
        np.add.at(self._first_sum, cells, first)
        np.add.at(self._of_area, cells, reverse_cumsum(widths)[hazard.stratum, hazard.node] * first - later)

        weighted = at_times.swapaxes(1, 2) * weight[..., None]  # (stratum, row, time)
        if b is None:
            pairs = padded_ranges(self.binned.pair_starts, strata)
            _add_rows(self._second_sum, pairs, hazard.risk.swapaxes(1, 2) @ weighted)
        else:
            _add_rows(self._second_sum, cells, hazard.times_cell_risk(b) @ weighted)

        # A coefficient of x g(t) moves C_w by  x Σ_{v ≤ w} g_v h_v (A_v − B_v C_w).
        x = self.binned.centred(self.population, batch.rows) * weight[:, None]
        for total, g in zip(self._by_column, self._functions[:, self.binned.block[cells]], strict=True):
            scaled = hazard if (g == 1).all() else replace(hazard, baseline=hazard.baseline * g)
            loss = scaled.cumulative() if b is None else (scaled.increments * b).cumsum(axis=2)
            loss *= curve
            by_node = -(x @ loss)  # (stratum, column, node)
            if a is not None:
                by_node += (x @ (scaled.increments * a)).cumsum(axis=2)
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
            by_cell = np.where(is_counted, self._first_sum - self._second_sum[self._second_of, target], 0.0)
        return self.fit.sets.by_step(by_cell @ self.binned.binning)


def _add_rows(total: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """``np.add.at(total, index, values)`` for an index by (stratum, cell), which is slow if done that way."""
    if len(index) == 1:  # one stratum's indices are consecutive
        total[index[0, 0] : index[0, -1] + 1] += values[0]
        return
    distinct, which = np.unique(index.ravel(), return_inverse=True)
    adding = sparse.csc_array((np.ones(index.size), which, np.arange(index.size + 1)))
    total[distinct] += adding @ values.reshape(index.size, -1)


class _MeanCurve:
    """One population's targets.

    Attributes
    ----------
    value : (target,)
    by_row : (target, row), in single precision, since only their spread is needed
    gradients : a `_Gradient` for each cause's model
    """

    def __init__(
        self, grid: HazardGrid, fits: list[Likelihood], rows: list[Population], weight: np.ndarray, cause: int | None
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
        covariance, sets = d @ self.model.estimates.covariance @ d.T, self.fit.sets
        if not sandwich:
            return covariance + q / self._mass @ q.T, np.empty((len(q), 0))
        through_parameters = d @ self.model.estimates.inverse_information @ self.fit.influence
        influence = through_parameters + [self.fit.martingale_residuals(by_step / self._mass) for by_step in q]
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
    start: float = -np.inf,
) -> Estimate:
    """The mean curve at `times`, and then its area up to `tau`, by (target, population).

    With a `start`, each row's curve is conditional on no event by then, and the area begins there.

    `models` has a model for each cause, and `fits` their likelihoods. `populations` is by population and model: they
    are all the same rows, with some values changed. `cause` is a position in `models`, or None for survival.

    The causes' events are uncorrelated, so the models' variances add up, unless some model needs a sandwich. The fits
    must then have the same rows in the same order.
    """
    pairs = list(zip(models, fits, strict=True))
    # A stored model's baseline may be thinned, while the gradient is needed at every step of the likelihood.
    baselines = [
        Baseline.of(fit, model.estimates.baseline.ends, model.estimates.baseline.coefficients) for model, fit in pairs
    ]
    grid = HazardGrid(baselines, [model.spec.ties for model in models], times, tau, len(sampling.weight), start)
    weight = sampling.weight / sampling.weight.sum()
    means = [_MeanCurve(grid, fits, rows, weight, cause) for rows in populations]

    errors, sandwich = [_ModelError(*pair) for pair in pairs], any(model.spec.robust for model in models)
    covariances = np.empty((len(times) + 1, len(means), len(means)))
    for target in range(len(covariances)):
        tick("estimating the variance")
        parts = [error.of([mean.gradients[j] for mean in means], target, sandwich) for j, error in enumerate(errors)]
        covariance, of_models = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        of_sampling = np.array([sampling.influence(mean.by_row[target] - mean.value[target]) for mean in means])
        covariances[target] = covariance + of_models @ of_models.T + of_sampling @ of_sampling.T
    return Estimate.from_covariance(np.column_stack([mean.value for mean in means]), covariances)
