"""The score test of Grambsch and Therneau (1994), as in R's cox.zph."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._core.aliases import Label, Ties
from .._core.errors import InputError, NotEstimableError
from .._counts.kaplan_meier import kaplan_meier
from .._counts.risk_table import weigh, weight_name
from .._counts.table import tabulate
from .._input.options import choice
from .._input.sample import Sample
from .._thresholds.cox import MOST_EVENTS_AFTER_KM_ENDS
from ..weights import NAMED, WeightLike, as_weight
from ._base import CoxResult, CoxTest, Terms, result_fields
from ._likelihood.partial import Likelihood
from ._likelihood.risk_sets import RiskSets
from ._scores.over_time import TimeInteraction
from ._warnings import warn_if_chi_square_inaccurate

TRANSFORMS = ("km", "rank", "identity", "log")


@dataclass(eq=False, repr=False)
class SchoenfeldTest(CoxTest):
    """Does a Cox coefficient drift with time? The score test for adding covariate × g(t) (Grambsch and Therneau 1994).

    It equals R's ``cox.zph``. Each term is tested with the others held constant, and z is positive if the coefficient
    rises with g.

    Parameters
    ----------
    terms : name, list of names or None
        The model terms to test, singly and jointly; by default all.
    ties : {"efron", "breslow", "grouped"}
        The method for tied event times, under which the coefficients are re-estimated. "grouped" is the exact
        likelihood for times that are whole periods.
    transform : {"km", "rank", "identity", "log"}, Weight or callable
        g(t): one minus the pooled Kaplan-Meier estimate, the rank of the time, the time, its logarithm, or a weight.

    See Also
    --------
    ScoreProcessTest : Detects any change over time, without a choice of g.
    BagdonaviciusLevulieneTest : The same score test, with g the baseline distribution function.
    check : Runs all three, and looks for the cause of a departure.

    References
    ----------
    Grambsch, P. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on weighted residuals.
    Biometrika 81, 515–526.

    Examples
    --------
    >>> from lifelines import CoxPHFitter
    >>> from lifelines.datasets import load_rossi
    >>> rossi = load_rossi()
    >>> SchoenfeldTest().fit_model(CoxPHFitter().fit(rossi, "week", "arrest"), rossi).result_
    <Schoenfeld test, km transform: statistic = 17.69, df = 7, p = 0.0134>
    """

    terms: Terms = None
    ties: Ties = "efron"
    transform: Literal["km", "rank", "identity", "log"] | WeightLike = "km"

    def _test(self, fit: Likelihood) -> CoxResult:
        terms = self._tested_terms(fit)
        warn_if_chi_square_inaccurate(fit, terms)
        interaction = TimeInteraction(fit, transformed_time(fit.sets, self.transform))
        return schoenfeld_result(interaction, terms, self.transform)


def transformed_time(sets: RiskSets, transform: WeightLike) -> np.ndarray:
    """g(t), by step. As in R, the named transforms ignore strata. A weight is evaluated within each stratum."""
    if not isinstance(transform, str) or choice("transform", transform, (*TRANSFORMS, *NAMED)) in NAMED:
        return _by_weight(sets, as_weight(transform, "transform"))
    if transform == "identity":
        return sets.step_time
    if transform == "log":
        if sets.step_time.min() == 0:
            raise InputError("transform='log' cannot take an event at time zero. Use 'km' or 'rank'.")
        return np.log(sets.step_time)
    g = _midranks(sets) if transform == "rank" else 1 - _pooled_survival(sets)
    return g[np.searchsorted(sets.event_times[0], sets.step_time)] if sets.stratified else sets.by_step(g)


def _midranks(sets: RiskSets) -> np.ndarray:
    """The rank of each distinct event time among all exit times."""
    times, exits = sets.event_times[0], RowCounter(sets.time, sets.weight, is_sorted=not sets.stratified)
    return (exits.before(times) + exits.before(times, "right") + 1) / 2


def _pooled_survival(sets: RiskSets) -> np.ndarray:
    """The Kaplan-Meier estimate S(t−) of all strata together, at each distinct event time."""
    times, events = sets.event_times
    exits = RowCounter(sets.time, sets.weight, is_sorted=not sets.stratified)
    entered = exits.total if sets.entry is None else RowCounter(sets.entry, sets.weight).before(times)
    if sets.stratified:
        left = exits.before(times)
    else:  # the layout already has each row's last step, which saves a search
        left = np.bincount(sets.layout.high, sets.weight).cumsum()[sets.run_starts]
    survival = kaplan_meier(entered - left, events).before
    if events @ (survival < 1e-12) > MOST_EVENTS_AFTER_KM_ENDS * events.sum():
        raise NotEstimableError(
            "transform='km' is flat: with late entry, everyone at risk had the event at some early time, so the "
            "Kaplan-Meier estimate is 0 from then on. Use transform='rank'."
        )
    return survival


class RowCounter:
    """The weighted number of rows before given times; with ``side="right"``, before or at them."""

    def __init__(self, time: np.ndarray, weight: np.ndarray | None, is_sorted: bool = False) -> None:
        order: Any = slice(None) if is_sorted else np.argsort(time)
        self.time = time[order]
        self.running = np.arange(len(time) + 1.0) if weight is None else np.append(0.0, np.cumsum(weight[order]))
        self.total = self.running[-1]

    def before(self, times: np.ndarray, side: Literal["left", "right"] = "left") -> np.ndarray:
        return self.running[np.searchsorted(self.time, times, side=side)]


def _by_weight(sets: RiskSets, weight: Any) -> np.ndarray:
    """A log-rank weight's value at each step."""
    stratum = sets.data.sample.stratum
    sample = Sample(sets.time, sets.event, weight=sets.weight, stratum=None if stratum is None else stratum[sets.order])
    if sets.entry is not None:
        earliest = min(sets.entry.min(), 0.0)  # negative only where statsmodels has someone at risk at time zero
        sample = replace(sample, time=sets.time - earliest, entry=sets.entry - earliest)
    table = tabulate(sample, merge_rounding=False)
    values = weigh([weight], table)[0]
    return sets.by_step(values[np.argsort(table.event_slots)])


def schoenfeld_result(interaction: TimeInteraction, terms: list[Label], transform: WeightLike) -> CoxResult:
    name = transform if isinstance(transform, str) else weight_name(transform)
    return CoxResult(
        method=f"Schoenfeld test, {name} transform",
        **interaction.joint(terms),
        **result_fields(interaction.fit, {term: interaction.test([term]) for term in terms}),
    )
