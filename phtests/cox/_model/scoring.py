"""The partial log-likelihood and the concordance of a fitted model on new data."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, NotEstimableError
from ..._input.columns import as_frame, has_columns, is_frame
from ..._input.sample import is_structured
from .._design.data import CoxData
from .._design.reading import read_cox
from .._design.roles import warn_if_assumed
from .._likelihood.grouped import likelihood
from .._likelihood.risk_sets import RiskSets
from .._likelihood.schedule import Schedule
from .._likelihood.time_blocks import step_functions
from .accuracy import concordant_pairs
from .fitted import Fitted
from .new_rows import population_of, strata_as_variables
from .risk import risk_scores

METHODS = ("log_likelihood", "concordance_index")


def outcome_names(model: Fitted, frame: pd.DataFrame) -> tuple[Any, Any]:
    """The columns of durations and events, for a frame that is passed alone."""
    names = model.spec.source.names
    if "durations" not in names or ("events" in model.training.arguments and "events" not in names):
        raise InputError("The model did not read its outcomes by name, so one frame is not enough. Pass X and y.")
    for key in ("durations", "events"):
        warn_if_assumed(model.spec.source, key, frame)
    return names["durations"], names.get("events")


def score(
    model: Fitted, method: str, durations: Any, events: Any, covariates: Any, roles: dict[str, Any], data: Any
) -> float:
    """`roles` holds the other arguments of `read_cox`. The model's that are None are read by their training names."""
    candidates = (data, covariates, events if is_structured(durations) else None)
    frame = next((as_frame(rows) for rows in candidates if is_frame(rows)), None)
    for key in [key for key in roles if roles[key] is None and key in model.training.arguments]:
        name = model.spec.source.names.get(key)
        if frame is not None and has_columns(frame, name):
            warn_if_assumed(model.spec.source, key, frame)
            roles[key] = frame[name]
        elif key != "sample_weight":
            raise InputError(f"The model has {key}, so the score needs that too. Pass {key}=.")
    if model.spec.subdistribution and roles["entry"] is not None:
        raise InputError("entry is given, but a Fine-Gray model takes none. Leave it out.")
    spec = model.spec
    rows = read_cox(durations, events, covariates, data=data, encoder=spec.design.encoder, cause=spec.cause, **roles)
    variables = rows.design.variables | strata_as_variables(model, rows.strata)
    design = spec.extension.new_design(replace(spec.design, columns=rows.design.columns, variables=variables))
    rows = replace(rows, design=design).with_options(subdistribution=spec.subdistribution)
    return _log_likelihood(model, rows) if method == "log_likelihood" else _concordance(model, rows)


def _log_likelihood(model: Fitted, rows: CoxData) -> float:
    if np.isfinite(model.estimates.risk_ceiling):
        with suppress(InputError):  # a new stratum has no baseline, and so no risk score to cap
            rows = replace(rows, offset=population_of(model, rows).offset)
    risk_sets, timings = RiskSets(rows, whitened=False), model.spec.extension.timings
    ends, block_values, _ = step_functions(risk_sets, list(timings.values()), model.spec.extension.max_blocks)
    coefficients = model.coefficients_at(ends, dict(zip(timings, block_values, strict=True)))
    width = coefficients.shape[1]
    schedule = Schedule(np.searchsorted(ends, risk_sets.step_time) if len(ends) > 1 else 0, coefficients, np.eye(width))
    total = likelihood(risk_sets, model.spec.ties, np.ones(width), schedule).log_likelihood()
    return total / (len(risk_sets.time) if risk_sets.weight is None else float(risk_sets.weight.sum()))


def _concordance(model: Fitted, rows: CoxData) -> float:
    sample, size = rows.sample, len(rows.sample.time)
    if sample.entry is not None:
        raise InputError("The concordance index takes no entry times. Use scoring_method='log_likelihood'.")
    risk = risk_scores(model, population_of(model, rows))
    time = sample.time
    if model.spec.subdistribution and sample.competing is not None:  # such a row outlasts every event of the cause
        time = np.where(sample.competing, np.inf, time)
    weight = np.ones(size) if sample.weight is None else sample.weight
    concordant, comparable = concordant_pairs(risk, time, sample.event, weight).sum(axis=1)
    if not comparable:
        raise NotEstimableError("No row outlasts an event, so there is no concordance. Score more rows.")
    return float(concordant / comparable)
