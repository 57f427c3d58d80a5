"""Which terms can bend or interact, and a term's curve beside its line."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from ..._core.confidence import Z95
from ..._core.errors import NotEstimableError
from ..._thresholds.design import KNOTS
from .._design.data import CoxData, Design
from .._design.splines import SHOWN, Curve, Units
from .._likelihood.partial import Likelihood
from .new_columns import Added


def whole_terms(design: Design) -> list[Hashable]:
    """The terms, with each set of dummies in the place of its members."""
    sets = {j: name for name in design.encoder.dummies for j in design.groups.get(name, ())}
    return list(dict.fromkeys(sets.get(positions[0], term) for term, positions in design.terms.items()))


def main_effects(design: Design) -> list[Hashable]:
    """For each variable, the first term that is made of it alone; its widest, if the formula gives it a spline."""
    chosen: dict[Hashable, Hashable] = {}
    named = design.named
    for term in whole_terms(design):
        variables = design.encoder.reads.get(term, (term,))
        key = variables[0] if len(variables) == 1 else None
        if key is not None and (key not in chosen or len(named[term]) > len(named[chosen[key]])):
            chosen[key] = term
    return list(chosen.values())


def possible_curve(data: CoxData, term: Hashable, size: int = KNOTS, held: Design | None = None) -> Curve | None:
    """`held` is the design with its variables within their limits, if they have any."""
    if len(positions := data.design.named[term]) == 1:
        with suppress(NotEstimableError):
            x = (held or data.design).columns[positions[0]]
            return Curve.of(term, x, data.value_weights, size, Units.of(data.design, term))
    return None


def curve_frame(
    base: CoxData, term: Hashable, line: float, fit: Likelihood, trial: tuple[Curve, Added] | None = None
) -> pd.DataFrame:
    """The log hazard ratio against the median, averaged over time: as fitted, or one step towards a `trial` curve."""
    sets, j = fit.sets, base.design.named[term][0]
    own = None if sets.data.extension is None else sets.data.extension.curves.get(term)
    *grid, median = (own if trial is None else trial[0]).marks  # type: ignore[union-attr]
    if len(np.unique(grid)) > len(SHOWN) / 4:  # continuous, so the sparse tails are filled in
        grid += list(np.linspace(grid[0], grid[-1], len(SHOWN) // 2))
    points = np.append(np.unique(grid), median)
    columns = np.zeros((len(sets.basis.names), len(points)))
    columns[j] = points
    if sets.data.extension is not None and own is not None:
        columns[sets.data.extension.curve_columns(base.design, term)] = own.columns(points)
    rows = (columns - columns[:, -1:]).T @ sets.basis.to_original
    rows = np.pad(rows, ((0, 0), (0, len(fit.beta) - rows.shape[1])))
    value, variance = rows @ fit.beta, (rows @ fit.covariance * rows).sum(axis=1)
    if trial is not None:
        curve, added = trial
        new = np.array(curve.columns(points))
        new = (new - new[:, -1:]).T - rows @ added.adjustment.T
        value, variance = value + new @ added.coefficients, variance + (new @ added.covariance * new).sum(axis=1)
    reach = Z95 * np.sqrt(np.maximum(variance, 0))
    frame = {"value": points, "log_hazard_ratio": value, "lower": value - reach, "upper": value + reach}
    frame |= {"line": line * (points - median), "share": np.interp(points, np.sort(grid[: len(SHOWN)]), SHOWN)}
    variable, frame["value"] = _axis(base.design, term, points)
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
        if abs(np.sign(np.diff(raw)).mean()) == 1:
            return reads[0], np.interp(points, column, raw)
    return design.names[j], points


def straight_slope(fit: Likelihood, base: Design, term: Hashable) -> float:
    to_original = fit.sets.basis.to_original
    return float(to_original[base.named[term][0]] @ fit.beta[: to_original.shape[1]])
