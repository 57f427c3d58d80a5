"""New rows for a fitted FlexibleCox: their columns, strata and offsets."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, warn
from ..._input import coding
from ..._input.columns import Column, Reader, as_frame, has_columns, is_frame
from ..._input.ordering import LOOSEST_TIE
from ..._input.sample import is_xy_pair
from .._design.data import CoxData
from .._design.roles import warn_if_assumed
from .._design.strata import strata_names
from .fitted import Fitted
from .risk import within_ceiling
from .time_grid import Population

_MOST_NAMED = 3  # problems listed in one warning


class Rows:
    """A user's table, read with a model's encoding. `argument` is the name that messages give to it.

    If the table turns out to be the `training` rows, in order, they supply any strata, offsets or weights for which it
    has no column. With `by_name`, the caller has no arguments for strata and offsets, so errors do not suggest them.
    """

    def __init__(
        self, model: Fitted, rows: Any, argument: str, training: CoxData | None = None, by_name: bool = False
    ) -> None:
        self.by_name = by_name
        if isinstance(rows, tuple) and is_xy_pair(rows):
            rows = rows[0]
        rows = model.spec.design.encoder.as_table(rows)
        if training is not None and _has_dropped_rows(model, rows, training):
            warn(f"{argument} has rows with missing values, which the model left out. They are left out here too.")
            rows = as_frame(rows).iloc[training.rows]
        self.model, self.argument, self.reader = model, argument, Reader(rows if is_frame(rows) else None)
        self.variables = model.spec.design.encoder.variables(rows, argument)
        self.size = len(next(iter(self.variables.values())))
        self.index = rows.index if isinstance(rows, pd.DataFrame | pd.Series) else pd.RangeIndex(self.size)
        self.reader.one(argument, np.zeros(self.size))  # so that later arguments must have this length
        self.training = training if training is not None and self._matches(training) else None

    def _matches(self, training: CoxData) -> bool:
        if self.size != len(training.sample.time):
            return False
        pairs = zip(self.model.spec.design.encoder.columns(self.variables), training.design.columns, strict=True)
        return all(np.abs(new - old).max() <= 1e-6 * np.abs(old).max() for new, old in pairs)

    def warn_if_extrapolating(
        self,
        population: Population | None,
        times: np.ndarray,
        fixed: dict[Hashable, Any] | None = None,
        argument: str = "times",
    ) -> None:
        """Warn if predictions for these rows at these times extrapolate beyond the training data.

        Without `population`, the times are not compared with the follow-up. `argument` is the times' name.
        """
        model, variables = self.model, self.variables | (fixed or {})
        problems = model.extrapolations(variables, times.max(keepdims=True))
        for dummies in model.spec.design.encoder.dummies.values():
            if outside := np.count_nonzero(dummies.outside(variables)):
                problems.append(f"{outside:,} rows are not in exactly one level of {listing(dummies.members)}")
        warn_if_unsupported(problems)
        if population is None:
            return

        summary, latest = model.training, times.max() / (1 + LOOSEST_TIE)
        if latest > summary.follow_up:
            warn(
                f"{argument} runs past the end of follow-up, {summary.follow_up:g}. The hazard is taken to be zero "
                "from there."
            )
        elif summary.strata is not None and (ends := summary.stratum_ends) is not None:
            present = np.unique(population.stratum)
            if len(short := present[ends[present] < latest]):
                first = short[ends[short].argmin()]
                others = f", and of {len(short) - 1:,} more" if len(short) > 1 else ""
                warn(
                    f"Time {times.max():g} is past the follow-up of the stratum {listing(summary.strata[first])}, "
                    f"which ends at {ends[first]:g}{others}. A stratum's hazard is taken to be zero from its own end, "
                    "so its survival is too high. Choose earlier times."
                )

    def columns(self, key: str, given: Any, from_training: Any) -> list[Column] | None:
        """The argument if it is given, else the model's column of that name, else the training values.

        The training values come first if the column's name is only assumed.
        """
        source, frame = self.model.spec.source, self.reader.frame
        if given is not None:
            return self.reader.several(key, given)
        values = () if self.training is None else from_training(self.training)
        stored = [Column(key, None, one) for one in values if one is not None]
        if frame is None or not has_columns(frame, source.names.get(key)):
            return stored or None
        warn_if_assumed(source, key, frame, column_is_used=not stored)
        return stored if stored and key in source.assumed else self.reader.several(key, source.names[key])

    def _required_columns(self, key: str, given: Any, from_training: Any) -> list[Column]:
        if key not in self.model.training.arguments:
            if given is not None:
                raise InputError(f"{key} is given, but the model has none. Leave it out.")
            return []
        if (columns := self.columns(key, given, from_training)) is None:
            name = self.model.spec.source.names.get(key)
            fix = f"Pass {key}=." if name is None else f"Add {name!r}, or pass {key}=."
            if self.by_name:
                fix = f"Fit it with {key}= the name of a column of data." if name is None else f"Add {name!r}."
            raise InputError(f"The model has {key}, but {self.argument} has no column for that. {fix}")
        return columns

    def population(self, strata: Any, offset: Any, fixed: dict[Hashable, Any] | None = None) -> Population:
        """The rows' design. The values in `fixed` replace a variable as a covariate, a stratum and an offset alike."""
        stratum, known, fixed = np.zeros(self.size, np.intp), self.model.training.strata, fixed or {}
        columns = self._required_columns("strata", strata, lambda training: training.strata)
        if columns and known is not None:
            if len(columns) != known.nlevels:
                raise InputError(f"strata has {len(columns)} columns, but the model's strata have {known.nlevels}.")
            names = strata_names(self.model.spec.source, len(columns))
            columns = [replace(c, values=fixed.get(name, c.values)) for name, c in zip(names, columns, strict=True)]
            stratum = _stratum_codes(self.model, [column.values for column in columns], columns[0])
            self.variables |= strata_as_variables(self.model, [column.values for column in columns])
        columns = self._required_columns("offset", offset, lambda training: [training.offset])
        offsets = [coding.as_numbers(column) for column in columns]
        if offsets and (name := self.model.spec.source.names.get("offset")) in fixed:
            offsets = [np.asarray(fixed[name], float)]
        x = self.model.columns(self.variables | fixed)
        return within_ceiling(self.model, Population(x, stratum, offsets[0] if offsets else np.zeros(self.size)))


def population_of(model: Fitted, rows: CoxData) -> Population:
    """Rows that have been read already, and whose design has the model's extended columns."""
    size = len(rows.sample.time)
    stratum = np.zeros(size, np.intp) if model.training.strata is None else _stratum_codes(model, list(rows.strata))
    offset = np.zeros(size) if rows.offset is None else rows.offset
    return within_ceiling(model, Population(np.array(rows.design.columns), stratum, offset))


def _stratum_codes(model: Fitted, strata: list[Any], named: Column | None = None) -> np.ndarray:
    """The index of each row's baseline hazard. `named` is the column that an error names."""
    known = model.training.strata
    assert known is not None
    codes = known.get_indexer(pd.MultiIndex.from_arrays([np.asarray(values, object) for values in strata]))
    labels = listing(label if len(label) > 1 else label[0] for label in known[:9])
    column = Column("strata", None, codes) if named is None else named
    column.refuse(codes < 0, "strata that the model has not seen", f"It has a baseline for {labels}.")
    return codes


def strata_as_variables(model: Fitted, strata: Any) -> dict[Hashable, Any]:
    """The columns of the strata that terms can interact with, by name."""
    named = zip(strata_names(model.spec.source, len(strata)), strata, strict=True)
    return {name: values for name, values in named if model.spec.design.encoder.is_stratum(name)}


def warn_if_unsupported(problems: list[str]) -> None:
    if problems:
        more = f"; and {len(problems) - _MOST_NAMED:,} more such" if len(problems) > _MOST_NAMED else ""
        warn(
            f"Some of these numbers go beyond the data: {'; '.join(problems[:_MOST_NAMED])}{more}. They rest on the "
            "form of the model alone."
        )


def _has_dropped_rows(model: Fitted, rows: Any, training: CoxData) -> bool:
    """Whether the table has missing values, though none in the rows that the model was fitted to."""
    if training.rows is None or not is_frame(rows):
        return False
    frame = as_frame(rows)
    names = [name for name in model.spec.design.encoder.levels if name in frame]
    complete = frame[names].notna().all(axis=1).to_numpy()
    return len(frame) > training.rows.max() and not complete.all() and bool(complete[training.rows].all())


def read_times(model: Fitted, times: Any, argument: str = "times") -> np.ndarray:
    column = Reader().one(argument, times if np.ndim(times) else [times])
    if coding.is_timedelta(column) and not model.training.in_days:
        raise InputError(f"{argument} holds timedeltas, but the durations were plain numbers. Use their unit.")
    return coding.as_times(column)
