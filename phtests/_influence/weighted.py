"""Weighted curves, with a sandwich variance."""

import numpy as np

from .._core.confidence import Estimate
from .._counts.curves import Curves
from .study import GroupHazards, Study

_BAND_TIMES = 60  # at which standard errors are exact; each costs a pass over the rows
_FEW_ROWS = 20_000  # up to which those passes take a negligible time


class WeightedCurves(Curves):
    """The curves of a study without strata.

    If the weights standardise over strata, `cells` gives each row's (stratum, group). The cells' total weights are then
    fixed, so only the variation within cells adds to the variance.
    """

    def __init__(self, study: Study, cells: np.ndarray | None = None) -> None:
        super().__init__(study.table)
        self.study, self.counted, self.cells = study, study.counted, cells
        sample, table = study.sample, study.table
        self.models = [self._model(sample.event, table.events)]
        if sample.competing is not None and table.competing is not None:
            self.models.append(self._model(sample.competing, table.competing))

    def _model(self, event: np.ndarray, events: np.ndarray) -> GroupHazards:
        return self.study.model(event, events, self.study.sample.group)

    def _uncentred_influence(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None) -> np.ndarray:
        by_cause = []
        for model, gradient in zip(self.models, self.gradient(g, on_incidence, on_survival), strict=False):
            by_group = np.zeros_like(model.events)
            by_group[g] = gradient
            by_cause.append(self.study.influence(model, by_group, model.hazard))
        return np.sum(by_cause, axis=0)

    def influence(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None = None) -> np.ndarray:
        influence = self._uncentred_influence(g, on_incidence, on_survival)
        if self.cells is None:
            return influence
        # A row that stands for w subjects has √w times the influence of each.
        subjects = np.ones(len(influence)) if self.study.counts is None else self.study.counts
        sizes, root = np.bincount(self.cells, subjects)[self.cells], np.sqrt(subjects)
        centred = influence - root * np.bincount(self.cells, root * influence)[self.cells] / sizes
        return np.where(sizes > 1, centred * np.sqrt(sizes / np.maximum(sizes - 1, 1)), influence)

    def _band_slots(self, g: int) -> np.ndarray:
        slots = np.flatnonzero(self.table.events[g])
        return slots[np.unique(np.linspace(0, len(slots) - 1, min(_BAND_TIMES, len(slots))).round().astype(int))]

    def _error_at(self, g: int, slot: int) -> float:
        return float(np.linalg.norm(self.influence(g, self.point_weights(self.table.time[slot]))))

    def _interpolated(self, g: int, errors: dict[int, float]) -> np.ndarray:
        """Between the slots that have an exact standard error, the variance is linear in the incidence."""
        slots, incidence = sorted(errors), self.incidence[g]
        variances = [errors[slot] ** 2 for slot in slots]
        return np.sqrt(np.interp(incidence, [0.0, *incidence[slots]], [0.0, *variances]))

    def standard_errors(self, g: int) -> np.ndarray:
        return self._interpolated(g, {slot: self._error_at(g, slot) for slot in self._band_slots(g)})

    def standard_errors_near_median(self, g: int, level: float) -> np.ndarray:
        """Works outwards from the median, and stops on each side once the confidence band excludes a half."""
        if len(self.study.weight) <= _FEW_ROWS:
            return self.standard_errors(g)
        slots, errors = self._band_slots(g), {}
        middle = np.searchsorted(self.incidence[g, slots], 0.5)
        for side in (slots[:middle][::-1], slots[middle:]):
            for slot in side:
                errors[slot] = self._error_at(g, slot)
                survival = Estimate.from_standard_error(self.survival[g, slot], errors[slot], "log-log")
                lower, upper = survival.limits(level)
                if not lower <= 0.5 <= upper:
                    break
        return self._interpolated(g, errors)
