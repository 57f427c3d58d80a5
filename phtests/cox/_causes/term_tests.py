"""The selection's p-values for change over time, restated for each of the model's own terms."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._likelihood.limits import informative
from .._likelihood.parameters import Parameters
from .scope import Candidate
from .selection import Selection
from .sizes import wald_statistic


def members(selection: Selection, term: Hashable) -> list[Hashable]:
    """The model's own terms in a set of dummies. Any other term is its only member."""
    design = selection.models.scope.initial.fit.sets.data.design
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


def _p_value_floors(selection: Selection, term: Hashable) -> dict[Hashable, float]:
    """A lower bound on each member's p-value: the Wald test of its own change, or 0 for the one that changes most."""
    dummies, final = members(selection, term), selection.final
    if len(dummies) == 1 or term not in final.extension.timings:
        return dict.fromkeys(dummies, 0.0)
    design, fit = selection.models.scope.initial.fit.sets.data.design, final.fit
    part, floors = Parameters(fit.sets, final.extension).time_parts[term], {}
    for member in dummies:
        column = design.groups[term].index(design.terms[member][0])
        contrasts = np.kron(np.eye(len(part.mean)), part.to_columns[column])  # (function of time, parameter)
        chi_square = wald_statistic(contrasts, fit.beta[part.place], fit.covariance[part.place, part.place])
        floors[member] = float(special.chdtrc(len(contrasts), chi_square))
    return floors | {min(floors, key=floors.__getitem__): 0.0}
