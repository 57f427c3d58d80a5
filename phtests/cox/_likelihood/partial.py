"""The one Cox likelihood: columns × functions of time, with its score and information under any weight over time."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._core.compiled import kernel
from ..._core.matrices import Spectrum
from ..._core.progress import tick
from .layout import Layout
from .risk_sets import RiskSets
from .schedule import Schedule
from .subdistribution import SubdistributionRisks
from .sums import ONES, Cells, ChangingRisks, FixedRisks, Risks, cross_products, predictors


class Exposure:
    """Row i has the weight w_ie = rate_e × risk_ie at step e.

    Attributes
    ----------
    z : (column, row)
    total : (step,), Σ_i risk_ie
    rate : (step,)
    mass : (step,), Σ_i w_ie
    """

    def __init__(self, risks: Risks, z: np.ndarray, total: np.ndarray, rate: np.ndarray, mass: np.ndarray) -> None:
        self.risks, self.z, self.total, self.rate, self.mass = risks, z, total, rate, mass

    def average(self, values: np.ndarray) -> np.ndarray:
        """The risk sets' weighted means of each row of `values`, by (row, step)."""
        means = self.risks.sums(values)
        means /= self.total
        return means

    @cached_property
    def means(self) -> np.ndarray:
        return self.average(self.z)

    def by_row(self, g: Any) -> np.ndarray:
        """Each row's weights, times g, added over the steps."""
        return self.risks.totals(g * self.rate)

    def spread(self, g: Any, schedule: Schedule) -> np.ndarray:
        """Σ_e g_e Σ_i w_ie (z_i − z̄_e)(z_i − z̄_e)′, by (block, column, column)."""
        between = cross_products(self.means, g * self.mass, schedule.block, len(schedule))
        return self.risks.moments(g * self.rate) - between


class Likelihood:
    """The partial likelihood at the parameters `beta`:

        ℓ = Σ_e [weight_e η_e − mass_e log Σ_i weight_i exp(η_i)],    η_i = z_i′ β(t_e) + offset_i.

    The outer sum is over the steps (events), and the inner one over the step's risk set. The `schedule` makes β(t)
    from the parameters; without one, they are the whitened coefficients. Each `g` below is a weight by step.

    Attributes
    ----------
    coefficients : (block, column), β(t)
    hazard : (step,), the baseline's increment, for a row whose predictor is `shift`
    credit : (step,), each event's own weight in the score
    expected : the events that each step expects of each row
    """

    def __init__(self, sets: RiskSets, ties: str, beta: np.ndarray, schedule: Schedule | None = None) -> None:
        self.sets, self.ties, self.beta = sets, ties, beta
        self.schedule = Schedule.constant(len(beta)) if schedule is None else schedule
        self.coefficients = self.schedule.coefficients(beta)  # (block, column)
        self._weigh(self._risks(sets.layout_for(ties)))

    def _weigh(self, risks: Risks) -> None:
        sets = self.sets
        total = risks.sums(ONES)[0]
        self.hazard = sets.mass / total
        self.credit = sets.step_weight
        self.expected = Exposure(risks, sets.z, total, self.hazard, sets.mass)

    def _base(self) -> np.ndarray:
        """The part of each row's predictor that no coefficient multiplies."""
        offset = self.sets.offset
        return np.full(len(self.sets.time), -self.shift) if offset is None else offset - self.shift

    def _risks(self, layout: Layout) -> Risks:
        sets, schedule = self.sets, self.schedule
        if len(schedule) == 1:
            predictor = self.coefficients[0] @ sets.z
            if sets.offset is not None:
                predictor += sets.offset
            self.shift = predictor.max()  # against overflow
            predictor -= self.shift
            self._own_predictor = predictor[layout.dead]
            risk = np.exp(predictor, out=predictor)
            if sets.weight is not None:
                risk *= sets.weight
            followed: Risks = FixedRisks(layout, sets.z, risk)
            if (who := sets.lingering) is None:
                return followed
            lingering: Risks = FixedRisks(who.layout, sets.z[:, who.rows], risk[who.rows] * who.row_part)
            return SubdistributionRisks(followed, lingering, who)

        self.shift = 0.0 if sets.offset is None else sets.offset.mean()
        base = self._base()
        self._own_predictor = base[layout.dead] + predictors(sets.z_dead, self.coefficients, schedule.block)
        if self.ties not in schedule.cells:
            schedule.cells[self.ties] = Cells(layout, sets.layout.high, schedule.block)
        base = base if sets.weight is None else base + np.log(sets.weight)
        followed = ChangingRisks(schedule.cells[self.ties], sets.z, base, self.coefficients)
        if (who := sets.lingering) is None:
            return followed
        if "lingering" not in schedule.cells:
            schedule.cells["lingering"] = Cells(who.layout, who.layout.high, schedule.block)
        base = base[who.rows] + np.log(who.row_part)
        lingering = ChangingRisks(schedule.cells["lingering"], sets.z[:, who.rows], base, self.coefficients)
        return SubdistributionRisks(followed, lingering, who)

    @cached_property
    def curvature(self) -> Exposure:
        """The weights of the information. Here they are those of the score: the events that each step expects."""
        return self.expected

    def at(self, beta: np.ndarray) -> "Likelihood":
        return type(self)(self.sets, self.ties, beta, self.schedule)

    def log_likelihood(self) -> float:
        return float(np.sum(self.sets.step_weight * self._own_predictor - self.sets.mass * np.log(self.expected.total)))

    @property
    def own_risk(self) -> np.ndarray:
        """The weighted risk of each step's own row."""
        return self.sets.step_weight * np.exp(self._own_predictor)

    @property
    def jumps(self) -> np.ndarray:
        """Breslow's baseline hazard, at the first step of each time."""
        sets, jumps = self.sets, np.zeros(len(self.hazard))
        jumps[sets.run_starts] = sets.run_totals(sets.step_weight) / self.expected.total[sets.run_starts]
        return jumps

    def score_at(self, g: Any) -> np.ndarray:
        """Σ g r, for the Schoenfeld residuals r."""
        by_row = np.zeros(len(self.sets.time))
        by_row[self.sets.layout.dead] = g * self.credit
        return self.sets.z @ by_row - self.expected.means @ (g * self.expected.mass)

    def block_scores(self, block: np.ndarray, n_blocks: int) -> np.ndarray:
        """The score within each block of time, by (column, block)."""
        sets, totals = self.sets, np.zeros((len(self.sets.z), n_blocks))
        _add_by_block(sets.z, self.expected.means, sets.layout.dead, self.credit, self.expected.mass, block, totals)
        return totals

    def information_at(self, g: Any) -> np.ndarray:
        """Σ g V within each of the schedule's blocks, as two weighted cross-products."""
        return self.curvature.spread(g, self.schedule)

    def information_by(self, block: np.ndarray) -> np.ndarray:
        """Σ V within other blocks of time, given by step."""
        weights, size = self.curvature, int(block.max()) + 1
        risks = weights.risks
        parts = [(risks, self.sets.layout.high, weights.rate)]  # each with its rows' reach, and its weight by step
        if isinstance(risks, SubdistributionRisks):
            parts = [
                (risks.followed, self.sets.layout.high, weights.rate),
                (risks.lingering, risks.who.layout.high, weights.rate * risks.who.step_part),
            ]
        within = [
            part.moments_by_block(rate, Cells(part.layout, reach, block))
            for part, reach, rate in parts
            if isinstance(part, FixedRisks)
        ]
        if within:
            return sum(within, -cross_products(weights.means, weights.mass, block, size))
        finer, wanted = self.schedule.refined(block)
        fit = self if finer is self.schedule else type(self)(self.sets, self.ties, self.beta, finer)
        return np.add.reduceat(fit.block_information, np.searchsorted(wanted, np.arange(size)))

    @property
    def hessian(self) -> np.ndarray:
        """The observed information, for Newton's method."""
        return self.information

    @cached_property
    def score(self) -> np.ndarray:
        if len(self.schedule) == 1:
            return self.schedule.gather(self.score_at(1.0)[None])
        return self.schedule.gather(self.block_scores(self.schedule.block, len(self.schedule)).T)

    @cached_property
    def block_information(self) -> np.ndarray:
        return self.information_at(1.0)

    @cached_property
    def information(self) -> np.ndarray:
        return self.schedule.gather_twice(self.block_information)

    @cached_property
    def inverse(self) -> np.ndarray:
        return Spectrum(self.information, self.sets.event_weight).inverse

    def residuals(self) -> np.ndarray:
        """The unweighted Schoenfeld residuals, by (column, step)."""
        return self.sets.z.take(self.sets.layout.dead, axis=1) - self.sets.run_means(self.curvature.means)

    def shares(self, values: np.ndarray, means: np.ndarray, g: Any) -> np.ndarray:
        """Each independent unit's share of the score of one column, `values` × g, whose risk sets have `means`."""
        return np.bincount(self.sets.clusters, self.row_shares(values, means, g) * unit_scale(self.sets))

    def row_shares(self, values: np.ndarray, means: np.ndarray, g: Any) -> np.ndarray:
        """The same for each sorted row: its weighted score residual."""
        tick("estimating the variance")
        sets, dead = self.sets, self.sets.layout.dead
        by_row = self.expected.by_row(g * means) - values * self.expected.by_row(g)
        by_row[dead] += g * self.credit * (values[dead] - sets.run_means(means))
        if isinstance(risks := self.expected.risks, SubdistributionRisks):
            by_row += risks.censoring_shares(g * self.expected.rate, values, means)
        return by_row

    def hazard_shares(self, g: np.ndarray) -> np.ndarray:
        """Each independent unit's share of Σ g dM."""
        sets, by_row = self.sets, -self.expected.by_row(g)
        by_row[sets.layout.dead] += sets.run_means(g) * self.credit
        if isinstance(risks := self.expected.risks, SubdistributionRisks):
            by_row += risks.censoring_shares(g * self.expected.rate)
        return np.bincount(sets.clusters, by_row * unit_scale(sets))

    def influence_at(self, g: Any) -> np.ndarray:
        """Each unit's share of ``score_at(g)``, by (column, unit)."""
        return np.array([self.shares(*pair, g) for pair in zip(self.sets.z, self.curvature.means, strict=True)])

    @cached_property
    def column_influence(self) -> np.ndarray:
        return self.influence_at(1.0)

    @cached_property
    def influence(self) -> np.ndarray:
        """Each unit's share of `score`, by (parameter, unit): the sandwich's filling."""
        schedule, z, means = self.schedule, self.sets.z, self.curvature.means
        if len(schedule) == 1:
            return schedule.directions.T @ self.column_influence
        pairs = zip(schedule.directions.T, schedule.functions.T, strict=True)
        return np.array([self.shares(way @ z, way @ means, g[schedule.block]) for way, g in pairs])

    @cached_property
    def covariance(self) -> np.ndarray:
        if not self.sets.data.sandwich:
            return self.inverse
        moves = self.inverse @ self.influence
        return moves @ moves.T


def unit_scale(sets: RiskSets) -> Any:
    """A row that stands for w independent subjects has the variance of w of them, not w²."""
    if sets.weight is None or sets.data.cluster is not None or sets.data.fractional:
        return 1.0
    return 1 / np.sqrt(sets.weight)


@kernel
def _add_by_block(
    z: np.ndarray,
    means: np.ndarray,
    dead: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    block: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each step's  weight × z − mass × mean  to `totals`, by (column, block)."""
    for j in range(len(z)):
        total, current = 0.0, block[0]
        for step in range(len(dead)):
            if block[step] != current:
                totals[j, current] += total
                total, current = 0.0, block[step]
            total += weight[step] * z[j, dead[step]] - mass[step] * means[j, step]
        totals[j, current] += total
