"""Winsorising: a variable's effect is constant beyond its limits, so that a few extreme rows cannot decide a shape."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._counts.quantiles import quantiles
from ..._thresholds.design import FENCE_IQRS, WINSORISED_FRACTION
from .data import CoxData, Design

Limits = Mapping[Hashable, tuple[float, float]]


def is_number(design: Design, name: Hashable) -> bool:
    """Whether the variable is numeric, with more than two values."""
    values = design.variables.get(name)
    return isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and len(pd.unique(values)) > 2


def main_effect_columns(design: Design, name: Hashable) -> list[int]:
    """The columns that are made from this variable alone."""
    return [j for term, positions in design.terms.items() if design.encoder.reads[term] == (name,) for j in positions]


def n_events(data: CoxData) -> float:
    """The number of events. Frequency weights count, but sampling weights do not."""
    sample = data.sample
    return float(sample.event.sum() if sample.weight is None or data.fractional else sample.weight @ sample.event)


def fences(data: CoxData, design: Design, name: Hashable) -> tuple[float, float]:
    """The variable's range without the values beyond Tukey's outer fences, on the scale that the model gives it.

    At most `WINSORISED_FRACTION` / √events of the rows are left out at each end.
    """
    values = design.variables[name].astype(float)
    known = ~np.isnan(values)
    columns = [design.columns[j][known] for j in main_effect_columns(design, name)]
    values, weight = values[known], None if data.quantile_weights is None else data.quantile_weights[known]
    x = columns[0] if len(columns) == 1 and len(pd.unique(columns[0])) > 2 else values

    tail = min(WINSORISED_FRACTION / np.sqrt(n_events(data)), 0.25)
    (lowest, lower), (highest, upper) = quantiles(x, [tail, 0.25], weight), -quantiles(-x, [tail, 0.25], weight)
    margin = FENCE_IQRS * (upper - lower)
    inside = values[(x >= min(lowest, lower - margin)) & (x <= max(highest, upper + margin))]
    inside = inside if len(pd.unique(inside)) > 2 else values
    return float(inside.min()), float(inside.max())


def winsorised_variables(variables: dict[Hashable, Any], limits: Limits) -> dict[Hashable, Any]:
    return variables | {
        name: np.clip(variables[name], *ends).astype(np.result_type(variables[name], *map(_narrowest, ends)))
        for name, ends in limits.items()
        if name in variables
    }


def _narrowest(limit: float) -> Any:
    """The dtype for a limit. Integers stay integers, since a formula can depend on the dtype."""
    return np.int64 if limit % 1 == 0 else np.float64


def winsorised(design: Design, limits: Limits) -> Design:
    """The design with the columns of the winsorised variables. Its `variables` stay as they are."""
    beyond = np.zeros(len(design.columns[0]), bool)
    for name, (low, high) in limits.items():
        beyond |= (design.variables[name] < low) | (design.variables[name] > high)
    if not beyond.any():
        return design
    columns = [column.astype(float) for column in design.columns]
    clipped = design.encoder.columns(winsorised_variables(design.take(beyond).variables, limits))
    for column, values in zip(columns, clipped, strict=True):
        column[beyond] = values
    return replace(design, columns=columns)
