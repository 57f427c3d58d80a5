"""The training rows of a FlexibleCox, which it has kept or can read again by their names."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input.columns import as_frame, has_columns, is_frame
from ..._input.sample import is_xy_pair
from .._design.data import CoxData, fingerprint
from .._design.reading import read_cox
from .._design.roles import has_training_values
from .._design.strata import with_strata
from .._likelihood.grouped import likelihood
from .._likelihood.maximum import extended
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from ..adapters import read_complete_rows
from ..adapters._identity import alignment, check_rows, refuse_data, same_rows, unverified_note
from .fitted import Fitted


def from_flexible(fitted: Fitted, stored: CoxData | None, data: Any) -> CoxData:
    """The training rows in the order of `data`, with the model's options. `stored` are the rows that it holds."""
    spec, training = fitted.spec, fitted.training
    names, encoder = spec.source.names, spec.design.encoder
    outcome: Any = None
    if is_xy_pair(data):
        (data, outcome), names = data, {}
    size = len(next(iter(encoder.variables(data, "data").values())))
    frame = as_frame(data) if is_frame(data) else pd.DataFrame()
    present = {
        key: name
        for key, name in names.items()
        if has_columns(frame, name) and has_training_values(spec.source, key, frame, any_order=True)
    }
    arguments: dict[str, Any] = {"durations": np.ones(size) if outcome is None else outcome, "events": None} | present
    if "durations" not in present:
        arguments.pop("entry", None)
    if "entry" not in arguments:
        arguments.pop("id", None)
    arguments["weight_type"] = spec.weight_type
    arguments["cause"] = spec.cause if "events" in present else None
    read = read_cox(covariates=data, data=data if is_frame(data) else None, encoder=encoder, **arguments)
    read = read.with_options(subdistribution=spec.subdistribution)
    check_rows(len(read.sample.time), training.n_rows)

    unnamed = [key for key in ("durations", *sorted(training.arguments)) if key not in present]
    unnamed = [key for key in unnamed if outcome is None or key not in ("durations", "events")]
    if stored is None:
        if unnamed:
            raise InputError(
                "This model holds no rows, as after remove_data() or from a stored report, and data has no column for "
                f"its {listing(unnamed)}. Fit it again: model.fit_model(original_model, data)."
            )
        if fingerprint(read) != training.fingerprint:
            refuse_data("some of its values differ")
        design = replace(spec.design, columns=read.design.columns, variables=read.design.variables)
        rows = with_strata(replace(read, design=design))
        rows = rows.with_options(robust=spec.robust, penalised=spec.penalised, penalty=spec.penalty)
    else:
        rows = replace(stored.take(_positions(read, stored, unnamed)), rows=read.rows)
    notes = (unverified_note(f"it has no column for the model's {listing(unnamed)}"),) if unnamed else ()
    rows = replace(rows, source=replace(spec.source, lifelines=False), notes=notes)
    return rows.with_options(extension=spec.extension, ties=spec.ties, penalizer=spec.penalizer)


def rows_for_intervals(fitted: Fitted, stored: CoxData | None, data: Any) -> CoxData:
    """The rows that the model holds, or else those of `data`."""
    if stored is not None:
        return stored
    problem = "The intervals need the training rows, which this model does not hold."
    if data is None:
        raise InputError(f"{problem} Pass them as data=.")
    try:
        used = [*fitted.spec.design.encoder.levels, *fitted.spec.source.columns]
        return read_complete_rows(lambda rows: from_flexible(fitted, None, rows), data, lambda _: used).plain()
    except InputError as error:
        raise InputError(f"{problem} {error}") from error


def likelihood_of(fitted: Fitted, rows: CoxData) -> Likelihood:
    """The likelihood of the training rows, at the model's estimates."""
    spec = fitted.spec
    sets = extended(rows, spec.extension)
    return likelihood(sets, spec.ties, fitted.estimates.parameters, Parameters(sets, spec.extension).schedule)


def _positions(read: CoxData, stored: CoxData, unnamed: list[str]) -> np.ndarray:
    """Where each row that was `read` is among the `stored` ones. Rows that do not match are refused."""
    fields = {"durations": "time", "events": "event", "entry": "entry", "sample_weight": "weight", "strata": "stratum"}
    pairs = {key: (getattr(read.sample, name), getattr(stored.sample, name)) for key, name in fields.items()}
    pairs |= {"cluster": (read.cluster, stored.cluster), "offset": (read.offset, stored.offset)}
    if stored.options.subdistribution and "events" not in unnamed:
        pairs["competing events"] = read.sample.competing, stored.sample.competing
    columns = {
        f"values of {key}": pair
        for key, pair in pairs.items()
        if key not in unnamed and all(values is not None for values in pair)
    }
    for key in ("strata", "cluster"):  # their codes depend on the labels' type, but their sizes do not
        if (pair := columns.pop(f"values of {key}", None)) is not None:
            columns[f"sizes of {key}"] = tuple(np.bincount(codes)[codes] for codes in pair)
    for name, given, original in zip(stored.design.names, read.design.columns, stored.design.columns, strict=True):
        columns[f"values of {name!r}"] = given, original
    return alignment(*same_rows(columns))
