"""The tail of the largest of several correlated z or chi statistics."""

import functools

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._core.matrices import Spectrum

_POINTS = 2**13  # gives about three digits in a few milliseconds


@functools.lru_cache(maxsize=8)
def _fixed_points(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread uniforms and normals. They are always the same, so the p-value is too."""
    points = qmc.Sobol(dimension + 1, seed=0).random(_POINTS) + 2.0**-31
    return points[:, 0], np.ascontiguousarray(special.ndtri(points[:, 1:]).T)


def _principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations and directions, largest first, without the null space."""
    spectrum = Spectrum(covariance)
    vectors = spectrum.range[:, ::-1]
    signs = np.where(np.sqrt(np.arange(1, len(vectors) + 1)) @ vectors < 0, -1, 1)  # so that rounding cannot flip one
    return np.sqrt(spectrum.values[spectrum.kept][::-1]), vectors * signs


def tail_of_maximum(covariance: np.ndarray, n_parts: int, threshold: float, one_sided: bool) -> float:
    """P(some part of a normal vector exceeds `threshold` in standardised length, or in value if `one_sided`).

    It is the sum over parts of P(part exceeds) × E(1 / number exceeding | part exceeds). Each expectation lies
    between 1/n_parts and 1, so the relative error stays small however far out the tail, and a singular covariance
    needs no care.
    """
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    sds, vectors = _principal_axes(covariance / np.outer(scale, scale))
    bases = []  # each part's standardised values are basis @ x, for standard normal x
    for rows in np.split(vectors * sds, n_parts):
        part_sds, part_vectors = _principal_axes(rows @ rows.T)
        bases.append((part_vectors / part_sds).T @ rows)
    stacked = np.vstack(bases)
    membership = np.repeat(np.eye(n_parts), [len(basis) for basis in bases], axis=1)
    uniform, normal = _fixed_points(len(sds))

    total = 0.0
    unconditional, lengths = stacked @ normal, {}
    for basis in bases:
        df, part = len(basis), basis @ normal
        tail = special.ndtr(-threshold) if one_sided else special.chdtrc(df, threshold**2)
        if tail < 1e-300:
            continue
        if df not in lengths:  # for one dimension, one side stands for both by symmetry
            tail_probability = uniform * tail
            lengths[df] = (
                np.sqrt(special.chdtri(df, tail_probability))
                if df > 1
                else -special.ndtri(tail_probability / (2 - one_sided))
            )
        conditioned = lengths[df] * (part / np.linalg.norm(part, axis=0) if df > 1 else 1)
        values = unconditional + (stacked @ basis.T).dot(conditioned - part)
        exceeding = values >= threshold if one_sided else membership @ values**2 >= threshold**2
        total += tail * np.mean(1 / np.maximum(exceeding.sum(axis=0), 1))
    return min(float(total), 1.0)
