"""The exact likelihood for grouped times (Prentice and Gloeckler 1978), and the bias of the approximations for ties.

This is the complementary log-log model. A row at risk in a period has the event with probability 1 − exp(−u), where u
is the period's baseline hazard times the row's risk score. The baseline hazards are profiled out, which leaves a score
and an information of the same form as the partial likelihood's.
"""

from functools import cached_property

import numpy as np

from ..._core.matrices import Spectrum
from ..._thresholds.cox import EXPECTED_INFORMATION_PAIRS, NEGLIGIBLE_TIE_BIAS
from .partial import Likelihood, RiskSetWeights
from .risk_sets import RiskSets
from .schedule import Schedule
from .sums import ONES, CellRisks, CellSpans, Risks, cross_products

TIES = ("efron", "breslow", "grouped")
_INFINITE_HAZARD = 1e100  # the hazard of a period that nobody survives


def likelihood(sets: RiskSets, ties: str, beta: np.ndarray, schedule: Schedule | None = None) -> Likelihood:
    """The likelihood for a method for ties, evaluated at the parameters `beta`."""
    return (GroupedLikelihood if ties == "grouped" else Likelihood)(sets, ties, beta, schedule)


def _failure_score(u: np.ndarray) -> np.ndarray:
    """u / (exp(u) − 1): the derivative of a failure's log-likelihood, log(1 − exp(−u)), in its linear predictor."""
    u = np.clip(u, 1e-300, 700.0)
    return u / np.expm1(u)


class GroupedLikelihood(Likelihood):
    """The profile log-likelihood for grouped times. Each run is a period, with the baseline hazard h:

        ℓ = Σ_periods [Σ_failures w_i log(1 − exp(−u_i)) − Σ_survivors w_i u_i],    u_i = h exp(η_i).

    Each h solves Σ_failures w_i u_i / (exp(u_i) − 1) = h Σ_survivors w_i exp(η_i). The arrays are by step, as in
    `Likelihood`, and a period's hazard is divided equally among its steps. `expected` holds the survivors only. A
    period without survivors has an infinite hazard, and contributes nothing.
    """

    def _profile_hazard(self, risks: Risks) -> None:
        sets, risk, weight = self.sets, np.exp(self._event_predictor), self.sets.step_weight
        survived = sets.has_survivors
        survivors_risk = np.where(survived, risks.sums(ONES)[0, sets.run_starts], 1.0)

        # The equation for h is decreasing and convex, so Newton's method converges from any start below its root.
        hazard = sets.run_totals(weight) / (survivors_risk + sets.run_totals(weight * risk) / 2)
        for _ in range(100):
            u = sets.by_step(hazard) * risk
            failure_score = _failure_score(u)
            failure_curvature = weight * failure_score * (failure_score + u - 1)
            step = (sets.run_totals(weight * failure_score) - hazard * survivors_risk) / (
                sets.run_totals(failure_curvature) + hazard * survivors_risk
            )
            hazard = hazard * (1 + step)
            if not np.abs(step).max() > 1e-14:
                break

        informative, sizes = sets.by_step(survived), sets.by_step(sets.run_sizes)
        self._u, self._failure_curvature, self._period_hazard = u, failure_curvature * informative, hazard * survived
        self.hazard = sets.by_step(np.where(survived, hazard, _INFINITE_HAZARD)) / sizes
        self.score_weight = weight * failure_score * informative
        rate, total = self.hazard * informative, sets.by_step(survivors_risk)
        self.expected = RiskSetWeights(risks, sets.z, total, rate, rate * total)

    def log_likelihood(self) -> float:
        survivors = self.expected
        if not ((survivors.total > 0).all() and np.isfinite(survivors.mass).all()):  # underflow or overflow
            return -np.inf
        failing = self.sets.step_weight * np.log(-np.expm1(-self._u))
        return float(failing[survivors.rate > 0].sum() - survivors.mass.sum())

    @property
    def jumps(self) -> np.ndarray:
        jumps = np.zeros(len(self.hazard))
        jumps[self.sets.run_starts] = self.sets.run_totals(self.hazard)
        return jumps

    def _period_weights(self, risks: Risks) -> RiskSetWeights:
        total, rate = risks.sums(ONES)[0], 1 / self.sets.by_step(self.sets.run_sizes)
        return RiskSetWeights(risks, self.sets.z, np.where(total > 0, total, 1.0), rate, rate * total)

    @cached_property
    def _observed(self) -> RiskSetWeights:
        return self._period_weights(
            _ObservedRisks(self, self.sets.by_step(self._period_hazard), self._failure_curvature)
        )

    @cached_property
    def hessian(self) -> np.ndarray:
        return self.schedule.gather_twice(self._observed.information(1.0, self.schedule))

    @cached_property
    def curvature(self) -> RiskSetWeights:
        """The weights of the expected information, as in a GLM. Fine-Gray models and large data use the observed."""
        sets, schedule = self.sets, self.schedule
        starts = np.append(sets.run_starts, len(self.hazard))
        period = np.append(sets.by_step(np.arange(len(sets.run_starts))), len(sets.run_starts))
        first, end = period[sets.layout.first_steps()], period[sets.layout.high]
        if sets.fine_gray is not None or (end - first).sum() > EXPECTED_INFORMATION_PAIRS:
            return self._observed
        spans = CellSpans.of(starts, np.broadcast_to(schedule.block, len(self.hazard)), first, end)
        return self._period_weights(_ExpectedRisks(spans, sets, self._base(), self.coefficients, self._period_hazard))


class _ObservedRisks:
    """The `Risks` of the observed information: u for a survivor, and `failure_curvature`, −∂²ℓ/∂η², for a failure."""

    def __init__(self, fit: Likelihood, hazard: np.ndarray, failure_curvature: np.ndarray) -> None:
        self.sets, self.survivors, self.schedule = fit.sets, fit.expected.risks, fit.schedule
        self.hazard, self.failure_curvature = hazard, failure_curvature

    def _over_period(self, by_step: np.ndarray) -> np.ndarray:
        return self.sets.by_step(self.sets.run_totals(by_step))

    def sums(self, values: np.ndarray) -> np.ndarray:
        failures = values.take(self.sets.layout.event_rows, axis=1) if values.size else 1.0
        return self.hazard * self.survivors.sums(values) + self._over_period(self.failure_curvature * failures)

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        totals = self.survivors.totals(self.hazard * by_step)
        totals[self.sets.layout.event_rows] += self.failure_curvature * self._over_period(by_step)
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        weight = self.failure_curvature * self._over_period(by_step)
        failing = cross_products(self.sets.z_events, weight, self.schedule.block, len(self.schedule))
        return self.survivors.moments(self.hazard * by_step) + failing


class _ExpectedRisks(CellRisks):
    """The `Risks` of the expected information, u² / (exp(u) − 1). That does not factorise, so each period is a cell."""

    def __init__(
        self, spans: CellSpans, sets: RiskSets, base: np.ndarray, coefficients: np.ndarray, hazard: np.ndarray
    ) -> None:
        super().__init__(spans, sets.z, base, coefficients)
        self.hazard, self.weight = hazard, sets.weight

    def _risks(self, rows: slice, cells: slice) -> np.ndarray:
        u = np.minimum(super()._risks(rows, cells) * self.hazard[cells, None], 700.0)
        u *= _failure_score(u)
        return u if self.weight is None else u * self.weight[rows]


def tie_bias(fit: Likelihood) -> tuple[float, float]:
    """The squared bias, in standard errors, that approximating ties gives the coefficients and a test for trend.

    Each comes from the difference between this fit's score and the grouped likelihood's at the same parameters.
    """
    sets = fit.sets
    if fit.ties == "grouped" or not sets.has_ties:
        return 0.0, 0.0
    # Breslow's error is of the first order in a row's chance of an event in one period, and Efron's of the second.
    tie_chance = (
        (sets.by_step(sets.run_sizes) - 1) * sets.run_means(fit.hazard) * fit.event_risk_score / sets.step_weight
    )
    error = np.average(tie_chance if fit.ties == "breslow" else tie_chance**2, weights=sets.step_weight)
    if sets.n_events * error**2 < NEGLIGIBLE_TIE_BIAS:
        return 0.0, 0.0
    exact = GroupedLikelihood(sets, "grouped", fit.beta, fit.schedule)
    events_per_weight = sets.n_events / sets.event_weight  # sampling weights add no information
    coefficient_bias = fit.inverse @ (exact.score - fit.score)
    times, events = sets.event_times
    rank = (np.cumsum(events) - events / 2) / events.sum() - 0.5
    g = rank[np.searchsorted(times, sets.step_time)]
    score_bias = exact.score_at(g) - fit.score_at(g)
    variance = fit.column_information * np.average(rank**2, weights=events)
    trend = Spectrum(variance).chi_square(score_bias)
    return float(events_per_weight * coefficient_bias @ fit.information @ coefficient_bias), float(
        events_per_weight * trend
    )
