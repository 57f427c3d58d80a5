"""Curves standardised to the covariates of the whole sample."""

from dataclasses import replace

import numpy as np
from scipy import interpolate

from .._core.matrices import Spectrum
from .._core.progress import tick
from .._counts.curves import from_here, hazard_increments
from .._counts.shares import tie_load
from .._input.sample import Sample
from .._thresholds.curves import GROUPED_TIES
from .study import GroupHazards, Study
from .weighted import WeightedCurves

_CELLS, _GRID = 10_000_000, (30, 5000)  # rows × times of a standardised curve, and the fewest and most times
_AT_ONCE = 2**20  # rows × times
_CERTAIN = 1e6  # the jump, for an average row, at a time that nobody survives
_MOST_STEPS = 50  # of Newton's method, which takes under ten unless nearly all fail at once
_SERIES_BELOW = 1e-2  # where the closed form of `_time_survived` cancels


def _time_survived(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f(u) = 1/u − 1/(eᵘ − 1), the mean share of a period survived by a row that fails in it at rate u; and f′(u)."""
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
    cells : (cell,), the flat (group, slot) places with a failure and a survivor
    cell : (failure,), each one's place among `cells`
    risk : (cause, failure)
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
        jumps = events / at_risk  # Breslow's, from which Newton's method climbs
        for _ in range(_MOST_STEPS):
            self.lived, self.lived_slope = _time_survived((self.risk * jumps[:, self.cell]).sum(axis=0))
            exposure = at_risk - self._totals(self.risk * (1 - self.lived))
            bend = np.array([self._totals(self.risk * risk * self.lived_slope) for risk in self.risk])
            self.jacobian = (np.eye(len(models))[..., None] * exposure + jumps[:, None] * bend).transpose(2, 0, 1)
            step = _solved(self.jacobian, events - jumps * exposure)
            jumps = jumps + step
            if not (np.abs(step) > 1e-10 * jumps.sum(axis=0)).any():
                break
        self.jumps.reshape(len(models), -1)[:, self.cells] = np.maximum(jumps, 0.0)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        """Weighted totals by (cause, cell), of values by (cause, failure)."""
        weight = self.study.weight[self.rows]
        return np.array([np.bincount(self.cell, weight * row, len(self.cells)) for row in values])

    def shares(self, slopes: np.ndarray, direct: list[np.ndarray]) -> np.ndarray:
        """Each unit's part of a statistic with these `slopes` in `jumps`, and `direct` ones in the coefficients."""
        study, count = self.study, len(self.models)
        pulls = np.zeros_like(slopes)  # the statistic's slope in each ψ
        on_cells = _solved(self.jacobian.swapaxes(1, 2), slopes.reshape(count, -1)[:, self.cells])
        pulls.reshape(count, -1)[:, self.cells] = on_cells
        rates = self.risk * self.jumps.reshape(count, -1)[:, self.cells[self.cell]]
        pulled = rates * on_cells[:, self.cell]

        shares = np.zeros(1)
        for cause, model in enumerate(self.models):
            expected = model.risk * study.while_at_risk(pulls[cause] * self.jumps[cause])
            expected[self.rows] -= pulled[cause] * (1 - self.lived)
            shares = shares + study.by_unit(model.event * pulls[cause].take(study.exits) - expected)
            if model.x is not None:
                expected[self.rows] += pulled.sum(axis=0) * self.lived_slope * rates[cause]
                shares += (direct[cause] - model.x @ (study.weight * expected)) @ model.influence
        return shares


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solves a (cell, cause, cause) stack for right-hand sides by (cause, cell)."""
    if len(sides) == 1:
        return sides / matrices[:, 0, 0]
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return np.array([d * sides[0] - b * sides[1], a * sides[1] - c * sides[0]]) / (a * d - b * c)


class _Population:
    """Every subject's curves as a member of one group, on a grid of its event times, and their weighted moments.

    Attributes
    ----------
    clock : (slot,), the group's cumulative baseline hazard of all causes
    grid : (time,), the clock where the curves are exact, from zero
    jumps : (cause, time)
    by_row : (2, row, time), incidence and survival
    means : (2, time)
    moments : for each cause (3, 1 + column, time). They are means of risk × (1, x) times the incidence, the survival,
        and what the causes take from each other within one step.
    """

    def __init__(self, share: np.ndarray, models: list[GroupHazards], x: np.ndarray, jumps: np.ndarray) -> None:
        hazards, n = jumps.cumsum(axis=1), len(share)
        self.clock = hazards.sum(axis=0)
        slots, most = np.flatnonzero(np.diff(self.clock, prepend=0.0)), int(np.clip(_CELLS // n, *_GRID))
        self.thinned = len(slots) > most
        if self.thinned:  # evenly spaced in the root of survival, which bounds the error
            spacing = -np.expm1(-self.clock[slots] / 2)
            before_leaps = np.flatnonzero(np.diff(spacing) > spacing[-1] / most)
            slots = slots[np.union1d(np.searchsorted(spacing, np.linspace(0, spacing[-1], most)), before_leaps)]
        self.grid = np.append(0.0, self.clock[slots])
        self.jumps = np.diff(np.pad(hazards[:, slots], ((0, 0), (2, 0))), axis=1)

        risks = np.array([np.ones(n) if model.x is None else np.exp(model.beta @ x) for model in models])
        factors = [np.vstack([np.ones(n), x]) * risk * share for risk in risks]
        self.by_row = np.empty((2, n, len(self.grid)), np.float32)  # only their spread is needed
        self.moments = [np.zeros((3, len(factor), len(self.grid))) for factor in factors]
        self.means = np.zeros((2, len(self.grid)))
        for first in range(0, n, size := max(1, _AT_ONCE // len(self.grid))):
            tick("standardising")
            rows = slice(first, first + size)
            total = risks[:, rows].T @ self.jumps
            survival = np.exp(-total.cumsum(axis=1))
            failing = -np.diff(survival, axis=1, prepend=1.0)
            own = hazard_increments(total, np.outer(risks[0, rows], self.jumps[0]))
            both = np.array([np.cumsum(failing * own, axis=1), survival])
            self.by_row[:, rows] = both
            self.means += share[rows] @ both
            for moments, factor in zip(self.moments, factors, strict=True):
                moments[:2] += factor[:, rows] @ both
            if len(models) > 1:
                within = np.where(total > 0, hazard_increments(total, failing) - survival, 0.0)
                self.moments[0][2] += factors[0][:, rows] @ (within * (1 - own))
                self.moments[1][2] -= factors[1][:, rows] @ (within * own)
        self.incidence, self.survival = (
            interpolate.pchip_interpolate(self.grid, mean, self.clock) if self.thinned else self.by_slot(mean)
            for mean in self.means
        )

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        return np.interp(self.clock, self.grid, values)

    def on_grid(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `by_slot`."""
        place = self.by_slot(np.arange(len(self.grid), dtype=float))
        below, size = place.astype(int), len(self.grid) + 1
        upper = weights * (place - below)
        return (np.bincount(below, weights - upper, size) + np.bincount(below + 1, upper, size))[:-1]


def _slopes(moments: np.ndarray, weights: np.ndarray, own_cause: bool) -> np.ndarray:
    """The weighted sum's slope in each jump of one cause's baseline hazard."""
    (incidence, survival, within), later = moments, from_here(weights[0])
    lost = from_here(weights[0] * incidence) - later * incidence + from_here(weights[1] * survival)
    return later * (within + survival if own_cause else within) - lost


def _with_modifiers(sample: Sample) -> tuple[Sample, list[np.ndarray]]:
    """The sample with its products among the covariates; and each group's covariates for all rows, by (row, column)."""
    assert sample.covariates is not None and sample.group is not None
    if sample.modifiers is None:
        return sample, [sample.covariates] * len(sample.labels)
    own = sample.modifiers[np.arange(len(sample.group)), sample.group]
    columns = np.column_stack([np.eye(len(sample.labels))[sample.group], sample.covariates, own])
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    products, start = columns.T @ columns, columns.shape[1] - own.shape[1]
    # In a pair of groups, the product for one of them may repeat the other columns.
    ranks = [Spectrum(products[:end, :end]).kept.sum() for end in range(start, len(products) + 1)]
    kept = np.flatnonzero(np.diff(ranks) > 0)
    under = [np.column_stack([sample.covariates, values[:, kept]]) for values in sample.modifiers.swapaxes(0, 1)]
    names = (*sample.covariate_names, *(sample.modifier_names[position] for position in kept))
    covariates = np.column_stack([sample.covariates, own[:, kept]])
    return replace(sample, covariates=covariates, covariate_names=names, modifiers=None), under


class StandardisedCurves(WeightedCurves):
    """Each subject's curve as a member of a group, averaged over the subjects of all groups."""

    def __init__(self, study: Study, cells: np.ndarray | None = None) -> None:
        sample, under = _with_modifiers(study.sample)
        super().__init__(study if sample is study.sample else Study(sample, study.counts), cells)
        self.baselines = _Baselines(self.study, self.models)
        self.share = self.study.subject_weight / self.study.subject_weight.sum()
        self.populations = [
            _Population(self.share, self.models, self.study.centred(values), self.baselines.jumps[:, g])
            for g, values in enumerate(under)
        ]
        self.incidence = np.array([people.incidence for people in self.populations])
        self.survival = np.array([people.survival for people in self.populations])

    def _model(self, event: np.ndarray, events: np.ndarray) -> GroupHazards:
        """Breslow's treatment of heavy ties would shrink the coefficients, and so adjust too little."""
        counted = self.study.counted
        heavy = tie_load(counted.ended.ravel(), counted.at_risk.ravel()) > GROUPED_TIES * counted.ended.sum()
        return self.study.model(event, events, self.study.sample.group, "grouped" if heavy else "breslow")

    def _shares(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None) -> np.ndarray:
        tick("estimating the variance")
        people, study = self.populations[g], self.study
        weights = np.array([on_incidence, 0 * on_incidence if on_survival is None else on_survival])
        coarse = np.array([people.on_grid(row) for row in weights])
        by_row = sum(curves @ row.astype(np.float32) for curves, row in zip(people.by_row, coarse, strict=True))
        sampling = study.by_unit((by_row - np.sum(people.means * coarse)) * self.share / study.weight)

        slopes, direct = np.zeros_like(self.baselines.jumps), []
        for cause, moments in enumerate(people.moments):
            by_slot = np.array([people.by_slot(row) for row in moments[:, 0]])
            if people.thinned:  # one slot is a small part of a step
                by_slot[2] = 0.0
            slopes[cause, g] = _slopes(by_slot, weights, cause == 0)
            direct.append(_slopes(moments[:, 1:], coarse, cause == 0) @ people.jumps[cause])
        return sampling + self.baselines.shares(slopes, direct)
