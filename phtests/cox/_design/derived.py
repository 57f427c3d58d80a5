"""Formulas on columns that a model cannot use directly: dates, and columns with missing values that the formula fills.

The smallest expression that makes a complete column of one, such as ``dx.dt.year``, becomes a variable in its place.
"""

import ast
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input.columns import as_frame
from ..._input.keys import hash_rows
from ..._stored import Stored
from . import formula as formulas
from .row_wise import Code, alone, may_summarise, with_constants


@dataclass(frozen=True)
class Derived(Stored):
    """An `Encoder.prepare` that adds the derived variables to a user's rows."""

    codes: dict[str, str]  # each variable's expression, with any summary statistic at its training value
    sources: dict[str, list[str]]  # the columns that each reads
    inputs: list[Hashable]
    dates: list[str]
    identity: int | None = None  # a hash of the training rows, if a value depends on the other rows

    def __call__(self, rows: Any) -> pd.DataFrame:
        frame = as_frame(rows, "X")
        if missing := [name for name in self.inputs if name not in frame]:
            raise InputError(f"The rows lack the model's columns {listing(missing)}. Add them.")
        try:
            frame = frame.assign(**{name: pd.to_datetime(frame[name]) for name in self.dates})
        except (TypeError, ValueError) as error:
            raise InputError(f"The model has dates in {listing(self.dates)}. Use pd.to_datetime: {error}") from error
        columns = {name: _values(formulas.evaluate(code, frame)) for name, code in self.codes.items()}
        if self.identity not in (None, self._identity(frame, columns)):
            raise InputError(
                f"The formula has {listing(self.codes)}, whose value in one row depends on the other rows, so it "
                "serves for the training rows only. Make that column before fitting."
            )
        return frame.assign(**columns)

    def _identity(self, frame: pd.DataFrame, columns: Any) -> int:
        sources = [frame[name] for names in self.sources.values() for name in names]
        return hash_rows([*(columns[name] for name in self.codes), *sources])


def derive(formula: Any, frame: pd.DataFrame, unusable: Collection[Hashable]) -> tuple[Any, Derived] | None:
    """Rewrite the formula in variables derived from the `unusable` columns. None if it derives none."""
    sources: dict[str, list[str]] = {}

    def rewritten(expression: str) -> str:
        code = Code(expression)

        class Replacer(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                written = code.text(node)
                node = self.generic_visit(node)
                if not isinstance(node, ast.expr) or not code.names(node) & set(unusable):
                    return node
                if not _is_complete(written, frame):
                    return node
                name = written.replace("`", "")
                sources[name], codes[name] = [n for n in frame if n in Code(written).names()], written
                return code.quoting(name)

        return code.text(Replacer().visit(code.tree))

    codes: dict[str, str] = {}
    new = formulas.rewritten(formula, rewritten)
    if not codes:
        return None
    dates = [str(name) for name in unusable if frame[name].dtype.kind == "M"]
    frozen = {name: with_constants(code, frame) if may_summarise(code) else code for name, code in codes.items()}
    derived = Derived(frozen, sources, formulas.columns_read(formula, frame.columns), dates)
    columns = derived(frame)
    keys = [pd.factorize(columns[name], sort=True)[0] for name in codes]
    try:
        by_row = all(
            np.array_equal(values, columns[name].iloc[rows])
            for rows in alone(keys)
            for name, values in derived(frame.iloc[rows])[list(codes)].items()
        )
    except InputError:
        by_row = False
    return new, derived if by_row else replace(derived, identity=derived._identity(frame, columns))


def _values(value: Any) -> Any:
    return value.array if isinstance(value, pd.Series) else value


def _is_complete(code: str, frame: pd.DataFrame) -> bool:
    """Whether the expression gives every row a number, a boolean or a label."""
    try:
        value = formulas.evaluate(code, frame)
    except InputError:
        return False
    is_column = isinstance(value, pd.Series | np.ndarray) and value.shape == (len(frame),)
    return is_column and not pd.isna(value).any() and not is_time(pd.Series(value))


def is_time(column: pd.Series) -> bool:
    """Whether the column holds dates, periods or durations."""
    kinds = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
    return column.dtype.kind in "mM" or pd.api.types.infer_dtype(column.iloc[:1]) in kinds
