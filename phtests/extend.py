"""What you need to write a test of your own. Define a statistic; input checks, nulls, threads and plots come with it.

Subclasses are dataclasses, whose fields are the test's parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from ._bases.estimator import GroupTest
from ._bases.result import GroupResult
from ._core.errors import InputError
from ._counts.risk_table import weigh
from ._counts.table import Counts, Table
from ._input.options import choice
from ._input.sample import Sample
from ._nulls.calibration import calibrate
from ._nulls.resampling import Resampler
from ._nulls.samplers import EQUALITY_SAMPLERS
from .cox._scores.paths import ScorePaths
from .cox.score_process import ScoreProcessTest
from .equality import _scores
from .weights import WeightLike, as_weight

__all__ = ["CustomCoxTest", "CustomGroupTest", "EventTables"]


class EventTables:
    """A batch of tables with a column for each event time of each stratum, in time order.

    The observed data are a batch of one, and the null samplers make larger ones.
    """

    def __init__(self, table: Table, counts: Counts) -> None:
        self._table, self._counts = table, counts

    @property
    def time(self) -> np.ndarray:
        """Each column's time. Under strata a time can recur."""
        return self._table.time[self._table.event_slots]

    @property
    def at_risk(self) -> np.ndarray:
        """The numbers at risk, by (replicate, group, column). The reference group is first."""
        return self._counts.at_risk[..., self._table.event_slots]

    @property
    def events(self) -> np.ndarray:
        """The numbers of events, by (replicate, group, column)."""
        return self._counts.events[..., self._table.event_slots]

    def logrank(self, group: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The terms of one group's log-rank statistic.

        Parameters
        ----------
        group : int
            The position of the group; the reference group is 0.

        Returns
        -------
        excess : numpy.ndarray
            Observed minus expected events, by (replicate, column).
        variance : numpy.ndarray
            Their hypergeometric variance, by (replicate, column).
        """
        return _scores.increments(self._counts, self._table.event_slots, np.eye(self._table.n_groups)[group])

    def weight(self, weight: WeightLike | None) -> np.ndarray:
        """Evaluate a weight on the observed data.

        Parameters
        ----------
        weight : Weight, callable, str or None
            Anything that `WeightedLogRankTest` takes as its weight.

        Returns
        -------
        numpy.ndarray
            One value for each column.
        """
        return weigh([as_weight(weight)], self._table)[0]

    def running(self, values: np.ndarray) -> np.ndarray:
        """The cumulative sum over time.

        Parameters
        ----------
        values : numpy.ndarray
            Terms by (..., column).

        Returns
        -------
        numpy.ndarray
            Their sum over all strata up to each distinct event time, by (..., time).
        """
        return np.add.reduceat(values, self._table.cuts, axis=-1).cumsum(axis=-1)


@dataclass(eq=False, repr=False, kw_only=True)
class CustomGroupTest(GroupTest):
    """Base class for a test of equal hazards. Define `statistic`, and set `two_groups_only` if it needs two.

    Parameters
    ----------
    null : {"relabel", "permutation", "bootstrap"}
        How tables are drawn under equal hazards.
    tau : float or None
        Censor everyone at this time.
    reference : label or None
        The reference group. By default it is the first category, or else the first in sorted order.
    n_resamples : int
        The number of draws under the null hypothesis. The smallest possible p-value is 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None
        One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None
        The number of threads: None for one, -1 for all cores.
    progress : bool or "auto"
        Whether to show a progress bar. "auto" shows one once resampling has lasted two seconds.

    See Also
    --------
    EventTables : What `statistic` receives.
    CustomCoxTest : The base class for a test of proportional hazards.

    References
    ----------
    Fleming and Harrington (1991), for statistics of the numbers at risk and the numbers of events.
    """

    null: Literal["relabel", "permutation", "bootstrap"] = "relabel"
    tau: float | None = None

    two_groups_only: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._two_groups_only = cls.two_groups_only

    def statistic(self, tables: EventTables) -> np.ndarray:
        """The test statistic. Large values are evidence against equal hazards.

        Parameters
        ----------
        tables : EventTables
            The observed table, or a batch of tables drawn under the null hypothesis.

        Returns
        -------
        numpy.ndarray
            One number for each replicate.
        """
        raise NotImplementedError(f"{type(self).__name__} must define statistic(self, tables).")

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> GroupResult:
        sampler = EQUALITY_SAMPLERS[choice("null", self.null, EQUALITY_SAMPLERS)](table)

        def statistic(counts: Counts) -> np.ndarray:
            return _one_per_replicate(self, self.statistic(EventTables(table, counts)), len(counts.events))

        observed = float(statistic(table.counts)[0])
        p_value, simulated = calibrate(observed, statistic, sampler, table, resampler)
        return GroupResult(
            method=type(self).__name__,
            statistic=observed,
            p_value=p_value,
            null=self.null,
            null_distribution=simulated,
            _table=table,
            **_scores.hypotheses(table),
        )


@dataclass(eq=False, repr=False)
class CustomCoxTest(ScoreProcessTest):
    """Base class for a test of proportional hazards on the score process. Define `statistic`.

    Each term gets its own p-value, and the joint test takes the largest of the terms' statistics.

    Parameters
    ----------
    terms : name, list of names or None
        The model terms to test; by default all.
    ties : {"efron", "breslow", "grouped"}
        The treatment of tied event times. The coefficients are re-estimated for this choice.
    null : {"multiplier"}
        Normal multipliers: on each event, or with a sandwich variance on each row or cluster.
    max_times : int
        With more distinct event times than this, the paths are read at this many, evenly spaced among the events.
    n_resamples : int
        The number of draws under the null hypothesis. The smallest possible p-value is 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None
        One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None
        The number of threads: None for one, -1 for all cores.
    progress : bool or "auto"
        Whether to show a progress bar. "auto" shows one once resampling has lasted two seconds.

    See Also
    --------
    ScoreProcessTest : The test whose statistic is the path's supremum.
    CustomGroupTest : The base class for a test of equal hazards.

    References
    ----------
    Lin, Wei and Ying (1993), Checking the Cox model with cumulative sums of martingale-based residuals.
    """

    def statistic(self, path: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The test statistic. Large values are evidence against proportional hazards.

        Parameters
        ----------
        path : numpy.ndarray
            One term's standardised score process, by (replicate, time, column). It starts and ends at zero.
        share : numpy.ndarray
            The fraction of all events that falls at each time.

        Returns
        -------
        numpy.ndarray
            One number for each replicate.
        """
        raise NotImplementedError(f"{type(self).__name__} must define statistic(self, path, share).")

    def _name(self) -> str:
        return type(self).__name__

    def _measure(self, paths: ScorePaths, increments: np.ndarray) -> np.ndarray:
        by_term = [self.statistic(path.transpose(2, 0, 1), paths.grid.share) for path in paths.by_term(increments)]
        return np.column_stack([_one_per_replicate(self, values, increments.shape[2]) for values in by_term])


def _one_per_replicate(test: Any, values: Any, size: int) -> np.ndarray:
    if np.shape(values) != (size,):
        raise InputError(
            f"{type(test).__name__}.statistic returned shape {np.shape(values)} for {size} replicates. Return one "
            "number for each: sum or maximise over every axis but the first."
        )
    return np.asarray(values, dtype=float)
