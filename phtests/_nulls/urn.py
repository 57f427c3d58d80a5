"""Drawing subjects without replacement from the groups of a risk set."""

import numpy as np

from .._core.compiled import helper, kernel

BULK = 300  # tied subjects beyond this are drawn by the binomial, so that large counts cost little


def bulk_source(most: float, rng: np.random.Generator) -> np.random.Generator | None:
    """Given None, numba leaves the binomial out of a kernel, which halves the time of its first call."""
    return rng if most > BULK else None


@kernel
def thin(rng: np.random.Generator, left: np.ndarray, count: float, ratio: float) -> float:
    """Take most of `count` subjects out of `left`, and return how many remain to be drawn.

    Drawing one by one is a race of exponential clocks. This runs the race to a moment at which, by five standard
    deviations, fewer than `count` have rung. The last group's clocks run `ratio` times as fast.
    """
    k = len(left)
    rung = np.empty(k)
    while count > BULK:
        others, aim, moment = left.sum() - left[-1], count - 5 * np.sqrt(count), 0.0
        for _ in range(6):  # Newton's method, which approaches from below
            waiting, last = others * np.exp(-moment), left[-1] * np.exp(-ratio * moment)
            moment += (aim - (others + left[-1] - waiting - last)) / (waiting + ratio * last)
        for g in range(k):
            rung[g] = rng.binomial(int(left[g]), -np.expm1(-moment * (ratio if g == k - 1 else 1.0)))
        if rung.sum() <= count:
            count -= rung.sum()
            for g in range(k):
                left[g] -= rung[g]
    return count


@helper
def take(rng: np.random.Generator, left: np.ndarray, total: float, count: float) -> None:
    """Take `count` subjects at random out of `left`, which adds up to `total`."""
    for _ in range(int(count)):
        ticket, g = np.floor(rng.random() * total), 0
        while ticket >= left[g]:
            ticket -= left[g]
            g += 1
        left[g] -= 1
        total -= 1
