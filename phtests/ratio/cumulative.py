"""The test of Sengupta, Bhattacharjee and Rajeev (1998)."""

from dataclasses import dataclass
from typing import Any

from ..weights import Ka, Kb
from ._trend import RatioTrendTest


@dataclass(eq=False, repr=False)
class CumulativeHazardRatioTest(RatioTrendTest):
    """Is the hazard ratio of two groups constant, or does the ratio of cumulative hazards drift? (Sengupta et al. 1998)

    The alternative is wider than a monotone hazard ratio. The statistic is z, positive if the cumulative ratio rises.
    It uses the lengths of time between events, not just their order.

    Parameters
    ----------
    weights : pair of weights, or None
        By default ``(Kb(), Ka())``. Their order does not matter. A one-sided test needs their ratio to be monotone,
        which that of the default is not under delayed entry.
    alternative : {"two-sided", "increasing", "decreasing"}
        The trend to look for.
    null : {"asymptotic", "relabel"}
        Relabelling uses the Cox estimate of the ratio.
    tau : float or None
        The end of the integrals. By default they run while both groups are at risk.
    scale : {"hazard", "odds"}
        "odds" tests proportional odds instead: that the ratio of F / (1 − F) is constant.
    reference, n_resamples, random_state, n_jobs, progress
        See `GroupTest` and `Resampling`.

    Examples
    --------
    >>> from phtests.datasets import load_pbc
    >>> round(CumulativeHazardRatioTest().fit("time", "event", "group", data=load_pbc()).statistic_, 3)
    -5.562
    """

    tau: Any = None

    _name = "Cumulative hazard ratio test"
    _cumulative = True
    _default_weights = (Kb(), Ka())
