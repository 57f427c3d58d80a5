"""The selection's p-values for change over time, restated for each of the model's own terms, and the global test."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._core.errors import NotEstimableError, recorded_warnings
from .._design.copies import tested_in_place
from .._design.data import Design
from .._likelihood.limits import informative
from .._likelihood.parameters import Parameters
from .._scores.over_time import TimeInteraction
from .._warnings import warn_if_chi_square_inaccurate
from ..schoenfeld import transformed_time
from .scope import Candidate
from .selection import Selection
from .sizes import wald_statistic


def members(selection: Selection, term: Hashable) -> list[Hashable]:
    """The model's own terms in a set of dummies, or any other term itself; and then the copies of those."""
    design = selection.models.scope.initial.fit.sets.data.design
    own = _own_members(design, term)
    return list(dict.fromkeys([*own, *(copy for copy, tested in tested_in_place(design).items() if tested in own)]))


def _own_members(design: Design, term: Hashable) -> list[Hashable]:
    if term in design.terms or term not in design.groups:
        return [term]
    return [member for member, positions in design.terms.items() if positions[0] in design.groups[term]]


def model_terms(selection: Selection, candidate: Candidate) -> tuple[Hashable, ...]:
    """The model's own terms that a candidate is about, and any stratum."""
    terms = selection.models.kinds[candidate.kind].terms(candidate.subject)
    return tuple(member for term in terms for member in members(selection, term))


def reported_p_value(selection: Selection, added: Candidate, p_value: float | None = None) -> float:
    """An adjusted p-value, by default the selected one. That of a change over time is scaled to compare with alpha."""
    kind = selection.models.kinds[added.kind]
    p_value = selection.selected[added].p_values.adjusted if p_value is None else p_value
    return p_value / kind.alpha_fraction if kind.is_over_time else p_value


def varying_terms(selection: Selection) -> dict[Hashable, Candidate]:
    """Each term whose hazard ratio changes, with the added term that changes it; a term's own beats a shared one."""
    changed_by: dict[Hashable, Candidate] = {}
    for added in sorted(selection.selected, key=lambda added: -len(model_terms(selection, added))):
        kind = selection.models.kinds[added.kind]
        for term in kind.terms(added.subject) if kind.is_over_time else ():
            floors = _p_value_floors(selection, term)
            changed_by |= {member: added for member, floor in floors.items() if floor <= selection.models.scope.alpha}
    return changed_by


def p_values_by_term(selection: Selection, changed_by: dict[Hashable, Candidate]) -> pd.DataFrame:
    """Adjusted and unadjusted p-values, each given the other added terms, from the smallest up."""
    table, scope = selection.final.tests.table, selection.models.scope
    p_values: dict[Hashable, Any] = {}
    for term, at_final in zip(table.index, table.to_numpy().tolist(), strict=True):
        if term not in scope.terms:  # an added curve or product
            continue
        dummies = members(selection, term)
        added = next((changed_by[member] for member in dummies if member in changed_by), None)
        if added is None:
            p_values |= dict.fromkeys(dummies, at_final)
        else:
            pair = reported_p_value(selection, added), selection.selected[added].p_values.unadjusted
            p_values |= {member: np.maximum(pair, floor) for member, floor in _p_value_floors(selection, term).items()}
    p_values |= dict.fromkeys(set(p_values) - set(informative(scope.initial.fit, list(p_values))), (1.0, 1.0))
    order = sorted(p_values, key=lambda term: p_values[term][0])
    index = pd.Index(order, name="term", tupleize_cols=False)
    return pd.DataFrame([p_values[term] for term in order], index, table.columns)


class GlobalTest(NamedTuple):
    p_value: float
    leading: list[Hashable]  # the terms that contribute most
    is_rough: bool  # whether too few events carry the information for the chi-square approximation


def global_test(selection: Selection) -> GlobalTest | None:
    """The joint Schoenfeld test of all terms, in the model with every added term that is constant in time.

    The result is None if that model, or the test's variance, is not estimable.
    """
    models, scope, final = selection.models, selection.models.scope, selection.final
    constant = {
        added: setting for added, setting in final.settings.items() if not models.kinds[added.kind].is_over_time
    }
    try:
        fit = (final if len(constant) == len(final.settings) else models.fit(constant, final)).fit
        trend = scope.given_tests.trend
        if constant:
            trend = TimeInteraction(fit, transformed_time(fit.sets, scope.given_tests.transform))
        terms = [term for term in scope.terms if trend.can_change(term)]
        p_value = trend.test(terms or scope.terms)[2]
        by_term = {term: trend.test([term])[2] for term in terms}
    except NotEstimableError:
        return None
    ranked = sorted(terms, key=by_term.__getitem__)
    leading = [term for term in ranked if by_term[term] <= scope.alpha] or ranked[:1]
    with recorded_warnings(mute=True) as cautions:
        if p_value <= scope.alpha:
            warn_if_chi_square_inaccurate(fit, terms)
    return GlobalTest(p_value, leading, any("joint test" in caution for caution in cautions))


def _p_value_floors(selection: Selection, term: Hashable) -> dict[Hashable, float]:
    """A lower bound on each member's p-value: the Wald test of its own change, or 0 for the one that changes most.

    The change is that of the hazard ratio which the report shows for the member. Where every level has a column, a
    coefficient means nothing alone, and that ratio is against the first other level.
    """
    design, final = selection.models.scope.initial.fit.sets.data.design, selection.final
    dummies, fit = _own_members(design, term), final.fit
    if len(dummies) == 1 or term not in final.extension.timings:
        return dict.fromkeys(members(selection, term), 0.0)
    part, floors = Parameters(fit.sets, final.extension).time_parts[term], {}
    rows = {member: part.to_columns[design.groups[term].index(design.terms[member][0])] for member in dummies}
    by_level = {design.encoder.reads[member][0]: row for member, row in rows.items()}
    for member, row in rows.items():
        reference = design.encoder.dummies[term].level_of(design.encoder.reads[member][0], 0)
        contrasts = np.kron(np.eye(len(part.mean)), row - by_level.get(reference, 0.0))  # (function of time, parameter)
        chi_square = wald_statistic(contrasts, fit.beta[part.place], fit.covariance[part.place, part.place])
        floors[member] = float(special.chdtrc(len(contrasts), chi_square))
    smallest = min(floors.values())  # the first two levels of a complete set tie, as each is the other's reference
    floors = {member: 0.0 if floor <= smallest * (1 + 1e-9) else floor for member, floor in floors.items()}
    return floors | {copy: floors[tested] for copy, tested in tested_in_place(design).items() if tested in floors}
