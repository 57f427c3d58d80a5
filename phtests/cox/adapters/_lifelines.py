"""All that touches lifelines, its private attributes included."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, NotEstimableError, counted, recorded_warnings
from ..._input import coding
from ..._input.columns import Reader, as_frame
from ..._input.keys import class_keys
from ..._input.sample import Sample, read_outcomes
from ..._thresholds.adapters import LEAST_LIKELIHOOD_GAIN, REPRODUCED_GAIN
from .._design.data import CoxData, Design, FitOptions, Penalty, Source
from .._design.encoder import of_numbers
from .._design.formula import expressions, reads
from .._design.reading import from_spec, read_cox, with_declared_design
from .._design.row_wise import may_summarise
from .._likelihood.partial import Likelihood
from .._likelihood.risk_sets import RiskSets
from ._identity import EPS, check_rows, linear_predictor, refuse_data, same_rows, unverified_note

LIFELINES_ARGUMENTS = {
    "durations": "duration_col",
    "events": "event_col",
    "entry": "entry_col",
    "sample_weight": "weights_col",
    "cluster": "cluster_col",
    "strata": "strata",
}
# What the `names` of `fit_lifelines` stand for. Those that earlier releases stored end sooner.
_FIT_COLUMNS = ("durations", "events", "covariates", "strata", "entry", "sample_weight", "cluster")
_FIT_ARGUMENTS = (*_FIT_COLUMNS, "cause", "id", "weight_type")
_FIT_LOCK = threading.Lock()  # lifelines swaps the warning filters while it fits, so fits take turns
_UNVERIFIABLE = "the model does not store enough to tie each row's covariates to its outcome"


def fit_lifelines(data: CoxData, start: np.ndarray, null_log_likelihood: float, names: tuple[Any, ...]) -> Any:
    """A ``CoxPHFitter`` on `data`. From coefficients near the maximum it needs one or two steps.

    It keeps the `names` from which `data` was read, so that the user's own frame serves as its training data.
    """
    frame, arguments = data.frame()
    initial = start * frame[data.design.names].std().to_numpy()  # lifelines works in standard deviations
    with _FIT_LOCK, recorded_warnings(), warnings.catch_warnings():
        from lifelines import CoxPHFitter, exceptions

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
        cox_data = read_cox(**dict(zip(_FIT_ARGUMENTS, names, strict=False)), data=as_frame(data))
        checked = _from_training_frame(model, cox_data.frame()[0])
        return replace(cox_data, notes=checked.notes).with_options(initial=checked.options.initial)
    try:
        return _from_training_frame(model, data)
    except InputError as error:
        if names is None:
            raise
        raise InputError(
            f"{error} A test's fit made this model from arrays, and named its columns itself. Fit again with column "
            "names and data=."
        ) from error


def _outcome_names(model: Any) -> dict[str, Any]:
    start_stop = hasattr(model, "stop_col")
    return {
        "durations": model.stop_col if start_stop else model.duration_col,
        "events": model.event_col,
        "entry": model.start_col if start_stop else model.entry_col,
        "sample_weight": model.weights_col,
        "cluster": getattr(model, "cluster_col", None),
        "strata": [model.strata] if isinstance(model.strata, str | int) else model.strata and list(model.strata),
    }


def lifelines_columns(model: Any, frame: pd.DataFrame) -> list[Any]:
    """The names of all the columns that the model reads."""
    mapping = model.regressors.mappings["beta_"]
    if not isinstance(mapping, list):
        mapping = [name for names in reads(mapping.formula, frame.columns).values() for name in names]
    return [*mapping, *Source(_outcome_names(model)).columns, getattr(model, "id_col", None)]


def _from_training_frame(model: Any, data: Any) -> CoxData:
    if not hasattr(model, "params_"):
        raise InputError(f"model is not fitted. Call {type(model).__name__}().fit(...) first.")
    if getattr(model._censoring_type, "value", "right") != "right":
        raise InputError("model was fitted to left- or interval-censored data. These tests need right censoring.")
    start_stop, parametric = hasattr(model, "stop_col"), isinstance(model.params_.index, pd.MultiIndex)
    names = _outcome_names(model)
    frame = as_frame(data)
    check_rows(len(frame), model._n_examples)
    reader = Reader(frame)
    sample = read_outcomes(reader, names["durations"], names["events"], names["strata"], None, names["sample_weight"])
    if names["entry"] is not None:
        sample = replace(sample, entry=coding.as_numbers(reader.one("entry", names["entry"])))
    mapping = model.regressors.mappings["beta_"]
    if isinstance(mapping, list):
        columns = [name for name in mapping if name != "Intercept"]
        design = of_numbers(
            [coding.as_numbers(reader.one("covariates", _frame_column(frame, c))) for c in columns], columns
        )
    else:
        design = _formula_design(reader, mapping, names, start_stop)

    def in_design_order(by_column: pd.Series) -> np.ndarray:
        return (by_column["beta_"] if parametric else by_column)[design.names].to_numpy(float)

    def labels(argument: str, name: Any) -> np.ndarray | None:
        return None if name is None else coding.combined_codes([reader.one(argument, name)])

    coefficients = in_design_order(model.params_)
    cox_data = CoxData(
        sample,
        design,
        cluster=labels("cluster", names["cluster"]),
        subject=labels("id_col", model.id_col) if start_stop else None,
        strata=tuple(column.values for column in reader.several("strata", names["strata"])) if names["strata"] else (),
        options=FitOptions(
            robust=bool(model.robust), initial=coefficients, initial_ties=None if parametric else "efron"
        ),
    )
    keys = _check_outcomes(model, cox_data, start_stop, parametric)
    _check_column_moments(
        design, None if parametric else in_design_order(model._norm_mean), in_design_order(model._norm_std)
    )
    if parametric:
        verified = _check_full_likelihood(model, frame, sample)
    elif start_stop:
        verified = _check_baseline(model, cox_data, coefficients)
    else:
        verified = _check_predictions(model, cox_data, coefficients, *keys)

    formula = None if isinstance(mapping, list) else str(mapping.formula) if parametric else model.formula
    names = {key: name for key, name in names.items() if name is not None}
    if np.any(model.penalizer):
        cox_data = cox_data.with_options(penalised=True, penalty=_penalty(model, in_design_order, sample, parametric))
    source = Source(names, formula, _is_plain(data, names, design))
    notes = () if verified else (unverified_note(_UNVERIFIABLE),)
    cox_data = _without_empty_rows(replace(cox_data, source=source, notes=notes))
    return cox_data if cox_data.subject is None else _with_id_col(cox_data, frame, model.id_col)


def _with_id_col(data: CoxData, frame: pd.DataFrame, name: Any) -> CoxData:
    """`id_col` is the id; or a cluster if its rows overlap in time, as those of two eyes do."""
    try:
        return with_declared_design(data, frame, None, name, "auto")
    except InputError:
        note = f"Rows with the same {name!r} overlap in time, so id_col is taken as a cluster and not as a subject."
        data = replace(data, subject=None, notes=(*data.notes, note))
        return with_declared_design(data, frame, name, None, "auto")


def _formula_design(reader: Reader, spec: Any, names: dict[str, Any], start_stop: bool) -> Design:
    """``CoxPHFitter`` sorts the rows before it evaluates a formula, which ``age.iloc[0]`` can tell."""
    assert reader.frame is not None
    if start_stop or not any(map(may_summarise, expressions(spec.formula))):
        return from_spec(reader, spec)
    keys = [*(names["strata"] or ()), *(names[key] for key in ("durations", "events") if names[key] is not None)]
    order = reader.frame.reset_index(drop=True).sort_values(keys).index.to_numpy()
    try:
        return from_spec(Reader(reader.frame.iloc[order]), spec).take(order.argsort())
    except InputError:
        from_spec(reader, spec)  # so that the message has positions in the user's own order
        raise


def _frame_column(frame: pd.DataFrame, name: Any) -> Any:
    """A name that `Reader` would not take for one, such as a float or a tuple, is looked up here."""
    return name if isinstance(name, str | int | np.integer) or name not in frame else frame[name]


def _is_plain(data: Any, names: dict[str, Any], design: Design) -> bool:
    """Whether generated lifelines code can use the frame's columns without converting them."""
    if not isinstance(data, pd.DataFrame):
        return False
    numbers = [name for key, name in names.items() if key not in ("strata", "cluster")]
    same_levels = all(
        not isinstance(values, pd.Categorical) or list(values.categories) == pd.Categorical(data[n]).categories.tolist()
        for n, values in design.variables.items()
    )
    return same_levels and all(data[name].dtype.kind in "biuf" for name in numbers)


def _without_empty_rows(data: CoxData) -> CoxData:
    """lifelines allows a row that ends as it starts. It is never at risk."""
    sample = data.sample
    if sample.entry is None or not (empty := sample.entry >= sample.time).any():
        return data
    if (failing := empty & sample.event).any():
        raise InputError(
            f"data has {counted(failing.sum(), 'event')} at or before the row's entry time (the first at position "
            f"{failing.argmax()}), when the row is not at risk. Move those entries a little earlier, and refit."
        )
    note = f"{empty.sum():,} rows end as they start, so they are never at risk and are left out."
    return replace(data.take(np.flatnonzero(~empty)), notes=(*data.notes, note))


def _penalty(
    model: Any, in_design_order: Callable[[pd.Series], np.ndarray], sample: Sample, parametric: bool
) -> Penalty:
    """The model's elastic net penalty, in the units of its columns.

    lifelines penalises standardised coefficients, in proportion to the number of rows, or with a parametric baseline
    to their total weight.
    """
    size = sample.weight.sum() if parametric and sample.weight is not None else len(sample.time)
    for_each = np.size(model.penalizer) == len(model.params_)
    strength = np.full(len(model.params_), model.penalizer if for_each else np.mean(model.penalizer))
    strength, sd = size * in_design_order(pd.Series(strength, model.params_.index)), in_design_order(model._norm_std)
    return Penalty(strength * (1 - model.l1_ratio) * sd**2, strength * model.l1_ratio * sd, model.l1_ratio, True)


def _check_outcomes(model: Any, data: CoxData, start_stop: bool, parametric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Every model stores its outcomes row by row, and with them its strata, clusters or subjects."""
    sample = data.sample
    if start_stop:
        stored = model.start_stop_and_events
        time, entry, index = stored["stop"], stored["start"], stored.index
    else:
        time, entry = model.durations, model.entry if parametric else model.entries
        index = time.index if parametric else model._predicted_partial_hazards_.index
    columns = {
        "durations": (sample.time, time),
        "events": (sample.event, model.event_observed),
        "entry times": (sample.entry, entry),
        "weights": (sample.weight, model.weights),
    }
    data_keys, model_keys = same_rows({what: pair for what, pair in columns.items() if pair[0] is not None})
    groupings = {
        "strata": (sample.stratum, lambda: _codes(index, range(len(data.strata)))),
        "clusters": (data.cluster, lambda: model._clusters),
        "subjects": (data.subject, lambda: _codes(index, [index.nlevels - 1])),
    }
    for what, (codes, stored_codes) in groupings.items():
        if codes is not None and class_keys(data_keys, codes) != class_keys(model_keys, stored_codes()):
            refuse_data(f"its {what} differ")
    return data_keys, model_keys


def _codes(index: pd.Index, levels: Any) -> np.ndarray:
    codes = np.zeros(len(index), np.int64)
    for level in levels:
        more, labels = pd.factorize(index.get_level_values(level))
        codes = pd.factorize(codes * len(labels) + more)[0]
    return codes


def _check_column_moments(design: Design, means: np.ndarray | None, sds: np.ndarray) -> None:
    """Compare each covariate's mean with the model's; or its standard deviation, if the model stores no means."""
    for j, (name, column) in enumerate(zip(design.names, design.columns, strict=True)):
        given, stored = (column.std(ddof=1), sds[j]) if means is None else (column.mean(), means[j])
        if abs(given - stored) > 1e-11 * (sds[j] + abs(column[0])):
            refuse_data(f"its column {name!r} differs")


def _check_predictions(
    model: Any, data: CoxData, coefficients: np.ndarray, data_keys: np.ndarray, model_keys: np.ndarray
) -> bool:
    """Compare the linear predictor with the model's stored log partial hazards. Returns whether that was possible.

    Both sides compute Σᵢ uᵢ (ηᵢ − mean η), where uᵢ in [−1, 1) is a hash of row i's outcome. The sum ignores the order
    of the rows, and changes if covariates are paired with other outcomes.
    """
    stored = np.log(model._predicted_partial_hazards_["P"].to_numpy(float))
    if not np.isfinite(stored).all():
        return False
    linear = linear_predictor(coefficients, data.design.columns)
    magnitude = 1 + np.abs(coefficients) @ (model._norm_mean.abs() + model._norm_std)[data.design.names]
    linear -= linear.mean()
    gap = data_keys.view(np.int64) @ linear / 2.0**63 - model_keys.view(np.int64) @ (stored - stored.mean()) / 2.0**63
    if abs(gap) > 100 * EPS * magnitude * len(linear):
        if not data.strata and not model._predicted_partial_hazards_.index.is_unique:
            return False  # lifelines mixes up the stored hazards of rows that share an index label
        refuse_data("its covariates do not go with the same outcomes")
    return True


def _check_baseline(model: Any, data: CoxData, coefficients: np.ndarray) -> bool:
    """Compare Breslow's estimate with the stored baseline hazard. Returns whether that was possible.

    ``CoxTimeVaryingFitter`` stores Λ₀(t) = Σ_{s ≤ t} d(s) / Σ_{i at risk at s} exp(ηᵢ), ignoring any strata.
    """
    assert data.sample.entry is not None
    sample, stored = data.sample, model.baseline_cumulative_hazard_
    times, hazard = stored.index.to_numpy(float), stored.to_numpy(float).ravel()
    linear = linear_predictor(coefficients, data.design.columns)
    risk, weight = np.exp(linear - linear.mean()), 1.0 if sample.weight is None else sample.weight
    if not np.isfinite(hazard).all() or not np.isfinite(risk).all():
        return False
    first, end = (np.searchsorted(times, edge, side="right") for edge in (data.sample.entry, sample.time))
    events = np.bincount(end, sample.event * weight, len(times) + 1)[1:]

    def agrees(risks: np.ndarray) -> bool:
        """Each risk set is a running sum, which loses the digits of the largest risks that have passed through it."""
        entering, leaving = (np.bincount(edge, risks, len(times) + 1)[:-1] for edge in (first, end))
        at_risk, rounding = np.cumsum(entering - leaving), 100 * EPS * np.cumsum(entering + leaving)
        usable = at_risk > 10 * rounding
        jumps, expected = np.diff(hazard, prepend=0.0)[usable], events[usable] / at_risk[usable]
        tolerance = expected * (1e-11 + rounding[usable] / at_risk[usable]) + 4 * EPS * hazard[usable]
        return bool((np.abs(jumps - expected) <= tolerance).all())

    if not (agrees(risk) or agrees(risk * weight)):
        refuse_data("it does not reproduce the model's baseline hazard")
    # That cannot tell rows of one interval apart. The stored likelihood can, though it is one Newton step behind.
    sets = RiskSets(_without_empty_rows(data), whitened=False)
    at_estimate, at_zero = (
        Likelihood(sets, "efron", beta).log_likelihood() for beta in (coefficients, 0 * coefficients)
    )
    gain = model.log_likelihood_ - at_zero
    if gain > LEAST_LIKELIHOOD_GAIN and at_estimate - at_zero < REPRODUCED_GAIN * gain:
        refuse_data("its partial likelihood at the model's coefficients is far lower")
    return True


def _check_full_likelihood(model: Any, frame: pd.DataFrame, sample: Sample) -> bool:
    """Have lifelines compute its full likelihood again on these rows. Returns whether that was possible.

    This is for a model with a spline or piecewise baseline.
    """
    from lifelines.utils import DataframeSlicer

    fitted, order = model._model, np.arange(len(frame))
    try:
        if model.strata is not None:  # it takes the rows to be sorted by stratum
            order = pd.Series(order, frame.set_index(model.strata).index).sort_index().to_numpy()
            frame = frame.iloc[order].set_index(model.strata)
        columns = DataframeSlicer(fitted.regressors.transform_df(frame) / fitted._norm_std)
        parameters = {key: (fitted.params_ * fitted._norm_std)[key].to_numpy() for key in fitted.regressors.mappings}
        weight = np.ones(len(order)) if sample.weight is None else sample.weight[order]
        entry = np.zeros(len(order)) if sample.entry is None else sample.entry[order]
        outcome = (sample.time[order], None), sample.event[order], weight, entry
        loss = fitted._add_penalty(parameters, -fitted._log_likelihood_right_censoring(parameters, *outcome, columns))
    except (AttributeError, KeyError, TypeError, ValueError):  # another version, with other internals
        return False
    if not np.isfinite(loss):
        return False
    if not np.isclose(-loss * weight.sum(), fitted.log_likelihood_, rtol=1e-10, atol=1e-9):
        refuse_data("its likelihood at the model's coefficients differs")
    return True
