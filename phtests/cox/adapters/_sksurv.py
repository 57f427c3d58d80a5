"""scikit-survival's CoxPHSurvivalAnalysis, which keeps its baseline hazard but no column names for the outcome."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._input import coding
from ..._input.columns import Reader, as_frame
from ..._input.sample import Sample, is_structured, read_outcomes, split_structured
from .._engine.data import CoxData, Design, refuse_data


def from_sksurv(model: Any, data: Any) -> CoxData:
    if not hasattr(model, "coef_"):
        raise InputError("model is not fitted. Call CoxPHSurvivalAnalysis().fit(X, y) first.")
    names = list(getattr(model, "feature_names_in_", []))
    if isinstance(data, tuple | list) and len(data) == 2 and is_structured(data[1]):
        reader = Reader(data[0] if names and not isinstance(data[0], np.ndarray) else None)
        columns = reader.several("X", data[0] if reader.frame is None else names)
        candidates = iter([read_outcomes(reader, *split_structured(data[1], None, None)[:2])])
    elif names:
        reader = Reader(data)
        columns, candidates = reader.several("covariates", names), _outcomes(model, reader, names)
    else:
        raise InputError("model was fitted without column names. Pass data=(X, y), as given to its fit.")
    if len(columns) != len(model.coef_):
        refuse_data(f"it has {len(columns)} covariates and the model has {len(model.coef_)}")

    names = names or [f"x{j}" for j in range(len(columns))]
    design = Design.of_columns([coding.as_numbers(column) for column in columns], names)
    risk = np.exp(sum(beta * column for beta, column in zip(model.coef_, design.columns, strict=True)))
    for sample in candidates:
        if _gives_baseline(model, sample, risk):
            return CoxData(sample, design, coefficients=model.coef_, penalised=bool(np.any(model.alpha)))
    refuse_data("it does not reproduce the model's baseline hazard (a frame needs the time and event columns too)")


def _outcomes(model: Any, reader: Reader, features: list[str]) -> Iterator[Sample]:
    """Each pair of columns that could be the outcome. Only one that reproduces the baseline hazard is used."""
    rest = as_frame(reader.frame).drop(columns=features).select_dtypes(["number", "bool"])
    for time in [name for name in rest if np.array_equal(np.unique(rest[name]), model.unique_times_)]:
        for event in [name for name in rest if rest[name].isin([0, 1]).all() and rest[name].any()]:
            yield read_outcomes(reader, time, event)


def _gives_baseline(model: Any, sample: Sample, risk: np.ndarray) -> bool:
    times, slot = np.unique(sample.time, return_inverse=True)
    hazard = np.cumsum(np.bincount(slot, sample.event) / np.bincount(slot, risk)[::-1].cumsum()[::-1])
    stored = model.cum_baseline_hazard_
    # Its running subtraction loses digits late in follow-up.
    return np.array_equal(times, stored.x) and np.allclose(hazard, stored.y, rtol=1e-6, atol=0)
