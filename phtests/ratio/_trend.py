"""What the two tests of a constant ratio share: a determinant of weighted hazards, and its calibration."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._core.compiled import kernel
from .._core.errors import InputError, NotEstimableError
from .._core.estimator import GroupTest
from .._core.result import GroupResult
from .._counts.risk_table import WeightFunction, weigh, weight_name
from .._counts.table import Counts, Sampler, Table, in_strata, ratio_text, tabulate
from .._input.options import choice
from .._input.sample import Sample
from .._nulls.asymptotics import doubt_asymptotics, normal_p
from .._nulls.calibration import calibrate
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler
from ..weights import Weight, as_weights
from . import _causes
from ._diagnostics import KINDS, diagnostic_curve
from ._estimates import cox_ratio, null_ratio, require_overlap

# Past these, the normal p-value missed its level in benchmarks/size.py.
_HEAVY_TIES = 0.1  # the share of the risk set that fails together with a typical event
_FEW_EVENTS = 35


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RatioTrendResult(GroupResult):
    """`z` is positive if the ratio rises. `hazard_ratio` is the Cox estimate, the other group over the reference."""

    z: float
    hazard_ratio: float
    alternative: str
    _kind: str
    _pooled: Table  # what a weight sees; not the two causes' table, which holds everyone twice

    @property
    def plot_data(self) -> pd.DataFrame:
        return self.curve()

    def curve(self, kind: str | None = None, weight: Any = None) -> pd.DataFrame:
        """The numbers behind ``plot(kind=kind, weight=weight)``: ``time``, ``x``, ``y`` and the ``reference`` line."""
        return diagnostic_curve(self._table, self._pooled, choice("kind", kind or self._kind, KINDS), weight)

    def plot(self, ax: Any = None, *, kind: str | None = None, weight: Any = None) -> Any:
        """One of the plots of Sengupta et al. (1998, section 4), with the line that a constant ratio would follow.

        Parameters
        ----------
        ax : matplotlib Axes or None
            Where to draw.
        kind : str or None
            "lee-pirie", "weighted-lee-pirie" (the default of `GillSchumacherTest`), "relative-difference",
            "log-difference", "integrated-ratio" (the default of `CumulativeHazardRatioTest`) or "integrated".
        weight : Weight, callable, str or None
            The weight of the weighted and integrated plots; `Kb` by default.
        """
        from ..plotting.ratio import plot_diagnostic

        return plot_diagnostic(self, ax, kind or self._kind, weight)

    def _details(self) -> dict[str, Any]:
        return {"hazard_ratio": self.hazard_ratio}


class Trend:
    """The statistic for one table and one pair of weights, to be called on the observed or resampled counts."""

    def __init__(self, table: Table, pair: list[WeightFunction], cumulative: bool, pooled: Table | None = None) -> None:
        if len(pair) != 2:
            raise InputError(f"weights must be a pair of weights, such as (Kb(), Kc()); got {len(pair)}.")
        self.starts, self.widths = table.starts, table.widths if cumulative else np.empty(0)
        weights = weigh(pair, table if pooled is None else pooled, every_time=cumulative)
        if not cumulative:
            at_events, weights = weights, np.zeros((2, len(table.time)))
            weights[:, (table if pooled is None else pooled).event_slots] = at_events
        weights /= np.abs(weights).max(axis=1, keepdims=True)
        direction, self.monotone = _direction(weights, table.starts)
        # Taking a multiple of one weight from the other changes nothing, but removes the cancellation between them.
        first, second = weights
        first = first - second * (first @ second) / (second @ second)
        if np.abs(first).max() < 1e-13:
            raise NotEstimableError(
                "The two weights are proportional on these data, so they show no trend. Choose weights whose ratio "
                "changes with time, such as (Kb(), Kc())."
            )
        self.weights = np.array([direction * first / np.abs(first).max(), second])

    def parts(self, counts: Counts) -> np.ndarray:
        """The determinant, its variance estimate, and a variance estimate that cannot be negative."""
        return _determinant(*counts, self.starts, self.widths, self.weights)

    def __call__(self, counts: Counts) -> np.ndarray:
        determinant, usual, positive = self.parts(counts)
        return np.where(positive > 0, determinant / np.sqrt(np.where(usual > 1e-12 * positive, usual, positive)), 0.0)


def _doubt_small_sample(table: Table, one_sided: bool) -> None:
    shared = table.events * table.at_risk.all(axis=0)
    deaths = shared.sum(axis=0)
    if deaths @ ((deaths - 1) / np.maximum(table.at_risk.sum(axis=0), 1)) > _HEAVY_TIES * deaths.sum():
        doubt_asymptotics("times are heavily tied")
    elif (fewest := shared.sum(axis=1).min()) < _FEW_EVENTS * (1 + one_sided):
        doubt_asymptotics(f"a group has only {fewest:g} events while the other is at risk")


def _direction(weights: np.ndarray, starts: np.ndarray) -> tuple[int, bool]:
    """Whether the first weight over the second mainly rises (1) or falls (-1), and whether it only does that."""
    used = np.flatnonzero(weights.any(axis=0))
    first, second = weights.take(used, axis=1)
    steps = np.diff(np.arctan2(first, second))[np.diff(np.searchsorted(starts, used, side="right")) == 0]
    moves = steps[np.abs(steps) > 1e-14]
    if not len(moves):
        return 1, False
    net = moves.sum() if abs(moves.sum()) > 1e-12 else moves[0]
    return (1 if net > 0 else -1), bool((moves * net > 0).all())


@kernel
def _determinant(
    at_risk: np.ndarray, events: np.ndarray, starts: np.ndarray, widths: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Given `widths`, each K is replaced by its integral over all later times, which gives the cumulative test."""
    parts = np.empty((3, len(events)))
    for b in range(len(events)):
        r10 = r11 = r20 = r21 = v11 = v12 = v22 = 0.0  # by weight, then by group
        for s in range(len(starts) - 1):
            tail1 = tail2 = 0.0
            for j in range(starts[s + 1] - 1, starts[s] - 1, -1):
                y0, y1, d0, d1 = at_risk[b, 0, j], at_risk[b, 1, j], events[b, 0, j], events[b, 1, j]
                if y0 == 0 or y1 == 0:
                    continue
                share = y0 * y1 / (y0 + y1)
                k1, k2 = weights[0, j] * share, weights[1, j] * share
                if len(widths):
                    k1, k2, tail1, tail2 = tail1, tail2, tail1 + k1 * widths[j], tail2 + k2 * widths[j]
                scale = 1 / (y0 * y1)
                hazard0, hazard1, noise = d0 * y1 * scale, d1 * y0 * scale, (d0 + d1) * scale
                r10, r11, r20, r21 = r10 + k1 * hazard0, r11 + k1 * hazard1, r20 + k2 * hazard0, r21 + k2 * hazard1
                v11, v12, v22 = v11 + k1 * k1 * noise, v12 + k1 * k2 * noise, v22 + k2 * k2 * noise
        parts[0, b] = r11 * r20 - r10 * r21
        parts[1, b] = r21 * r20 * v11 - (r21 * r10 + r11 * r20) * v12 + r11 * r10 * v22
        by_first = r20 * r20 * v11 - 2 * r20 * r10 * v12 + r10 * r10 * v22
        by_second = r21 * r21 * v11 - 2 * r21 * r11 * v12 + r11 * r11 * v22
        parts[2, b] = np.sqrt(max(by_first, 0.0)) * np.sqrt(max(by_second, 0.0))
    return parts


@dataclass(eq=False, repr=False)
class RatioTrendTest(GroupTest):
    """A test of a constant hazard ratio against a trend."""

    weights: Any = None
    alternative: str = "two-sided"
    null: str = "asymptotic"

    _two_groups_only: ClassVar[bool] = True
    _name: ClassVar[str]
    _cumulative: ClassVar[bool]
    _default_weights: ClassVar[tuple[Weight, Weight]]

    def fit_causes(
        self,
        durations: Any,
        causes: Any,
        *,
        compare: Any = None,
        censored: Any = 0,
        strata: Any = None,
        entry: Any = None,
        sample_weight: Any = None,
        data: Any = None,
    ) -> Self:
        """Compare two cause-specific hazards in one sample (Sengupta et al. 1998, section 6).

        Parameters
        ----------
        durations, strata, entry, sample_weight, data
            As in `fit`.
        causes : array-like or column name
            The cause of each exit.
        compare : pair of labels or None
            The reference cause and the other, when there are more than two. The rest end follow-up.
        censored : label
            The value of `causes` that marks a censoring.
        """

        def compute() -> RatioTrendResult:
            arguments = (durations, causes, strata, entry, sample_weight, data)
            sample, pair = _causes.read_causes(*arguments, compare, censored, self.reference)
            pooled = tabulate(self._follow_up(sample))
            table = _causes.cause_table(pooled, pair)
            require_overlap(table)
            ratio = float(table.events[1].sum() / table.events[0].sum())
            result = self._decide(table, ratio, _causes.reassign(table, ratio), self._resampler(), pooled)
            return replace(result, notes=(*result.notes, "The hazards are cause-specific, in one sample."))

        return self._fit(compute)

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> RatioTrendResult:
        require_overlap(table)
        sampler = relabel(table, null_ratio(table) if self.null == "relabel" else 1.0)
        return self._decide(table, cox_ratio(table), sampler, resampler)

    def _decide(
        self, table: Table, ratio: float, sampler: Sampler, resampler: Resampler, pooled: Table | None = None
    ) -> RatioTrendResult:
        choice("null", self.null, ("asymptotic", "relabel"))
        one_sided = choice("alternative", self.alternative, ("two-sided", "increasing", "decreasing")) != "two-sided"
        pair = as_weights(self.weights, self._default_weights)
        trend = Trend(table, pair, self._cumulative, pooled)
        notes = []
        if not trend.monotone:
            problem = "The ratio of the two weights is not monotone in time, so the sign of z has no clear meaning."
            if one_sided:
                raise InputError(f"{problem} Use alternative='two-sided', or weights=(Kb(), Kc()).")
            notes.append(problem)

        _, variance, positive = trend.parts(table.counts)[:, 0]
        if not positive > 0:
            raise NotEstimableError("There are too few events while the groups overlap for z to have a variance.")
        if variance <= 1e-12 * positive:
            if self.null == "asymptotic":
                raise NotEstimableError(
                    "The variance estimate is negative or zero, as can happen with few events or a ratio far from "
                    "constant. Use null='relabel', which does not depend on it."
                )
            notes.append("The usual variance estimate was not positive, so z uses its Cauchy-Schwarz upper bound.")
        z, simulated = float(trend(table.counts)[0]), None
        if self.null == "asymptotic":
            p_value = normal_p(z, self.alternative)
            _doubt_small_sample(table, one_sided)
        else:
            p_value, simulated = calibrate(z, trend, sampler, table, resampler, self.alternative)

        what = "cumulative hazard ratio" if self._cumulative else "hazard ratio"
        return RatioTrendResult(
            method=f"{self._name}, {weight_name(pair[0])} and {weight_name(pair[1])}",
            statistic=z,
            p_value=p_value,
            z=z,
            hazard_ratio=ratio,
            alternative=self.alternative,
            null_hypothesis=f"the hazard ratio of {ratio_text(table)} is one constant{in_strata(table)}",
            alternative_hypothesis=f"the {what} is {self.alternative if one_sided else 'increasing or decreasing'}",
            null=self.null,
            null_distribution=simulated,
            notes=tuple(notes),
            _table=table,
            _pooled=table if pooled is None else pooled,
            _kind="integrated-ratio" if self._cumulative else "weighted-lee-pirie",
        )
