"""A test for a trend in the hazard ratio, from pairs of events."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from .._bases.aliases import TrendAlternative
from .._bases.estimator import GroupTest
from .._core.errors import NotEstimableError
from .._counts.table import Counts, Table, in_strata, ratio_text
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from .._thresholds.groups import FEW_PAIR_EVENTS
from ._estimates import cox_ratio, null_ratio, require_overlap
from ._result import RatioTrendResult
from ._trend import warn_if_small_sample


@dataclass(eq=False, repr=False)
class PairsTrendTest(GroupTest):
    """A test that the hazard ratio of two groups is constant, against a trend, from ordered pairs of events.

    An event in the reference group followed by one in the other group is evidence of a rising ratio, and the
    reverse order of a falling one. The weighted difference between the two counts is divided by its standard
    deviation over samples relabelled under a constant ratio.

    It follows the measure that section 2 of Sengupta et al. (1998) alludes to.

    Parameters
    ----------
    alternative : {"two-sided", "increasing", "decreasing"}, default "two-sided"
        The direction of the trend in the ratio of the other group over the reference.
    null : {"normal", "relabel"}, default "normal"
        "normal" refers z to the normal distribution, so the p-value can be below 1 / n_resamples. "relabel" counts
        the resamples that are at least as extreme.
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
        The z statistic, which is positive if the ratio rises.
    p_value_ : float
        The p-value.
    result_ : RatioTrendResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    GillSchumacherTest : A test of a constant hazard ratio against a monotone trend.
    CumulativeHazardRatioTest : A test of a constant hazard ratio against a trend in the cumulative one.

    References
    ----------
    Sengupta, D., Bhattacharjee, A. and Rajeev, B. (1998). Testing for the proportionality of hazards in two samples
    against the increasing cumulative hazard ratio alternative. Scandinavian Journal of Statistics 25, 637–647.

    Examples
    --------
    >>> from phtests.datasets import load_pbc
    >>> PairsTrendTest("decreasing", random_state=0).fit("time", "event", "group", data=load_pbc()).p_value_ < 1e-4
    True
    """

    alternative: TrendAlternative = "two-sided"
    null: Literal["normal", "relabel"] = "normal"

    if TYPE_CHECKING:
        result_: RatioTrendResult = field(init=False)

    _two_groups_only = True

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> RatioTrendResult:
        choice("alternative", self.alternative, ("two-sided", "increasing", "decreasing"))
        choice("null", self.null, ("normal", "relabel"))
        require_overlap(table)

        difference = partial(pair_difference, table)
        observed = float(difference(table.counts)[0])
        p_value, simulated = calibrate(
            observed, difference, relabel(table, null_ratio(table)), table, resampler, self.alternative
        )
        if not (sd := float(np.sqrt(np.mean(simulated**2)))) > 0:
            raise NotEstimableError("There are too few events for a trend: no pair has both groups at risk after it.")
        z = observed / sd
        if self.null == "normal":
            warn_if_small_sample(table, FEW_PAIR_EVENTS)
        direction = "increasing or decreasing" if self.alternative == "two-sided" else self.alternative
        return RatioTrendResult(
            method="Pairs trend test",
            statistic=z,
            p_value=normal_p(z, self.alternative) if self.null == "normal" else p_value,
            z=z,
            hazard_ratio=cox_ratio(table),
            alternative=self.alternative,
            null_hypothesis=f"the hazard ratio of {ratio_text(table)} is one constant{in_strata(table)}",
            alternative_hypothesis=f"the hazard ratio is {direction}",
            null=self.null,
            null_distribution=simulated / sd if self.null == "relabel" else None,
            notes=(f"z is scaled by {len(simulated):,} relabelled samples.",),
            _table=table,
            _pooled=table,
            _kind="lee-pirie",
        )


def pair_difference(table: Table, counts: Counts) -> np.ndarray:
    """Σ_{s<t} d₀(s) (Y₁ − d₁ − 1)(s) d₁(t) (Y₀ − d₀)(t) within strata, minus the same with the groups swapped."""
    events, others = counts.events, (counts.at_risk - counts.events)[:, ::-1]
    early = events * np.maximum(others - 1, 0)  # the later event's subject is set aside
    before = early.cumsum(axis=2) - early
    before -= before[..., table.starts[table.stratum]]
    return -np.diff((before * (events * others)[:, ::-1]).sum(axis=2))[:, 0]
