"""Observed events against those that a Cox model expects, within groups of rows: the log-log and fit plots."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._counts.kaplan_meier import hazard_increments, kaplan_meier, product_limit, reverse_cumsum
from ..._counts.table import tabulate
from ..._input.sample import Sample
from .._likelihood.partial import Likelihood
from .row_groups import group_codes, term_values

_POINTS = 250  # of each curve
_PARTS = 3  # into which a continuous term is cut
_MOST_GROUPS = 8  # levels that a panel can show: the commonest
_EVENTS_EACH, _BLOCKS = 15, (4, 100)  # under strata, events are compared within blocks of time


class Observed:
    def __init__(self, fit: Likelihood) -> None:
        self.fit, self.sets, self.times = fit, fit.sets, fit.sets.event_times[0]
        self.time_index = np.searchsorted(self.times, self.sets.step_time)
        self.weight = np.ones(len(self.sets.time)) if self.sets.weight is None else self.sets.weight

    @cached_property
    def _times_passed(self) -> list[np.ndarray]:
        """For each row, the number of event times up to its exit, and up to its entry."""
        edges = [edge for edge in (self.sets.time, self.sets.entry) if edge is not None]
        return [np.searchsorted(self.times, edge, side="right") for edge in edges]

    def _at_risk(self, weight: np.ndarray) -> np.ndarray:
        exits, *entries = (
            reverse_cumsum(np.bincount(count, weight, len(self.times) + 1))[1:] for count in self._times_passed
        )
        at_risk = exits - sum(entries)
        return at_risk * (at_risk > 1e-9 * weight.sum())

    def _by_time(self, by_step: np.ndarray) -> np.ndarray:
        return np.bincount(self.time_index, by_step, len(self.times))

    def by_term(self, term: Hashable) -> pd.DataFrame:
        data, base = self.sets.data, self.sets.base.design
        values = term_values(self.sets, term)
        codes, labels = group_codes(
            values[0] if len(values) == 1 else data.design.columns[data.design.named[term][0]],
            self.sets.base.quantile_weights,
            _PARTS,
        )
        columns = list(base.named.get(term, data.design.named[term]))
        if data.options.extension is not None and term in data.options.extension.curves:
            columns += range(len(data.design.names))[data.options.extension.curve_columns(base, term)]
        frame = self.by_group(codes, labels, columns)
        return frame.assign(term=[term] * len(frame))

    def by_group(self, codes: np.ndarray, labels: Any, columns: list[int], most: int = _MOST_GROUPS) -> pd.DataFrame:
        """`columns` of the design make the groups' own effect. `codes` are in the rows' original order."""
        fit, sets, parts = self.fit, self.sets, []
        coefficients = fit.coefficients @ sets.basis.to_original[columns].T  # (block, column)
        x, codes = np.array([sets.data.design.columns[j][sets.order] for j in columns]), codes[sets.order]
        x -= np.average(x, axis=1, weights=self.weight)[:, None]
        sizes = np.bincount(codes, self.weight)
        for code in np.sort(np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]):
            member = (codes == code) * 1.0
            expected = fit.expected.rate * fit.expected.risks.sums(member[None])[0]
            group_ratio = np.exp(coefficients @ (x @ (member * self.weight)) / sizes[code])[fit.schedule.block]
            at_risk = self._at_risk(member * self.weight)
            curves = self._probabilities(member, at_risk, self._by_time(expected))
            curves["log_minus_log"] = self._log_hazard(member, expected / group_ratio)
            shown = np.flatnonzero(at_risk)
            if len(shown):  # evenly spaced, and the first ones too, which a logarithmic axis spreads out
                spaced = np.linspace(0, len(shown) - 1, _POINTS).round().astype(int)
                shown = shown[np.union1d(spaced, np.arange(min(len(shown), 20)))]
            part = {"time": self.times[shown], **{name: values[shown] for name, values in curves.items()}}
            parts.append(pd.DataFrame({"group": [labels[code]] * len(shown), **part}))
        return pd.concat([part for part in parts if len(part)], ignore_index=True)

    def _probabilities(self, member: np.ndarray, at_risk: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
        """The product limit of the observed events, and of the expected ones among the same people at risk."""
        sets, competing = self.sets, self.sets.data.sample.competing
        observed = self._by_time(sets.step_weight * member[sets.layout.event_rows])
        hazards = hazard_increments(np.array([at_risk, at_risk]), np.array([observed, expected]))
        if self.fit.ties == "grouped":  # a survivor's expectation is a hazard over the period, not a chance
            credited = self._by_time(self.fit.score_weight * member[sets.layout.event_rows])
            ratio = hazard_increments(credited, expected)
            hazards[1] = np.where(credited > 0, 1 - (1 - np.minimum(hazards[0], 1)) ** ratio, -np.expm1(-hazards[1]))
        survival = product_limit(hazards).after
        if competing is not None:
            event_free = self._free_of_others(member, competing[sets.order])
            survival = np.cumsum(-np.diff(survival, axis=1, prepend=1.0) * event_free, axis=1)
        return dict(zip(("observed", "predicted"), survival, strict=True))

    def _free_of_others(self, member: np.ndarray, competing: np.ndarray) -> np.ndarray:
        """The product limit of the other causes, just before each event time."""
        sets, rows = self.sets, member > 0
        entry = None if sets.entry is None else np.maximum(sets.entry[rows], 0)
        table = tabulate(Sample(sets.time[rows], competing[rows], entry, self.weight[rows]), merge_rounding=False)
        ending = np.bincount(
            np.searchsorted(table.time, sets.time[rows]), (self.weight * sets.event)[rows], len(table.time)
        )
        event_free = kaplan_meier(table.at_risk[0] - ending, table.events[0]).after
        return np.append(1.0, event_free)[np.searchsorted(table.time, self.times, side="left")]

    def _log_hazard(self, member: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The group's log cumulative hazard at the other terms' means: observed over expected, times the baseline."""
        fit, sets = self.fit, self.sets
        observed, expected = self._by_time(fit.score_weight * member[sets.layout.event_rows]), self._by_time(expected)
        if sets.stratified:  # no one baseline serves, so the pooled hazard stands for it
            baseline = hazard_increments(self._at_risk(self.weight), sets.event_times[1])
            block = np.searchsorted(sets.blocks(int(np.clip(sets.n_events // _EVENTS_EACH, *_BLOCKS)))[0], self.times)
            ratio = hazard_increments(np.bincount(block, expected), np.bincount(block, observed))[block]
        else:
            offset = 0.0 if sets.offset is None else sets.offset.mean()
            baseline, ratio = (
                self._by_time(fit.expected.rate) * np.exp(offset - fit.shift),
                hazard_increments(expected, observed),
            )
        total = np.cumsum(ratio * baseline)
        return np.log(np.where(total > 0, total, np.nan))
