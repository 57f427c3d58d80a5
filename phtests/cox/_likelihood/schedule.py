"""The linear map from a model's parameters to its time-varying coefficients."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Schedule:
    """β(t) = A_b θ for t in block b, where column k of A_b is ``functions[b, k] * directions[:, k]``.

    So parameter k is the coefficient of a combination of the covariates times a step function of time. With a block for
    each event time, any function of time is represented exactly.
    """

    block: Any  # by step; 0 if there is one block
    functions: np.ndarray  # (block, parameter)
    directions: np.ndarray  # (column, parameter)
    cells: dict[str, Any] = field(default_factory=dict)  # a cache of the `BlockCells` for each layout

    @classmethod
    def constant(cls, width: int) -> "Schedule":
        """Proportional hazards: one block, and β = θ."""
        return cls(0, np.ones((1, width)), np.eye(width))

    def refined(self, block: np.ndarray) -> tuple["Schedule", np.ndarray]:
        """The same functions on blocks that are also cut where `block` changes, and the `block` of each."""
        both = self.block + block  # both rise with time, so their sum changes wherever either does
        used = np.bincount(both) > 0
        finer, own_block, other_block = (np.cumsum(used) - 1)[both], *np.empty((2, used.sum()), np.intp)
        own_block[finer], other_block[finer] = self.block, block
        return (
            self if len(own_block) == len(self) else Schedule(finer, self.functions[own_block], self.directions)
        ), other_block

    def averaged(self, block: np.ndarray, weight: np.ndarray) -> "Schedule":
        """A schedule on other blocks, with the functions' weighted means in each. Both arguments are by step."""
        size = int(block.max()) + 1
        if len(self) == 1:
            return Schedule(block, np.repeat(self.functions, size, axis=0), self.directions)
        overlap = sparse.csr_array((weight, (block, self.block)), shape=(size, len(self)))
        return Schedule(block, overlap @ self.functions / overlap.sum(axis=1)[:, None], self.directions)

    def __len__(self) -> int:
        return len(self.functions)

    def coefficients(self, parameters: np.ndarray) -> np.ndarray:
        """β(t), by (block, column)."""
        return (self.functions * parameters) @ self.directions.T

    def gather(self, by_block: np.ndarray) -> np.ndarray:
        """Σ_b A_b′ x_b, the chain rule for a score: (..., parameter) from (block, ..., column)."""
        return np.einsum("b...k,bk->...k", by_block @ self.directions, self.functions)

    def gather_twice(self, by_block: np.ndarray) -> np.ndarray:
        """Σ_b A_b′ V_b A_b, the chain rule for an information: (parameter, parameter) from (block, column, column)."""
        if (self.functions == 1).all():
            return self.directions.T @ by_block.sum(axis=0) @ self.directions
        one_side = (by_block @ self.directions) * self.functions[:, None]
        both = np.tensordot(self.functions, one_side, axes=(0, 0))  # (parameter, column, parameter)
        return np.einsum("jk,kjl->kl", self.directions, both)
