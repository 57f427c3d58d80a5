"""Median survival times, with the interval of Brookmeyer and Crowley (1982) on the log-minus-log scale."""

import numpy as np
from scipy import special

from .._counts.curves import Curves, median_time

_MAX_Z = 38.0  # beyond it, a normal tail probability underflows
_BISECTIONS = 45  # which find z to 1e-12


class Median:
    """The time at which a group's curve crosses a half, and the times at which its confidence limits do.

    With z(t) = {log(−log S) − log(−log ½)} / se, the limits are the first times at which z(t) reaches ∓ the critical
    value. A time that is not reached is infinite. At S = 0 there is no band, so, as in R, that gives no upper limit.
    """

    def __init__(self, curves: Curves, g: int, level: float) -> None:
        incidence, time = curves.incidence[g], curves.table.time
        self.value = median_time(time, incidence)
        self.influence = curves.influence(g, curves.point_weights(self.value))

        slots = np.flatnonzero(curves.table.events[g])
        survival, errors = np.clip(1 - incidence[slots], 0, 1), curves.standard_errors_near_median(g, level)[slots]
        hazard = -np.log(survival)
        z = np.log(hazard / np.log(2)) * survival * hazard / errors
        z = np.where(np.isnan(z) | (survival < 1e-12), np.where(survival > 0.5, -np.inf, 0.0), z)
        self.times, self.running_max_z = np.append(time[slots], np.inf), np.maximum.accumulate(z)

    def interval(self, critical: float) -> np.ndarray:
        """The median and its limits, for a band whose half-width is `critical` standard errors."""
        lower, upper = self.times[np.searchsorted(self.running_max_z, [-critical, critical])]
        return np.array([self.value, min(lower, self.value), max(upper, self.value)])


class MedianContrast:
    """A difference or log ratio of medians, with Zou and Donner's (2008) interval from their asymmetric ones."""

    def __init__(self, other: Median, reference: Median, logarithm: bool) -> None:
        self.medians, self.logarithm = (other, reference), logarithm
        norms = np.linalg.norm(other.influence) * np.linalg.norm(reference.influence)
        self.correlation = float(other.influence @ reference.influence / norms) if norms > 0 else 0.0

    def _combined(self, a: float, b: float) -> float:
        return float(np.sqrt(max(a * a + b * b - 2 * self.correlation * a * b, 0))) if np.isfinite(a + b) else np.inf

    def interval(self, critical: float) -> np.ndarray:
        limits = np.array([median.interval(critical) for median in self.medians])
        other, reference = np.log(limits) if self.logarithm else limits
        below = self._combined(other[0] - other[1], reference[2] - reference[0])
        above = self._combined(other[2] - other[0], reference[0] - reference[1])
        return other[0] - reference[0] + np.array([0, -below, above])

    def p_value(self) -> float:
        """One minus the lowest confidence level at which the interval includes zero."""
        excluding, including = 0.0, _MAX_Z
        for _ in range(_BISECTIONS):
            _, lower, upper = self.interval(middle := (excluding + including) / 2)
            excluding, including = (excluding, middle) if lower <= 0 <= upper else (middle, including)
        return float(2 * special.ndtr(-excluding))
