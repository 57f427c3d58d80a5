"""The misfit that a repair leaves."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._core.errors import NotEstimableError, recorded_warnings
from ..._thresholds.design import LEVEL_SPREAD
from .._model.fitting import Fit
from .kinds.time import TimeVaryingEffect
from .scope import Candidate, Step
from .selection import ModelSpace, Selection


class Misfit(NamedTuple):
    """A departure from the repaired model that is significant, and not shown to be within the margin."""

    kind: str
    terms: tuple[Hashable, ...]
    p_value: float  # adjusted for the other candidates of its kind


def remaining_misfit(selection: Selection, repaired: Fit) -> list[Misfit]:
    """What the repaired model still fits badly, from the most significant down.

    Changes over time are tested on `repaired`, which should be free of the user's penalty, because their shapes are
    chosen again after the selection. The scores are efficient, so the shrinkage of an added term is no misfit. Curves
    and products are tested on the selection's last model, where any is left only if the selection had to stop.
    """
    models, final = selection.models, selection.final
    if not selection.settings:
        return []
    left: dict[Candidate, float] = {}
    for candidate in models.screened(final):
        if not models.kinds[candidate.kind].is_over_time and candidate not in selection.negligible:
            left[candidate] = models.p_values(final, candidate).adjusted
    with suppress(NotEstimableError), recorded_warnings(mute=True):
        left |= _changes_left(models, Step(models.scope, selection.settings, repaired.likelihood))
    return [
        Misfit(candidate.kind, models.kinds[candidate.kind].terms(candidate.subject), float(p_value))
        for candidate, p_value in sorted(left.items(), key=lambda item: item[1])
        if p_value <= models.level(candidate)
    ]


def _changes_left(models: ModelSpace, step: Step) -> dict[Candidate, float]:
    """Adjusted p-values for further change over time, by Bonferroni's bound over two kinds of test.

    The three tests see a drift. A term that changes already is also tested for jumps that come and go, which they can
    miss. The reciprocal of that Bayes factor is a conservative p-value.
    """
    p_values = {
        candidate: models.p_values(step, candidate).adjusted
        for candidate in models.screened(step, [TimeVaryingEffect.name])
        if not models.is_negligible(step, candidate)
    }
    kind = TimeVaryingEffect(models.scope)
    changing = [candidate for candidate in step.settings if candidate.kind == kind.name]
    for candidate in changing:
        scatter = kind.profile(step, candidate.subject).scatter()
        # The ratio for values LEVEL_SPREAD standard deviations apart, at σ above its fit against σ below.
        if 2 * LEVEL_SPREAD * np.sqrt(scatter.best_variance()) > np.log(models.margin):
            p_value = len(changing) * float(np.exp(-scatter.log_bayes_factor))
            p_values[candidate] = min(p_value, p_values.get(candidate, 1.0))
    return {candidate: 2 * p_value for candidate, p_value in p_values.items()}
