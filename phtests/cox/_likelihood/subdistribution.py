"""Fine and Gray's (1999) risk sets, in which a row lingers after a competing event.

Row j, which had another cause at T_j, stays at risk at each later time t with the weight G(t−) / G(T_j−): its chance
of still being followed. G is the product limit of censoring in the row's stratum. The weight is a step's part times a
row's part, so the sums of the plain likelihood serve.
"""

import numpy as np
import pandas as pd

from ..._input.ordering import first_of_each_time
from .layout import Layout
from .sums import Risks


class Lingering:
    """The rows that linger, and the censoring that weighs them. At one time, events come before censoring.

    A moment is one distinct time of one stratum.

    Attributes
    ----------
    rows : the sorted rows that have a competing event before some step of their stratum
    layout : those rows, each at risk from its own time to its stratum's last step
    row_part : (lingering row,), 1 / G(T_j−)
    step_part : (step,), G(t−)
    """

    def __init__(
        self, layout: Layout, time: np.ndarray, event: np.ndarray, competing: np.ndarray, weight: np.ndarray | None
    ) -> None:
        self._weight = np.ones(len(time)) if weight is None else weight
        self._censored = ~event & ~competing
        stratum = layout.row_strata()
        is_first = first_of_each_time(time, layout.row_starts)
        self._moment, self._stratum = np.cumsum(is_first) - 1, stratum[is_first]  # by row, and by moment
        self._first_moments = np.searchsorted(self._stratum, self._stratum)
        self._last_moments = np.searchsorted(self._stratum, self._stratum, side="right") - 1

        lost = self._by_moment(self._weight * self._censored)
        followed = lost + self._later(self._by_moment(self._weight))
        self._followed = np.where(lost > 0, followed, np.inf)  # only moments of censoring matter
        self._hazard = np.minimum(lost / self._followed, 1.0)
        kept = pd.Series(1 - self._hazard).groupby(self._stratum).cumprod()
        before = kept.groupby(self._stratum).shift(fill_value=1.0).to_numpy()

        last_step = layout.step_starts[stratum + 1]
        self.rows = rows = np.flatnonzero(competing & (layout.high < last_step))
        self._step_moment = self._moment[layout.dead]
        self.row_part, self.step_part = 1 / before[self._moment[rows]], before[self._step_moment]
        row_starts = np.searchsorted(rows, layout.row_starts)
        self.layout = layout.without_ties(low=layout.high[rows], high=last_step[rows], row_starts=row_starts)

    def _by_moment(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self._moment, by_row)

    def _so_far(self, by_moment: np.ndarray) -> np.ndarray:
        """The total over the stratum's moments up to each, and with it."""
        running = np.cumsum(by_moment)
        return running - (running - by_moment)[self._first_moments]

    def _later(self, by_moment: np.ndarray) -> np.ndarray:
        running = np.cumsum(by_moment)
        return running[self._last_moments] - running

    def censoring_shares(self, by_row: np.ndarray, by_step: np.ndarray) -> np.ndarray:
        """What each sorted row adds to −Σ_j Σ_e a_je through the estimate of G: ∫ q(u) dM(u) / Y(u).

        a_je is in proportion to lingering row j's weight at step e, and the arguments are its two margins. M is the
        row's martingale of censoring, Y the number followed, and q(u) the total of a_je over T_j ≤ u < t_e.
        """
        size = len(self._hazard)
        net = np.bincount(self._moment[self.rows], by_row, size) - np.bincount(self._step_moment, by_step, size)
        pull = self._so_far(net) / self._followed
        expected = pull * self._hazard
        earlier = self._so_far(expected) - expected
        return self._weight * (self._censored * (pull - expected)[self._moment] - earlier[self._moment])

    def perturbed(self, multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moves in log `row_part` and log `step_part` if each row's weight grows by `multiplier` of itself."""
        weight = self._weight * multiplier
        lost = self._by_moment(weight * self._censored)
        move = (lost - self._hazard * (lost + self._later(self._by_moment(weight)))) / self._followed
        before = self._so_far(move) - move
        return before[self._moment[self.rows]], -before[self._step_moment]


class SubdistributionRisks:
    """The risks of the rows that are still followed, plus those of the lingering rows.

    `lingering` holds the latter times their `row_part`, by (step, lingering row).
    """

    def __init__(self, followed: Risks, lingering: Risks, who: Lingering) -> None:
        self.followed, self.lingering, self.who = followed, lingering, who
        self._unperturbed: tuple[np.ndarray, np.ndarray] | None = None

    def sums(self, values: np.ndarray) -> np.ndarray:
        own = values.take(self.who.rows, axis=1) if values.size else values
        return self.followed.sums(values) + self.who.step_part * self.lingering.sums(own)

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        totals = self.followed.totals(by_step)
        totals[self.who.rows] += self.lingering.totals(by_step * self.who.step_part)
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        return self.followed.moments(by_step) + self.lingering.moments(by_step * self.who.step_part)

    def censoring_shares(
        self, rate: np.ndarray, values: np.ndarray | None = None, means: np.ndarray | None = None
    ) -> np.ndarray:
        """`Lingering.censoring_shares` of a_je = rate_e × risk_je × (values_j − means_e), or without that factor."""
        who, risks = self.who, self.lingering
        rate, ones = rate * who.step_part, np.ones(len(who.rows))
        if values is None or means is None:
            return who.censoring_shares(risks.totals(rate), rate * risks.sums(ones[None])[0])
        own = values[who.rows]
        total, weighted = risks.sums(np.array([ones, own]))
        by_row = own * risks.totals(rate) - risks.totals(rate * means)
        return who.censoring_shares(by_row, rate * (weighted - means * total))

    def perturbed_sums(self, multiplied: np.ndarray, z: np.ndarray) -> np.ndarray:
        """How the `sums` of 1 and of `z` move, G included, if each row's weight grows by a multiplier of itself.

        `multiplied` has that multiplier, and then `z` times it, by (1 + column, row).
        """
        who = self.who
        if self._unperturbed is None:
            values = np.vstack([np.ones(len(who.rows)), z[:, who.rows]])
            self._unperturbed = values, self.lingering.sums(values)
        (values, sums), (by_row, by_step) = self._unperturbed, who.perturbed(multiplied[0])
        moved = self.lingering.sums(values * (multiplied[0, who.rows] + by_row)) + by_step * sums
        return self.followed.sums(multiplied) + who.step_part * moved
