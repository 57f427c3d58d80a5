"""Everything that calls formulaic: a formula's variables, its width, and its columns."""

import math
import re
from collections.abc import Callable, Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input.columns import Column
from .data import check_width

_NAME = re.compile(r"""`([^`]+)`|\bQ\(\s*(['"])(.+?)\2\s*\)|(['"]).*?\4|(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))""")


def parse(formula: str) -> Any:
    import formulaic

    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(f"covariates={formula!r} is neither a column of data nor a formula: {error}") from error
    if hasattr(parsed, "lhs"):
        raise InputError(f"covariates={formula!r} has a left side. Give only what follows the '~'.")
    return parsed


def _term_name(term: Any) -> str:
    return str(term).replace("`", "")


def _variables_of(factor: Any, known: Collection[Hashable]) -> list[str]:
    """The columns that a factor reads. formulaic's own list misses those in bs(x), and cuts names at a dot."""
    if factor.eval_method.value == "lookup":
        return [factor.expr]
    mentioned = [match[1] or match[3] or match[5] for match in _NAME.finditer(factor.expr)]
    return [name for name in mentioned if name in known]


def reads(terms: Any, known: Collection[Hashable]) -> dict[Hashable, tuple[Hashable, ...]]:
    """Each term's variables."""
    return {
        _term_name(term): tuple(dict.fromkeys(name for factor in term.factors for name in _variables_of(factor, known)))
        for term in terms
        if str(term) != "1"
    }


def columns_read(formula: Any, known: Collection[Hashable]) -> list[Hashable]:
    """The variables of all the terms, in order of appearance."""
    return list(dict.fromkeys(name for names in reads(formula, known).values() for name in names))


def expressions(formula: Any) -> list[str]:
    """The factors that are code, not just a column's name."""
    factors = (factor for term in formula for factor in term.factors)
    return list(dict.fromkeys(factor.expr for factor in factors if factor.eval_method.value == "python"))


def rewritten(formula: Any, rewrite: Callable[[str], str]) -> Any:
    """The same terms in the same order, with the code of each factor changed."""
    import formulaic
    from formulaic.parser.types import Factor, Term

    new = {old: Factor(rewrite(old), eval_method="python") for old in expressions(formula)}
    terms = [Term([new.get(old.expr, old) for old in term.factors]) for term in formula]
    return formulaic.Formula(terms, _ordering="none")


def is_declared(name: Hashable, formula: str) -> bool:
    """Whether the formula has C(name)."""
    return bool(re.search(rf"""\bC\(\s*(`|Q\(['"])?{re.escape(str(name))}(`|['"]\))?\s*[,)]""", formula))


def is_coded(name: Hashable, parsed: Any) -> bool:
    """Whether the formula gives the variable's levels their own columns."""
    return any(factor.expr == name or is_declared(name, factor.expr) for term in parsed for factor in term.factors)


def fitted_levels(spec: Any, name: Hashable) -> list[Any] | None:
    """The levels with which a fitted formula codes the variable, if it does."""
    for expression, (_, state) in spec.encoder_state.items():
        if "categories" in state and (expression == name or is_declared(name, expression)):
            return list(state["categories"])
    return None


def check_expansion(parsed: Any, frame: pd.DataFrame) -> None:
    """Refuse too many columns from the factors' levels alone, before any column is made."""
    import formulaic

    widths: dict[str, int] = {}

    def width(values: Any) -> int:
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, dict):
            return len(values)
        if np.ndim(values) != 1:
            return math.prod(np.shape(values)[1:])
        series = pd.Series(values)
        return 1 if series.dtype.kind in "biuf" else series.nunique() - 1

    def record(values: Any) -> np.ndarray:
        widths[factor.expr] = width(values)
        return np.zeros(len(frame))

    context = {"record__": record, "C": lambda values, *_, **__: pd.Categorical(np.asarray(values))}
    for factor in {factor for term in parsed for factor in term.factors}:
        if factor.eval_method.value == "lookup":
            record(frame[factor.expr])
        elif factor.eval_method.value == "python":
            _matrix(formulaic.Formula(f"record__({factor.expr}) - 1"), frame, context)
    check_width(max(1, sum(math.prod(widths.get(factor.expr, 0) for factor in term.factors) for term in parsed)))


def _matrix(formula: Any, frame: pd.DataFrame, context: dict[str, Any]) -> Any:
    import formulaic

    try:
        return formula.get_model_matrix(frame, context={"pd": pd, **context}, na_action="raise")
    except (formulaic.errors.FormulaicError, ValueError) as error:
        raise InputError(f"The formula of covariates cannot be evaluated on data: {error}") from error


def level_codes(values: Any, levels: list[Any]) -> np.ndarray:
    """Each value's place among the levels, or −1. True, 1 and 1.0 are one level, as they are not to pandas."""
    codes, distinct = pd.factorize(values)
    places = {level: place for place, level in enumerate(levels)}
    return np.array([*(places.get(value, -1) for value in pd.Index(distinct).tolist()), -1])[codes]


def _with_fitted_levels(spec: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """formulaic codes a level that it does not know as the reference, so each is matched here first."""
    frame = frame.copy(deep=False)
    for name in frame:
        if (levels := fitted_levels(spec, name)) is None:
            continue
        unknown = (codes := level_codes(frame[name], levels)) < 0
        if unknown.any():
            unseen = listing(pd.unique(np.asarray(frame[name])[unknown]).tolist())
            what = f"levels that the model has not seen ({unseen})"
            Column("data", name, unknown).refuse(unknown, what, f"It knows {listing(levels)}.")
        if name in spec.encoder_state and not isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = pd.Categorical.from_codes(codes, levels)
        elif not isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = pd.Index(levels)[codes].to_numpy()
    return frame


def evaluate(code: str, frame: pd.DataFrame) -> Any:
    """The value of one expression of a formula."""
    import formulaic
    from formulaic.parser.types import Factor, Term

    seen = []

    def record(value: Any) -> np.ndarray:
        seen.append(getattr(value, "__wrapped__", value))
        return np.zeros(len(frame))

    # As a ready factor, since the formula's own grammar would read a dict's braces.
    factor = Factor(f"record__({code})", eval_method="python")
    _matrix(formulaic.Formula([Term([factor])]), frame, {"record__": record})
    return seen[0]


def materialise(
    formula: Any, frame: pd.DataFrame
) -> tuple[list[np.ndarray], list[Hashable], dict[Hashable, list[int]], Any]:
    """The columns, their names, each term's positions, and the fitted formula."""
    if hasattr(formula, "encoder_state"):
        frame = _with_fitted_levels(formula, frame)
    matrix = _matrix(formula, frame, {})
    arrays: list[np.ndarray] = []
    names: list[Hashable] = []
    terms: dict[Hashable, list[int]] = {}
    for term, positions in matrix.model_spec.term_indices.items():
        if str(term) != "1" and len(positions):
            terms[_term_name(term)] = list(range(len(arrays), len(arrays) + len(positions)))
            for position in positions:
                column = Column("covariates", matrix.columns[position], matrix.iloc[:, position].to_numpy(float))
                column.refuse(~np.isfinite(column.values), "missing or infinite values", "Check the formula's domain.")
                arrays.append(column.values)
                names.append(column.name)
    return arrays, names, terms, matrix.model_spec
