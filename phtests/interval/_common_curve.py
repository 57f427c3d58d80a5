"""When strata must share one curve, and how its rows are weighted.

A curve from few subjects is driven by those with the most visits. Under unequal schedules that shifts each stratum's
score sum a little, always the same way, so the shifts of many small strata add up.
"""

import numpy as np
from scipy import stats

from .._counts.visits import unequal_visits
from .._thresholds.visits import MAX_CURVE_BIAS, MIN_OVERLAP_WEIGHT, UNEQUAL_WIDTHS
from ._reading import Intervals

_WIDTH_DIGITS = 9  # widths that differ only by the rounding of a subtraction are equal


def separate_curves_are_biased(intervals: Intervals) -> bool:
    """Whether the strata are small, and the groups' schedules seem to differ."""
    events = intervals.events
    if intervals.stratum[-1] <= MAX_CURVE_BIAS * np.sqrt(events[events > 0].min()):
        return False
    finite = np.isfinite(intervals.upper)
    widths, group = (intervals.upper - intervals.lower)[finite], intervals.group[finite]
    if not widths.any():
        return False
    widths = (widths / widths.max()).round(_WIDTH_DIGITS)
    samples = [widths[group == code] for code in np.flatnonzero(events)]
    if len(samples) > 1 and np.ptp(widths) > 0 and stats.kruskal(*samples).pvalue < UNEQUAL_WIDTHS:
        return True
    return unequal_visits(intervals.upper, finite, intervals.group, intervals.labels) is not None


def overlap_weights(intervals: Intervals) -> np.ndarray:
    """For each row, the fraction of its stratum that is in other groups.

    Two groups then hold the strata in the same proportions, which are those in which the test counts them. So under
    the null one curve is right for both, even if the strata differ in hazard and in their mix of groups.
    """
    sizes = intervals.sizes
    propensity = (sizes / sizes.sum(axis=1, keepdims=True))[intervals.stratum, intervals.group]
    return np.maximum(1 - propensity, MIN_OVERLAP_WEIGHT)
