"""A pipeline that ends in a FlexibleCox."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ..._core.errors import InputError
from ..._input.columns import as_frame, is_frame
from ..._input.sample import is_xy_pair
from .._design.data import CoxData
from .._design.encoder import of_numbers
from ._pipeline import in_output_units, trace_pipeline
from ._steps import Transformed, read_steps


def from_piped_flexible(model: Any, data: Any, steps: Any) -> CoxData:
    """The model's training rows, in terms of the steps' inputs if its added terms do not depend on their units."""
    rows, spec = data[0] if is_xy_pair(data) else data, model._model.spec
    if not is_xy_pair(data) and not is_frame(data):
        raise InputError("data must be a frame, or (X, y) with scikit-survival's y.")
    features = read_steps(steps, list(spec.design.encoder.levels), rows)
    outputs = features.unchecked(rows).reset_index(drop=True)
    if is_xy_pair(data):
        cox_data = model._training_rows((outputs, data[1]))
    else:
        others = as_frame(data).reset_index(drop=True)
        cox_data = model._training_rows(outputs.join(others.loc[:, others.columns.difference(outputs.columns)]))

    design, extension = cox_data.design, spec.extension
    if cox_data.rows is None and extension.same_columns(type(extension)()):
        numbers = replace(cox_data, design=of_numbers(design.columns, design.names))
        traced = trace_pipeline(numbers, replace(features, names=design.names, encoder=design.encoder), rows)
        # A change over time belongs to the term, or else the output, that now has the same columns.
        names = {tuple(positions): name for name, positions in (traced.design.groups | traced.design.terms).items()}
        timings = {names.get(tuple(design.named[term])): timing for term, timing in extension.timings.items()}
        if None not in timings:
            return traced.with_options(extension=replace(extension, timings=timings))
    inputs = as_frame(rows) if is_frame(rows) else pd.DataFrame(rows).add_prefix("x")
    reason = "The FlexibleCox has terms that are defined on the pipeline's outputs"
    return in_output_units(cox_data, Transformed(features), inputs, reason)
