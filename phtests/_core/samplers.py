"""Tables drawn under a null hypothesis."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .compiled import kernel
from .table import Counts, Table

Sampler = Callable[[np.random.Generator, int], Counts]

_BULK = 300  # tied subjects beyond this are drawn by the binomial, so that large counts cost little


def _empty(table: Table, size: int, fill: Callable[..., np.ndarray] = np.empty) -> Counts:
    return Counts(fill((size, *table.at_risk.shape)), fill((size, *table.at_risk.shape)))


def relabel(table: Table, ratio: float | np.ndarray = 1.0) -> Sampler:
    """Keep the pooled times, and give each event to a group in proportion to its hazard times its number at risk.

    Censorings and late entries keep their groups. `ratio` is the hazard ratio of two groups, overall or by slot.
    """
    entering = np.zeros((table.n_groups, 0)) if table.entering is None else table.entering
    ratios = np.full(len(table.time), ratio, dtype=float)
    fixed = (table.starts, table.at_risk, table.pooled_events, table.censored, entering)

    def draw(rng: np.random.Generator, size: int) -> Counts:
        counts = _empty(table, size)
        if table.n_groups == 2:
            _relabel_two(rng, *fixed, ratios, _bulk(table.pooled_events.max(), rng), *counts)
        else:
            _relabel_many(rng, *fixed, _bulk(table.pooled_events.max(), rng), *counts)
        return counts

    return draw


def _bulk(most: float, rng: np.random.Generator) -> np.random.Generator | None:
    # With None, numba leaves the binomial out, which halves the time of the first call.
    return rng if most > _BULK else None


def _reassign(table: Table, replace: bool, rng: np.random.Generator, size: int) -> Counts:
    spans = table.spans
    counts = _empty(table, size, np.zeros)
    bounds = np.searchsorted(spans.exit, table.starts)
    if replace:
        _bootstrap(rng, bounds, table.sizes, *spans, *counts)
    else:
        _permute(rng, bounds, table.sizes, *spans, _bulk(spans.count.max(), rng), *counts)
    _accumulate(table.starts, counts.at_risk)
    return counts


def permutation(table: Table) -> Sampler:
    """Shuffle the group labels among the subjects of each stratum."""
    return partial(_reassign, table, False)


def bootstrap(table: Table) -> Sampler:
    """Draw each group, with replacement, from the pooled subjects of its stratum."""
    return partial(_reassign, table, True)


EQUALITY_SAMPLERS: dict[str, Callable[[Table], Sampler]] = {
    "relabel": relabel,
    "permutation": permutation,
    "bootstrap": bootstrap,
}


@kernel
def _thin(rng: np.random.Generator, left: np.ndarray, count: float, ratio: float) -> float:
    """Take most of `count` subjects out of `left`, and return how many remain to be drawn.

    Drawing one by one is a race of exponential clocks. This runs the race to a moment at which, by five standard
    deviations, fewer than `count` have rung. The last group's clocks run `ratio` times as fast.
    """
    k = len(left)
    rung = np.empty(k)
    while count > _BULK:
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


@kernel
def _take(rng: np.random.Generator, left: np.ndarray, total: float, count: float) -> None:
    """Take `count` subjects at random out of `left`, which adds up to `total`."""
    for _ in range(int(count)):
        ticket, g = np.floor(rng.random() * total), 0
        while ticket >= left[g]:
            ticket -= left[g]
            g += 1
        left[g] -= 1
        total -= 1


@kernel
def _relabel_two(
    rng: np.random.Generator,
    starts: np.ndarray,
    observed: np.ndarray,
    deaths: np.ndarray,
    censored: np.ndarray,
    entering: np.ndarray,
    ratio: np.ndarray,
    bulk: np.random.Generator | None,
    at_risk: np.ndarray,
    events: np.ndarray,
) -> None:
    """`_relabel_many` for two groups, whose counts then fit in registers."""
    left = np.empty(2)
    for b in range(len(at_risk)):
        for s in range(len(starts) - 1):
            y0, y1 = observed[0, starts[s]], observed[1, starts[s]]
            for j in range(starts[s], starts[s + 1]):
                before0, before1, count = y0, y1, deaths[j]
                if bulk is not None and count > _BULK:
                    left[0], left[1] = y0, y1
                    count = _thin(bulk, left, count, ratio[j])
                    y0, y1 = left[0], left[1]
                while count > 0:
                    u = rng.random()
                    second = 1.0 if u * y0 < ((1 - u) * ratio[j]) * y1 else 0.0
                    y0, y1, count = y0 - (1 - second), y1 - second, count - 1
                at_risk[b, 0, j], at_risk[b, 1, j] = before0, before1
                events[b, 0, j], events[b, 1, j] = before0 - y0, before1 - y1
                y0, y1 = y0 - censored[0, j], y1 - censored[1, j]
                if y0 < 0:
                    y0, y1 = 0.0, y0 + y1
                elif y1 < 0:
                    y0, y1 = y0 + y1, 0.0
                if entering.shape[1]:
                    y0, y1 = y0 + entering[0, j], y1 + entering[1, j]


@kernel
def _relabel_many(
    rng: np.random.Generator,
    starts: np.ndarray,
    observed: np.ndarray,
    deaths: np.ndarray,
    censored: np.ndarray,
    entering: np.ndarray,
    bulk: np.random.Generator | None,
    at_risk: np.ndarray,
    events: np.ndarray,
) -> None:
    k = len(observed)
    left = np.empty(k)
    for b in range(len(at_risk)):
        for s in range(len(starts) - 1):
            for g in range(k):
                left[g] = observed[g, starts[s]]
            for j in range(starts[s], starts[s + 1]):
                total, count = 0.0, deaths[j]
                for g in range(k):
                    at_risk[b, g, j] = left[g]
                    total += left[g]
                if bulk is not None and count > _BULK:
                    count = _thin(bulk, left, count, 1.0)
                _take(rng, left, total - deaths[j] + count, count)
                total, homeless = 0.0, 0.0  # censorings whose own group has run out
                for g in range(k):
                    events[b, g, j] = at_risk[b, g, j] - left[g]
                    homeless += max(censored[g, j] - left[g], 0.0)
                    left[g] = max(left[g] - censored[g, j], 0.0)
                    total += left[g]
                if homeless > 0:
                    _take(rng, left, total, homeless)
                if entering.shape[1]:
                    for g in range(k):
                        left[g] += entering[g, j]


@kernel
def _permute(
    rng: np.random.Generator,
    bounds: np.ndarray,
    sizes: np.ndarray,
    entry: np.ndarray,
    exit: np.ndarray,
    event: np.ndarray,
    count: np.ndarray,
    bulk: np.random.Generator | None,
    leaving: np.ndarray,
    events: np.ndarray,
) -> None:
    k = len(sizes)
    left, before = np.empty(k), np.empty(k)
    for b in range(len(leaving)):
        for s in range(len(bounds) - 1):
            for g in range(k):
                left[g] = sizes[g, s]
            for i in range(bounds[s], bounds[s + 1]):
                total, wanted = 0.0, count[i]
                for g in range(k):
                    before[g] = left[g]
                    total += left[g]
                if bulk is not None and wanted > _BULK:
                    wanted = _thin(bulk, left, wanted, 1.0)
                _take(rng, left, total - count[i] + wanted, wanted)
                for g in range(k):
                    taken = before[g] - left[g]
                    leaving[b, g, exit[i]] += taken
                    events[b, g, exit[i]] += taken * event[i]
                    if entry[i] >= 0:
                        leaving[b, g, entry[i]] -= taken


@kernel
def _bootstrap(
    rng: np.random.Generator,
    bounds: np.ndarray,
    sizes: np.ndarray,
    entry: np.ndarray,
    exit: np.ndarray,
    event: np.ndarray,
    count: np.ndarray,
    leaving: np.ndarray,
    events: np.ndarray,
) -> None:
    for b in range(len(leaving)):
        for s in range(len(bounds) - 1):
            for g in range(len(sizes)):
                wanted, pool = sizes[g, s], sizes[:, s].sum()
                for i in range(bounds[s], bounds[s + 1]):  # a multinomial, as a chain of binomials
                    taken = wanted if count[i] == pool else rng.binomial(int(wanted), count[i] / pool)
                    wanted, pool = wanted - taken, pool - count[i]
                    leaving[b, g, exit[i]] += taken
                    events[b, g, exit[i]] += taken * event[i]
                    if entry[i] >= 0:
                        leaving[b, g, entry[i]] -= taken


@kernel
def _accumulate(starts: np.ndarray, leaving: np.ndarray) -> None:
    """Turn the numbers leaving into numbers at risk, in place."""
    for b in range(leaving.shape[0]):
        for g in range(leaving.shape[1]):
            for s in range(len(starts) - 1):
                for j in range(starts[s + 1] - 2, starts[s] - 1, -1):
                    leaving[b, g, j] += leaving[b, g, j + 1]
