"""Inverses and roots of matrices that may be singular, or nearly so, with one cut-off for all."""

from typing import Any

import numpy as np

# Sums of a million products round at about 1e-13 of their size, and no data determine a variance to ten digits.
NEGLIGIBLE = 1e-10


class Spectrum:
    """A symmetric matrix A = V diag(λ) V′, or a stack of them, in which every negligible λ counts as zero.

    An eigenvalue is negligible if it is at most `NEGLIGIBLE` × `scale`. By default the scale is the largest
    eigenvalue; pass one if the whole matrix may be rounding error. The axes of A must have comparable units.

    Attributes
    ----------
    values : (..., n), ascending
    vectors : (..., n, n), one in each column
    kept : (..., n), whether each eigenvalue is above the cut-off
    """

    def __init__(self, matrix: np.ndarray, scale: Any = None) -> None:
        self.values, self.vectors = np.linalg.eigh(matrix)
        self.floor = NEGLIGIBLE * (np.maximum(self.values[..., -1:], 0.0) if scale is None else scale)
        self.kept = self.values > self.floor

    def _powers(self, power: float) -> np.ndarray:
        return np.where(self.kept, np.where(self.kept, self.values, 1.0) ** power, 0.0)

    def power(self, power: float) -> np.ndarray:
        """V diag(λ^power) V′. It is symmetric, so rounding cannot rotate it."""
        return (self.vectors * self._powers(power)[..., None, :]) @ self.vectors.swapaxes(-1, -2)

    @property
    def inverse(self) -> np.ndarray:
        """The Moore-Penrose inverse."""
        return self.power(-1.0)

    @property
    def standardiser(self) -> np.ndarray:
        """W = V diag(λ^−½), so that u @ W has unit variance if u has the variance A. Negligible columns are zero."""
        return self.vectors * self._powers(-0.5)[..., None, :]

    def chi_square(self, score: np.ndarray) -> np.ndarray:
        """u′ A⁻ u, for a `score` u of shape (..., n)."""
        return np.square(np.einsum("...j,...jk->...k", score, self.standardiser)).sum(axis=-1)

    @property
    def range(self) -> np.ndarray:
        """A basis of the column space, of shape (n, rank), for one matrix."""
        return self.vectors[:, self.kept]

    @property
    def null(self) -> np.ndarray:
        """A basis of the null space, of shape (n, n − rank), for one matrix."""
        return self.vectors[:, ~self.kept]


def orthonormal_span(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span. If none is redundant, they are the nearest such to those given."""
    left, singular_values, right = np.linalg.svd(columns, full_matrices=False)
    nonzero = singular_values > NEGLIGIBLE * singular_values[0]
    return left @ right if nonzero.sum() == columns.shape[1] else left[:, nonzero]


def pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """The Moore-Penrose inverse of a matrix that need not be symmetric, with the same cut-off."""
    return np.linalg.pinv(matrix, NEGLIGIBLE)
