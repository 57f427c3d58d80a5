"""Runs a null simulation in seeded blocks, on threads, and turns it into a p-value."""

import math
import secrets
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from .._core.compiled import repeating
from .._core.errors import InputError, NotEstimableError
from .._core.progress import DELAY
from .._input.options import whole

Simulation = Callable[[np.random.Generator, int], np.ndarray]

_BLOCK_CELLS = 2**17  # a block's tables stay in the processor's cache
_QUIET_CELLS = 5 * 10**6  # too little work to need a progress bar
_ROUNDING = 1e-10  # equal statistics reached by different sums must count as equal


def entropy(random_state: Any) -> int:
    """The root seed for anything accepted as `random_state`."""
    if random_state is None:
        return secrets.randbits(128)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16), "little")
    if isinstance(random_state, np.random.SeedSequence):
        return int.from_bytes(random_state.generate_state(4).tobytes(), "little")
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    raise InputError(f"random_state must be None, a whole number from 0 or a numpy Generator; got {random_state!r}.")


def generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=stream)))


def check_workers(n_jobs: Any, progress: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}.")
    if not (isinstance(progress, bool) or (isinstance(progress, str) and progress == "auto")):
        raise InputError(f"progress must be True, False or 'auto'; got {progress!r}.")


def progress_bar(progress: bool | str, total: int, unit: str) -> Any:
    """With "auto", the bar appears once the run has lasted two seconds."""
    from tqdm import tqdm

    hidden = not progress or sys.stderr is None  # a windowed program has no standard error
    delay = DELAY if progress == "auto" else 0.0
    return tqdm(total=total, unit=unit, disable=hidden, delay=delay, leave=progress is True)


@dataclass(frozen=True)
class Resampler:
    n_resamples: int
    seed: int
    n_jobs: int | None = None
    progress: bool | str = False

    @classmethod
    def validated(cls, n_resamples: Any, random_state: Any, n_jobs: Any, progress: Any) -> "Resampler":
        check_workers(n_jobs, progress)
        return cls(whole("n_resamples", n_resamples), entropy(random_state), n_jobs, progress)

    def run(self, simulate: Simulation, cells: int, least: int = 1) -> np.ndarray:
        """Stack ``simulate(rng, size)`` over blocks of at `least` replicates, where one replicate fills `cells`.

        The blocks and their seeds depend on the problem alone, so any number of threads gives one answer.
        """
        size = max(least, _BLOCK_CELLS // cells)

        firsts = range(0, self.n_resamples, size)
        threads = 1 if self.n_jobs is None else min(effective_n_jobs(self.n_jobs), len(firsts))
        waiting, parts = deque(firsts), {}
        quiet = not self.progress or (self.progress == "auto" and cells * self.n_resamples < _QUIET_CELLS)

        def work(bar: Any = None) -> None:
            try:
                with np.errstate(all="ignore"), repeating():
                    while (first := _next(waiting)) is not None:
                        parts[first] = simulate(generator(self.seed, first), min(size, self.n_resamples - first))
                        if bar is not None:
                            bar.update(min(len(parts) * size, self.n_resamples) - bar.n)
            finally:  # after an error or Ctrl-C, the other threads stop at the end of their blocks
                waiting.clear()

        # Threads take blocks from one queue and this one works too: handing out each block, as joblib does, takes
        # about as long as computing it.
        with nullcontext() if quiet else progress_bar(self.progress, self.n_resamples, " resamples") as bar:
            if threads == 1:
                work(bar)
            else:
                with ThreadPoolExecutor(threads - 1) as pool:
                    others = [pool.submit(work) for _ in range(threads - 1)]
                    work(bar)
                for other in others:
                    other.result()
            if bar is not None:
                bar.update(self.n_resamples - bar.n)
        simulated = np.concatenate([parts[first] for first in firsts])
        if np.isnan(simulated).any():  # it would count as less extreme, and shrink the p-value unseen
            raise NotEstimableError("Some resampled statistics are NaN. Look for extreme weights or covariates.")
        return simulated


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@dataclass(frozen=True)
class Replay(Resampler):
    """A resampler that returns statistics which a report has already simulated."""

    statistics: Any = None

    @classmethod
    def of(cls, statistics: np.ndarray) -> "Replay":
        return cls(len(statistics), 0, statistics=statistics)

    def run(self, simulate: Simulation, cells: int, least: int = 1) -> np.ndarray:
        return self.statistics


def extremeness(statistic: Any, alternative: str) -> Any:
    """A signed statistic, oriented so that large values are evidence for `alternative`."""
    if alternative == "two-sided":
        return np.abs(statistic)
    return -statistic if alternative in ("less", "decreasing") else statistic


def _less_rounding(observed: Any) -> Any:
    return observed - _ROUNDING * np.maximum(np.abs(observed), 1e-2)


def monte_carlo_p(observed: float, simulated: np.ndarray) -> float:
    """(1 + the number of simulated statistics at least as large as the observed one) / (1 + their number)."""
    return (1 + int(np.count_nonzero(simulated >= _less_rounding(observed)))) / (1 + len(simulated))


def is_smallest_p_value(p_value: Any, n_resamples: int) -> Any:
    """Whether no resample was as extreme. Such a p-value is 1 / (n + 1), and the next possible one twice that."""
    return p_value * (n_resamples + 1) < 1.5


def critical_value(simulated: np.ndarray, alpha: float) -> float:
    """The value that a statistic must exceed for `monte_carlo_p` to be at most `alpha`."""
    allowed = math.floor(alpha * (len(simulated) + 1) + 1e-9)
    return float(np.sort(simulated)[-allowed] * (1 + _ROUNDING)) if allowed else math.inf


def rank_p_values(statistics: np.ndarray) -> np.ndarray:
    """Every row's p-value among all rows, column by column."""
    ordered = np.sort(statistics, axis=0)
    below = [
        np.searchsorted(reference, _less_rounding(column))
        for reference, column in zip(ordered.T, statistics.T, strict=True)
    ]
    return (len(statistics) - np.column_stack(below)) / len(statistics)


def joint_is_bound(statistics: np.ndarray) -> bool:
    """Whether the first row exceeds all others in some column, so that `joint_p` is only an upper bound."""
    return bool((statistics[1:].max(axis=0) < _less_rounding(statistics[0])).any())


def joint_p(statistics: np.ndarray, multipliers: Any = 1.0) -> float:
    """The min-p test. `statistics` is (1 + resamples, tests), with the observed row first.

    A column's p-values are first multiplied by its entry of `multipliers`, as in a weighted Bonferroni test.
    """
    ranked = np.sort(rank_p_values(statistics) * multipliers, axis=1)
    # Ranks tie often when resamples are few; the other p-values then decide.
    score = ranked[:, 0] + ranked[:, 1:].sum(axis=1) / (2 * ranked.size * np.max(multipliers))
    return float(np.mean(score <= score[0]))
