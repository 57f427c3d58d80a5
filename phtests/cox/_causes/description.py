"""Every number that a report of `check` shows. The sentences are written from these records, in `phtests.reports`."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._bases.result import Result
from ..._core.errors import recorded_warnings
from ..._thresholds.cox import SEARCH_BLOCKS
from .._design.data import Part
from .._design.extension import SCORE
from .._model.fitted import Fitted
from .._scores.curve_trials import whole_terms
from .._scores.grid import TimeGrid
from .._warnings import warn_if_model_unreliable
from .contrasts import ModelContrasts
from .decisive_row import DecisiveRow, decisive_row
from .kinds.interaction import Interaction
from .misfit import Misfit, remaining_misfit
from .plot_tables import effects_over_time, functional_forms
from .ratios import CHANGES, EffectSize, change_over_time, curve_size, interaction_size, outlier_size, shared_change
from .records import LARGEST_CHANGE, Record, Rules
from .repair import Repair, with_separate_changes, without_penalty
from .row_groups import GroupSurvival, SurvivalGap
from .scope import Candidate
from .selection import Selection
from .sizes import spread_limit
from .suspicions import Suspicion
from .term_tests import GlobalTest, global_test, members, model_terms, p_values_by_term, reported_p_value, varying_terms
from .three_tests import ThreeTests, score_paths
from .time_shapes import is_own_baseline, steps_across_thirds


class OutlyingRows(NamedTuple):
    positions: np.ndarray  # in the data
    values: list[float]  # their distinct values
    ordinary_range: tuple[float, float]  # of the other rows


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
    time_averaged: bool  # whether ratios that are not by period are averages of ones that change
    survival_gap: SurvivalGap | None
    rivals: dict[Candidate, bool]  # for each, whether it would change the advice
    decisive_row: DecisiveRow | None
    outlying_rows: OutlyingRows | None


@dataclass(frozen=True, kw_only=True)
class Violation:
    """One of the model's own terms whose hazard ratio changes with time."""

    size: EffectSize
    whole_term: Hashable  # the term, or its set of dummies
    negligible: bool
    has_empty_period: bool  # whether a level has no events in some period, so that an unpenalised fit diverges
    added: AddedTerm | None  # None if no function of time could be fitted for it
    survival_gap: SurvivalGap | None


@dataclass(frozen=True, kw_only=True)
class Description:
    """The result of `describe`."""

    model: Fitted  # the repaired model, with the user's penalty
    given: Fitted  # the user's model
    model_warnings: tuple[str, ...]  # those that fitting the repair by hand would give
    added_terms: list[AddedTerm]  # the most important first
    violations: dict[Hashable, Violation]
    negligible: list[Candidate]  # significant, but left out as within the margin
    misfits: list[Misfit]  # what the repair leaves
    n_untested_pairs: int  # interactions with too many columns
    suspicions: list[Suspicion]
    has_population: bool  # whose survival can be quoted or predicted
    summary: pd.DataFrame
    global_test: GlobalTest | None
    results: dict[str, Result]
    n_resamples: int
    average_ratios: list[Record]  # of the terms that are not violations
    largest_changes: list[Record]
    effects: pd.DataFrame
    forms: tuple[pd.DataFrame, dict[Hashable, float]]


def describe(selection: Selection, repair: Repair, suspicions: list[Suspicion]) -> Description:
    """Measure each selected term and each violation in the repaired model, refitted without the user's penalty."""
    scope, model = selection.models.scope, repair.fit.model
    terms = list(scope.initial.fit.sets.data.design.terms)
    with recorded_warnings(mute=True) as model_warnings:
        warn_if_model_unreliable(model, repair.fit.likelihood)
    unpenalised = without_penalty(selection, repair)
    separate = with_separate_changes(unpenalised, _sharing_terms(selection))
    rules = Rules(separate.fit.model, scope.base, invalid_terms(selection, suspicions))
    measures = _Measures(selection, unpenalised, separate, repair.given.model, rules)
    contrasts = measures.contrasts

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
    others = [term for term in terms if term not in violations]
    limits = measures.largest_changes(others)
    limits |= {term: violation.size.limit for term, violation in violations.items() if violation.added}
    summary["max_change"] = [limits.get(term, np.nan) for term in summary.index]

    averages = {term: [contrasts.records(one, [])[0] for one in contrasts.of_term(term).comparisons] for term in others}
    plotted = {term: violations[term].size.records if term in violations else averages[term] for term in terms}
    interaction = selection.models.kinds["interaction"]
    assert isinstance(interaction, Interaction)
    return Description(
        model=model,
        given=repair.given.model,
        model_warnings=tuple(model_warnings),
        added_terms=sorted(added_terms.values(), key=lambda one: (one.negligible, -_importance(selection, one))),
        violations=violations,
        negligible=[candidate for candidate in selection.negligible if candidate not in added_terms],
        misfits=remaining_misfit(selection, unpenalised.fit),
        n_untested_pairs=interaction.n_too_wide,
        suspicions=suspicions,
        has_population=rules.no_population is None,
        summary=summary,
        global_test=global_test(selection),
        results=results,
        n_resamples=scope.resampler.n_resamples,
        average_ratios=[record for records in averages.values() for record in records],
        largest_changes=[rules.admit(_largest_change(term, limit, plotted[term])) for term, limit in limits.items()],
        effects=effects_over_time(contrasts, measures.fit, plotted, list(violations)),
        forms=functional_forms(selection, contrasts, plotted),
    )


def _sharing_terms(selection: Selection) -> Iterable[Hashable]:
    """The terms that were found to change together, or that the model as given makes do so."""
    scope = selection.models.scope
    if scope.given.score is not None:
        return scope.given.score.terms or whole_terms(scope.base.design)
    return selection.models.kinds["together"].terms(SCORE) if Candidate("together", SCORE) in selection.settings else ()


def _largest_change(term: Hashable, limit: float, ratios: list[Record]) -> Record:
    """A limit on the change in a term's hazard ratios means nothing if none of them does."""
    reason = None if any(ratio.admitted for ratio in ratios) else ratios[0].withheld
    return Record(measure=LARGEST_CHANGE, term=term, upper=limit, withheld=reason)


def invalid_terms(selection: Selection, suspicions: list[Suspicion]) -> dict[Hashable, str]:
    invalid = (term for suspicion in suspicions if suspicion.invalidates for term in suspicion.terms)
    names = (name for term in invalid for name in (term, *members(selection, term)))
    return dict.fromkeys(names, "a covariate may have been made from the outcome")


def _importance(selection: Selection, added: AddedTerm) -> float:
    """The likelihood ratio of a term and its prerequisite. Outliers come first, since the rest are given those."""
    if added.candidate in selection.models.scope.start.settings:
        return np.inf
    both = (added.candidate, selection.models.prerequisite(added.candidate))
    return sum(evidence.likelihood_ratio for one, evidence in selection.selected.items() if one in both)


class _Measures:
    """Effect sizes in a `repair` that has none of the user's penalty.

    Survival is that of `repair`. Hazard ratios are those of `separate`, in which no effects share a change over time.
    """

    def __init__(
        self, selection: Selection, repair: Repair, separate: Repair, users_model: Fitted, rules: Rules
    ) -> None:
        self.selection, self.repair, self.rules = selection, repair, rules
        self.models, self.model = selection.models, separate.fit.model
        is_given = separate is repair and repair.fit.smoother is None
        self.fit = self.models.scope.initial.fit if is_given else separate.fit.likelihood
        self.contrasts = ModelContrasts(rules, repair.given.model, users_model, self.fit.sets)
        sets = self.fit.sets if separate is repair else repair.fit.likelihood.sets
        self.survival = GroupSurvival(repair.fit.model, sets) if selection.selected else None
        self.reduced = {added: self._without(added) for added in selection.selected}
        self.changes: dict[Hashable, EffectSize] = {}

    def _change(self, term: Hashable) -> EffectSize:
        if term not in self.changes:
            key, size = self.model.time_basis_key(term), change_over_time(self.contrasts, term)
            if is_own_baseline(self.selection.settings.get(Candidate("time", key))):
                size = replace(size, quoted=[], pattern=CHANGES, irregular=True)
            self.changes[term] = size
        return self.changes[term]

    def _without(self, added: Candidate) -> Fitted:
        """The repaired model without one added term. For the only one, or for outliers, it is the model as given."""
        smoother = self.repair.fit.smoother
        if smoother is None or len(self.selection.selected) == 1 or added in self.models.scope.start.settings:
            return self.repair.given.model
        removed = self.models.kinds[added.kind].penalised_terms(added.subject)
        return self.repair.fit.model.with_fit(smoother.without(removed), smoother.parameters)

    def _survival_gap(self, added: Candidate, term: Hashable, groups: tuple[Hashable, ...]) -> SurvivalGap | None:
        assert self.survival is not None
        gap = self.survival.largest_gap(self.repair.fit.model, self.reduced[added], groups)
        return gap and gap._replace(record=self.rules.admit(replace(gap.record, term=term)))

    def _size(self, added: Candidate) -> EffectSize:
        (kind, subject), model = added, self.model
        terms = self.models.kinds[kind].terms(subject)
        if kind == "curve":
            return curve_size(self.contrasts, subject)
        if kind == "interaction":
            return interaction_size(self.contrasts, subject)
        if kind == "rows":
            return outlier_size(self.contrasts, terms[0], subject)
        if kind == "together":  # terms that also have a change of their own are used only if there is no other
            sharing = [term for term in terms if self.repair.fit.model.time_basis_key(term) == SCORE] or terms
            return shared_change([self._change(term) for term in sharing])
        if isinstance(subject, Part):  # a curve or a product is measured by one of its terms, a discrete one if any
            subject = min(terms, key=lambda term: not model.training.variables[model.variable(term)].discrete)
        return self._change(subject)

    def added_term(self, added: Candidate) -> AddedTerm:
        selection, kind, size = self.selection, self.models.kinds[added.kind], self._size(added)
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
            negligible=bool(size.limit <= self.models.margin),
            time_averaged=not kind.is_over_time and self.contrasts.varies_with_time(kind.terms(added.subject)),
            survival_gap=self._survival_gap(added, size.term, kind.grouping_terms(added.subject)),
            rivals={rival: self._changes_advice(added, rival) for rival in selection.selected[added].rivals},
            decisive_row=decisive_row(selection, added),
            outlying_rows=self._outlying_rows(added.subject) if added.kind == "rows" else None,
        )

    def _changes_advice(self, added: Candidate, rival: Candidate) -> bool:
        """Whether, with the rival in its place, other hazard ratios would vary with time or other terms need work."""
        models, rest = self.models, [other for other in self.selection.selected if other != added]
        if models.varying_terms([*rest, added]) != models.varying_terms([*rest, rival]):
            return True
        return set(model_terms(self.selection, added)).isdisjoint(model_terms(self.selection, rival))

    def _outlying_rows(self, name: Hashable) -> OutlyingRows:
        low, high = self.model.spec.extension.outlying[name]
        values = self.models.scope.base.design.variables[name].astype(float)
        outlying = (values < low) | (values > high)
        ordinary = float(np.nanmin(values[~outlying])), float(np.nanmax(values[~outlying]))
        return OutlyingRows(np.flatnonzero(outlying), np.unique(values[outlying]).tolist(), ordinary)

    def violation(self, term: Hashable, added: AddedTerm | None) -> Violation:
        size, gap = self._change(term), None
        if added is not None:
            is_own = added.candidate.subject == term
            gap = added.survival_gap if is_own else self._survival_gap(added.candidate, term, (term,))
        return Violation(
            size=size,
            whole_term=next(whole for whole in self.models.scope.terms if term in members(self.selection, whole)),
            negligible=added is not None and bool(size.limit <= self.models.margin),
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
        limits = {term: self._change(term).limit for term in terms if term not in constant}
        if not constant:
            return limits
        final = self.selection.final
        grid = final.tests.paths.grid if self.fit is final.fit else TimeGrid(self.fit, SEARCH_BLOCKS)
        for term, (steps, covariance) in steps_across_thirds(grid, final.tests.trend, constant).items():
            by_third = np.eye(len(steps) + 1)[:, 1:]  # the first third is the reference
            first, second = np.triu_indices(len(by_third), 1)
            rows = self.contrasts.of_term(term).rows[:, self.model.spec.extended_terms[term]]
            pairs = np.kron(by_third[first] - by_third[second], rows)
            limits[term] = spread_limit(pairs, steps.ravel(), covariance, steps.size)
        return limits
