"""The product-limit estimate, from hazard increments, from counts, or from the rows themselves."""

from dataclasses import dataclass

import numpy as np

from .._core.compiled import kernel


def hazard_increments(at_risk: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The Nelson-Aalen increments d / Y, which are zero where nobody is at risk."""
    return np.divide(events, at_risk, out=np.zeros(events.shape), where=at_risk > 0)


def reverse_cumsum(values: np.ndarray) -> np.ndarray:
    """The cumulative sum from the end of the last axis, which turns exits into numbers at risk."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


@dataclass(frozen=True, eq=False)
class ProductLimit:
    """Survival curves shaped (..., time), in which `starts` holds each stratum's first index and then the length."""

    after: np.ndarray  # S(t), which includes the jump at t
    starts: np.ndarray | None = None

    @property
    def before(self) -> np.ndarray:
        """The left limit S(t−), which is 1 at the first time of each stratum."""
        before = np.ones_like(self.after)
        before[..., 1:] = self.after[..., :-1]
        if self.starts is not None:
            before[..., self.starts[self.starts < before.shape[-1]]] = 1.0
        return before

    def at(self, times: np.ndarray, wanted: np.ndarray | float) -> np.ndarray:
        """S at the `wanted` times, for curves without strata that jump at the increasing `times`."""
        from_one = np.insert(self.after, 0, 1.0, axis=-1)
        return from_one[..., np.searchsorted(times, wanted, side="right")]


def product_limit(hazard: np.ndarray, starts: np.ndarray | None = None) -> ProductLimit:
    """S(t) = Π_{u ≤ t} (1 − dΛ(u)) along the last axis of `hazard`, beginning again at each of the strata's `starts`.

    An increment above 1, as rounding of weights or a model can give, counts as 1.
    """
    survival = np.subtract(1.0, hazard, order="C")
    np.maximum(survival, 0.0, out=survival)
    if starts is None or len(starts) <= 2:
        np.cumprod(survival, axis=-1, out=survival)
    elif survival.size:
        _cumprod_within_strata(survival.reshape(-1, survival.shape[-1]), starts)
    return ProductLimit(survival, starts)


def kaplan_meier(at_risk: np.ndarray, events: np.ndarray, starts: np.ndarray | None = None) -> ProductLimit:
    """The `product_limit` of counts shaped (..., time)."""
    return product_limit(hazard_increments(at_risk, events), starts)


def kaplan_meier_at(
    wanted: np.ndarray | float,
    time: np.ndarray,
    event: np.ndarray,
    weight: np.ndarray,
    leaves_first: np.ndarray | None = None,
) -> np.ndarray:
    """The weighted Kaplan-Meier estimate at the `wanted` times, from right-censored rows.

    Rows flagged in `leaves_first` are not at risk at their own time. The estimate of the censoring distribution needs
    that for the failures, which precede the censorings that they are tied with.
    """
    times, index = np.unique(time, return_inverse=True)
    at_risk = reverse_cumsum(np.bincount(index, weight))
    if leaves_first is not None:
        at_risk = at_risk - np.bincount(index, weight * leaves_first)
    return kaplan_meier(at_risk, np.bincount(index, weight * event)).at(times, wanted)


@kernel
def _cumprod_within_strata(factors: np.ndarray, starts: np.ndarray) -> None:
    """In place, on an array shaped (curve, time). Matched data have too many strata for a loop in Python."""
    for curve in range(len(factors)):
        for s in range(len(starts) - 1):
            for j in range(starts[s] + 1, starts[s + 1]):
                factors[curve, j] *= factors[curve, j - 1]
