"""Restricted mean survival time: the area under the survival curve up to tau."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._bases.aliases import Alternative, AxesLike, Time
from .._bases.result import GroupResult
from .._core.errors import InputError, NotEstimableError, warn
from .._counts.curves import conditional_on_early_zero
from .._counts.kaplan_meier import hazard_increments
from .._counts.means import restricted_means
from .._counts.pooling import pooled_survival
from .._counts.table import Counts, Table, group_text
from .._influence.base import RobustTest
from .._influence.marginal import Marginal
from .._influence.study import Study
from .._input.coding import as_time_point
from .._input.options import choice, number
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p, warn_about_asymptotics
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from .._thresholds.groups import MAX_RMST_LEVERAGE, ONE_SIDED_FACTOR
from ._scores import ALTERNATIVES

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RMSTResult(GroupResult):
    """The result of `RMSTTest`.

    With a cause, the means are those of the time lost to it.

    Attributes
    ----------
    z : float
        The difference over its standard error.
    tau : float
        The horizon.
    difference, ratio : float
        The other group's mean minus the reference's, and over the reference's.
    difference_interval, ratio_interval : tuple of float
        Wald confidence intervals, on the log scale for the ratio. They are two-sided whatever the alternative.
    confidence_level : float
        The level of the intervals.
    rmst : pandas.DataFrame
        Each group's mean, with its standard error and confidence interval.
    """

    z: float
    tau: float
    difference: float
    difference_interval: tuple[float, float]
    ratio: float
    ratio_interval: tuple[float, float]
    confidence_level: float
    rmst: pd.DataFrame

    @property
    def by_tau(self) -> pd.DataFrame:
        """The difference and its pointwise interval, for horizons up to `tau`."""
        if self._marginal is None:
            raise InputError("This result was made by phtests 0.1.0, which did not store that. Fit the test again.")
        return self._marginal.differences_by_tau(self.tau, self.confidence_level)

    def plot(self, ax: AxesLike = None, *, kind: Literal["curves", "rmst"] = "curves") -> Axes:
        """Plot the difference in restricted means.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"curves", "rmst"}, default "curves"
            "curves" shades the area between the two curves. "rmst" plots the difference against the horizon.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.
        """
        from ..plotting.equality import plot_mean_differences, plot_rmst

        if choice("kind", kind, ("curves", "rmst")) == "rmst":
            return plot_mean_differences(self.by_tau, self._table, ax, self.confidence_level)
        return plot_rmst(self, ax)

    def _details(self) -> dict[str, Any]:
        names = ("tau", "difference", "difference_lower", "difference_upper", "ratio", "ratio_lower", "ratio_upper")
        values = (self.tau, self.difference, *self.difference_interval, self.ratio, *self.ratio_interval)
        return dict(zip(names, values, strict=True))

    def _tables(self) -> list[pd.DataFrame]:
        rows = [(self.difference, *self.difference_interval), (self.ratio, *self.ratio_interval)]
        index = pd.Index(["difference", "ratio"], name="contrast")
        level = f"{100 * self.confidence_level:g}%"
        return [self.rmst, pd.DataFrame(rows, index=index, columns=["estimate", f"lower {level}", f"upper {level}"])]


@dataclass(eq=False, repr=False)
class RMSTTest(RobustTest):
    """A test that two groups have the same restricted mean survival time (RMST) up to `tau`.

    It does not assume proportional hazards. With strata, each group's mean is averaged over the strata that hold
    both groups, weighted by their size. With a cause, the test compares the restricted mean time lost to it, which
    is the area under its cumulative incidence.

    Parameters
    ----------
    tau : float, timedelta or None, default None
        The horizon: at most the last time to which both groups were followed. That is the default, but under strata
        the default is the end of the shortest stratum's follow-up, if half of the events come before it.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        "greater" means that the other group lives longer than the reference; with a cause, that it loses more time.
    null : {"asymptotic", "relabel"}, default "asymptotic"
        "relabel" redraws the group of each event from its risk set, which suits small samples and allows unequal
        censoring. It changes the p-value only, not the confidence intervals.
    confidence_level : float, default 0.95
        The level of the confidence intervals.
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
        The difference in RMST over its standard error.
    p_value_ : float
        The p-value.
    result_ : RMSTResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    WeightedLogRankTest : The weighted log-rank test.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Royston, P. and Parmar, M. K. B. (2013). Restricted mean survival time: an alternative to the hazard ratio for
    the design and analysis of randomized trials with a time-to-event outcome. BMC Medical Research Methodology.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> result = RMSTTest(tau=1000).fit("time", "event", "group", data=load_gastric()).result_
    >>> round(result.difference, 1), round(result.p_value, 4)
    (-135.3, 0.0497)
    """

    tau: Time | None = None
    alternative: Alternative = "two-sided"
    null: Literal["asymptotic", "relabel"] = "asymptotic"
    confidence_level: float = 0.95

    if TYPE_CHECKING:
        result_: RMSTResult = field(init=False)

    _two_groups_only = True

    def _follow_up(self, sample: Sample) -> Sample:
        return sample  # tau is checked against the whole follow-up

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> RMSTResult:
        return self.on_marginal(Marginal(Study(sample, table=table)), resampler)

    def _robust_test(self, study: Study, resampler: Resampler) -> RMSTResult:
        return self.on_marginal(Marginal(study), resampler)

    def on_marginal(self, marginal: Marginal, resampler: Resampler) -> RMSTResult:
        """Run the test on curves that are already estimated. `compare` calls this; other programs call `fit`.

        Parameters
        ----------
        marginal : Marginal
            The two groups' marginal curves.
        resampler : Resampler
            The settings for a simulated p-value.

        Returns
        -------
        RMSTResult
            The result, which is not stored on the test.
        """
        choice("alternative", self.alternative, ALTERNATIVES)
        level, table = number("confidence_level", self.confidence_level, high=1), marginal.study.table
        if choice("null", self.null, ("asymptotic", "relabel")) == "relabel" and table.cause is not None:
            raise InputError(
                "null='relabel' does not apply with cause=, since other causes can differ. Use 'asymptotic'."
            )
        in_days = marginal.study.sample.in_days
        tau = marginal.horizon(None if self.tau is None else as_time_point("tau", self.tau, in_days))
        marginal.warn_if_unreliable(tau)
        by_stratum = marginal.by_stratum(tau)
        if not by_stratum:
            marginal.warn_if_pooling_biased(tau)
        means = marginal.rmst(tau)
        error = float(means.differences().standard_error[0])
        if not error > 1e-12 * tau or not means.value.min() > 0:
            raise NotEstimableError(f"There are too few events before tau={tau:g} for a variance. Choose a later tau.")
        differences = means.differences().columns(level=level)
        ratios = means.log().differences().columns(level=level, exponentiate=True)
        difference, ratio = differences["estimate"].item(), ratios["estimate"].item()

        def z_score(counts: Counts) -> np.ndarray:
            if table.stratified and not by_stratum:  # the replicates have no variance of their own
                areas = pooled_survival(counts, table) @ np.diff(np.minimum(table.calendar[0], tau), append=tau)
                return (areas[:, 1] - areas[:, 0]) / error
            mean, variance, _ = restricted_means(*counts, table.time, table.starts, marginal.strata, tau)
            sd = np.sqrt(variance.sum(axis=1))
            return np.where(sd > 0, (mean[:, 1] - mean[:, 0]) / sd, 0.0)

        z, simulated = difference / error, None
        if self.null == "asymptotic":
            p_value = normal_p(z, self.alternative)
            _warn_if_small_sample(marginal, tau, error, self.alternative != "two-sided")
        else:
            started = conditional_on_early_zero(table)  # conditional on the same time as the observed means
            p_value, simulated = calibrate(z, z_score, relabel(started), started, resampler, self.alternative)

        relation = {"two-sided": "a different", "greater": "a longer", "less": "a shorter"}[self.alternative]
        other, reference = group_text(table, 1), group_text(table, 0)
        what = "mean survival" if table.cause is None else f"mean time lost to cause {table.cause}"
        return RMSTResult(
            method=f"Restricted {what} {'time to' if table.cause is None else 'by'} {tau:g}",
            statistic=z,
            p_value=p_value,
            z=z,
            tau=tau,
            difference=difference,
            difference_interval=(differences["lower"].item(), differences["upper"].item()),
            ratio=ratio,
            ratio_interval=(ratios["lower"].item(), ratios["upper"].item()),
            confidence_level=level,
            rmst=marginal.rmst_frame(means, level),
            null_hypothesis=f"{other} and {reference} have the same {what} up to {tau:g}",
            alternative_hypothesis=f"{other} has {relation} {what} than {reference}",
            null=self.null,
            null_distribution=simulated,
            notes=marginal.notes(tau),
            _table=table,
            _marginal=marginal,
        )


def normal_approximation_is_poor(marginal: Marginal, tau: float, error: float, one_sided: bool = False) -> bool:
    """Whether one event could move the difference in means by too much of its standard `error` for a normal limit."""
    table = marginal.study.table
    if marginal.by_stratum(tau):
        leverage = restricted_means(*table.counts, table.time, table.starts, marginal.strata, tau)[2]
    else:
        curves = marginal.curves
        per_subject = hazard_increments(curves.counted.at_risk, curves.table.at_risk)
        leverage = max(np.abs(curves.gradient(g, curves.area_weights(tau))[0] * per_subject[g]).max() for g in (0, 1))
    return bool(leverage**2 > MAX_RMST_LEVERAGE**2 / (ONE_SIDED_FACTOR if one_sided else 1) * error**2)


def _warn_if_small_sample(marginal: Marginal, tau: float, error: float, one_sided: bool) -> None:
    if normal_approximation_is_poor(marginal, tau, error, one_sided):
        reason = "few subjects are at risk at some times, which affects the intervals too"
        if marginal.study.robust or marginal.study.table.cause is not None:
            warn(f"The asymptotic p-value may be off, because {reason}. Use an earlier tau.")
        else:
            warn_about_asymptotics(reason, ", or an earlier tau")
