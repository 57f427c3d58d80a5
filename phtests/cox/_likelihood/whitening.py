"""Whitening: covariates are made uncorrelated with unit variance, so that units and collinearity cost no precision."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.chunks import CHUNK, chunks
from ..._core.compiled import kernel
from ..._core.errors import NotEstimableError, listing
from ..._core.matrices import NEGLIGIBLE, Spectrum, orthonormal_span, pseudo_inverse
from ..._thresholds.cox import COLLINEAR_LOADING, NAMED_LOADING
from .._design.data import Design, Part

_HALF_THE_DIGITS = 1e-8  # an eigenvalue of the correlation matrix below this is too inaccurate to whiten with


@dataclass(frozen=True)
class Basis:
    """The map between the user's covariates x and the whitened z: ``x - centres == (mixing.T @ z) * scale``."""

    names: list[Hashable]
    terms: dict[Hashable, list[int]]  # and the design's groups
    centres: np.ndarray  # (column, stratum)
    scale: np.ndarray  # (column,)
    mixing: np.ndarray  # (whitened column, column)
    unmixing: np.ndarray  # its pseudo-inverse; zero for a column that is a combination of the others
    added: dict[Part, np.ndarray]  # as in `Design`
    combination: np.ndarray | None

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns whitened coefficients into the user's."""
        return self.unmixing / self.scale[:, None]

    def whitened(self, coefficients: np.ndarray) -> np.ndarray:
        """The whitened coefficients that give the same linear predictor as the user's `coefficients`."""
        return self.mixing @ (coefficients * self.scale)

    def span(self, terms: list[Hashable]) -> np.ndarray:
        """Orthonormal columns that span the terms, by (whitened column, direction).

        A term of one column keeps its sign. A spline or an interaction spans only what it adds to its main effects.
        """
        if len(terms) == 1 and isinstance(terms[0], Part):
            directions = self.mixing * self.scale @ self.added[terms[0]]
            return orthonormal_span(directions / np.linalg.norm(directions, axis=0))
        return orthonormal_span(self.mixing[:, [j for term in terms for j in self.terms[term]]])

    def to_columns(self, term: Hashable) -> np.ndarray:
        """The map from coordinates in the term's `span` to its coefficients: (the term's column, direction)."""
        columns = self.terms[term]
        return pseudo_inverse(self.mixing[:, columns]) @ self.span([term]) / self.scale[columns, None]

    def main_columns(self, direction: np.ndarray) -> str:
        """The names of the user's columns that contribute most to a whitened direction, for a message."""
        return _largest(self.names, self.unmixing @ direction, NAMED_LOADING)


def _largest(names: list[Hashable], loadings: np.ndarray, fraction: float) -> str:
    sizes = np.abs(loadings)
    return listing(name for name, size in zip(names, sizes, strict=True) if size >= fraction * sizes.max())


def centre(design: Design, order: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, Basis]:
    """The covariates by (column, sorted row), centred within each stratum."""
    sizes = np.diff(starts)
    x = np.empty((len(design.columns), len(order)))
    centres = np.empty((len(x), len(sizes)))
    for row, column, means in zip(x, design.columns, centres, strict=True):
        _gather(np.require(column, float, ["C", "W"]), order, row)
        means[:] = np.add.reduceat(row, starts[:-1]) / sizes
        row -= means[0] if len(sizes) == 1 else np.repeat(means, sizes)
    identity = np.eye(len(x))
    return x, Basis(
        design.names, design.named, centres, np.ones(len(x)), identity, identity, design.added, design.combination
    )


def whiten(x: np.ndarray, centred: Basis, allow_collinear: bool) -> tuple[np.ndarray, Basis]:
    """Whiten the output of `centre` in place."""
    if (weights := centred.combination) is None:
        return _whiten(x, centred, allow_collinear)
    z, basis = _whiten(
        x[:-1], replace(centred, names=centred.names[:-1], centres=centred.centres[:-1]), allow_collinear
    )
    direction = basis.whitened(weights)
    size = np.linalg.norm(direction)
    mixing, unmixing = np.column_stack([basis.mixing, direction / size]), np.pad(basis.unmixing, ((0, 1), (0, 0)))
    return z, replace(centred, scale=np.append(basis.scale, size), mixing=mixing, unmixing=unmixing)


def _whiten(x: np.ndarray, centred: Basis, allow_collinear: bool) -> tuple[np.ndarray, Basis]:
    n, centres = x.shape[1], centred.centres
    cross = x @ x.T / n
    scale = np.sqrt(np.diag(cross))
    if not np.isfinite(scale).all():
        raise NotEstimableError("Some covariates are too large to square. Rescale them.")
    if (constant := scale <= 1e-13 * np.abs(centres).max(axis=1)).any():
        where = " within every stratum" if centres.shape[1] > 1 else ""
        raise NotEstimableError(
            f"The covariates {_largest(centred.names, constant * 1.0, 1)} are constant{where}. Leave them out."
        )

    correlation = Spectrum(cross / np.outer(scale, scale))
    if correlation.values[0] > _HALF_THE_DIGITS:
        deviations, vectors = np.sqrt(correlation.values), correlation.vectors
    else:  # the cross-products have lost half the digits, so use a QR decomposition of the rows
        factor: Any = np.zeros((len(x), len(x)))
        for first in range(0, n, CHUNK):
            factor = np.linalg.qr(np.vstack([factor, x[:, first : first + CHUNK].T / scale]), mode="r")
        _, deviations, rows = np.linalg.svd(factor / np.sqrt(n))
        vectors = rows.T
    independent = deviations > NEGLIGIBLE
    if independent.all():  # the symmetric square root is unique, so rounding cannot rotate the columns
        mixing, unmixing = (vectors * deviations) @ vectors.T, (vectors / deviations) @ vectors.T
    elif allow_collinear:
        mixing, unmixing = (
            (vectors[:, independent] * deviations[independent]).T,
            vectors[:, independent] / deviations[independent],
        )
    else:
        involved = _largest(centred.names, np.linalg.norm(vectors[:, ~independent], axis=1), COLLINEAR_LOADING)
        raise NotEstimableError(
            f"The covariates {involved} are collinear: one is a combination of the rest. Leave it out."
        )

    basis = replace(centred, scale=scale, mixing=mixing, unmixing=unmixing)
    transform, rank = np.ascontiguousarray(basis.to_original.T), len(mixing)
    for chunk in chunks(n):
        x[:rank, chunk] = transform @ x[:, chunk]
    return x[:rank], basis


@kernel
def _gather(column: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Twice as fast as numpy's take."""
    for i in range(len(order)):
        out[i] = column[np.uint64(order[i])]
