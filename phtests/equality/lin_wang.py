"""The test of Lin and Wang (2004)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from .._bases.aliases import Time
from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.errors import NotEstimableError
from .._counts.table import Counts, Table
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p, warn_about_asymptotics
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from .._thresholds.groups import FEW_LIN_WANG_TIMES
from . import _scores

_MIN_VARIANCE = 1e-12  # anything smaller is rounding error


@dataclass(eq=False, repr=False)
class LinWangTest(GroupTest):
    """The test of Lin and Wang (2004) that two groups have the same hazard.

    It sums the squares of the observed minus expected events at each time. Its power comes from ties and unequal
    risk sets, because one event between equal risk sets has the same square whichever group it is in.

    Parameters
    ----------
    null : {"asymptotic", "relabel"}, default "asymptotic"
        "relabel" redraws the group of each event from its risk set, which suits small samples and allows unequal
        censoring. Both p-values are two-sided, as Liu and Yin (2016) report them.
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
        The sum of squares, standardised to a z statistic.
    p_value_ : float
        The p-value.
    result_ : GroupResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    PartitionedLogRankTest : A test of equal hazards that has power when they cross.
    TwoStageTest : A log-rank test followed by a test for crossing hazards.

    References
    ----------
    Lin, X. and Wang, H. (2004). A new testing approach for comparing the overall homogeneity of survival curves.
    Biometrical Journal 46, 489–496.

    Liu, Y. and Yin, G. (2016). Partitioned log-rank tests for the overall homogeneity of hazard rate functions.
    Lifetime Data Analysis. doi:10.1007/s10985-016-9365-0.

    Examples
    --------
    >>> from phtests.datasets import load_kidney
    >>> round(LinWangTest().fit("time", "event", "group", data=load_kidney()).statistic_, 4)
    2.2516
    """

    null: Literal["asymptotic", "relabel"] = "asymptotic"
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: GroupResult = field(init=False)

    _two_groups_only = True
    _sensitive_to_clumps = True

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> GroupResult:
        def z_score(counts: Counts) -> np.ndarray:
            excess, variance = (part.sum(axis=1) for part in _squares(counts, table.event_slots))
            return np.where(variance > _MIN_VARIANCE, excess / np.sqrt(variance), 0.0)

        variances = _squares(table.counts, table.event_slots)[1][0]
        if not variances.sum() > _MIN_VARIANCE:
            raise NotEstimableError(_scores.NO_VARIANCE)
        z, simulated = float(z_score(table.counts)[0]), None
        if choice("null", self.null, ("asymptotic", "relabel")) == "asymptotic":
            p_value = normal_p(z, "two-sided")
            if variances.sum() ** 2 < FEW_LIN_WANG_TIMES * (variances @ variances):
                warn_about_asymptotics("a few event times carry the variance")
        else:
            p_value, simulated = calibrate(z, z_score, relabel(table), table, resampler, "two-sided")
        return GroupResult(
            method="Lin-Wang test",
            statistic=z,
            p_value=p_value,
            null=self.null,
            null_distribution=simulated,
            _table=table,
            **_scores.hypotheses(table),
        )


def _squares(counts: Counts, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each squared excess minus its mean, and the variance of that, shaped (replicate, event slot).

    The variance is μ₄ − μ₂², from the central moments of the hypergeometric distribution.
    """
    excess, variance = _scores.increments(counts, slots)
    at_risk, d = counts.at_risk[..., slots], counts.events[..., slots].sum(axis=1)
    y, groups = at_risk.sum(axis=1), at_risk.prod(axis=1)
    outcomes = d * (y - d)
    cubic = y * (y + 1) - 6 * (groups + outcomes) + 3 * groups * outcomes * (y + 6) / np.maximum(y, 1) ** 2
    # With three or fewer at risk the count takes two values, and the general formula is 0 / 0.
    fourth = variance * np.where(y > 3, cubic / np.maximum((y - 2) * (y - 3), 1), 1 - 3 * variance)
    return excess**2 - variance, np.maximum(fourth - variance**2, 0)
