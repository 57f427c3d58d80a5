"""Each subject's survival and cumulative incidence from its cause-specific hazards, and their derivatives.

Every standardised curve of the package is a weighted mean of these. The hazards jump at a sequence of nodes, and h_jv
is a subject's hazard of cause j at node v. With p_jv the probability of failing there from that cause,

    S_w = Π_{v ≤ w} (1 − Σ_j p_jv),    F_cw = Σ_{v ≤ w} S_{v−1} p_cv,    so that S + Σ_c F_c = 1.

A larger h_jv changes the curve's step at v, and scales down all of its later steps. So for either curve C, and v ≤ w,

    ∂C_w / ∂h_jv = A_jv − B_jv C_w.

Arrays are by (stratum, row, node), so that many strata are computed at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._counts.kaplan_meier import product_limit

_EXHAUSTED = 1e-9  # a probability of surviving a node that is zero but for rounding
_FEW_BLOCKS = 32  # up to which dense products are quicker than sparse ones


@dataclass(frozen=True, eq=False)
class CauseHazard:
    """One cause's hazards: h_iv = Σ_b risk_ib baseline_bv.

    The coefficients, and so the risks, are constant within a block b of time. A cell is a pair (b, v) at which the
    baseline has some hazard.
    """

    risk: np.ndarray  # (stratum, row, block)
    baseline: np.ndarray  # (stratum, cell)
    block: np.ndarray  # (stratum, cell)
    node: np.ndarray  # (stratum, cell)
    n_nodes: int

    @classmethod
    def proportional(cls, risk: np.ndarray, baseline: np.ndarray) -> "CauseHazard":
        """For one stratum and one block, from the risks by row and the baseline by node."""
        node = np.arange(len(baseline))[None]
        return cls(risk[None, :, None], baseline[None], np.zeros_like(node), node, len(baseline))

    @property
    def has_few_blocks(self) -> bool:
        return self.risk.shape[2] <= _FEW_BLOCKS

    @property
    def stratum(self) -> np.ndarray:
        return np.arange(len(self.risk))[:, None]

    @cached_property
    def _dense(self) -> np.ndarray:
        """The baseline by (stratum, block, node)."""
        baseline = np.zeros((len(self.risk), self.risk.shape[2], self.n_nodes))
        np.add.at(baseline, (self.stratum, self.block, self.node), self.baseline)
        return baseline

    def _times_risk(self, by_block: np.ndarray) -> np.ndarray:
        return self.risk * by_block if self.risk.shape[2] == 1 else self.risk @ by_block

    @cached_property
    def increments(self) -> np.ndarray:
        if self.has_few_blocks:
            return self._times_risk(self._dense)
        n_strata, n_rows, n_blocks = self.risk.shape
        places = (self.stratum * self.n_nodes + self.node).ravel(), (self.stratum * n_blocks + self.block).ravel()
        baseline = sparse.coo_array((self.baseline.ravel(), places), (n_strata * self.n_nodes, n_strata * n_blocks))
        by_node = baseline @ self.risk.swapaxes(1, 2).reshape(-1, n_rows)
        return np.ascontiguousarray(by_node.reshape(n_strata, -1, n_rows).swapaxes(1, 2))

    def cumulative(self) -> np.ndarray:
        return self._times_risk(self._dense.cumsum(axis=2)) if self.has_few_blocks else self.increments.cumsum(axis=2)

    def times_cell_risk(self, values: np.ndarray) -> np.ndarray:
        """risk_ib × values_iv, by (stratum, cell, row)."""
        return self.risk[self.stratum, :, self.block] * values[self.stratum, :, self.node]

    def totals(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Σ_i weight_i risk_ib values_iv, by (stratum, cell). `weight` is by (stratum, row)."""
        if self.has_few_blocks:
            return ((self.risk.swapaxes(1, 2) * weight[:, None]) @ values)[self.stratum, self.block, self.node]
        return (self.times_cell_risk(values) @ weight[..., None])[..., 0]


class SubjectCurves:
    """The curves when the hazards at a node act as constant rates: p_j = (1 − exp(−Σ h)) h_j / Σ h.

    Survival is then exp(−cumulative hazard), and B is 1. `cause` is the position in `hazards` of the cause whose
    incidence is the `curve`, or None for survival.
    """

    def __init__(self, hazards: list[CauseHazard], cause: int | None) -> None:
        self.hazards, self.cause = hazards, cause

    @cached_property
    def survival(self) -> np.ndarray:
        total = self.hazards[0].cumulative()
        for hazard in self.hazards[1:]:
            total += hazard.cumulative()
        return np.exp(np.negative(total, out=total), out=total)

    @cached_property
    def curve(self) -> np.ndarray:
        if self.cause is None:
            return self.survival
        return 1 - self.survival if len(self.hazards) == 1 else self._incidence_steps().cumsum(axis=-1)

    @cached_property
    def _total(self) -> np.ndarray:
        """Σ h, kept above zero so that it can divide."""
        return sum((hazard.increments for hazard in self.hazards), np.array(np.finfo(float).tiny))

    @cached_property
    def _mean_survival(self) -> np.ndarray:
        """Survival averaged over the node's stretch of constant rates: S_{v−1} (1 − exp(−Σ h)) / Σ h."""
        exponent = -self._total
        mean = np.expm1(exponent)
        mean /= exponent
        mean[..., 1:] *= self.survival[..., :-1]
        return mean

    def _incidence_steps(self) -> np.ndarray:
        assert self.cause is not None
        return self._mean_survival * self.hazards[self.cause].increments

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
        derivative = self.survival - self._mean_survival
        derivative *= self.hazards[self.cause].increments
        derivative /= self._total
        return derivative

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
        increments = (hazard.increments for hazard in hazards)
        self._failing = [h if plain else -np.expm1(-h) for h, plain in zip(increments, is_breslow, strict=True)]
        total = sum(self._failing[1:], self._failing[0])
        self._capped = total > 1  # an extreme row is sure to fail
        if self._capped.any():
            self._failing = [p / np.maximum(total, 1.0) for p in self._failing]
        self._surviving = np.maximum(1 - total, 0.0)
        limit = product_limit(total)
        self.survival, self._before = limit.after, limit.before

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
