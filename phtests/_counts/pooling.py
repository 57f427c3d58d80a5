"""Curves that pool the strata, and how far they stray from the average of the strata's own."""

from typing import NamedTuple

import numpy as np

from .._thresholds.curves import POOLING_BIAS, POOLING_STRATUM
from .curves import from_here, hazard_increments, survival_in_strata
from .means import follow_up_end, stratum_shares
from .table import Counts, Table

_STEPS = 40  # stretches of time with about equal numbers of events


class Bias(NamedTuple):
    time: float
    size: float  # pooled survival less the strata's average


def pooled_survival(counts: Counts, table: Table) -> np.ndarray:
    """Kaplan-Meier curves by (replicate, group, time of `table.calendar`), weighted to the strata's sizes.

    A subject of group g in stratum s counts share_s / size_gs.
    """
    weight = (stratum_shares(table) / np.maximum(table.sizes, 1))[:, table.stratum]  # (group, slot)
    place = table.calendar[1]
    order = np.argsort(place, kind="stable")
    edges = np.flatnonzero(np.diff(place[order], prepend=-1))
    leaving, events = (
        np.add.reduceat((own * weight)[:, :, order], edges, axis=2)
        for own in (table.leaving_from(counts.at_risk), counts.events)
    )
    return np.cumprod(1 - np.minimum(hazard_increments(from_here(leaving), events), 1), axis=2)


def entry_bias(table: Table, end: float) -> Bias | None:
    """As `pooling_bias`, under late entry: a group's entrants do not have the mix of strata that it began with.

    Each group is looked at by itself, for as long as every stratum is followed.
    """
    if not table.stratified or not table.truncated or table.sizes.sum(axis=0).mean() < POOLING_STRATUM:
        return None
    shares, (times, place) = stratum_shares(table), table.calendar
    pooled = pooled_survival(Counts(table.at_risk[None], table.ended[None]), table)[0]  # (group, time)
    before, after = survival_in_strata(np.minimum(hazard_increments(table.at_risk, table.ended), 1), table)
    falls = (before - after) * shares[table.stratum]  # (group, slot)
    bias = pooled - (1 - np.cumsum([np.bincount(place, row) for row in falls], axis=1))

    whole = table.without_strata()
    error = pooled * np.sqrt(
        np.cumsum(hazard_increments(whole.at_risk * (whole.at_risk - whole.ended), whole.ended), 1)
    )
    clear = (np.abs(bias) > np.maximum(error, POOLING_BIAS)) & (times <= min(end, follow_up_end(table, shares)))
    if not clear.any():
        return None
    group, worst = np.unravel_index(np.abs(bias * clear).argmax(), bias.shape)
    return Bias(float(times[worst]), float(bias[group, worst]))


def pooling_bias(table: Table, end: float) -> Bias | None:
    """The largest bias up to `end` that passes a group's standard error, in survival free of every cause.

    Groups are pooled. Once a stratum has nobody at risk, its hazard is the pooled one times its observed over expected
    events. That understates the bias. With late entry, see `entry_bias`.
    """
    sizes, ended = table.sizes.sum(axis=0), table.ended.sum(axis=0)
    if not table.stratified or table.entering is not None or sizes.mean() < POOLING_STRATUM:
        return None
    times = table.time[(ended > 0) & (table.time <= end)]
    if not len(times):
        return None
    grid = np.unique(np.quantile(times, np.linspace(0, 1, _STEPS + 1)[1:], method="higher"))
    at_risk, events, own = _by_step(table, grid)  # (stratum, step)
    (everyone,), (all_events,), (pooled,) = _by_step(table.without_strata(), grid)

    expected = at_risk @ hazard_increments(everyone, all_events)
    risk = (events.sum(axis=1) + 1) / (expected + 1)
    steps = np.where(at_risk > 0, own, pooled ** risk[:, None])
    survival = np.cumprod(pooled)
    bias = survival - sizes @ np.cumprod(steps, axis=1) / sizes.sum()

    greenwood = np.cumsum(hazard_increments(everyone * pooled, 1 - pooled))
    error = survival * np.sqrt(greenwood * table.n_groups)
    bias = np.where(np.abs(bias) > np.maximum(error, POOLING_BIAS), bias, 0.0)
    worst = np.abs(bias).argmax()
    return Bias(float(grid[worst]), float(bias[worst])) if bias[worst] else None


def _by_step(table: Table, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By (stratum, step up to each time of `grid`): those at risk at its start, its events, and its survival."""
    at_risk, ended = table.at_risk.sum(axis=0), table.ended.sum(axis=0)
    width = len(grid) + 1  # the last step is beyond the grid
    cell, count = table.stratum * width + np.searchsorted(grid, table.time), (len(table.starts) - 1) * width
    logs = np.log(np.maximum(1 - hazard_increments(at_risk, ended), 1e-300))
    leaving, events, log_survival = (
        np.bincount(cell, values, count).reshape(-1, width) for values in (table.leaving.sum(axis=0), ended, logs)
    )
    return np.cumsum(leaving[:, ::-1], axis=1)[:, :0:-1], events[:, :-1], np.exp(log_survival[:, :-1])
