"""All that touches lifelines, its private attributes included."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, NotEstimableError
from ..._input import coding
from ..._input.columns import Reader, as_frame
from ..._input.sample import Sample, read_outcomes
from .._engine.data import CoxData, Design, Source, check_rows, refuse_data
from .._engine.design import from_spec, read_cox


def fit_lifelines(data: CoxData, start: np.ndarray, null_log_likelihood: float, names: tuple[Any, ...]) -> Any:
    """A ``CoxPHFitter`` on `data`. From coefficients near the maximum it needs one or two steps.

    It keeps the `names` from which `data` was read, so that the user's own frame serves as its training data.
    """
    from lifelines import CoxPHFitter, exceptions

    frame, arguments = data.frame()
    initial = start * frame[data.design.names].std().to_numpy()  # lifelines works in standard deviations
    with warnings.catch_warnings():
        # The data have passed stricter checks, which unlike lifelines' do not depend on units.
        warnings.simplefilter("ignore")
        try:
            model = CoxPHFitter().fit(frame, initial_point=initial, robust=data.sandwich, **arguments)
        except (exceptions.ConvergenceError, np.linalg.LinAlgError) as error:
            raise NotEstimableError(
                "lifelines could not fit the model: the covariates are too nearly collinear. Leave some out."
            ) from error
    # lifelines records this only when it starts from zero, and its fallback gives a wrong likelihood ratio test.
    model._model._ll_null_ = null_log_likelihood
    model._model._phtests_names = names  # a refit replaces `_model`, and these with it
    return model


def from_lifelines(model: Any, data: Any) -> CoxData:
    names = getattr(model, "_phtests_names", None)
    if names:
        arguments = [*names, as_frame(data)]
        read = read_cox(*arguments)
        return replace(_from_training_frame(model, read.frame()[0]), design=read.design, source=None)
    try:
        return _from_training_frame(model, data)
    except InputError as error:
        if names is None:
            raise
        raise InputError(
            f"{error} A test's fit made this model from arrays, and named its columns itself. Fit again with column "
            "names and data=."
        ) from error


def _from_training_frame(model: Any, data: Any) -> CoxData:
    if not hasattr(model, "params_"):
        raise InputError(f"model is not fitted. Call {type(model).__name__}().fit(...) first.")
    if getattr(model._censoring_type, "value", "right") != "right":
        raise InputError("model was fitted to left- or interval-censored data. These tests need right censoring.")
    varying = hasattr(model, "stop_col")
    strata = [model.strata] if isinstance(model.strata, str | int) else model.strata
    columns = {
        "duration_col": model.stop_col if varying else model.duration_col,
        "event_col": model.event_col,
        "entry_col": model.start_col if varying else model.entry_col,
        "weights_col": model.weights_col,
        "cluster_col": getattr(model, "cluster_col", None),
        "strata": strata and list(strata),
    }
    frame = as_frame(data)
    check_rows(len(frame), model._n_examples)
    reader = Reader(frame)
    sample = read_outcomes(
        reader, *(columns[key] for key in ("duration_col", "event_col", "strata", "entry_col", "weights_col"))
    )
    mapping = model.regressors.mappings["beta_"]
    if isinstance(mapping, list):
        names = [name for name in mapping if name != "Intercept"]
        design = Design.of_columns([coding.as_numbers(reader.one("covariates", name)) for name in names], names)
    else:
        design = from_spec(reader, mapping)

    parametric = isinstance(model.params_.index, pd.MultiIndex)
    coefficients = (model.params_["beta_"] if parametric else model.params_)[design.names].to_numpy(float)
    _check_margins(model, sample, design, parametric, varying)
    if parametric:
        _check_full_likelihood(model, frame)

    subject = columns["cluster_col"]
    if varying and sample.weight is not None and (sample.weight % 1).any():
        subject = model.id_col  # a subject's rows are not independent
    penalised = bool(np.any(model.penalizer))
    penalty = {"penalizer": float(np.mean(model.penalizer)), "l1_ratio": model.l1_ratio} if penalised else {}
    return CoxData(
        sample,
        design,
        cluster=None if subject is None else coding.crossed([reader.one("cluster", subject)]),
        robust=bool(model.robust),
        coefficients=coefficients,
        penalised=penalised,
        log_likelihoods=None if parametric else model.log_likelihood_ + _possible_penalties(model),
        source=Source(
            {key: name for key, name in columns.items() if name is not None},
            formula=None if isinstance(mapping, list) else str(mapping.formula) if parametric else model.formula,
            in_data=True,
            penalty=penalty,
        ),
    )


def _check_margins(model: Any, sample: Sample, design: Design, parametric: bool, varying: bool) -> None:
    """Totals that do not depend on the order of the rows, and name what differs."""
    durations = np.asarray(model.start_stop_and_events["stop"] if varying else model.durations, float)
    totals = [
        ("events", sample.event, np.asarray(model.event_observed)),
        ("durations", sample.time, durations),
        ("weights", sample.weight, np.asarray(model.weights)),
    ]
    for what, ours, theirs in totals:
        if ours is not None and not np.isclose(ours.sum(), theirs.sum(dtype=float), rtol=1e-11, atol=0):
            refuse_data(f"its {what} differ")
    spreads = (model._norm_std["beta_"] if parametric else model._norm_std)[design.names].to_numpy()
    means = None if parametric else model._norm_mean[design.names].to_numpy()
    for j, (name, column) in enumerate(zip(design.names, design.columns, strict=True)):
        ours, theirs = (column.std(ddof=1), spreads[j]) if means is None else (column.mean(), means[j])
        if abs(ours - theirs) > 1e-9 * spreads[j] + 1e-12 * abs(theirs):
            refuse_data(f"its column {name!r} differs")


def _possible_penalties(model: Any) -> np.ndarray:
    """What lifelines took off the log-likelihood. It smooths |β| less at each step, and does not record the last."""
    if not np.any(model.penalizer):
        return np.zeros(1)
    beta = (model.params_ * model._norm_std).to_numpy()
    sharpness = 1.3 ** np.arange(1.0, 501)[:, None]
    absolute = (np.logaddexp(0, -sharpness * beta) + np.logaddexp(0, sharpness * beta)) / sharpness
    each = model.penalizer * (model.l1_ratio * absolute + (1 - model.l1_ratio) * beta**2 / 2)
    return model._n_examples * each.sum(axis=1)


def _check_full_likelihood(model: Any, frame: pd.DataFrame) -> None:
    """A spline or piecewise baseline has no partial likelihood to compare, so lifelines scores the data itself."""
    fitted = model._model
    if model.strata is not None:
        frame = frame.sort_values(model.strata)  # lifelines assumes this order
    weights = np.ones(len(frame)) if model.weights_col is None else frame[model.weights_col].to_numpy(float)
    scaled = (fitted.params_ * fitted._norm_std).to_numpy()[~fitted._cols_to_not_penalize.to_numpy()]
    penalty = np.sum(model.penalizer * (model.l1_ratio * np.abs(scaled) + (1 - model.l1_ratio) * scaled**2 / 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        score = fitted.score(frame.copy(), scoring_method="log_likelihood")
    if not np.isclose((score - penalty) * weights.sum(), fitted.log_likelihood_, rtol=1e-8, atol=0):
        refuse_data("its likelihood at the model's coefficients differs")
