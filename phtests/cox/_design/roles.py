"""Which of a user's columns are the outcomes, strata, weights and offset, so that they can be read again by name.

A Series made from a column, such as its logarithm, keeps that column's name. So the name of a Series is proven by
comparing it with the frame's column, and is only assumed where there is no such column to compare.
"""

import zlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import listing, warn
from ..._input.columns import Reader, as_frame, has_columns, is_frame, is_polars
from ..._input.keys import hash_rows
from .data import Source


def source_of(reader: Reader, arguments: Mapping[str, Any], covariates: Any) -> Source:
    """The names by which these arguments, which have been validated, can be read from a frame."""
    known = _by_name(covariates) | _by_name(reader.frame)
    names, assumed = {}, {}
    for argument, value in arguments.items():
        if (name := reader.names(value)) is not None:
            names[argument] = name
        elif given := _by_name(value):
            if not all(_are_equal(values, known[name]) for name, values in given.items() if name in known):
                continue
            names[argument] = list(given) if len(given) > 1 else next(iter(given))
            # Text needs no proof: a label that is read by mistake is one that the model has not seen, and is refused.
            if any(name not in known and _is_number(values) for name, values in given.items()):
                assumed[argument] = _hashes(list(given.values()))
    return Source(names, assumed=assumed)


def has_training_values(source: Source, argument: str, frame: pd.DataFrame, any_order: bool = False) -> bool:
    """False if the argument's name is only assumed, and the frame's column of that name is not what was given."""
    if argument not in source.assumed:
        return True
    name = source.names[argument]
    hashes = _hashes([frame[one] for one in (name if isinstance(name, list) else [name])])
    return hashes[any_order] == source.assumed[argument][any_order]


def warn_if_assumed(source: Source, argument: str, frame: pd.DataFrame, column_is_used: bool = True) -> None:
    """Warn if it is unknown whether the frame's column is what the model was given for this argument."""
    if not has_columns(frame, name := source.names.get(argument)) or has_training_values(source, argument, frame):
        return
    reading = "The column of that name has other values, so the Series' own are used."
    if column_is_used:
        reading = "It is now read from the column of that name, which is wrong if the Series was transformed."
    remedy = f", or pass {argument}= here" if argument in ("strata", "offset") else ""
    warn(f"The model's {argument} came as a Series named {name!r}. {reading} To settle it, fit with data={remedy}.")


def other_columns(frame: pd.DataFrame, arguments: Mapping[str, Any]) -> list[Hashable]:
    """The frame's columns that no argument names, or equals in every row."""
    reader, taken = Reader(frame), set()
    for argument, value in arguments.items():
        by_name = reader.names(value) is not None
        for column in () if value is None else reader.several(argument, value):
            if by_name or (column.name in frame and _are_equal(column.values, frame[column.name])):
                taken.add(column.name)
            elif equal := [name for name, values in frame.items() if _are_equal(column.values, values)]:
                taken.update(equal)
            elif column.name in frame and argument != "strata":  # a covariate is often cut into strata as well
                warn(
                    f"{argument} has the name of the column {listing([column.name])} but other values, so that column "
                    "is kept as a covariate. Pass covariates= to say which columns are."
                )
    return [name for name in frame.columns if name not in taken]


def _by_name(value: Any) -> dict[Hashable, Any]:
    """The columns of a frame, a Series or a list of Series. It is empty unless each has a name."""
    if is_frame(value) and not isinstance(value, np.ndarray):
        return dict(as_frame(value).items())
    series = value if isinstance(value, list | tuple) else [value]
    if all((isinstance(one, pd.Series) or is_polars(one)) and one.name not in (None, "") for one in series):
        return {one.name: one if isinstance(one, pd.Series) else as_frame(one.to_frame())[one.name] for one in series}
    return {}


def _are_equal(first: Any, second: Any) -> bool:
    return len(first) == len(second) and not pd.isna(second).any() and np.array_equal(first, second)


def _is_number(values: pd.Series) -> bool:
    return values.dtype.kind in "biufm"


def _hashes(columns: list[pd.Series]) -> tuple[int, int]:
    """A hash of the numeric columns in the order of their rows, and one that holds for any order."""
    numbers = [
        (values.dt.total_seconds() if values.dtype.kind == "m" else values).to_numpy(float, na_value=np.nan)
        for values in columns
        if _is_number(values)
    ]
    return (zlib.crc32(np.array(numbers).data), hash_rows(numbers)) if numbers else (0, 0)
