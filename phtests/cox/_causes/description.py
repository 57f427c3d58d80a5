"""Every number that a report of `check` shows. The sentences are written from these records, in `phtests.reports`."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..._bases.result import Result
from ..._core.errors import recorded_warnings
from ..._thresholds.cox import SEARCH_BLOCKS
from .._likelihood.partial import Likelihood
from .._model.fitted import Fitted
from .._scores.grid import TimeGrid
from .._warnings import warn_if_model_unreliable
from .decisive_row import DecisiveRow, decisive_row
from .kinds.interaction import Interaction
from .kinds.time import ChangeSize, change_over_time
from .plot_tables import effects_over_time, functional_forms
from .repair import Repair
from .row_groups import GroupSurvival, SurvivalGap
from .scope import Candidate
from .selection import Selection
from .sizes import EffectSize, ModelContrasts, spread_limit
from .suspicions import Suspicion
from .term_tests import members, model_terms, p_values_by_term, reported_p_value, varying_terms
from .three_tests import ThreeTests, score_paths
from .time_shapes import steps_across_thirds


@dataclass(frozen=True, kw_only=True)
class AddedTerm:
    """One selected term, measured in the repaired model."""

    candidate: Candidate
    terms: tuple[Hashable, ...]  # the model's own terms that it is about, and any stratum
    whole_terms: tuple[Hashable, ...]  # the same, with each set of dummies as one term
    form_keys: list[Any]  # for a curve its term, and for an interaction each pair of the model's own terms
    p_value: float
    size: EffectSize
    negligible: bool
    survival_gap: SurvivalGap
    gap_is_against_given: bool  # otherwise it is against the repaired model without this term
    rivals: tuple[Candidate, ...]
    unresolved: bool  # whether it still misfits in its most flexible form
    decisive_row: DecisiveRow | None


@dataclass(frozen=True, kw_only=True)
class Violation:
    """One of the model's own terms whose hazard ratio changes with time."""

    size: ChangeSize
    negligible: bool
    has_empty_period: bool  # whether a level has no events in some period, so that an unpenalised fit diverges
    added: AddedTerm | None  # None if no function of time could be fitted for it
    survival_gap: SurvivalGap | None


@dataclass(frozen=True, kw_only=True)
class Description:
    """The result of `describe`."""

    model: Fitted  # the repaired model
    model_warnings: tuple[str, ...]  # those that fitting it by hand would give
    added_terms: list[AddedTerm]  # the most important first
    violations: dict[Hashable, Violation]
    negligible: list[Candidate]  # significant, but left out as within the margin
    n_untested_pairs: int  # interactions with too many columns
    suspicions: list[Suspicion]
    suspicious_terms: set[Hashable]  # the model's own terms that those concern
    summary: pd.DataFrame
    results: dict[str, Result]
    n_resamples: int
    effects: pd.DataFrame
    forms: tuple[pd.DataFrame, dict[Hashable, float]]


def describe(selection: Selection, repair: Repair, suspicions: list[Suspicion]) -> Description:
    """Measure each selected term and each violation in the repaired model."""
    scope, model = selection.models.scope, repair.fit.model
    terms = list(scope.initial.fit.sets.data.design.terms)
    with recorded_warnings(mute=True) as model_warnings:
        warn_if_model_unreliable(model, repair.fit.likelihood)
    # If nothing is smoothed, the plots and limits are at the unpenalised maximum, as the tests are.
    fit = scope.initial.fit if repair.fit.smoother is None else repair.fit.likelihood
    measures = _Measures(selection, repair, fit)

    tests = scope.given_tests
    if tests.paths.terms != terms:  # the single tests are of the model's own terms, so of each dummy apart
        tests = ThreeTests(score_paths(scope.initial.fit, terms), scope.resampler)
    results = tests.results()

    changed_by = varying_terms(selection)
    summary = p_values_by_term(selection, changed_by)
    added_terms = {added: measures.added_term(added) for added in selection.selected}
    violations = {
        term: measures.violation(term, added_terms[changed_by[term]] if term in changed_by else None)
        for term, p_value in summary["p_value"].items()
        if p_value <= scope.alpha
    }
    for name, result in results.items():
        p_values = dict(result.summary["p_value"].items())
        summary[f"p_{name}"] = [p_values.get(term, np.nan) for term in summary.index]
    limits = measures.largest_changes([term for term in terms if term not in violations])
    limits |= {term: violation.size.spread.upper for term, violation in violations.items() if violation.added}
    summary["max_change"] = [limits.get(term, np.nan) for term in summary.index]

    interaction = selection.models.kinds["interaction"]
    assert isinstance(interaction, Interaction)
    return Description(
        model=model,
        model_warnings=tuple(model_warnings),
        added_terms=sorted(added_terms.values(), key=lambda one: (one.negligible, -_importance(selection, one))),
        violations=violations,
        negligible=[candidate for candidate in selection.negligible if candidate not in added_terms],
        n_untested_pairs=interaction.n_too_wide,
        suspicions=suspicions,
        suspicious_terms={member for one in suspicions for term in one.terms for member in members(selection, term)},
        summary=summary,
        results=results,
        n_resamples=scope.resampler.n_resamples,
        effects=effects_over_time(measures.contrasts, fit, terms, list(violations)),
        forms=functional_forms(selection, measures.contrasts),
    )


def _importance(selection: Selection, added: AddedTerm) -> float:
    """The likelihood ratio of a term and its prerequisite. Outliers come first, since the rest are given those."""
    if added.candidate in selection.models.scope.start.settings:
        return np.inf
    both = (added.candidate, selection.models.prerequisite(added.candidate))
    return sum(evidence.likelihood_ratio for one, evidence in selection.selected.items() if one in both)


class _Measures:
    """Effect sizes in the repaired model, whose likelihood is `fit`."""

    def __init__(self, selection: Selection, repair: Repair, fit: Likelihood) -> None:
        self.selection, self.repair, self.fit = selection, repair, fit
        self.models, self.model = selection.models, repair.fit.model
        self.contrasts = ModelContrasts(self.model, repair.given.model, fit.sets)
        self.survival = GroupSurvival(self.model, fit.sets) if selection.selected else None
        self.reduced = {added: self._without(added) for added in selection.selected}

    def _without(self, added: Candidate) -> Fitted:
        """The repaired model without one added term. For the only one, or for outliers, it is the model as given."""
        smoother = self.repair.fit.smoother
        if smoother is None or len(self.selection.selected) == 1 or added in self.models.scope.start.settings:
            return self.repair.given.model
        removed = self.models.kinds[added.kind].penalised_terms(added.subject)
        return self.model.with_fit(smoother.without(removed), smoother.parameters)

    def _survival_gap(self, added: Candidate, grouping_terms: tuple[Hashable, ...]) -> SurvivalGap:
        assert self.survival is not None
        return self.survival.largest_gap(self.model, self.reduced[added], grouping_terms)

    def added_term(self, added: Candidate) -> AddedTerm:
        selection, kind = self.selection, self.models.kinds[added.kind]
        size = kind.size(self.contrasts, added.subject)
        form_keys = [added.subject] if added.kind == "curve" else []
        if added.kind == "interaction":
            form_keys = list(product(*(members(selection, term) for term in added.subject)))
        return AddedTerm(
            candidate=added,
            terms=model_terms(selection, added),
            whole_terms=kind.terms(added.subject),
            form_keys=form_keys,
            p_value=reported_p_value(selection, added),
            size=size,
            negligible=bool(size.spread.upper <= self.models.margin),
            survival_gap=self._survival_gap(added, kind.grouping_terms(added.subject)),
            gap_is_against_given=self.reduced[added] is self.repair.given.model,
            rivals=selection.selected[added].rivals,
            unresolved=added in selection.unresolved,
            decisive_row=decisive_row(selection, added),
        )

    def violation(self, term: Hashable, added: AddedTerm | None) -> Violation:
        gap: SurvivalGap | None
        if added is not None and added.candidate.subject == term and isinstance(added.size, ChangeSize):
            size, gap = added.size, added.survival_gap
        else:
            size = change_over_time(self.contrasts, term)
            gap = None if added is None else self._survival_gap(added.candidate, (term,))
        return Violation(
            size=size,
            negligible=added is not None and bool(size.spread.upper <= self.models.margin),
            has_empty_period=self._has_empty_period(term, size.cuts),
            added=added,
            survival_gap=gap,
        )

    def _has_empty_period(self, term: Hashable, cuts: list[float]) -> bool:
        data = self.models.scope.initial.fit.sets.data
        event = data.sample.event
        x = np.array([data.design.columns[j][event] for j in data.design.terms[term]])  # (column, event)
        period = np.searchsorted(cuts, data.sample.time[event])
        by_period = (x[:, period == k] for k in np.unique(period))
        return any(np.linalg.matrix_rank(values - values[:, :1]) < len(x) for values in by_period)

    def largest_changes(self, terms: list[Hashable]) -> dict[Hashable, float]:
        """The upper limit of each term's spread over time; across thirds of the events, if its effect is constant."""
        constant = [term for term in terms if self.model.time_basis_key(term) is None]
        limits = {term: change_over_time(self.contrasts, term).spread.upper for term in terms if term not in constant}
        if not constant:
            return limits
        final = self.selection.final
        grid = final.tests.paths.grid if self.fit is final.fit else TimeGrid(self.fit, SEARCH_BLOCKS)
        for term, (steps, covariance) in steps_across_thirds(grid, final.tests.trend, constant).items():
            by_third = np.eye(len(steps) + 1)[:, 1:]  # the first third is the reference
            first, second = np.triu_indices(len(by_third), 1)
            rows = self.contrasts.comparisons(term).rows[:, self.model.spec.extended_terms[term]]
            pairs = np.kron(by_third[first] - by_third[second], rows)
            limits[term] = spread_limit(pairs, steps.ravel(), covariance, steps.size)
        return limits
