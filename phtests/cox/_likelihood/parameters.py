"""The parametrisation of a model with time-varying coefficients."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._core.errors import NotEstimableError
from ..._core.matrices import NEGLIGIBLE
from .._design.extension import Extension
from .._design.time_functions import Periods, TimeBasis
from .risk_sets import RiskSets
from .schedule import Schedule
from .time_blocks import step_functions


class TimePart(NamedTuple):
    """The parameters of one term's change over time: one for each function and each direction of the term's span."""

    place: slice  # among all parameters, by (function, direction)
    mean: np.ndarray  # (function,): the functions of time as the user gave them, averaged over the events
    to_functions: np.ndarray  # (given function, orthonormal function)
    to_columns: np.ndarray  # (the term's column, direction)


class Parameters:
    """Well-conditioned parameters θ for an extended model, and the linear maps from them to the user's coefficients.

    The first ones make each column's average coefficient over the events. The rest multiply functions of time that are
    centred and orthonormal over the events.

    Attributes
    ----------
    ends : (block,), each block's last event time
    share : (block,), its fraction of the events
    block_values : by term, (block, function), the step functions
    block_errors : by term, their relative error (see `StepFunctions`)
    schedule : the map from θ to the whitened coefficients β(t)
    time_parts : a `TimePart` for each term that changes
    names : of the user's coefficients
    column : (coefficient,), the column that each multiplies
    to_user : (coefficient, parameter)
    components : (component, parameter); a column's squared components add up to its mean squared coefficient
    component_column : (component,), the column that it belongs to
    function : (component,), the number of its function of time, or 0 for the average
    """

    def __init__(self, sets: RiskSets, extension: Extension) -> None:
        basis, timings = sets.basis, extension.timings
        times, events = sets.event_times
        self.ends, block_means, errors = step_functions(sets, list(timings.values()), extension.max_blocks)
        self.block_values, self.block_errors = (
            dict(zip(timings, block_means, strict=True)),
            dict(zip(timings, errors, strict=True)),
        )
        self.share = np.bincount(np.searchsorted(self.ends, times), events) / events.sum()

        # Collinear directions are parameters too, which only a penalty identifies. A column that is a combination of
        # the others has no average coefficient.
        combined = int(basis.combination is not None)
        unidentified = linalg.null_space(basis.mixing[:, : len(basis.names) - combined])
        unidentified = np.pad(unidentified, ((0, combined), (0, 0))) / basis.scale[:, None]
        average = np.hstack([basis.to_original, unidentified])  # (column, parameter)
        size = average.shape[1]
        functions = [np.ones((len(self.ends), size))]
        directions = [np.eye(len(basis.mixing), size)]
        components, owner = [average], list(range(len(average)))
        function = [0] * len(average)
        self.time_parts: dict[Hashable, TimePart] = {}
        for term, values in self.block_values.items():
            mean, span, to_columns = self.share @ values, basis.span([term]), basis.to_columns(term)
            to_functions = _orthonormaliser(term, values, self.share, times)
            count = len(to_functions) * span.shape[1]
            self.time_parts[term] = TimePart(slice(size, size + count), mean, to_functions, to_columns)
            size += count
            functions.append(np.repeat((values - mean) @ to_functions, span.shape[1], axis=1))
            directions.append(np.tile(span, len(to_functions)))
            components.append(np.kron(np.eye(len(to_functions)), to_columns))
            owner += basis.terms[term] * len(to_functions)
            function += np.repeat(function[-1] + 1 + np.arange(len(to_functions)), len(basis.terms[term])).tolist()
        block = np.searchsorted(self.ends, sets.step_time) if timings else 0
        self.schedule = Schedule(block, np.hstack(functions), np.hstack(directions))
        self.components, self.component_column = linalg.block_diag(*components), np.array(owner)
        self.function = np.array(function)

        by_column = {j: [(name, self.components[j])] for j, name in enumerate(basis.names)}
        for term, part in self.time_parts.items():
            for j, to_column in zip(basis.terms[term], part.to_columns, strict=True):
                changes = np.zeros((len(part.mean), size))  # (given function, parameter)
                changes[:, part.place] = np.kron(part.to_functions, to_column)
                constant = self.components[j] - part.mean @ changes
                by_column[j] = _named_coefficients(basis.names[j], timings[term], constant, changes)
        self.names = [name for rows in by_column.values() for name, _ in rows]
        self.column = np.array([j for j, rows in by_column.items() for _ in rows])
        self.to_user = np.array([row for rows in by_column.values() for _, row in rows])


def _orthonormaliser(term: Hashable, values: np.ndarray, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The matrix that makes the centred `values`, by (block, function), orthonormal under `weights`, by block."""
    _, singular_values, axes = np.linalg.svd(
        (values - weights @ values) * np.sqrt(weights)[:, None], full_matrices=False
    )
    if len(singular_values) < values.shape[1] or not singular_values[-1] > NEGLIGIBLE * np.abs(values).max():
        raise NotEstimableError(
            f"The function of time_varying[{term!r}] does not change enough over the event times, which run "
            f"from {times[0]:g} to {times[-1]:g}. Choose another, or fewer degrees of freedom."
        )
    return axes.T / singular_values


def _named_coefficients(
    name: Hashable, timing: TimeBasis, constant: np.ndarray, changes: np.ndarray
) -> list[tuple[Hashable, np.ndarray]]:
    """A column's coefficients, each with its row of `to_user`: one for each period, or a constant and its changes."""
    if isinstance(timing, Periods):
        names = [f"{name}: {label}" for label in timing.labels()]
        return list(zip(names, [constant, *(constant + changes)], strict=True))
    names = [f"{name} × {label}" for label in timing.labels()]
    return [(name, constant), *zip(names, changes, strict=True)]
