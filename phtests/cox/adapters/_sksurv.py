"""scikit-survival's Cox models, alone or at the end of a pipeline. They keep no names for the outcome."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, NotEstimableError
from ..._input.columns import Reader, as_frame
from ..._input.sample import Sample, is_xy_pair, read_outcomes, split_structured
from .._design.data import CoxData, FitOptions, Penalty, Source
from .._design.encoder import of_numbers
from .._design.relations import SINGLE_PRECISION
from ._identity import EPS, linear_predictor, refuse_data, unverified_note
from ._pipeline import trace_pipeline
from ._steps import Features, read_steps


def from_sksurv(model: Any, data: Any, steps: Any = None) -> CoxData:
    if not hasattr(model, "coef_"):
        raise InputError(f"model is not fitted. Call {type(model).__name__}().fit(X, y) first.")
    pair, names = is_xy_pair(data), _feature_names(model, steps)
    rows = data[0] if pair else data
    if steps is None:
        features = Features(list(getattr(model, "feature_names_in_", [])), None, names)
    else:
        features = read_steps(steps, names, rows)
    if not pair and not features.inputs:
        raise InputError("model was fitted without column names. Pass data=(X, y), as given to its fit.")
    x = features(rows)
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
    scaled = np.array([getattr(model, "normalize", False) or _is_scaled(columns[j]) for j in nonzero])
    penalty = Penalty(ridge[nonzero], lasso[nonzero], getattr(model, "l1_ratio", 0.0), scaled)
    needs_steps = steps is not None or len(nonzero) < len(path)
    design = of_numbers([columns[j] for j in nonzero], x.columns[nonzero].tolist(), features if needs_steps else None)
    cox_data = CoxData(sample, design, options=FitOptions(initial=path[nonzero, -1]), source=source, notes=tuple(notes))
    if not is_path:
        cox_data = cox_data.with_options(initial_ties=model.ties)
    if (penalty.ridge + penalty.lasso).any():
        cox_data = cox_data.with_options(penalised=True, penalty=penalty)
    return cox_data if steps is None else trace_pipeline(cox_data, features, rows)


def _feature_names(model: Any, steps: Any) -> list[str]:
    names = getattr(model, "feature_names_in_", None)
    if names is None and steps is not None:
        try:
            names = steps.get_feature_names_out()
        except (AttributeError, ValueError):
            names = None
    unique = names is not None and len(set(names)) == len(model.coef_)
    return [str(name) for name in names] if names is not None and unique else [f"x{j}" for j in range(len(model.coef_))]


def _is_scaled(column: np.ndarray) -> bool:
    """Whether the column's standard deviation, range or largest size is exactly 1, as only a scaler makes it."""
    sizes = column.std(), column.std(ddof=1), np.ptp(column), np.abs(column).max()
    return bool(np.isclose(sizes, 1, rtol=SINGLE_PRECISION, atol=0).any())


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
