"""The blocks of time on which a model's functions of time are held constant."""

from typing import NamedTuple

import numpy as np

from .._design.time_functions import Periods, TimeFunction, Timing
from .risk_sets import RiskSets

EXACT_PAIRS = 20_000_000  # rows at risk, added over the event times, up to which a function of time is exact
_FEWEST_BLOCKS = 32  # these keep 99% of a smooth function's variance
_MOST_ENTRIES = 20_000_000  # in the information matrices of all blocks: 160 MB


class Held(NamedTuple):
    ends: np.ndarray  # (block,): each block's last event time
    values: list[np.ndarray]  # for each timing, (block, function): its mean over the block's events
    missed: list[float]  # for each timing, the root mean square error of that, over its standard deviation


def hold(sets: RiskSets, timings: list[Timing], most: int | None) -> Held:
    """`most` limits the blocks that smooth functions ask for; by default it is what the rows can afford."""
    times, events = sets.event_times
    if not timings:
        return Held(times[-1:], [], [])
    values = [timing.values(times) for timing in timings]  # each (time, function)
    is_end = _block_ends(sets, timings, values, _affordable_blocks(sets) if most is None else most)
    starts = np.append(0, np.flatnonzero(is_end)[:-1] + 1)
    sizes = np.diff(starts, append=len(times))
    held, missed = [], []
    for exact in values:
        means = np.add.reduceat(exact * events[:, None], starts) / np.add.reduceat(events, starts)[:, None]
        error = events @ np.square(exact - np.repeat(means, sizes, axis=0))
        spread = events @ np.square(exact - np.average(exact, axis=0, weights=events))
        held.append(means)
        missed.append(float(np.sqrt(np.max(error / np.maximum(spread, 1e-300)))))
    return Held(times[is_end], held, missed)


def _affordable_blocks(sets: RiskSets) -> int:
    pairs = np.sum(sets.layout.high - sets.layout.first_steps()) * len(sets.run_starts) / len(sets.step_time)
    by_work = int(len(sets.event_times[0]) * EXACT_PAIRS / pairs)
    return max(_FEWEST_BLOCKS, min(by_work, _MOST_ENTRIES // len(sets.z) ** 2))


def _block_ends(sets: RiskSets, timings: list[Timing], values: list[np.ndarray], most: int) -> np.ndarray:
    """Whether each event time ends a block. A period's end always does."""
    times, events = sets.event_times
    stepping, smooth = np.zeros((2, len(times) - 1))  # the squared move to the next time, in standard deviations
    for timing, exact in zip(timings, values, strict=True):
        move = np.square(np.diff(exact / np.maximum(exact.std(axis=0), 1e-300), axis=0)).sum(axis=1)
        if isinstance(timing, Periods):
            stepping += move
        else:
            smooth += move
    is_end = np.append(stepping + smooth > 0, True)
    if is_end.sum() <= most or not smooth.any():
        return is_end
    is_end[:-1] = stepping > 0
    if any(isinstance(timing, TimeFunction) for timing in timings):
        # The squared error is least when each block has an equal share of ∫ (slope² × density)^(1/3).
        effort = np.cumsum(np.cbrt(smooth * events[1:]))
        is_end[np.searchsorted(effort, effort[-1] * np.arange(1, most) / most)] = True
    else:  # a spline's scale is the events already
        is_end[np.searchsorted(times, sets.blocks(most)[0])] = True
    return is_end
