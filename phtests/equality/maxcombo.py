"""The max-combo test: the most extreme of several weighted log-rank statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from .._bases.aliases import Alternative, AxesLike, PlotAxes, Time
from .._bases.result import GroupResult
from .._core.errors import InputError
from .._counts.risk_table import weight_name
from .._counts.table import Counts, Table
from .._influence.base import RobustTest
from .._influence.study import Study
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p
from .._nulls.calibration import resample
from .._nulls.gaussian_max import tail_of_maximum
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler, extremeness, monte_carlo_p
from ..weights import FlemingHarrington, WeightLike, as_weights
from . import _scores
from ._sandwich import RobustScores, ScoreStandardiser

DEFAULT_WEIGHTS = tuple(FlemingHarrington(p, q) for p, q in [(0, 0), (0, 1), (1, 0), (1, 1)])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MaxComboResult(GroupResult):
    """The result of `MaxComboTest`.

    Attributes
    ----------
    components : pandas.DataFrame
        The ``z`` and ``p_unadjusted`` of each weight.
    best_weight : str
        The name of the weight with the most extreme z.
    alternative : str
        The alternative that was tested.
    """

    components: pd.DataFrame
    best_weight: str
    alternative: str
    _covariance: np.ndarray

    _summary_fields = ("best_weight",)

    @property
    def plot_data(self) -> pd.DataFrame:
        """The same as `components`."""
        return self.components

    def plot(self, ax: AxesLike = None, *, alpha: float = 0.05) -> PlotAxes:
        """Plot the survival curves, and each weight's z against the critical value of their maximum.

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
        from ..plotting.equality import plot_maxcombo

        return plot_maxcombo(self, ax, alpha)

    def _tables(self) -> list[pd.DataFrame]:
        return [*super()._tables(), self.components]


@dataclass(eq=False, repr=False)
class MaxComboTest(RobustTest):
    """The max-combo test that groups have the same hazard, against early, late or constant differences.

    The statistic is the most extreme of several weighted log-rank z statistics, and its p-value allows for their
    correlation. For more than two groups, each z is the square root of that weight's chi-square.

    Parameters
    ----------
    weights : list or tuple of weights, or None, default None
        Each is an instance from `phtests.weights`, a function of a `RiskTable`, or a name such as "wilcoxon". By
        default they are Fleming-Harrington (0, 0), (0, 1), (1, 0) and (1, 1).
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        "greater" means that the other group's hazard is above the reference's. One-sided tests need two groups.
    null : {"asymptotic", "relabel"}, default "asymptotic"
        The asymptotic p-value is a deterministic numerical integral, and needs no seed. "relabel" redraws the group
        of each event from its risk set, which suits small samples and allows unequal censoring.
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
        The largest absolute z; the largest z for "greater", and the smallest for "less".
    p_value_ : float
        The p-value.
    result_ : MaxComboResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    WeightedLogRankTest : The weighted log-rank test.
    PartitionedLogRankTest : A test of equal hazards that has power when they cross.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Lin, R. S., Lin, J., Roychoudhury, S. and others (2020). Alternative analysis methods for time to event
    endpoints under nonproportional hazards: a comparative analysis. Statistics in Biopharmaceutical Research 12,
    187–198.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> test = MaxComboTest().fit("time", "event", "group", data=load_gastric())
    >>> round(test.statistic_, 4), round(test.p_value_, 3)
    (1.9909, 0.097)
    """

    weights: Sequence[WeightLike] | None = None
    alternative: Alternative = "two-sided"
    null: Literal["asymptotic", "relabel"] = "asymptotic"
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: MaxComboResult = field(init=False)

    def _weights(self, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
        if choice("alternative", self.alternative, _scores.ALTERNATIVES) != "two-sided" and table.n_groups > 2:
            raise InputError(f"alternative={self.alternative!r} needs two groups. Use 'two-sided' or phtests.pairwise.")
        return _scores.scaled_weights(as_weights(self.weights, DEFAULT_WEIGHTS), table)

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> MaxComboResult:
        choice("null", self.null, ("asymptotic", "relabel"))
        weights, notes = self._weights(table)
        dfs = [_scores.degrees_of_freedom(table, weight) for weight in weights]

        def largest(counts: Counts) -> np.ndarray:
            return extremeness(component_z(counts, table, weights), self.alternative).max(axis=1)

        simulated = None
        if self.null == "asymptotic":
            _scores.warn_if_small_sample(table, weights, self.alternative != "two-sided")
        else:
            simulated = resample(largest, relabel(table), table, resampler)
        z = component_z(table.counts, table, weights)[0]
        return self._result(table, z, dfs, _covariance(table, weights), simulated, notes)

    def _robust_test(self, study: Study, resampler: Resampler) -> MaxComboResult:
        weights, notes = self._weights(study.table)
        for weight in weights:
            _scores.degrees_of_freedom(study.counted, weight)
        observed, covariance = RobustScores(study).joint(weights)
        standardiser = ScoreStandardiser(covariance, study.table.n_groups - 1)
        return self._result(study.table, standardiser.z(observed[None])[0], standardiser.dfs, covariance, None, notes)

    def _result(
        self,
        table: Table,
        z: np.ndarray,
        dfs: np.ndarray | list[int],
        covariance: np.ndarray,
        simulated: np.ndarray | None,
        notes: tuple[str, ...],
    ) -> MaxComboResult:
        one_sided, sign = self.alternative != "two-sided", -1 if self.alternative == "less" else 1
        best = int(extremeness(z, self.alternative).argmax())
        observed = float(extremeness(z[best], self.alternative))
        if simulated is None:
            p_value = tail_of_maximum(covariance, len(z), observed, one_sided)
        else:
            p_value = monte_carlo_p(observed, simulated)
        names = pd.Index(list(map(weight_name, as_weights(self.weights, DEFAULT_WEIGHTS))), name="weight")
        unadjusted = [normal_p(value, self.alternative) for value in z] if one_sided else special.chdtrc(dfs, z**2)
        return MaxComboResult(
            method="Max-combo test",
            statistic=sign * observed,
            p_value=p_value,
            components=pd.DataFrame({"z": z, "p_unadjusted": unadjusted}, index=names),
            best_weight=names[best],
            alternative=self.alternative,
            null=self.null,
            null_distribution=None if simulated is None else sign * simulated,
            notes=notes,
            _table=table,
            _covariance=covariance,
            **_scores.hypotheses(table, self.alternative),
        )


def component_z(counts: Counts, table: Table, weights: np.ndarray) -> np.ndarray:
    """Each weight's z, shaped (replicate, weight); the square root of the chi-square for more than two groups."""
    if table.n_groups == 2:
        return _scores.z_scores(*_scores.increments(counts, table.event_slots), weights)
    return np.sqrt(_scores.chi_squares(counts, table.event_slots, weights))


def _covariance(table: Table, weights: np.ndarray) -> np.ndarray:
    """The joint covariance of the scores, ordered by weight and then by group."""
    if table.n_groups == 2:
        return (weights * _scores.increments(table.counts, table.event_slots)[1]) @ weights.T
    return np.block(
        [[_scores.moments(table.counts, table.event_slots, a, a * b)[1][0] for b in weights] for a in weights]
    )
