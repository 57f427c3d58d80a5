"""The "relabel" null: the observed event times, with groups and censorings drawn anew."""

from functools import cache

import numpy as np

from .._core.compiled import helper, kernel
from .._counts.table import Counts, Sampler, Table
from .urn import BULK, bulk_source, thin

_CERTAIN = 1e9  # the censoring hazard where all who remain were censored
_RECENT = 10  # exits from which a group's censoring is carried past its last subject


def relabel(table: Table, ratio: float | np.ndarray = 1.0, in_step: bool = False) -> Sampler:
    """Walk the pooled event times, giving each event to a group in proportion to hazard × number at risk.

    Between events, each group is censored at its own observed hazard, and late entries join their own groups.
    `ratio` is the hazard of the second of two groups over the first, overall or by slot. With `in_step`, a replicate
    gains or loses events where that brings its total at risk nearer to the data's.
    """

    @cache
    def plan() -> tuple[float, tuple[np.ndarray, ...]]:
        entering = np.zeros((table.n_groups, 0)) if table.entering is None else table.entering
        ratios, deaths = np.full(len(table.time), ratio, dtype=float), table.pooled_events
        censoring = _censoring_hazards(table.starts, table.at_risk, table.events, table.censored, deaths, ratios)
        staying = _staying(table) if in_step else np.empty(0)
        arrays = table.starts, table.at_risk, entering, deaths, ratios, censoring, staying
        return max(deaths.max(), table.censored.max()), arrays

    def draw(rng: np.random.Generator, size: int) -> Counts:
        most, arrays = plan()
        counts = Counts(*np.empty((2, size, *table.at_risk.shape)))
        _walk(rng, bulk_source(most, rng), *arrays, *counts)
        return counts

    return draw


def _staying(table: Table) -> np.ndarray:
    """The total left after each slot's exits; infinite after a stratum's last event, where no hazard was seen."""
    reached = np.cumsum(table.pooled_events)
    to_come = np.repeat(reached[table.starts[1:] - 1], np.diff(table.starts)) - reached
    return np.where(to_come > 0, (table.at_risk - table.events - table.censored).sum(axis=0), np.inf)


@kernel
def _censoring_hazards(
    starts: np.ndarray,
    at_risk: np.ndarray,
    events: np.ndarray,
    censored: np.ndarray,
    deaths: np.ndarray,
    ratio: np.ndarray,
) -> np.ndarray:
    """Each group's reverse Kaplan-Meier hazard by slot.

    A group can last longer in a replicate than in the data. Its recent censoring then goes on, in step with the events.
    """
    k, m = at_risk.shape
    hazards, baseline = np.zeros((k, m)), np.zeros(m)
    for j in range(m):
        total = (ratio[j] - 1) * at_risk[k - 1, j]
        for g in range(k):
            total += at_risk[g, j]
        baseline[j] = deaths[j] / total if deaths[j] else 0.0
    for s in range(len(starts) - 1):
        for g in range(k):
            exits = seen = exposure = 0.0
            end = starts[s + 1]
            for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                count, survivors = censored[g, j], at_risk[g, j] - events[g, j]
                if count:
                    hazards[g, j] = -np.log1p(-count / survivors) if count < survivors else _CERTAIN
                if exits == 0 and at_risk[g, j] == 0:
                    end = j
                elif exits < _RECENT:
                    exits, seen = exits + count + events[g, j], seen + count
                    exposure += at_risk[g, j] * baseline[j]
            for j in range(end, starts[s + 1]):
                hazards[g, j] = baseline[j] * seen / max(exposure, 0.1)
    return hazards


@kernel
def _walk(
    rng: np.random.Generator,
    bulk: np.random.Generator | None,
    starts: np.ndarray,
    observed: np.ndarray,
    entering: np.ndarray,
    deaths: np.ndarray,
    ratio: np.ndarray,
    censoring: np.ndarray,
    staying: np.ndarray,
    at_risk: np.ndarray,
    events: np.ndarray,
) -> None:
    """All replicates advance together, so that no draw waits for the one before and none needs a branch."""
    size, k, _ = at_risk.shape
    left, before, due, work = np.empty((k, size)), np.empty((k, size)), np.empty(size), np.empty((2, size))
    clock, active = np.empty(size), np.empty(size, np.int64)
    for b in range(size):
        clock[b] = rng.standard_exponential()
    for s in range(len(starts) - 1):
        for g in range(k):
            for b in range(size):
                left[g, b] = observed[g, starts[s]]
        for j in range(starts[s], starts[s + 1]):
            for g in range(k):
                for b in range(size):
                    before[g, b] = left[g, b]
            most = deaths[j]
            for b in range(size):
                due[b] = most
            if len(staying) and most:
                _surplus(left, observed[:, j].sum(), due)
                step = np.floor(np.sqrt(most))  # the count's own standard deviation
                for b in range(size):
                    due[b] = most + min(max(due[b], -step), step, most - 1)  # a lone event must not become a tie
                most = due.max()
            if bulk is not None and most > BULK:
                for b in range(size):
                    due[b] = thin(bulk, left[:, b], min(due[b], left[:, b].sum()), ratio[j])
                most = due.max()
            for _ in range(int(most)):
                _one_event(rng, left, ratio[j], due, work)
            for g in range(k):  # at a tied time, events come before censorings
                for b in range(size):
                    at_risk[b, g, j], events[b, g, j] = before[g, b], before[g, b] - left[g, b]
                hazard = censoring[g, j]
                if hazard == _CERTAIN:
                    for b in range(size):
                        left[g, b] = 0.0
                elif bulk is not None and hazard * observed[g, j] > BULK:
                    for b in range(size):
                        left[g, b] = bulk.binomial(int(left[g, b]), np.exp(-hazard))
                elif hazard > 0:
                    _censor(rng, left, g, hazard, clock, active)
            if len(staying) and deaths[j] == 0 and staying[j] < observed[:, j].sum():  # censorings only
                for g in range(k):
                    for b in range(size):
                        before[g, b] = left[g, b]
                _surplus(left, staying[j], due)
                _one_event(rng, left, ratio[j], due, work)
                for g in range(k):
                    for b in range(size):
                        events[b, g, j] = before[g, b] - left[g, b]
            if entering.shape[1]:
                for g in range(k):
                    for b in range(size):
                        left[g, b] += entering[g, j]


@helper
def _surplus(left: np.ndarray, total: float, out: np.ndarray) -> None:
    """How many more than `total` each replicate has left."""
    for b in range(len(out)):
        out[b] = -total
        for g in range(len(left)):
            out[b] += left[g, b]


@helper
def _one_event(rng: np.random.Generator, left: np.ndarray, ratio: float, due: np.ndarray, work: np.ndarray) -> None:
    """Take one subject from each replicate that is `due` one and has one left."""
    k, size = left.shape
    for b in range(size):
        work[0, b], work[1, b] = ratio * left[k - 1, b], 0.0
    for g in range(k - 1):
        for b in range(size):
            work[0, b] += left[g, b]
    for b in range(size):
        work[0, b] *= rng.random() if due[b] > 0 else -1.0
        due[b] -= 1
    for g in range(k):  # the ticket in work[0] falls in one group's stretch
        rate = ratio if g == k - 1 else 1.0
        for b in range(size):
            start, end = work[1, b], work[1, b] + rate * left[g, b]
            left[g, b] -= (start <= work[0, b]) & (work[0, b] < end)
            work[1, b] = end


@helper
def _censor(
    rng: np.random.Generator, left: np.ndarray, g: int, hazard: float, clock: np.ndarray, active: np.ndarray
) -> None:
    """Each replicate's `clock` is an exponential store of hazard. A subject is censored whenever it runs out."""
    count = 0
    for b in range(len(clock)):
        clock[b] -= left[g, b] * hazard
        active[count] = b
        count += clock[b] < 0
    while count:
        waiting, count = count, 0
        for i in range(waiting):
            b = active[i]
            # The hazard overdrawn is carried on by one subject fewer.
            clock[b] = clock[b] * (left[g, b] - 1) / left[g, b] + rng.standard_exponential()
            left[g, b] -= 1
            active[count] = b
            count += clock[b] < 0
