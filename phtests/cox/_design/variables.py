"""What a model remembers of the user's own columns: enough to choose values that are worth comparing."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._counts.quantiles import quantiles
from ..._input.keys import row_keys
from ..._stored import Stored
from ..._thresholds.design import MOST_RANGES, SPAN_TAIL
from .data import CoxData, Design
from .dummies import Level
from .formula import fitted_levels, level_codes
from .winsorising import main_effect_columns


@dataclass(frozen=True)
class Variable(Stored):
    """A summary of one variable. `values` are those that a hazard ratio compares by default."""

    values: list[Any]  # its levels; the middle of each range, if the model cuts it into some; or its quartiles
    typical: Any  # the commonest level, or the median
    discrete: bool
    span: tuple[float, float] | None = None  # the middle 98% of a number
    extremes: tuple[float, float] | None = None

    @classmethod
    def of(cls, values: Any, weight: np.ndarray | None, levels: list[Any] | None) -> "Variable":
        values, weight = _observed(values, weight)
        if isinstance(values, pd.Categorical) or levels is not None:
            labels = values.categories.tolist() if levels is None else levels
            counts = np.bincount(level_codes(values, labels), weight)
            return cls(labels, labels[int(counts.argmax())], True)
        numbers = np.asarray(values, float)
        probabilities = [0, SPAN_TAIL, 0.25, 0.5, 0.75, 1 - SPAN_TAIL, 1]
        least, low, lower, median, upper, high, most = quantiles(numbers, probabilities, weight)
        if ((numbers == least) | (numbers == most)).all():
            kind = bool if values.dtype == bool else int if least % 1 == most % 1 == 0 else float
            return cls([kind(least), kind(most)], kind(median), True)
        if lower == upper:  # most rows share one value: compare it with the median of the rest
            lower, upper = sorted([median, _median(numbers, weight, numbers != median)])
        span = float(min(low, lower)), float(max(high, upper))
        return cls([float(lower), float(upper)], float(median), False, span, (float(least), float(most)))

    def distinguishing(self, values: Any, columns: list[np.ndarray], weight: np.ndarray | None) -> "Variable":
        """Choose `values` at which the variable's own `columns` differ. At its quartiles a threshold may not."""
        if self.discrete or not columns or any(np.array_equal(column, values) for column in columns):
            return self
        present = ~np.isnan(numbers := np.asarray(values, float))
        pattern = pd.factorize(row_keys(columns))[0]
        if 1 < pattern.max() + 1 <= MOST_RANGES and pattern.max() + 1 < len(pd.unique(numbers)):
            members = [present & (pattern == code) for code in np.unique(pattern[present])]
            zero = np.all(np.array(columns) == 0, axis=0)
            middles = sorted((not zero[rows].all(), _median(numbers, weight, rows)) for rows in members)
            return replace(self, values=[middle for _, middle in middles], discrete=True)
        at_lower, at_upper = (pattern[np.argmax(numbers == value)] for value in self.values)
        if at_lower != at_upper or not (others := present & (pattern != at_lower)).any():
            return self
        return replace(self, values=sorted([self.typical, _median(numbers, weight, others)]))


def _observed(values: Any, weight: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
    """Without the missing values, which a pipeline's imputer lets in."""
    present = ~pd.isna(values)
    return (values, weight) if present.all() else (values[present], None if weight is None else weight[present])


def variable_quantiles(data: CoxData, name: Hashable, probabilities: Any) -> np.ndarray:
    """A variable's quantiles among the subjects in whom it is not missing."""
    values, weight = _observed(np.asarray(data.design.variables[name], float), data.quantile_weights)
    return quantiles(values, probabilities, weight)


def _median(numbers: np.ndarray, weight: np.ndarray | None, rows: np.ndarray) -> float:
    weights = None if weight is None or not weight[rows].any() else weight[rows]
    return float(quantiles(numbers[rows], [0.5], weights)[0])


def describe(design: Design, weight: np.ndarray | None) -> dict[Hashable, Variable]:
    """A summary of each variable, and of each set of dummies."""
    encoder, summaries = design.encoder, {}
    for name in [*design.variables, *encoder.dummies]:
        values = design.values_of(name)
        summary = Variable.of(values, weight, None if encoder.spec is None else fitted_levels(encoder.spec, name))
        summaries[name] = summary.distinguishing(
            values, [design.columns[j] for j in main_effect_columns(design, name)], weight
        )
    return summaries


def describe_terms(design: Design, weight: np.ndarray | None) -> dict[Hashable, Variable]:
    """A summary for each term that shares its variable with another, such as a hinge beside a linear term."""
    reads, summaries = design.encoder.reads, {}
    n_terms = Counter(reads[term] for term in design.terms)
    for term, positions in design.terms.items():
        if len(reads[term]) == 1 and term not in design.variables and n_terms[reads[term]] > 1:
            values, columns = design.variables[reads[term][0]], [design.columns[j] for j in positions]
            summaries[term] = Variable.of(values, weight, None).distinguishing(values, columns, weight)
    return summaries


def show(value: Any) -> str:
    """A value as a sentence gives it: a label, or four significant digits."""
    if isinstance(value, Level):
        return value.label
    return f"{float(f'{value:.4g}'):.12g}" if isinstance(value, float) else str(value)
