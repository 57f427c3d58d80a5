"""Estimates of a two-group hazard ratio."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._core.compiled import kernel
from .._core.confidence import Estimate
from .._core.errors import NotEstimableError
from .._counts.table import Table, group_text
from .._influence.study import Study
from .._thresholds.groups import ISOTONIC_PSEUDO_EVENTS, RATIO_BANDWIDTH, RATIO_POINTS

_STEP = 1e-4  # of a central difference, whose relative error is its square
_BAND_POINTS = 25  # at which a sandwich band is exact; each costs a pass over the rows


def require_overlap(table: Table) -> None:
    """A ratio needs events in each group while the other is at risk, and its shape needs two times."""
    shared = (table.events > 0) & (table.at_risk[::-1] > 0)
    for g in (0, 1):
        if not shared[g].any():
            raise NotEstimableError(
                f"{group_text(table, g)} has no events while {group_text(table, 1 - g)} is at risk: too few events or "
                "no overlap. The hazard ratio is 0 or infinite and has no shape. Use WeightedLogRankTest instead."
            )
    if np.ptp(table.time[shared.any(axis=0)]) == 0:
        raise NotEstimableError(
            "There are too few events: the groups overlap at one event time only, so the ratio has no shape. "
            "Use WeightedLogRankTest instead."
        )


def cox_ratio(table: Table) -> float:
    """The Cox estimate of the hazard ratio, with Efron's treatment of ties, as lifelines and R report it."""
    return cox_estimate(table)[0]


def cox_estimate(table: Table) -> tuple[float, float]:
    """`cox_ratio`, and the standard error of its logarithm."""
    slots = _shared_slots(table)
    single = table.pooled_events[slots] == 1
    odds = table.at_risk[0, slots[single]] / table.at_risk[1, slots[single]]
    (y0, y1), (d0, d1) = table.at_risk[:, slots[~single]], table.events[:, slots[~single]]
    d = d0 + d1

    def expected(ratio: float) -> float:
        total = (ratio / (ratio + odds)).sum()
        if len(d):  # Efron's sum over the tied events, in closed form so that counts may be large
            event_risk = ratio * d1 + d0
            scaled_risk = (ratio * y1 + y0) * d / event_risk
            harmonic = special.digamma(scaled_risk + 1) - special.digamma(scaled_risk - d + 1)
            total += (ratio * d / event_risk * (d1 + (y1 * d0 - y0 * d1) / event_risk * harmonic)).sum()
        return total

    if (ratio := _solve(expected, table.events[1, slots].sum())) is None:
        raise NotEstimableError("The hazard ratio is 0 or infinite and has no shape. Use WeightedLogRankTest instead.")
    information = (expected(ratio * math.exp(_STEP)) - expected(ratio * math.exp(-_STEP))) / (2 * _STEP)
    return ratio, 1 / math.sqrt(information)


def null_ratio(table: Table) -> float:
    """The ratio at which relabelling gives each group its observed number of events, on average.

    Without ties it is the Cox estimate. With heavy ties Efron's estimate shrinks towards 1, and this does not.
    """
    slots = _shared_slots(table)
    expected = partial(_expected_events, *table.at_risk.take(slots, axis=1), table.pooled_events[slots])
    return _solve(expected, table.events[1, slots].sum()) or cox_ratio(table)


def _shared_slots(table: Table) -> np.ndarray:
    return np.flatnonzero((table.pooled_events > 0) & table.at_risk.all(axis=0))


def _solve(expected: Callable[[float], float], observed: float) -> float | None:
    """The ratio at which the second group's expected events equal the observed; None if it is 0 or infinite."""
    for bound in (1.0, 4.0, 25.0):
        if expected(math.exp(-bound)) < observed - 1e-6 and expected(math.exp(bound)) > observed + 1e-6:
            return math.exp(optimize.brentq(lambda x: expected(math.exp(x)) - observed, -bound, bound, xtol=1e-9))
    return None


@kernel
def _expected_events(y0: np.ndarray, y1: np.ndarray, deaths: np.ndarray, ratio: float) -> float:
    """The expected number of the events that fall in the second group, under a constant hazard `ratio`."""
    total = 0.0
    for j in range(len(deaths)):
        if deaths[j] == y0[j] + y1[j]:
            total += y1[j]
        elif deaths[j] == 1:
            total += ratio * y1[j] / (y0[j] + ratio * y1[j])
        else:  # tied events: find the reference hazard at which that many are expected, by Newton's method
            hazard = 0.0
            for _ in range(60):
                survivors0, survivors1 = y0[j] * np.exp(-hazard), y1[j] * np.exp(-ratio * hazard)
                step = (deaths[j] - (y0[j] - survivors0) - (y1[j] - survivors1)) / (survivors0 + ratio * survivors1)
                hazard += step
                if step < 1e-12 * hazard:
                    break
            total -= y1[j] * np.expm1(-ratio * hazard)
    return total


def weighted_events(at_risk: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Each group's hazard increment times Y0 Y1 / Y. The ratio of two sums is Mantel and Haenszel's estimate."""
    return events * at_risk[::-1] / np.maximum(at_risk.sum(axis=0), 1)


def _effective_events(study: Study, other: int) -> float:
    """Kish's (Σ w)² / Σ w² over the events of this group and the reference, or Σ w for frequency weights."""
    rows = study.sample.event & ((study.sample.group == 0) | (study.sample.group == other))
    weight = study.weight[rows]
    return float(weight.sum() if study.are_counts else weight.sum() ** 2 / (weight @ weight))


def ratio_over_time(
    table: Table, other: int = 1, study: Study | None = None, level: float = 0.95, sandwich: bool = True
) -> pd.DataFrame:
    """A kernel-smoothed Mantel-Haenszel ratio of group `other` over the reference, with a pointwise band.

    With a `study`, whose `hazards` the table is, the band is a sandwich one, unless `sandwich` is false.
    """
    slots = table.event_slots
    at_risk, events = (counts[[0, other]].take(slots, axis=1) for counts in (table.at_risk, table.events))
    used = at_risk.all(axis=0) & events.any(axis=0)
    time, at_risk, events = table.time[slots[used]], at_risk[:, used], events[:, used]
    deaths = events.sum(axis=0)
    if not len(time):
        return pd.DataFrame(columns=["time", "hazard_ratio", "lower", "upper"], dtype=float)
    quantile = np.cumsum(deaths) / deaths.sum()
    block = np.minimum(RATIO_POINTS * quantile[np.searchsorted(time, time, side="right") - 1], RATIO_POINTS - 1).astype(
        int
    )
    block = np.unique(block, return_inverse=True)[1]
    variance = at_risk.prod(axis=0) * deaths / at_risk.sum(axis=0) ** 2
    first, second, variance, block_events = (
        np.bincount(block, part) for part in (*weighted_events(at_risk, events), variance, deaths)
    )
    position = (np.cumsum(block_events) - block_events / 2) / block_events.sum()
    # A study's hazards have an arbitrary scale, so their events are not counts.
    bandwidth = RATIO_BANDWIDTH * (block_events.sum() if study is None else _effective_events(study, other)) ** -0.2
    smoother = np.exp(-0.5 * ((position[:, None] - position) / bandwidth) ** 2)
    with np.errstate(all="ignore"):
        ratio = smoother @ second / (smoother @ first)
        errors = np.sqrt(smoother**2 @ variance / (smoother @ first) / (smoother @ second))
        if study is not None and sandwich:
            gradient, model = np.zeros_like(table.events), study.group_model
            per_event = at_risk[::-1] / at_risk.sum(axis=0) * table.pooled_events.sum() / model.events.sum()
            points, exact = np.unique(np.linspace(0, len(smoother) - 1, _BAND_POINTS).round().astype(int)), []
            for row in smoother[points]:
                totals = [[-(row @ first)], [row @ second]]  # log ratio = log Σ second − log Σ first
                gradient[np.ix_(np.array([0, other]), slots[used])] = row[block] * per_event / totals
                exact.append(np.linalg.norm(study.influence(model, gradient, model.hazard)))
            errors = np.interp(np.arange(len(smoother)), points, exact)
        columns = Estimate.from_standard_error(np.log(ratio), errors).columns("hazard_ratio", level, exponentiate=True)
    frame = pd.DataFrame({"time": np.bincount(block, time * deaths) / block_events, **columns})
    return frame[np.isfinite(errors) & np.isfinite(frame["upper"])].reset_index(drop=True)


def isotonic_ratio(table: Table, rising: bool) -> np.ndarray:
    """The isotonic regression estimate of the hazard ratio, by slot."""
    times, index = table.calendar
    first, second = (np.bincount(index, part) for part in weighted_events(table.at_risk, table.events))
    used = np.flatnonzero(first + second)
    mass = (first + second)[used]
    blocks = optimize.isotonic_regression(second[used] / mass, weights=mass, increasing=rising).blocks[:-1]
    # The first and last blocks often hold only one group's events.
    totals = [np.add.reduceat(part[used], blocks) + ISOTONIC_PSEUDO_EVENTS for part in (first, second)]
    ratios = optimize.isotonic_regression(totals[1] / totals[0], weights=sum(totals), increasing=rising).x
    return ratios[np.maximum(np.searchsorted(times[used[blocks]], table.time, side="right") - 1, 0)]
