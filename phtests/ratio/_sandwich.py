"""The trend of a hazard ratio, and its shape, with sampling weights, clusters or covariates."""

import numpy as np

from .._core.errors import NotEstimableError
from .._counts.kaplan_meier import hazard_increments, reverse_cumsum
from .._counts.quantiles import equal_cuts
from .._influence.study import Study
from .._nulls.gaussian import Gaussian
from .._thresholds.groups import MAX_SHAPE_PERIODS, MIN_PERIOD_EVENTS
from ._determinant import NO_TREND_VARIANCE


class RobustRatio:
    """Statistics of the form Σ k (dΛ₁ − θ dΛ₀), with k such that the estimate of the constant ratio θ drops out."""

    def __init__(self, study: Study) -> None:
        self.study, self.model, self.table = study, study.group_model, study.table
        (y0, y1), self.hazard = self.model.at_risk, self.model.hazard
        self.overlap = hazard_increments(y0 + y1, y0 * y1)
        first, second = self.hazard @ self.overlap
        self.ratio = second / first
        self.null_hazard = np.outer([1, self.ratio], hazard_increments(y0 + self.ratio * y1, self.table.pooled_events))

    def _influence(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each independent unit's influence on Σ first dΛ₀ + second dΛ₁."""
        gradient = hazard_increments(self.model.at_risk, np.array([first, second]))
        return self.study.influence(self.model, gradient, self.null_hazard)

    def trend(self, weights: np.ndarray, cumulative: bool) -> tuple[float, np.ndarray]:
        """The determinant of the two weights' estimates, and each unit's influence on it."""
        k, table = weights * self.overlap, self.table
        if cumulative:  # each K becomes its integral over the stratum's later times
            tails = np.pad(reverse_cumsum(k * table.widths), ((0, 0), (0, 1)))
            k = (tails[:, 1:] - tails[:, table.starts[1:][table.stratum]]) * (self.overlap > 0)
        (r10, r11), (r20, r21) = k @ self.hazard.T
        (e10, e11), (e20, e21) = k @ self.null_hazard.T
        influence = self._influence(e11 * k[1] - e21 * k[0], e20 * k[0] - e10 * k[1])
        return float(r11 * r20 - r10 * r21), influence

    def z(self, weights: np.ndarray, cumulative: bool) -> float:
        determinant, influence = self.trend(weights, cumulative)
        if not (error := float(np.linalg.norm(influence))) > 0:
            raise NotEstimableError(NO_TREND_VARIANCE)
        return determinant / error

    def changes(self, trends: list[np.ndarray]) -> tuple[Gaussian, int]:
        """The joint normal limit of the shape statistics, each with unit variance, and the number of pairs of periods.

        The two trends come first, then each pair's rise in the ratio, and then its rise in the cumulative ratio.
        """
        table, counted = self.table, self.study.counted
        times, index = table.calendar
        events = np.bincount(index, counted.pooled_events * (self.overlap > 0))
        count = int(np.clip(counted.events.sum(axis=1).min() * 2 // MIN_PERIOD_EVENTS, 2, MAX_SHAPE_PERIODS))
        period = np.searchsorted(equal_cuts(events, count), np.arange(len(times)))
        parts = [self.trend(weights, cumulative) for weights, cumulative in zip(trends, (False, True), strict=True)]
        for current in range(period.max() + 1):  # the relative excess of each period's ratio
            k = self.overlap * (period[index] == current)
            k /= k @ self.null_hazard[1]
            parts.append((k @ (self.hazard[1] - self.ratio * self.hazard[0]), self._influence(-self.ratio * k, k)))

        pooled = table.without_strata()
        hazard = hazard_increments(pooled.at_risk.sum(axis=0), pooled.pooled_events) * pooled.at_risk.all(axis=0)
        hazard_up_to = np.tril(np.bincount(period, hazard))
        early, late = np.triu_indices(len(hazard_up_to), 1)
        means = np.eye(len(hazard_up_to)), hazard_up_to / hazard_up_to.sum(axis=1, keepdims=True)
        rises = np.vstack([mean[late] - mean[early] for mean in means])
        contrasts = np.vstack([np.eye(2, len(parts)), np.pad(rises, ((0, 0), (2, 0)))])
        influence = np.array([values for _, values in parts])
        covariance = contrasts @ (influence @ influence.T) @ contrasts.T
        scale = np.sqrt(np.diag(covariance))
        scale = np.where(scale > 0, scale, np.inf)
        return Gaussian(contrasts @ [value for value, _ in parts] / scale, covariance / np.outer(scale, scale)), len(
            early
        )
