"""Whether another library's coefficients are at the maximum that they are meant to be at."""

import numpy as np

from ..._core.errors import warn
from ..._core.matrices import Spectrum
from ..._thresholds.adapters import UNCONVERGED_STEP
from .._design.data import CoxData
from .._likelihood.maximum import starting_point
from .._likelihood.partial import Likelihood
from .._likelihood.risk_sets import RiskSets


def with_convergence_checked(data: CoxData, best: Likelihood | None = None) -> CoxData:
    """The data, marked and with a warning if their model had not converged. `best` is their maximum, if it is known."""
    options = data.options
    if options.initial_ties is None:  # a FlexibleCox has converged, whatever it was made from
        return data.with_options(unconverged=False) if options.unconverged else data
    can_tell = options.initial is not None and (options.penalty is not None or not options.penalised)
    unconverged = can_tell and not _is_at(best) and not _newton_step(data, options.initial_ties) <= UNCONVERGED_STEP
    if unconverged:
        warn(
            "model has not converged: its coefficients are not at the maximum of its likelihood. It is refitted here, "
            "and every figure and plot of the model is of that refit. Do not report its own coefficients: fit it again "
            "with smaller steps, such as lifelines' fit_options={'step_size': 0.1}, or use FlexibleCox().fit_model."
        )
    return data.with_options(initial_ties=None, unconverged=unconverged)


def _is_at(best: Likelihood | None) -> bool:
    """Whether the model's coefficients are those of `best`, which spares an evaluation of the likelihood."""
    if best is None:
        return False
    sets = best.sets
    gap = starting_point(sets, len(best.beta)) - best.beta
    return bool(gap @ best.information @ gap * sets.n_events / sets.event_weight <= UNCONVERGED_STEP**2)


def _newton_step(data: CoxData, ties: str) -> float:
    """√(U′ H⁻¹ U) at the model's coefficients, for the penalised score U and information H. NaN if risks overflow.

    A lasso can balance any score up to its strength, so only the excess counts. Sampling weights' scale does not.
    """
    sets, beta, penalty = RiskSets(data, whitened=False), data.options.initial, data.options.penalty
    assert beta is not None
    fit = Likelihood(sets, ties, beta)
    score, information = fit.score, fit.information
    if penalty is not None:
        score, information = score - penalty.ridge * beta, information + np.diag(penalty.ridge)
        score = np.sign(score) * np.maximum(np.abs(score) - penalty.lasso, 0.0)
    if not np.isfinite(information).all():
        return np.nan
    spread = np.array([column.std() or 1.0 for column in data.design.columns])
    curvature = Spectrum(information / np.outer(spread, spread), sets.event_weight)
    # Far from the maximum the likelihood can be steep and straight. Under a penalty, collinear columns are flat too.
    values = np.where(curvature.kept, curvature.values, curvature.floor if penalty is None else np.inf)
    return float(
        np.sqrt(np.sum((score / spread @ curvature.vectors) ** 2 / values) * sets.n_events / sets.event_weight)
    )
