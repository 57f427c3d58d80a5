"""How a model's parameters make its coefficients at each time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Schedule:
    """Parameter k multiplies the whitened column ``directions[:, k]`` times a function of time.

    The functions are constant on blocks of time. With a block for each event time, that is no approximation.
    """

    block: Any  # by step; 0 if there is one block
    functions: np.ndarray  # (block, parameter)
    directions: np.ndarray  # (column, parameter)
    cells: dict[str, Any] = field(default_factory=dict)  # what the sums work out once for these blocks

    @classmethod
    def constant(cls, width: int) -> "Schedule":
        return cls(0, np.ones((1, width)), np.eye(width))

    @classmethod
    def varying(cls, block: np.ndarray, parts: list[tuple[np.ndarray, np.ndarray]]) -> "Schedule":
        """Constant coefficients, and for each part its columns times its functions, by (block, function)."""
        width, n_blocks = len(parts[0][0]), len(parts[0][1])
        functions = [np.repeat(values, span.shape[1], axis=1) for span, values in parts]
        directions = [np.tile(span, values.shape[1]) for span, values in parts]
        return cls(block, np.hstack([np.ones((n_blocks, width)), *functions]), np.hstack([np.eye(width), *directions]))

    def __len__(self) -> int:
        return len(self.functions)

    def coefficients(self, parameters: np.ndarray) -> np.ndarray:
        """By (block, column)."""
        return (self.functions * parameters) @ self.directions.T

    def gather(self, by_block: np.ndarray) -> np.ndarray:
        """Totals by parameter from totals by block: the first axis is the block, and the last the column."""
        return np.einsum("b...k,bk->...k", by_block @ self.directions, self.functions)

    def gather_twice(self, by_block: np.ndarray) -> np.ndarray:
        """A (parameter, parameter) matrix from a (column, column) one for each block."""
        one_side = (by_block @ self.directions) * self.functions[:, None]
        both = np.tensordot(self.functions, one_side, axes=(0, 0))  # (parameter, column, parameter)
        return np.einsum("jk,kjl->kl", self.directions, both)
