"""Effects that all change in step, as hidden heterogeneity or accelerated time makes them (Xu 2005)."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ...._core.errors import NotEstimableError
from ...._core.matrices import Spectrum, orthonormal_span
from ...._thresholds.check import (
    BEYOND_ONE_TERM,
    CHANCE_CHANGE_LEVEL,
    CLEAR_EFFECT,
    CONSTANT_TERM_GAIN,
    SHARED_ALPHA_FRACTION,
    TOGETHER_EXPLAINS,
)
from ..._design.extension import SCORE, Extension, RiskScore
from ..._design.time_functions import TimeBasis
from ..._likelihood.smoothing import AddedColumns
from ..._model.options import risk_score, without_aliases
from ..._scores.curve_trials import whole_terms
from ..._scores.over_time import log_p
from ..kind import CauseKind, LargerFit, PValues
from ..scope import Step
from ..sizes import usual_width, wald_statistic
from ..time_shapes import TimeProfile, timing_df
from .time import with_timings


class SharedChange(CauseKind):
    """The only subject is the plain model's risk score (its linear predictor), which gets a time-varying effect."""

    name = "together"
    alpha_fraction = SHARED_ALPHA_FRACTION
    is_over_time = True

    @cached_property
    def _terms_with_effect(self) -> dict[Hashable, float]:
        """The terms that have an effect that could change, with its Wald p-value."""
        fit, p_values = self.scope.start.fit, {}
        average = slice(len(fit.sets.z))
        for term in self.scope.terms:
            if term in self.scope.base.design.named:
                rows = fit.sets.basis.unmixing[fit.sets.basis.terms[term]]
                chi_square = wald_statistic(rows, fit.beta[average], fit.covariance[average, average])
                p_values[term] = float(special.chdtrc(len(rows), chi_square))
        return {term: p_value for term, p_value in p_values.items() if p_value <= CLEAR_EFFECT}

    @cached_property
    def _risk_score(self) -> RiskScore | None:
        if len(self._terms_with_effect) < 2 or self.scope.given.score is not None:
            return None
        try:
            whole = risk_score(self.scope.base, self.scope.start.fit)
            if not (constant := self._constant_terms(whole)):
                return whole
            terms = tuple(term for term in whole_terms(self.scope.base.design) if term not in constant)
            return risk_score(self.scope.base, self.scope.start.fit, terms)
        except NotEstimableError:
            return None

    def _constant_terms(self, score: RiskScore) -> list[Hashable]:
        """The few terms that a constant effect fits clearly better than the shared change; none, if many do."""
        step, named, weights = self.scope.start, self.scope.base.design.named, score.weights
        constant: list[Hashable] = []

        def without(term: Hashable) -> np.ndarray:
            return np.where(np.isin(np.arange(len(weights)), named[term]), 0.0, weights)

        while len(self._terms_with_effect) - len(constant) > 1:
            chi_square = _trend_test(step, _whitened(step, weights))[0]
            gains = {
                term: _trend_test(step, _whitened(step, without(term)))[0] - chi_square
                for term in self._terms_with_effect
                if term not in constant
            }
            if gains[term := max(gains, key=gains.__getitem__)] < CONSTANT_TERM_GAIN:
                break
            constant.append(term)
            weights = without(term)
        return constant if len(constant) <= (1 - TOGETHER_EXPLAINS) * len(self._terms_with_effect) else []

    def terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        in_score = self._risk_score and self._risk_score.terms
        return tuple(term for term in self._terms_with_effect if not in_score or term in in_score)

    def _direction(self, step: Step) -> np.ndarray:
        assert self._risk_score is not None
        return _whitened(step, self._risk_score.weights)

    def log_p_values(self, step: Step) -> dict[Hashable, float]:
        """It competes only if no one term accounts for it, and if it accounts for most of what changes."""
        if self._risk_score is None or step.extension.score is not None:
            return {}
        basis, direction, test = step.fit.sets.basis, self._direction(step), partial(_trend_test, step)
        shared, (joint, df) = test(direction)[0], test(basis.span(self.scope.terms))
        spans = [basis.span([term]) for term in self.scope.terms]
        beyond_one = min(test(np.hstack([span, direction]))[0] - test(span)[0] for span in spans)
        unexplained = joint - shared - special.chdtri(max(df - 1, 1), CHANCE_CHANGE_LEVEL)
        if beyond_one < BEYOND_ONE_TERM or shared < TOGETHER_EXPLAINS * (shared + unexplained):
            return {}
        return {SCORE: log_p(shared, 1)}

    def p_values(self, step: Step, subject: Hashable, larger: LargerFit) -> PValues:
        p_value = float(np.exp(self.log_p_values(step).get(SCORE, 0.0)))
        return PValues(p_value, p_value)

    def _profile(self, step: Step) -> TimeProfile:
        tests, span = step.coarse_tests, orthonormal_span(self._direction(step))
        design_effect = (span.T @ tests.trend.variance @ span) / (span.T @ tests.trend.model_variance @ span)
        return TimeProfile(tests.paths.grid, span, float(design_effect[0, 0]))

    def size_limit(self, step: Step, subject: Hashable) -> float:
        """The limit for the column with the largest effect."""
        assert self._risk_score is not None
        widths = [usual_width(column, self.scope.base.quantile_weights) for column in self.scope.design.columns]
        largest = np.abs(self._risk_score.weights * widths).max() / np.linalg.norm(self._direction(step))
        return self._profile(step).size_limit(np.array([[largest]]))

    def next_setting(self, step: Step, subject: Hashable) -> TimeBasis | None:
        return self._profile(step).timing()

    def final_setting(self, step: Step, subject: Hashable, setting: TimeBasis) -> TimeBasis:
        return self._profile(step).on_grid(step.fine_grid).reconsider(setting)

    def extend(self, extension: Extension, settings: dict[Hashable, TimeBasis]) -> Extension:
        return without_aliases(
            replace(with_timings(extension, settings), score=self._risk_score), self.scope.base.design
        )

    def penalised_terms(self, subject: Hashable) -> list[AddedColumns]:
        return [AddedColumns("time", SCORE), AddedColumns("curve", SCORE)]

    def complexity(self, setting: TimeBasis) -> int:
        return timing_df(setting)

    def grouping_terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        return (SCORE,)


def _whitened(step: Step, weights: np.ndarray) -> np.ndarray:
    """A combination of the model's own columns, in the step's whitened ones: (column, 1)."""
    basis = step.fit.sets.basis
    return basis.whitened(np.pad(weights, (0, len(basis.names) - len(weights))))[:, None]


def _trend_test(step: Step, columns: np.ndarray) -> tuple[float, int]:
    """The chi-square for a trend over time in the span of these whitened columns, and its degrees of freedom."""
    trend, span = step.tests.trend, orthonormal_span(columns)
    variance = Spectrum(span.T @ trend.variance @ span, np.abs(trend.variance).max())
    return float(variance.chi_square(span.T @ trend.score)) * step.tests.deflation, int(variance.kept.sum())
