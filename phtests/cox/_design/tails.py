"""Limits beyond which a variable's effect is held level, so that a few extreme rows cannot decide a shape."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._counts.shares import quantiles
from ..._thresholds.design import FAR_OUT, TAIL_SHARE
from .data import CoxData, Design

Limits = Mapping[Hashable, tuple[float, float]]


def is_number(design: Design, name: Hashable) -> bool:
    values = design.variables.get(name)
    return isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and len(pd.unique(values)) > 2


def own_columns(design: Design, name: Hashable) -> list[int]:
    """The columns that are made from this variable alone."""
    return [j for term, positions in design.terms.items() if design.encoder.reads[term] == (name,) for j in positions]


def n_events(data: CoxData) -> float:
    """Fractional weights add no events."""
    sample = data.sample
    return float(sample.event.sum() if sample.weight is None or data.fractional else sample.weight @ sample.event)


def fences(data: CoxData, design: Design, name: Hashable) -> tuple[float, float]:
    """The variable's range, less the few values that are far out on the scale that the model gives it."""
    values = design.variables[name].astype(float)
    known = ~np.isnan(values)
    columns = [design.columns[j][known] for j in own_columns(design, name)]
    values, weight = values[known], None if data.value_weights is None else data.value_weights[known]
    x = columns[0] if len(columns) == 1 and len(pd.unique(columns[0])) > 2 else values

    tail = min(TAIL_SHARE / np.sqrt(n_events(data)), 0.25)
    (lowest, lower), (highest, upper) = quantiles(x, [tail, 0.25], weight), -quantiles(-x, [tail, 0.25], weight)
    reach = FAR_OUT * (upper - lower)
    inside = values[(x >= min(lowest, lower - reach)) & (x <= max(highest, upper + reach))]
    inside = inside if len(pd.unique(inside)) > 2 else values
    return float(inside.min()), float(inside.max())


def held_variables(variables: dict[Hashable, Any], limits: Limits) -> dict[Hashable, Any]:
    return variables | {
        name: np.clip(variables[name], *ends).astype(np.result_type(variables[name], *map(_narrowest, ends)))
        for name, ends in limits.items()
        if name in variables
    }


def _narrowest(limit: float) -> Any:
    """Whole numbers stay whole, since a formula can tell."""
    return np.int64 if limit % 1 == 0 else np.float64


def held(design: Design, limits: Limits) -> Design:
    """The columns that the rows would have with each variable at most at its limits. The variables stay as they are."""
    beyond = np.zeros(len(design.columns[0]), bool)
    for name, (low, high) in limits.items():
        beyond |= (design.variables[name] < low) | (design.variables[name] > high)
    if not beyond.any():
        return design
    columns = [column.astype(float) for column in design.columns]
    for column, values in zip(
        columns, design.encoder.columns(held_variables(design.take(beyond).variables, limits)), strict=True
    ):
        column[beyond] = values
    return replace(design, columns=columns)
