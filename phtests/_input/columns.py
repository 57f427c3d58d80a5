"""Whatever the user passed for an argument, as one complete column of the right length."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, suggestion

_DROP = "Fill them in or drop those rows yourself, for example with data.dropna()."
_IMPUTE = f"{_DROP} Or impute them several times, fit each data set, and combine the fits with phtests.pool."


@dataclass(frozen=True)
class Column:
    """One argument's values, with the words that messages use for it."""

    argument: str
    name: Hashable | None
    values: Any  # a numpy array, or a pandas Categorical

    def __str__(self) -> str:
        return self.argument if self.name is None else f"{self.argument} (column {self.name!r})"

    @property
    def label(self) -> str:
        return self.argument if self.name is None else str(self.name)

    def refuse(self, bad: np.ndarray, what: str, fix: str) -> None:
        """Raise if any row is `bad`."""
        if bad.any():
            where = f"{int(bad.sum()):,} of {len(bad):,} rows (the first at position {int(bad.argmax())})"
            raise InputError(f"{self} has {what} in {where}. {fix}")


def is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _from_polars(series: Any) -> pd.Series:
    values = series.to_numpy()
    if type(series.dtype).__name__ == "Enum":
        values = pd.Categorical(values, categories=list(series.dtype.categories))
    return pd.Series(values, name=series.name or None)


def is_frame(value: Any) -> bool:
    """Whether `as_frame` takes it."""
    if isinstance(value, pd.DataFrame | Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        return True
    return hasattr(value, "get_columns") or hasattr(value, "column_names")


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{argument} must hold columns of one length: {error}.") from error
    raise InputError(f"{argument} must be a pandas or polars DataFrame; got {type(data).__name__}.")


def has_columns(frame: pd.DataFrame | None, names: Any) -> bool:
    """Whether there is a frame with this column, or this list of them."""
    listed = names if isinstance(names, list) else [names]
    return frame is not None and names is not None and all(name in frame for name in listed)


def _to_numpy(series: pd.Series) -> Any:
    """Nullable and Arrow columns as numpy arrays; categories keep their order."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return series.array.__arrow_array__().to_pandas().array
    if isinstance(dtype, np.dtype) or series.hasnans:
        return series.to_numpy()
    native = getattr(dtype, "numpy_dtype", None)
    return series.to_numpy(native if native is not None and native.kind in "biufmM" else object)


class Reader:
    """Reads the arguments of one call, and checks that their rows line up."""

    def __init__(self, data: Any = None) -> None:
        self.frame = None if data is None else as_frame(data)
        self._indexed = isinstance(data, pd.DataFrame)
        self._length: tuple[Column, int] | None = None
        self._index: tuple[str, pd.Index] | None = None

    def is_name(self, value: Any) -> bool:
        return isinstance(value, str) or (self.frame is not None and isinstance(value, int | np.integer))

    def is_name_list(self, value: Any) -> bool:
        return self.frame is not None and isinstance(value, list | tuple | pd.Index) and self._are_names(value)

    def names(self, value: Any) -> Any:
        """The name, or list of names, of the columns that an argument names; else None."""
        return value if self.is_name(value) else list(value) if self.is_name_list(value) else None

    def one(self, argument: str, value: Any) -> Column:
        if value is None:
            raise InputError(f"{argument} is required: pass its values, or a column name with data=.")
        if self.is_name(value):
            value, indexed = self._named(argument, value), self._indexed
        else:
            indexed = isinstance(value, pd.Series | pd.DataFrame)
        if indexed:
            self.align(argument, value.index)
        column = self._column(argument, value)
        self._match_length(column)
        fix = _IMPUTE if argument == "covariates" else _DROP
        if column.values.dtype.kind == "f":
            column.refuse(~np.isfinite(column.values), "missing (NaN) or infinite values", fix)
        elif isinstance(column.values, pd.Categorical) or column.values.dtype.kind not in "biuUS":
            column.refuse(pd.isna(column.values), "missing values", fix)
        return column

    def several(self, argument: str, value: Any) -> list[Column]:
        """The columns of a list of names, a frame or a matrix; anything else is one column."""
        if self.is_name_list(value):
            return [self.one(argument, name) for name in value]
        if is_polars(value) and hasattr(value, "get_columns"):
            return [self.one(argument, series) for series in value.get_columns()]
        if isinstance(value, pd.DataFrame):
            return [self.one(argument, series) for _, series in value.items()]
        if isinstance(value, list | tuple) and len(value) and np.ndim(value[0]) == 1:
            if isinstance(value[0], pd.Series):
                return [self.one(argument, series) for series in value]
            value = pd.DataFrame(value).to_numpy()
        if isinstance(value, np.ndarray) and value.ndim == 2:
            matrix = np.asarray(value) if isinstance(value, np.matrix) else value
            return [self.one(argument, column) for column in matrix.T]
        return [self.one(argument, value)]

    def align(self, argument: str, index: pd.Index) -> None:
        if self._index is None:
            self._index = argument, index
        first, expected = self._index
        if len(index) == len(expected) and not index.equals(expected):
            raise InputError(
                f"{argument} and {first} have different indexes, so their rows may not match. Align them "
                "(series.loc[other.index]), or pass .to_numpy() to match rows by position."
            )

    def _are_names(self, value: Any) -> bool:
        assert self.frame is not None
        if len(value) != len(self.frame):
            return all(self.is_name(name) for name in value[: len(self.frame.columns) + 1]) and (
                len(value) <= len(self.frame.columns)
            )
        return all(isinstance(name, str) and name in self.frame for name in value) and len(set(value)) == len(value)

    def _named(self, argument: str, name: Any) -> pd.Series:
        if self.frame is None:
            raise InputError(f"{argument}={name!r} looks like a column name, but there is no data=. Pass the frame.")
        if name not in self.frame.columns:
            raise InputError(f"{argument}={name!r} is not a column of data. {suggestion(name, self.frame.columns)}")
        if isinstance(series := self.frame[name], pd.DataFrame):
            raise InputError(f"{argument}={name!r} names {series.shape[1]} columns of data. Give each its own name.")
        return series

    def _match_length(self, column: Column) -> None:
        if len(column.values) == 0:
            raise InputError(f"{column} is empty. Check the filter that made the data.")
        first, length = self._length = self._length or (column, len(column.values))
        if len(column.values) != length:
            raise InputError(
                f"{column} has length {len(column.values):,} but {first} has length {length:,}. "
                "Pass one value for each row."
            )

    @staticmethod
    def _column(argument: str, value: Any) -> Column:
        if is_polars(value):
            value = _from_polars(value) if hasattr(value, "dtype") else as_frame(value, argument)
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
            value = pd.Series(value)
        if isinstance(value, pd.Series):
            return Column(argument, value.name, _to_numpy(value))
        if isinstance(value, np.ma.MaskedArray):
            Column(argument, None, value).refuse(np.ma.getmaskarray(value).ravel(), "missing (masked) values", _DROP)
        try:
            values = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{argument} has rows of different lengths. Pass one value for each row.") from error
        if values.dtype.kind == "U" and not isinstance(value, np.ndarray):
            values = np.asarray(value, dtype=object)  # numpy would turn a NaN among text into "nan"
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1 or values.dtype.names:
            got = f"shape {values.shape}" if values.ndim else type(value).__name__
            fix = ""
            if isinstance(value, pd.DataFrame):  # lifelines takes the frame first
                fix = " Name the columns, and pass the frame as data=."
            elif hasattr(value, "params_"):
                fix = " To test a fitted model, call fit_model(model, data)."
            raise InputError(f"{argument} must be one column with a value for each row; got {got}.{fix}")
        return Column(argument, None, values)
