"""The chi-square of the groups' score sums at each cut, and its null distributions."""

from dataclasses import dataclass

import numpy as np

from .._core.matrices import Spectrum
from .._nulls.resampling import Resampler
from ._reading import Intervals
from ._scores import SubjectScores

_MANY_ROWS, _DOMINANT = 2_000, 0.8  # from here, sampling the small groups is faster than permuting all rows
_SMALL_STRATUM = 20  # even if all its rows are drawn, a few dozen rounds of redrawing remove the repeats


class CutStatistic:
    """U′V⁻U of the score sums or, for each cut between periods, of the sums before and after it jointly.

    Sums are by (..., group after the first, period), and `covariance` is that of the last two axes, flattened.
    """

    def __init__(self, covariance: np.ndarray, periods: int) -> None:
        self.covariance, self.shape = covariance, (len(covariance) // periods, periods)
        early = np.arange(periods) < np.arange(1, periods)[:, None]
        # By (cut, side, period).
        self.sides = np.stack([early, ~early], axis=1).astype(float) if periods > 1 else np.ones((1, 1, 1))
        blocks = covariance.reshape(self.shape * 2)
        joint = np.array([np.einsum("gkjt,sk->gsjt", blocks @ sides.T, sides) for sides in self.sides])
        width = joint.shape[1] * joint.shape[2]
        spectrum = Spectrum(joint.reshape(-1, width, width))
        self.standardiser, self.df = spectrum.standardiser, int(spectrum.kept.sum(axis=1).max())

    def standardised(self, sums: np.ndarray) -> np.ndarray:
        """By (cut, replicate, independent component), from `sums` by (replicate, group, period)."""
        by_side = np.tensordot(sums, self.sides, (2, 2)).transpose(2, 0, 1, 3)
        return by_side.reshape(len(self.sides), len(sums), -1) @ self.standardiser

    def process(self, sums: np.ndarray) -> np.ndarray:
        """The chi-square, by (cut, replicate)."""
        return np.square(self.standardised(sums)).sum(axis=2)

    def z(self, sums: np.ndarray) -> np.ndarray:
        """The z statistic by replicate, for two groups and no cut."""
        return sums[:, 0, 0] / np.sqrt(self.covariance[0, 0])

    def statistic(self, sums: np.ndarray, signed: bool) -> np.ndarray:
        return self.z(sums) if signed else self.process(sums).max(axis=0)


@dataclass(frozen=True)
class NullSimulator:
    """Draws of a statistic under the null: of z if `signed`, and else of the largest chi-square."""

    chi_squares: CutStatistic
    signed: bool
    resampler: Resampler

    def normal(self) -> np.ndarray:
        """The statistic for score sums drawn from their normal limit."""
        root, shape = Spectrum(self.chi_squares.covariance).power(0.5), self.chi_squares.shape

        def simulate(rng: np.random.Generator, size: int) -> np.ndarray:
            sums = (rng.standard_normal((size, len(root))) @ root).reshape(size, *shape)
            return self.chi_squares.statistic(sums, self.signed)

        return self.resampler.run(simulate, 2 * len(root))

    def permuted(self, scores: SubjectScores) -> np.ndarray:
        """The statistic with the group labels permuted within each stratum."""
        intervals, (others, periods) = scores.intervals, self.chi_squares.shape
        parts, strata = scores.by_period(periods > 1), intervals.strata
        if (largest := _dominant_group(intervals.sizes)) is not None:
            return self._sample_small_groups(parts, intervals, largest)

        def simulate(rng: np.random.Generator, size: int) -> np.ndarray:
            if len(strata) == 1:
                labels = rng.permuted(np.broadcast_to(intervals.group, (size, len(parts))), axis=1)
            else:  # rows are sorted by stratum, and a random fraction keeps them so
                labels = intervals.group[np.argsort(intervals.stratum + rng.random((size, len(parts))), axis=1)]
            sums = np.stack([(labels == group).astype(float) @ parts for group in range(1, others + 1)], axis=1)
            return self.chi_squares.statistic(sums, self.signed)

        return self.resampler.run(simulate, len(parts))

    def _sample_small_groups(self, parts: np.ndarray, intervals: Intervals, largest: int) -> np.ndarray:
        """`permuted`, by drawing only the small groups' rows. The largest group's sum is minus the total of theirs."""
        small, lengths = np.delete(intervals.sizes.sum(axis=0), largest), np.bincount(intervals.stratum)
        by_group = np.argsort(intervals.group, kind="stable")
        stratum = intervals.stratum[by_group[intervals.group[by_group] != largest]]  # of each row to draw
        first, stop = (lengths.cumsum() - lengths)[stratum], lengths.cumsum()[stratum]

        def simulate(rng: np.random.Generator, size: int) -> np.ndarray:
            if len(lengths) == 1:
                rows = np.array([rng.choice(len(parts), small.sum(), replace=False) for _ in range(size)])
            else:
                rows = distinct_rows(rng, first, stop, size)
            sums = np.add.reduceat(parts[rows], np.cumsum(small) - small, axis=1)  # (replicate, small group, period)
            sums = np.insert(sums, largest, -sums.sum(axis=1), axis=1)
            return self.chi_squares.statistic(sums[:, 1:], self.signed)

        return self.resampler.run(simulate, small.sum() * parts.shape[1])


def _dominant_group(sizes: np.ndarray) -> int | None:
    """The group that holds most rows, if sampling the others is quick. `sizes` is by (stratum, group)."""
    largest, lengths = int(sizes.sum(axis=0).argmax()), sizes.sum(axis=1)
    largest_sizes = sizes[:, largest]
    crowded = (2 * largest_sizes < lengths) & (lengths > _SMALL_STRATUM)  # draws there would repeat too often
    dominant = lengths.sum() > _MANY_ROWS and largest_sizes.sum() >= _DOMINANT * lengths.sum()
    return largest if dominant and not crowded.any() else None


def distinct_rows(rng: np.random.Generator, first: np.ndarray, stop: np.ndarray, size: int) -> np.ndarray:
    """Random rows by (replicate, draw): first ≤ row < stop, with no row twice in a replicate.

    A draw that repeats an earlier one is drawn again. That treats all rows of a range alike, so the result is uniform.
    """
    rows, pending = rng.integers(first, stop, (size, len(first))), np.arange(size)
    while len(pending):
        order = np.argsort(rows[pending], axis=1, kind="stable")
        replicate, rank = np.nonzero(np.diff(np.take_along_axis(rows[pending], order, axis=1)) == 0)
        draw = order[replicate, rank + 1]
        rows[pending[replicate], draw] = rng.integers(first[draw], stop[draw])
        pending = np.unique(pending[replicate])
    return rows
