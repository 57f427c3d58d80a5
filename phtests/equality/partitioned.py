"""The partitioned log-rank test of Liu and Yin (2016)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.compiled import kernel
from .._core.estimator import GroupTest
from .._core.result import GroupResult
from .._counts.risk_table import weigh, weigh_replicates, weight_name
from .._counts.table import Counts, Table
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.calibration import resample
from .._nulls.resampling import Resampler, monte_carlo_p
from .._nulls.samplers import EQUALITY_SAMPLERS
from ..weights import as_weight
from . import _scores
from ._scores import add_slot, quadratic_form

_BROWNIAN_STEPS = 10_000  # the paper's grid; the supremum grows without bound, slowly, as it is refined


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PartitionedLogRankResult(GroupResult):
    """`partition_time` is the first event time after the cut at which the supremum is reached."""

    partition_time: float
    _process: np.ndarray

    @property
    def plot_data(self) -> pd.DataFrame:
        """The sum of the two sides' chi-squares, for a cut just before each event time."""
        table = self._table
        return pd.DataFrame({"time": table.time[table.event_slots][table.cuts], "statistic": self._process})

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Two panels: the survival curves, and the partition process with its cut and critical value."""
        from ..plotting.equality import plot_partitioned

        return plot_partitioned(self, ax, alpha)

    def _details(self) -> dict[str, Any]:
        return {"partition_time": self.partition_time}


@dataclass(eq=False, repr=False)
class PartitionedLogRankTest(GroupTest):
    """Do two or more groups differ, even if their hazards cross? (Liu and Yin 2016)

    Time is cut in two, the weighted log-rank chi-squares of the sides are added, and the largest sum is taken.

    Parameters
    ----------
    weight : Weight, callable or str
        See `phtests.weights`.
    null : {"relabel", "permutation", "bootstrap", "limit"}
        "bootstrap" is the paper's, and "limit" simulates Brownian motion. All but "relabel" reject far too often if
        censoring differs between the groups.
    tau : float or None
        Censor everyone at this time.
    reference, n_resamples, random_state, n_jobs, progress
        See `GroupTest` and `Resampling`.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> result = PartitionedLogRankTest(random_state=0).fit("time", "event", "group", data=load_gastric()).result_
    >>> round(result.statistic, 4), result.p_value < 0.01
    (17.3028, True)
    """

    weight: Any = "logrank"
    null: str = "relabel"
    tau: Any = None

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> PartitionedLogRankResult:
        choice("null", self.null, (*EQUALITY_SAMPLERS, "limit"))
        weight = as_weight(self.weight)
        weights = _scores.normalised(weigh([weight], table))
        df = _scores.degrees_of_freedom(table, weights[0])
        process = partition_process(table.counts, table, weights)[0]

        def statistic(counts: Counts) -> np.ndarray:
            # Only the bootstrap changes the pooled table, and with it the weights.
            own = _scores.normalised(weigh_replicates(weight, table, counts)) if self.null == "bootstrap" else weights
            return partition_process(counts, table, own).max(axis=1)

        if self.null == "limit":
            simulated = resampler.run(partial(_brownian_suprema, df), _BROWNIAN_STEPS * df)
        else:
            simulated = resample(statistic, EQUALITY_SAMPLERS[self.null](table), table, resampler)
        return PartitionedLogRankResult(
            method=f"Partitioned log-rank test, {weight_name(weight)}",
            statistic=float(process.max()),
            p_value=monte_carlo_p(process.max(), simulated),
            partition_time=float(table.time[table.event_slots[table.cuts[process.argmax()]]]),
            null=self.null,
            null_distribution=simulated,
            _table=table,
            _process=process,
            **_scores.hypotheses(table),
        )


def partition_process(counts: Counts, table: Table, weights: np.ndarray) -> np.ndarray:
    """(replicate, cut). `weights` has one row, or one for each replicate."""
    if table.n_groups == 2:
        return two_group_process(*_scores.increments(counts, table.event_slots), table, weights)
    process = np.zeros((len(counts.events), len(table.cuts)))
    _many_groups(*counts, table.event_slots, table.cuts, weights, process)
    return process


def two_group_process(excess: np.ndarray, variance: np.ndarray, table: Table, weights: np.ndarray) -> np.ndarray:
    process = np.empty_like(excess)
    _two_groups(excess, variance, weights, process)
    return process if len(table.cuts) == process.shape[1] else process[:, table.cuts]


@kernel
def _two_groups(excess: np.ndarray, variance: np.ndarray, weights: np.ndarray, process: np.ndarray) -> None:
    for b in range(len(excess)):
        w = weights[b % len(weights)]
        lower = lower_variance = upper = upper_variance = 0.0
        for e in range(len(w)):
            process[b, e] = lower * lower / lower_variance if lower_variance > 0 else 0.0
            lower += w[e] * excess[b, e]
            lower_variance += w[e] * w[e] * variance[b, e]
        for e in range(len(w) - 1, -1, -1):  # from the right, because total minus lower cancels badly
            upper += w[e] * excess[b, e]
            upper_variance += w[e] * w[e] * variance[b, e]
            process[b, e] += upper * upper / upper_variance if upper_variance > 0 else 0.0


@kernel
def _many_groups(
    at_risk: np.ndarray,
    events: np.ndarray,
    slots: np.ndarray,
    cuts: np.ndarray,
    weights: np.ndarray,
    process: np.ndarray,
) -> None:
    k = events.shape[1] - 1
    work = np.empty((k + 1, k))
    for b in range(len(events)):
        w = weights[b % len(weights)]
        excess, covariance, e = np.zeros(k), np.zeros((k, k)), 0
        for c in range(len(cuts)):
            while e < cuts[c]:
                add_slot(at_risk, events, b, slots[e], w[e], w[e] * w[e], excess, covariance)
                e += 1
            process[b, c] = quadratic_form(excess, covariance, work)
        excess, covariance, e = np.zeros(k), np.zeros((k, k)), len(slots)
        for c in range(len(cuts) - 1, -1, -1):
            while e > cuts[c]:
                e -= 1
                add_slot(at_risk, events, b, slots[e], w[e], w[e] * w[e], excess, covariance)
            process[b, c] += quadratic_form(excess, covariance, work)


def _brownian_suprema(df: int, rng: np.random.Generator, size: int) -> np.ndarray:
    paths = rng.standard_normal((size, df, _BROWNIAN_STEPS)).cumsum(axis=2)
    steps = np.arange(1, _BROWNIAN_STEPS)
    lower, upper = paths[..., :-1], paths[..., -1:] - paths[..., :-1]
    return (lower**2 / steps + upper**2 / steps[::-1]).sum(axis=1).max(axis=1)
