"""Curves that pool the strata, and their bias against the average of the strata's own."""

from typing import NamedTuple

import numpy as np

from .._thresholds.curves import POOLING_BIAS, POOLING_STRATUM
from .kaplan_meier import hazard_increments, kaplan_meier, product_limit, reverse_cumsum
from .means import follow_up_end, stratum_weights
from .table import Counts, Table

_PERIODS = 40  # periods of time with about equal numbers of events


class Bias(NamedTuple):
    time: float
    size: float  # pooled survival less the strata's average


def pooled_survival(counts: Counts, table: Table) -> np.ndarray:
    """Kaplan-Meier curves by (replicate, group, time of `table.calendar`), weighted to the strata's sizes.

    A subject of group g in stratum s has the weight w_s / n_gs, where w_s is the weight of the stratum.
    """
    weight = (stratum_weights(table) / np.maximum(table.sizes, 1))[:, table.stratum]  # (group, slot)
    time_index = table.calendar[1]
    order = np.argsort(time_index, kind="stable")
    edges = np.flatnonzero(np.diff(time_index[order], prepend=-1))
    leaving, events = (
        np.add.reduceat((values * weight)[:, :, order], edges, axis=2)
        for values in (table.leaving_from(counts.at_risk), counts.events)
    )
    return kaplan_meier(reverse_cumsum(leaving), events).after


def entry_bias(table: Table, end: float) -> Bias | None:
    """As `pooling_bias`, under late entry: a group's entrants do not have the mix of strata that it began with.

    Each group is looked at by itself, for as long as every stratum is followed.
    """
    if not table.stratified or not table.truncated or table.sizes.sum(axis=0).mean() < POOLING_STRATUM:
        return None
    stratum_weight, (times, time_index) = stratum_weights(table), table.calendar
    pooled = pooled_survival(Counts(table.at_risk[None], table.ended[None]), table)[0]  # (group, time)
    within_strata = kaplan_meier(table.at_risk, table.ended, table.starts)
    jumps = (within_strata.before - within_strata.after) * stratum_weight[table.stratum]  # (group, slot)
    bias = pooled - (1 - np.cumsum([np.bincount(time_index, row) for row in jumps], axis=1))

    unstratified = table.without_strata()
    y, d = unstratified.at_risk, unstratified.ended
    error = pooled * np.sqrt(np.cumsum(hazard_increments(y * (y - d), d), axis=1))  # Greenwood's formula
    exceeds_error = (np.abs(bias) > np.maximum(error, POOLING_BIAS)) & (
        times <= min(end, follow_up_end(table, stratum_weight))
    )
    if not exceeds_error.any():
        return None
    group, worst = np.unravel_index(np.abs(bias * exceeds_error).argmax(), bias.shape)
    return Bias(float(times[worst]), float(bias[group, worst]))


def pooling_bias(table: Table, end: float) -> Bias | None:
    """The largest bias up to `end` that exceeds a group's standard error, in survival free of every cause.

    Groups are pooled. Once a stratum has nobody at risk, its hazard is the pooled one times its observed over expected
    events. That understates the bias. With late entry, see `entry_bias`.
    """
    sizes, ended = table.sizes.sum(axis=0), table.ended.sum(axis=0)
    if not table.stratified or table.entering is not None or sizes.mean() < POOLING_STRATUM:
        return None
    times = table.time[(ended > 0) & (table.time <= end)]
    if not len(times):
        return None
    grid = np.unique(np.quantile(times, np.linspace(0, 1, _PERIODS + 1)[1:], method="higher"))
    at_risk, events, conditional = _by_period(table, grid)  # (stratum, period)
    (all_at_risk,), (all_events,), (pooled,) = _by_period(table.without_strata(), grid)

    expected = at_risk @ hazard_increments(all_at_risk, all_events)
    relative_risk = (events.sum(axis=1) + 1) / (expected + 1)
    conditional = np.where(at_risk > 0, conditional, pooled ** relative_risk[:, None])
    survival = product_limit(1 - pooled).after
    bias = survival - sizes @ product_limit(1 - conditional).after / sizes.sum()

    greenwood = np.cumsum(hazard_increments(all_at_risk * pooled, 1 - pooled))
    error = survival * np.sqrt(greenwood * table.n_groups)
    bias = np.where(np.abs(bias) > np.maximum(error, POOLING_BIAS), bias, 0.0)
    worst = np.abs(bias).argmax()
    return Bias(float(grid[worst]), float(bias[worst])) if bias[worst] else None


def _by_period(table: Table, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number at risk at the start, the events, and the conditional survival, each shaped (stratum, period).

    The periods end at the times of `grid`.
    """
    at_risk, ended = table.at_risk.sum(axis=0), table.ended.sum(axis=0)
    width = len(grid) + 1  # the last period is beyond the grid
    cell, count = table.stratum * width + np.searchsorted(grid, table.time), (len(table.starts) - 1) * width
    logs = np.log(np.maximum(1 - hazard_increments(at_risk, ended), 1e-300))
    leaving, events, log_survival = (
        np.bincount(cell, values, count).reshape(-1, width) for values in (table.leaving.sum(axis=0), ended, logs)
    )
    return np.cumsum(leaving[:, ::-1], axis=1)[:, :0:-1], events[:, :-1], np.exp(log_survival[:, :-1])
