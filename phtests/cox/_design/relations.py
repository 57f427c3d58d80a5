"""Relations that a model does not declare: products of its variables, and transformed columns that keep their name."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._core.errors import InputError, warn
from ..._input.keys import hash_rows
from ..._stored import Stored

_SAMPLED = 500  # rows on which products are looked for; each one found is then confirmed on all
SINGLE_PRECISION = 1e-6  # the relative error of a column that has been stored as float32


@dataclass(frozen=True)
class Extent(Stored):
    """A column's range and hash: enough to tell whether other values could have come from it."""

    least: float
    most: float
    integers: bool
    identity: int

    _former_fields: ClassVar = {"whole": "integers"}

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Extent":
        known = numbers[np.isfinite(numbers)]
        return cls(float(known.min()), float(known.max()), not (known % 1).any(), hash_rows([numbers]))

    def contains(self, other: "Extent") -> bool:
        return self.least <= other.least and other.most <= self.most and (other.integers or not self.integers)

    def __str__(self) -> str:
        return f"{self.least:.4g} to {self.most:.4g}"


@dataclass(frozen=True)
class Namesake(Stored):
    """A variable, such as ``np.log(data["dose"])``, that has the name of a user's column but other values."""

    variable: Extent
    column: Extent
    fix: str  # the advice that ends a message

    _former_fields: ClassVar = {"own": "variable"}

    @classmethod
    def of(cls, values: Any, column: Any, fix: str) -> "Namesake | None":
        """None if the values are the column's. Also for text, since a label that the model lacks is refused anyway."""
        variable, raw = _numbers(values), _numbers(column)
        if variable is None or raw is None or variable.shape != raw.shape:
            return None
        same = np.isclose(variable, raw, rtol=SINGLE_PRECISION, atol=0) | np.isnan(raw)
        return None if same.all() else cls(Extent.of(variable), Extent.of(raw), fix)

    def check_scale(self, name: Hashable, values: Any, argument: str) -> None:
        """Refuse values that can only be on the column's scale, and warn if they could be on either scale."""
        if (numbers := _numbers(values)) is None or (given := Extent.of(numbers)).identity == self.variable.identity:
            return
        as_variable, as_column = self.variable.contains(given), self.column.contains(given)
        fact = f"The model's {name!r} ({self.variable}) is not the column {name!r} ({self.column})"
        if given.identity == self.column.identity or (as_column and not as_variable):
            raise InputError(f"{fact}, but {argument} has values of that column. {self.fix}")
        if as_column or not as_variable:
            warn(f"{fact}. The values in {argument} are taken to be on the model's scale. {self.fix}")


def _numbers(values: Any) -> np.ndarray | None:
    if np.ndim(values) != 1:
        return None
    series = pd.Series(np.asarray(values)).infer_objects()
    numbers = series.to_numpy(float) if series.dtype.kind in "biuf" else None
    return numbers if numbers is not None and np.isfinite(numbers).any() else None


def namesakes(variables: Mapping[Hashable, Any], frame: pd.DataFrame, fix: str) -> dict[Hashable, Namesake]:
    """The variables that differ from the column of the same name in `frame`."""
    candidates = {name: Namesake.of(values, frame[name], fix) for name, values in variables.items() if name in frame}
    return {name: namesake for name, namesake in candidates.items() if namesake is not None}


def straight_line(raw: np.ndarray, output: np.ndarray) -> tuple[float, float] | None:
    """The intercept and slope, if the output is a straight line in the raw values that are not missing."""
    known = ~np.isnan(raw)
    raw, output = raw[known], output[known]
    low, high = raw.argmin(), raw.argmax()
    slope = (output[high] - output[low]) / (raw[high] - raw[low])
    straight = np.abs(output[low] + slope * (raw - raw[low]) - output).max() <= SINGLE_PRECISION * np.ptp(output)
    return (float(output[low] - slope * raw[low]), float(slope)) if straight and slope else None


def products(variables: Mapping[Hashable, Any]) -> dict[Hashable, tuple[Hashable, Hashable]]:
    """The variables that are, in every row, the product of two others or the square of one."""
    names = [name for name, values in variables.items() if isinstance(values, np.ndarray) and values.dtype.kind != "O"]
    if len(names) < 2:
        return {}
    columns = [np.asarray(variables[name], float) for name in names]
    sampled = np.linspace(0, len(columns[0]) - 1, _SAMPLED).astype(int)
    rows = np.union1d(sampled, [column.argmax() for column in columns])
    x = np.nan_to_num(np.array([column[rows] for column in columns]))  # (variable, row)
    # If c = a b, then Σ r c = Σ r a b for any weights r. So one matrix product screens every pair (a, b).
    r = np.random.default_rng(0).uniform(1, 2, len(rows))
    first, second = np.triu_indices(len(names))
    totals = (x * r @ x.T)[first, second]
    order = totals.argsort()
    totals, tolerance = totals[order], SINGLE_PRECISION * np.abs(x) @ r
    starts, ends = np.searchsorted(totals, x @ r - tolerance), np.searchsorted(totals, x @ r + tolerance)
    factors: dict[Hashable, tuple[Hashable, Hashable]] = {}
    for c in reversed(range(len(names))):
        for pair in order[starts[c] : ends[c]]:
            a, b = first[pair], second[pair]
            if names[c] in factors_of(names[a], factors) | factors_of(names[b], factors):  # as with codes of ±1
                continue
            is_copy = np.array_equal(columns[c], columns[a]) or np.array_equal(columns[c], columns[b])
            if not is_copy and np.allclose(columns[c], columns[a] * columns[b], rtol=SINGLE_PRECISION, atol=0):
                factors[names[c]] = names[a], names[b]
                break
    return dict(reversed(factors.items()))


def factors_of(name: Hashable, known: Mapping[Hashable, tuple[Hashable, Hashable]]) -> set[Hashable]:
    """The variable, and all that it is a product of."""
    return {name}.union(*(factors_of(factor, known) for factor in known.get(name, ())))
