"""The Fine-Gray risk set, which keeps a row after its competing event (Fine and Gray 1999).

Row j, with a competing event at T_j, stays at risk at each later time t with the inverse probability of censoring
weight G(t−) / G(T_j−). G is the Kaplan-Meier estimate of the censoring distribution in the row's stratum. The weight is
a factor for the step times a factor for the row, so the running sums of the ordinary partial likelihood still apply.
"""

import numpy as np

from ..._counts.kaplan_meier import product_limit
from ..._input.ordering import first_of_each_time
from .layout import Layout
from .sums import Risks


class FineGrayRiskSet:
    """The rows that stay at risk after a competing event, and their weights. At a tie, events precede censoring.

    Here the axis "time" has each distinct time of each stratum, whether of an event or of censoring.

    Attributes
    ----------
    rows : (competing row,), the sorted rows whose competing event precedes some step of their stratum
    layout : those rows, each at risk from its own time to its stratum's last step
    row_factor : (competing row,), 1 / G(T_j−)
    step_factor : (step,), G(t−)
    """

    def __init__(
        self, layout: Layout, time: np.ndarray, event: np.ndarray, competing: np.ndarray, weight: np.ndarray | None
    ) -> None:
        self._weight = np.ones(len(time)) if weight is None else weight
        self._censored = ~event & ~competing
        stratum = layout.row_strata()
        is_first = first_of_each_time(time, layout.row_starts)
        self._time_of_row = np.cumsum(is_first) - 1  # (row,), as a position on the time axis
        time_stratum = stratum[is_first]
        starts = np.searchsorted(time_stratum, np.arange(len(layout.row_starts)))
        self._first_times, self._last_times = starts[time_stratum], starts[time_stratum + 1] - 1  # of the same stratum

        n_censored = self._sum_by_time(self._weight * self._censored)
        at_risk = n_censored + self._sum_after(self._sum_by_time(self._weight))
        self._at_risk = np.where(n_censored > 0, at_risk, np.inf)  # only times of censoring contribute
        self._hazard = np.minimum(n_censored / self._at_risk, 1.0)
        uncensored = product_limit(self._hazard, starts).before  # G(t−), by time

        last_step = layout.step_starts[stratum + 1]
        self.rows = rows = np.flatnonzero(competing & (layout.high < last_step))
        self._time_of_step = self._time_of_row[layout.event_rows]
        self.row_factor, self.step_factor = 1 / uncensored[self._time_of_row[rows]], uncensored[self._time_of_step]
        row_starts = np.searchsorted(rows, layout.row_starts)
        self.layout = layout.without_ties(low=layout.high[rows], high=last_step[rows], row_starts=row_starts)

    def _sum_by_time(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self._time_of_row, by_row)

    def _sum_up_to(self, by_time: np.ndarray) -> np.ndarray:
        """The cumulative sum within each stratum, up to and including each time."""
        running = np.cumsum(by_time)
        return running - (running - by_time)[self._first_times]

    def _sum_after(self, by_time: np.ndarray) -> np.ndarray:
        """The sum over the later times of the same stratum."""
        running = np.cumsum(by_time)
        return running[self._last_times] - running

    def censoring_influence(self, by_row: np.ndarray, by_step: np.ndarray) -> np.ndarray:
        """Each row's influence on −Σ_j Σ_e a_je through the estimate of G. This is Fine and Gray's term ψ_i:

            ψ_i = ∫ q(u) dM_i(u) / Y(u),    q(u) = Σ a_je over the pairs with T_j ≤ u < t_e.

        M_i is the row's censoring martingale and Y the number at risk of censoring. a_je is proportional to the weight
        of competing row j at step e. Only its margins are needed: `by_row` is Σ_e a_je, and `by_step` is Σ_j a_je.
        """
        size = len(self._hazard)
        q_increments = np.bincount(self._time_of_row[self.rows], by_row, size)
        q_increments -= np.bincount(self._time_of_step, by_step, size)
        integrand = self._sum_up_to(q_increments) / self._at_risk
        compensator = integrand * self._hazard
        earlier = self._sum_up_to(compensator) - compensator
        at_exit = self._time_of_row
        return self._weight * (self._censored * (integrand - compensator)[at_exit] - earlier[at_exit])

    def perturbed(self, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives in ε of log `row_factor` and log `step_factor`, at case weights w_i (1 + ε multiplier_i)."""
        weight = self._weight * multiplier
        n_censored = self._sum_by_time(weight * self._censored)
        at_risk = n_censored + self._sum_after(self._sum_by_time(weight))
        hazard_change = (n_censored - self._hazard * at_risk) / self._at_risk
        before = self._sum_up_to(hazard_change) - hazard_change
        return before[self._time_of_row[self.rows]], -before[self._time_of_step]


class SubdistributionRisks:
    """The `Risks` of the Fine-Gray risk set, which has two parts.

    Attributes
    ----------
    event_free : the risk scores of the rows that have had no event of any cause
    competing : those of the rows with an earlier competing event, times their `row_factor`, by (step, competing row)
    fine_gray : which rows those are, and their weights
    """

    def __init__(self, event_free: Risks, competing: Risks, fine_gray: FineGrayRiskSet) -> None:
        self.event_free, self.competing, self.fine_gray = event_free, competing, fine_gray
        self._unperturbed: tuple[np.ndarray, np.ndarray] | None = None

    def sums(self, values: np.ndarray) -> np.ndarray:
        competing_values = values.take(self.fine_gray.rows, axis=1) if values.size else values
        return self.event_free.sums(values) + self.fine_gray.step_factor * self.competing.sums(competing_values)

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        totals = self.event_free.totals(by_step)
        totals[self.fine_gray.rows] += self.competing.totals(by_step * self.fine_gray.step_factor)
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        return self.event_free.moments(by_step) + self.competing.moments(by_step * self.fine_gray.step_factor)

    def censoring_influence(
        self, rate: np.ndarray, values: np.ndarray | None = None, means: np.ndarray | None = None
    ) -> np.ndarray:
        """ψ_i for a_je = rate_e × risk_je × (values_j − means_e). Without `values`, the last factor is 1."""
        fine_gray, risks = self.fine_gray, self.competing
        rate, ones = rate * fine_gray.step_factor, np.ones(len(fine_gray.rows))
        if values is None or means is None:
            return fine_gray.censoring_influence(risks.totals(rate), rate * risks.sums(ones[None])[0])
        competing_values = values[fine_gray.rows]
        total, weighted = risks.sums(np.array([ones, competing_values]))
        by_row = competing_values * risks.totals(rate) - risks.totals(rate * means)
        return fine_gray.censoring_influence(by_row, rate * (weighted - means * total))

    def perturbed_sums(self, multiplied: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The derivatives in ε of the `sums` of 1 and of `z`, at case weights w_i (1 + ε multiplier_i). G changes too.

        `multiplied` is (1 + column, row): the multiplier, and then `z` times it. The result is (1 + column, step).
        """
        fine_gray = self.fine_gray
        if self._unperturbed is None:
            values = np.vstack([np.ones(len(fine_gray.rows)), z[:, fine_gray.rows]])
            self._unperturbed = values, self.competing.sums(values)
        (values, sums), (by_row, by_step) = self._unperturbed, fine_gray.perturbed(multiplied[0])
        change = self.competing.sums(values * (multiplied[0, fine_gray.rows] + by_row)) + by_step * sums
        return self.event_free.sums(multiplied) + fine_gray.step_factor * change
