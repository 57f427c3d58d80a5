"""The Cox partial likelihood, with its score, information and residuals under any weight function of time."""

from functools import cached_property

import numpy as np

from ..._core.compiled import kernel
from ..._core.matrices import Spectrum
from ..._core.progress import tick
from .layout import Layout
from .risk_sets import RiskSets
from .schedule import Schedule
from .subdistribution import SubdistributionRisks
from .sums import ONES, BlockCells, ChangingRisks, FixedRisks, Risks, cross_products, predictors


class RiskSetWeights:
    """Weights w_ei = rate_e × R_ei on the rows of each risk set, and the means and variances that they give.

    In the partial likelihood, `rate` is the increment of the baseline hazard, so w_ei is an expected number of events.

    Attributes
    ----------
    risks : R, by (step, row)
    z : (column, row)
    total : (step,), S⁽⁰⁾_e = Σ_i R_ei
    rate : (step,)
    mass : (step,), Σ_i w_ei
    """

    def __init__(self, risks: Risks, z: np.ndarray, total: np.ndarray, rate: np.ndarray, mass: np.ndarray) -> None:
        self.risks, self.z, self.total, self.rate, self.mass = risks, z, total, rate, mass

    def average(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of each variable over each risk set: (value, step) from (value, row)."""
        means = self.risks.sums(values)
        means /= self.total
        return means

    @cached_property
    def means(self) -> np.ndarray:
        """z̄_e = S⁽¹⁾_e / S⁽⁰⁾_e, by (column, step)."""
        return self.average(self.z)

    def by_row(self, g: np.ndarray | float) -> np.ndarray:
        """Σ_e g_e w_ei, by row."""
        return self.risks.totals(g * self.rate)

    def information(self, g: np.ndarray | float, schedule: Schedule) -> np.ndarray:
        """Σ_e g_e V_e within each block, where V_e = Σ_i w_ei (z_i − z̄_e)(z_i − z̄_e)′: (block, column, column)."""
        between = cross_products(self.means, g * self.mass, schedule.block, len(schedule))
        return self.risks.moments(g * self.rate) - between


class Likelihood:
    """The log partial likelihood, score and information at the parameters θ, which are `beta`:

        ℓ = Σ_e [w_e η_e − w̄_e log S⁽⁰⁾_e],    S⁽⁰⁾_e = Σ_i Y_i(t_e) w_i exp(η_i),    η_i = z_i′ β(t_e) + offset_i,
        U = Σ_e A_e′ (w_e z_e − w̄_e z̄_e),    I = Σ_e A_e′ V_e A_e.

    e runs over the events, and w̄_e is the mean weight of those tied with e. z̄_e is the mean of z in the risk set, and
    V_e is w̄_e times its variance there. The `schedule` gives β(t_e) = A_e θ; without one, θ is β. Efron's
    approximation enters through Y (see `Layout`). In the methods, `g` is a weight function of time: an array by step,
    or a number.

    Attributes
    ----------
    coefficients : (block, column), β(t)
    shift : the constant that is subtracted from every η, against overflow
    hazard : (step,), the increment of the baseline hazard, w̄_e / S⁽⁰⁾_e, for a row whose η is `shift`
    score_weight : (step,), the weight of each event's own covariates in the score, here w_e
    expected : each row's expected number of events at each step
    """

    def __init__(self, sets: RiskSets, ties: str, beta: np.ndarray, schedule: Schedule | None = None) -> None:
        self.sets, self.ties, self.beta = sets, ties, beta
        self.schedule = Schedule.constant(len(beta)) if schedule is None else schedule
        self.coefficients = self.schedule.coefficients(beta)  # (block, column)
        self._profile_hazard(self._risks(sets.layout_for(ties)))

    def _profile_hazard(self, risks: Risks) -> None:
        """Set `hazard` to its maximum at these coefficients, and `score_weight` and `expected` to match."""
        sets = self.sets
        total = risks.sums(ONES)[0]
        self.hazard = sets.mean_weight / total
        self.score_weight = sets.step_weight
        self.expected = RiskSetWeights(risks, sets.z, total, self.hazard, sets.mean_weight)

    def _base(self) -> np.ndarray:
        """The part of each row's linear predictor that no coefficient multiplies."""
        offset = self.sets.offset
        return np.full(len(self.sets.time), -self.shift) if offset is None else offset - self.shift

    def _risks(self, layout: Layout) -> Risks:
        """The weighted risk scores. This also sets `shift`, and the linear predictor of each event."""
        sets, schedule = self.sets, self.schedule
        if len(schedule) == 1:
            predictor = self.coefficients[0] @ sets.z
            if sets.offset is not None:
                predictor += sets.offset
            self.shift = predictor.max()  # against overflow
            predictor -= self.shift
            self._event_predictor = predictor[layout.event_rows]
            risk = np.exp(predictor, out=predictor)
            if sets.weight is not None:
                risk *= sets.weight
            event_free: Risks = FixedRisks(layout, sets.z, risk)
            if (fine_gray := sets.fine_gray) is None:
                return event_free
            rows = fine_gray.rows
            competing: Risks = FixedRisks(fine_gray.layout, sets.z[:, rows], risk[rows] * fine_gray.row_factor)
            return SubdistributionRisks(event_free, competing, fine_gray)

        self.shift = 0.0 if sets.offset is None else sets.offset.mean()
        base = self._base()
        self._event_predictor = base[layout.event_rows] + predictors(sets.z_events, self.coefficients, schedule.block)
        if self.ties not in schedule.cells:
            schedule.cells[self.ties] = BlockCells(layout, sets.layout.high, schedule.block)
        base = base if sets.weight is None else base + np.log(sets.weight)
        event_free = ChangingRisks(schedule.cells[self.ties], sets.z, base, self.coefficients)
        if (fine_gray := sets.fine_gray) is None:
            return event_free
        if "competing" not in schedule.cells:
            schedule.cells["competing"] = BlockCells(fine_gray.layout, fine_gray.layout.high, schedule.block)
        base = base[fine_gray.rows] + np.log(fine_gray.row_factor)
        competing = ChangingRisks(schedule.cells["competing"], sets.z[:, fine_gray.rows], base, self.coefficients)
        return SubdistributionRisks(event_free, competing, fine_gray)

    @cached_property
    def curvature(self) -> RiskSetWeights:
        """The weights that give the information. They differ from `expected` only for grouped times."""
        return self.expected

    def at(self, beta: np.ndarray) -> "Likelihood":
        """The same likelihood at other parameters."""
        return type(self)(self.sets, self.ties, beta, self.schedule)

    def log_likelihood(self) -> float:
        return float(
            np.sum(self.sets.step_weight * self._event_predictor - self.sets.mean_weight * np.log(self.expected.total))
        )

    @property
    def event_risk_score(self) -> np.ndarray:
        """w_e exp(η_e − shift): the weighted risk score of the row that has each event, by step."""
        return self.sets.step_weight * np.exp(self._event_predictor)

    @property
    def jumps(self) -> np.ndarray:
        """The jumps of Breslow's cumulative baseline hazard, by step. Each run's jump is at its first step."""
        sets, jumps = self.sets, np.zeros(len(self.hazard))
        jumps[sets.run_starts] = sets.run_totals(sets.step_weight) / self.expected.total[sets.run_starts]
        return jumps

    def score_at(self, g: np.ndarray | float) -> np.ndarray:
        """Σ_e g_e r_e, by column, for the weighted Schoenfeld residuals r_e = w_e z_e − w̄_e z̄_e."""
        by_row = np.zeros(len(self.sets.time))
        by_row[self.sets.layout.event_rows] = g * self.score_weight
        return self.sets.z @ by_row - self.expected.means @ (g * self.expected.mass)

    def block_scores(self, block: np.ndarray, n_blocks: int) -> np.ndarray:
        """The score within each block of time, by (column, block)."""
        sets, totals = self.sets, np.zeros((len(self.sets.z), n_blocks))
        _add_by_block(
            sets.z, self.expected.means, sets.layout.event_rows, self.score_weight, self.expected.mass, block, totals
        )
        return totals

    def information_at(self, g: np.ndarray | float) -> np.ndarray:
        """Σ_e g_e V_e within each of the schedule's blocks: (block, column, column)."""
        return self.curvature.information(g, self.schedule)

    def information_by(self, block: np.ndarray) -> np.ndarray:
        """Σ V_e within blocks other than the schedule's, which are given by step: (block, column, column)."""
        weights, size = self.curvature, int(block.max()) + 1
        risks = weights.risks
        parts = [(risks, self.sets.layout.high, weights.rate)]  # each with its rows' exit steps, and its rate by step
        if isinstance(risks, SubdistributionRisks):
            parts = [
                (risks.event_free, self.sets.layout.high, weights.rate),
                (risks.competing, risks.fine_gray.layout.high, weights.rate * risks.fine_gray.step_factor),
            ]
        second_moments = [
            part.moments_by_block(rate, BlockCells(part.layout, exit_step, block))
            for part, exit_step, rate in parts
            if isinstance(part, FixedRisks)
        ]
        if second_moments:
            return sum(second_moments, -cross_products(weights.means, weights.mass, block, size))
        # The risk scores change with time, so the likelihood is evaluated again with both sets of cuts.
        finer, wanted = self.schedule.refined(block)
        fit = self if finer is self.schedule else type(self)(self.sets, self.ties, self.beta, finer)
        return np.add.reduceat(fit.block_information, np.searchsorted(wanted, np.arange(size)))

    @property
    def hessian(self) -> np.ndarray:
        """The observed information, for Newton's method."""
        return self.information

    @cached_property
    def score(self) -> np.ndarray:
        """U, by parameter."""
        if len(self.schedule) == 1:
            return self.schedule.gather(self.score_at(1.0)[None])
        return self.schedule.gather(self.block_scores(self.schedule.block, len(self.schedule)).T)

    @cached_property
    def block_information(self) -> np.ndarray:
        """Σ V_e within each of the schedule's blocks: (block, column, column)."""
        return self.information_at(1.0)

    @cached_property
    def column_information(self) -> np.ndarray:
        """Σ V_e over all events, by (column, column). It is I if no coefficient changes with time."""
        return self.block_information.sum(axis=0)

    @cached_property
    def information(self) -> np.ndarray:
        """I, by (parameter, parameter)."""
        return self.schedule.gather_twice(self.block_information)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The generalised inverse of I, which is the model-based covariance."""
        return Spectrum(self.information, self.sets.event_weight).inverse

    def residuals(self) -> np.ndarray:
        """The unweighted Schoenfeld residuals, by (column, step)."""
        return self.sets.z.take(self.sets.layout.event_rows, axis=1) - self.sets.run_means(self.curvature.means)

    def unit_influence(self, values: np.ndarray, means: np.ndarray, g: np.ndarray | float) -> np.ndarray:
        """The score residuals of `score_residuals`, summed within each independent unit."""
        return np.bincount(self.sets.clusters, self.score_residuals(values, means, g) * frequency_scale(self.sets))

    def score_residuals(self, values: np.ndarray, means: np.ndarray, g: np.ndarray | float) -> np.ndarray:
        """Each row's weighted score residual for one covariate x: ∫ g(t) (x_i − x̄(t)) dM_i(t).

        M_i is the row's martingale residual process. `values` (x) is by row, and `means` (x̄) by step. A Fine-Gray
        model adds the row's influence through the censoring weights.
        """
        tick("estimating the variance")
        sets, event_rows = self.sets, self.sets.layout.event_rows
        by_row = self.expected.by_row(g * means) - values * self.expected.by_row(g)
        by_row[event_rows] += g * self.score_weight * (values[event_rows] - sets.run_means(means))
        if isinstance(risks := self.expected.risks, SubdistributionRisks):
            by_row += risks.censoring_influence(g * self.expected.rate, values, means)
        return by_row

    def martingale_residuals(self, g: np.ndarray) -> np.ndarray:
        """Each unit's weighted martingale residual ∫ g dM. With g = 1 / S⁽⁰⁾, it is the influence on Λ₀ at fixed β."""
        sets, by_row = self.sets, -self.expected.by_row(g)
        by_row[sets.layout.event_rows] += sets.run_means(g) * self.score_weight
        if isinstance(risks := self.expected.risks, SubdistributionRisks):
            by_row += risks.censoring_influence(g * self.expected.rate)
        return np.bincount(sets.clusters, by_row * frequency_scale(sets))

    def influence_at(self, g: np.ndarray | float) -> np.ndarray:
        """Each unit's score residual for ``score_at(g)``, by (column, unit)."""
        return np.array([self.unit_influence(*pair, g) for pair in zip(self.sets.z, self.curvature.means, strict=True)])

    @cached_property
    def column_influence(self) -> np.ndarray:
        """Each unit's score residual, by (column, unit)."""
        return self.influence_at(1.0)

    @cached_property
    def influence(self) -> np.ndarray:
        """Each unit's score residual for U, by (parameter, unit). Its cross-product is the middle of the sandwich."""
        schedule, z, means = self.schedule, self.sets.z, self.curvature.means
        if len(schedule) == 1:
            return schedule.directions.T @ self.column_influence
        pairs = zip(schedule.directions.T, schedule.functions.T, strict=True)
        return np.array(
            [self.unit_influence(direction @ z, direction @ means, g[schedule.block]) for direction, g in pairs]
        )

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the estimated parameters, model-based or sandwich."""
        return self.covariance_from(self.inverse)

    def covariance_from(self, inverse: np.ndarray) -> np.ndarray:
        """An inverse information itself; or, if the data need a sandwich, D D′ for the dfbeta residuals D."""
        if not self.sets.data.sandwich:
            return inverse
        dfbeta = inverse @ self.influence  # (parameter, unit)
        return dfbeta @ dfbeta.T


def frequency_scale(sets: RiskSets) -> np.ndarray | float:
    """The factor for each row's weighted residual. A row that counts w subjects adds w times their variance, not w²."""
    if sets.weight is None or sets.data.cluster is not None or sets.data.fractional:
        return 1.0
    return 1 / np.sqrt(sets.weight)


@kernel
def _add_by_block(
    z: np.ndarray,
    means: np.ndarray,
    event_rows: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    block: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each step's  weight × z − mass × mean  to `totals`, by (column, block)."""
    for j in range(len(z)):
        total, current = 0.0, block[0]
        for step in range(len(event_rows)):
            if block[step] != current:
                totals[j, current] += total
                total, current = 0.0, block[step]
            total += weight[step] * z[j, event_rows[step]] - mass[step] * means[j, step]
        totals[j, current] += total
