"""The adaptively weighted log-rank test of Yang and Prentice (2010)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes, Time
from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.errors import InputError, NotEstimableError, warn
from .._counts.table import Counts, Table
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.calibration import calibrate
from .._nulls.gaussian_max import tail_of_maximum
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from . import _scores
from ._short_long import fit_ratios

_MAX_EVENTS = 10_000_000  # its equations take one event at a time


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class YangPrenticeResult(GroupResult):
    """The result of `YangPrenticeTest`.

    Attributes
    ----------
    short_term, long_term : float
        The fitted hazard ratio starts at the first and moves towards the second.
    z : tuple of float
        The log-rank statistics weighted by that ratio and by its inverse.
    correlation : float
        The correlation of the two statistics.
    """

    short_term: float
    long_term: float
    z: tuple[float, float]
    correlation: float
    _ratio: np.ndarray

    _summary_fields = ("short_term", "long_term")

    @property
    def plot_data(self) -> pd.DataFrame:
        """The fitted hazard ratio at each event time."""
        return pd.DataFrame({"time": self._table.time[self._table.event_slots], "hazard_ratio": self._ratio})

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Plot the survival curves and the fitted hazard ratio.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_fitted_ratio

        return plot_fitted_ratio(self, ax)


@dataclass(eq=False, repr=False)
class YangPrenticeTest(GroupTest):
    """The adaptively weighted log-rank test that two groups have the same hazard (Yang and Prentice 2010).

    Two log-rank statistics are weighted by the hazard ratio of a fitted short-term and long-term model, and by its
    inverse. The result depends on which group is the reference. The test takes no strata or delayed entry.

    Parameters
    ----------
    null : {"relabel", "asymptotic"}, default "relabel"
        "relabel" redraws the group of each event from its risk set, and refits the model to every resample.
        "asymptotic" is the paper's bivariate normal p-value, which treats the weights as known and rejects too
        often.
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
        The larger of the two absolute z statistics.
    p_value_ : float
        The p-value.
    result_ : YangPrenticeResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    MaxComboTest : The largest of several weighted log-rank statistics.
    WeightedLogRankTest : The weighted log-rank test.

    References
    ----------
    Yang, S. and Prentice, R. L. (2005). Semiparametric analysis of short-term and long-term hazard ratios with
    two-sample survival data. Biometrika 92, 1–17.

    Yang, S. and Prentice, R. L. (2010). Improved logrank-type tests for survival data using adaptive weights.
    Biometrics 66, 30–38.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> round(YangPrenticeTest("asymptotic").fit("time", "event", "group", data=load_gastric()).p_value_, 4)
    0.0304
    """

    null: Literal["relabel", "asymptotic"] = "relabel"
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: YangPrenticeResult = field(init=False)

    _two_groups_only = True

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> YangPrenticeResult:
        choice("null", self.null, ("relabel", "asymptotic"))
        if table.stratified or table.truncated:
            raise InputError("YangPrenticeTest is not defined with strata or late entry. Use MaxComboTest.")
        if table.events.sum() > _MAX_EVENTS:
            raise InputError(f"YangPrenticeTest takes at most {_MAX_EVENTS:,} events. Use MaxComboTest.")

        def fitted(counts: Counts) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            thetas, ratio, sums = fit_ratios(*counts, table.event_slots)
            sd, covariance = np.sqrt(sums[:, [2, 4]]), sums[:, [[2, 3], [3, 4]]]
            return np.where(sd > 0, sums[:, :2] / sd, 0.0), covariance, thetas, ratio

        z, covariance, thetas, ratio = (part[0] for part in fitted(table.counts))
        if not _scores.increments(table.counts, table.event_slots)[1].any():
            raise NotEstimableError(_scores.NO_VARIANCE)
        largest, simulated = float(np.abs(z).max()), None
        if self.null == "asymptotic":
            p_value = tail_of_maximum(covariance, 2, largest, one_sided=False)
            warn('The published p-value ignores that the weights were fitted, and is too small. Use null="relabel".')
        else:
            p_value, simulated = calibrate(
                largest, lambda counts: np.abs(fitted(counts)[0]).max(axis=1), relabel(table), table, resampler
            )
        return YangPrenticeResult(
            method="Yang-Prentice test",
            statistic=largest,
            p_value=p_value,
            short_term=float(thetas[0]),
            long_term=float(thetas[1]),
            z=tuple(z.tolist()),
            correlation=float(covariance[0, 1] / np.sqrt(np.diag(covariance).prod())),
            null=self.null,
            null_distribution=simulated,
            _table=table,
            _ratio=ratio,
            **_scores.hypotheses(table),
        )
