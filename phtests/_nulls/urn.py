"""Drawing subjects without replacement from the groups of a risk set."""

import numpy as np

from .._core.compiled import helper, kernel

BULK = 300  # tied subjects beyond this are drawn by the binomial, so that large counts cost little


def bulk_source(most: float, rng: np.random.Generator) -> np.random.Generator | None:
    """Given None, numba leaves the binomial out of a kernel, which halves the time of its first call."""
    return rng if most > BULK else None


@kernel
def draw_in_bulk(rng: np.random.Generator, remaining: np.ndarray, count: float, ratio: float) -> float:
    """Take most of `count` subjects out of `remaining`, and return how many remain to be drawn.

    Drawing one by one is the same as giving each subject an exponential time and taking the earliest. The rate is
    `ratio` in the last group and 1 in the others. This solves Σ_g n_g (1 − exp(−rate_g t)) = count − 5 √count for t,
    and draws the binomial number in each group whose times are below t. In the rare case of too many, it draws again.
    """
    k = len(remaining)
    drawn = np.empty(k)
    while count > BULK:
        others, target, time = remaining.sum() - remaining[-1], count - 5 * np.sqrt(count), 0.0
        for _ in range(6):  # Newton's method, which approaches from below
            waiting, last = others * np.exp(-time), remaining[-1] * np.exp(-ratio * time)
            time += (target - (others + remaining[-1] - waiting - last)) / (waiting + ratio * last)
        for g in range(k):
            drawn[g] = rng.binomial(int(remaining[g]), -np.expm1(-time * (ratio if g == k - 1 else 1.0)))
        if drawn.sum() <= count:
            count -= drawn.sum()
            for g in range(k):
                remaining[g] -= drawn[g]
    return count


@helper
def draw_one_by_one(rng: np.random.Generator, remaining: np.ndarray, total: float, count: float) -> None:
    """Take `count` subjects at random out of `remaining`, which adds up to `total`."""
    for _ in range(int(count)):
        position, g = np.floor(rng.random() * total), 0
        while position >= remaining[g]:
            position -= remaining[g]
            g += 1
        remaining[g] -= 1
        total -= 1
