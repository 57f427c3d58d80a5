"""statsmodels' PHReg results, which carry their own training arrays."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._input import coding
from ..._input.columns import Reader, as_frame
from ..._input.sample import read_outcomes
from .._engine.data import CoxData, Design, check_rows, refuse_data


def from_statsmodels(results: Any, data: Any) -> CoxData:
    model, reader = results.model, Reader()
    _check_frame(model, as_frame(data))
    sample = read_outcomes(reader, model.endog, model.status, model.strata)
    if model.entry is not None:
        sample = replace(sample, entry=_just_before(np.asarray(model.entry, float), sample.time))
    columns = [coding.as_numbers(column) for column in reader.several("covariates", model.exog)]
    names = list(model.exog_names)
    return CoxData(
        replace(sample, time_name=str(model.endog_names)),
        Design(columns, names, _terms(model, names)),
        cluster=None if model.groups is None else coding.crossed([reader.one("groups", model.groups)]),
        offset=None if model.offset is None else np.asarray(model.offset, float),
        coefficients=np.asarray(results.params, float),
        penalised=type(results).__name__.startswith("Regularized"),
    )


def _just_before(entry: np.ndarray, time: np.ndarray) -> np.ndarray | None:
    """PHReg counts a subject as at risk at its entry time; here risk starts after it."""
    if entry.max() <= time.min():
        return None
    exits = np.unique(time)
    position = np.searchsorted(exits, entry)
    earlier = np.append(0.0 if exits[0] > 0 else -1.0, exits)[position]
    return np.where(exits[position] == entry, (earlier + entry) / 2, entry)


def _terms(model: Any, names: list[str]) -> dict[Any, list[int]]:
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if spec is None:
        return {name: [j] for j, name in enumerate(names)}
    slices = getattr(spec, "term_name_slices", None) or spec.term_slices  # patsy, or formulaic
    terms = {
        str(term): [names.index(n) for n in spec.column_names[part] if n in names] for term, part in slices.items()
    }
    return {term: positions for term, positions in terms.items() if positions}


def _check_frame(model: Any, frame: pd.DataFrame) -> None:
    """The numbers come from the model, so a different frame would be tested in name only."""
    check_rows(len(frame), len(model.endog))
    training = getattr(model.data, "frame", None)
    if isinstance(training, pd.DataFrame):
        used = [name for name in training if str(name) in str(model.formula) or training[name].eq(model.status).all()]
        if not set(used) <= set(frame) or _fingerprint(frame[used]) != _fingerprint(training[used]):
            refuse_data("the columns of its formula or status differ")
        return
    # Arrays may have lost their names, so each must agree with some column in its sum and its product with time.
    numeric = frame.select_dtypes(["number", "bool"]).to_numpy(float).T
    ordered, ones = np.sort(model.endog), np.ones(len(frame))
    found = [numeric @ np.column_stack([ones, time]) for time in numeric if np.array_equal(np.sort(time), ordered)]
    if not found:
        refuse_data("no column holds its durations")
    arrays = list(zip(model.exog_names, model.exog.T, strict=True))
    for name, values in arrays if np.all(model.status) else [*arrays, ("status", model.status)]:
        wanted = np.asarray(values, float) @ np.column_stack([ones, model.endog])
        if not any(np.isclose(sums, wanted, rtol=1e-9).all(axis=1).any() for sums in found):
            refuse_data(f"no column matches the model's {name!r}")


def _fingerprint(frame: pd.DataFrame) -> int:
    return int(pd.util.hash_pandas_object(frame, index=False).sum())
