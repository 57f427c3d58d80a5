"""The test of Sengupta, Bhattacharjee and Rajeev (1998)."""

from __future__ import annotations

from dataclasses import dataclass

from .._bases.aliases import Time
from ..weights import Ka, Kb
from ._trend import RatioTrendTest


@dataclass(eq=False, repr=False)
class CumulativeHazardRatioTest(RatioTrendTest):
    """A test that the hazard ratio of two groups is constant, against a trend in the ratio of cumulative hazards.

    This alternative, of Sengupta, Bhattacharjee and Rajeev (1998), is wider than a monotone hazard ratio. The test
    uses the lengths of time between events, and not only their order.

    Parameters
    ----------
    weights : pair of weights, or None, default None
        By default ``(Kb(), Ka())``, from `phtests.weights`. Their order does not matter. A one-sided test needs
        their ratio to be monotone in time, which that of the default is not under delayed entry.
    alternative : {"two-sided", "increasing", "decreasing"}, default "two-sided"
        The direction of the trend in the ratio of the other group over the reference.
    null : {"asymptotic", "relabel"}, default "asymptotic"
        "relabel" redraws the group of each event from its risk set, under the estimated constant ratio. It suits
        few events and heavy ties.
    tau : float, timedelta or None, default None
        The upper limit of the integrals. By default they run while both groups are at risk.
    scale : {"hazard", "odds"}, default "hazard"
        "odds" tests proportional odds instead: that the ratio of the odds of failure, F / (1 − F), is constant.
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
        The z statistic, which is positive if the cumulative ratio rises.
    p_value_ : float
        The p-value.
    result_ : RatioTrendResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    GillSchumacherTest : A test of a constant hazard ratio against a monotone trend.
    MonotoneHazardRatioTest : A test of the hypothesis that the hazard ratio of two groups is monotone.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Sengupta, D., Bhattacharjee, A. and Rajeev, B. (1998). Testing for the proportionality of hazards in two samples
    against the increasing cumulative hazard ratio alternative. Scandinavian Journal of Statistics 25, 637–647.

    Examples
    --------
    >>> from phtests.datasets import load_pbc
    >>> round(CumulativeHazardRatioTest().fit("time", "event", "group", data=load_pbc()).statistic_, 3)
    -5.562
    """

    tau: Time | None = None

    _name = "Cumulative hazard ratio test"
    _cumulative = True
    _default_weights = (Kb(), Ka())
