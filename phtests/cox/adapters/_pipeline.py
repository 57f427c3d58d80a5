"""A scikit-learn pipeline's outputs, traced back to the user's own columns by changing one column at a time."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, warn
from ..._input import coding
from ..._input.columns import Column, as_frame, is_frame
from ..._input.keys import hash_rows
from ..._stored import Stored
from ..._thresholds.adapters import MOST_ENCODED_LEVELS
from .._design.data import CoxData, Design, unused_name
from .._design.encoder import Encoder
from .._design.formula import level_codes
from .._design.relations import namesakes, straight_line
from .._design.row_wise import agree, alone, reproduces

_PROBES = 200  # rows, besides those in which an output is highest or lowest
_ROUNDING = 1e-6  # of an output's range: steps may work in single precision
_NOT_BY_ROW = "The pipeline's output for one row depends on the other rows, so it serves for the training rows only"


@dataclass(frozen=True)
class TracedSteps(Stored):
    """From the user's columns to the model's, in the dtypes that the steps were fitted to."""

    features: Any  # runs the steps on a table of all their inputs
    dtypes: dict[Hashable, Any]  # for each input
    levels: dict[Hashable, list[Any] | None]  # for each input that the model's columns depend on
    fillers: dict[Hashable, Any] = field(default_factory=dict)  # a value for each of the others
    # An output that has its input's name is converted back to its input's units: name → (intercept, slope).
    inverted_scalings: dict[Hashable, tuple[float, float]] = field(default_factory=dict)
    lines: dict[Hashable, tuple[Hashable, float]] = field(default_factory=dict)  # other outputs → (input, slope)

    _former_fields: ClassVar = {"undone": "inverted_scalings"}

    def variables(self, rows: Any, argument: str) -> dict[Hashable, Any]:
        """Values may be missing or new here, since a step may provide for that."""
        frame = _as_inputs(rows, list(self.dtypes), bool(self.features.inputs), argument)
        if missing := [name for name in self.levels if name not in frame]:
            raise InputError(f"{argument} lacks the model's columns {listing(missing)}. Add them.")
        return {name: _variable(frame[name], levels, argument) for name, levels in self.levels.items()}

    def columns(self, variables: dict[Hashable, Any]) -> list[np.ndarray]:
        size = len(next(iter(variables.values())))
        given = {name: np.full(size, filler) for name, filler in self.fillers.items()} | variables
        table = pd.DataFrame({name: _in_dtype(given[name], dtype) for name, dtype in self.dtypes.items()})
        outputs = {name: column.to_numpy() for name, column in self.outputs(table).items()}
        for name, (intercept, slope) in self.inverted_scalings.items():
            raw = (outputs[name] - intercept) / slope
            outputs[name] = np.where(np.isclose(raw, variables[name], 0, _ROUNDING / abs(slope)), variables[name], raw)
        return list(outputs.values())

    def outputs(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.features(table if self.features.inputs else table.to_numpy())


@dataclass(frozen=True)
class WholeSteps(Stored):
    """The `prepare` for steps, such as ranking, whose outputs have a value for the training rows only."""

    features: Any
    identity: int

    @property
    def inputs(self) -> list[Hashable]:
        return self.features.inputs

    def __call__(self, rows: Any) -> pd.DataFrame:
        outputs = self.features.unchecked(rows)
        if hash_rows([column for _, column in outputs.items()]) != self.identity:
            raise InputError(
                f"{_NOT_BY_ROW}. Use a step that learns from the training rows, such as QuantileTransformer."
            )
        return outputs.reset_index(drop=True)


def trace_pipeline(data: CoxData, features: Any, rows: Any) -> CoxData:
    """The model in terms of the steps' inputs. If they cannot stand for its columns, it is kept, with a note."""
    inputs = features.inputs or [f"x{j}" for j in range(np.shape(rows)[1])]
    frame = _as_inputs(rows, inputs, bool(features.inputs), "data")[inputs].reset_index(drop=True)
    table = frame if features.inputs else rows if hasattr(rows, "toarray") else frame.to_numpy()
    outputs = [column.to_numpy() for _, column in features(table).items()]
    by_row = _row_by_row(features, table, frame, outputs)
    if by_row is None:
        return in_output_units(data, WholeSteps(features, hash_rows(outputs)), frame, _NOT_BY_ROW)
    if by_row.fixed_scalings:
        note = f"The pipeline shifts or scales {listing(by_row.fixed_scalings)} by the rows at hand."
        data = replace(data, notes=(*data.notes, f"{note} Here all rows are treated as the training rows were."))
    with suppress(InputError, TypeError, ValueError):
        if (traced := _in_terms_of_inputs(data, by_row, frame)) is not None:
            return traced
    return in_output_units(data, by_row, frame, "The pipeline's outputs cannot be traced to its input columns")


def in_output_units(data: CoxData, prepare: Any, inputs: pd.DataFrame, reason: str) -> CoxData:
    """The model in terms of the steps' outputs. It warns if one of them could be mistaken for an input."""
    note = f"{reason}. Terms and values are in the outputs' units."
    rows = inputs if data.rows is None else inputs.iloc[data.rows]
    if same_names := namesakes(data.design.variables, rows, "Give values on the scale of the pipeline's output."):
        warn(note := f"{note} That includes {listing(same_names)}, whose names are those of your own columns.")
    encoder = replace(data.design.encoder, prepare=prepare, namesakes=same_names)
    return replace(data, design=replace(data.design, encoder=encoder), notes=(*data.notes, note))


def _row_by_row(features: Any, table: Any, frame: pd.DataFrame, outputs: list[np.ndarray]) -> Any:
    """Features that give a row the same outputs alone as among the training rows; None if there are none."""

    def transform_rows(candidate: Any, rows: Any) -> list[np.ndarray]:
        subset = table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows]
        return [column.to_numpy(float) for _, column in candidate.unchecked(subset).items()]

    try:
        row_independent = np.all(
            [agree(transform_rows(features, rows), outputs, rows) for rows in alone(outputs)], axis=0
        )
    except (IndexError, ValueError):
        return None
    if row_independent.all():
        return features
    numbers = {
        position: column.to_numpy(float)
        for position, (_, column) in enumerate(frame.items())
        if column.dtype.kind in "biuf" and not column.hasnans and column.nunique() > 1
    }
    scalings = {}
    for j in np.flatnonzero(~row_independent):
        lines = [(position, *line) for position, raw in numbers.items() if (line := straight_line(raw, outputs[j]))]
        if len(lines) != 1:
            return None
        scalings[features.names[j]] = lines[0]
    features = replace(features, fixed_scalings=scalings)
    return features if reproduces(lambda rows: transform_rows(features, rows), outputs) else None


def _in_terms_of_inputs(data: CoxData, features: Any, frame: pd.DataFrame) -> CoxData | None:
    names, columns, inputs = data.design.names, data.design.columns, list(frame)
    steps = TracedSteps(features, dict(frame.dtypes), {})
    sources = _inputs_by_output(steps, frame, dict(zip(names, columns, strict=True)))
    complete = frame.notna().all(axis=1).to_numpy()
    if 1 < complete.sum() < len(frame):  # an imputer reads other columns, but only to fill a missing value
        when_complete = _inputs_by_output(
            steps, frame[complete], {n: c[complete] for n, c in zip(names, columns, strict=True)}
        )
        sources = {
            name: when_complete[name] if len(when_complete[name]) == 1 else used for name, used in sources.items()
        }
    if not all(sources.values()):
        return None

    levels, inverted_scalings, lines = {}, {}, {}
    for name in (name for name in inputs if any(name in used for used in sources.values())):
        outputs = {output: column for output, column in zip(names, columns, strict=True) if sources[output] == (name,)}
        levels[name] = _levels(frame[name], list(outputs.values()))
        for output, column in outputs.items() if levels[name] is None else ():
            if (line := straight_line(frame[name].to_numpy(float, na_value=np.nan), column)) is None:
                continue
            if output == name:
                inverted_scalings[output] = line
            else:
                lines[output] = name, line[1]
    fillers = {name: _filler(frame[name]) for name in inputs if name not in levels}
    steps = replace(steps, levels=levels, fillers=fillers, inverted_scalings=inverted_scalings, lines=lines)

    terms, groups, reads = _terms(sources)
    encoder = Encoder(levels, reads, pipeline=steps, picks=[features.names.index(name) for name in names])
    variables = steps.variables(frame if features.inputs else frame.to_numpy(), "data")
    intercepts, slopes = np.array([inverted_scalings.get(name, (0.0, 1.0)) for name in names]).T
    design = Design(encoder.columns(variables), names, terms, variables, encoder, groups)
    for rebuilt, original, intercept, slope in zip(design.columns, columns, intercepts, slopes, strict=True):
        if np.abs(intercept + slope * rebuilt - original).max() > 10 * _ROUNDING * np.ptp(original):
            return None

    initial, penalty = data.options.initial, data.options.penalty
    initial = None if initial is None else initial * slopes
    if penalty is not None:
        penalty = replace(penalty, ridge=penalty.ridge / slopes**2, lasso=penalty.lasso / np.abs(slopes))
    notes = data.notes
    if rescaled := [name for name in names if name in levels and name not in inverted_scalings]:
        notes += (f"The coefficients of {listing(rescaled)} are for the pipeline's output. Hazard ratios are not.",)
    return replace(data, design=design, notes=notes).with_options(initial=initial, penalty=penalty)


def _inputs_by_output(
    steps: TracedSteps, frame: pd.DataFrame, outputs: dict[Hashable, np.ndarray]
) -> dict[Hashable, Any]:
    """For each output, the inputs that change it when their values are permuted among the rows."""
    extremes = [pick(column) for column in outputs.values() for pick in (np.argmin, np.argmax)]
    probe = frame.iloc[np.union1d(extremes, np.linspace(0, len(frame) - 1, _PROBES).astype(int))].reset_index(drop=True)
    before, order = steps.outputs(probe), np.random.default_rng(0).permutation(len(probe))
    permutation = np.empty_like(order)
    permutation[order] = np.roll(order, 1)  # one cycle, so any two different values meet somewhere
    sources: dict[Hashable, Any] = dict.fromkeys(outputs, ())
    for name in frame:
        changed = probe.copy()
        changed[name] = probe[name].iloc[permutation].reset_index(drop=True)
        after = steps.outputs(changed)
        for output, column in outputs.items():
            if np.abs(after[output] - before[output]).max() > _ROUNDING * np.ptp(column):
                sources[output] += (name,)
    return sources


def _terms(sources: dict[Hashable, Any]) -> tuple[dict[Hashable, list[int]], dict[Hashable, list[int]], dict[Any, Any]]:
    """The outputs of one input are its term, and keep their own names as groups. Any other output is a term."""
    terms: dict[Hashable, list[int]] = {}
    reads, inputs = {}, {name for used in sources.values() for name in used}
    for position, (output, used) in enumerate(sources.items()):
        term = (
            used[0]
            if len(used) == 1
            else unused_name(f"{output} (output)" if output in inputs else str(output), inputs)
        )
        terms.setdefault(term, []).append(position)
        reads[term] = used
    groups = {output: [position] for position, output in enumerate(sources) if output not in {*terms, *inputs}}
    return terms, groups, reads | {output: sources[output] for output in groups}


def _levels(column: pd.Series, outputs: list[np.ndarray]) -> list[Any] | None:
    """None for a number, unless the steps give each of its values a column."""
    present = column.dropna()
    if column.dtype.kind in "biuf":
        count = present.nunique()
        if not 2 < count <= min(len(outputs) + 1, MOST_ENCODED_LEVELS) or any(len(pd.unique(x)) > 2 for x in outputs):
            return None
    values = present.array if isinstance(present.dtype, pd.CategoricalDtype) else present.to_numpy()
    return coding.as_labels(Column("data", column.name, values))[1]


def _filler(column: pd.Series) -> Any:
    """A value that the steps accept, and that identifies nobody."""
    counts = column.value_counts()
    if len(counts) and counts.iloc[0] > 1:
        return counts.index[0]
    return column.median() if column.dtype.kind in "biuf" else ""


def _as_inputs(rows: Any, inputs: list[Hashable], by_name: bool, argument: str) -> pd.DataFrame:
    if is_frame(rows) and (by_name or set(inputs) <= set(as_frame(rows))):
        return as_frame(rows)
    matrix = np.asarray(as_frame(rows) if is_frame(rows) else rows)
    if matrix.ndim != 2 or matrix.shape[1] != len(inputs):
        raise InputError(f"{argument} has shape {matrix.shape}, but the model's pipeline takes {listing(inputs)}.")
    return pd.DataFrame(matrix, columns=inputs).infer_objects()


def _variable(column: pd.Series, levels: list[Any] | None, argument: str) -> Any:
    if levels is None:
        numbers, present = np.full(len(column), np.nan), column.notna().to_numpy()
        if present.any():
            numbers[present] = coding.as_numbers(Column(argument, column.name, np.asarray(column[present])))
        return numbers
    unseen = pd.unique(column[(level_codes(column, levels) < 0) & column.notna()]).tolist()
    if unseen:
        warn(f"{argument} has levels of {column.name!r} that the model has not seen: {listing(unseen)}.")
    return pd.Categorical.from_codes(level_codes(column, levels + unseen), pd.Index(levels + unseen, dtype=object))


def _in_dtype(values: Any, dtype: Any) -> pd.Series:
    """In the training dtype, if that can hold them."""
    series = pd.Series(np.asarray(values)).infer_objects()
    try:
        cast = series.astype(dtype)
    except (TypeError, ValueError):
        return series
    return cast if (cast.astype(object).eq(series.astype(object)) | (cast.isna() & series.isna())).all() else series
