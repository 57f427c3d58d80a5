"""The test of Gill and Schumacher (1987)."""

from __future__ import annotations

from dataclasses import dataclass

from ..weights import Kb, Kc
from ._trend import RatioTrendTest


@dataclass(eq=False, repr=False)
class GillSchumacherTest(RatioTrendTest):
    """The test of Gill and Schumacher (1987) that the hazard ratio of two groups is constant, against a trend.

    It compares two weighted estimates of the ratio, one that stresses early times and one late times. They agree if
    hazards are proportional.

    Parameters
    ----------
    weights : pair of weights, or None, default None
        By default ``(Kb(), Kc())``, from `phtests.weights`. Their order does not matter. A one-sided test needs
        their ratio to be monotone in time.
    alternative : {"two-sided", "increasing", "decreasing"}, default "two-sided"
        The direction of the trend in the ratio of the other group over the reference.
    null : {"asymptotic", "relabel"}, default "asymptotic"
        "relabel" redraws the group of each event from its risk set, under the estimated constant ratio. It suits
        few events and heavy ties.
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
        The z statistic, which is positive if the ratio rises.
    p_value_ : float
        The p-value.
    result_ : RatioTrendResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    CumulativeHazardRatioTest : A test of a constant hazard ratio against a trend in the cumulative one.
    MonotoneHazardRatioTest : A test of the hypothesis that the hazard ratio of two groups is monotone.
    SchoenfeldTest : A test of proportional hazards in a Cox model.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Gill, R. and Schumacher, M. (1987). A simple test of the proportional hazards assumption. Biometrika 74,
    289–300.

    Examples
    --------
    >>> from phtests.datasets import load_pbc
    >>> round(GillSchumacherTest().fit("time", "event", "group", data=load_pbc()).statistic_, 3)
    -3.722
    """

    _name = "Gill-Schumacher test"
    _cumulative = False
    _default_weights = (Kb(), Kc())
