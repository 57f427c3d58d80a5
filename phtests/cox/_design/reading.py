"""The arguments of a Cox test's ``fit``, as validated data."""

import re
from collections.abc import Callable, Hashable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input import coding
from ..._input.columns import Column, Reader, is_frame
from ..._input.sample import read_outcomes, split_structured, with_weight_type
from ..._input.subjects import with_id
from . import formula as formulas
from .data import CoxData, Design, check_width
from .derived import derive, is_time
from .encoder import Encoder, as_categories, as_levels, as_variable, is_categorical, levels_of, of_variables
from .relations import namesakes
from .roles import source_of
from .row_wise import WholeColumns, agree, row_by_row

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")
_TRANSFORM_AGAIN = "Transform new values as you did those, or rename the covariate, or write it in a formula."


def read_cox(
    durations: Any,
    events: Any,
    covariates: Any,
    strata: Any = None,
    entry: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    data: Any = None,
    offset: Any = None,
    encoder: Encoder | None = None,
    cause: Any = None,
    *,
    id: Any = None,
    weight_type: str = "auto",
) -> CoxData:
    """Validate the arguments. With an `encoder`, the covariates are coded as in the model that it came from."""
    durations, events, covariates = split_structured(durations, events, covariates)
    reader = Reader(data)
    sample = read_outcomes(reader, durations, events, strata, entry, sample_weight, cause, weight_type)
    # A row of zero weight represents no subject, so it must not add a level or move a spline's knots.
    positive = None if sample.weight is None or sample.weight.all() else np.flatnonzero(sample.weight)
    rows: Any = slice(None) if positive is None else positive
    arguments = {
        "durations": durations,
        "events": events,
        "strata": strata,
        "entry": entry,
        "sample_weight": sample_weight,
        "cluster": cluster,
        "offset": offset,
        "id": id,
    }
    cox_data = CoxData(
        sample.take(rows),
        read_design(reader, covariates, rows, encoder),
        cluster=None if cluster is None else coding.combined_codes(reader.several("cluster", cluster))[rows],
        offset=None if offset is None else coding.as_numbers(reader.one("offset", offset))[rows],
        subject=None if id is None else coding.combined_codes(reader.several("id", id))[rows],
        strata=() if strata is None else tuple(column.values[rows] for column in reader.several("strata", strata)),
        source=source_of(reader, arguments, covariates),
        rows=positive,
    )
    return _with_checked_subjects(cox_data)


def with_declared_design(cox_data: CoxData, data: Any, cluster: Any, id: Any, weight_type: str) -> CoxData:
    """A fitted model's rows, which were read from `data`, with whichever of these arguments the user has given."""
    if cluster is None and id is None and weight_type == "auto":
        return cox_data
    names, assumed = dict(cox_data.source.names), dict(cox_data.source.assumed)
    codes: dict[str, Any] = {}
    if cox_data.sample.cluster_is_id:  # it followed from the design that is being replaced
        cox_data = replace(cox_data, sample=replace(cox_data.sample, cluster_is_id=False), cluster=None)
        names.pop("cluster", None)
        assumed.pop("cluster", None)
    for argument, field, value in (("cluster", "cluster", cluster), ("id", "subject", id)):
        if value is not None:
            codes[field], names[argument] = _labels_of_rows(argument, value, data, cox_data.rows)
            assumed.pop(argument, None)
    names = {key: name for key, name in names.items() if name is not None}
    source = replace(cox_data.source, names=names, assumed=assumed)
    cox_data = replace(cox_data, sample=with_weight_type(cox_data.sample, weight_type), source=source, **codes)
    is_declared = id is not None or weight_type != "auto" or cox_data.sample.has_id
    return _with_checked_subjects(cox_data) if is_declared else cox_data


def _labels_of_rows(argument: str, value: Any, data: Any, rows: Any) -> tuple[np.ndarray, Any]:
    """The codes of an argument in these `rows` of `data`, and its column's name if it was given by name."""
    table = data[0] if isinstance(data, tuple | list) else data
    reader = Reader(table if is_frame(table) else None)
    name = reader.names(value)
    if reader.frame is not None and rows is not None and name is not None:  # the other rows may lack a value
        return coding.combined_codes(Reader(reader.frame.iloc[rows]).several(argument, value)), name
    size = len(table if reader.frame is None else reader.frame)
    reader.one("data", pd.Series(0, table.index) if isinstance(table, pd.DataFrame) else np.zeros(size))
    return coding.combined_codes(reader.several(argument, value))[slice(None) if rows is None else rows], name


def _with_checked_subjects(data: CoxData) -> CoxData:
    if data.subject is None:
        return data
    sample = with_id(replace(data.sample, cluster=data.cluster), data.subject)
    names, assumed = data.source.names, data.source.assumed
    if data.options.robust and sample.cluster is None and len(np.unique(data.subject)) < len(data.subject):
        sample = replace(sample, cluster=data.subject, cluster_is_id=True)
    if data.cluster is None and sample.cluster is not None and "id" in names:
        names = names | {"cluster": names["id"]}
        assumed = assumed | ({"cluster": assumed["id"]} if "id" in assumed else {})
    return replace(
        data,
        sample=replace(sample, cluster=None, subject=None),
        cluster=sample.cluster,
        source=replace(data.source, names=names, assumed=assumed),
    )


def read_design(reader: Reader, covariates: Any, rows: Any = slice(None), encoder: Encoder | None = None) -> Design:
    """The design of these `rows`, from a formula, from names, or from the columns themselves."""
    is_formula = isinstance(covariates, str) and reader.frame is not None and covariates not in reader.frame
    if encoder is not None:
        by_name = covariates is None or is_formula or reader.is_name(covariates) or reader.is_name_list(covariates)
        variables = encoder.variables(
            reader.frame if by_name and reader.frame is not None else covariates, "covariates"
        )
        reader.one("covariates", np.zeros(len(next(iter(variables.values())))))  # one row for each duration
        columns = encoder.columns(variables := {name: values[rows] for name, values in variables.items()})
        return Design(columns, list(range(len(columns))), {}, variables, encoder)
    if is_formula:
        return _with_derived(reader, formulas.parse(covariates), rows, partial(_from_formula, rows=rows))
    if len(getattr(covariates, "shape", ())) == 2:
        check_width(covariates.shape[1])
    given = reader.several("covariates", covariates)
    design = _from_columns([replace(one, values=one.values[rows]) for one in given])
    if reader.frame is None or reader.is_name(covariates) or reader.is_name_list(covariates):
        return design
    named = {one.name: one.values for one in given if one.name is not None}
    return replace(design, encoder=replace(design.encoder, namesakes=namesakes(named, reader.frame, _TRANSFORM_AGAIN)))


def _from_columns(columns: list[Column]) -> Design:
    variables: dict[Hashable, Any] = {}
    width = 0
    for position, column in enumerate(columns):
        term = f"x{position}" if column.name is None else column.name
        if term in variables:
            raise InputError(f"covariates has {term!r} twice, which makes the columns collinear. Give it once.")
        variables[term] = values = as_categories(column, width) if is_categorical(column) else coding.as_numbers(column)
        width += len(values.categories) - 1 if isinstance(values, pd.Categorical) else 1
    return of_variables(variables)


def _unusable(frame: pd.DataFrame, formula: Any, fitted: bool) -> list[Hashable]:
    """The columns with dates or missing values that the formula's expressions read.

    A formula that is not `fitted` yet must say what it does with missing values, or they are refused as usual.
    """
    code, unusable = " ".join(formulas.expressions(formula)), []
    for name in formulas.columns_read(formula, frame.columns):
        if str(name) not in code or not isinstance(column := frame.get(name), pd.Series):
            continue
        is_days = column.dtype.kind == "m" and not fitted and not re.search(r"\.dt\b|Timedelta|timedelta", code)
        if (fitted or _HANDLES_MISSING.search(code)) if column.hasnans else (is_time(column) and not is_days):
            unusable.append(name)
    return unusable


def _with_derived(reader: Reader, formula: Any, rows: Any, read: Callable[[Reader, Any], Design]) -> Design:
    """What `read` makes of a formula, fitted or not, once variables have been made from the `unusable` columns."""
    assert reader.frame is not None
    fitted = hasattr(formula, "encoder_state")
    parsed = formula.formula if fitted else formula
    unusable = _unusable(reader.frame, parsed, fitted)
    frame = reader.frame.iloc[rows] if unusable else reader.frame
    if not unusable or (derivation := derive(parsed, frame, unusable)) is None:
        return read(reader, formula)
    new, derived = derivation
    reader.one("covariates", pd.Series(0, reader.frame.index) if reader._indexed else np.zeros(len(reader.frame)))
    design = read(Reader(derived(reader.frame)), formula.update(formula=new, structure=None) if fitted else new)
    columns, names, terms, _ = formulas.materialise(formula, frame)
    if len(columns) != len(design.columns) or not all(agree(design.columns, columns)):
        raise InputError(
            f"The formula's use of {listing(unusable)} cannot be followed. Make its columns before fitting."
        )
    encoder = replace(design.encoder, reads=dict(zip(terms, design.encoder.reads.values(), strict=True)))
    if isinstance(whole := encoder.prepare, WholeColumns):
        encoder = replace(encoder, prepare=replace(whole, encoder=replace(whole.encoder, prepare=derived)))
    else:
        encoder = replace(encoder, prepare=derived)
    return replace(design, columns=columns, names=names, terms=terms, encoder=encoder)


def _from_formula(reader: Reader, parsed: Any, rows: Any) -> Design:
    assert reader.frame is not None
    code, narrow = " ".join(formulas.expressions(parsed)), {}
    variables: dict[Hashable, Any] = {}
    orders = {}
    for name in formulas.columns_read(parsed, reader.frame.columns):
        column = reader.one("covariates", name)
        column = replace(column, values=column.values[rows])
        categorical = is_categorical(column, formulas.is_declared(name, code))
        variables[name] = as_categories(column) if categorical else as_variable(column)
        if column.values.dtype.kind == "f" and column.values.dtype.itemsize < 8 and str(name) in code:
            narrow[name] = column.values
        if getattr(column.values, "ordered", False):
            orders[name] = column.values.categories.tolist()
    # A level without rows gets no column, but a comparison such as grade > 'II' may still name it.
    compared = {name: categories for name, categories in orders.items() if not formulas.is_coded(name, parsed)}
    orders = {name: compared.get(name, variables[name].categories.tolist()) for name in orders}
    frame = pd.DataFrame(
        variables | {name: pd.Categorical(variables[name], categories, True) for name, categories in orders.items()}
    )
    formulas.check_expansion(parsed, frame)
    if narrow:  # in single precision 0.3 > 0.3 is false, as the user means; widened, it is true
        single = frame.assign(**narrow)  # type: ignore[arg-type]
        wide_columns, single_columns = (formulas.materialise(parsed, one)[0] for one in (frame, single))
        same = len(wide_columns) == len(single_columns) and all(agree(wide_columns, single_columns))
        frame = frame if same else single
    return _of_formula(parsed, frame, variables, orders)


def _of_formula(
    formula: Any, frame: pd.DataFrame, variables: dict[Hashable, Any], orders: dict[Hashable, list[Any]]
) -> Design:
    columns, names, terms, spec = formulas.materialise(formula, frame)
    reads = formulas.reads(getattr(formula, "formula", formula), variables)
    kinds = {name: values.dtype.kind for name, values in variables.items() if isinstance(values, np.ndarray)}
    encoder = Encoder(levels_of(variables), reads, deepcopy(spec), kinds=kinds, orders=orders)
    return row_by_row(Design(columns, names, terms, variables, encoder), frame)


def from_spec(reader: Reader, spec: Any) -> Design:
    """The columns of a formula that has been fitted before, with its levels and knots."""
    return _with_derived(reader, spec, slice(None), _from_spec)


def _from_spec(reader: Reader, spec: Any) -> Design:
    assert reader.frame is not None
    given, variables, orders = {}, {}, {}
    for name in formulas.columns_read(spec.formula, reader.frame.columns):
        column = reader.one("covariates", name)
        given[name] = column.values  # in their own precision, as the model saw them
        if is_categorical(column, declared=True) or (name in spec.encoder_state and formulas.fitted_levels(spec, name)):
            variables[name] = as_levels(column, formulas.fitted_levels(spec, name) or coding.as_labels(column)[1])
        else:
            variables[name] = as_variable(column)
        if getattr(column.values, "ordered", False):
            orders[name] = column.values.categories.tolist()
    return _of_formula(spec, pd.DataFrame(given), variables, orders)
