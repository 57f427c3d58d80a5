"""Fitted Cox models, checked against their training data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.aliases import ColumnsLike, FrameLike
from ..._core.errors import InputError, counted, recorded_warnings
from ..._input.columns import as_frame, is_frame
from ..._input.sample import is_xy_pair
from .._design.data import CoxData, unused_name
from .._design.reading import with_declared_design
from .._design.strata import with_strata
from .._design.written import with_formula
from ._convergence import with_convergence_checked
from ._flexible import from_piped_flexible
from ._identity import class_names
from ._lifelines import LIFELINES_ARGUMENTS, from_lifelines, lifelines_columns
from ._sksurv import from_sksurv
from ._statsmodels import from_statsmodels
from ._steps import steps_holding_rows, unwrap

__all__ = [
    "LIFELINES_ARGUMENTS",
    "model_frame",
    "read_complete_rows",
    "read_model",
    "steps_holding_rows",
    "with_convergence_checked",
    "with_plain_columns",
]

_LIFELINES_MODELS = {"CoxPHFitter", "CoxTimeVaryingFitter"}


def read_model(model: Any, data: Any, cluster: Any = None, *, id: Any = None, weight_type: str = "auto") -> CoxData:
    """The rows and options of a fitted model, once `data` is verified as its training data.

    `cluster`, `id` and `weight_type`, if given, replace the model's own.
    """
    cox_data = read_complete_rows(lambda rows: _read(model, rows), data, lambda frame: _columns_used(model, frame))
    if id is not None and "CoxTimeVaryingFitter" in class_names(model) and cox_data.subject is not None:
        # Any clusters came from id_col, which the new id replaces.
        names = {key: name for key, name in cox_data.source.names.items() if key != "cluster"}
        cox_data = replace(cox_data, cluster=None, source=replace(cox_data.source, names=names))
    return with_declared_design(cox_data, data, cluster, id, weight_type)


def read_complete_rows(
    read_rows: Callable[[Any], CoxData], data: Any, used: Callable[[pd.DataFrame], list[Any]]
) -> CoxData:
    """``read_rows(data)``; or, if that is refused, the same for the complete rows of `data`.

    This lets users pass the frame from before ``dropna()``. `used` gives the columns that the model reads.
    """
    try:
        return read_rows(data)
    except InputError:
        is_pair = is_xy_pair(data)
        table = data[0] if is_pair else data
        if not is_frame(table) or (is_pair and len(as_frame(table)) != len(data[1])):
            raise
        frame = as_frame(table)
        for rows in _complete_rows(frame, used(frame)):
            with suppress(InputError):
                cox_data = read_rows((frame.iloc[rows], data[1][rows]) if is_pair else frame.iloc[rows])
                incomplete = counted(len(frame) - len(rows), "row")
                note = f"data has {incomplete} with missing values, which the model did not have."
                notes = (*cox_data.notes, f"{note} They are left out here too.")
                return replace(cox_data, rows=rows if cox_data.rows is None else rows[cox_data.rows], notes=notes)
        raise


def _complete_rows(frame: pd.DataFrame, used: list[Any]) -> Iterator[np.ndarray]:
    """The positions of the rows that are complete in the model's columns, then of those complete in all columns."""
    present, sizes = frame.notna(), {0, len(frame)}
    for columns in (present.loc[:, frame.columns.isin(used)], present):
        if len(rows := np.flatnonzero(columns.all(axis=1))) not in sizes:
            sizes.add(len(rows))
            yield rows


def _columns_used(model: Any, frame: pd.DataFrame) -> list[Any]:
    steps, model = unwrap(model)
    if steps is not None:
        return list(getattr(steps[0], "feature_names_in_", []))
    classes = class_names(model)
    if classes & _LIFELINES_MODELS and hasattr(model, "params_"):
        return lifelines_columns(model, frame)
    if "FlexibleCox" in classes and hasattr(model, "params_"):
        return model._columns_used()
    return list(getattr(model, "feature_names_in_", []))


def _read(model: Any, data: Any) -> CoxData:
    steps, model = unwrap(model)
    classes = class_names(model)
    if classes & {"CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis"}:
        return from_sksurv(model, data, steps)
    if "FlexibleCox" in classes:
        if not hasattr(model, "params_"):
            raise InputError("model is not fitted. Call its fit or fit_model first.")
        return model._training_rows(data) if steps is None else from_piped_flexible(model, data, steps)
    if steps is not None:
        raise InputError(
            f"model is a pipeline that ends in a {type(model).__name__}, not scikit-survival's Cox model or a "
            "FlexibleCox."
        )
    if classes & _LIFELINES_MODELS:
        return from_lifelines(model, data)
    if "PHReg" in classes:
        raise InputError("model is not fitted. Pass the results that PHReg(...).fit() returns.")
    if not isinstance(model, pd.DataFrame) and "PHReg" in class_names(getattr(model, "model", None)):
        return from_statsmodels(model, data)
    raise InputError(
        f"model is a {type(model).__name__}, not a fitted Cox model. Pass lifelines' CoxPHFitter or "
        "CoxTimeVaryingFitter, statsmodels' PHReg results, scikit-survival's Cox models, or a FlexibleCox."
    )


def with_plain_columns(data: CoxData, offset: bool) -> CoxData:
    """The data with spline and interaction columns as plain covariates.

    With `offset`, the offset becomes a covariate too, unless it is a linear combination of the others.
    """
    extension = data.options.extension
    design = data.design if extension is None else extension.design(data.design)
    if design.combination is not None:
        design = replace(design, columns=design.columns[:-1], names=design.names[:-1], combination=None)
    if offset and data.offset is not None:
        x = np.column_stack([np.ones(len(data.offset)), *design.columns])
        residual = data.offset - x @ np.linalg.lstsq(x, data.offset, rcond=None)[0]
        if residual.std() > 1e-6 * np.abs(data.offset).max():
            names = [*design.names, unused_name("offset", design.names)]
            design = replace(design, columns=[*design.columns, data.offset], names=names)
    return replace(data, design=design).with_options(extension=None)


def model_frame(
    model: object,
    data: FrameLike | tuple[FrameLike, np.ndarray],
    *,
    cluster: ColumnsLike | None = None,
    offset: bool = False,
    formula: str | None = None,
) -> pd.DataFrame:
    """A fitted Cox model's numeric covariates and outcomes, as one frame that lifelines can fit.

    `CheckReport.code` and `Finding.code` start from it where lifelines cannot take `data` as it is.

    Parameters
    ----------
    model : fitted Cox model
        lifelines' ``CoxPHFitter`` or ``CoxTimeVaryingFitter``, statsmodels' ``PHReg`` results, a scikit-survival Cox
        model or a pipeline that ends in one, or a `FlexibleCox`.
    data : DataFrame or (X, y)
        The rows that the model was fitted to, in any order.
    cluster : array-like, column name or None
        The independent units, in place of the model's clusters.
    offset : bool
        Whether the model's offset becomes a covariate.
    formula : str or None
        Covariates in place of the model's own, made from the variables and strata that it has.

    Returns
    -------
    pandas.DataFrame
        A column for each covariate, then the durations and ``event``, and any of ``entry``, ``weight``, ``cluster``
        and ``stratum`` that the model has.
    """
    with np.errstate(all="ignore"), recorded_warnings():
        rows = read_model(model, data, cluster)
        rows = rows if formula is None else with_formula(with_strata(rows), formula)
        return with_plain_columns(rows, offset).frame()[0]
