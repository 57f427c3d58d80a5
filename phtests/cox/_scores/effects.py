"""Each coefficient over time, from the scaled Schoenfeld residuals (Grambsch and Therneau 1994)."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate

from ..._core.confidence import Estimate
from ..._core.matrices import Spectrum
from ..._stored import Stored
from .._likelihood.partial import Likelihood

_BLOCKS = 200  # as many points as a plot can show


@dataclass(frozen=True)
class Effects(Stored):
    """The scaled Schoenfeld residuals plus the coefficients, averaged in blocks of time b:

        β*_b = β_b + V⁻¹ U_b / share_b.

    U_b is the block's score, V the total information, and share_b the block's fraction of the events. So β*_b is one
    Newton step towards the block's own coefficients. There are at most 200 blocks, so a result stays small for any
    data.
    """

    names: list[Hashable]
    terms: dict[Hashable, list[int]]
    time: np.ndarray  # (block,), each block's last event time
    share: np.ndarray  # (block,)
    local: np.ndarray  # (column, block), β*
    coefficients: np.ndarray  # (column,), averaged over the events
    errors: np.ndarray  # (column,), standard errors
    fitted: np.ndarray | None = None  # (column, block), β_b, if the model has time-varying coefficients
    level_errors: np.ndarray | None = None  # those of `coefficients`, if `errors` apply only to changes about them

    @classmethod
    def of(cls, fit: Likelihood) -> "Effects":
        """Each coefficient, with all the others free to change too, as R's ``plot.cox.zph`` draws them."""
        basis = fit.sets.basis
        scaled = basis.to_original @ Spectrum(fit.column_information, fit.sets.event_weight).inverse
        names, units = fit.sets.data.design.raw_units()
        return cls._of(fit, names, basis.terms, basis.to_original * units[:, None], scaled * units[:, None])

    @classmethod
    def of_contrasts(cls, fit: Likelihood, contrasts: dict[Hashable, np.ndarray]) -> "Effects":
        """For each term, contrasts by (contrast, column). As in the tests, the other terms are constant in time."""
        basis, information = fit.sets.basis, fit.column_information
        scaled, terms, count = [], {}, 0
        for term, rows in contrasts.items():
            span = basis.span([term])
            inverse = Spectrum(span.T @ information @ span, fit.sets.event_weight).inverse
            scaled.append(rows[:, basis.terms[term]] @ basis.to_columns(term) @ inverse @ span.T)
            terms[term] = list(range(count, count + len(rows)))
            count += len(rows)
        whitened = np.vstack(list(contrasts.values())) @ basis.to_original
        average = fit.covariance[: len(information), : len(information)]
        level = np.sqrt(np.maximum((whitened @ average * whitened).sum(axis=1), 0))
        return replace(cls._of(fit, list(range(count)), terms, whitened, np.vstack(scaled)), level_errors=level)

    @classmethod
    def _of(
        cls,
        fit: Likelihood,
        names: list[Hashable],
        terms: dict[Hashable, list[int]],
        rows: np.ndarray,
        scaled: np.ndarray,
    ) -> "Effects":
        """`rows` is (contrast, whitened column), and `scaled` is `rows` times V⁻¹."""
        sets = fit.sets
        time, block = sets.blocks(_BLOCKS)
        share = np.bincount(block, sets.step_weight) / sets.event_weight
        if sets.data.sandwich:
            variance = np.square(scaled @ fit.column_influence).sum(axis=1)
        else:
            variance = (scaled @ fit.column_information * scaled).sum(axis=1)
        fitted = rows @ fit.schedule.averaged(block, sets.step_weight).coefficients(fit.beta).T
        local = fitted + scaled @ fit.block_scores(block, len(time)) / share
        changing = None if len(fit.schedule) == 1 else fitted
        return cls(names, terms, time, share, local, fitted @ share, np.sqrt(np.maximum(variance, 0)), changing)

    def residuals(self, terms: list[Hashable]) -> pd.DataFrame:
        """β*, with a row for each column and block."""
        return self._table(terms, lambda j: {"share": self.share, "residual": self.local[j]})

    def smoothed(self, terms: list[Hashable]) -> pd.DataFrame:
        """β* regressed on a natural cubic spline with 4 df in the fraction of events, with a pointwise 95% band."""
        position = np.cumsum(self.share) - self.share / 2
        knots = np.quantile(position, np.linspace(0, 1, min(4, len(position))))
        spline = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(position)  # (block, knot)
        smoother = spline @ np.linalg.inv(spline.T * self.share @ spline)
        change_variance = np.maximum((smoother * spline).sum(axis=1) - 1, 0)  # the curve's, less that of its average
        level_errors = self.errors if self.level_errors is None else self.level_errors

        def columns(j: int) -> dict[str, ArrayLike]:
            curve = smoother @ (spline.T @ (self.share * self.local[j]))
            estimate = Estimate(curve, change_variance * self.errors[j] ** 2 + level_errors[j] ** 2)
            constant = self.coefficients[j] if self.fitted is None else self.fitted[j]
            return {"event_share": position, **estimate.columns("coefficient", 0.95), "constant": constant}

        return self._table(terms, columns)

    def _table(self, terms: list[Hashable], columns: Callable[[int], Mapping[str, ArrayLike]]) -> pd.DataFrame:
        size = len(self.time)
        parts = [
            pd.DataFrame({"term": [term] * size, "column": [self.names[j]] * size, "time": self.time, **columns(j)})
            for term in terms
            for j in self.terms[term]
        ]
        return pd.concat(parts, ignore_index=True)
