"""Measures of predictive accuracy. Each is returned by row, which gives differences their standard errors."""

import numpy as np

from ..._core.compiled import kernel
from ..._counts.kaplan_meier import kaplan_meier_at
from ..._thresholds.answers import MIN_PROBABILITY


def log_scores(hazards: np.ndarray, edges: np.ndarray, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Each row's log-likelihood with time grouped into periods.

    `edges` bound each row's periods, and `hazards` are its cumulative hazards there; both are (edge, row). With ΔH
    the increment over a period, an event in it scores log(1 − exp(−ΔH)), and otherwise the period scores −ΔH times
    the fraction of it that the row was followed for.
    """
    increment = np.clip(np.diff(hazards, axis=0), MIN_PROBABILITY, -np.log(MIN_PROBABILITY))
    start, end = edges[:-1], edges[1:]
    followed = np.clip((time - start) / np.where(end > start, end - start, np.inf), 0, 1)
    failed = (time > start) & (time <= end) & event
    return np.where(failed, np.log(-np.expm1(-increment)), -followed * increment).sum(axis=0)


def brier_scores(
    survival: np.ndarray, horizons: np.ndarray, time: np.ndarray, event: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Squared errors with inverse probability of censoring weights (Graf et al. 1999), as (horizon, row)."""

    def uncensored(at: np.ndarray) -> np.ndarray:
        probability = kaplan_meier_at(at, time, ~event, weight, leaves_first=event)
        return np.where(probability > 0, probability, np.inf)

    failed, alive = (time <= horizons[:, None]) & event, time > horizons[:, None]
    return failed * survival**2 / uncensored(time) + alive * (1 - survival) ** 2 / uncensored(horizons)[:, None]


def concordant_pairs(risk: np.ndarray, time: np.ndarray, event: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each row, the weight of the concordant pairs that it is in, and that of all its comparable pairs: (2, row).

    An event is compared with each row that lasts longer or is censored at its time. Equal risks count a half.
    """
    rank = np.unique(risk.round(10), return_inverse=True)[1]
    position = 2 * np.unique(time, return_inverse=True)[1] + ~event  # at one time, events come first
    as_earlier = _pairs_with_later(position, rank, weight, np.argsort(-position, kind="stable")) * event
    as_later = _pairs_with_later(-position, rank.max() - rank, weight * event, np.argsort(position, kind="stable"))
    return (as_earlier + as_later) * weight


@kernel
def _pairs_with_later(position: np.ndarray, rank: np.ndarray, weight: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each row, the weight of the rows with a later position and a lower rank, and of all with a later position.

    `order` runs from the latest position down. A Fenwick tree sums the weights so far by rank.
    """
    totals, tree, by_rank = np.zeros((2, len(position))), np.zeros(rank.max() + 2), np.zeros(rank.max() + 1)
    total, added = 0.0, 0
    for row in order:
        while position[order[added]] > position[row]:
            other = order[added]
            total += weight[other]
            by_rank[rank[other]] += weight[other]
            node = rank[other] + 1
            while node < len(tree):
                tree[node] += weight[other]
                node += node & -node
            added += 1
        lower, node = by_rank[rank[row]] / 2, rank[row]
        while node > 0:
            lower += tree[node]
            node -= node & -node
        totals[0, row], totals[1, row] = lower, total
    return totals
