"""The step functions that approximate a model's functions of time."""

from typing import NamedTuple

import numpy as np

from ..._thresholds.cox import EXACT_TIME_PAIRS, FEWEST_TIME_BLOCKS
from .._design.time_functions import Periods, TimeBasis, TimeFunction
from .risk_sets import RiskSets

_MOST_ENTRIES = 20_000_000  # in the information matrices of all blocks: 160 MB


class StepFunctions(NamedTuple):
    ends: np.ndarray  # (block,): each block's last event time
    values: list[np.ndarray]  # for each timing, (block, function): its mean over the block's events
    errors: list[float]  # for each timing, the root mean square error of that, over its standard deviation


def step_functions(sets: RiskSets, timings: list[TimeBasis], most: int | None) -> StepFunctions:
    """Hold each function of time at its mean within blocks.

    `most` limits the number of blocks for smooth functions. By default the limit follows from the size of the data.
    """
    times, events = sets.event_times
    if not timings:
        return StepFunctions(times[-1:], [], [])
    values = [timing.values(times) for timing in timings]  # each (time, function)
    is_end = _block_ends(sets, timings, values, _affordable_blocks(sets) if most is None else most)
    starts = np.append(0, np.flatnonzero(is_end)[:-1] + 1)
    sizes = np.diff(starts, append=len(times))
    block_means, errors = [], []
    for exact in values:
        means = np.add.reduceat(exact * events[:, None], starts) / np.add.reduceat(events, starts)[:, None]
        error = events @ np.square(exact - np.repeat(means, sizes, axis=0))
        variance = events @ np.square(exact - np.average(exact, axis=0, weights=events))
        block_means.append(means)
        errors.append(float(np.sqrt(np.max(error / np.maximum(variance, 1e-300)))))
    return StepFunctions(times[is_end], block_means, errors)


def _affordable_blocks(sets: RiskSets) -> int:
    """The number of blocks that keeps the work, rows at risk × blocks, and the memory within their limits."""
    pairs = np.sum(sets.layout.high - sets.layout.first_steps()) * len(sets.run_starts) / len(sets.step_time)
    by_work = int(len(sets.event_times[0]) * EXACT_TIME_PAIRS / pairs)
    return max(FEWEST_TIME_BLOCKS, min(by_work, _MOST_ENTRIES // len(sets.z) ** 2))


def _block_ends(sets: RiskSets, timings: list[TimeBasis], values: list[np.ndarray], most: int) -> np.ndarray:
    """Whether each event time ends a block. A period's end always does."""
    times, events = sets.event_times
    stepping, smooth = np.zeros((2, len(times) - 1))  # the squared change to the next time, in standard deviations
    for timing, exact in zip(timings, values, strict=True):
        change = np.square(np.diff(exact / np.maximum(exact.std(axis=0), 1e-300), axis=0)).sum(axis=1)
        if isinstance(timing, Periods):
            stepping += change
        else:
            smooth += change
    is_end = np.append(stepping + smooth > 0, True)
    if is_end.sum() <= most or not smooth.any():
        return is_end
    is_end[:-1] = stepping > 0
    if any(isinstance(timing, TimeFunction) for timing in timings):
        # The squared error is least when each block has an equal part of ∫ (slope² × density)^(1/3).
        integral = np.cumsum(np.cbrt(smooth * events[1:]))
        is_end[np.searchsorted(integral, integral[-1] * np.arange(1, most) / most)] = True
    else:  # a spline's knots are at quantiles of the events, so equal numbers of events suit it
        is_end[np.searchsorted(times, sets.blocks(most)[0])] = True
    return is_end
