"""Tables drawn under the null hypothesis of equal hazards."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._core.compiled import kernel
from .._counts.table import Counts, Sampler, Table
from .relabelling import relabel
from .urn import BULK, bulk_source, draw_in_bulk, draw_one_by_one


def _reassign(table: Table, replace: bool, rng: np.random.Generator, size: int) -> Counts:
    spans = table.spans
    counts = Counts(*np.zeros((2, size, *table.at_risk.shape)))
    bounds = np.searchsorted(spans.exit, table.starts)
    if replace:
        _bootstrap(rng, bounds, table.sizes, *spans, *counts)
    else:
        _permute(rng, bounds, table.sizes, *spans, bulk_source(spans.count.max(), rng), *counts)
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
    """Fill `leaving` and `events`, by (replicate, group, slot), with permutations of the group labels.

    Entry i of the span arrays stands for `count[i]` identical subjects, and stratum s has the entries from `bounds[s]`
    to `bounds[s + 1]`. `sizes` is (group, stratum). A late entry counts as a negative exit.
    """
    k = len(sizes)
    unassigned, before = np.empty(k), np.empty(k)
    for b in range(len(leaving)):
        for s in range(len(bounds) - 1):
            for g in range(k):
                unassigned[g] = sizes[g, s]
            for i in range(bounds[s], bounds[s + 1]):
                total, to_draw = 0.0, count[i]
                for g in range(k):
                    before[g] = unassigned[g]
                    total += unassigned[g]
                if bulk is not None and to_draw > BULK:
                    to_draw = draw_in_bulk(bulk, unassigned, to_draw, 1.0)
                draw_one_by_one(rng, unassigned, total - count[i] + to_draw, to_draw)
                for g in range(k):
                    taken = before[g] - unassigned[g]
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
    """As `_permute`, but each group is drawn with replacement."""
    for b in range(len(leaving)):
        for s in range(len(bounds) - 1):
            for g in range(len(sizes)):
                to_draw, pool = sizes[g, s], sizes[:, s].sum()
                for i in range(bounds[s], bounds[s + 1]):  # a multinomial, as a chain of binomials
                    taken = to_draw if count[i] == pool else rng.binomial(int(to_draw), count[i] / pool)
                    to_draw, pool = to_draw - taken, pool - count[i]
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


def binomial_assignment(table: Table, ratio: float, spread: np.ndarray | None = None) -> Sampler:
    """Binomial draws of each event's group, for two groups whose numbers at risk stay fixed.

    An event is in the second group with probability ratio × Y₁ / (Y₀ + ratio × Y₁). `spread`, by slot, multiplies
    each count's deviation from its mean.
    """
    deaths, (y0, y1) = table.pooled_events.astype(np.int64), table.at_risk
    chance = np.divide(ratio * y1, y0 + ratio * y1, out=np.zeros(len(y0)), where=deaths > 0)

    def draw(rng: np.random.Generator, size: int) -> Counts:
        second: np.ndarray = rng.binomial(deaths, chance, (size, len(deaths)))
        if spread is not None:
            second = deaths * chance + spread * (second - deaths * chance)
        return Counts(np.tile(table.at_risk, (size, 1, 1)), np.stack([deaths - second, second], axis=1).astype(float))

    return draw
