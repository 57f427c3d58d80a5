"""Effects that all change in step, as hidden heterogeneity or accelerated time makes them (Xu 2005)."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ...._core.errors import NotEstimableError
from ...._core.matrices import Spectrum, orthonormal_span
from ...._core.words import joined
from ...._thresholds.check import BEYOND_ONE_TERM, CLEAR_EFFECT, STEADY_TERM, TOGETHER_EXPLAINS, TOGETHER_SHARE
from ..._design.extension import SCORE, Extension, RiskScore
from ..._design.time_functions import Timing
from ..._likelihood.smoothing import Addition
from ..._model.options import risk_score, without_aliases
from ..._scores.curve_trials import whole_terms
from ..._scores.over_time import log_p
from ..kind import Evidence, Kind
from ..search import Step
from ..sizes import Sizer, usual_width
from ..time_shapes import Course, size_of
from .time import Change, change_of, with_timings

_TITLES = {"fades": "fade", "grows": "grow", "reverses": "reverse"}
_REASONS = (
    "The usual reasons are an unmeasured risk factor, which leaves the hardier at risk; covariates that were measured "
    "once and grow stale; or covariates that speed up time and do not multiply the hazard. The data cannot choose "
    "among them."
)


class Together(Kind):
    """Its one subject is the plain model's risk score."""

    name, position, share, is_over_time, mend_words = "together", 4, TOGETHER_SHARE, True, "this change"

    @cached_property
    def _clear(self) -> dict[Hashable, float]:
        """The terms that have an effect to change, with its p-value."""
        fit, found = self.search.start.fit, {}
        average = slice(len(fit.sets.z))
        for term in self.search.terms:
            if term in self.search.base.design.named:
                rows = fit.sets.basis.unmixing[fit.sets.basis.terms[term]]
                variance = Spectrum(rows @ fit.covariance[average, average] @ rows.T)
                found[term] = float(special.chdtrc(len(rows), variance.chi_square(rows @ fit.beta[average])))
        return {term: p_value for term, p_value in found.items() if p_value <= CLEAR_EFFECT}

    @cached_property
    def _score(self) -> RiskScore | None:
        if len(self._clear) < 2 or self.search.given.score is not None:
            return None
        try:
            whole = risk_score(self.search.base, self.search.start.fit)
            if not (steady := self._steady(whole)):
                return whole
            terms = tuple(term for term in whole_terms(self.search.base.design) if term not in steady)
            return risk_score(self.search.base, self.search.start.fit, terms)
        except NotEstimableError:
            return None

    def _steady(self, score: RiskScore) -> list[Hashable]:
        """The few terms that are clearly nearer to no change than to the shared one. If many are, none is set apart."""
        step, named, weights = self.search.start, self.search.base.design.named, score.weights
        steady: list[Hashable] = []

        def without(term: Hashable) -> np.ndarray:
            return np.where(np.isin(np.arange(len(weights)), named[term]), 0.0, weights)

        while len(self._clear) - len(steady) > 1:
            shown = _test(step, _whitened(step, weights))[0]
            gains = {
                term: _test(step, _whitened(step, without(term)))[0] - shown
                for term in self._clear
                if term not in steady
            }
            if gains[term := max(gains, key=gains.__getitem__)] < STEADY_TERM:
                break
            steady.append(term)
            weights = without(term)
        return steady if len(steady) <= (1 - TOGETHER_EXPLAINS) * len(self._clear) else []

    def terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        some = self._score and self._score.terms
        return tuple(term for term in self._clear if not some or term in some)

    @staticmethod
    def in_words(subject: Hashable) -> str:
        return "a change over time in the effects together"

    def _direction(self, step: Step) -> np.ndarray:
        assert self._score is not None
        return _whitened(step, self._score.weights)

    def strengths(self, step: Step) -> dict[Hashable, float]:
        """It competes only if no one term accounts for it, and if it accounts for most of what changes."""
        if self._score is None or step.extension.score is not None:
            return {}
        basis, direction, test = step.fit.sets.basis, self._direction(step), partial(_test, step)
        own, (joint, df) = test(direction)[0], test(basis.span(self.search.terms))
        spans = [basis.span([term]) for term in self.search.terms]
        beyond_one = min(test(np.hstack([span, direction]))[0] - test(span)[0] for span in spans)
        unexplained = joint - own - special.chdtri(max(df - 1, 1), 0.05)  # beyond what chance would leave
        if beyond_one < BEYOND_ONE_TERM or own < TOGETHER_EXPLAINS * (own + unexplained):
            return {}
        return {SCORE: log_p(own, 1)}

    def evidence(self, step: Step, subject: Hashable, richer: Step | None) -> Evidence:
        p_value = float(np.exp(self.strengths(step).get(SCORE, 0.0)))
        return Evidence(p_value, p_value)

    def _course(self, step: Step) -> Course:
        tests, span = step.coarse_tests, orthonormal_span(self._direction(step))
        effect = (span.T @ tests.drift.variance @ span) / (span.T @ tests.drift.model_variance @ span)
        return Course(tests.paths.grid, span, float(effect[0, 0]))

    def bound(self, step: Step, subject: Hashable) -> float:
        """That of the strongest column."""
        assert self._score is not None
        widths = [usual_width(column, self.search.base.value_weights) for column in self.search.design.columns]
        largest = np.abs(self._score.weights * widths).max() / np.linalg.norm(self._direction(step))
        return self._course(step).bound(np.array([[largest]]))

    def mend(self, step: Step, subject: Hashable) -> Timing | None:
        return self._course(step).timing()

    def reconsidered(self, step: Step, subject: Hashable, setting: Timing) -> Timing:
        return self._course(step).finer(step.fine_grid).instead_of(setting)

    def extend(self, extension: Extension, settings: dict[Hashable, Timing]) -> Extension:
        return without_aliases(replace(with_timings(extension, settings), score=self._score), self.search.base.design)

    def additions(self, subject: Hashable) -> list[Addition]:
        return [Addition("time", SCORE), Addition("curve", SCORE)]

    def outline(self, setting: Timing) -> int:
        return size_of(setting)

    def size(self, sizer: Sizer, subject: Hashable) -> Change:
        """That of the term whose change is surest, among those that have no change of their own."""
        terms = [term for term in self.terms(subject) if sizer.model.timing_of(term) == SCORE] or self.terms(subject)
        change = max((change_of(sizer, term) for term in terms), key=lambda change: change.spread.lower)
        steady = [term for term in self._clear if term not in self.terms(subject)]
        but = f", except that of {joined(steady)}" if steady else ""
        title = f"The effects {_TITLES.get(change.pattern, 'change')} together{but}."
        return replace(change, title=title, sentences=[*change.sentences, _REASONS])

    def grouped_by(self, subject: Hashable) -> tuple[Hashable, ...]:
        return (SCORE,)

    def advice(self, subjects: list[Hashable]) -> str:
        rows, measures = self.search.base, "survival or restricted means, with model.contrast"
        if rows.sample.cause is not None:
            measures = f"incidence or time lost, with {'model' if rows.subdistribution else 'CompetingRisks'}.contrast"
        return (
            f"Compare {measures}, rather than hazard ratios. Stratifying on one term will not help; a missing risk "
            "factor or an accelerated failure time model may."
        )


def _whitened(step: Step, weights: np.ndarray) -> np.ndarray:
    """A combination of the model's own columns, in the step's whitened ones: (column, 1)."""
    basis = step.fit.sets.basis
    return basis.whitened(np.pad(weights, (0, len(basis.names) - len(weights))))[:, None]


def _test(step: Step, columns: np.ndarray) -> tuple[float, int]:
    """The chi-square for a drift in the span of these whitened columns, and its degrees of freedom."""
    drift, span = step.tests.drift, orthonormal_span(columns)
    variance = Spectrum(span.T @ drift.variance @ span, np.abs(drift.variance).max())
    return float(variance.chi_square(span.T @ drift.score)) * step.tests.shrinkage, int(variance.kept.sum())
