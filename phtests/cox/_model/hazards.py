"""The cumulative hazards of new rows, under one model or pooled over several, and what follows from them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, warn
from ..._input.columns import Reader, as_frame, is_frame
from ..._input.ordering import LOOSEST_TIE
from .fitted import Fitted
from .imputations import pooled_hazards
from .new_rows import Rows, read_times

TIME_ROUNDING = 1 + 1e-12  # a sum of two times that should be an event time may fall just short of it
_CHUNK_SIZE = 2**22  # times × rows at once


class Hazards:
    """The cumulative hazards of the rows `X`. `models` holds one model, or one for each imputed data set.

    `argument` is the name that messages give to `X`, and `by_name` is as in `Rows`.
    """

    def __init__(
        self, models: list[Fitted], X: Any, strata: Any, offset: Any, argument: str = "X", by_name: bool = False
    ) -> None:
        self.models, self.model = models, models[0]
        rows_by_model = [Rows(model, X, argument, by_name=by_name) for model in models]
        self.populations = [rows.population(strata, offset) for rows in rows_by_model]
        self.rows = rows_by_model[0]
        self.index, self.event_times = self.rows.index, np.unique(self.model.estimates.baseline.time)

    def times(self, times: Any) -> np.ndarray:
        return self.event_times if times is None else read_times(self.model, times)

    def by_row(self, argument: str, value: Any) -> np.ndarray:
        """A time for each row, from one time, one for each, or the name of a column."""
        if not isinstance(value, str) and np.ndim(value) == 0:
            return read_times(self.model, value, argument).repeat(self.rows.size)
        return read_times(self.model, self.rows.reader.one(argument, value).values, argument)

    def warn_if_extrapolating(self, times: np.ndarray, check_follow_up: bool = True, argument: str = "times") -> None:
        """Warn of covariate values, and optionally of times, that the training data do not cover."""
        self.rows.warn_if_extrapolating(self.populations[0] if check_follow_up else None, times, argument=argument)

    def warn_if_extrapolating_after(self, start: np.ndarray, times: np.ndarray) -> None:
        """The same warnings, for times that count from each row's `start`."""
        is_late = start.max() > self.model.training.follow_up
        self.warn_if_extrapolating(
            times + start.max(), argument="conditional_after" if is_late else "conditional_after + times"
        )

    def _by_model(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """Each model's H(t), as (time, row). `times` is (time,), which is much faster, or (time, row)."""
        for model, subjects in zip(self.models, self.populations, strict=True):
            evaluate = (
                model.estimates.baseline.cumulative if times.ndim == 1 else model.estimates.baseline.cumulative_by_row
            )
            yield evaluate(subjects.x, subjects.stratum, subjects.offset, times)

    def _at(self, times: np.ndarray) -> np.ndarray:
        return pooled_hazards(list(self._by_model(times)))

    def _between(self, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """H(end) − H(start), as (time, row). `start` has the shape of `ends[0]`."""
        times = np.concatenate([start[None], ends]) * TIME_ROUNDING
        return pooled_hazards([np.maximum(hazard[1:] - hazard[0], 0.0) for hazard in self._by_model(times)])

    def curves(self, times: Any, conditional_after: Any) -> tuple[np.ndarray, np.ndarray]:
        """The times, and the cumulative hazards as (time, row)."""
        times = self.times(times)
        if conditional_after is None:
            self.warn_if_extrapolating(times)
            return times, self._at(times)
        start = self.by_row("conditional_after", conditional_after)
        self.warn_if_extrapolating_after(start, times)
        if np.ptp(start) == 0:
            return times, self._between(start[0], times + start[0])
        return times, self._between(start, times[:, None] + start)

    def step_functions(self, conditional_after: Any) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """For each row: the times at which its cumulative hazard can jump, its values, and the end of follow-up.

        All count from the row's `conditional_after`, so rows need not share their times.
        """
        model, times = self.model, self.event_times
        ends = np.full(len(self.index), model.training.follow_up)
        if model.training.stratum_ends is not None:
            ends = model.training.stratum_ends[self.populations[0].stratum]
        self.warn_if_extrapolating(times, check_follow_up=False)  # each curve warns when it is read past its end
        if conditional_after is None:
            return [(times, hazard, end) for hazard, end in zip(self._at(times).T, ends, strict=True)]
        starts = self.by_row("conditional_after", conditional_after)
        hazards = self._between(starts, np.maximum(times[:, None], starts))
        first_jumps = np.searchsorted(times, starts * TIME_ROUNDING, side="right")
        return [
            (times[first:] - start, hazard[first:], end - start)
            for hazard, first, start, end in zip(hazards.T, first_jumps, starts, ends, strict=True)
        ]

    def time_to(self, target: float, conditional_after: Any) -> np.ndarray:
        """How long each row takes to reach this cumulative hazard, by bisection; infinite if it never does."""
        start = None if conditional_after is None else self.by_row("conditional_after", conditional_after)
        jumps = np.append(self.event_times, np.inf)
        low, high = np.zeros(len(self.index), np.intp), np.full(len(self.index), len(jumps) - 1)
        while (low < high).any():
            middle = (low + high) // 2
            hazard = self._at(jumps[None, middle]) if start is None else self._between(start, jumps[None, middle])
            reached = hazard[0] * TIME_ROUNDING >= target
            low, high = np.where(reached, low, np.minimum(middle + 1, high)), np.where(reached, middle, high)
        times = jumps[high]
        latest = times[np.isfinite(times)].max(initial=0.0 if start is None else start.max())
        self.warn_if_extrapolating(
            np.array([latest]), argument="conditional_after"
        )  # no event time is past the follow-up
        return times if start is None else times - start


def hazards_along_paths(
    models: list[Fitted], rows: Any, id: Any, start: Any, stop: Any, times: Any, strata: Any, offset: Any
) -> pd.DataFrame:
    """Each subject's cumulative hazard along its start-stop rows, as (time, subject).

    With H_r the cumulative hazard at row r's covariates, it is Σ_r H_r(clip(t, start_r, stop_r)) − H_r(start_r).
    """
    if not is_frame(rows):
        raise InputError(f"rows must be a frame with a row for each stretch of time; got {type(rows).__name__}.")
    hazards = Hazards(models, rows, strata, offset, "rows")
    subject, labels = pd.factorize(Reader(as_frame(rows)).one("id", id).values)
    start, stop = hazards.by_row("start", start), hazards.by_row("stop", stop)
    is_last = _last_rows(subject, labels, start, stop)
    grid = hazards.times(times)
    if times is None and (grid <= stop.max()).any():
        grid = grid[grid <= stop.max()]
    hazards.warn_if_extrapolating(grid)
    if n_short := np.count_nonzero(stop[is_last] * (1 + LOOSEST_TIE) < grid.max()):
        warn(
            f"The rows of {n_short:,} of {len(labels):,} subjects end before time {grid.max():g}. From there, their "
            "covariates are held at their last values."
        )

    # A row that starts at zero includes the events at zero, as a subject with one row does.
    edges = np.array([np.where(start > 0, start, -1.0), np.where(is_last, np.inf, stop)])
    order, by_model = np.argsort(subject, kind="stable"), []
    first_rows = np.searchsorted(subject[order], np.arange(len(labels)))
    for model, population in zip(models, hazards.populations, strict=True):
        sorted_rows = population.x[:, order], population.stratum[order], population.offset[order]
        at_start, at_stop = model.estimates.baseline.cumulative_by_row(*sorted_rows, edges[:, order])
        chunks = []
        for chunk in np.array_split(grid, min(len(grid), -(-len(grid) * len(order) // _CHUNK_SIZE))):
            increments = np.clip(model.estimates.baseline.cumulative(*sorted_rows, chunk), at_start, at_stop) - at_start
            chunks.append(np.add.reduceat(increments, first_rows, axis=1))
        by_model.append(np.vstack(chunks))
    return pd.DataFrame(pooled_hazards(by_model), index=grid, columns=pd.Index(labels))


def _last_rows(subject: np.ndarray, labels: Any, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Flags each subject's last row. Raises if a subject's rows have a gap or an overlap."""
    if (empty := stop <= start).any():
        row = int(empty.argmax())
        raise InputError(
            f"stop must be after start, but the row at position {row} has {start[row]:g} to {stop[row]:g}."
        )
    order = np.lexsort((start, subject))
    earlier, later = order[:-1], order[1:]
    same = subject[earlier] == subject[later]
    if (broken := same & ~np.isclose(stop[earlier], start[later], rtol=LOOSEST_TIE, atol=0)).any():
        first, second = earlier[broken.argmax()], later[broken.argmax()]
        raise InputError(
            f"rows has {'a gap' if stop[first] < start[second] else 'an overlap'} for id {labels[subject[first]]}: one "
            f"row stops at {stop[first]:g}, and the next starts at {start[second]:g}. Make each start the stop before."
        )
    is_last = np.ones(len(order), bool)
    is_last[earlier[same]] = False
    return is_last
