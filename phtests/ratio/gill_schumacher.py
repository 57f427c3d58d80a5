"""The test of Gill and Schumacher (1987)."""

from dataclasses import dataclass

from ..weights import Kb, Kc
from ._trend import RatioTrendTest


@dataclass(eq=False, repr=False)
class GillSchumacherTest(RatioTrendTest):
    """Is the hazard ratio of two groups constant, or does it rise or fall? (Gill and Schumacher 1987)

    Two weighted estimates of the ratio, one early and one late, should agree if it is constant. The statistic is
    their standardised disagreement z, positive if the ratio rises.

    Parameters
    ----------
    weights : pair of weights, or None
        By default ``(Kb(), Kc())``. Their order does not matter. A one-sided test needs their ratio to be monotone.
    alternative : {"two-sided", "increasing", "decreasing"}
        The trend to look for.
    null : {"asymptotic", "relabel"}
        Relabelling uses the Cox estimate of the ratio.
    scale : {"hazard", "odds"}
        "odds" tests proportional odds instead: that the ratio of F / (1 − F) is constant.
    reference, n_resamples, random_state, n_jobs, progress
        See `GroupTest` and `Resampling`.

    Examples
    --------
    >>> from phtests.datasets import load_pbc
    >>> round(GillSchumacherTest().fit("time", "event", "group", data=load_pbc()).statistic_, 3)
    -3.722
    """

    _name = "Gill-Schumacher test"
    _cumulative = False
    _default_weights = (Kb(), Kc())
