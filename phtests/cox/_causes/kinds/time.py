"""An effect that changes with time: a term's, a set of dummies', or that of a curve or a product."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._thresholds.check import MOST_STRATA
from ...._thresholds.cox import SEARCH_BLOCKS
from ..._design.data import Part
from ..._design.extension import SCORE, Extension
from ..._design.time_functions import Periods, TimeBasis
from ..._likelihood.smoothing import AddedColumns
from ..kind import CauseKind, LargerFit, PValues
from ..scope import Candidate, Step
from ..sizes import usual_width
from ..time_shapes import TimeProfile, own_baseline, timing_df


def with_timings(extension: Extension, timings: dict[Hashable, TimeBasis]) -> Extension:
    smooth = any(not isinstance(timing, Periods) for timing in timings.values())
    was_smooth = any(not isinstance(timing, Periods) for timing in extension.timings.values())
    blocks = SEARCH_BLOCKS if smooth and not was_smooth else None
    return replace(extension, timings=extension.timings | timings, max_blocks=extension.max_blocks or blocks)


class TimeVaryingEffect(CauseKind):
    """A subject is a term, or a `Part`: a curve or a product.

    A part is tested on the columns that it adds, but its function of time applies to its terms' columns too.
    """

    name = "time"
    alpha_fraction = 1.0
    is_over_time = True

    def terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        if not isinstance(subject, Part):
            return (subject,)
        return tuple(term for term in subject.terms if term in self.scope.base.design.named)

    def log_p_values(self, step: Step) -> dict[Hashable, float]:
        parts = [one.subject for one in step.settings if one.kind == self.name and isinstance(one.subject, Part)]
        return {
            subject: log_p
            for subject, log_p in step.tests.log_p_values.items()
            if not any(part != subject and self.overlaps(part, subject) for part in parts)
        }

    def p_values(self, step: Step, subject: Hashable, larger: LargerFit) -> PValues:
        table = step.tests.table
        return PValues(*table.iloc[list(table.index).index(subject)])

    def profile(self, step: Step, subject: Hashable) -> TimeProfile:
        if (key := (self.name, subject)) not in step.cache:
            tests = step.coarse_tests
            span = step.fit.sets.basis.span([str(subject) if isinstance(subject, Part) else subject])
            step.cache[key] = TimeProfile(tests.paths.grid, span, tests.trend.design_effect(subject))
        return step.cache[key]

    def size_limit(self, step: Step, subject: Hashable) -> float:
        sets, name = step.fit.sets, str(subject) if isinstance(subject, Part) else subject
        columns = [sets.data.design.columns[j] for j in sets.basis.terms[name]]
        if isinstance(subject, Part):  # no single column is interpretable, so take two standard deviations
            return self.profile(step, subject).size_limit(
                2 * np.sqrt(len(columns)) * np.eye(sets.basis.span([name]).shape[1])
            )
        widths = np.array([usual_width(column, sets.base.quantile_weights) for column in columns])
        return self.profile(step, subject).size_limit(widths[:, None] * sets.basis.to_columns(name))

    def _timing_key(self, subject: Hashable) -> Hashable:
        """The subject's key in `Extension.timings`, which is its group's if the given model has it vary in one."""
        if isinstance(subject, Part):
            return str(subject)
        named, given = self.scope.initial.fit.sets.basis.terms, self.scope.given.timings
        return next((name for name in given if set(named[subject]) <= set(named[name])), subject)

    def next_setting(self, step: Step, subject: Hashable) -> TimeBasis | None:
        key, named = self._timing_key(subject), step.fit.sets.basis.terms
        given = [set(named[name]) for name in self.scope.given.timings]
        if any(columns & set(named[key]) and columns - set(named[key]) for columns in given):
            return None
        return self.profile(step, subject).timing(beyond=timing_df(step.extension.timings.get(key)))

    def final_setting(self, step: Step, subject: Hashable, setting: TimeBasis) -> TimeBasis:
        profile = self.profile(step, subject).on_grid(step.fine_grid)
        if self._is_categorical(subject) and profile.is_irregular():
            return own_baseline(step.fit.sets)
        return profile.reconsider(setting)

    def _is_categorical(self, subject: Hashable) -> bool:
        """Whether the subject is a term whose columns have two values each, and are few enough to vary freely."""
        design = self.scope.base.design
        positions = design.named.get(self._timing_key(subject), ())
        return 0 < len(positions) < MOST_STRATA and all(len(pd.unique(design.columns[j])) == 2 for j in positions)

    def extend(self, extension: Extension, settings: dict[Hashable, TimeBasis]) -> Extension:
        timings = {self._timing_key(subject): timing for subject, timing in settings.items()}
        named = extension.design(self.scope.base.design.take(slice(1))).named
        taken = {j for name in timings for j in named[name]}
        others = {
            name: timing for name, timing in extension.timings.items() if name == SCORE or not taken & set(named[name])
        }
        return with_timings(replace(extension, timings=others), timings)

    def penalised_terms(self, subject: Hashable) -> list[AddedColumns]:
        return [AddedColumns("time", self._timing_key(subject))]

    def prerequisite(self, subject: Hashable) -> Candidate | None:
        if not isinstance(subject, Part):
            return None
        return (
            Candidate("curve", subject.terms[0]) if len(subject.terms) == 1 else Candidate("interaction", subject.terms)
        )

    def overlaps(self, subject: Hashable, other: Hashable) -> bool:
        return bool(self._covered(subject) & self._covered(other))

    def _covered(self, subject: Hashable) -> set[Hashable]:
        return {*self.terms(subject), ":".join(map(str, subject.terms))} if isinstance(subject, Part) else {subject}

    def complexity(self, setting: TimeBasis) -> int:
        return timing_df(setting)

    def grouping_terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        return subject.terms if isinstance(subject, Part) else (subject,)
