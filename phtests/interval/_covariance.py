"""Covariances of the score sums of the groups after the first, by (group, period) flattened.

Unless the test is `partitioned`, all of follow-up is one period. The subjects' scores c are defined in `_scores`.
"""

import numpy as np

from .._core.chunks import chunks
from .._core.matrices import Spectrum
from ._scores import StratumFit, SubjectScores


def permutation_covariance(scores: SubjectScores, partitioned: bool) -> np.ndarray:
    """Σ over strata of (diag(n_g) − n_g n_g′ / n) ⊗ Σ c c′ / (n − 1). It needs scores that vary alike in all groups."""
    parts, intervals = scores.by_period(partitioned), scores.intervals
    covariance = np.zeros(((len(intervals.labels) - 1) * parts.shape[1],) * 2)
    # Strata with the same group sizes, such as matched pairs, have the same first factor.
    patterns, pattern = np.unique(intervals.sizes, axis=0, return_inverse=True)
    row_pattern = pattern.ravel()[intervals.stratum]
    pieces = np.split(np.argsort(row_pattern, kind="stable"), np.cumsum(np.bincount(row_pattern))[:-1])
    for sizes, rows in zip(patterns, pieces, strict=True):
        n, others, values = sizes.sum(), sizes[1:], parts[rows]
        if n > 1:
            covariance += np.kron(np.diag(others) - np.outer(others, others) / n, values.T @ values / (n - 1))
    return covariance


def any_schedule_covariance(scores: SubjectScores, partitioned: bool) -> np.ndarray:
    """A covariance that stays valid when the groups' schedules of visits differ."""
    return _sandwich(scores, partitioned) if scores.shared else louis_information(scores, partitioned)


def widened_covariance(permutation: np.ndarray, other: np.ndarray, scores: SubjectScores) -> np.ndarray:
    """The permutation covariance, raised in each direction in which the `other` is larger."""
    # The metric includes the first group's sum, minus the total of the others, so that the reference does not matter.
    others = len(scores.intervals.labels) - 1
    metric, periods = Spectrum(np.eye(others) + 1), np.eye(len(permutation) // others)
    forward, inverse = np.kron(metric.power(0.5), periods), np.kron(metric.power(-0.5), periods)
    excess = Spectrum(forward @ (other - permutation) @ forward, permutation.trace()).power(1.0)
    return permutation + inverse @ excess @ inverse


def _sandwich(scores: SubjectScores, partitioned: bool) -> np.ndarray:
    """Σ r r′ n / (n − 1), with r = (z − e) c, where z indicates a subject's group and e has the groups' fractions of n.

    It replaces `louis_information` when the strata share a curve, which is then not any stratum's maximum likelihood
    estimate.
    """
    parts, intervals = scores.by_period(partitioned), scores.intervals
    sizes = intervals.sizes
    n = sizes.sum(axis=1, keepdims=True)
    fractions, inflation = sizes[:, 1:] / n, np.sqrt(n / np.maximum(n - 1, 1))
    total = np.zeros((fractions.shape[1] * parts.shape[1],) * 2)
    for rows in chunks(len(parts)):
        stratum, indicators = intervals.stratum[rows], intervals.group[rows, None] == np.arange(1, sizes.shape[1])
        centred = (indicators - fractions[stratum]) * inflation[stratum]
        residuals = (centred[:, :, None] * parts[rows, None, :]).reshape(len(stratum), -1)
        total += residuals.T @ residuals
    return total


def louis_information(scores: SubjectScores, partitioned: bool) -> np.ndarray:
    """The variance that exact times would give, minus the information lost to the intervals (Louis 1982).

    The sums are Σ r, with r = (z − e) c, where z indicates a subject's group and e has the groups' fractions of a
    period's expected events. Their variance is

        Σ_cells Σ_groups (z − e)(z − e)′ w² Y h (1 − h)  −  Σ_events { E(r r′ | interval) − r r′ },

    for any schedules of visits. With exact times the second sum vanishes, and the first is nearly the log-rank
    variance. The best e would allow in full for the pooled curve being estimated; this one is conservative.
    """
    pairs = zip(scores.strata, scores.intervals.strata, strict=True)
    return np.sum(
        [_stratum_information(stratum, scores.parts[rows], scores.starts, partitioned) for stratum, rows in pairs],
        axis=0,
    )


def _stratum_information(stratum: StratumFit, parts: np.ndarray, starts: np.ndarray, partitioned: bool) -> np.ndarray:
    expected, fit = stratum.totals(stratum.expected, starts), stratum.fit
    groups, periods = expected.shape
    fractions = (expected / np.where(expected.any(axis=0), expected.sum(axis=0), 1.0))[1:]

    def squares(group: np.ndarray, scores: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Σ count r r′, for rows with these groups and these scores by period."""
        indicators = group[:, None] == np.arange(1, groups)
        if partitioned:
            residuals = ((indicators[:, :, None] - fractions) * scores[:, None, :]).reshape(len(group), -1)
        else:
            residuals = indicators * scores.sum(axis=1, keepdims=True) - scores @ fractions.T
        return residuals.T @ (residuals * count[:, None])

    exact = stratum.totals(stratum.expected * stratum.weight**2 * (1 - fit.hazard), starts)
    total = squares(np.repeat(np.arange(groups), periods), np.tile(np.eye(periods), (groups, 1)), exact.ravel())
    for rows in chunks(len(parts)):
        total += squares(stratum.group[rows], parts[rows], ~stratum.censored[rows])
    all_groups, all_cells = np.nonzero(stratum.events)
    for piece in chunks(len(all_cells)):
        group, cell = all_groups[piece], all_cells[piece]
        total -= squares(group, stratum.parts(cell, cell + 1, starts), stratum.events[group, cell])
    return total
