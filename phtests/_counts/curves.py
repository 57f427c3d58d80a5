"""Kaplan-Meier and Aalen-Johansen curves, and the variance of any weighted sum of their values."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.compiled import kernel
from .._core.confidence import Estimate
from .._core.progress import tick
from .._input.ordering import LOOSEST_TIE
from .._thresholds.curves import EARLY_ZERO_ENTERED
from .kaplan_meier import hazard_increments, kaplan_meier
from .table import Table

_HALF = (0.5 - 1e-10, 0.5 + 1e-10)  # a curve in this range equals a half, but for rounding


def median_time(time: np.ndarray, incidence: np.ndarray) -> float:
    """The time at which a rising curve reaches a half; infinite if it never does.

    If the curve is flat at a half, this is the middle of that plateau, as in R.
    """
    first, past = np.searchsorted(incidence, _HALF)
    if first == len(time):
        return np.inf
    return float(time[first] if past == len(time) else (time[first] + time[past]) / 2)


def early_zero_time(table: Table) -> float | None:
    """The last time at which all of a group's subjects at risk fail, before most of its stratum has entered.

    This happens under left truncation. The Kaplan-Meier curve would be zero from there on, whatever the rest do.
    """
    if table.entering is None:
        return None
    groups, slots = np.nonzero((table.at_risk > 0) & (table.ended >= table.at_risk))
    strata = table.stratum[slots]
    earlier_entries = np.cumsum(table.entering, axis=1) - table.entering
    entered = earlier_entries[groups, slots] - earlier_entries[groups, table.starts[strata]]
    early = slots[entered < EARLY_ZERO_ENTERED * table.sizes[groups, strata]]
    return float(table.time[early].max()) if len(early) else None


def conditional_on_early_zero(table: Table) -> Table:
    """Censor all who fail by the pooled `early_zero_time`, so that curves are conditional on surviving it."""
    if (start := early_zero_time(table.without_strata())) is None:
        return table
    later = table.time > start
    competing, spans = None if table.competing is None else table.competing * later, table.late_spans
    if spans is not None:
        spans = spans._replace(event=spans.event * later[spans.exit])
    return replace(table, events=table.events * later, competing=competing, late_spans=spans)


class Curves:
    """Each group's curves, for independent subjects and with the strata pooled.

    With Y at risk, d events of the cause of interest and e events of any cause,

        S(t) = Π_{u ≤ t} (1 − e / Y),    F(t) = Σ_{u ≤ t} S(u−) d / Y.

    Every measure is linear in the curves, or is linearised, as θ = Σ_t {a(t) F(t) + b(t) S(t)}. The methods call a
    `on_incidence` and b `on_survival`; both are shaped (slot,).

    Attributes
    ----------
    survival, incidence : (group, slot)
        S, which is free of every cause, and F.
    table, counted : Table
        The counts behind the curves, and the same without sampling weights.
    qualifier : str
        What a reader should know about the curves, such as "strata pooled".
    """

    def __init__(self, table: Table) -> None:
        qualifiers = ["strata pooled"] if table.stratified else []
        table = table.without_strata()
        if (start := early_zero_time(table)) is not None:
            table = conditional_on_early_zero(table)
            qualifiers.append(f"if alive after {start:g}")
        self.qualifier = ", ".join(qualifiers)
        self.table = self.counted = table
        self.ended = table.ended
        survival = kaplan_meier(table.at_risk, self.ended)
        self.survival, self.incidence = survival.after, 1 - survival.after
        if table.competing is not None:
            self.incidence = np.cumsum(survival.before * hazard_increments(table.at_risk, table.events), axis=1)

    def point_weights(self, time: float) -> np.ndarray:
        """The weights that pick a curve's value at this time."""
        weights = np.zeros(len(self.table.time) + 1)
        weights[np.searchsorted(self.table.time, time * (1 + LOOSEST_TIE), side="right")] = 1.0
        return weights[1:]

    def area_weights(self, tau: float) -> np.ndarray:
        """The weights that give the area under a curve up to `tau`."""
        return np.diff(np.minimum(self.table.time, tau), append=tau)

    def gradient(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None = None) -> np.ndarray:
        """The derivatives of group g's θ in the number of events, of this cause and of the others: (2, slot)."""
        gradient = np.empty((2, len(on_incidence)))
        curves = self.table.at_risk[g], self.ended[g], self.incidence[g], self.survival[g]
        _gradient(*curves, on_incidence, np.empty(0) if on_survival is None else on_survival, gradient)
        return gradient

    @cached_property
    def _failure_slots(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each group's slots with an event of any cause, and where each group begins when they are concatenated."""
        slots = [np.flatnonzero(row) for row in self.ended]
        return slots, np.cumsum([0, *map(len, slots)])

    def influence(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None = None) -> np.ndarray:
        """Independent terms of the error of group g's θ. The inner product of two such vectors is a covariance.

        Here the terms are each time's binomial number of events, as in Greenwood's formula, and their split between
        the causes. Subclasses return the influence function of each independent unit.
        """
        tick("estimating effects")
        slots, edges = self._failure_slots
        this_cause, other_causes = self.gradient(g, on_incidence, on_survival)[:, slots[g]]
        y, e, d = (counts[g, slots[g]] for counts in (self.table.at_risk, self.ended, self.table.events))
        terms, columns = np.zeros((1 if self.table.competing is None else 2, edges[-1])), slice(*edges[g : g + 2])
        terms[0, columns] = (other_causes + (this_cause - other_causes) * d / e) * np.sqrt(e * (y - e) / y)
        terms[1:, columns] = (this_cause - other_causes) * np.sqrt(d * (e - d) / e)
        return terms.ravel()

    def standard_errors(self, g: int) -> np.ndarray:
        """The standard error of F at every slot. It is the norm of `influence`, expanded into running sums.

        var F(t) = Σ_{u ≤ t} [{A(u) − F(t) / (Y − e)}² e (Y − e) / Y + {S(u−) / Y}² d (e − d) / e],
        where A(u) = S(u−) d / (Y e) + F(u) / (Y − e).
        """
        y, e, d, incidence = self.table.at_risk[g], self.ended[g], self.table.events[g], self.incidence[g]
        jump = hazard_increments(y, np.append(1.0, self.survival[g, :-1]))  # of F, for one event
        per_survivor = hazard_increments(y - e, np.ones(len(y)))
        a, binomial = jump * hazard_increments(e, d) + per_survivor * incidence, hazard_increments(y, e * (y - e))
        variance = np.cumsum(binomial * a**2 + jump**2 * hazard_increments(e, d * (e - d)))
        variance += incidence**2 * np.cumsum(binomial * per_survivor**2)
        variance -= 2 * incidence * np.cumsum(binomial * a * per_survivor)
        return np.sqrt(np.maximum(variance, 0))

    def standard_errors_near_median(self, g: int, level: float) -> np.ndarray:
        """`standard_errors`, which need only be right where the confidence band of this level contains a half."""
        return self.standard_errors(g)

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each group and time at which it has an exit, and one for time zero, with a pointwise band."""
        table, counted, parts = self.table, self.counted, []
        name, start, values = (
            ("survival", 1.0, self.survival) if table.cause is None else ("incidence", 0.0, self.incidence)
        )
        for g, label in enumerate(table.labels):
            exits = counted.events[g] + counted.censored[g] > 0
            curve = Estimate.from_standard_error(values[g, exits], self.standard_errors(g)[exits], "log-log")
            lower, upper = curve.limits(level)
            part = {
                "time": np.r_[0.0, table.time[exits]],
                name: np.r_[start, curve.value],
                "at_risk": np.r_[table.at_risk[g, 0], table.at_risk[g, exits]],
                "events": np.r_[0.0, table.events[g, exits]],
                "censored": np.r_[0.0, counted.censored_alive[g, exits]],
                "lower": np.r_[start, lower],
                "upper": np.r_[start, upper],
            }
            parts.append(pd.DataFrame({"group": [label] * len(part["time"]), **part}))
        return pd.concat(parts, ignore_index=True)


@kernel
def _gradient(
    at_risk: np.ndarray,
    ended: np.ndarray,
    incidence: np.ndarray,
    survival: np.ndarray,
    on_incidence: np.ndarray,
    on_survival: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill `gradient`, shaped (2, slot). An empty `on_survival` stands for zeros.

    An event of another cause at u changes θ by −Σ_{t ≥ u} [a(t) {F(t) − F(u)} + b(t) S(t)] / (Y − e). An event of this
    cause also adds S(u−) / Y × Σ_{t ≥ u} a(t).
    """
    sum_a = sum_af = sum_bs = 0.0
    for j in range(len(at_risk) - 1, -1, -1):
        sum_a += on_incidence[j]
        sum_af += on_incidence[j] * incidence[j]
        if len(on_survival):
            sum_bs += on_survival[j] * survival[j]
        remainder, survivors = sum_af - sum_a * incidence[j] + sum_bs, at_risk[j] - ended[j]
        gradient[1, j] = -remainder / survivors if at_risk[j] > 0 and survivors > 1e-12 * at_risk[j] else 0.0
        before = survival[j - 1] if j else 1.0
        gradient[0, j] = gradient[1, j] + (sum_a * before / at_risk[j] if at_risk[j] > 0 else 0.0)


def first_entry(table: Table) -> float:
    return 0.0 if table.entering is None else float(table.time.min())


def numbers_at_risk(table: Table, times: np.ndarray) -> np.ndarray:
    """The numbers at risk, shaped (group, time). Those who enter at the very first time count as at risk then."""
    table = table.without_strata()
    counts = np.pad(table.at_risk, ((0, 0), (0, 1)))[:, np.searchsorted(table.time, times)]
    if table.entering is not None:
        counts[:, times == table.time[0]] = table.entering[:, :1]
    return counts
