"""Which terms can have a spline or an interaction, and a term's spline estimate beside its linear one."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from ..._core.confidence import Estimate
from ..._core.errors import NotEstimableError
from ..._thresholds.design import KNOTS
from .._design.copies import tested_in_place
from .._design.data import CoxData, Design
from .._design.splines import PLOTTED_QUANTILES, Curve, Units
from .._likelihood.partial import Likelihood
from .new_columns import NewColumnScore


def whole_terms(design: Design) -> list[Hashable]:
    """The terms, with each set of dummy variables counted as one, and without the copies of other terms."""
    dummy_sets = {j: name for name in design.encoder.dummies for j in design.groups.get(name, ())}
    left_out = tested_in_place(design)
    return list(dict.fromkeys(dummy_sets.get(at[0], term) for term, at in design.terms.items() if term not in left_out))


def main_effects(design: Design) -> list[Hashable]:
    """For each variable, the term that depends on it alone. Of several, the first with the most columns is taken."""
    chosen: dict[Hashable, Hashable] = {}
    named = design.named
    for term in whole_terms(design):
        variables = design.encoder.reads.get(term, (term,))
        key = variables[0] if len(variables) == 1 else None
        if key is not None and (key not in chosen or len(named[term]) > len(named[chosen[key]])):
            chosen[key] = term
    return list(chosen.values())


def possible_spline(data: CoxData, term: Hashable, size: int = KNOTS, held: Design | None = None) -> Curve | None:
    """A spline with `size` knots for the term, or None if it has several columns or too few values.

    `held` is the design with its variables winsorised, if any are.
    """
    if len(positions := data.design.named[term]) == 1:
        with suppress(NotEstimableError):
            x = (held or data.design).columns[positions[0]]
            return Curve.of(term, x, data.quantile_weights, size, Units.of(data.design, term))
    return None


def spline_frame(
    base: CoxData, term: Hashable, line: float, fit: Likelihood, trial: tuple[Curve, NewColumnScore] | None = None
) -> pd.DataFrame:
    """A term's log hazard ratio against its median, averaged over time, with a pointwise 95% band.

    It is the fit's own spline; or, for a `trial` spline with its score test, the one-step estimate from the fit. `line`
    is the slope of the linear term, for comparison.
    """
    sets, j = fit.sets, base.design.named[term][0]
    fitted_curve = None if sets.data.options.extension is None else sets.data.options.extension.curves.get(term)
    *grid, median = (fitted_curve if trial is None else trial[0]).marks  # type: ignore[union-attr]
    if len(np.unique(grid)) > len(PLOTTED_QUANTILES) / 4:  # continuous, so the sparse tails are filled in
        grid += list(np.linspace(grid[0], grid[-1], len(PLOTTED_QUANTILES) // 2))
    points = np.append(np.unique(grid), median)
    columns = np.zeros((len(sets.basis.names), len(points)))
    columns[j] = points
    if sets.data.options.extension is not None and fitted_curve is not None:
        columns[sets.data.options.extension.curve_columns(base.design, term)] = fitted_curve.columns(points)
    contrasts = (columns - columns[:, -1:]).T @ sets.basis.to_original  # (point, whitened column)
    contrasts = np.pad(contrasts, ((0, 0), (0, len(fit.beta) - contrasts.shape[1])))
    value, variance = contrasts @ fit.beta, (contrasts @ fit.covariance * contrasts).sum(axis=1)
    if trial is not None:
        curve, step = trial
        new_contrasts = np.array(curve.columns(points))
        new_contrasts = (new_contrasts - new_contrasts[:, -1:]).T - contrasts @ step.adjustment.T
        value, variance = (
            value + new_contrasts @ step.coefficients,
            variance + (new_contrasts @ step.covariance * new_contrasts).sum(axis=1),
        )
    variable, axis = _axis(base.design, term, points)
    frame = {"value": axis} | Estimate(value, np.maximum(variance, 0)).columns("log_hazard_ratio", 0.95)
    frame |= {
        "line": line * (points - median),
        "share": np.interp(points, np.sort(grid[: len(PLOTTED_QUANTILES)]), PLOTTED_QUANTILES),
    }
    return pd.DataFrame({"term": [term] * len(points), "variable": [variable] * len(points), **frame})[:-1]


def _axis(design: Design, term: Hashable, points: np.ndarray) -> tuple[Hashable, np.ndarray]:
    """A name and values for these points of the term's column: the user's own, if a pipeline made it from them."""
    j, reads = design.named[term][0], design.encoder.reads[term]
    if design.encoder.pipeline is None:
        return term, points
    if len(reads) == 1 and design.encoder.levels[reads[0]] is None:
        known = ~np.isnan(design.variables[reads[0]])
        column, first = np.unique(design.columns[j][known], return_index=True)
        raw = design.variables[reads[0]][known][first]
        if abs(np.sign(np.diff(raw)).mean()) == 1:  # the pipeline's transformation is monotone
            return reads[0], np.interp(points, column, raw)
    return design.names[j], points


def linear_coefficient(fit: Likelihood, base: Design, term: Hashable) -> float:
    """The coefficient of a term of one column, in the user's units and averaged over time."""
    to_original = fit.sets.basis.to_original
    return float(to_original[base.named[term][0]] @ fit.beta[: to_original.shape[1]])
