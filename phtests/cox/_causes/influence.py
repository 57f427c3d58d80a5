"""How much single rows move a model's coefficients, and the evidence for a cause."""

import numpy as np

from ..._thresholds.check import ROW_GAIN_FRACTION
from .._likelihood.partial import Likelihood


def dfbetas(fit: Likelihood, to_user: np.ndarray) -> np.ndarray:
    """Each row's dfbeta I⁻¹ u_i over the coefficient's standard error, by (row in the data's order, coefficient).

    u_i is the row's weighted score residual, and `to_user` makes the coefficients from the parameters.
    """
    schedule, z, means = fit.schedule, fit.sets.z, fit.curvature.means
    pairs = zip(schedule.directions.T, schedule.functions.T, strict=True)
    residuals = np.array(
        [fit.score_residuals(direction @ z, direction @ means, g[schedule.block]) for direction, g in pairs]
    )
    sensitivity = to_user @ fit.inverse
    errors = np.sqrt((sensitivity * to_user).sum(axis=1))
    values = np.empty((len(fit.sets.order), len(to_user)))
    values[fit.sets.order] = (sensitivity @ residuals).T / errors
    return values


def _row_likelihoods(fit: Likelihood) -> np.ndarray:
    """Each sorted row's part of the log-likelihood: the log of its hazard if it fails, less its cumulative hazard."""
    sets, contributions = fit.sets, -fit.expected.by_row(1.0)
    event_hazard = sets.by_step(sets.run_totals(fit.hazard)) * fit.event_risk_score / sets.step_weight
    contributions[sets.layout.event_rows] += sets.step_weight * np.log(
        -np.expm1(-event_hazard) if fit.ties == "grouped" else event_hazard
    )
    return contributions


def row_with_largest_gain(before: Likelihood, after: Likelihood) -> int | None:
    """The row that gains most from the one fit to the other, if that is much of the whole gain."""
    gains = np.nan_to_num(_row_likelihoods(after) - _row_likelihoods(before))
    return int(after.sets.order[gains.argmax()]) if gains.max() > ROW_GAIN_FRACTION * gains.sum() > 0 else None
