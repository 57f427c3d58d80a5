"""Whether an effect changes smoothly or in steps, and by how much, from a grid's scores.

Near the fit, moving the effect by d_t in block t changes the log-likelihood by Σ_t (d_t′ U_t − d_t′ V_t d_t / 2). So
each function of time has a Bayes factor (see `evidence`), and none has to be fitted.

That quadratic overstates the evidence where a few events have extreme values of a skewed term: it grows with the square
of those values, and the likelihood does not. So V_t is replaced by (2 V_t + Σ_e r_e r_e′) / 3, for the block's
Schoenfeld residuals r_e. Since exp(x − x² / 6) ≤ 1 + x + x² / 3 for every x, the likelihood ratio that results has a
mean of at most 1 when the effect is constant, whatever the term's distribution. So has any Bayes factor made from it.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._core.matrices import Spectrum
from ..._counts.quantiles import equal_cuts, quantile_positions
from ..._thresholds.check import (
    CLEAR_EVIDENCE,
    CUT_BLOCKS,
    IRREGULAR_EVIDENCE,
    MOST_CUTS,
    PERIOD_EVENTS,
    SEARCHED_SPLINES,
    SHOWN_PERIODS,
)
from ..._thresholds.design import LEVEL_SPREAD
from .._design.priors import smooth_shapes
from .._design.time_functions import Periods, TimeBasis, TimeSpline
from .._likelihood.evidence import MarginalLikelihood
from .._likelihood.risk_sets import RiskSets
from .._likelihood.sums import cross_products
from .._scores.grid import TimeGrid
from .._scores.over_time import TimeInteraction
from .sizes import Spread

_WAVES = 12  # twice what a smoothed spline can follow


def cut_after(sets: RiskSets, time: float) -> float:
    """A round number from this event time to before the next. Only its place among the event times matters."""
    times = sets.event_times[0]
    low, high = (float(value) for value in times[np.searchsorted(times, time) :][:2])
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18) for value in (low, (low + high) / 2))
    return next((cut for cut in candidates if low <= cut < high and cut > 0), low)


def even_edges(events: np.ndarray, periods: int) -> np.ndarray:
    """The blocks after which cuts share the events about equally. There is always one, even if the last holds most."""
    return np.unique(np.minimum(quantile_positions(events, np.arange(1, periods) / periods), len(events) - 2))


def _thirds(grid: TimeGrid) -> np.ndarray:
    return even_edges(grid.share, 3 if grid.fit.sets.n_events >= 3 * PERIOD_EVENTS else 2)


def timing_df(timing: TimeBasis | None) -> int:
    """The degrees of freedom of a function of time."""
    if timing is None:
        return 0
    return len(timing.cuts) if isinstance(timing, Periods) else len(timing.labels())


def own_baseline(sets: RiskSets) -> Periods:
    """A period for each event time. With a coefficient in each, every level of a term has its own baseline hazard.

    Too many times are grouped by their events, but a time that fills a group, such as a renewal date, stands alone.
    """
    times, events = sets.event_times
    edges = np.arange(len(times) - 1)
    if len(times) > CUT_BLOCKS:
        crowded = np.flatnonzero(events >= events.sum() / CUT_BLOCKS)
        groups = int(np.clip(sets.n_events * (1 - events[crowded].sum() / events.sum()) / PERIOD_EVENTS, 1, CUT_BLOCKS))
        sparse = np.where(np.isin(np.arange(len(times)), crowded), 0.0, events)
        edges = np.intersect1d(edges, np.r_[crowded - 1, crowded, equal_cuts(sparse, groups)])
    return Periods([cut_after(sets, times[edge]) for edge in edges])


def is_own_baseline(setting: object) -> bool:
    """Whether a selected term's setting is that of `own_baseline`. Steps have fewer cuts."""
    return isinstance(setting, Periods) and len(setting.cuts) > MOST_CUTS


class TimeProfile:
    """Bayes factors for the shape over time of the effect in the orthonormal columns `span`.

    Attributes
    ----------
    score : (block, direction), U_t as it would be if the effect were constant
    information : (block, direction, direction), V_t
    variance : (block, direction, direction), what stands for V_t in the Bayes factors
    """

    def __init__(self, grid: TimeGrid, span: np.ndarray, design_effect: float) -> None:
        self.grid, self.sets, self.span, self.design_effect = grid, grid.fit.sets, span, design_effect
        self.information = span.T @ grid.information @ span / design_effect
        self.residual = grid.score @ span / design_effect
        present = grid.schedule.coefficients(grid.fit.beta) @ span
        observed = cross_products(span.T @ grid.fit.residuals(), self.sets.step_weight, grid.block, len(grid.time))
        self.variance = (2 * self.information + observed / design_effect) / 3
        self.score = self.residual + np.einsum("tjk,tk->tj", self.variance, present - grid.share @ present)

    def _support(self, functions: np.ndarray, beyond_fit: bool = False) -> MarginalLikelihood:
        """For functions of time by (block, function), each with a prior variance of σ², beside a free constant.

        They replace the change that the fit has, or with `beyond_fit` are added to it.
        """
        width = self.span.shape[1]
        functions = np.column_stack([np.ones(len(functions)), functions / np.sqrt(width)])
        score = (functions.T @ (self.residual if beyond_fit else self.score)).ravel()
        information = np.einsum("ta,tb,tjk->ajbk", functions, functions, self.variance, optimize=True)
        information = information.reshape(len(score), -1)
        explained = information[width:, :width] @ Spectrum(information[:width, :width]).inverse
        return MarginalLikelihood(
            score[width:] - explained @ score[:width],
            information[width:, width:] - explained @ information[:width, width:],
        )

    @cached_property
    def _smooth(self) -> MarginalLikelihood:
        return self._support(smooth_shapes(self.grid.share, waves=_WAVES))

    @cached_property
    def _steps(self) -> list[tuple[float, np.ndarray]]:
        """The best cuts of each number, with their log Bayes factor. Every placing of the cuts is as likely."""
        blocks, options = np.arange(len(self.score)), []
        gains = _period_gains(self.score, self.variance, self.grid.share * self.sets.n_events)
        for edges in _best_edges(gains):
            best = self._support(LEVEL_SPREAD * (blocks[:, None] > edges)).log_bayes_factor
            placings = np.log(special.comb(len(blocks) - 1, len(edges)))
            options.append((float(best + _log_width(gains, edges) - placings), edges))
        return options

    def timing(self, beyond: int = 0) -> TimeBasis | None:
        """A smooth change, unless each step is clearly likelier; with more than `beyond` degrees of freedom."""
        options: list[tuple[float, TimeBasis]] = [
            (
                factor - CLEAR_EVIDENCE * len(edges),
                Periods([cut_after(self.sets, self.grid.time[k]) for k in edges]),
            )
            for factor, edges in self._steps
            if len(edges) > beyond
        ]
        if (spline := self._spline(beyond)) is not None:
            options.append((float(self._smooth.log_bayes_factor), spline))
        return max(options, key=lambda option: option[0])[1] if options else None

    def is_irregular(self) -> bool:
        """Whether an unrelated effect in each block is clearly likelier than a smooth change, and than any steps."""
        if len(self.score) <= MOST_CUTS + 1:
            return False
        regular = max([float(self._smooth.log_bayes_factor), *(factor for factor, _ in self._steps)])
        return bool(self._support(np.eye(len(self.score))).log_bayes_factor > regular + IRREGULAR_EVIDENCE)

    def scatter(self) -> MarginalLikelihood:
        """The evidence that the effect in each block departs from the fitted one, by an unrelated amount."""
        return self._support(np.eye(len(self.score)), beyond_fit=True)

    def on_grid(self, grid: TimeGrid) -> "TimeProfile":
        return TimeProfile(grid, self.span, self.design_effect)

    def reconsider(self, fitted: TimeBasis) -> TimeBasis:
        """The likeliest timing, though no coarser a spline than the one that was selected."""
        best = self.timing() or fitted
        both_smooth = isinstance(best, TimeSpline) and isinstance(fitted, TimeSpline)
        return fitted if both_smooth and timing_df(fitted) > timing_df(best) else best

    def _spline(self, beyond: int) -> TimeSpline | None:
        """The smallest spline that can follow the smooth change, if there are events enough to fit it unpenalised."""
        most = max(int(self.sets.n_events // (3 * PERIOD_EVENTS)), 1)
        wanted = self._smooth.df(self._smooth.best_variance()) / self.span.shape[1] - 1
        sizes = sorted({min(df, most, max(len(self.score) // 3, 1)) for df in SEARCHED_SPLINES})
        splines = [TimeSpline.of(*self.sets.event_times, df) for df in sizes]
        larger = [spline for spline in splines if timing_df(spline) > beyond]
        return next((spline for spline in larger if spline.df >= wanted), larger[-1] if larger else None)

    def size_limit(self, comparisons: np.ndarray) -> float:
        """The upper limit of the spread that the fit has left, for `comparisons` by (comparison, direction)."""
        timing = self.timing()
        if isinstance(timing, Periods):
            period = timing.index(self.grid.time)
        else:
            period = np.searchsorted(even_edges(self.grid.share, SHOWN_PERIODS), np.arange(len(self.score)))
        members = np.eye(period.max() + 1)[period].T  # (period, block)
        spectrum = Spectrum(np.tensordot(members, self.information, axes=1))
        if len(members) < 2 or not spectrum.kept.all():
            return np.inf
        values = np.einsum("cj,pjk,pk->pc", comparisons, spectrum.inverse, members @ self.residual)
        variances = np.einsum("cj,pjk,ck->pc", comparisons, spectrum.inverse, comparisons)
        first, second = np.triu_indices(len(members), 1)
        errors = np.sqrt(variances[first] + variances[second])
        return Spread.of((values[first] - values[second]).ravel(), errors.ravel(), values[1:].size).upper


def _period_gains(score: np.ndarray, information: np.ndarray, events: np.ndarray) -> np.ndarray:
    """At [a, b], the chi-square of one coefficient for the blocks from a to before b; −inf if they hold too little."""
    scores, totals, counts = (np.insert(part.cumsum(axis=0), 0, 0.0, axis=0) for part in (score, information, events))
    first, end = np.triu_indices(len(scores), 1)
    spectrum = Spectrum(totals[end] - totals[first], scale=np.abs(totals[-1]).max())
    enough = counts[end] - counts[first] >= min(PERIOD_EVENTS, counts[-1] / 4) - 1e-9
    gains = np.full((len(scores), len(scores)), -np.inf)
    gains[first, end] = np.where(
        enough & spectrum.kept.any(axis=1), spectrum.chi_square(scores[end] - scores[first]), -np.inf
    )
    return gains


def _log_width(gains: np.ndarray, edges: np.ndarray) -> float:
    """The log of how many placings do about as well as the best `edges`, with each cut moved between its neighbours."""
    bounds = np.r_[0, edges + 1, len(gains) - 1]
    moved = [(gains[first] + gains[:, end]) / 2 for first, end in zip(bounds[:-2], bounds[2:], strict=True)]
    return float(sum(special.logsumexp(values) - values.max() for values in moved))


def _best_edges(gains: np.ndarray) -> list[np.ndarray]:
    """The best cuts of each number, by dynamic programming."""
    best = gains[0]  # for each end, the most that the blocks before it can gain with the cuts so far
    last_cuts, edges = [], []
    for _ in range(MOST_CUTS):
        totals = best[:, None] + gains
        best = totals.max(axis=0)
        last_cuts.append(totals.argmax(axis=0))
        if np.isfinite(best[-1]):
            bounds = [len(gains) - 1]
            for last_cut in reversed(last_cuts):
                bounds.append(last_cut[bounds[-1]])
            edges.append(np.array(bounds[:0:-1]) - 1)
    return edges


def steps_across_thirds(
    grid: TimeGrid, trend: TimeInteraction, terms: list[Hashable]
) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
    """For each term, one Newton step to its coefficients in each third less the first's, and their covariance.

    The step is by (later third, column), in the user's units.
    """
    basis, edges = grid.fit.sets.basis, _thirds(grid)
    third = np.searchsorted(edges, np.arange(len(grid.time)))
    later = np.eye(len(edges) + 1)[third][:, 1:].T  # (later third, block)
    scores = later @ grid.score
    totals = np.tensordot(later, grid.information, axes=1)
    crosses = np.tensordot(later, grid.cross_information(), axes=1)
    steps = {}
    for term in terms:
        span = basis.span([term])
        cross = np.vstack(span.T @ crosses)
        efficient = linalg.block_diag(*(span.T @ totals @ span)) - cross @ grid.inverse @ cross.T
        information = Spectrum(efficient, grid.fit.sets.event_weight)
        # Where the data say nothing, the variance is next to infinite.
        covariance = information.inverse + information.null @ information.null.T / information.floor
        to_user = np.kron(np.eye(len(edges)), basis.to_columns(term))
        step = to_user @ covariance @ (scores @ span).ravel()
        steps[term] = step.reshape(len(edges), -1), to_user @ covariance @ to_user.T * trend.design_effect(term)
    return steps
