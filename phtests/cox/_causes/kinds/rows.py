"""Outliers: a few values far from the rest, such as a code for "unknown", that the model fits badly."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import special

from ...._counts.quantiles import quantiles
from ...._thresholds.check import FEW_ROWS, GAP_LEVEL, GAP_RATIO, HILL_VALUES, THINNEST_TAIL
from ..._design.extension import Extension
from ..._design.winsorising import is_number, main_effect_columns
from ..._model.options import with_outlying
from ..kind import CauseKind, LargerFit, PValues
from ..scope import Step


def outlier_gap(distances: np.ndarray, counts: np.ndarray, total: float) -> float | None:
    """The distance from the median beyond which a few values are cut off by a gap that no long tail explains.

    In a Pareto tail with index γ, k log(d_k / d_{k+1}) is exponential with mean γ, for the kth largest distance d_k.
    γ is estimated from the next m values (Hill 1975), which gives the p-value (1 + spacing / (m γ))^−m. The gap after
    the kth value is tested at the fraction 1 / (k (k + 1)) of the level.
    """
    order = np.argsort(-distances)
    d, rank = distances[order], np.cumsum(counts[order])
    edge = None
    for last in np.flatnonzero((d[:-1] >= GAP_RATIO * d[1:]) & (rank[:-1] <= max(FEW_ROWS * total, 1))):
        k = rank[last]
        end = min(int(np.searchsorted(rank, k + HILL_VALUES)), len(d) - 1)
        spacings = rank[last + 1 : end] * np.log(d[last + 1 : end] / d[last + 2 : end + 1])
        m = max(rank[end] - rank[last + 1], HILL_VALUES / 3)
        tail_index = max(spacings.sum() / m, THINNEST_TAIL)
        if (1 + k * np.log(d[last] / d[last + 1]) / (m * tail_index)) ** -m <= GAP_LEVEL / (k * (k + 1)):
            edge = float(d[last + 1])
    return edge


def _between(ordinary: float, outlying: float) -> float:
    """A round number near the middle."""
    middle = (ordinary + outlying) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if abs(value - middle) <= abs(middle - ordinary) / 2)


class Outliers(CauseKind):
    """A subject is a variable. The gap is judged on the scale that the model gives it."""

    name = "rows"

    @cached_property
    def _ordinary_ranges(self) -> dict[Hashable, tuple[float, float]]:
        """The ordinary range of each variable that has a gap."""
        base, ranges = self.scope.base, {}
        weight = base.quantile_weights
        weight = weight if weight is None or not base.fractional else (weight > 0) * 1.0
        for name, values in base.design.variables.items():
            if name in self.scope.given.outlying or not is_number(base.design, name):
                continue
            columns = [base.design.columns[j] for j in main_effect_columns(base.design, name)]
            x = columns[0] if len(columns) == 1 else values.astype(float)
            counts = np.where(np.isnan(values), 0.0, 1.0 if weight is None else weight)
            median, ordinary = quantiles(x, [0.5], None if counts.min() == counts.max() else counts)[0], counts > 0
            for side in (median - x, x - median):
                beyond = (side > 0) & (counts > 0)
                if (edge := outlier_gap(side[beyond], counts[beyond], counts.sum())) is not None:
                    ordinary &= side <= edge
            if (ordinary != (counts > 0)).any():
                ranges[name] = _ordinary_range(
                    values[ordinary].astype(float), values[~ordinary & (counts > 0)].astype(float)
                )
        return {name: limits for name, limits in ranges.items() if np.isfinite(limits).any()}

    def terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        design = self.scope.base.design
        return tuple(term for term in design.terms if subject in design.encoder.reads[term])

    def tested_first(self) -> list[Hashable]:
        """Outliers would dominate the test of any other candidate."""
        return list(self._ordinary_ranges)

    def p_values(self, step: Step, subject: Hashable, larger: LargerFit) -> PValues:
        sets, extended = step.fit.sets, larger()
        if extended is not None and len(extended.fit.beta) == len(step.fit.beta):
            step = self.scope.initial  # these rows are already set aside, as outliers in another variable
        chi_square = step.likelihood_ratio(extended) * sets.n_events / sets.event_weight
        p_value = float(special.chdtrc(np.isfinite(self._ordinary_ranges[subject]).sum(), chi_square))
        return PValues(min(p_value * len(self._ordinary_ranges), 1.0), p_value)

    def next_setting(self, step: Step, subject: Hashable) -> tuple[float, float]:
        return self._ordinary_ranges[subject]

    def extend(self, extension: Extension, settings: dict[Hashable, tuple[float, float]]) -> Extension:
        return with_outlying(extension, self.scope.base.design, settings)

    def grouping_terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        return self.terms(subject)[:1]


def _ordinary_range(ordinary: np.ndarray, outlying: np.ndarray) -> tuple[float, float]:
    """Round numbers in the gaps, no further from the ordinary values than half their range."""
    least, most = ordinary.min(), ordinary.max()
    below, above = outlying[outlying < least], outlying[outlying > most]
    low = _between(least, max(below.max(), 2 * least - most)) if len(below) else -np.inf
    high = _between(most, min(above.min(), 2 * most - least)) if len(above) else np.inf
    return low, high
