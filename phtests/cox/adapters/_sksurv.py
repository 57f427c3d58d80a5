"""scikit-survival's Cox models, alone or at the end of a pipeline. They keep no names for the outcome."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._core.errors import InputError, NotEstimableError
from ..._input import coding
from ..._input.columns import Reader, as_frame, is_frame
from ..._input.sample import Sample, is_xy_pair, read_outcomes, split_structured
from ..._stored import Stored
from .._design.data import CoxData, FitOptions, Penalty, Source
from .._design.encoder import Encoder, of_numbers
from ._identity import EPS, linear_predictor, refuse_data, unverified_note
from ._pipeline import trace_pipeline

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
                with np.errstate(all="ignore"):
                    outputs = self.steps.transform(rows.copy() if isinstance(rows, pd.DataFrame | np.ndarray) else rows)
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"The model's pipeline cannot transform data: {error}") from error
        outputs = outputs.toarray() if hasattr(outputs, "toarray") else outputs
        table = as_frame(outputs) if is_frame(outputs) else pd.DataFrame(outputs)
        if table.shape[1] != len(self.names):
            refuse_data(f"it has {table.shape[1]} covariates and the model has {len(self.names)}")
        table = table.set_axis(self.names, axis=1)
        for name, (position, intercept, slope) in self.fixed_scalings.items():
            table[name] = intercept + slope * pd.DataFrame(rows).iloc[:, position].to_numpy(float, na_value=np.nan)
        return table


def steps_holding_rows(encoder: Encoder) -> list[str]:
    """The kinds of a pipeline's steps that may have kept their training rows, as nearest neighbours do."""
    features = encoder.prepare if encoder.pipeline is None else encoder.pipeline.features
    steps = getattr(getattr(features, "features", features), "steps", None)
    parts = [] if steps is None else [part for part in steps.get_params().values() if hasattr(part, "fit")]
    kinds = {type(part).__name__ for part in parts if getattr(part, "kw_args", True)}
    return sorted(kinds - _SUMMARISING)


def from_sksurv(model: Any, data: Any, steps: Any = None) -> CoxData:
    if not hasattr(model, "coef_"):
        raise InputError(f"model is not fitted. Call {type(model).__name__}().fit(X, y) first.")
    inputs = list(getattr(model if steps is None else steps, "feature_names_in_", []))
    features, pair = Features(inputs, deepcopy(steps), _feature_names(model, steps)), is_xy_pair(data)
    if not pair and not inputs:
        raise InputError("model was fitted without column names. Pass data=(X, y), as given to its fit.")
    x = features(data[0] if pair else as_frame(data))
    columns, path = [column.to_numpy() for _, column in x.items()], model.coef_.reshape(x.shape[1], -1)
    is_path = model.coef_.ndim == 2
    if is_path and not np.allclose(
        x.mean() @ path, model.offset_, rtol=0, atol=1e-10 * (x.abs().max() @ np.abs(path)).max()
    ):
        refuse_data("the means of its covariates differ")

    baseline = (getattr(model, "_baseline_models", None) or [None])[-1] if is_path else model
    if pair:
        reader = Reader()
        reader.one("X", columns[0])
        candidates = iter([(read_outcomes(reader, *split_structured(data[1], None, None)[:2]), Source())])
    else:
        candidates = _candidate_outcomes(as_frame(data), baseline)
    for sample, source in candidates:  # noqa: B007 (the one that fits is used below)
        if baseline is None:
            verified = _reproduces_deviances(model, sample, columns)
        else:
            verified = _reproduces_baseline(baseline, sample, _baseline_predictor(model, x, path[:, -1]))
        if verified is not False:
            break
    else:
        refuse_data("it does not reproduce the model's fit (a frame needs the time and event columns too)")
    if verified is None and not pair:
        raise InputError("model does not store enough to find the outcome among the columns. Pass data=(X, y).")

    notes = [unverified_note("the model does not store enough to check the outcomes")] if verified is None else []
    nonzero = np.flatnonzero(path[:, -1]) if is_path else np.arange(len(path))
    if not len(nonzero):
        raise NotEstimableError(
            "model has no coefficient other than zero at its last alpha. Fit it with a smaller one."
        )
    if is_path:
        notes.append(
            f"These are the {len(nonzero)} of {len(path)} terms that are not zero at the model's last alpha, "
            f"{model.alphas_[-1]:.3g}. That they were selected on these data is ignored."
        )
    ridge, lasso = _elastic_net(model, x) if is_path else (np.full(len(path), model.alpha, float), np.zeros(len(path)))
    penalty = Penalty(ridge[nonzero], lasso[nonzero], getattr(model, "l1_ratio", 0.0))
    needs_steps = steps is not None or len(nonzero) < len(path)
    design = of_numbers([columns[j] for j in nonzero], x.columns[nonzero].tolist(), features if needs_steps else None)
    cox_data = CoxData(sample, design, options=FitOptions(initial=path[nonzero, -1]), source=source, notes=tuple(notes))
    if (penalty.ridge + penalty.lasso).any():
        cox_data = cox_data.with_options(penalised=True, penalty=penalty)
    return cox_data if steps is None else trace_pipeline(cox_data, features, data[0] if pair else as_frame(data))


def _feature_names(model: Any, steps: Any) -> list[str]:
    names = getattr(model, "feature_names_in_", None)
    if names is None and steps is not None:
        try:
            names = steps.get_feature_names_out()
        except (AttributeError, ValueError):
            names = None
    unique = names is not None and len(set(names)) == len(model.coef_)
    return [str(name) for name in names] if names is not None and unique else [f"x{j}" for j in range(len(model.coef_))]


def _norms(model: Any, x: pd.DataFrame) -> Any:
    return np.sqrt(len(x)) * x.std(ddof=0).to_numpy() if model.normalize else 1.0


def _baseline_predictor(model: Any, x: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
    """A path's baseline is fitted to its centred and normalised columns."""
    columns = [column.to_numpy() for _, column in x.items()]
    if model.coef_.ndim == 1:
        return linear_predictor(coefficients, columns)
    linear = linear_predictor(coefficients / _norms(model, x), columns)
    return linear - linear.mean()


def _elastic_net(model: Any, x: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Its loss is the mean over the rows, and `normalize` gives each column a norm of 1."""
    scale = _norms(model, x)
    strength = len(x) * model.alphas_[-1] * model.penalty_factor_
    return strength * (1 - model.l1_ratio) * scale**2, strength * model.l1_ratio * scale


def _candidate_outcomes(frame: pd.DataFrame, baseline: Any) -> Iterator[tuple[Sample, Source]]:
    """Each pair of columns that could be the outcome. Only one that reproduces the fit is used."""
    complete = [name for name, column in frame.items() if column.dtype.kind in "biuf" and not column.hasnans]
    numbers = {name: frame[name].to_numpy(float) for name in complete}
    flags = [name for name, values in numbers.items() if np.isin(values, [0, 1]).all() and values.any()]
    for time, values in numbers.items():
        possible = time not in flags and values.min() >= 0 and np.isfinite(values).all()
        if possible and (baseline is None or np.array_equal(np.unique(values), baseline.unique_times_)):
            for event in flags:
                yield read_outcomes(Reader(frame), time, event), Source({"durations": time, "events": event})


def _risk_set_sums(sample: Sample, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, the number of events at each, and Σ exp(ηᵢ) over the risk set at each."""
    times, slot = np.unique(sample.time, return_inverse=True)
    return times, np.bincount(slot, sample.event), np.bincount(slot, np.exp(linear))[::-1].cumsum()[::-1]


def _reproduces_baseline(model: Any, sample: Sample, linear: np.ndarray) -> bool | None:
    """Whether Breslow's increments d(t) / Σ exp(ηᵢ) equal the stored ones; None if rounding leaves none to compare."""
    times, events, at_risk = _risk_set_sums(sample, linear)
    stored = model.cum_baseline_hazard_
    if not np.array_equal(times, stored.x):
        return False
    # scikit-survival finds each risk set by subtraction from the first, so late increments can lose every digit.
    error = 10 * EPS * (np.sqrt(len(linear)) * at_risk[0] / at_risk + np.abs(linear).max()) + 1e-12
    jumps, usable = np.diff(stored.y, prepend=0.0), (error < 0.1) & np.isfinite(stored.y) & (at_risk > 0)
    gap = np.abs(jumps - events / at_risk) - error * events / at_risk - 4 * EPS * np.abs(stored.y)
    if (gap[usable] > 0).any() or ((jumps != 0) & (events == 0))[np.isfinite(jumps)].any():
        return False
    return True if events[usable].any() else None


def _reproduces_deviances(model: Any, sample: Sample, columns: list[np.ndarray]) -> bool | None:
    """Whether the stored deviance ratios fit these rows; None if there are too few to compare.

    The quotient l(β) / (1 − deviance ratio) is the same along the path, and without ties it equals l(0).
    """

    def log_likelihood(coefficients: np.ndarray) -> float:
        linear = linear_predictor(coefficients, columns)
        _, events, at_risk = _risk_set_sums(sample, linear - linear.max())
        return float((linear - linear.max()) @ sample.event - events @ np.log(at_risk))

    nulls = [log_likelihood(model.coef_[:, k]) / (1 - model.deviance_ratio_[k]) for k in {0, len(model.alphas_) - 1}]
    if len(np.unique(sample.time)) == len(sample.time):
        nulls.append(log_likelihood(0 * model.coef_[:, 0]))
    return bool(np.ptp(nulls) < 1e-10 * abs(nulls[0])) if len(nulls) > 1 and np.isfinite(nulls).all() else None
