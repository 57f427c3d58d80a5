"""The supremum log-rank test, of Rényi type (Gill 1980)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes, Time
from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.errors import NotEstimableError
from .._counts.risk_table import weight_name
from .._counts.table import Counts, Table
from .._input.options import choice, number
from .._input.sample import Sample
from .._nulls.asymptotics import brownian_tail, warn_about_asymptotics
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from .._thresholds.groups import FEW_PATH_STEPS
from ..weights import WeightLike, as_weight
from . import _scores


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SupremumResult(GroupResult):
    """The result of `SupremumLogRankTest`.

    Attributes
    ----------
    time : float
        The time at which the log-rank process is furthest from zero.
    """

    time: float
    _path: np.ndarray

    _summary_fields = ("time",)

    @property
    def plot_data(self) -> pd.DataFrame:
        """The running score at each event time, over its final standard deviation."""
        return pd.DataFrame({"time": _scores.cut_times(self._table), "z": self._path})

    def plot(self, ax: AxesLike = None, *, alpha: float = 0.05) -> PlotAxes:
        """Plot the survival curves, and the log-rank process between its critical values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.
        alpha : float, default 0.05
            The significance level of the critical value that is drawn.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_supremum

        return plot_supremum(self, ax, number("alpha", alpha, high=1))


@dataclass(eq=False, repr=False)
class SupremumLogRankTest(GroupTest):
    """The supremum (Rényi-type) log-rank test that two groups have the same hazard (Gill 1980).

    It takes the weighted log-rank score at the time when that is furthest from zero, so a later reversal does not
    cancel an early difference.

    Parameters
    ----------
    weight : Weight, callable or str, default "logrank"
        The weight of each event time: an instance from `phtests.weights`, a function of a `RiskTable`, or one of
        "logrank", "wilcoxon", "tarone-ware" and "peto".
    null : {"asymptotic", "relabel"}, default "asymptotic"
        The limit is the supremum of the absolute value of Brownian motion. "relabel" redraws the group of each
        event from its risk set, which suits small samples and allows unequal censoring.
    tau : float, timedelta or None, default None
        Censor every subject at this time. None uses the whole follow-up.
    reference : label or None, default None
        The reference group. By default it is the first category, or else the first label in sorted order.
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    Attributes
    ----------
    statistic_ : float
        The largest absolute score, over the standard deviation of the final score.
    p_value_ : float
        The p-value.
    result_ : SupremumResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    WeightedLogRankTest : The weighted log-rank test.
    PartitionedLogRankTest : A test of equal hazards that has power when they cross.

    References
    ----------
    Gill, R. D. (1980). Censoring and Stochastic Integrals. Mathematical Centre Tracts 124, Amsterdam.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> SupremumLogRankTest().fit("time", "event", "group", data=load_gastric()).result_
    <Supremum log-rank test, LogRank(): statistic = 2.2, p = 0.0556>
    """

    weight: WeightLike = "logrank"
    null: Literal["asymptotic", "relabel"] = "asymptotic"
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: SupremumResult = field(init=False)

    _two_groups_only = True

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> SupremumResult:
        (weight,), notes = _scores.scaled_weights([as_weight(self.weight)], table)

        def paths(counts: Counts) -> np.ndarray:
            excess, variance = _scores.increments(counts, table.event_slots)
            sd = np.sqrt(variance @ weight**2)[:, None]
            return _scores.running_sum(excess * weight, table) / np.where(sd > 0, sd, np.inf)

        step_variances = np.add.reduceat(
            _scores.increments(table.counts, table.event_slots)[1][0] * weight**2, table.cuts
        )
        if not step_variances.any():
            raise NotEstimableError(_scores.NO_VARIANCE)
        path, simulated = paths(table.counts)[0], None
        largest = float(np.abs(path).max())
        if choice("null", self.null, ("asymptotic", "relabel")) == "asymptotic":
            p_value = brownian_tail(largest)
            if step_variances.sum() ** 2 < FEW_PATH_STEPS * (step_variances @ step_variances):
                warn_about_asymptotics("there are few distinct event times, which makes it conservative")
            _scores.warn_if_small_sample(table, weight[None], one_sided=False)
        else:
            p_value, simulated = calibrate(
                largest, lambda counts: np.abs(paths(counts)).max(axis=1), relabel(table), table, resampler
            )
        return SupremumResult(
            method=f"Supremum log-rank test, {weight_name(as_weight(self.weight))}",
            statistic=largest,
            p_value=p_value,
            time=float(_scores.cut_times(table)[np.abs(path).argmax()]),
            null=self.null,
            null_distribution=simulated,
            notes=notes,
            _table=table,
            _path=path,
            **_scores.hypotheses(table),
        )
