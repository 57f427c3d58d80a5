"""Whether a selected term would still be significant without its most influential row."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, recorded_warnings
from ..._thresholds.check import CLEARLY_SIGNIFICANT, LARGE_DFBETAS, P_VALUE_GROWTH
from .._likelihood.maximum import maximise
from .._likelihood.partial import Likelihood
from .influence import dfbetas
from .scope import Candidate, Scope
from .selection import ModelSpace, Selection, without
from .term_tests import model_terms, reported_p_value
from .three_tests import ThreeTests, score_paths


class DecisiveRow(NamedTuple):
    position: int  # in the data
    p_value: float  # of the selected term, without the row
    values: dict[Hashable, Any]  # of that term's variables
    time: float
    event: bool


def decisive_row(selection: Selection, added: Candidate) -> DecisiveRow | None:
    """A row without which the term would not have been selected.

    Almost any row can tip a borderline p-value. So the row must raise it by far, or have a large dfbetas.
    """
    models, scope = selection.models, selection.models.scope
    if added in models.prerequisites(selection.final):
        return None
    evidence, level = selection.selected[added], models.level(added)
    limits = {evidence.row_with_largest_gain: max(level, P_VALUE_GROWTH * evidence.p_values.adjusted)}
    is_stepwise = added in selection.final.settings and added not in scope.start.settings
    if is_stepwise and evidence.p_values.adjusted > level / CLEARLY_SIGNIFICANT:
        limits[_row_with_large_dfbetas(scope.initial.fit, model_terms(selection, added))] = level
    for row, limit in limits.items():
        if row is not None and (p_value := _p_value_without(selection, added, row)) > limit:
            design, sample = scope.base.design, scope.base.sample
            names = design.encoder.variables_in(models.kinds[added.kind].terms(added.subject))
            values = {name: pd.Index(design.values_of(name)[[row]]).tolist()[0] for name in names}
            p_value = min(reported_p_value(selection, added, p_value), 1.0)
            return DecisiveRow(row, p_value, values, float(sample.time[row]), bool(sample.event[row]))
    return None


def _row_with_large_dfbetas(fit: Likelihood, terms: tuple[Hashable, ...]) -> int | None:
    columns = [j for term in terms for j in fit.sets.data.design.terms.get(term, ())]
    to_user = np.pad(fit.sets.basis.to_original[columns], ((0, 0), (0, len(fit.beta) - len(fit.sets.z))))
    largest = np.nan_to_num(np.abs(dfbetas(fit, to_user))).max(axis=1)
    return int(largest.argmax()) if largest.max() > LARGE_DFBETAS else None


def _p_value_without(selection: Selection, added: Candidate, row: int) -> float:
    """The adjusted p-value given the other added terms; 0 if the remaining rows cannot be fitted."""
    models, scope, final = selection.models, selection.models.scope, selection.final
    remaining = scope.base.plain().take(np.delete(np.arange(len(scope.base.sample.time)), row))
    with suppress(InputError), recorded_warnings(mute=True):
        extension = models.extension(without(final.settings, added))
        fit = maximise(remaining.with_options(extension=extension), final.fit.ties, limits=True)
        reduced = Scope(ThreeTests(score_paths(fit), scope.resampler), scope.alpha)
        return ModelSpace(reduced, models.margin).p_values(reduced.initial, added).adjusted
    return 0.0
