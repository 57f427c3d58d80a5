"""Restricted mean survival time: the area under the survival curve up to tau."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import NotEstimableError
from .._core.estimator import GroupTest
from .._core.result import GroupResult
from .._counts.means import group_means, horizon, restricted_means, stratum_shares
from .._counts.table import Counts, Table, group_text
from .._input.coding import as_time_point
from .._input.options import choice, number
from .._input.sample import Sample
from .._nulls.asymptotics import doubt_asymptotics, normal_p
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from ._scores import ALTERNATIVES

# Past these, the normal p-value missed its level in benchmarks/size.py.
_SMALL_STRATA = 1 / 20  # the mean reciprocal of a group's size in a stratum
_MOST_LEVERAGE = 0.3  # what one event can do to the difference, in standard errors


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RMSTResult(GroupResult):
    """`difference` and `ratio` set the other group against the reference; `rmst` has each group's own mean.

    The intervals are normal, on the log scale for the ratio, and two-sided whatever the alternative.
    """

    z: float
    tau: float
    difference: float
    difference_interval: tuple[float, float]
    ratio: float
    ratio_interval: tuple[float, float]
    confidence_level: float
    rmst: pd.DataFrame

    def plot(self, ax: Any = None) -> Any:
        """The survival curves, with the area between them shaded up to tau."""
        from ..plotting.equality import plot_rmst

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
class RMSTTest(GroupTest):
    """Do two groups differ in mean survival time up to `tau`? It does not assume proportional hazards.

    With strata, each group's mean is averaged over the strata that hold both groups, weighted by their size.

    Parameters
    ----------
    tau : float or None
        The horizon. By default, and at most, the last time to which both groups were followed.
    alternative : {"two-sided", "greater", "less"}
        "greater": the other group lives longer than the reference.
    null : {"asymptotic", "relabel"}
        Relabelling affects the p-value only, not the intervals.
    confidence_level : float
        Of the intervals.
    reference, n_resamples, random_state, n_jobs, progress
        See `GroupTest` and `Resampling`.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> result = RMSTTest(tau=1000).fit("time", "event", "group", data=load_gastric()).result_
    >>> round(result.difference, 1), round(result.p_value, 4)
    (-135.3, 0.0497)
    """

    tau: Any = None
    alternative: str = "two-sided"
    null: str = "asymptotic"
    confidence_level: float = 0.95

    _two_groups_only: ClassVar[bool] = True

    def _follow_up(self, sample: Sample) -> Sample:
        return sample  # tau is checked against the whole follow-up

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> RMSTResult:
        choice("null", self.null, ("asymptotic", "relabel"))
        choice("alternative", self.alternative, ALTERNATIVES)
        level = number("confidence_level", self.confidence_level, high=1)
        shares = stratum_shares(table)
        tau = horizon(table, shares, None if self.tau is None else as_time_point("tau", self.tau, sample.in_days))

        def z_score(counts: Counts) -> np.ndarray:
            mean, variance, _ = restricted_means(*counts, table.time, table.starts, shares, tau)
            spread = np.sqrt(variance.sum(axis=1))
            return np.where(spread > 0, (mean[:, 1] - mean[:, 0]) / spread, 0.0)

        by_group = group_means(table, shares, tau, level)
        mean, error = by_group["rmst"].to_numpy(), by_group["se"].to_numpy()
        if not error.any() or not mean.all():
            raise NotEstimableError(f"There are too few events before tau={tau:g} for a variance. Choose a later tau.")
        z, simulated = float(z_score(table.counts)[0]), None
        if self.null == "asymptotic":
            p_value = normal_p(z, self.alternative)
            _doubt_small_sample(table, shares, tau, self.alternative != "two-sided")
        else:
            p_value, simulated = calibrate(z, z_score, relabel(table), table, resampler, self.alternative)

        reach = special.ndtri(0.5 + level / 2) * np.array([-1, 1])
        difference, ratio = mean[1] - mean[0], mean[1] / mean[0]
        relation = {"two-sided": "a different", "greater": "a longer", "less": "a shorter"}[self.alternative]
        other, reference = group_text(table, 1), group_text(table, 0)
        return RMSTResult(
            method=f"Restricted mean survival time to {tau:g}",
            statistic=z,
            p_value=p_value,
            z=z,
            tau=tau,
            difference=float(difference),
            difference_interval=tuple((difference + reach * np.hypot(*error)).tolist()),
            ratio=float(ratio),
            ratio_interval=tuple((ratio * np.exp(reach * np.hypot(*(error / mean)))).tolist()),
            confidence_level=level,
            rmst=by_group,
            null_hypothesis=f"{other} and {reference} have the same mean survival up to {tau:g}",
            alternative_hypothesis=f"{other} has {relation} mean survival than {reference}",
            null=self.null,
            null_distribution=simulated,
            notes=rmst_notes(table, shares),
            _table=table,
        )


def _doubt_small_sample(table: Table, shares: np.ndarray, tau: float, one_sided: bool) -> None:
    _, variance, leverage = restricted_means(*table.counts, table.time, table.starts, shares, tau)
    if table.stratified and (1 / np.maximum(table.sizes, 1) @ shares).max() > _SMALL_STRATA:
        doubt_asymptotics("the strata are small, which makes the intervals too narrow as well")
    elif leverage**2 > _MOST_LEVERAGE**2 / (1 + one_sided) * variance.sum():
        doubt_asymptotics(
            "few subjects are at risk at some times, which affects the intervals too", ", or an earlier tau"
        )


def rmst_notes(table: Table, shares: np.ndarray) -> tuple[str, ...]:
    notes = []
    if table.stratified:
        lacking = f" {np.count_nonzero(shares == 0):,} strata lack a group and have no weight." * (not shares.all())
        notes.append(f"The means are averaged over the strata in proportion to their size.{lacking}")
    if table.entering is not None:
        notes.append("With delayed entry, the means are those of subjects who survive to their group's first entry.")
    return tuple(notes)
