"""Restricted mean survival times, and how far follow-up supports them."""

import numpy as np

from .._core.compiled import kernel
from .._core.errors import NotEstimableError
from .table import Table


def stratum_weights(table: Table) -> np.ndarray:
    """Each stratum's weight, which is proportional to its size, or zero if it lacks a group."""
    sizes = table.sizes.sum(axis=0) * table.sizes.all(axis=0)
    if not sizes.any():
        raise NotEstimableError("No stratum holds every group, so the groups do not overlap. Use coarser strata.")
    return sizes / sizes.sum()


def _last_slots(table: Table) -> np.ndarray:
    """The last slot with anyone at risk, by (group, stratum)."""
    slots = np.where(table.at_risk > 0, np.arange(len(table.time)), 0)
    return np.maximum.reduceat(slots, table.starts[:-1], axis=1)


def follow_up_end(table: Table, stratum_weight: np.ndarray) -> float:
    """The last time at which every group's curve is known, in each stratum of positive weight."""
    last = _last_slots(table)[:, stratum_weight > 0]
    ends = table.time[last]
    # A stratum's curve is known for ever once it reaches zero, as those of small strata soon do.
    unfinished = np.take_along_axis(table.at_risk, last, axis=1) > np.take_along_axis(table.ended, last, axis=1)
    return float(min(ends.max(axis=1).min(), ends[unfinished].min(initial=np.inf)))


def gaps(table: Table) -> np.ndarray:
    """Flags, by (group, slot), where all at risk leave although others of their group and stratum come later."""
    if table.entering is None:
        return np.zeros(table.at_risk.shape, bool)
    emptied = (table.at_risk == table.leaving) & (table.at_risk > 0)
    return emptied & (np.arange(len(table.time)) < _last_slots(table)[:, table.stratum])


@kernel
def restricted_means(
    at_risk: np.ndarray,
    events: np.ndarray,
    time: np.ndarray,
    starts: np.ndarray,
    stratum_weight: np.ndarray,
    tau: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Restricted means and variances, shaped (replicate, group), and the most that one event could change a mean.

    With stratum weights w and A_s(t) the area under stratum s's Kaplan-Meier curve from t to tau,

        mean = Σ_s w_s A_s(0),    variance = Σ_s Σ_t {w_s A_s(t)}² d / {Y (Y − d)}.

    This runs for every resample, so it keeps a running product and does not store the curves of `kaplan_meier`.
    """
    leverage = 0.0
    size, k, m = events.shape
    mean, variance, survival = np.zeros((size, k)), np.zeros((size, k)), np.empty(m)
    for b in range(size):
        for g in range(k):
            for s in range(len(stratum_weight)):
                product = 1.0
                for j in range(starts[s], starts[s + 1]):
                    product *= 1 - events[b, g, j] / max(at_risk[b, g, j], 1.0)
                    survival[j] = product
                area, end = 0.0, tau
                for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                    if time[j] < tau:
                        area, end = area + survival[j] * (end - time[j]), time[j]
                        y, d, weighted_area = at_risk[b, g, j], events[b, g, j], stratum_weight[s] * area
                        variance[b, g] += weighted_area * weighted_area * d / (y * (y - d)) if y > d else 0.0
                        leverage = max(leverage, weighted_area / y if y else 0.0)
                mean[b, g] += stratum_weight[s] * (area + end)
    return mean, variance, leverage
