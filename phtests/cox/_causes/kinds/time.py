"""An effect that changes with time: a term's, a set of dummies', or that of a curve or a product."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...._core.words import joined
from ...._thresholds.check import FIRM_Z, TURN
from ...._thresholds.cox import SEARCH_BLOCKS
from ..._design.data import Part
from ..._design.extension import SCORE, Extension
from ..._design.time_functions import Periods, Timing
from ..._likelihood.smoothing import Addition
from ..kind import Evidence, Kind, Suspect
from ..search import Step
from ..sizes import Size, Sizer, extremes, quoted, said, usual_width
from ..time_shapes import SHOWN_PERIODS, Course, cut_after, even_edges, size_of

_TITLES = {
    "fades": "The effect of {} fades.",
    "grows": "The effect of {} grows.",
    "reverses": "The effect of {} reverses.",
    "rises then falls": "The hazard ratio of {} rises then falls.",
    "falls then rises": "The hazard ratio of {} falls then rises.",
    "changes": "The effect of {} changes with time.",
}


@dataclass(frozen=True)
class Change(Size):
    cuts: list[float]
    pattern: str
    per_unit: pd.DataFrame


def with_timings(extension: Extension, timings: dict[Hashable, Timing]) -> Extension:
    smooth = any(not isinstance(timing, Periods) for timing in timings.values())
    was_smooth = any(not isinstance(timing, Periods) for timing in extension.timings.values())
    blocks = SEARCH_BLOCKS if smooth and not was_smooth else None
    return replace(extension, timings=extension.timings | timings, max_blocks=extension.max_blocks or blocks)


class OverTime(Kind):
    """A subject is a term, or a `Part`. A part is tested by what it adds, and mended together with its terms."""

    name, position, share, is_over_time, mend_words = "time", 3, 1.0, True, "this change"

    def terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        if not isinstance(subject, Part):
            return (subject,)
        return tuple(term for term in subject.terms if term in self.search.base.design.named)

    @staticmethod
    def in_words(subject: Any) -> str:
        if not isinstance(subject, Part):
            return f"a change over time in {subject}"
        return f"a change over time in the {_called(subject)}"

    def strengths(self, step: Step) -> dict[Hashable, float]:
        parts = [one.subject for one in step.settings if one.kind == self.name and isinstance(one.subject, Part)]
        return {
            subject: strength
            for subject, strength in step.tests.strength.items()
            if not any(part != subject and self.overlaps(part, subject) for part in parts)
        }

    def evidence(self, step: Step, subject: Hashable, richer: Step | None) -> Evidence:
        table = step.tests.table
        return Evidence(*table.iloc[list(table.index).index(subject)])

    def _course(self, step: Step, subject: Hashable) -> Course:
        if (key := (self.name, subject)) not in step.memo:
            tests = step.coarse_tests
            span = step.fit.sets.basis.span([str(subject) if isinstance(subject, Part) else subject])
            step.memo[key] = Course(tests.paths.grid, span, tests.drift.design_effect(subject))
        return step.memo[key]

    def bound(self, step: Step, subject: Hashable) -> float:
        sets, name = step.fit.sets, str(subject) if isinstance(subject, Part) else subject
        columns = [sets.data.design.columns[j] for j in sets.basis.terms[name]]
        if isinstance(subject, Part):  # no one column means anything, so two standard deviations in any direction do
            return self._course(step, subject).bound(
                2 * np.sqrt(len(columns)) * np.eye(sets.basis.span([name]).shape[1])
            )
        widths = np.array([usual_width(column, sets.base.value_weights) for column in columns])
        return self._course(step, subject).bound(widths[:, None] * sets.basis.to_columns(name))

    def _key(self, subject: Hashable) -> Hashable:
        """Its name among the timings: that of a group, if the model as given lets it change in one."""
        if isinstance(subject, Part):
            return str(subject)
        named, given = self.search.as_given.paths.fit.sets.basis.terms, self.search.given.timings
        return next((name for name in given if set(named[subject]) <= set(named[name])), subject)

    def mend(self, step: Step, subject: Hashable) -> Timing | None:
        key, named = self._key(subject), step.fit.sets.basis.terms
        given = [set(named[name]) for name in self.search.given.timings]
        if any(columns & set(named[key]) and columns - set(named[key]) for columns in given):
            return None
        return self._course(step, subject).timing(beyond=size_of(step.extension.timings.get(key)))

    def reconsidered(self, step: Step, subject: Hashable, setting: Timing) -> Timing:
        return self._course(step, subject).finer(step.fine_grid).instead_of(setting)

    def extend(self, extension: Extension, settings: dict[Hashable, Timing]) -> Extension:
        timings = {self._key(subject): timing for subject, timing in settings.items()}
        named = extension.design(self.search.base.design.take(slice(1))).named
        taken = {j for name in timings for j in named[name]}
        kept = {name: own for name, own in extension.timings.items() if name == SCORE or not taken & set(named[name])}
        return with_timings(replace(extension, timings=kept), timings)

    def additions(self, subject: Hashable) -> list[Addition]:
        return [Addition("time", self._key(subject))]

    def needs(self, subject: Hashable) -> Suspect | None:
        if not isinstance(subject, Part):
            return None
        return Suspect("curve", subject.terms[0]) if len(subject.terms) == 1 else Suspect("interaction", subject.terms)

    def overlaps(self, subject: Hashable, other: Hashable) -> bool:
        return bool(self._covered(subject) & self._covered(other))

    def _covered(self, subject: Hashable) -> set[Hashable]:
        return {*self.terms(subject), ":".join(map(str, subject.terms))} if isinstance(subject, Part) else {subject}

    def outline(self, setting: Timing) -> int:
        return size_of(setting)

    def size(self, sizer: Sizer, subject: Hashable) -> Change:
        if not isinstance(subject, Part):
            return change_of(sizer, subject)
        variables = sizer.model.variables
        term = min(self.terms(subject), key=lambda term: not variables[sizer.model.variable(term)].discrete)
        return replace(change_of(sizer, term), title=f"The {_called(subject)} changes with time.")

    def grouped_by(self, subject: Hashable) -> tuple[Hashable, ...]:
        return subject.terms if isinstance(subject, Part) else (subject,)

    def advice(self, subjects: list[Hashable]) -> str:
        terms = list(dict.fromkeys(term for subject in subjects for term in self.terms(subject)))
        ratios = "ratio" if len(terms) == 1 else "ratios"
        return f"Report the hazard {ratios} of {joined(terms)} over time, not as one number: see model.hazard_ratio."


def change_of(sizer: Sizer, term: Hashable) -> Change:
    """A term's ratios by period. A spline's are its means within periods of equal numbers of events."""
    model, found = sizer.model, sizer.comparisons(term)
    times, events = sizer.sets.event_times
    if not isinstance(periods := model.extension.timings.get(model.timing_of(term)), Periods):
        edges = even_edges(events, SHOWN_PERIODS if periods else 3)
        periods = Periods([cut_after(sizer.sets, times[edge]) for edge in edges])
    contrasts = found.rows[:, None, model.column] * sizer.period_means(periods)  # (comparison, period, coefficient)
    starts, ends = np.array([-np.inf, *periods.cuts]), np.array([*periods.cuts, np.inf])
    seen = np.array([(own.events > 0) & (own.last > starts) & (own.first < ends) for own in found.overlaps])
    spread, leader = sizer.spread(contrasts, seen=seen)
    counts = np.bincount(periods.index(times), events)

    def table(key: str, names: list[Any], labels: list[str], rows: np.ndarray) -> pd.DataFrame:
        columns = {key: [name for name in names for _ in labels], "period": labels * len(names)}
        ratios = pd.DataFrame(model.ratios(np.concatenate(rows)))
        ratios.loc[~seen.ravel()] = np.nan
        return pd.DataFrame(columns | {"events": np.tile(counts, len(names))}).join(ratios)

    ratios = table("comparison", found.labels, periods.labels(4), contrasts)
    word = pattern(*model.estimate(contrasts[leader][seen[leader]]))
    own = ratios.iloc[leader * len(starts) :][: len(starts)].dropna()
    quotes = [f"{quoted(row)} {_during(row['period'], model.time_name)}" for _, row in _telling(own, word).iterrows()]
    throughout = " throughout" if sizer.given.timing_of(term) is None else " on average"
    start = said(found.labels[leader], found.as_given(leader), throughout)
    sentences = (
        [f"{start}; the data say {', but '.join(quotes) if len(quotes) < 3 else ', then '.join(quotes)}."]
        if quotes
        else []
    )
    per_unit = table("column", found.names, periods.labels(), contrasts / found.steps[:, None, None])
    title, ends = _TITLES[word].format(term), own["hazard_ratio"].to_numpy()
    if word == "grows" and (ends[0] - 1) * (ends[-1] - 1) < 0:  # it starts near 1, but on the other side
        title = f"The hazard ratio of {term} {'rises' if ends[-1] > 1 else 'falls'} with time."
    return Change(ratios, spread, title, sentences, periods.cuts, word, per_unit)


def _telling(periods: pd.DataFrame, word: str) -> pd.DataFrame:
    """The periods that show this pattern."""
    if word == "reverses" or periods.empty:
        return extremes(periods)
    ratios = periods["hazard_ratio"]
    turn = {"rises then falls": [ratios.idxmax()], "falls then rises": [ratios.idxmin()]}.get(word, [])
    return periods.loc[sorted({periods.index[0], *turn, periods.index[-1]})]


def _called(part: Part) -> str:
    return f"{'curve' if len(part.terms) == 1 else 'interaction'} of {joined(part.terms)}"


def _during(label: str, time_name: str) -> str:
    """A period's label, as part of a sentence."""
    for start in ("up to ", "after "):
        if label.startswith(start):
            return f"{start}{time_name} {label.removeprefix(start)}"
    return f"from {time_name} {label}"


def pattern(values: np.ndarray, errors: np.ndarray) -> str:
    """How log hazard ratios by period move, in a word or three. It is read from the estimates, as a reader would."""
    known = ~np.isnan(values)
    values, errors = np.clip(values[known], -50, 50), errors[known]
    if len(values) < 2 or not np.ptp(values) > 1e-9:
        return "changes"
    finite = values[np.isfinite(errors)]
    turn = TURN * (np.ptp(finite) if len(finite) > 2 else 0.0)
    hump, dip = values.max() - values[[0, -1]].max(), values[[0, -1]].min() - values.min()
    if max(hump, dip) > turn:
        return "rises then falls" if hump > dip else "falls then rises"
    z = np.where(np.isfinite(errors), values / errors, np.sign(values) * 2 * FIRM_Z)
    start, end = values[[0, -1]]
    if start * end < 0 and (min(z.max(), -z.min()) > FIRM_Z or min(abs(start), abs(end)) > TURN * abs(end - start)):
        return "reverses"
    return "grows" if abs(end) > abs(start) else "fades"
