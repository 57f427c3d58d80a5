"""Gray's (1988) test of equal cumulative incidence."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._bases.aliases import Time
from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.errors import InputError, NotEstimableError, warn
from .._core.matrices import Spectrum
from .._counts.kaplan_meier import hazard_increments, kaplan_meier, reverse_cumsum
from .._counts.risk_table import RiskTable, WeightFunction, evaluate, weight_name
from .._counts.table import Table, group_text, in_strata
from .._input.sample import Sample
from .._nulls.resampling import Resampler
from .._thresholds.groups import FEW_EXPECTED_EVENTS
from ..weights import WeightLike, as_weight
from ._sandwich import ScoreStandardiser
from ._scores import NO_VARIANCE


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GrayResult(GroupResult):
    """The result of `GrayTest`.

    Attributes
    ----------
    z : float or None
        Positive if the other group has the higher incidence. None for more than two groups.
    """

    z: float | None

    _summary_fields = ("z",)


@dataclass(eq=False, repr=False)
class GrayTest(GroupTest):
    """Gray's (1988) test that two or more groups have the same cumulative incidence of one cause.

    It equals R's ``cmprsk::cuminc``. `fit` needs ``cause=``, and takes no delayed entry.

    Parameters
    ----------
    weight : Weight, callable, str or None, default None
        The weight of each event time; None weights them equally. It is evaluated on the pooled table of the
        subdistribution, whose ``survival`` is one minus the incidence. R's ``rho`` is ``FlemingHarrington(rho,
        0)``.
    tau : float, timedelta or None, default None
        Censor every subject at this time. None uses the whole follow-up.
    reference : label or None, default None
        The reference group. By default it is the first category, or else the first label in sorted order.
    n_resamples, random_state, n_jobs : optional
        These have no effect, because the p-value is always asymptotic.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    Attributes
    ----------
    statistic_ : float
        The chi-square statistic.
    p_value_ : float
        The p-value.
    result_ : GrayResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    WeightedLogRankTest : With ``cause=``, a comparison of cause-specific hazards.
    CompetingRisks : Cumulative incidence from cause-specific Cox models.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a competing risk. Annals
    of Statistics 16, 1141–1154.

    Examples
    --------
    >>> times, causes = [1, 2, 3, 4, 5, 6, 7, 8] * 5, [1, 2, 1, 2, 0, 1, 1, 2] * 5
    >>> GrayTest().fit(times, causes, ["a", "b"] * 20, cause=1).result_.z < 0
    True
    """

    weight: WeightLike | None = None
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: GrayResult = field(init=False)

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> GrayResult:
        if table.competing is None:
            raise InputError("GrayTest needs cause=, the code in events of the cause to compare; 0 marks a censoring.")
        if table.truncated:
            raise InputError(
                "GrayTest does not take late entry. Compare the cause-specific hazards with WeightedLogRankTest."
            )
        weight, n_scores = as_weight(self.weight), table.n_groups - 1
        score, covariance, expected = np.zeros(n_scores), np.zeros((n_scores, n_scores)), np.zeros(n_scores + 1)
        ended = (table.events + table.competing).any(axis=0)
        for first, end in pairwise(table.starts):
            slots = first + np.flatnonzero(ended[first:end])
            counts = [values.take(slots, axis=1) for values in (table.at_risk, table.events, table.competing)]
            if counts[1].any():
                total_time = table.at_risk[:, first:end].sum(axis=0) @ table.widths[first:end]
                parts = _stratum(table.time[slots], counts[0], counts[1], counts[2], weight, total_time)
                score, covariance, expected = score + parts[0], covariance + parts[1], expected + parts[2]
        if not np.isfinite(covariance).all() or not Spectrum(covariance).kept.any():
            raise NotEstimableError(NO_VARIANCE)
        standardiser = ScoreStandardiser(covariance, n_scores)
        root, df = float(standardiser.z(score[None])[0, 0]), int(standardiser.dfs[0])
        if expected.min() < FEW_EXPECTED_EVENTS:
            warn(f"The p-value may be off, because a group expects only {expected.min():.2g} events of this cause.")
        who = (
            f"{group_text(table, 1)} and {group_text(table, 0)}"
            if n_scores == 1
            else f"all levels of {table.group_name}"
        )
        return GrayResult(
            method=f"Gray's test, {weight_name(weight)}",
            statistic=root**2,
            df=df,
            p_value=float(special.chdtrc(df, root**2)),
            z=root if n_scores == 1 else None,
            null_hypothesis=f"{who} have the same cumulative incidence of cause {table.cause}{in_strata(table)}",
            alternative_hypothesis="the incidences differ",
            _table=table,
        )


def _stratum(
    time: np.ndarray,
    at_risk: np.ndarray,
    events: np.ndarray,
    competing: np.ndarray,
    weight: WeightFunction,
    total_time: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One stratum's scores of all groups but the first, their covariance (Gray's 2.10), and the expected events.

    The counts are shaped (group, time). The score is Σ w (d_g − d R_g / R), for the subdistribution risk sets R_g.
    """
    survival = kaplan_meier(at_risk, events + competing)
    before, after = survival.before, survival.after
    uncensored = hazard_increments(before * (at_risk > 0), at_risk)  # the paper's h
    jumps = hazard_increments(uncensored, events)
    subdistribution_risk = uncensored * (1 - jumps.cumsum(axis=1) + jumps)  # the paper's R
    deaths, total = events.sum(axis=0), uncensored.sum(axis=0)
    pooled_jumps = deaths / total
    free = 1 - pooled_jumps.cumsum()
    free_before, has_events = free + pooled_jumps, deaths > 0

    # Where groups end at different times, the pooled incidence can pass 1.
    pooled = np.maximum(total * free_before, deaths)[has_events]
    w = np.zeros(len(time))
    w[has_events] = evaluate(weight, [RiskTable(time[has_events], pooled, deaths[has_events], total_time)])
    expected = subdistribution_risk * (deaths / subdistribution_risk.sum(axis=0))
    hazard = np.divide(pooled_jumps, free_before, out=np.zeros(len(time)), where=free_before != 0)

    covariance = np.zeros((len(at_risk) - 1,) * 2)
    for g, (h, y, competing_events) in enumerate(zip(uncensored, at_risk, competing, strict=True)):
        direct = w * h * ((np.arange(1, len(at_risk)) == g)[:, None] - uncensored[1:] / total)
        later = reverse_cumsum(direct * hazard) - direct * hazard
        odds = hazard_increments(after[g], free)
        gradient, competing_gradient = direct + (1 - odds) * later, odds * later
        # Tied events are drawn without replacement.
        variance = hazard_increments(h, pooled_jumps) * (1 - _tie_correction(deaths, total * before[g]))
        competing_variance = hazard_increments(h * h, competing_events) * (1 - _tie_correction(competing_events, y))
        covariance += gradient * variance @ gradient.T + competing_gradient * competing_variance @ competing_gradient.T
    return (events - expected)[1:] @ w, covariance, expected.sum(axis=1)


def _tie_correction(events: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """(d − 1) / (Y − 1): the fraction by which sampling without replacement lowers the variance."""
    return np.divide(events - 1, at_risk - 1, out=np.zeros(len(events)), where=(events > 1) & (at_risk != 1))
