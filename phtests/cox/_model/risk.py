"""Risk scores, and the ceiling that a smoothed model puts on them.

A row can be within the range of every variable, and yet combine them into a risk that the training rows do not reach.
Its hazard grows exponentially with the error in that extrapolation, so the risk score is winsorised too. The ceiling
is an order statistic, which no single row decides. Low risks need no floor, since their errors cost only linearly.
"""

from dataclasses import replace

import numpy as np

from ..._counts.quantiles import quantiles
from ..._thresholds.design import CEILING_SUBJECTS
from .._likelihood.risk_sets import RiskSets
from .fitted import Fitted
from .time_grid import Population


def risk_scores(model: Fitted, subjects: Population) -> np.ndarray:
    """The log of each row's cumulative hazard, averaged over the event times, against that of a row of zeros.

    With constant effects and no strata, that is the linear predictor.
    """
    baseline, times = model.estimates.baseline, model.training.percentiles
    if len(baseline.ends) == 1 and model.training.strata is None:
        return baseline.coefficients[0] @ subjects.x + subjects.offset
    means = np.empty(len(subjects.offset))
    for _, rows, _, cumulative_baseline, risks in baseline.row_chunks(
        subjects.x, subjects.stratum, subjects.offset, times, times
    ):
        means[rows] = cumulative_baseline.mean(axis=0) @ risks
    first = np.searchsorted(baseline.starts, 0, side="right") - 1  # the first stratum with events
    centre = baseline.centres[:, [first]]
    reference = baseline.cumulative(centre, np.array([first]), np.array([baseline.shift]), times).mean()
    origin = baseline.coefficients.mean(axis=0) @ centre[:, 0] + baseline.shift
    return np.log(np.maximum(means / reference, np.finfo(float).tiny)) + origin


def with_risk_ceiling(model: Fitted, sets: RiskSets) -> Fitted:
    """The model with a ceiling at the highest risk score that `CEILING_SUBJECTS` of its training subjects reach."""
    data, starts = sets.base, sets.layout.row_starts
    stratum = np.empty(len(sets.order), np.intp)
    stratum[sets.order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    scores = risk_scores(model, Population(np.array(sets.data.design.columns), stratum, np.zeros(len(stratum))))
    weight = data.quantile_weights
    if weight is not None and data.fractional:
        weight = (weight > 0) * 1.0
    fraction = min(CEILING_SUBJECTS / (len(scores) if weight is None else weight.sum()), 0.25)
    ceiling = -float(quantiles(-scores, [fraction], weight)[0])
    return replace(model, estimates=replace(model.estimates, risk_ceiling=ceiling))


def within_ceiling(model: Fitted, subjects: Population) -> Population:
    """The rows, with any excess of risk over the ceiling taken off their offsets. A user's offset is never limited."""
    if not np.isfinite(ceiling := model.estimates.risk_ceiling):
        return subjects
    scores = risk_scores(model, replace(subjects, offset=np.zeros(len(subjects.offset))))
    return replace(subjects, offset=subjects.offset - np.maximum(scores - ceiling, 0.0))
