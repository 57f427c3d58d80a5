"""Each coefficient over time, from the scaled Schoenfeld residuals (Grambsch and Therneau 1994)."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, special

from .likelihood import Likelihood, flat_inverse

_BLOCKS = 200  # as many points as a plot can show


@dataclass(frozen=True)
class Effects:
    """Residuals averaged over at most 200 blocks of time, so that a result stays small at any number of events."""

    names: list[Hashable]
    terms: dict[Hashable, list[int]]
    time: np.ndarray
    share: np.ndarray  # of the events, by block
    local: np.ndarray  # (column, block): the coefficient plus the mean scaled residual
    coefficients: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, fit: Likelihood) -> "Effects":
        sets, basis = fit.sets, fit.sets.basis
        time, block = sets.blocks(_BLOCKS)
        share = np.bincount(block, sets.step_weight) / sets.step_weight.sum()
        inverse = flat_inverse(fit.block_information.sum(axis=0), sets.step_weight.sum())
        scaled = basis.to_original @ inverse
        if sets.data.sandwich:
            variance = np.square(scaled @ fit.influence_at(1.0)).sum(axis=1)
        else:
            variance = (scaled * basis.to_original).sum(axis=1)
        coefficients = basis.to_original @ fit.coefficients[0]
        local = coefficients[:, None] + scaled @ fit.block_scores(block, len(time)) / share
        return cls(basis.names, basis.terms, time, share, local, coefficients, np.sqrt(variance))

    def smoothed(self, terms: list[Hashable]) -> pd.DataFrame:
        """A natural cubic spline with four degrees of freedom in the share of events, and its pointwise 95% band."""
        position = np.cumsum(self.share) - self.share / 2
        knots = np.quantile(position, np.linspace(0, 1, min(4, len(position))))
        spline = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(position)
        smoother = spline @ np.linalg.inv(spline.T * self.share @ spline)
        reach = special.ndtri(0.975) * np.sqrt((smoother * spline).sum(axis=1))
        parts = []
        for term in terms:
            for j in self.terms[term]:
                curve = smoother @ (spline.T @ (self.share * self.local[j]))
                columns = {
                    "term": [term] * len(curve),
                    "column": [self.names[j]] * len(curve),
                    "time": self.time,
                    "event_share": position,
                    "coefficient": curve,
                    "lower": curve - reach * self.errors[j],
                    "upper": curve + reach * self.errors[j],
                    "constant": self.coefficients[j],
                }
                parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)
