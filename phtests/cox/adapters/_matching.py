"""Finds a model's arrays among a frame's columns, by name where there is one and otherwise by content.

The frame's rows may be in any order, so no column can be compared with an array directly. Instead each side has a key
for each row, which is a hash of the values matched so far. A column matches an array if the two sides' keys, with
these values hashed in, are again the same set. Each match tells more rows apart, and at the end equal keys pair the
frame's rows with the model's.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._input.keys import class_keys, hash_rows, row_keys
from ..._thresholds.adapters import AGREEMENT_OVER_CHANCE, MOST_STATUS_CODES
from ._identity import alignment, check_rows, refuse_data

_GROUPING_ROLES = ("strata", "groups")  # roles in which only the partition of the rows matters, and not its labels


def _comparable(column: Any) -> np.ndarray:
    """Numbers as floats, so that their type does not matter."""
    series = pd.Series(column)
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype == object:
        series = series.astype(object).infer_objects()
    return series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "biuf" else series.to_numpy(object)


def _n_common(first: np.ndarray, second: np.ndarray) -> int:
    """The number of keys in common, with repeats."""
    (first_keys, first_counts), (second_keys, second_counts) = (
        np.unique(keys, return_counts=True) for keys in (first, second)
    )
    _, here, there = np.intersect1d(first_keys, second_keys, assume_unique=True, return_indices=True)
    return int(np.minimum(first_counts[here], second_counts[there]).sum())


class ColumnMatch:
    """The correspondence of a frame's rows and columns to a model's arrays.

    `wanted` has the durations first, then the covariates; `extras` has arrays that never have names, by role.
    `named` is the frame with any columns that a formula makes. A column that is nearly an array, but not exactly,
    means that the data were edited, and is refused.

    Attributes
    ----------
    rows : the positions in the frame of the rows that the model kept
    positions : for each of those, its position in the model's arrays
    names : for each of `wanted` that is a column, that column's name
    roles : the same for `extras`
    missing : the arrays of which the frame shows nothing
    """

    def __init__(
        self, frame: pd.DataFrame, named: pd.DataFrame, wanted: dict[str, np.ndarray], extras: dict[str, np.ndarray]
    ) -> None:
        columns = {name: _comparable(column) for name, column in frame.items()}
        self.names: dict[Hashable, Hashable] = {name: name for name in wanted if name in named}
        self.roles: dict[str, Hashable] = {}
        self.missing: list[str] = []
        known = {name: _comparable(named[name]) for name in wanted if name in named}

        time_name, durations = next(iter(wanted.items()))
        if time_name not in known:
            holder = _column_holding(durations, columns)
            if holder is not None:
                known[time_name], self.names[time_name] = columns[holder], holder
            elif named is frame:
                refuse_data("no column holds its durations")

        self.rows = _kept_rows(list(known.values()), [wanted[name] for name in known], columns)
        check_rows(len(self.rows), len(durations))
        self._columns = {name: values[self.rows] for name, values in columns.items()}
        self._unclaimed = [name for name in columns if name not in self.names.values()]
        self._frame_keys, self._model_keys = np.zeros((2, len(durations)), np.uint64)

        for name, values in known.items():
            if not self._accept(values[self.rows], _comparable(wanted[name])):
                refuse_data(f"its column {name!r} differs")
        for name, array in wanted.items():
            if name not in known and (column := self._find(name, _comparable(array))) is not None:
                self.names[name] = column
        for role, array in extras.items():
            if (column := self._find(role, _comparable(array))) is not None:
                self.roles[role] = column
        self.positions = alignment(self._frame_keys, self._model_keys)

    def _keys_with(self, values: np.ndarray, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return row_keys([values], self._frame_keys), row_keys([array], self._model_keys)

    def _accept(self, values: np.ndarray, array: np.ndarray) -> bool:
        """Whether the column is the array. If so, it joins the keys."""
        frame_keys, model_keys = self._keys_with(values, array)
        if frame_keys.sum() != model_keys.sum():
            return False
        self._frame_keys, self._model_keys = frame_keys, model_keys
        return True

    def _find(self, role: str, array: np.ndarray) -> Hashable | None:
        """The name of the column that is this array, if there is one."""
        claimed = [name for name in self._columns if name not in self._unclaimed]
        for name in [*self._unclaimed, *claimed]:
            if self._accept(self._columns[name], array):
                self._unclaimed = [other for other in self._unclaimed if other != name]
                return name
        if any(self._is_derived_from(role, values, array) for values in self._columns.values()):
            return None
        for name in self._unclaimed:
            if any(self._resembles(coded, array) for coded in _possible_codings(role, self._columns[name])):
                refuse_data(f"its column {name!r} is like the model's {role}, but differs")
        self.missing.append(role)
        return None

    def _is_derived_from(self, role: str, values: np.ndarray, array: np.ndarray) -> bool:
        """Whether the array was made from the column, as by status == 2. It is then verified, but has no name."""
        if role == "status":
            return any(self._accept(flags, array) for flags in _indicators(values, MOST_STATUS_CODES))
        return role in _GROUPING_ROLES and class_keys(self._frame_keys, values) == class_keys(self._model_keys, array)

    def _resembles(self, values: np.ndarray, array: np.ndarray) -> bool:
        """The same values in other rows, or agreement in far more rows than chance would give."""
        if hash_rows([values]) == hash_rows([array]):
            return True
        agreeing = _n_common(*self._keys_with(values, array))
        by_chance = _n_common(*self._keys_with(values, np.roll(array, len(array) // 3)))
        return agreeing - by_chance > AGREEMENT_OVER_CHANCE * (len(array) - by_chance)


def _column_holding(array: np.ndarray, columns: dict[Hashable, np.ndarray]) -> Hashable | None:
    """The first column that has every value of the array, perhaps among others."""
    keys = row_keys([array])
    return next((name for name, values in columns.items() if _n_common(row_keys([values]), keys) == len(array)), None)


def _kept_rows(known: list[np.ndarray], arrays: list[np.ndarray], columns: dict[Hashable, np.ndarray]) -> np.ndarray:
    """The rows that the model did not drop. It dropped those that miss a `known` value, or one of an unnamed array.

    A column's missing values explain dropped rows if every row of the model is still there without them.
    """
    kept = ~np.any([pd.isna(values) for values in known], axis=0)
    frame_keys, model_keys = row_keys(known), row_keys(arrays)
    for is_missing in sorted((pd.isna(values) for values in columns.values()), key=np.sum, reverse=True):
        could_help = kept.sum() > len(model_keys) and (is_missing & kept).any()
        if could_help and _n_common(frame_keys[kept & ~is_missing], model_keys) == len(model_keys):
            kept &= ~is_missing
    return np.flatnonzero(kept)


def _possible_codings(role: str, values: np.ndarray) -> Iterator[np.ndarray]:
    """The ways in which a model may have taken a column for this role."""
    yield values
    if role == "status":
        yield from _indicators(values, 2)
    if role in _GROUPING_ROLES and values.dtype == object:  # the model may have had "20" as 20
        yield _comparable(pd.to_numeric(pd.Series(values).astype(str), errors="coerce"))


def _indicators(values: np.ndarray, most_levels: int) -> Iterator[np.ndarray]:
    levels = pd.unique(values)
    if len(levels) <= most_levels:
        for level in levels:
            yield values == level
            yield values != level
