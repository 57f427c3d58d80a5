"""The exact likelihood for times that are whole periods (Prentice and Gloeckler 1978), and when it is needed.

A row at risk in a period fails with probability 1 − exp(−u), where u is the period's hazard times the row's risk. The
periods' hazards are profiled out, which leaves a likelihood with the shape of Cox's.
"""

from functools import cached_property

import numpy as np

from ..._core.matrices import Spectrum
from .partial import Exposure, Likelihood
from .risk_sets import RiskSets
from .schedule import Schedule
from .sums import ONES, CellRisks, CellSpans, FixedRisks, Risks, cross_products

TIES = ("efron", "breslow", "grouped")
EXPECTED_PAIRS = 20_000_000  # rows × periods at risk up to which the information is the expected one, as in a GLM
_CERTAIN = 1e100  # the hazard of a period that nobody survives
_NEGLIGIBLE = 0.01  # a bound on the squared bias, in standard errors, below which it is not worked out


def likelihood(sets: RiskSets, ties: str, beta: np.ndarray, schedule: Schedule | None = None) -> Likelihood:
    return (GroupedLikelihood if ties == "grouped" else Likelihood)(sets, ties, beta, schedule)


def _credit(u: np.ndarray) -> np.ndarray:
    """u / (exp(u) − 1): the slope of a failure's log-likelihood in its predictor."""
    u = np.clip(u, 1e-300, 700.0)
    return u / np.expm1(u)


class GroupedLikelihood(Likelihood):
    """ℓ = Σ_failures weight × log(1 − exp(−u)) − Σ_survivors weight × u, over each period's rows, with u = h exp(η).

    Each period's h solves Σ_failures weight × u / (exp(u) − 1) = h Σ_survivors weight × exp(η). The arrays are by step,
    as in `Likelihood`, and a period's steps share its hazard equally.
    """

    def _weigh(self, risks: Risks) -> None:
        sets, risk, weight = self.sets, np.exp(self._own_predictor), self.sets.step_weight
        if "survived" not in sets.memo:  # from counts, since sums of risks carry rounding
            counts = FixedRisks(sets.layout_for("grouped"), sets.z, np.ones(len(sets.time))).sums(ONES)[0]
            if (who := sets.lingering) is not None:
                counts += FixedRisks(who.layout, sets.z[:, who.rows], np.ones(len(who.rows))).sums(ONES)[0]
            sets.memo["survived"] = counts[sets.run_starts] > 0
        survived = sets.memo["survived"]
        surviving = np.where(survived, risks.sums(ONES)[0, sets.run_starts], 1.0)

        # Σ credit − hazard × surviving falls and is convex, so Newton's method climbs to its root from any point below.
        hazard = sets.run_totals(weight) / (surviving + sets.run_totals(weight * risk) / 2)
        for _ in range(100):
            u = sets.by_step(hazard) * risk
            credit = _credit(u)
            failure_curvature = weight * credit * (credit + u - 1)
            step = (sets.run_totals(weight * credit) - hazard * surviving) / (
                sets.run_totals(failure_curvature) + hazard * surviving
            )
            hazard = hazard * (1 + step)
            if not np.abs(step).max() > 1e-14:
                break

        informative, sizes = sets.by_step(survived), sets.by_step(sets.run_sizes)
        self._u, self._failure_curvature, self._period_hazard = u, failure_curvature * informative, hazard * survived
        self.hazard = sets.by_step(np.where(survived, hazard, _CERTAIN)) / sizes
        self.credit = weight * credit * informative
        rate, total = self.hazard * informative, sets.by_step(surviving)
        self.expected = Exposure(risks, sets.z, total, rate, rate * total)

    def log_likelihood(self) -> float:
        failing = self.sets.step_weight * np.log(-np.expm1(-self._u))
        return float(failing[self.expected.rate > 0].sum() - self.expected.mass.sum()) if self._is_sound() else -np.inf

    def _is_sound(self) -> bool:
        return bool((self.expected.total > 0).all() and np.isfinite(self.expected.mass).all())

    @property
    def jumps(self) -> np.ndarray:
        jumps = np.zeros(len(self.hazard))
        jumps[self.sets.run_starts] = self.sets.run_totals(self.hazard)
        return jumps

    def _exposure(self, risks: Risks) -> Exposure:
        total, rate = risks.sums(ONES)[0], 1 / self.sets.by_step(self.sets.run_sizes)
        return Exposure(risks, self.sets.z, np.where(total > 0, total, 1.0), rate, rate * total)

    @cached_property
    def _observed(self) -> Exposure:
        return self._exposure(_ObservedRisks(self, self.sets.by_step(self._period_hazard), self._failure_curvature))

    @cached_property
    def hessian(self) -> np.ndarray:
        return self.schedule.gather_twice(self._observed.spread(1.0, self.schedule))

    @cached_property
    def curvature(self) -> Exposure:
        sets, schedule = self.sets, self.schedule
        starts = np.append(sets.run_starts, len(self.hazard))
        period = np.append(sets.by_step(np.arange(len(sets.run_starts))), len(sets.run_starts))
        first, end = period[sets.layout.first_steps()], period[sets.layout.high]
        if sets.lingering is not None or (end - first).sum() > EXPECTED_PAIRS:
            return self._observed
        spans = CellSpans.of(starts, np.broadcast_to(schedule.block, len(self.hazard)), first, end)
        return self._exposure(_ExpectedRisks(spans, sets, self._base(), self.coefficients, self._period_hazard))


class _ObservedRisks:
    """A survivor's weight in the observed information is its u, and a failure's is its `failure_curvature`."""

    def __init__(self, fit: Likelihood, hazard: np.ndarray, failure_curvature: np.ndarray) -> None:
        self.sets, self.survivors, self.schedule = fit.sets, fit.expected.risks, fit.schedule
        self.hazard, self.failure_curvature = hazard, failure_curvature

    def _over_period(self, by_step: np.ndarray) -> np.ndarray:
        return self.sets.by_step(self.sets.run_totals(by_step))

    def sums(self, values: np.ndarray) -> np.ndarray:
        own = values.take(self.sets.layout.dead, axis=1) if values.size else 1.0
        return self.hazard * self.survivors.sums(values) + self._over_period(self.failure_curvature * own)

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        totals = self.survivors.totals(self.hazard * by_step)
        totals[self.sets.layout.dead] += self.failure_curvature * self._over_period(by_step)
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        own = self.failure_curvature * self._over_period(by_step)
        failing = cross_products(self.sets.z_dead, own, self.schedule.block, len(self.schedule))
        return self.survivors.moments(self.hazard * by_step) + failing


class _ExpectedRisks(CellRisks):
    """Every row at risk has the weight u² / (exp(u) − 1), which is no product of a row's part and a period's."""

    def __init__(
        self, spans: CellSpans, sets: RiskSets, base: np.ndarray, slopes: np.ndarray, hazard: np.ndarray
    ) -> None:
        super().__init__(spans, sets.z, base, slopes)
        self.hazard, self.weight = hazard, sets.weight

    def _risks(self, rows: slice, cells: slice) -> np.ndarray:
        u = np.minimum(super()._risks(rows, cells) * self.hazard[cells, None], 700.0)
        u *= _credit(u)
        return u if self.weight is None else u * self.weight[rows]


def tie_bias(fit: Likelihood) -> tuple[float, float]:
    """How far the approximation for ties moves a coefficient, and a test for a trend, from the grouped likelihood's.

    Each is a squared shift in standard errors, from the difference of the two scores.
    """
    sets = fit.sets
    if fit.ties == "grouped" or not sets.has_ties:
        return 0.0, 0.0
    # Breslow's error is of the first order in the chance of failing with others, and Efron's of the second.
    together = (sets.by_step(sets.run_sizes) - 1) * sets.run_means(fit.hazard) * fit.own_risk / sets.step_weight
    error = np.average(together if fit.ties == "breslow" else together**2, weights=sets.step_weight)
    if sets.n_events * error**2 < _NEGLIGIBLE:
        return 0.0, 0.0
    exact = GroupedLikelihood(sets, "grouped", fit.beta, fit.schedule)
    worth = sets.n_events / sets.event_weight  # sampling weights add no information
    moved = fit.inverse @ (exact.score - fit.score)
    times, events = sets.event_times
    share = (np.cumsum(events) - events / 2) / events.sum() - 0.5
    g = share[np.searchsorted(times, sets.step_time)]
    drift = exact.score_at(g) - fit.score_at(g)
    variance = fit.block_information.sum(axis=0) * np.average(share**2, weights=events)
    trend = Spectrum(variance).chi_square(drift)
    return float(worth * moved @ fit.information @ moved), float(worth * trend)
