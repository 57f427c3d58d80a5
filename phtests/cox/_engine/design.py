"""Covariates as the user gives them, or a formula, as numeric columns grouped into terms."""

import re
import warnings
from collections.abc import Hashable, Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input import coding
from ..._input.columns import Column, Reader
from ..._input.sample import read_outcomes, split_structured
from .data import CoxData, Design, check_width


def read_cox(
    durations: Any, events: Any, covariates: Any, strata: Any, entry: Any, sample_weight: Any, cluster: Any, data: Any
) -> CoxData:
    """The arguments of a Cox test's ``fit``, validated."""
    durations, events, covariates = split_structured(durations, events, covariates)
    reader = Reader(data)
    sample = read_outcomes(reader, durations, events, strata, entry, sample_weight)
    clusters = None if cluster is None else coding.crossed(reader.several("cluster", cluster))
    # A row of zero weight stands for nobody, so it must not add a level or move a spline's knots.
    rows: Any = slice(None) if sample.weight is None or sample.weight.all() else sample.weight > 0
    if isinstance(covariates, str) and reader.frame is not None and covariates not in reader.frame:
        design = _from_formula(reader, covariates, rows)
    else:
        if len(getattr(covariates, "shape", ())) == 2:
            check_width(covariates.shape[1])
        columns = reader.several("covariates", covariates)
        design = _from_columns([replace(column, values=column.values[rows]) for column in columns])
    return CoxData(sample.take(rows), design, None if clusters is None else clusters[rows])


def column_names(arguments: tuple[Any, ...], data: Any) -> tuple[Any, ...]:
    """A copy of `read_cox`'s other arguments if they all name columns of `data`, and so can be read again; else ()."""
    reader = Reader(data)
    named = all(value is None or reader.is_name(value) or reader.is_name_list(value) for value in arguments)
    return deepcopy(arguments) if named else ()


def _is_categorical(column: Column, declared: bool = False) -> bool:
    """`declared` is for a variable inside a formula's C()."""
    if isinstance(column.values, pd.Categorical):
        return True
    if column.values.dtype.kind not in "OUS" or not isinstance(column.values[0], str | bytes):
        return False
    levels = pd.Series(pd.unique(column.values)).astype(str)
    if not declared and len(levels) > 2 and levels.str.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*").mean() > 0.5:
        raise InputError(
            f"{column} is text that looks like numbers: {listing(levels, 4)}. Say which it is, with .astype(float) or "
            ".astype('category'). If it has decimal commas, read the file with decimal=','."
        )
    return True


def _from_columns(columns: list[Column]) -> Design:
    arrays: list[np.ndarray] = []
    names: list[Hashable] = []
    terms: dict[Hashable, list[int]] = {}
    for position, column in enumerate(columns):
        term, first = f"x{position}" if column.name is None else column.name, len(arrays)
        if term in terms:
            raise InputError(f"covariates has {term!r} twice, which makes the columns collinear. Give it once.")
        if _is_categorical(column):
            codes, labels = coding.as_labels(column)
            _check_levels(column, labels, first)
            arrays += [(codes == level).astype(float) for level in range(1, len(labels))]
            names += [f"{term}[T.{label}]" for label in labels[1:]]
        else:
            arrays.append(coding.as_numbers(column))
            names.append(term)
        terms[term] = list(range(first, len(arrays)))
    return Design(arrays, names, terms)


def _check_levels(column: Column, labels: list[Any], columns_so_far: int = 0) -> None:
    if len(labels) < 2:
        raise InputError(f"{column} is constant: every row has {listing(labels)}. Leave it out.")
    check_width(columns_so_far + len(labels) - 1)


def _from_formula(reader: Reader, formula: str, rows: Any) -> Design:
    import formulaic

    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(f"covariates={formula!r} is neither a column of data nor a formula: {error}") from error
    if hasattr(parsed, "lhs"):
        raise InputError(f"covariates={formula!r} has a left side. Give only what follows the '~'.")
    assert reader.frame is not None
    plain = {}
    # formulaic does not report the variables inside stateful transforms such as bs(x).
    words = {quoted or bare for quoted, bare in re.findall(r"`([^`]+)`|(\w+)\b(?!\s*[(=])", formula)}
    for name in _variables(
        {*parsed.required_variables, *(word for word in words if word in reader.frame)}, reader.frame
    ):
        column = reader.one("covariates", name)
        column = replace(column, values=column.values[rows])
        if _is_categorical(column, declared=bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula))):
            codes, labels = coding.as_labels(column)
            _check_levels(column, labels)
            plain[name] = pd.Categorical.from_codes(codes, labels)
        else:
            plain[name] = column.values if column.values.dtype.kind in "iu" else coding.as_numbers(column)
    # Narrow integers would overflow in a product.
    plain = {name: values.astype(np.int64) if values.dtype.kind in "iu" else values for name, values in plain.items()}
    return materialise(parsed, pd.DataFrame(plain))


def _variables(mentioned: Iterable[Any], frame: pd.DataFrame) -> list[str]:
    names = {str(name) if str(name) in frame else str(name).partition(".")[0] for name in mentioned}
    return sorted(name for name in names if name in frame or name != "np")


def from_spec(reader: Reader, spec: Any) -> Design:
    """The columns of a formula that has been fitted before, with its levels and knots."""
    assert reader.frame is not None
    names = _variables(spec.variables_by_source.get("data", ()), reader.frame)
    return materialise(spec, pd.DataFrame({name: reader.one("covariates", name).values for name in names}))


def materialise(formula: Any, frame: pd.DataFrame) -> Design:
    import formulaic

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = formula.get_model_matrix(frame, context={}, na_action="raise")
    except (formulaic.errors.FormulaicError, formulaic.errors.DataMismatchWarning, ValueError) as error:
        raise InputError(f"The formula of covariates cannot be evaluated on data: {error}") from error
    arrays: list[np.ndarray] = []
    names: list[Hashable] = []
    terms: dict[Hashable, list[int]] = {}
    for term, positions in matrix.model_spec.term_indices.items():
        if str(term) != "1" and len(positions):
            terms[str(term).replace("`", "")] = list(range(len(arrays), len(arrays) + len(positions)))
            for position in positions:
                column = Column("covariates", matrix.columns[position], matrix.iloc[:, position].to_numpy(float))
                column.refuse(~np.isfinite(column.values), "missing or infinite values", "Check the formula's domain.")
                arrays.append(column.values)
                names.append(column.name)
    return Design(arrays, names, terms)
