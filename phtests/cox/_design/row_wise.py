"""Making a formula work row by row, so that a row gets the same columns whichever rows come with it.

``I(age - age.mean())`` does not, since on new rows it would take their mean. So each summary statistic is replaced by
its value in the training rows. A formula whose result depends on a column's dtype is given the training dtype.
"""

import ast
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, warn
from ..._input.keys import hash_rows
from . import formula as formulas
from .data import Design
from .encoder import Encoder, Outputs, of_numbers
from .relations import SINGLE_PRECISION

# These work row by row, or remember what they learn from the training rows.
_ROW_WISE = {"I", "C", "Q", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize", "Treatment", "where"}
_QUOTED = re.compile(r"`[^`]+`")


def row_by_row(design: Design, frame: pd.DataFrame) -> Design:
    """The design, with an encoder that gives any row the columns that it would have had in the training `frame`."""
    encoder = design.encoder
    codes = formulas.expressions(encoder.spec.formula)
    summarising = [code for code in codes if may_summarise(code)]
    in_code = {name for code in codes for name in Code(code).names()}
    changed = {
        name: frame[name].dtype
        for name, values in design.variables.items()
        if name in in_code and frame[name].dtype != values.dtype and name not in encoder.orders
    }
    if not summarising and not changed:
        return design
    integers = {name: dtype for name, dtype in changed.items() if dtype.kind in "iu" and name in encoder.kinds}
    others = {name: dtype for name, dtype in changed.items() if name not in integers}
    for spec in _specs(encoder.spec, frame, bool(summarising)):
        for dtypes in ({}, others) if others else ({},):
            if _reproduces(candidate := replace(encoder, spec=spec, dtypes=dtypes), design):
                return replace(design, encoder=candidate)

    exact = replace(encoder, dtypes=changed)
    reason = (
        f"The formula has {listing(summarising or codes)}, whose value in one row depends on the other rows, so it "
        "serves for the training rows only. Use center() or scale(), or make that column before fitting."
    )
    if integers and _overflows(encoder.spec, frame, design, list(integers)):
        narrow = ", ".join(f"{name!r} ({dtype})" for name, dtype in integers.items())
        reason = (
            f"The formula overflowed the integers of {narrow} when the model was fitted, so the model's columns are "
            "not what the formula says, and it cannot predict. Convert them with .astype(float), and refit."
        )
        warn(reason)
    whole = WholeColumns(exact, design.names, hash_rows([*design.variables.values(), *design.columns]), reason)
    numbers = of_numbers(design.columns, design.names, whole)
    reads = {term: tuple(design.names[j] for j in positions) for term, positions in design.terms.items()}
    return replace(numbers, terms=design.terms, encoder=replace(numbers.encoder, reads=reads))


@dataclass(frozen=True)
class WholeColumns(Outputs):
    """The columns of a formula, such as ``age.rank()``, that has a value for the training rows only."""

    identity: int
    reason: str

    def __call__(self, rows: Any) -> pd.DataFrame:
        variables = self.encoder.variables(rows)
        with suppress(InputError):
            columns = self.encoder.columns(variables)
            if hash_rows([*variables.values(), *columns]) == self.identity:
                return pd.DataFrame(dict(zip(self.names, columns, strict=True)))
        raise InputError(self.reason)


class Code:
    """A factor's syntax tree, in which a plain name stands for each one in backticks."""

    def __init__(self, code: str) -> None:
        self.quoted: dict[str, str] = {}
        self.tree = ast.parse(_QUOTED.sub(lambda match: self.quoting(match[0][1:-1]).id, code), mode="eval")

    def quoting(self, name: str) -> ast.Name:
        self.quoted[plain := f"quoted__{len(self.quoted)}__"] = name
        return ast.Name(plain)

    def text(self, node: ast.AST) -> str:
        return re.sub(r"quoted__\d+__", lambda match: f"`{self.quoted[match[0]]}`", ast.unparse(node))

    def names(self, node: ast.AST | None = None) -> set[Hashable]:
        """Every name in the expression, or in `node`, that could be a column."""
        names: set[Hashable] = set()
        for one in ast.walk(self.tree if node is None else node):
            if isinstance(one, ast.Name):
                names.add(self.quoted.get(one.id, one.id))
            elif isinstance(one, ast.Call) and getattr(one.func, "id", "") == "Q":
                names |= {name.value for name in one.args if isinstance(name, ast.Constant)}
        return names


def may_summarise(code: str) -> bool:
    """Whether the expression indexes, or calls something that is not known to work row by row."""
    for node in ast.walk(Code(code).tree):
        if isinstance(node, ast.Subscript):
            return True
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            if name not in _ROW_WISE and not isinstance(getattr(np, name, None), np.ufunc):
                return True
    return False


def alone(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Small subsets whose summary statistics differ from those of all rows: the first, last and extreme rows."""
    size = len(columns[0])
    highest, lowest = (np.array([pick(column) for column in columns]) for pick in (np.argmax, np.argmin))
    return [np.arange(min(3, size)), np.array([size - 1]), highest, lowest, np.arange(size // 2, size)[:200]]


def agree(subset: Sequence[np.ndarray], columns: Sequence[np.ndarray], rows: Any = slice(None)) -> list[bool]:
    """For each column, whether `subset` equals these rows of it, to single precision."""
    pairs = zip(subset, columns, strict=True)
    return [bool(np.abs(part - whole[rows]).max() <= SINGLE_PRECISION * np.abs(whole).max()) for part, whole in pairs]


def reproduces(make: Callable[[Any], Sequence[np.ndarray]], columns: Sequence[np.ndarray]) -> bool:
    """Whether `make`, given positions, gives those rows their `columns`: a few by themselves, and all together."""
    try:
        with np.errstate(all="ignore"):
            return all(all(agree(make(rows), columns, rows)) for rows in [*alone(columns), slice(None)])
    except ValueError:  # it cannot be evaluated, or gives other columns
        return False


def _reproduces(encoder: Encoder, design: Design) -> bool:
    return reproduces(lambda rows: encoder.columns(design.take(rows).variables), design.columns)


def _overflows(spec: Any, frame: pd.DataFrame, design: Design, integers: list[Hashable]) -> bool:
    """Whether the formula gives other columns once these narrow integers are widened."""
    try:
        return not all(agree(formulas.materialise(spec, frame.astype(dict.fromkeys(integers, int)))[0], design.columns))
    except InputError:
        return False


def _specs(spec: Any, frame: pd.DataFrame, summarising: bool) -> Iterator[Any]:
    """The fitted formula; and then the same with its summaries as constants."""
    yield spec
    if summarising:
        with suppress(InputError):
            frozen = formulas.rewritten(spec.formula, lambda c: with_constants(c, frame) if may_summarise(c) else c)
            yield formulas.materialise(frozen, frame)[3]


def with_constants(expression: str, frame: pd.DataFrame) -> str:
    """The expression with each summary statistic replaced by its value in `frame`."""
    code = Code(expression)

    class Freezer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, ast.Call | ast.Subscript):
                constant = _constant(formulas.evaluate(code.text(node), frame), len(frame))
                if constant is not None:
                    return ast.parse(constant, mode="eval").body
            return self.generic_visit(node)

    return code.text(Freezer().visit(code.tree))


def _constant(value: Any, size: int) -> str | None:
    """Source code for a scalar or a short array. None for a column, or for anything else."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return f"pd.{type(value).__name__}({value.isoformat()!r})"
    if not isinstance(value, np.ndarray | pd.Series | np.generic | int | float | str) or np.shape(value)[:1] == (size,):
        return None
    if np.asarray(value).dtype.kind in "mM":  # as np.timedelta64(1, "D"), which is a constant already
        return None
    constant = repr(np.asarray(value).tolist())
    return f"np.array({constant})" if np.ndim(value) else constant
