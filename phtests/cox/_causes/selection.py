"""Forward-backward stepwise selection of the terms that a Cox model lacks, in which all kinds of cause compete.

Forward steps add the most significant candidate. Backward steps remove an added term that the others have made
non-significant. Selection stops once every significant candidate that is left is shown to be negligible.
"""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.errors import NotEstimableError, warn
from ..._nulls.resampling import Resampler
from ..._thresholds import check as thresholds
from .._design.data import CoxData
from .._design.extension import Extension
from .._likelihood.maximum import refit
from .influence import row_with_largest_gain
from .kind import PValues
from .kinds import CAUSE_KINDS
from .scope import Candidate, Scope, Settings, Step
from .three_tests import ThreeTests, score_paths, unpenalised_fit

_CACHED_CELLS = 4_000_000  # rows × columns × cached fits, so that no small model is fitted twice

MakeResampler = Callable[[int, int], Resampler]  # takes the numbers of path cells and of terms


@dataclass(frozen=True)
class SelectedTerm:
    """The evidence for one added term, adjusted for the other added terms."""

    p_values: PValues
    likelihood_ratio: float  # a chi-square
    rivals: tuple[Candidate, ...] = ()
    row_with_largest_gain: int | None = None  # its position in the data, if it brings much of the likelihood ratio


class ModelSpace:
    """Fits and tests the models within a scope. A candidate is negligible if its spread is within `margin`.

    The candidates that are `passed_over` count as not estimable.
    """

    def __init__(self, scope: Scope, margin: float, passed_over: frozenset[Candidate] = frozenset()) -> None:
        self.scope, self.margin, self.passed_over = scope, margin, passed_over
        self.kinds = {kind.name: kind(scope) for kind in CAUSE_KINDS}
        self.cached_fits: dict[frozenset[Any], Step] = {}

    def extension(self, settings: Settings) -> Extension:
        extension = self.scope.given
        for name, kind in self.kinds.items():
            if of_kind := {subject: setting for (other, subject), setting in settings.items() if other == name}:
                extension = kind.extend(extension, of_kind)
        return extension

    def fit(self, settings: Settings, near: Step) -> Step:
        """The model with these added terms. Newton's method starts from `near`."""
        if not settings:
            return self.scope.initial
        fits = self.cached_fits
        if (key := frozenset(settings.items())) not in fits:
            while len(fits) > 1 and (len(fits) + 1) * near.fit.sets.z.size > _CACHED_CELLS:
                del fits[next(iter(fits))]
            fits[key] = Step(self.scope, settings, refit(near.fit, self.extension(settings)))
        return fits[key]

    def add(self, step: Step, candidate: Candidate) -> Step | None:
        """The model with this term added or made more flexible; None if that cannot be fitted."""
        if candidate in self.passed_over:
            return None
        others = without(step.settings, *self.overlapping(step.settings, candidate))
        with suppress(NotEstimableError):
            if (setting := self.kinds[candidate.kind].next_setting(step, candidate.subject)) is not None:
                return self.fit(others | {candidate: setting}, step)
        return None

    def overlapping(self, others: Iterable[Candidate], candidate: Candidate) -> list[Candidate]:
        """Those of `others` that cannot be in one model with the candidate."""
        kind = self.kinds[candidate.kind]
        same_kind = [other for other in others if other != candidate and other.kind == candidate.kind]
        return [other for other in same_kind if kind.overlaps(candidate.subject, other.subject)]

    def prerequisite(self, candidate: Candidate) -> Candidate | None:
        return self.kinds[candidate.kind].prerequisite(candidate.subject)

    def prerequisites(self, step: Step) -> set[Candidate | None]:
        """The added terms that others build on, and that therefore cannot be removed or tested alone."""
        return {self.prerequisite(candidate) for candidate in step.settings}

    def varying_terms(self, candidates: Iterable[Candidate]) -> set[Hashable]:
        """The model's terms whose hazard ratios these candidates make vary with time."""
        over_time = [(kind, subject) for kind, subject in candidates if self.kinds[kind].is_over_time]
        return {term for kind, subject in over_time for term in self.kinds[kind].terms(subject)}

    def level(self, candidate: Candidate) -> float:
        return self.scope.alpha * self.kinds[candidate.kind].alpha_fraction

    def p_values(self, step: Step, candidate: Candidate, larger: Step | None = None) -> PValues:
        """The test for adding the candidate to `step`. `larger` is the model with it, if that has been fitted."""
        return self.kinds[candidate.kind].p_values(step, candidate.subject, lambda: larger or self.add(step, candidate))

    def log_p_values(self, step: Step, kinds: Iterable[str] = ()) -> dict[Candidate, float]:
        """Each candidate's unadjusted log p-value, from the smallest up. By default every kind has candidates."""
        log_p = {
            Candidate(name, subject): value
            for name in kinds or self.kinds
            for subject, value in self.kinds[name].log_p_values(step).items()
        }
        return dict(sorted(log_p.items(), key=lambda item: item[1]))

    def screened(self, step: Step, kinds: Iterable[str] = ()) -> list[Candidate]:
        """The candidates that are significant before any further fit, from the most significant down."""
        return [
            candidate
            for candidate, log_p in self.log_p_values(step, kinds).items()
            if log_p <= np.log(self.scope.alpha) + thresholds.SCREENING_SLACK
            and self.kinds[candidate.kind].screening_p_value(step, candidate.subject) <= self.level(candidate)
        ]

    def is_negligible(self, step: Step, candidate: Candidate) -> bool:
        return self.kinds[candidate.kind].size_limit(step, candidate.subject) <= self.margin


@dataclass(frozen=True)
class Selection:
    """The result of `select`.

    Attributes
    ----------
    final : the last model of the stepwise selection
    selected : the added terms of `final`, and any negligible change over time of another term
    settings : how each of those enters the repaired model
    unresolved : the selected terms that still misfit in the most flexible form that can be fitted
    negligible : the candidates that are significant at `final`, but within the margin
    """

    models: ModelSpace
    final: Step
    selected: dict[Candidate, SelectedTerm]
    settings: Settings
    unresolved: list[Candidate]
    negligible: list[Candidate]


def without(settings: Settings, *removed: Candidate) -> Settings:
    return {candidate: setting for candidate, setting in settings.items() if candidate not in removed}


def select(rows: CoxData, alpha: float, margin: float, make_resampler: MakeResampler, ties: str = "auto") -> Selection:
    """Choose the terms to add to the model of `rows`."""
    paths = score_paths(unpenalised_fit(rows, ties))
    return _select(ModelSpace(Scope(ThreeTests(paths, make_resampler(paths.cells, len(paths.terms))), alpha), margin))


def select_without(selection: Selection, candidate: Candidate) -> Selection:
    """Run the selection again, passing over this candidate too."""
    models, scope = selection.models, selection.models.scope
    return _select(ModelSpace(Scope(scope.given_tests, scope.alpha), models.margin, models.passed_over | {candidate}))


def _select(models: ModelSpace) -> Selection:
    stepwise = _Stepwise(models)
    final, selected = stepwise.run()
    models.cached_fits.clear()  # each holds a copy of the rows

    negligible = [candidate for candidate in models.screened(final) if models.is_negligible(final, candidate)]
    settings = {
        candidate: models.kinds[candidate.kind].final_setting(final, candidate.subject, setting)
        for candidate, setting in final.settings.items()
    }
    for candidate in negligible:  # a term whose hazard ratio changes is a violation, however slight the change
        is_new_violation = models.varying_terms([candidate]) - models.varying_terms(selected)
        if is_new_violation and candidate not in models.passed_over and not models.overlapping(settings, candidate):
            with suppress(NotEstimableError):
                if (setting := models.kinds[candidate.kind].next_setting(final, candidate.subject)) is not None:
                    settings[candidate] = setting
                    selected[candidate] = SelectedTerm(models.p_values(final, candidate), 0.0)
    unresolved = [candidate for candidate in stepwise.not_estimable if candidate in final.settings]
    return Selection(models, final, selected, settings, unresolved, negligible)


class _Stepwise:
    """The state of one run."""

    def __init__(self, models: ModelSpace) -> None:
        self.models, self.scope = models, models.scope
        self.not_estimable: list[Candidate] = []  # significant, but the larger model could not be fitted
        self.at_entry: dict[Candidate, SelectedTerm] = {}  # each term's evidence when it was first added

    def run(self) -> tuple[Step, dict[Candidate, SelectedTerm]]:
        for name, kind in self.models.kinds.items():
            for subject in kind.tested_first():
                if larger := self._add_if_significant(self.scope.start, Candidate(name, subject)):
                    self.scope.start_from(larger)

        step, visited = self.scope.start, set()
        while (complexities := self._complexities(step)) not in visited:
            visited.add(complexities)
            step, selected = self._backward(self._forward(step))
        return step, selected

    def _complexities(self, step: Step) -> frozenset[Any]:
        kinds = self.models.kinds
        return frozenset((added, kinds[added.kind].complexity(setting)) for added, setting in step.settings.items())

    def _forward(self, step: Step) -> Step:
        models = self.models
        while True:
            candidates = self._worth_fitting(step)
            if step.settings and step.fit.sets.n_events < thresholds.EVENTS_PER_PARAMETER * len(step.fit.beta):
                if any(models.p_values(step, one).adjusted <= models.level(one) for one in candidates):
                    warn("The search for causes stopped early, because there are too few events for more parameters.")
                return step
            larger = next(filter(None, (self._add_if_significant(step, one) for one in candidates)), None)
            if larger is None:
                return step
            step = larger

    def _worth_fitting(self, step: Step) -> list[Candidate]:
        """The screened candidates, less most of the negligible ones.

        A negligible candidate is kept at the first step, or if it could explain a weaker one that would be reported.
        """
        models = self.models
        worthwhile: list[Candidate] = []
        deferred: list[Candidate] = []
        for candidate in models.screened(step):
            if candidate in self.not_estimable:
                continue
            if not step.settings or not models.is_negligible(step, candidate):
                worthwhile += [*deferred, candidate]
                deferred = []
            elif models.varying_terms([candidate]) - models.varying_terms(step.settings):  # it would be a violation
                worthwhile += [other for other in deferred if not models.varying_terms([other])]
            else:
                deferred.append(candidate)
        return list(dict.fromkeys(worthwhile))

    def _add_if_significant(self, step: Step, candidate: Candidate) -> Step | None:
        models = self.models
        if (p_values := models.p_values(step, candidate)).adjusted > models.level(candidate):
            return None
        # A curve that is too stiff in its tails seems to change with time, so it gets more knots first.
        curve = models.prerequisite(candidate)
        if curve is not None and curve in step.settings:
            is_stiff = models.log_p_values(step).get(curve, 0.0) < np.log(thresholds.RIVAL_LEVEL)
            if is_stiff and (finer := models.add(step, curve)) is not None:
                return finer
        if (larger := models.add(step, candidate)) is None:
            self.not_estimable.append(candidate)
        else:
            self.at_entry.setdefault(candidate, SelectedTerm(p_values, step.likelihood_ratio(larger)))
        return larger

    def _backward(self, step: Step) -> tuple[Step, dict[Candidate, SelectedTerm]]:
        models = self.models
        fixed = {*models.prerequisites(step), *self.scope.start.settings}
        selected = {added: self.at_entry[added] for added in step.settings}
        for added in [one for one in step.settings if one not in fixed]:
            try:
                smaller = models.fit(without(step.settings, added), step)
            except NotEstimableError:  # the other terms cannot be fitted without it
                continue
            if (p_values := models.p_values(smaller, added, step)).adjusted > models.level(added):
                return self._backward(smaller)
            rivals, row = self._rivals(added, smaller, step), row_with_largest_gain(smaller.fit, step.fit)
            selected[added] = SelectedTerm(p_values, smaller.likelihood_ratio(step), rivals, row)
        return step, selected

    def _rivals(self, added: Candidate, smaller: Step, step: Step) -> tuple[Candidate, ...]:
        """Candidates nearly as significant as `added`, which lose half their log p-value to it; in a near tie, any."""
        before, after = self.models.log_p_values(smaller), self.models.log_p_values(step)
        limit = min(before[added] + thresholds.CLOSE_RIVAL, np.log(thresholds.RIVAL_LEVEL))
        in_model = {*step.settings, *self.models.overlapping(before, added)}

        def is_rival(other: Candidate) -> bool:
            lost = after.get(other, 0.0) - before[other]
            return lost > -before[other] / 2 or (lost > 0 and before[other] < before[added] + thresholds.NEAR_TIE)

        return tuple(one for one, log_p in before.items() if log_p < limit and one not in in_model and is_rival(one))
