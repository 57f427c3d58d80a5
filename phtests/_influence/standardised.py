"""The groups' curves, standardised to the covariates of the whole sample (g-computation)."""

from dataclasses import replace

import numpy as np
from scipy import interpolate

from .._core.matrices import Spectrum
from .._core.progress import tick
from .._counts.kaplan_meier import reverse_cumsum
from .._counts.quantiles import total_tied_fraction
from .._input.sample import Sample
from .._thresholds.curves import GROUPED_TIES
from ..cox._model.subject_curves import CauseHazard, SubjectCurves
from .study import GroupHazards, Study
from .weighted import WeightedCurves

_CELLS, _GRID = 10_000_000, (30, 5000)  # rows × times of a standardised curve, and the fewest and most times
_BATCH = 2**16  # rows × times at once, which stays in the cache
_CERTAIN = 1e6  # the jump, for an average row, at a time that nobody survives
_MOST_STEPS = 50  # of Newton's method, which takes by_group ten unless nearly all fail at once
_SERIES_BELOW = 1e-2  # where the closed form of `_time_survived` cancels


def _time_survived(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f(u) = 1/u − 1/(eᵘ − 1), the mean fraction of a period survived by a failure at rate u; and f′(u)."""
    small, safe = u < _SERIES_BELOW, np.clip(u, _SERIES_BELOW, None)
    odds = 1 / np.expm1(np.minimum(safe, 700.0))
    value = np.where(small, 0.5 - u / 12 + u**3 / 720, 1 / safe - odds)
    return value, np.where(small, u**2 / 240 - 1 / 12, odds * (1 + odds) - 1 / safe**2)


class _Baselines:
    """The jumps a of each cause's baseline hazard, with each event time taken as a period of constant rates.

    A row with risks r survives the period with chance exp(−u), where u = Σ r a over the causes. The jumps solve

        ψ = Σ w (δ − r a e) = 0  for each cause,

    where e is 1 for a survivor and f(u) for a row that fails. For one cause this is Kalbfleisch and Prentice's
    estimate. If every r is 1 it gives the Kaplan-Meier and Aalen-Johansen curves, however heavy the ties.

    Attributes
    ----------
    jumps : (cause, group, slot)
    rows : (failure,), those that end in any cause
    cells : (cell,), the flat (group, slot) positions with a failure and a survivor
    cell : (failure,), each one's position among `cells`
    risk : (cause, failure)
    exposed, exposed_derivative : (failure,), f(u) and f′(u)
    jacobian : (cell, cause, cause), −∂ψ/∂a
    """

    def __init__(self, study: Study, models: list[GroupHazards]) -> None:
        self.study, self.models, counted = study, models, study.counted
        survived = counted.at_risk > counted.ended
        self.jumps = np.array([model.hazard for model in models]) * np.where(survived, 1.0, _CERTAIN)
        self.rows = np.flatnonzero(np.any([model.event for model in models], axis=0) & survived.take(study.exits))
        self.cells, self.cell = np.unique(study.exits[self.rows], return_inverse=True)
        self.risk = np.array([np.broadcast_to(model.risk, len(study.weight))[self.rows] for model in models])

        at_risk = np.array([model.at_risk.take(self.cells) for model in models])
        events = np.array([model.events.take(self.cells) for model in models])
        jumps = events / at_risk  # Breslow's, as the start of Newton's method
        for _ in range(_MOST_STEPS):
            self.exposed, self.exposed_derivative = _time_survived((self.risk * jumps[:, self.cell]).sum(axis=0))
            exposure = at_risk - self._totals(self.risk * (1 - self.exposed))
            curvature = np.array([self._totals(self.risk * risk * self.exposed_derivative) for risk in self.risk])
            self.jacobian = (np.eye(len(models))[..., None] * exposure + jumps[:, None] * curvature).transpose(2, 0, 1)
            step = _solved(self.jacobian, events - jumps * exposure)
            jumps = jumps + step
            if not (np.abs(step) > 1e-10 * jumps.sum(axis=0)).any():
                break
        self.jumps.reshape(len(models), -1)[:, self.cells] = np.maximum(jumps, 0.0)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        """Weighted totals by (cause, cell), of values by (cause, failure)."""
        weight = self.study.weight[self.rows]
        return np.array([np.bincount(self.cell, weight * row, len(self.cells)) for row in values])

    def influence(self, in_jumps: np.ndarray, in_coefficients: list[np.ndarray]) -> np.ndarray:
        """Each unit's influence on a statistic, from its gradient in `jumps` and in each cause's coefficients."""
        study, count = self.study, len(self.models)
        in_equations = np.zeros_like(in_jumps)  # the statistic's gradient in each ψ
        on_cells = _solved(self.jacobian.swapaxes(1, 2), in_jumps.reshape(count, -1)[:, self.cells])
        in_equations.reshape(count, -1)[:, self.cells] = on_cells
        rates = self.risk * self.jumps.reshape(count, -1)[:, self.cells[self.cell]]  # (cause, failure)
        weighted_rates = rates * on_cells[:, self.cell]

        influence = np.zeros(1)
        for cause, model in enumerate(self.models):
            expected = model.risk * study.while_at_risk(in_equations[cause] * self.jumps[cause])
            expected[self.rows] -= weighted_rates[cause] * (1 - self.exposed)
            influence = influence + study.by_unit(model.event * in_equations[cause].take(study.exits) - expected)
            if model.x is not None:
                expected[self.rows] += weighted_rates.sum(axis=0) * self.exposed_derivative * rates[cause]
                influence += (in_coefficients[cause] - model.x @ (study.weight * expected)) @ model.influence
        return influence


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solves a (cell, cause, cause) stack for right-hand sides by (cause, cell)."""
    if len(sides) == 1:
        return sides / matrices[:, 0, 0]
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return np.array([d * sides[0] - b * sides[1], a * sides[1] - c * sides[0]]) / (a * d - b * c)


class _GroupCurves:
    """Every subject's curves as a member of one group, on a grid of its event times, and their weighted means.

    Attributes
    ----------
    total_hazard : (slot,), the group's cumulative baseline hazard of all causes
    grid : (time,), the values of `total_hazard` at which the curves are exact, from zero
    jumps : (cause, time)
    by_row : (2, row, time), incidence and survival
    means : (2, time)
    moments : for each cause (3, 1 + column, time). They are means of risk × (1, x) times the incidence, the survival,
        and the derivative of the incidence's step in that cause's hazard.
    """

    def __init__(self, weight: np.ndarray, models: list[GroupHazards], x: np.ndarray, jumps: np.ndarray) -> None:
        hazards, n = jumps.cumsum(axis=1), len(weight)
        self.total_hazard = hazards.sum(axis=0)
        slots, most = np.flatnonzero(np.diff(self.total_hazard, prepend=0.0)), int(np.clip(_CELLS // n, *_GRID))
        self.thinned = len(slots) > most
        if self.thinned:  # evenly spaced in the root of survival, which bounds the error
            spacing = -np.expm1(-self.total_hazard[slots] / 2)
            before_large_jumps = np.flatnonzero(np.diff(spacing) > spacing[-1] / most)
            slots = slots[np.union1d(np.searchsorted(spacing, np.linspace(0, spacing[-1], most)), before_large_jumps)]
        self.grid = np.append(0.0, self.total_hazard[slots])
        self.jumps = np.diff(np.pad(hazards[:, slots], ((0, 0), (2, 0))), axis=1)

        risks = np.array([np.ones(n) if model.x is None else np.exp(model.beta @ x) for model in models])
        factors = [np.vstack([np.ones(n), x]) * risk * weight for risk in risks]
        self.by_row = np.empty((2, n, len(self.grid)), np.float32)  # only their spread is needed
        self.moments = [np.zeros((3, len(factor), len(self.grid))) for factor in factors]
        self.means = np.zeros((2, len(self.grid)))
        for first in range(0, n, size := max(1, _BATCH // len(self.grid))):
            tick("standardising")
            rows = slice(first, first + size)
            curves = SubjectCurves(list(map(CauseHazard.proportional, risks[:, rows], self.jumps)), cause=0)
            for k, (curve,) in enumerate((curves.curve, curves.survival)):
                self.by_row[k, rows] = curve
                self.means[k] += weight[rows] @ curve
                for moments, factor in zip(self.moments, factors, strict=True):
                    moments[k] += factor[:, rows] @ curve
            for cause, (moments, factor) in enumerate(zip(self.moments, factors, strict=True)):
                moments[2] += factor[:, rows] @ curves.step_derivative(cause)[0]
        self.incidence, self.survival = (
            interpolate.pchip_interpolate(self.grid, mean, self.total_hazard) if self.thinned else self.by_slot(mean)
            for mean in self.means
        )

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        return np.interp(self.total_hazard, self.grid, values)

    def on_grid(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `by_slot`."""
        position = self.by_slot(np.arange(len(self.grid), dtype=float))
        below, size = position.astype(int), len(self.grid) + 1
        upper = weights * (position - below)
        return (np.bincount(below, weights - upper, size) + np.bincount(below + 1, upper, size))[:-1]


def _gradient(moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of Σ (weights[0] F + weights[1] S) in each jump of one cause's baseline hazard.

    For v ≤ w,  ∂F_w / ∂h_v = the step's derivative − (F_w − F_v),  and  ∂S_w / ∂h_v = −S_w.
    """
    incidence, survival, step = moments
    return reverse_cumsum(weights[0]) * (step + incidence) - reverse_cumsum(
        weights[0] * incidence + weights[1] * survival
    )


def _with_modifiers(sample: Sample) -> tuple[Sample, list[np.ndarray]]:
    """The sample with the interactions of group and covariates among its covariates.

    Also returns, for each group, the covariates that all rows would have as its members, by (row, column).
    """
    assert sample.covariates is not None and sample.group is not None
    if sample.modifiers is None:
        return sample, [sample.covariates] * len(sample.labels)
    observed = sample.modifiers[np.arange(len(sample.group)), sample.group]
    columns = np.column_stack([np.eye(len(sample.labels))[sample.group], sample.covariates, observed])
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    gram, start = columns.T @ columns, columns.shape[1] - observed.shape[1]
    # In a pair of groups, the interaction for one of them may be collinear with the other columns.
    ranks = [Spectrum(gram[:end, :end]).kept.sum() for end in range(start, len(gram) + 1)]
    new = np.flatnonzero(np.diff(ranks) > 0)
    by_group = [np.column_stack([sample.covariates, values[:, new]]) for values in sample.modifiers.swapaxes(0, 1)]
    names = (*sample.covariate_names, *(sample.modifier_names[position] for position in new))
    covariates = np.column_stack([sample.covariates, observed[:, new]])
    return replace(sample, covariates=covariates, covariate_names=names, modifiers=None), by_group


class StandardisedCurves(WeightedCurves):
    """Each subject's curve as a member of a group, averaged over the subjects of all groups."""

    def __init__(self, study: Study, cells: np.ndarray | None = None) -> None:
        sample, by_group = _with_modifiers(study.sample)
        super().__init__(study if sample is study.sample else Study(sample, study.counts), cells)
        self.baselines = _Baselines(self.study, self.models)
        self.weight = self.study.subject_weight / self.study.subject_weight.sum()
        self.groups = [
            _GroupCurves(self.weight, self.models, self.study.centred(values), self.baselines.jumps[:, g])
            for g, values in enumerate(by_group)
        ]
        self.incidence = np.array([group.incidence for group in self.groups])
        self.survival = np.array([group.survival for group in self.groups])

    def _model(self, event: np.ndarray, events: np.ndarray) -> GroupHazards:
        """Breslow's treatment of heavy ties would shrink the coefficients, and so adjust too little."""
        counted = self.study.counted
        heavy = total_tied_fraction(counted.ended.ravel(), counted.at_risk.ravel()) > GROUPED_TIES * counted.ended.sum()
        return self.study.model(event, events, self.study.sample.group, "grouped" if heavy else "breslow")

    def _uncentred_influence(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None) -> np.ndarray:
        tick("estimating the variance")
        group, study = self.groups[g], self.study
        weights = np.array([on_incidence, 0 * on_incidence if on_survival is None else on_survival])
        on_grid = np.array([group.on_grid(row) for row in weights])
        by_row = sum(curves @ row.astype(np.float32) for curves, row in zip(group.by_row, on_grid, strict=True))
        of_sampling = study.by_unit((by_row - np.sum(group.means * on_grid)) * self.weight / study.weight)

        in_jumps, in_coefficients = np.zeros_like(self.baselines.jumps), []
        for cause, moments in enumerate(group.moments):
            by_slot = np.array([group.by_slot(row) for row in moments[:, 0]])
            if group.thinned:  # one slot is a small part of a step, so the causes hardly compete within it
                by_slot[2] = by_slot[1] if cause == 0 else 0.0
            in_jumps[cause, g] = _gradient(by_slot, weights)
            in_coefficients.append(_gradient(moments[:, 1:], on_grid) @ group.jumps[cause])
        return of_sampling + self.baselines.influence(in_jumps, in_coefficients)
