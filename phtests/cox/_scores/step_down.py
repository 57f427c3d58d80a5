"""Westfall and Young's (1993) adjustment for three tests on every term of a Cox model.

The tests are the supremum of the score process and two score tests for covariate × g(t). All are functions of the score
process, so the same simulated paths give their joint null distribution.
"""

import numpy as np
from scipy import special

from ..._core.matrices import Spectrum
from ..._nulls.resampling import Resampler, is_smallest_p_value, rank_p_values
from .over_time import TimeInteraction
from .paths import ScorePaths

_BRIDGE_MEDIAN = 0.83  # of a Brownian bridge's greatest distance from zero


def simulate(
    paths: ScorePaths, interactions: list[TimeInteraction], resampler: Resampler
) -> tuple[np.ndarray, np.ndarray]:
    """Under the null: each term's supremum, and the smallest p-value of its score tests. Both are (draw, term).

    A score test's statistic is ∫ g(t) dU(t), along the same path U as the supremum.
    """
    weight = paths.fit.sets.mean_weight
    block_weight = np.bincount(paths.grid.block, weight)
    mean_g = np.array([np.bincount(paths.grid.block, weight * test.g) / block_weight for test in interactions])

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        increments = paths.draw(rng, size)
        scores = mean_g @ increments.reshape(len(increments), -1)
        return np.hstack([paths.suprema(increments), scores.reshape(-1, size).T])

    drawn = resampler.run(draw, paths.cells, paths.at_once)
    suprema, scores = np.split(drawn, [len(paths.terms)], axis=1)
    smallest = np.ones_like(suprema)
    for test, test_scores in zip(interactions, np.split(scores, len(interactions), axis=1), strict=True):
        for position, term in enumerate(paths.terms):
            if test.can_test([term]):
                p_values = _chi_square_p(test_scores @ test.directions([term]))
                smallest[:, position] = np.minimum(smallest[:, position], p_values)
    return suprema, smallest


def _chi_square_p(scores: np.ndarray) -> np.ndarray:
    """Each draw's p-value, for `scores` by (draw, direction), standardised by their empirical covariance."""
    covariance = Spectrum(scores.T @ scores / len(scores))
    return special.chdtrc(max(covariance.kept.sum(), 1), covariance.chi_square(scores))


def _supremum_p(suprema: np.ndarray) -> np.ndarray:
    """Rank p-values by (draw, term). Each term's smallest is extrapolated by a Brownian bridge's tail, exp(−2 s²).

    Otherwise a very large supremum would only tie with every other term's largest draw. The observed and simulated
    values are treated alike, so the calibration does not depend on the tail being right.
    """
    scaled = suprema * _BRIDGE_MEDIAN / np.maximum(np.median(suprema, axis=0), 1e-3)
    runner_up = np.sort(scaled, axis=0)[-2]
    return rank_p_values(suprema) * np.exp(-2 * np.maximum(scaled**2 - runner_up**2, 0))


def adjust(
    analytic: np.ndarray, suprema: np.ndarray, null_analytic: np.ndarray, null_suprema: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms in order of evidence, their minimum-p combined p-values, and these after the step-down adjustment.

    `analytic` (the score tests' smallest p-value), `suprema` and `strength` are by term, and the null values by
    (draw, term). The order is that of `strength`, which is not simulated, so that it does not depend on the seed.
    """
    smallest = np.minimum(np.vstack([analytic, null_analytic]), _supremum_p(np.vstack([suprema, null_suprema])))
    observed, floor = smallest[0], 1 / len(smallest)
    order = np.argsort(-strength, kind="stable")

    def calibrated(null: np.ndarray, n_tests: int) -> np.ndarray:
        # Where no draw is as extreme, Bonferroni's bound on the chi-square p-values can say more.
        monte_carlo = (null <= observed).mean(axis=0)
        return np.where(
            is_smallest_p_value(monte_carlo, len(null_suprema)), np.minimum(floor, n_tests * analytic), monte_carlo
        )

    among_rest = np.empty_like(smallest)
    among_rest[:, order[::-1]] = np.minimum.accumulate(smallest[:, order[::-1]], axis=1)
    adjusted = calibrated(among_rest, 3 * len(order))
    adjusted[order] = np.maximum.accumulate(adjusted[order])
    return order, calibrated(smallest, 3), adjusted
