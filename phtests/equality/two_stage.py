"""The two-stage test of Qiu and Sheng (2008)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes, Time
from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.compiled import kernel
from .._core.errors import NotEstimableError
from .._counts.table import Counts, Table
from .._input.options import choice, number
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p
from .._nulls.calibration import calibrate
from .._nulls.resampling import Resampler
from .._nulls.samplers import EQUALITY_SAMPLERS
from . import _scores


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TwoStageResult(GroupResult):
    """The result of `TwoStageTest`.

    Attributes
    ----------
    stage : int
        The stage, 1 or 2, that gave `p_value`.
    stage_alpha : float
        The level of each stage.
    p_stage_one, p_stage_two : float
        The p-value of each stage alone.
    crossing_time : float
        The first event time after stage two's best cut.
    """

    stage: int
    stage_alpha: float
    p_stage_one: float
    p_stage_two: float
    crossing_time: float
    _process: np.ndarray
    _times: np.ndarray

    _summary_fields = ("stage", "p_stage_one", "p_stage_two", "crossing_time")

    @property
    def monte_carlo_se(self) -> float:
        """The standard error that resampling adds to the p-value; 0 if stage one decided."""
        error = math.sqrt(self.p_stage_two * (1 - self.p_stage_two) / (self.n_resamples or 1))
        return 0.0 if self.stage == 1 else error * (1 - self.stage_alpha)

    @property
    def plot_data(self) -> pd.DataFrame:
        """Stage two's chi-square for a cut just before each event time."""
        return pd.DataFrame({"time": self._times, "statistic": self._process})

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Plot the survival curves, and stage two's statistic at every cut with its critical value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_two_stage

        return plot_two_stage(self, ax)


@dataclass(eq=False, repr=False)
class TwoStageTest(GroupTest):
    """The two-stage test that two groups have the same hazard (Qiu and Sheng 2008).

    Stage one is the log-rank test. If that does not reject, stage two is a test for crossing hazards whose weights
    make it uncorrelated with the first.

    Parameters
    ----------
    alpha : float, default 0.05
        The overall level. Each stage gets α1 = 1 − √(1 − alpha). The p-value is p1 if p1 ≤ α1, and otherwise α1 +
        p2 (1 − α1), so stage two never gives less than α1.
    trim : float, default 0.1
        The fraction of the event times, at each end, at which no crossing is tried.
    null : {"relabel", "permutation"}, default "relabel"
        How stage two's p-value is simulated. "relabel" redraws the group of each event from its risk set, which
        suits small samples and allows unequal censoring.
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
        Stage two's largest chi-square, whichever stage decides.
    p_value_ : float
        The p-value.
    result_ : TwoStageResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    PartitionedLogRankTest : A test of equal hazards that has power when they cross.
    WeightedLogRankTest : The weighted log-rank test.

    References
    ----------
    Qiu, P. and Sheng, J. (2008). A two-stage procedure for comparing hazard rate functions. Journal of the Royal
    Statistical Society B 70, 191–208.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> result = TwoStageTest(random_state=0).fit("time", "event", "group", data=load_gastric()).result_
    >>> result.stage, round(result.p_value, 2)
    (2, 0.03)
    """

    alpha: float = 0.05
    trim: float = 0.1
    null: Literal["relabel", "permutation"] = "relabel"
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: TwoStageResult = field(init=False)

    _two_groups_only = True
    _sensitive_to_clumps = True

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> TwoStageResult:
        choice("null", self.null, ("relabel", "permutation"))
        stage_alpha = 1 - math.sqrt(1 - number("alpha", self.alpha, high=1))
        trimmed = max(1, int(number("trim", self.trim, high=0.5, closed=True) * len(table.cuts) + 1e-9))
        cuts = table.cuts[trimmed : len(table.cuts) - trimmed + 1]  # leaves `trimmed` times on either side
        excess, variance = _scores.increments(table.counts, table.event_slots)
        if not variance.any():
            raise NotEstimableError(_scores.NO_VARIANCE)
        if not len(cuts):
            raise NotEstimableError("There are too few events: a cut needs two distinct event times. Use the log-rank.")

        def process(counts: Counts) -> np.ndarray:
            return _crossing_chi_squares(*_scores.increments(counts, table.event_slots))[:, cuts]

        observed, times = process(table.counts)[0], table.time[table.event_slots[cuts]]
        sampler = EQUALITY_SAMPLERS[self.null](table)
        second, simulated = calibrate(
            observed.max(), lambda counts: process(counts).max(axis=1), sampler, table, resampler
        )
        first = normal_p(excess.sum() / np.sqrt(variance.sum()), "two-sided")
        return TwoStageResult(
            method="Two-stage test",
            statistic=float(observed.max()),
            p_value=first if first <= stage_alpha else stage_alpha + second * (1 - stage_alpha),
            stage=1 if first <= stage_alpha else 2,
            stage_alpha=stage_alpha,
            p_stage_one=first,
            p_stage_two=second,
            crossing_time=float(times[observed.argmax()]),
            null=self.null,
            null_distribution=simulated,
            _table=table,
            _process=observed,
            _times=times,
            **_scores.hypotheses(table),
        )


@kernel
def _crossing_chi_squares(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(w U₂ − U₁)² / (V₁ + w² V₂) for a cut before each event slot, shaped (replicate, event slot).

    U and V are the log-rank score and its variance before (1) and after (2) the cut. The weight w = V₁ / V₂ makes the
    numerator uncorrelated with the log-rank score U₁ + U₂.
    """
    size, m = excess.shape
    chi_square, after, after_variance = np.zeros((size, m)), np.zeros(m + 1), np.zeros(m + 1)
    for b in range(size):
        for e in range(m - 1, -1, -1):
            after[e], after_variance[e] = after[e + 1] + excess[b, e], after_variance[e + 1] + variance[b, e]
        before = before_variance = 0.0
        for e in range(m):
            if before_variance > 0 and after_variance[e] > 0:
                weight = before_variance / after_variance[e]
                chi_square[b, e] = (weight * after[e] - before) ** 2 / (before_variance * (1 + weight))
            before, before_variance = before + excess[b, e], before_variance + variance[b, e]
    return chi_square
