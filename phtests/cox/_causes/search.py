"""The search for why a Cox model fails, in which every kind of cause competes.

At each step the strongest significant cause joins the model. Then any cause that the rest explain leaves it. The
search stops once all that is left is shown to be negligible.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.errors import NotEstimableError, warn
from ..._nulls.resampling import Resampler
from ..._thresholds.check import CLOSE_RIVAL, CUT_BLOCKS, EVENTS_PER_PARAMETER, NEAR_TIE, RIVAL_LEVEL
from ..._thresholds.cox import SEARCH_BLOCKS
from .._design.extension import Extension
from .._design.tails import held
from .._likelihood.maximum import refit
from .._likelihood.partial import Likelihood
from .._scores.curve_trials import main_effects, whole_terms
from .._scores.grid import TimeGrid
from .._scores.new_columns import Additions
from .._scores.paths import ScorePaths
from .influence import heaviest_row
from .kind import KINDS, Evidence, Suspect
from .three_tests import ThreeTests

_REMEMBERED = 4_000_000  # rows × columns × models kept, so that no small model is fitted twice
_FINE_WORK = 50_000_000  # rows × columns × blocks
_PATH_TIMES = 1000  # a supremum gains almost nothing from more

Settings = dict[Suspect, Any]


def paths_as_given(fit: Likelihood, terms: list[Hashable] | None = None) -> ScorePaths:
    """By default for all that competes: a set of dummies as one term, and the model's own curves and products."""
    design = fit.sets.data.design
    return ScorePaths(fit, [*whole_terms(design), *design.parts] if terms is None else terms, _PATH_TIMES)


class Step:
    """One fit in the search: the model as given, with a setting for each of some causes."""

    def __init__(self, search: "Search", settings: Settings, fit: Likelihood) -> None:
        self.search, self.settings, self.fit = search, settings, fit
        self.extension: Extension = fit.sets.data.extension or Extension()
        self.memo: dict[Any, Any] = {}  # what each kind has worked out at this fit

    @cached_property
    def coarse_tests(self) -> ThreeTests:
        paths = ScorePaths(self.fit, [*self.search.terms, *self.extension.parts], SEARCH_BLOCKS)
        return ThreeTests(paths, self.search.resampler, coarse=True)

    @cached_property
    def fine_grid(self) -> TimeGrid:
        """For placing a cut."""
        blocks = min(CUT_BLOCKS, _FINE_WORK // self.fit.sets.z.size)
        return TimeGrid(self.fit, blocks) if blocks > 2 * SEARCH_BLOCKS else self.coarse_tests.paths.grid

    @property
    def tests(self) -> ThreeTests:
        return self.coarse_tests if self.settings else self.search.as_given

    @cached_property
    def additions(self) -> Additions:
        return Additions(self.fit)

    def strengths(self) -> dict[Suspect, float]:
        """Unadjusted log p-values, from the strongest down."""
        kinds = self.search.kinds.values()
        found = {Suspect(kind.name, one): value for kind in kinds for one, value in kind.strengths(self).items()}
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def gain_to(self, richer: "Step | None") -> float:
        """The likelihood ratio chi-square."""
        return 0.0 if richer is None else max(2 * (richer.fit.log_likelihood() - self.fit.log_likelihood()), 0.0)


@dataclass(frozen=True)
class Case:
    """What there is against one cause, with the others allowed for."""

    evidence: Evidence
    gain: float  # in chi-square
    rivals: tuple[Suspect, ...] = ()
    heaviest_row: int | None = None  # one that brings much of the gain, by its position in the data


@dataclass(frozen=True)
class Outcome:
    step: Step
    cases: dict[Suspect, Case]  # for each cause in the model
    unmended: list[Suspect]  # still significant, with no richer setting to be had
    left: list[Suspect]  # significant, but shown to be negligible


class Search:
    """A cause is negligible if its spread is within `margin`.

    Attributes
    ----------
    base : the rows, with the model's own columns
    design : those columns, with any outlying values set aside
    start : the step that the competition starts from
    """

    def __init__(self, as_given: ThreeTests, alpha: float, margin: float, resampler: Resampler) -> None:
        fit = as_given.paths.fit
        self.as_given, self.alpha, self.margin, self.resampler = as_given, alpha, margin, resampler
        self.base, self.terms = fit.sets.base, whole_terms(fit.sets.data.design)
        self.given: Extension = fit.sets.data.extension or Extension()
        self.design = held(self.base.design, self.given.limits)
        self.main_effects = main_effects(self.base.design)
        self.start = Step(self, {}, fit)
        self.kinds = {kind.name: kind(self) for kind in sorted(KINDS.values(), key=lambda kind: kind.position)}
        self._admitted: dict[Suspect, Case] = {}
        self._steps = {frozenset[Any](): self.start}

    def extension(self, settings: Settings) -> Extension:
        extension = self.given
        for name, kind in self.kinds.items():
            if own := {suspect.subject: setting for suspect, setting in settings.items() if suspect.kind == name}:
                extension = kind.extend(extension, own)
        return extension

    def step(self, settings: Settings, near: Step) -> Step:
        if (key := frozenset(settings.items())) not in self._steps:
            while len(self._steps) > 2 and len(self._steps) * near.fit.sets.z.size > _REMEMBERED:
                del self._steps[list(self._steps)[1]]
            self._steps[key] = Step(self, settings, refit(near.fit, self.extension(settings)))
        return self._steps[key]

    def displaced(self, settings: Settings, suspect: Suspect) -> list[Suspect]:
        kind, others = self.kinds[suspect.kind], [other for other in settings if other != suspect]
        return [other for other in others if other.kind == kind.name and kind.overlaps(suspect.subject, other.subject)]

    def gain(self, step: Step, suspect: Suspect) -> Step | None:
        """The model with this cause added or enriched; None if that cannot be fitted."""
        displaced = self.displaced(step.settings, suspect)
        kept = {other: setting for other, setting in step.settings.items() if other not in displaced}
        try:
            setting = self.kinds[suspect.kind].mend(step, suspect.subject)
            return None if setting is None else self.step(kept | {suspect: setting}, step)
        except NotEstimableError:
            return None

    def level(self, suspect: Suspect) -> float:
        return self.alpha * self.kinds[suspect.kind].share

    def evidence(self, step: Step, suspect: Suspect, richer: Step | None = None) -> Evidence:
        return self.kinds[suspect.kind].evidence(step, suspect.subject, richer)

    def is_negligible(self, step: Step, suspect: Suspect) -> bool:
        return self.kinds[suspect.kind].bound(step, suspect.subject) <= self.margin

    def run(self) -> Outcome:
        stuck: list[Suspect] = []
        for kind in self.kinds.values():
            for subject in kind.settled_first():
                self.start = self._with(self.start, Suspect(kind.name, subject), stuck) or self.start
        self.design = held(self.base.design, self.start.extension.limits)

        step, seen = self.start, set()
        while (outline := self._outline(step)) not in seen:
            seen.add(outline)
            step, cases = self._backward(self._forward(step, stuck))
        self._steps.clear()  # they refer back to the search, and would hold their rows until a garbage collection
        left = [suspect for suspect in self._candidates(step) if self.is_negligible(step, suspect)]
        return Outcome(step, cases, [suspect for suspect in stuck if suspect in step.settings], left)

    def _outline(self, step: Step) -> frozenset[Any]:
        return frozenset((suspect, self.kinds[suspect.kind].outline(own)) for suspect, own in step.settings.items())

    def _candidates(self, step: Step) -> list[Suspect]:
        """Those that look significant, from the strongest down."""
        return [
            suspect
            for suspect, strength in step.strengths().items()
            if strength <= np.log(self.alpha) + 1
            and self.kinds[suspect.kind].rough_p_value(step, suspect.subject) <= self.level(suspect)
        ]

    def changing(self, suspects: Iterable[Suspect]) -> set[Hashable]:
        """The terms whose hazard ratios these would change with time."""
        kinds = [(self.kinds[suspect.kind], suspect.subject) for suspect in suspects]
        return {term for kind, subject in kinds if kind.is_over_time for term in kind.terms(subject)}

    def _worth_a_fit(self, step: Step, candidates: list[Suspect]) -> list[Suspect]:
        """A negligible cause is, only if it is the first, or if it could explain away a weaker one that would count."""
        worth: list[Suspect] = []
        slight: list[Suspect] = []
        for suspect in candidates:
            if not step.settings or not self.is_negligible(step, suspect):
                worth += [*slight, suspect]
                slight = []
            elif self.changing([suspect]) - self.changing(step.settings):  # it would be a violation
                worth += [other for other in slight if not self.changing([other])]
            else:
                slight.append(suspect)
        return list(dict.fromkeys(worth))

    def _forward(self, step: Step, stuck: list[Suspect]) -> Step:
        while True:
            tried = self._worth_a_fit(step, [suspect for suspect in self._candidates(step) if suspect not in stuck])
            if step.settings and step.fit.sets.n_events < EVENTS_PER_PARAMETER * len(step.fit.beta):
                if any(self.evidence(step, suspect).p_value <= self.level(suspect) for suspect in tried):
                    warn("The search for causes stopped early, because there are too few events for more parameters.")
                return step
            if (richer := next(filter(None, (self._with(step, one, stuck) for one in tried)), None)) is None:
                return step
            step = richer

    def _with(self, step: Step, suspect: Suspect, stuck: list[Suspect]) -> Step | None:
        """The model with this cause, if it is significant. One that cannot be fitted joins `stuck`."""
        if (evidence := self.evidence(step, suspect)).p_value > self.level(suspect):
            return None
        # A curve that is too stiff in its tails seems to change with time, so it is made finer first.
        needed = self.kinds[suspect.kind].needs(suspect.subject)
        is_stiff = needed in step.settings and step.strengths().get(needed, 0.0) < np.log(RIVAL_LEVEL)
        if needed and is_stiff and (finer := self.gain(step, needed)) is not None:
            return finer
        if (richer := self.gain(step, suspect)) is None:
            stuck.append(suspect)
        else:
            self._admitted.setdefault(suspect, Case(evidence, step.gain_to(richer)))
        return richer

    def needed(self, step: Step) -> set[Suspect | None]:
        """The causes that others build on, as a changing curve does on the curve. They cannot be tested alone."""
        return {self.kinds[suspect.kind].needs(suspect.subject) for suspect in step.settings}

    def _backward(self, step: Step) -> tuple[Step, dict[Suspect, Case]]:
        needed = self.needed(step)
        cases = {suspect: self._admitted[suspect] for suspect in step.settings}
        for suspect in [one for one in step.settings if one not in needed and one not in self.start.settings]:
            try:
                without = self.step({other: own for other, own in step.settings.items() if other != suspect}, step)
            except NotEstimableError:  # the rest cannot stand without it
                continue
            if (evidence := self.evidence(without, suspect, step)).p_value > self.level(suspect):
                return self._backward(without)
            rivals = _rivals(suspect, without.strengths(), step)
            cases[suspect] = Case(evidence, without.gain_to(step), rivals, heaviest_row(without.fit, step.fit))
        return step, cases


def _rivals(suspect: Suspect, before: dict[Suspect, float], step: Step) -> tuple[Suspect, ...]:
    """Causes with nearly as much evidence, most of which goes once this one is allowed for; in a tie, any of it."""
    after, bar = step.strengths(), min(before[suspect] + CLOSE_RIVAL, np.log(RIVAL_LEVEL))
    mended = {*step.settings, *step.search.displaced(before, suspect)}

    def is_rival(other: Suspect) -> bool:
        lost = after.get(other, 0.0) - before[other]
        return lost > -before[other] / 2 or (lost > 0 and before[other] < before[suspect] + NEAR_TIE)

    return tuple(other for other, value in before.items() if value < bar and other not in mended and is_rival(other))
