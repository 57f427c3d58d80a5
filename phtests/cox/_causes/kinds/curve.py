"""Nonlinearity: a term whose log hazard ratio is not a straight line."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...._thresholds.check import SEARCHED_KNOTS
from ..._design.extension import Extension
from ..._design.splines import PLOTTED_QUANTILES, Curve
from ..._scores.curve_trials import possible_spline
from ..._scores.new_columns import NewColumnScore
from ..kind import ColumnKind
from ..scope import Scope, Step
from ..sizes import spread_limit


class Nonlinearity(ColumnKind):
    """A subject is a continuous term, and the added term is a spline basis."""

    name = "curve"

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self._curves: dict[tuple[Hashable, int], Curve | None] = {}

    def next_curves(self, step: Step) -> dict[Hashable, Curve]:
        """For each term that can have one, a curve with more knots than the step gives it."""
        curves = {
            term: self._with_more_knots(term, step.extension.curves.get(term)) for term in self.scope.main_effects
        }
        return {term: curve for term, curve in curves.items() if curve is not None}

    def _with_more_knots(self, term: Hashable, present: Curve | None) -> Curve | None:
        size = next((size for size in SEARCHED_KNOTS if present is None or size > present.size), None)
        if size is None:
            return None
        if (term, size) not in self._curves:
            self._curves[term, size] = possible_spline(self.scope.base, term, size, self.scope.design)
        curve = self._curves[term, size]
        return None if curve is None or (present is not None and len(curve.knots) <= len(present.knots)) else curve

    def compute_score_tests(self, step: Step) -> dict[Hashable, NewColumnScore]:
        design, order = self.scope.design, step.fit.sets.order
        return step.column_tests.tests(
            (term, curve.columns(design.columns[design.named[term][0]][order]))
            for term, curve in self.next_curves(step).items()
        )

    def n_candidates(self, step: Step) -> int:
        return len(self.next_curves(step))

    def size_limit(self, step: Step, subject: Hashable) -> float:
        """The spread over the middle 90% of the term, of the part that the step's line or curve cannot fit."""
        curve, test = self.next_curves(step)[subject], self.score_tests(step)[subject]
        x, present = (
            curve.marks[: len(PLOTTED_QUANTILES)][np.abs(PLOTTED_QUANTILES - 0.5) < 0.46],
            step.extension.curves.get(subject),
        )
        fitted = np.column_stack([np.ones(len(x)), x - x.mean(), *(present.columns(x) if present else ())])
        basis = np.transpose(curve.columns(x))  # (quantile, new column)
        residual = (basis - fitted @ np.linalg.lstsq(fitted, basis, rcond=None)[0])[::5]
        first, second = np.triu_indices(len(residual), 1)
        return spread_limit(residual[first] - residual[second], test.coefficients, test.covariance, test.df)

    def next_setting(self, step: Step, subject: Hashable) -> Curve:
        return self.next_curves(step)[subject]

    def extend(self, extension: Extension, settings: dict[Hashable, Curve]) -> Extension:
        return replace(extension, curves=extension.curves | settings)
