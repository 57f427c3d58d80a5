"""Whether right-censored times look like visits whose schedule differs by group.

Events that are found at visits a period P apart bunch at one phase of that period. So give each event the unit vector
exp(2πi t / P): a group's mean resultant length, as in Rayleigh's test, is near 1 at its own period and near 0 for
smooth times.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._thresholds.curves import VISIT_MAX_GROUPS
from .._thresholds.visits import (
    BUNCH_EVENTS,
    BUNCH_SHARE,
    BUNCHING,
    BUNCHING_DIFFERENCE,
    BUNCHING_EVIDENCE,
    CHANCE_BUNCHING,
    FEW_VISIT_EVENTS,
    MAX_VISITS,
    NEW_PERIOD_GAIN,
    VISIT_SPAN,
)
from .quantiles import quantiles

_BINS = 16 * MAX_VISITS  # so the shortest period has 16
_PADDING = 8  # periods are tried so closely that the phase drifts by at most 1/16 of a cycle over the span


def unequal_visits(
    time: np.ndarray,
    event: np.ndarray,
    group: np.ndarray,
    labels: Sequence[Any],
    weight: np.ndarray | None = None,
    entry: np.ndarray | None = None,
    *,
    name: str = "group",
) -> str | None:
    """A warning if one group's events bunch at regular times at which another's do not; else None.

    `group` holds codes into `labels`, and `name` is its column's. Whole-number weights count as repeated rows. Other
    weights say nothing of when a subject was seen, so they are ignored. With `entry`, visits may be counted from it.
    """
    is_event = np.asarray(event, bool) if weight is None else np.asarray(event, bool) & (weight > 0)
    counts = weight if weight is not None and (weight % 1 == 0).all() else None
    count, subjects = None if counts is None else counts[is_event], np.bincount(group, counts)
    time_scales = {"": time[is_event]}
    if entry is not None and entry.any():
        time_scales[" after entry"] = time[is_event] - entry[is_event]
    for origin, times in time_scales.items():
        if mismatch := _unshared_period(times, group[is_event], count, subjects):
            bunched, other, period = mismatch
            return (
                f"The events of {name} {labels[bunched]} bunch at times{origin} about {float(f'{period:.2g}'):g} "
                f"apart, and those of {name} {labels[other]} do not keep to the same times. If events are found at "
                "visits, unequal schedules alone can make groups differ and hazard ratios change. Give "
                "phtests.IntervalLogRankTest each subject's last visit without the event and first visit with it."
            )
    return None


def _unshared_period(
    time: np.ndarray, group: np.ndarray, count: np.ndarray | None, subjects: np.ndarray
) -> tuple[int, int, float] | None:
    """A group that bunches, one that does not do so with it, and the period."""
    totals = np.bincount(group, count)
    codes = [code for code in np.argsort(-totals, kind="stable")[:VISIT_MAX_GROUPS] if totals[code] >= FEW_VISIT_EVENTS]
    if len(codes) < 2:
        return None
    start, stop = time.min(), quantiles(time, [VISIT_SPAN], count)[0]
    if stop == start:
        return None
    width = (stop - start) / (_BINS - 1)
    # One more bin takes the events after the span, and is dropped.
    bins = np.minimum((time - start) / width + 0.5, _BINS).astype(np.intp)
    events = np.bincount(group.astype(np.intp) * (_BINS + 1) + bins, count, len(totals) * (_BINS + 1))
    events = events.reshape(len(totals), -1)[codes, :-1]  # (group, bin)

    best_evidence, mismatch = BUNCHING_EVIDENCE, None
    for index, group_events in enumerate(events):
        for period, phase in _periods(group_events):
            sizes, sums = _by_cycle(events, period, phase)
            typical = sizes[index] @ sizes[index] / sizes[index].sum()  # the size of a typical event's bunch
            if typical < min(BUNCH_SHARE * subjects[codes[index]], BUNCH_EVENTS):
                continue
            difference, evidence = _contrasts(sizes, sums, index)
            evidence = np.where(difference >= BUNCHING_DIFFERENCE, evidence, 0.0)
            if evidence.max() > best_evidence:
                best_evidence, mismatch = (
                    evidence.max(),
                    (int(codes[index]), int(codes[evidence.argmax()]), period * width),
                )
    return mismatch


def _periods(events: np.ndarray) -> Iterator[tuple[float, float]]:
    """The periods, in bins, at which these events bunch, longest first; and the phase of the bunches, in cycles."""
    if events.sum() < FEW_VISIT_EVENTS:
        return
    means = np.fft.rfft(events, _PADDING * _BINS)[: _PADDING * MAX_VISITS + 2] / events.sum()
    length = np.abs(means)
    # Any one clump has a long mean vector at long periods. Only repeated clumps make it fall and then rise again.
    rise = length - np.minimum.accumulate(length)
    peaks = 1 + np.flatnonzero((length[1:-1] >= length[:-2]) & (length[1:-1] > length[2:]) & (rise[1:-1] >= BUNCHING))
    peaks = peaks[events.sum() * length[peaks] ** 2 >= CHANCE_BUNCHING]
    highest = 0.0
    for peak in peaks:
        if length[peak] > highest + NEW_PERIOD_GAIN:
            highest = length[peak]
            left, middle, right = length[peak - 1 : peak + 2]
            frequency = peak + (right - left) / (2 * (2 * middle - left - right))  # the parabola's vertex
            period = _PADDING * _BINS / frequency
            yield period, np.angle(events @ np.exp(2j * np.pi * np.arange(_BINS) / period)) / (2 * np.pi)


def _by_cycle(events: np.ndarray, period: float, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of events and the sum of their vectors, by (group, cycle). Each cycle has one bunch at its middle."""
    cycles = np.arange(_BINS) / period - phase
    starts = np.flatnonzero(np.diff(np.round(cycles), prepend=-np.inf))
    return np.add.reduceat(events, starts, axis=1), np.add.reduceat(
        events * np.exp(2j * np.pi * cycles), starts, axis=1
    )


def _contrasts(sizes: np.ndarray, sums: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
    """For each group, how far its mean vector lies from that of group `index`, and the evidence that it is not chance.

    They are compared within each cycle k of the period, so that a difference in hazards does not count. With a_k and
    b_k events, m_k = a_k b_k / (a_k + b_k), and U = Σ m_k (difference of the means in cycle k), the distance is
    |U| / Σ m_k. The evidence is |U|² / Σ m_k s_k², where s_k² is the variance of the two groups' vectors together.
    """
    both = np.maximum(sizes + sizes[index], 2)  # a cycle with fewer events has m = 0
    overlap = sizes * sizes[index] / both
    score = np.abs(((sums * sizes[index] - sums[index] * sizes) / both).sum(axis=1))
    spread = (both - np.abs(sums + sums[index]) ** 2 / both) / (both - 1)
    tiny = np.finfo(float).eps
    return score / np.maximum(overlap.sum(axis=1), tiny), score**2 / np.maximum((overlap * spread).sum(axis=1), tiny)
