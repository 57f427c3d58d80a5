"""The rows grouped by a term's values, and how far two models' survival curves differ within such groups."""

import math
from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._counts.quantiles import quantiles
from ..._thresholds.check import QUOTED_EVENTS, SMALLEST_GROUP
from .._design.data import CoxData
from .._design.extension import SCORE
from .._design.variables import show
from .._likelihood.risk_sets import RiskSets
from .._model.fitted import Fitted
from .._model.training_summary import weighted_count
from .records import SURVIVAL_DIFFERENCE, Record

_ROWS = 200  # of a group, evenly spaced in risk; their mean curve is within 0.003 of the whole group's
_QUARTERS = ("lowest", "second", "third", "highest")


def group_codes(
    values: np.ndarray | pd.Categorical, weight: np.ndarray | None, parts: int
) -> tuple[np.ndarray, list[str]]:
    """A code for each row, and each code's label: the levels, or about `parts` ranges of equal size."""
    if isinstance(values, pd.Categorical):
        return values.codes.astype(np.intp), [str(level) for level in values.categories]
    if np.asarray(values).dtype.kind not in "biuf":
        return group_codes(pd.Categorical(values), weight, parts)
    numbers = np.asarray(values, float)
    if len(pd.unique(numbers[:1000])) <= parts + 1 and len(distinct := np.unique(numbers)) <= parts + 1:
        return np.searchsorted(distinct, numbers), [show(value) for value in distinct.tolist()]
    edges = np.unique(quantiles(numbers, np.arange(1, parts) / parts, weight))
    edges = edges[edges < numbers.max()]
    edges = edges if len(edges) else np.array([numbers[numbers < numbers.max()].max()])
    shown = [show(edge) for edge in edges.tolist()]
    labels = [f"up to {shown[0]}", *(f"above {a}, to {b}" for a, b in pairwise(shown)), f"above {shown[-1]}"]
    return np.searchsorted(edges, numbers), labels


def term_values(sets: RiskSets, term: Hashable) -> list[np.ndarray | pd.Categorical]:
    """The user's columns behind a term, or its own columns if it is a product that a FlexibleCox added."""
    design = sets.data.design
    columns = [design.columns[j] for j in design.named[term]]
    values = [design.values_of(name) for name in design.encoder.reads.get(term, ())]
    # A threshold groups the rows better than its variable's quartiles do, and an imputer's output has no gaps.
    is_threshold = len(columns) == len(values) == 1 and len(pd.unique(columns[0])) == 2 < len(pd.unique(values[0]))
    if not values or is_threshold:
        return columns
    return columns[:1] if any(pd.isna(column).any() for column in values) else values


def named_values(sets: RiskSets, term: Hashable) -> list[tuple[Hashable, Any]]:
    """`term_values`, each with its name. A stratum stands for itself."""
    design = sets.data.design
    if term not in design.named:
        return [(term, design.variables[term])]
    values, names = term_values(sets, term), design.encoder.reads.get(term, ())
    columns = [design.columns[j] for j in design.named[term]]
    return [(term, one) for one in values] if values[0] is columns[0] else list(zip(names, values, strict=True))


class SurvivalGap(NamedTuple):
    size: float  # the largest difference between two models' mean survival, at any time
    record: Record  # the largest at a round time


class GroupSurvival:
    """Mean predicted survival within groups of a model's training rows."""

    def __init__(self, model: Fitted, sets: RiskSets) -> None:
        self.sets, starts = sets, sets.layout.row_starts
        self.start = conditioning_time(sets.base)
        self.stratum = np.empty(len(sets.order), np.intp)
        self.stratum[sets.order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        risk = np.zeros(len(sets.order))
        for beta, column in zip(
            model.estimates.baseline.coefficients.mean(axis=0), sets.data.design.columns, strict=True
        ):
            risk += np.clip(beta, -1e9, 1e9) * column
        self.by_risk = np.lexsort([risk, self.stratum]) if sets.stratified else np.argsort(risk)

    def typical_rows(self, member: np.ndarray) -> np.ndarray:
        rows, weight = self.by_risk[member[self.by_risk]], self.sets.base.subject_weights
        cumulative = np.arange(1.0, len(rows) + 1) if weight is None else np.cumsum(weight[rows])
        return rows[np.searchsorted(cumulative, cumulative[-1] * (np.arange(_ROWS) + 0.5 - 1e-6) / _ROWS)]

    def survival(self, model: Fitted, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        base = self.sets.base
        x = np.array(model.spec.extension.design(base.design.take(rows)).columns)
        offset = np.zeros(len(rows)) if base.offset is None else base.offset[rows]
        hazard = model.estimates.baseline.cumulative(x, self.stratum[rows], offset, np.append(self.start, times))
        return np.exp(-(hazard[1:] - hazard[0] if self.start else hazard[1:])).mean(axis=1)

    def _groups(self, terms: tuple[Hashable, ...]) -> dict[str, np.ndarray]:
        """Flags for the rows of each level or quarter; for several terms, of each combination of halves."""
        weight, columns = (
            self.sets.base.subject_weights,
            [pair for term in terms for pair in named_values(self.sets, term)],
        )
        groups = {"": np.ones(len(self.stratum), bool)}
        for name, values in columns:
            codes, labels = group_codes(values, self.sets.base.quantile_weights, 4 if len(columns) == 1 else 2)
            labels = [f"{name} {label}".replace(", to ", " and up to ") for label in labels]
            if name == SCORE and len(labels) == len(_QUARTERS):
                labels = [f"a risk in the {quarter} quarter" for quarter in _QUARTERS]
            groups = {
                f"{start} and {label}" if start else label: member & (codes == code)
                for start, member in groups.items()
                for code, label in enumerate(labels)
                if member.any()
            }
        sizes = {label: member.sum() if weight is None else weight @ member for label, member in groups.items()}
        return {
            label: groups[label] for label, size in sizes.items() if size >= min(SMALLEST_GROUP, max(sizes.values()))
        }

    def largest_gap(self, model: Fitted, other: Fitted, terms: tuple[Hashable, ...]) -> SurvivalGap | None:
        """The largest difference in mean survival, over time and over the terms' groups; None without follow-up."""
        percentiles, sample, weight = model.training.percentiles, self.sets.base.sample, self.sets.base.subject_weights
        percentiles = percentiles[percentiles > self.start] if self.start else percentiles
        exact = percentiles[:-1] if len(percentiles) > 1 else percentiles  # the last is often alone
        rounded = np.unique([self._rounded(time) for time in exact[: max(int(QUOTED_EVENTS * len(exact)), 1)]])
        times, size, records = np.r_[rounded, exact], 0.0, []
        for label, member in self._groups(terms).items() if len(exact) else ():
            rows, followed = self.typical_rows(member), (times >= self.start) & (times <= sample.time[member].max())
            difference = (self.survival(model, rows, times) - self.survival(other, rows, times)) * followed
            size, at = max(size, float(np.abs(difference).max())), np.abs(difference[: len(rounded)]).round(9).argmax()
            ended = member & sample.event & (sample.time >= self.start) & (sample.time <= times[at])
            records.append(
                Record(
                    measure=SURVIVAL_DIFFERENCE,
                    term=terms[0],
                    value=label,
                    start=self.start,
                    end=float(times[at]),
                    estimate=float(difference[at]),
                    rows=float(member.sum() if weight is None else weight @ member),
                    events=weighted_count(self.sets.base, ended),
                )
            )
        return SurvivalGap(size, max(records, key=lambda record: abs(record.estimate))) if records else None

    def _rounded(self, time: float) -> float:
        """To two significant digits of the time since the start, which for calendar years needs more than two."""
        return round(time, 1 - math.floor(math.log10(time - self.start))) if time > self.start else time


def conditioning_time(rows: CoxData) -> float:
    """The time on which survival is conditional: zero or, with late entry, one by which a quarter have entered."""
    if rows.sample.entry is None:
        return 0.0
    quartile = float(quantiles(rows.sample.entry, [0.25], rows.subject_weights)[0])
    span = rows.sample.time.max() - quartile
    return max(round(quartile, 1 - math.floor(math.log10(span))), 0.0)
