"""Weighted log-rank scores as one multivariate normal vector, with a sandwich or a model-based covariance.

The first group's score is minus the sum of the others, so there are `n_scores` = groups − 1 under each weight.
Follow-up is divided into periods, between which the partitioned test may cut.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from .._core.errors import NotEstimableError
from .._core.matrices import Spectrum
from .._counts.kaplan_meier import hazard_increments, reverse_cumsum
from .._counts.table import Table
from .._influence.study import Study
from .._nulls.gaussian import Gaussian
from .._thresholds.groups import MAX_GRID_CUTS, MIN_GRID_CUTS, SANDWICH_TRIM
from ._partitions import Trimming
from ._scores import NO_VARIANCE, cut_times

_MAX_INFLUENCE_VALUES = 10_000_000  # rows × periods held in memory


class RobustScores:
    """Scores with a sandwich covariance. Every weight is given at the table's `event_slots`."""

    def __init__(self, study: Study, min_events: float = 0.0) -> None:
        self.min_events = min_events
        self.study, self.model, self.table = study, study.null_model, study.table
        total = self.model.at_risk.sum(axis=0)
        self.risk_fraction = hazard_increments(np.broadcast_to(total, self.model.at_risk.shape), self.model.at_risk)
        self.hazard = hazard_increments(total, self.table.pooled_events)
        self.excess = (self.table.events - self.risk_fraction * self.table.pooled_events).take(
            self.table.event_slots, axis=1
        )

    def influence(self, weight: np.ndarray) -> np.ndarray:
        """Each independent unit's influence on the scores, shaped (group − 1, unit)."""
        by_slot, groups = np.zeros(len(self.hazard)), np.eye(self.table.n_groups)[:, :, None]
        by_slot[self.table.event_slots] = weight
        gradients = (
            by_slot * (indicator - fraction)
            for indicator, fraction in zip(groups[1:], self.risk_fraction[1:], strict=True)
        )
        return np.array([self.study.influence(self.model, gradient, self.hazard) for gradient in gradients])

    def joint(self, weights: Iterable[np.ndarray]) -> Gaussian:
        """The scores under each weight, concatenated, with their joint covariance."""
        scores, parts = zip(*((self.excess[1:] @ weight, self.influence(weight)) for weight in weights), strict=True)
        influence = np.vstack(parts)
        return Gaussian(np.concatenate(scores), influence @ influence.T)

    @cached_property
    def periods(self) -> np.ndarray:
        """Where in `event_slots` each period between the candidate cuts begins."""
        study, table = self.study, self.table
        rows = np.flatnonzero(study.sample.event)
        times = cut_times(table)
        cut = np.searchsorted(times, study.sample.time[rows], side="right") - 1
        weight, counts = study.weight[rows], 1.0 if study.counts is None else study.counts[rows]
        moments = np.array([np.bincount(cut, part, len(times)) for part in (weight, weight**2 / counts)])
        before, after = moments.cumsum(axis=1)[:, :-1], reverse_cumsum(moments)[:, 1:]
        enough = np.minimum(before[0] ** 2 / before[1], after[0] ** 2 / after[1]) >= SANDWICH_TRIM - 1e-9
        allowed = 1 + np.flatnonzero(enough & Trimming(study.counted, self.min_events).allowed[1:])
        return _cut_grid(
            table, allowed, int(np.clip(_MAX_INFLUENCE_VALUES / len(study.weight), MIN_GRID_CUTS, MAX_GRID_CUTS))
        )

    def with_periods(self, totals: np.ndarray, split: np.ndarray) -> Gaussian:
        """`joint` for the weights `totals` over all of follow-up, and then for each of `split` within each period."""
        period = np.searchsorted(self.periods, np.arange(split.shape[1]), side="right") - 1
        parts = (weight * (period == k) for weight in split for k in range(len(self.periods)))
        return self.joint(chain(totals, parts))

    def expected_covariances(self, weights: np.ndarray) -> np.ndarray | None:
        """Each period's model-based covariance: what it would be if all at risk failed at the pooled rate.

        With a the weight over time, Q_g a group's total of w² × risk, and s the groups' fractions of the risk set,
        it is Σ a² dΛ (1 − dΛ) Σ_g Q_g (e_g − s)(e_g − s)′. The shape is (weight, period, group, group).
        """
        slots = self.table.event_slots
        squares, fraction = (
            self.study.squares_at_risk(self.model.risk).take(slots, axis=1),
            self.risk_fraction[1:, slots],
        )
        surviving = 1 - self.table.pooled_events[slots] / self.table.at_risk.sum(axis=0)[slots]
        rates = weights**2 * self.hazard[slots] * surviving
        covariances = np.empty((len(weights), len(self.periods), len(fraction), len(fraction)))
        for period, (first, end) in enumerate(pairwise([*self.periods, len(slots)])):
            q, s = squares[:, first:end], fraction[:, first:end]
            for w, rate in enumerate(rates[:, first:end]):
                cross = q[1:] * rate @ s.T
                covariances[w, period] = np.diag(q[1:] @ rate) - cross - cross.T + s * (rate * q.sum(axis=0)) @ s.T
        return covariances


class BlockScores:
    """The counterpart of `RobustScores` for many independent subjects, whose periods are uncorrelated."""

    def __init__(self, table: Table) -> None:
        self.table = table
        # Every group needs events on both sides of a cut.
        events = np.add.reduceat(table.events.take(table.event_slots, axis=1), table.cuts, axis=1)
        enough = np.minimum(events.cumsum(axis=1) - events, reverse_cumsum(events)).min(axis=0) >= 2 * SANDWICH_TRIM
        self.periods = _cut_grid(table, np.flatnonzero(enough), MAX_GRID_CUTS)

    def with_periods(self, totals: np.ndarray, split: np.ndarray) -> Gaussian:
        table, weights, count = self.table, np.vstack([totals, split]), len(self.periods)
        size, n_scores = len(totals) + len(split) * count, table.n_groups - 1
        scores, covariance = np.zeros((size, n_scores)), np.zeros((size, size, n_scores, n_scores))
        for period, (first, end) in enumerate(pairwise([*self.periods, weights.shape[1]])):
            rows, w = np.r_[: len(totals), len(totals) + period : size : count], weights[:, first:end]
            slots = table.event_slots[first:end]
            at_risk, events = table.at_risk.take(slots, axis=1), table.events.take(slots, axis=1)
            y, d = at_risk.sum(axis=0), events.sum(axis=0)
            fraction, variance = at_risk[1:] / y, d * (y - d) / np.maximum(y - 1, 1)
            scores[rows] += w @ (events[1:] - fraction * d).T
            weighted = (w[:, None] * fraction).reshape(-1, end - first)
            between = (weighted * variance @ weighted.T).reshape(len(w), n_scores, -1, n_scores).swapaxes(1, 2)
            within = (weighted * variance @ w.T).reshape(len(w), n_scores, -1).swapaxes(1, 2)
            covariance[np.ix_(rows, rows)] += within[..., None] * np.eye(n_scores) - between
        return Gaussian(scores.ravel(), covariance.swapaxes(1, 2).reshape(size * n_scores, -1))

    def expected_covariances(self, weights: np.ndarray) -> np.ndarray | None:
        """None, because the covariance is already model-based."""
        return None


def _cut_grid(table: Table, allowed: np.ndarray, max_cuts: int) -> np.ndarray:
    """Where in `event_slots` the periods begin: evenly spaced among the `allowed` cuts, and fewer for many groups."""
    max_cuts = max_cuts // max((table.n_groups - 1) // 2, 1) + 1
    if len(allowed) > max_cuts:
        allowed = allowed[np.linspace(0, len(allowed) - 1, max_cuts).round().astype(int)]
    return table.cuts[np.append(0, allowed)]


def _standardisers(covariances: np.ndarray) -> np.ndarray:
    """Matrices that standardise scores, with zeros for the directions that have no variance."""
    return Spectrum(covariances, scale=np.abs(covariances).max()).standardiser


class ScoreStandardiser:
    """Standardises each weight's block of a vector of scores. `dfs` holds the rank of each block."""

    def __init__(self, covariance: np.ndarray, n_scores: int) -> None:
        blocks = np.einsum("ajak->ajk", covariance.reshape(len(covariance) // n_scores, n_scores, -1, n_scores))
        self.standardisers, self.n_scores = np.array([_standardisers(block) for block in blocks]), n_scores
        self.dfs = np.count_nonzero(self.standardisers.any(axis=1), axis=1)
        if not self.dfs.all():
            raise NotEstimableError(NO_VARIANCE)

    def z(self, scores: np.ndarray) -> np.ndarray:
        """Shaped (draw, weight): the signed z for two groups, and otherwise the square root of the chi-square."""
        parts = scores.reshape(len(scores), -1, self.n_scores)
        if self.n_scores == 1:
            return parts[..., 0] * np.abs(self.standardisers[:, 0, 0])
        return np.linalg.norm(np.einsum("baj,ajk->bak", parts, self.standardisers), axis=2)


class PartitionStatistic:
    """The sum of the two sides' chi-squares, for a cut before each period of time.

    The scores run by weight, period and group. The first weight serves the early side, and the last the late one.
    """

    def __init__(self, covariance: np.ndarray, n_scores: int, n_weights: int = 1) -> None:
        count = len(covariance) // n_scores // n_weights
        self.n_scores, self.sides = n_scores, np.zeros((2, count, count * n_weights))
        self.sides[0, :, :count], self.sides[1, :, -count:] = np.tri(count, k=-1), 1 - np.tri(count, k=-1)
        halfway = np.tensordot(self.sides, covariance.reshape(count * n_weights, n_scores, -1, n_scores), axes=1)
        self.covariances = np.einsum("scjbk,scb->scjk", halfway, self.sides)  # (side, cut, group, group)
        self.standardisers = np.array([_standardisers(side) for side in self.covariances])

    def process(self, scores: np.ndarray, standardisers: np.ndarray | None = None) -> np.ndarray:
        """The statistic, shaped (draw, cut), for `scores` shaped (draw, score)."""
        totals = np.tensordot(self.sides, scores.reshape(len(scores), -1, self.n_scores), axes=(2, 1))
        return np.square(totals @ (self.standardisers if standardisers is None else standardisers)).sum(axis=(0, 3)).T

    def observed(self, scores: np.ndarray, expected: np.ndarray | None) -> np.ndarray:
        """The process of the observed data, by cut, with each side's covariance bounded below by the `expected` one.

        If a side's heavily weighted rows happen not to fail, its score is large just as its sandwich variance is small.
        The model-based variance does not depend on which rows fail. If it exceeds the sandwich over all of follow-up,
        as it does for weights that depend on the outcome, it is first scaled down to match.
        """
        if expected is None:
            return self.process(scores[None])[0]
        floors = np.tensordot(self.sides, expected.reshape(-1, self.n_scores, self.n_scores), axes=1)
        whole = _standardisers(floors[1, 0])
        floors *= min(np.trace(whole.T @ self.covariances[1, 0] @ whole) / max(whole.any(axis=0).sum(), 1), 1.0)
        standardisers = [
            _standardisers_of_larger(sandwich, floor) for sandwich, floor in zip(self.covariances, floors, strict=True)
        ]
        return self.process(scores[None], np.array(standardisers))[0]


def _standardisers_of_larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`_standardisers` of the larger of two covariances in every direction, for stacks of them.

    On the axes where their sum is the identity and both are diagonal, the variances are v and 1 − v.
    """
    common = _standardisers(first + second)
    values, axes = np.linalg.eigh(common.swapaxes(-1, -2) @ first @ common)
    return common @ axes / np.sqrt(np.maximum(values, 1 - values))[..., None, :]
