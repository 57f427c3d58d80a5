"""The steps of a scikit-learn pipeline, run on rows of the kind that they were fitted to."""

import sys
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._input import coding
from ..._input.columns import Reader, as_frame, is_frame, is_polars
from ..._stored import Stored
from .._design.encoder import Encoder
from ._identity import class_names, refuse_data

# These keep only summaries of their training rows, or other steps.
_SUMMARISING = {"Pipeline", "ColumnTransformer", "FeatureUnion", "StandardScaler", "MinMaxScaler", "MaxAbsScaler"}
_SUMMARISING |= {"RobustScaler", "SimpleImputer", "MissingIndicator", "OneHotEncoder", "OrdinalEncoder", "PCA"}
_SUMMARISING |= {"PolynomialFeatures", "PowerTransformer", "SplineTransformer", "KBinsDiscretizer", "SelectKBest"}


@dataclass(frozen=True)
class Features(Stored):
    """From the user's rows to the model's features, through the steps of its pipeline."""

    inputs: list[str]  # empty if it was fitted to a matrix
    steps: Any
    names: list[str]
    # For outputs that a step would centre or scale anew on every call: (input's position, intercept, slope).
    fixed_scalings: dict[str, tuple[int, float, float]] = field(default_factory=dict)
    polars: bool = False  # the steps take a polars frame
    encoder: Encoder | None = None  # of a FlexibleCox after the steps, which makes its columns from their outputs

    _former_fields: ClassVar = {"frozen": "fixed_scalings"}

    def __call__(self, rows: Any) -> pd.DataFrame:
        columns = Reader().several("X", self.unchecked(rows))
        return pd.DataFrame(dict(zip(self.names, map(coding.as_numbers, columns), strict=True)), copy=False)

    def unchecked(self, rows: Any) -> pd.DataFrame:
        if is_frame(rows) and self.inputs:
            if missing := [name for name in self.inputs if name not in as_frame(rows)]:
                raise InputError(f"data lacks the model's columns {missing}. Add them.")
            rows = as_frame(rows)[self.inputs]
        outputs = rows
        if self.steps is not None:
            try:
                if self.polars:
                    outputs = _to_polars(pd.DataFrame(rows, columns=self.inputs))
                elif isinstance(rows, pd.DataFrame | np.ndarray):
                    outputs = rows.copy()  # a step may work in place
                with np.errstate(all="ignore"):
                    outputs = self.steps.transform(outputs)
            except Exception as error:  # a step may run the user's own code
                raise InputError(f"The model's pipeline cannot transform data: {error}") from error
        outputs = outputs.toarray() if hasattr(outputs, "toarray") else outputs
        if self.encoder is not None:
            outputs = np.column_stack(self.encoder.columns(self.encoder.variables(outputs, "data")))
        table = as_frame(outputs) if is_frame(outputs) else pd.DataFrame(outputs)
        if table.shape[1] != len(self.names):
            refuse_data(f"it has {table.shape[1]} covariates and the model has {len(self.names)}")
        table = table.set_axis(self.names, axis=1)
        for name, (position, intercept, slope) in self.fixed_scalings.items():
            table[name] = intercept + slope * pd.DataFrame(rows).iloc[:, position].to_numpy(float, na_value=np.nan)
        return table


@dataclass(frozen=True)
class Transformed(Stored):
    """The `Encoder.prepare` of a model whose variables are the steps' outputs, which need not be numbers."""

    features: Features

    @property
    def inputs(self) -> list[str]:
        return self.features.inputs

    def __call__(self, rows: Any) -> pd.DataFrame:
        return self.features.unchecked(rows)


def steps_holding_rows(encoder: Encoder) -> list[str]:
    """The kinds of a pipeline's steps that may have kept their training rows, as nearest neighbours do."""
    features = encoder.prepare if encoder.pipeline is None else encoder.pipeline.features
    steps = getattr(getattr(features, "features", features), "steps", None)
    parts = [] if steps is None else [part for part in steps.get_params().values() if hasattr(part, "fit")]
    kinds = {type(part).__name__ for part in parts if getattr(part, "kw_args", True)}
    return sorted(kinds - _SUMMARISING)


def unwrap(model: Any) -> tuple[Any, Any]:
    """One flat pipeline of the steps that transform, or None; and the estimator that follows them."""
    *transformers, last = _estimators(model) or [model]
    if not transformers:
        return None, last
    from sklearn.pipeline import Pipeline

    return Pipeline([(f"step {k}", step) for k, step in enumerate(transformers)]), last


def _estimators(model: Any) -> list[Any]:
    """The estimators that rows pass through, in order, from pipelines and searches nested to any depth."""
    if "BaseSearchCV" in class_names(model):
        if not hasattr(model, "best_estimator_"):
            raise InputError("model is a search without a best estimator. Fit it, with refit=True.")
        return _estimators(model.best_estimator_)
    if "Pipeline" in class_names(model):
        steps = [step for _, step in model.steps if step is not None and not isinstance(step, str)]  # "passthrough"
        return [estimator for step in steps for estimator in _estimators(step)]
    return [model]


def read_steps(steps: Any, names: list[Any], rows: Any) -> Features:
    """A copy of the steps, whose outputs have these `names`. `rows` are the training rows.

    A step does not record whether it was fitted to pandas or to polars, so it gets whichever it can transform. The
    caller then checks the outputs against the model.
    """
    inputs = list(getattr(steps[0], "feature_names_in_", []))
    if (
        not hasattr(steps[0], "n_features_in_") and not inputs and is_frame(rows)
    ):  # a user's own step may record nothing
        inputs = list(as_frame(rows))
    features = Features(inputs, deepcopy(steps), names)
    for polars in (is_polars(rows), not is_polars(rows)) if inputs and "polars" in sys.modules else ():
        with suppress(InputError):
            (candidate := replace(features, polars=polars)).unchecked(rows)
            return candidate
    return replace(features, polars=bool(inputs) and is_polars(rows))


def _to_polars(frame: pd.DataFrame) -> Any:
    """Unlike ``polars.from_pandas``, this does not need pyarrow."""
    import polars as pl

    def converted(column: pd.Series) -> Any:
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return pl.Series(column.to_numpy(), nan_to_null=True)
        levels: Any = column.cat.categories.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else [None]
        dtype = pl.Enum(levels) if all(isinstance(level, str) for level in levels) else None
        return pl.Series(column.astype(object).where(column.notna(), None).tolist(), dtype=dtype)

    return pl.DataFrame({str(name): converted(column) for name, column in frame.items()})
