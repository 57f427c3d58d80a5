"""Restricted mean survival times, and how far follow-up supports them."""

import numpy as np

from .._core.compiled import kernel
from .._core.errors import InputError, NotEstimableError, warn
from .._input.ordering import LOOSEST_TIE
from .table import Table


def stratum_shares(table: Table) -> np.ndarray:
    """Each stratum's weight: its size, or zero if it lacks a group."""
    sizes = table.sizes.sum(axis=0) * table.sizes.all(axis=0)
    if not sizes.any():
        raise NotEstimableError("No stratum holds every group, so the groups do not overlap. Use coarser strata.")
    return sizes / sizes.sum()


def horizon(table: Table, shares: np.ndarray, tau: float | None) -> float:
    """`tau`, checked against follow-up; by default the end of follow-up."""
    slots = np.where(table.at_risk > 0, np.arange(len(table.time)), 0)
    last = np.maximum.reduceat(slots, table.starts[:-1], axis=1)[:, shares > 0]  # (group, stratum)
    ends = table.time[last]
    # A stratum's curve is known for ever once it reaches zero, as those of small strata soon do.
    lost = table.censored if table.competing is None else table.censored - table.competing
    unfinished = np.take_along_axis(lost, last, axis=1) > 0
    limit = float(min(ends.max(axis=1).min(), ends[unfinished].min(initial=np.inf)))
    if tau is not None and tau > limit * (1 + LOOSEST_TIE):
        where = "a group in one of the strata" if table.stratified else "one group"
        raise InputError(
            f"tau={tau:g} is beyond follow-up, which ends at {limit:g} for {where}. Choose an earlier tau."
        )
    tau = limit if tau is None else tau
    if table.entering is not None:
        emptied = (table.at_risk == table.events + table.censored) & (table.at_risk > 0) & (table.entering == 0)
        stratum = table.stratum
        final = np.maximum.reduceat(slots, table.starts[:-1], axis=1)[:, stratum]
        if (emptied & (slots < final) & (table.time < tau) & (shares[stratum] > 0)).any():
            warn(
                "A group has nobody at risk for a while before tau, because of late entry, so its survival curve and "
                "mean are unreliable. Start follow-up later, by raising the entry times."
            )
    return tau


@kernel
def restricted_means(
    at_risk: np.ndarray, events: np.ndarray, time: np.ndarray, starts: np.ndarray, shares: np.ndarray, tau: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Areas and Greenwood variances by (replicate, group), and the most that one event could change an area."""
    leverage = 0.0
    size, k, m = events.shape
    mean, variance, survival = np.zeros((size, k)), np.zeros((size, k)), np.empty(m)
    for b in range(size):
        for g in range(k):
            for s in range(len(shares)):
                level = 1.0
                for j in range(starts[s], starts[s + 1]):
                    level *= 1 - events[b, g, j] / max(at_risk[b, g, j], 1.0)
                    survival[j] = level
                area, end = 0.0, tau
                for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                    if time[j] < tau:
                        area, end = area + survival[j] * (end - time[j]), time[j]
                        y, d = at_risk[b, g, j], events[b, g, j]
                        variance[b, g] += (shares[s] * area) * (shares[s] * area) * d / (y * (y - d)) if y > d else 0.0
                        leverage = max(leverage, shares[s] * area / y if y else 0.0)
                mean[b, g] += shares[s] * (area + end)
    return mean, variance, leverage
