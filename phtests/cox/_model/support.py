"""Whether rows to predict for lie beyond the training rows: in their range, levels or times at risk."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._input.ordering import LOOSEST_TIE
from ..._stored import Stored
from ..._thresholds.design import EXTRAPOLATION_MARGIN, MOST_CELLS
from .._design.data import CoxData, fields_of
from .._design.formula import level_codes
from .._design.variables import Variable, show


@dataclass(frozen=True, eq=False)
class Cells(Stored):
    """Every combination of some discrete variables' levels. Each array has an axis for each variable."""

    levels: dict[Hashable, list[Any]]
    first: np.ndarray  # the earliest entry; infinite for an empty cell
    last: np.ndarray  # the latest exit

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """phtests 0.3.0 also counted each cell's events."""
        return fields_of(cls, fields)

    @classmethod
    def of(cls, data: CoxData, levels: dict[Hashable, list[Any]]) -> "Cells":
        sample, shape = data.sample, [len(labels) for labels in levels.values()]
        codes = np.array([level_codes(data.design.values_of(name), labels) for name, labels in levels.items()])
        known = (codes >= 0).all(axis=0)
        cell = np.ravel_multi_index(tuple(codes[:, known]), shape)
        first, last = np.full(math.prod(shape), np.inf), np.full(math.prod(shape), -np.inf)
        np.minimum.at(first, cell, 0.0 if sample.entry is None else sample.entry[known])
        np.maximum.at(last, cell, sample.time[known])
        return cls(levels, first.reshape(shape), last.reshape(shape))

    def find(self, values: Mapping[Hashable, Any]) -> np.ndarray:
        """The distinct cells of some rows, by (cell, variable). Rows with other values are in none."""
        codes = np.column_stack([level_codes(values[name], labels) for name, labels in self.levels.items()])
        flat = np.unique(np.ravel_multi_index(tuple(codes[(codes >= 0).all(axis=1)].T), self.first.shape))
        return np.column_stack(np.unravel_index(flat, self.first.shape))

    def label(self, cell: np.ndarray) -> str:
        return " and ".join(f"{name} {show(self.levels[name][k])}" for name, k in zip(self.levels, cell, strict=True))


def tabulate_cells(data: CoxData, variables: dict[Hashable, Variable], groups: list[Any]) -> list[Cells]:
    """A table for the discrete variables of each of the `groups`, such as the variables of an interaction."""
    tables = {}
    for names in groups:
        levels = {name: variables[name].values for name in names if variables[name].span is None}
        if levels and frozenset(levels) not in tables and math.prod(map(len, levels.values())) <= MOST_CELLS:
            tables[frozenset(levels)] = Cells.of(data, levels)
    return list(tables.values())


def outside_cells(cells: Cells, values: Mapping[Hashable, Any], times: np.ndarray | None) -> list[str]:
    """Messages for rows in a cell that was empty, or had nobody at risk. `times` is None for a constant effect."""
    problems = []
    for cell in cells.find(values):
        first, last = cells.first[tuple(cell)], cells.last[tuple(cell)]
        if np.isinf(first):
            problems.append(f"no training row has {cells.label(cell)}")
        elif times is not None and times.max() > last * (1 + LOOSEST_TIE):
            problems.append(f"nobody with {cells.label(cell)} was at risk after {last:g}")
        elif times is not None and times.min() < first:
            problems.append(f"nobody with {cells.label(cell)} was at risk before {first:g}")
    return problems


def outside_range(name: Hashable, variable: Variable, values: Any, outlying: tuple[float, float] | None) -> list[str]:
    """A message if numeric values are far outside the training range, or beyond the `outlying` limits."""
    if variable.span is None:
        return []
    least, most = variable.extremes or variable.span  # phtests 0.2.0 kept only the span
    margin = (EXTRAPOLATION_MARGIN if variable.extremes else 1.0) * (variable.span[1] - variable.span[0])
    numbers = np.asarray(values, float)
    if outlying is not None and len(outliers := numbers[(numbers < outlying[0]) | (numbers > outlying[1])]):
        return [f"{name} {show(float(outliers[0]))} is among the outlying values that the model sets aside"]
    far = numbers[(numbers < least - margin) | (numbers > most + margin)]
    if not len(far):
        return []
    furthest = float(far[np.abs(far - variable.typical).argmax()])
    return [f"{name} {show(furthest)} is far outside the training range, {show(least)} to {show(most)}"]
