"""Finds a model's arrays among a frame's columns, by name where there is one and otherwise by content."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._input.keys import class_keys, row_keys
from ._identity import alignment, check_rows, refuse_data

_MOST_CODES = 5  # an event flag may have been made from a column with this many


def _plain(column: Any) -> np.ndarray:
    """Numbers as floats, so that their type does not matter."""
    series = pd.Series(column)
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype == object:
        series = series.astype(object).infer_objects()
    return series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "biuf" else series.to_numpy(object)


def _shared(ours: np.ndarray, theirs: np.ndarray) -> int:
    """The number of keys in common, with repeats."""
    (own, own_counts), (other, other_counts) = (np.unique(keys, return_counts=True) for keys in (ours, theirs))
    _, here, there = np.intersect1d(own, other, assume_unique=True, return_indices=True)
    return int(np.minimum(own_counts[here], other_counts[there]).sum())


class Match:
    """`wanted` has the durations first, then the covariates; `extras` has arrays that never have names.

    An array that the frame lacks is `missing`. One that the frame has nearly, but not exactly, means edited data.
    """

    def __init__(
        self, frame: pd.DataFrame, named: pd.DataFrame, wanted: dict[str, np.ndarray], extras: dict[str, np.ndarray]
    ) -> None:
        self.columns = {name: _plain(column) for name, column in frame.items()}
        self.names: dict[Hashable, Hashable] = {name: name for name in wanted if name in named}
        known = {name: _plain(named[name]) for name in self.names}
        time, size = next(iter(wanted)), len(next(iter(wanted.values())))
        if time not in known:
            durations = row_keys([wanted[time]])
            if found := [n for n, values in self.columns.items() if _shared(row_keys([values]), durations) == size]:
                known[time], self.names[time] = self.columns[found[0]], found[0]
            elif named is frame:
                refuse_data("no column holds its durations")
        self.rows = self._complete_rows(list(known.values()), [wanted[str(name)] for name in known])
        check_rows(len(self.rows), size)

        self.ours, self.theirs = np.zeros((2, size), np.uint64)
        for name, values in known.items():
            if not self._accept(values[self.rows], _plain(wanted[str(name)])):
                refuse_data(f"its column {name!r} differs")
        self.free = {
            name: values[self.rows] for name, values in self.columns.items() if name not in self.names.values()
        }
        self.missing: list[str] = []
        self.roles: dict[str, Hashable] = {}
        for name in [name for name in wanted if name not in known]:
            if (column := self._find(name, _plain(wanted[name]))) is not None:
                self.names[name] = column
        for role, values in extras.items():
            if (column := self._find(role, _plain(values))) is not None:
                self.roles[role] = column
        self.positions = alignment(self.ours, self.theirs)

    def _complete_rows(self, known: list[np.ndarray], wanted: list[np.ndarray]) -> np.ndarray:
        """Without the rows that the model dropped: those that miss a named value, or one of an unnamed array."""
        kept = ~np.any([pd.isna(values) for values in known], axis=0)
        ours, theirs = row_keys(known), row_keys(wanted)
        for gaps in sorted((pd.isna(values) for values in self.columns.values()), key=np.sum, reverse=True):
            if kept.sum() > len(theirs) and (gaps & kept).any() and _shared(ours[kept & ~gaps], theirs) == len(theirs):
                kept &= ~gaps
        return np.flatnonzero(kept)

    def _accept(self, values: np.ndarray, stored: np.ndarray) -> bool:
        ours, theirs = row_keys([values], self.ours), row_keys([stored], self.theirs)
        if same := ours.sum() == theirs.sum():
            self.ours, self.theirs = ours, theirs
        return bool(same)

    def _find(self, what: str, stored: np.ndarray) -> Hashable | None:
        """The column that is this array. One that only gives it, as status == 2 does, proves it but has no name."""
        pool = {name: values[self.rows] for name, values in self.columns.items()}
        for name in [*self.free, *(name for name in pool if name not in self.free)]:
            if self._accept(pool[name], stored):
                self.free.pop(name, None)
                return name
        for values in pool.values():
            if what == "status" and any(self._accept(flags, stored) for flags in _flags(values)):
                return None
            if what in ("strata", "groups") and class_keys(self.ours, values) == class_keys(self.theirs, stored):
                return None
        for name, values in self.free.items():
            versions = [values, *(_flags(values, 2) if what == "status" else ())]
            if what in ("strata", "groups") and values.dtype == object:  # the model may have had "20" as 20
                versions.append(_plain(pd.to_numeric(pd.Series(values).astype(str), errors="coerce")))
            if any(self._resembles(version, stored) for version in versions):
                refuse_data(f"its column {name!r} is like the model's {what}, but differs")
        self.missing.append(what)
        return None

    def _resembles(self, values: np.ndarray, stored: np.ndarray) -> bool:
        """The same values in other rows, or agreement in far more rows than chance would give."""
        own, other = row_keys([values]), row_keys([stored])
        if own.sum() == other.sum():
            return True
        agreeing = _shared(row_keys([values], self.ours), row_keys([stored], self.theirs))
        by_chance = _shared(row_keys([values], self.ours), row_keys([np.roll(stored, len(stored) // 3)], self.theirs))
        return agreeing > (by_chance + len(stored)) / 2


def _flags(values: np.ndarray, most: int = _MOST_CODES) -> Iterator[np.ndarray]:
    levels = pd.unique(values)
    for level in levels if len(levels) <= most else ():
        yield from (values == level, values != level)
