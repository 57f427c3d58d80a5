"""The arguments of an interval test's ``fit``, validated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, NotEstimableError
from .._input import coding
from .._input.columns import Column, Reader
from .._input.groups import read_groups
from .._input.ordering import sort_times
from .._stored import Stored


@dataclass(frozen=True)
class Intervals(Stored):
    """Each event lies in (lower, upper], or at both if they are equal. Rows are sorted, by stratum first."""

    lower: np.ndarray
    upper: np.ndarray  # infinite for right censoring
    group: np.ndarray
    stratum: np.ndarray  # codes from 0
    labels: tuple[Any, ...]  # reference first
    group_name: str
    time_name: str

    @property
    def strata(self) -> list[slice]:
        """The rows of each stratum."""
        ends = np.cumsum(np.bincount(self.stratum)).tolist()
        return [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]

    @property
    def sizes(self) -> np.ndarray:
        """Rows by (stratum, group)."""
        groups = len(self.labels)
        counts = np.bincount(self.stratum * groups + self.group, minlength=(self.stratum[-1] + 1) * groups)
        return counts.reshape(-1, groups)

    @property
    def events(self) -> np.ndarray:
        """The number of events in each group."""
        return np.bincount(self.group[np.isfinite(self.upper)], minlength=len(self.labels))

    def pair(self, first: int, second: int) -> "Intervals":
        """The rows of two groups, with `first`, the earlier, as the reference."""
        rows = (self.group == first) | (self.group == second)
        if not np.isfinite(self.upper[rows]).any():
            raise NotEstimableError("Neither has an event, so there is nothing to compare.")
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            group=(self.group[rows] == second).astype(np.intp),
            stratum=np.unique(self.stratum[rows], return_inverse=True)[1],
            labels=(self.labels[first], self.labels[second]),
        )


class _IntervalReader(Reader):
    def allowing_missing(self, argument: str, value: Any) -> Column:
        """As `one`, but missing and infinite values are let through."""
        if value is None:
            return self.one(argument, value)
        if self.is_name(value):
            value = self._named(argument, value)
            if self._indexed:
                self.align(argument, value.index)
        elif isinstance(value, pd.Series | pd.DataFrame):
            self.align(argument, value.index)
        column = self._column(argument, value)
        self._match_length(column)
        return replace(column, values=np.asarray(column.values))


def read_intervals(lower: Any, upper: Any, groups: Any, strata: Any, data: Any, reference: Any) -> Intervals:
    reader = _IntervalReader(data)
    starts, ends = reader.allowing_missing("lower", lower), reader.allowing_missing("upper", upper)
    low, high = _times(starts, ends)
    # Read here first, so that a wrong length or index is reported against `lower`.
    reader.several("groups", groups)
    if strata is not None:
        reader.several("strata", strata)
    sample = read_groups(low, None, groups, strata=strata, data=data, reference=reference)
    assert sample.group is not None
    stratum = np.zeros(len(low), np.intp) if sample.stratum is None else sample.stratum
    order = np.lexsort((sample.group, high, low, stratum))
    return Intervals(
        lower=low[order],
        upper=high[order],
        group=sample.group[order].astype(np.intp),
        stratum=stratum[order].astype(np.intp),
        labels=sample.labels,
        group_name=sample.group_name,
        time_name="time (days)" if coding.is_timedelta(starts) else "time",
    )


def _times(starts: Column, ends: Column) -> tuple[np.ndarray, np.ndarray]:
    """Both ends as floats, with the differences that only rounding made removed."""
    starts.refuse(
        pd.isna(starts.values) | _is_infinite(starts.values),
        "missing or infinite values",
        "Give the last time at which the subject was known to be free of the event: 0 if it had happened by the "
        "first visit. If nothing is known of a subject, drop that row yourself.",
    )
    low = coding.as_times(starts)
    not_a_flag = (
        "upper is the time by which the event had happened, not an event flag: pass infinity where none was seen."
    )
    if ends.values.dtype == bool:
        raise InputError(f"{ends} holds True and False. {not_a_flag}")
    finite = ~(pd.isna(ends.values) | _is_infinite(ends.values))
    if not finite.any():
        raise NotEstimableError(f"{ends} is infinite or missing in every row, so there are no events to compare.")
    # Censored rows are filled with a finite value, and not dropped, so that messages give the user's row numbers.
    filled = replace(ends, values=np.where(finite, ends.values, ends.values[finite][:1]))
    if coding.is_timedelta(filled) != coding.is_timedelta(starts):
        raise InputError(f"{starts} and {ends} must both be timedeltas or both be numbers. Convert one of them.")
    high = coding.as_numbers(filled)
    censoring = "For a subject with no event, upper is infinite or missing."
    ends.refuse(finite & (high < 0), "negative times", censoring)

    order, ordered = sort_times(np.concatenate([low, high[finite]]) + 0.0)  # the sum turns −0 into 0
    merged = np.empty_like(ordered)
    merged[order] = ordered
    low, high = merged[: len(low)], np.full(len(low), np.inf)
    high[finite] = merged[len(low) :]
    fix = (
        not_a_flag
        if np.isin(high, (0, 1)).all()
        else f"Each event lies in (lower, upper]: are they swapped? {censoring}"
    )
    ends.refuse(high < low, f"reversed intervals, which end before {starts},", fix)
    return low, high


def _is_infinite(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "OU":  # R writes "Inf"
        return np.isin(np.char.lower(np.char.strip(values.astype(str))), ("inf", "infinity"))
    return np.isposinf(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
