"""Each subject's survival and cumulative incidence from its cause-specific hazards, and their derivatives.

Every standardised curve of the package is a weighted mean of these. The hazards jump at a sequence of nodes, and h_jv
is a subject's hazard of cause j at node v. With p_jv the probability of failing there from that cause,

    S_w = Π_{v ≤ w} (1 − Σ_j p_jv),    F_cw = Σ_{v ≤ w} S_{v−1} p_cv,    so that S + Σ_c F_c = 1.

A larger h_jv changes the curve's step at v, and scales down all of its later steps. So for either curve C, and v ≤ w,

    ∂C_w / ∂h_jv = A_jv − B_jv C_w.

Arrays are by (row, node). They may have a leading axis for the stratum, so that many strata are computed at once.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._counts.curves import from_here

_EXHAUSTED = 1e-9  # a probability of surviving a node that is zero but for rounding


class CauseHazard(NamedTuple):
    """One cause's hazards, h = risk @ baseline. The coefficients, and so the risks, are constant in a block of time."""

    risk: np.ndarray  # (row, block)
    baseline: np.ndarray  # (block, node)

    def times_risk(self, by_block: np.ndarray) -> np.ndarray:
        return self.risk * by_block if self.risk.shape[-1] == 1 else self.risk @ by_block

    def increments(self) -> np.ndarray:
        return self.times_risk(self.baseline)


class SubjectCurves:
    """The curves when the hazards at a node act as constant rates: p_j = (1 − exp(−Σ h)) h_j / Σ h.

    Survival is then exp(−cumulative hazard), and B is 1. `cause` is the position in `hazards` of the cause whose
    incidence is the `curve`, or None for survival.
    """

    def __init__(self, hazards: list[CauseHazard], cause: int | None) -> None:
        self.hazards, self.cause = hazards, cause

    @cached_property
    def survival(self) -> np.ndarray:
        exponent, *others = (hazard.times_risk(-hazard.baseline.cumsum(axis=-1)) for hazard in self.hazards)
        for other in others:
            exponent += other
        return np.exp(exponent, out=exponent)

    @cached_property
    def curve(self) -> np.ndarray:
        if self.cause is None:
            return self.survival
        return 1 - self.survival if len(self.hazards) == 1 else self._incidence_steps().cumsum(axis=-1)

    @cached_property
    def increments(self) -> list[np.ndarray]:
        return [hazard.increments() for hazard in self.hazards]

    @cached_property
    def _total(self) -> np.ndarray:
        """Σ h, kept above zero so that it can divide."""
        return sum(self.increments[1:], self.increments[0] + np.finfo(float).tiny)

    @cached_property
    def _mean_survival(self) -> np.ndarray:
        """Survival averaged over the node's stretch of constant rates: S_{v−1} (1 − exp(−Σ h)) / Σ h."""
        mean = np.expm1(-self._total) / -self._total
        mean[..., 1:] *= self.survival[..., :-1]
        return mean

    def _incidence_steps(self) -> np.ndarray:
        assert self.cause is not None
        return self._mean_survival * self.increments[self.cause]

    def step_derivative(self, j: int) -> np.ndarray:
        """The derivative of the incidence's step at each node, in that node's hazard of cause j."""
        assert self.cause is not None
        if len(self.hazards) == 1:
            return self.survival
        return self._mean_survival + self._competition if j == self.cause else self._competition

    @cached_property
    def _competition(self) -> np.ndarray:
        """The derivative of the step through Σ h, which lowers the mean survival."""
        assert self.cause is not None
        return (self.survival - self._mean_survival) * (self.increments[self.cause] / self._total)

    def derivative(self, j: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """A and B for cause j. None stands for A = 0 and for B = 1, which need no arithmetic."""
        return None if self.cause is None else self.curve + self.step_derivative(j), None


class ProductLimitCurves(SubjectCurves):
    """Aalen and Johansen's curves, for nodes that are single event times.

    Breslow's increment is the probability itself, p = h, while Efron's and the grouped one stand for −log(1 − p).
    `is_breslow` says which each cause has.
    """

    def __init__(self, hazards: list[CauseHazard], cause: int | None, is_breslow: list[bool]) -> None:
        super().__init__(hazards, cause)
        self._is_breslow = is_breslow
        self._failing = [h if plain else -np.expm1(-h) for h, plain in zip(self.increments, is_breslow, strict=True)]
        total = sum(self._failing[1:], self._failing[0])
        self._capped = total > 1  # an extreme row is sure to fail
        if self._capped.any():
            self._failing = [p / np.maximum(total, 1.0) for p in self._failing]
        self._surviving = np.maximum(1 - total, 0.0)
        self._before = np.ones_like(total)  # S_{v−1}
        np.cumprod(self._surviving[..., :-1], axis=-1, out=self._before[..., 1:])

    @cached_property
    def survival(self) -> np.ndarray:
        return self._before * self._surviving

    def _incidence_steps(self) -> np.ndarray:
        assert self.cause is not None
        return self._before * self._failing[self.cause]

    def _probability_derivative(self, j: int) -> np.ndarray:
        return ~self._capped if self._is_breslow[j] else (1 - self._failing[j]) * ~self._capped

    def step_derivative(self, j: int) -> np.ndarray:
        return self._before * self._probability_derivative(j) if j == self.cause else np.zeros_like(self._before)

    @cached_property
    def _per_survivor(self) -> np.ndarray:
        return np.divide(1.0, self._surviving, out=np.zeros_like(self._before), where=self._surviving > _EXHAUSTED)

    def derivative(self, j: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        b = self._probability_derivative(j) * self._per_survivor
        if self.cause is None:
            return None, b
        return b * self.curve + self.step_derivative(j) if j == self.cause else b * self.curve, b


def weighted_sum_gradient(weights: np.ndarray, a: np.ndarray | float, curve: np.ndarray) -> np.ndarray:
    """The derivative of Σ_w weights_w C_w in each h_v, if B is 1.

    It is linear in A and C, so these may be totals over the rows already.
    """
    return from_here(weights) * a - from_here(weights * curve)
