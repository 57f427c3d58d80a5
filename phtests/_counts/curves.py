"""Kaplan-Meier and Aalen-Johansen curves, and the variance of any weighted sum of their values."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.compiled import kernel
from .._core.confidence import normal_reach
from .._core.progress import tick
from .kaplan_meier import from_here as from_here
from .kaplan_meier import hazard_increments as hazard_increments
from .kaplan_meier import product_limit
from .table import Table


def survival_in_strata(hazard: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's own Π (1 − hazard) just before each slot and just after, all by (group, slot)."""
    survival = product_limit(hazard, table.starts)
    return survival.before, survival.after


def probability_interval(value: Any, error: Any, level: float = 0.95) -> tuple[Any, Any]:
    """On the log-minus-log scale, which keeps it between 0 and 1."""
    inside = (value > 1e-12) & (value < 1 - 1e-12)
    safe = np.where(inside, value, 0.5)
    power = np.exp(np.minimum(np.where(inside, normal_reach(level) * error / safe / -np.log(safe), 0.0), 50))
    return np.clip(value, 0, 1) ** power, np.clip(value, 0, 1) ** (1 / power)


def median_time(time: np.ndarray, incidence: np.ndarray) -> float:
    """Where a rising curve reaches a half: the middle of a plateau there, as in R, and infinite if it never does."""
    first, past = np.searchsorted(incidence, [0.5 - 1e-10, 0.5 + 1e-10])
    if first == len(time):
        return np.inf
    return float(time[first] if past == len(time) else (time[first] + time[past]) / 2)


def false_start(table: Table) -> float | None:
    """The last time at which all of a group's subjects at risk fail, before most of its stratum has entered.

    Their Kaplan-Meier curve would be zero from there on, whatever the rest do.
    """
    if table.entering is None:
        return None
    groups, slots = np.nonzero((table.at_risk > 0) & (table.ended >= table.at_risk))
    strata = table.stratum[slots]
    before = np.cumsum(table.entering, axis=1) - table.entering
    entered = before[groups, slots] - before[groups, table.starts[strata]]
    early = slots[entered < table.sizes[groups, strata] / 2]
    return float(table.time[early].max()) if len(early) else None


def after_false_start(table: Table) -> Table:
    """With all who fail by the pooled strata's false start censored instead, so that curves are conditional on it."""
    if (start := false_start(table.without_strata())) is None:
        return table
    later = table.time > start
    competing, spans = None if table.competing is None else table.competing * later, table.late_spans
    if spans is not None:
        spans = spans._replace(event=spans.event * later[spans.exit])
    return replace(table, events=table.events * later, competing=competing, late_spans=spans)


class Curves:
    """By (group, slot): `survival` free of every cause, and the `incidence` of the one of interest.

    The rows are independent subjects, and the strata are pooled.
    """

    def __init__(self, table: Table) -> None:
        words = ["strata pooled"] if table.stratified else []
        table = table.without_strata()
        if (start := false_start(table)) is not None:
            table = after_false_start(table)
            words.append(f"if alive after {start:g}")
        self.qualifier = ", ".join(words)  # what a reader should know about the curves
        self.table = self.counted = table
        self.ended = table.ended
        self.survival = np.cumprod(1 - np.minimum(hazard_increments(table.at_risk, self.ended), 1), axis=1)
        self.incidence = 1 - self.survival
        if table.competing is not None:
            self.incidence = np.cumsum(
                self._before(self.survival) * hazard_increments(table.at_risk, table.events), axis=1
            )

    @staticmethod
    def _before(survival: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1)

    def slopes(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """What one more event in each slot, of this cause and of another, does to the weighted sum."""
        own, other = np.empty((2, len(on_incidence)))
        curves = self.table.at_risk[g], self.ended[g], self.incidence[g], self.survival[g]
        _slopes(*curves, on_incidence, np.empty(0) if on_survival is None else on_survival, own, other)
        return own, other

    @cached_property
    def _cells(self) -> tuple[list[np.ndarray], np.ndarray]:
        slots = [np.flatnonzero(row) for row in self.ended]
        return slots, np.cumsum([0, *map(len, slots)])

    def shares(self, g: int, on_incidence: np.ndarray, on_survival: np.ndarray | None = None) -> np.ndarray:
        """Independent parts of the error of Σ weight × curve, so that inner products of shares are covariances.

        Here they are each time's binomial count of events, as in Greenwood's formula, and its split between causes.
        """
        tick("estimating effects")
        slots, edges = self._cells
        own, other = (values[slots[g]] for values in self.slopes(g, on_incidence, on_survival))
        y, ended, d = (counts[g, slots[g]] for counts in (self.table.at_risk, self.ended, self.table.events))
        shares = np.zeros((1 if self.table.competing is None else 2, edges[-1]))
        shares[0, edges[g] : edges[g + 1]] = (other + (own - other) * d / ended) * np.sqrt(ended * (y - ended) / y)
        shares[1:, edges[g] : edges[g + 1]] = (own - other) * np.sqrt(d * (ended - d) / ended)
        return shares.ravel()

    def errors(self, g: int) -> np.ndarray:
        """The standard error of the incidence at every slot: `shares` for each, as running sums."""
        y, ended, d, incidence = self.table.at_risk[g], self.ended[g], self.table.events[g], self.incidence[g]
        step, pull = hazard_increments(y, self._before(self.survival[g])), hazard_increments(y - ended, np.ones(len(y)))
        fixed, noise = step * hazard_increments(ended, d) + pull * incidence, hazard_increments(y, ended * (y - ended))
        variance = np.cumsum(noise * fixed**2 + step**2 * hazard_increments(ended, d * (ended - d)))
        variance += incidence * (incidence * np.cumsum(noise * pull**2) - 2 * np.cumsum(noise * fixed * pull))
        return np.sqrt(np.maximum(variance, 0))

    def errors_near_median(self, g: int, level: float) -> np.ndarray:
        """`errors`, which need only be right where the band of this level holds a half."""
        return self.errors(g)

    def at(self, time: float) -> np.ndarray:
        """The weights that pick the curve's value at this time."""
        weights = np.zeros(len(self.table.time) + 1)
        weights[np.searchsorted(self.table.time, time * (1 + 1e-11), side="right")] = 1.0
        return weights[1:]

    def up_to(self, tau: float) -> np.ndarray:
        """The weights that give the area under the curve."""
        return np.diff(np.minimum(self.table.time, tau), append=tau)

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each group and time at which it has an exit, and one for time zero, with a pointwise band."""
        table, counted, parts = self.table, self.counted, []
        name, start, values = (
            ("survival", 1.0, self.survival) if table.cause is None else ("incidence", 0.0, self.incidence)
        )
        for g, label in enumerate(table.labels):
            exits = counted.events[g] + counted.censored[g] > 0
            lost = counted.censored[g] if counted.competing is None else counted.censored[g] - counted.competing[g]
            lower, upper = probability_interval(values[g, exits], self.errors(g)[exits], level)
            part = {
                "time": np.r_[0.0, table.time[exits]],
                name: np.r_[start, values[g, exits]],
                "at_risk": np.r_[table.at_risk[g, 0], table.at_risk[g, exits]],
                "events": np.r_[0.0, table.events[g, exits]],
                "censored": np.r_[0.0, lost[exits]],
                "lower": np.r_[start, lower],
                "upper": np.r_[start, upper],
            }
            parts.append(pd.DataFrame({"group": [label] * len(part["time"]), **part}))
        return pd.concat(parts, ignore_index=True)


@kernel
def _slopes(
    at_risk: np.ndarray,
    ended: np.ndarray,
    incidence: np.ndarray,
    survival: np.ndarray,
    on_incidence: np.ndarray,
    on_survival: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
) -> None:
    """An event takes one survivor's part from later survival and growth of incidence; its own cause gains a step."""
    later = later_incidence = later_survival = 0.0
    for j in range(len(at_risk) - 1, -1, -1):
        later += on_incidence[j]
        later_incidence += on_incidence[j] * incidence[j]
        if len(on_survival):
            later_survival += on_survival[j] * survival[j]
        lost, left = later_incidence - later * incidence[j] + later_survival, at_risk[j] - ended[j]
        other[j] = -lost / left if at_risk[j] > 0 and left > 1e-12 * at_risk[j] else 0.0
        before = survival[j - 1] if j else 1.0
        own[j] = other[j] + (later * before / at_risk[j] if at_risk[j] > 0 else 0.0)


def first_entry(table: Table) -> float:
    return 0.0 if table.entering is None else float(table.time.min())


def numbers_at_risk(table: Table, times: np.ndarray) -> np.ndarray:
    """By (group, time). At the very start, those who enter then count as at risk."""
    table = table.without_strata()
    counts = np.pad(table.at_risk, ((0, 0), (0, 1)))[:, np.searchsorted(table.time, times)]
    if table.entering is not None:
        counts[:, times == table.time[0]] = table.entering[:, :1]
    return counts
