"""Three tests on every term of a Cox model, adjusted together on the same simulated score paths."""

from collections.abc import Hashable

import numpy as np
from scipy import special

from .._core.resampling import Resampler, rank_p_values
from ..cox._paths import ScorePaths
from ..cox._score_test import TimeInteraction


def simulate(
    paths: ScorePaths, interactions: list[TimeInteraction], terms: list[Hashable], resampler: Resampler
) -> tuple[np.ndarray, np.ndarray]:
    """Null suprema by (draw, term), and the smallest null p-value of the score tests by (draw, term).

    A score test is an integral of the score path, so the same draws give the dependence among all three.
    """
    mass = paths.fit.sets.mass
    by_block = np.array([np.bincount(paths.block, mass * test.g) for test in interactions]) / np.bincount(
        paths.block, mass
    )

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        increments = paths.draw(rng, size)
        scores = (by_block @ increments.reshape(len(increments), -1)).reshape(-1, size)
        return np.hstack([paths.suprema(increments), scores.T])

    suprema, scores = np.split(resampler.run(draw, paths.cells, paths.at_once), [len(terms)], axis=1)
    smallest = np.ones_like(suprema)
    for test, own in zip(interactions, np.split(scores, len(interactions), axis=1), strict=True):
        for position, term in enumerate(terms):
            u, spread, _ = np.linalg.svd(own @ test.directions([term]), full_matrices=False)
            u = u[:, spread > 1e-9 * spread[0]]
            p_values = special.chdtrc(max(u.shape[1], 1), len(u) * (u**2).sum(axis=1))
            smallest[:, position] = np.minimum(smallest[:, position], p_values)
    return suprema, smallest


def _supremum_p(suprema: np.ndarray) -> np.ndarray:
    """Rank p-values, with each term's largest supremum placed further out by a Brownian bridge's tail, exp(−2 s²).

    Otherwise a huge supremum would only tie with every other term's largest draw. All rows are treated alike, so the
    calibration does not depend on the tail being right.
    """
    scaled = suprema * 0.83 / np.median(suprema, axis=0)  # the bridge's median
    runner_up = np.sort(scaled, axis=0)[-2]
    return rank_p_values(suprema) * np.exp(-2 * np.maximum(scaled**2 - runner_up**2, 0))


def adjust(
    analytic: np.ndarray, suprema: np.ndarray, null_analytic: np.ndarray, null_suprema: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms from most to least suspect, their combined p-values, and these after Westfall and Young's step-down."""
    smallest = np.minimum(np.vstack([analytic, null_analytic]), _supremum_p(np.vstack([suprema, null_suprema])))
    observed, floor = smallest[0], 1 / len(smallest)
    order = np.lexsort([-strength, analytic, observed])

    def calibrated(null: np.ndarray, n_tests: int) -> np.ndarray:
        # Where no draw is as extreme, Bonferroni's bound on the chi-square p-values can say more.
        counted = (null <= observed).mean(axis=0)
        return np.where(counted > 1.5 * floor, counted, np.minimum(floor, n_tests * analytic))

    among_rest = np.empty_like(smallest)
    among_rest[:, order[::-1]] = np.minimum.accumulate(smallest[:, order[::-1]], axis=1)
    adjusted = calibrated(among_rest, 3 * len(order))
    adjusted[order] = np.maximum.accumulate(adjusted[order])
    return order, calibrated(smallest, 3), adjusted
