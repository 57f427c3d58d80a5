"""Hashes of rows, for telling whether two sets of rows are the same in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads bits well


def _mix(keys: np.ndarray) -> np.ndarray:
    keys *= _MULTIPLIER
    keys ^= keys >> np.uint64(29)
    return keys


def row_keys(columns: Sequence[Any], keys: np.ndarray | None = None) -> np.ndarray:
    """A key for each row. Numbers count to single precision, so that a round trip through a file changes nothing."""
    keys = np.zeros(len(columns[0]), np.uint64) if keys is None else keys.copy()
    for column in columns:
        values = np.asarray(column)
        if values.dtype.kind in "biuf":
            with np.errstate(over="ignore"):
                keys += (values.astype(np.float32) + np.float32(0)).view(np.uint32)  # adding 0 turns −0 into 0
        else:
            keys += pd.util.hash_array(values.astype(str).astype(object))
        keys += _MULTIPLIER
        _mix(keys)
    return _mix(keys)


def hash_rows(columns: Sequence[Any]) -> int:
    """A hash of these rows, whatever their order."""
    return int(row_keys(columns).sum())


def class_keys(keys: np.ndarray, labels: Any) -> int:
    """A hash of the partition of the rows by `labels`, whatever the labels are called."""
    codes = pd.factorize(labels)[0]
    totals = np.zeros(codes.max() + 2, np.uint64)
    np.add.at(totals, codes, keys)
    return int(_mix(_mix(totals)).sum())
