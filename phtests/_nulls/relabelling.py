"""The "relabel" null: the observed event times, with groups and censorings drawn anew."""

from functools import cache

import numpy as np

from .._core.compiled import helper, kernel
from .._counts.table import Counts, Sampler, Table
from .._thresholds.nulls import LEAST_EXPECTED_EVENTS, RECENT_EXITS
from .urn import BULK, bulk_source, draw_in_bulk

_ALL_CENSORED = 1e9  # the censoring hazard where all who remain were censored


def relabel(table: Table, ratio: float | np.ndarray = 1.0, match_at_risk: bool = False) -> Sampler:
    """A conditional bootstrap: each observed event goes to a group in proportion to hazard × number at risk.

    Between events, each group is censored at its own observed hazard, and late entries join their own groups.
    `ratio` is the hazard of the second of two groups over the first, overall or by slot. With `match_at_risk`,
    a replicate gains or loses events where that brings its total at risk nearer to the data's.
    """

    @cache
    def plan() -> tuple[float, tuple[np.ndarray, ...]]:
        entering = np.zeros((table.n_groups, 0)) if table.entering is None else table.entering
        ratios, deaths = np.full(len(table.time), ratio, dtype=float), table.pooled_events
        counts = table.starts, table.at_risk, table.events, table.censored
        # The thresholds are arguments because numba's cache would not notice a change in another file's constants.
        censoring = _censoring_hazards(*counts, deaths, ratios, RECENT_EXITS, LEAST_EXPECTED_EVENTS)
        target_remaining = _total_remaining(table) if match_at_risk else np.empty(0)
        arrays = table.starts, table.at_risk, entering, deaths, ratios, censoring, target_remaining
        return max(deaths.max(), table.censored.max()), arrays

    def draw(rng: np.random.Generator, size: int) -> Counts:
        most, arrays = plan()
        counts = Counts(*np.empty((2, size, *table.at_risk.shape)))
        _draw_replicates(rng, bulk_source(most, rng), *arrays, *counts)
        return counts

    return draw


def _total_remaining(table: Table) -> np.ndarray:
    """The total left after each slot's exits; infinite after a stratum's last event, where no hazard was seen."""
    cumulative_events = np.cumsum(table.pooled_events)
    to_come = np.repeat(cumulative_events[table.starts[1:] - 1], np.diff(table.starts)) - cumulative_events
    return np.where(to_come > 0, (table.at_risk - table.events - table.censored).sum(axis=0), np.inf)


@kernel
def _censoring_hazards(
    starts: np.ndarray,
    at_risk: np.ndarray,
    events: np.ndarray,
    censored: np.ndarray,
    deaths: np.ndarray,
    ratio: np.ndarray,
    recent_exits: int,
    least_expected: float,
) -> np.ndarray:
    """Each group's reverse Kaplan-Meier hazard by slot.

    A group can last longer in a replicate than in the data. Its censoring hazard is then the baseline hazard times
    its ratio of censorings to expected events among its last `recent_exits` exits.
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
            exits = n_censored = expected_events = 0.0
            end = starts[s + 1]
            for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                count, survivors = censored[g, j], at_risk[g, j] - events[g, j]
                if count:
                    hazards[g, j] = -np.log1p(-count / survivors) if count < survivors else _ALL_CENSORED
                if exits == 0 and at_risk[g, j] == 0:
                    end = j
                elif exits < recent_exits:
                    exits, n_censored = exits + count + events[g, j], n_censored + count
                    expected_events += at_risk[g, j] * baseline[j]
            for j in range(end, starts[s + 1]):
                hazards[g, j] = baseline[j] * n_censored / max(expected_events, least_expected)
    return hazards


@kernel
def _draw_replicates(
    rng: np.random.Generator,
    bulk: np.random.Generator | None,
    starts: np.ndarray,
    observed: np.ndarray,
    entering: np.ndarray,
    deaths: np.ndarray,
    ratio: np.ndarray,
    censoring: np.ndarray,
    target_remaining: np.ndarray,
    at_risk: np.ndarray,
    events: np.ndarray,
) -> None:
    """Fill `at_risk` and `events`, by (replicate, group, slot).

    `observed` has the data's numbers at risk, and `censoring` the censoring hazards, both by (group, slot).
    All replicates advance together, so that the innermost loops have no branches and can be vectorised.
    """
    size, k, _ = at_risk.shape
    remaining, before, events_due, work = np.empty((k, size)), np.empty((k, size)), np.empty(size), np.empty((2, size))
    clock, active = np.empty(size), np.empty(size, np.int64)
    for b in range(size):
        clock[b] = rng.standard_exponential()
    for s in range(len(starts) - 1):
        for g in range(k):
            for b in range(size):
                remaining[g, b] = observed[g, starts[s]]
        for j in range(starts[s], starts[s + 1]):
            for g in range(k):
                for b in range(size):
                    before[g, b] = remaining[g, b]
            most = deaths[j]
            for b in range(size):
                events_due[b] = most
            if len(target_remaining) and most:
                _excess_at_risk(remaining, observed[:, j].sum(), events_due)
                step = np.floor(np.sqrt(most))  # the count's own standard deviation
                for b in range(size):
                    events_due[b] = most + min(
                        max(events_due[b], -step), step, most - 1
                    )  # a lone event must not become a tie
                most = events_due.max()
            if bulk is not None and most > BULK:
                for b in range(size):
                    events_due[b] = draw_in_bulk(
                        bulk, remaining[:, b], min(events_due[b], remaining[:, b].sum()), ratio[j]
                    )
                most = events_due.max()
            for _ in range(int(most)):
                _one_event(rng, remaining, ratio[j], events_due, work)
            for g in range(k):  # at a tied time, events come before censorings
                for b in range(size):
                    at_risk[b, g, j], events[b, g, j] = before[g, b], before[g, b] - remaining[g, b]
                hazard = censoring[g, j]
                if hazard == _ALL_CENSORED:
                    for b in range(size):
                        remaining[g, b] = 0.0
                elif bulk is not None and hazard * observed[g, j] > BULK:
                    for b in range(size):
                        remaining[g, b] = bulk.binomial(int(remaining[g, b]), np.exp(-hazard))
                elif hazard > 0:
                    _censor(rng, remaining, g, hazard, clock, active)
            if (
                len(target_remaining) and deaths[j] == 0 and target_remaining[j] < observed[:, j].sum()
            ):  # censorings only
                for g in range(k):
                    for b in range(size):
                        before[g, b] = remaining[g, b]
                _excess_at_risk(remaining, target_remaining[j], events_due)
                _one_event(rng, remaining, ratio[j], events_due, work)
                for g in range(k):
                    for b in range(size):
                        events[b, g, j] = before[g, b] - remaining[g, b]
            if entering.shape[1]:
                for g in range(k):
                    for b in range(size):
                        remaining[g, b] += entering[g, j]


@helper
def _excess_at_risk(remaining: np.ndarray, total: float, out: np.ndarray) -> None:
    """How many more than `total` each replicate has left."""
    for b in range(len(out)):
        out[b] = -total
        for g in range(len(remaining)):
            out[b] += remaining[g, b]


@helper
def _one_event(
    rng: np.random.Generator, remaining: np.ndarray, ratio: float, events_due: np.ndarray, work: np.ndarray
) -> None:
    """Draw one event in each replicate that has an event due and a subject at risk."""
    k, size = remaining.shape
    for b in range(size):
        work[0, b], work[1, b] = ratio * remaining[k - 1, b], 0.0
    for g in range(k - 1):
        for b in range(size):
            work[0, b] += remaining[g, b]
    for b in range(size):
        work[0, b] *= rng.random() if events_due[b] > 0 else -1.0
        events_due[b] -= 1
    for g in range(k):  # the uniform draw in work[0] falls in one group's part of the total hazard
        rate = ratio if g == k - 1 else 1.0
        for b in range(size):
            start, end = work[1, b], work[1, b] + rate * remaining[g, b]
            remaining[g, b] -= (start <= work[0, b]) & (work[0, b] < end)
            work[1, b] = end


@helper
def _censor(
    rng: np.random.Generator, remaining: np.ndarray, g: int, hazard: float, clock: np.ndarray, active: np.ndarray
) -> None:
    """Censor subjects of group `g`. `clock` is each replicate's exponential hazard until its next censoring."""
    count = 0
    for b in range(len(clock)):
        clock[b] -= remaining[g, b] * hazard
        active[count] = b
        count += clock[b] < 0
    while count:
        waiting, count = count, 0
        for i in range(waiting):
            b = active[i]
            # The hazard beyond this censoring applies to one subject fewer.
            clock[b] = clock[b] * (remaining[g, b] - 1) / remaining[g, b] + rng.standard_exponential()
            remaining[g, b] -= 1
            active[count] = b
            count += clock[b] < 0
