"""Statistics of a normal vector with an estimated covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .resampling import Resampler


class Gaussian(NamedTuple):
    observed: np.ndarray
    covariance: np.ndarray

    def simulate(self, statistic: Callable[[np.ndarray], np.ndarray], resampler: Resampler) -> np.ndarray:
        """`statistic` on centred draws. It is the null of normal multipliers on the units, at a cost free of them."""
        scale = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(*[np.where(scale > 0, scale, 1.0)] * 2))
        root = vectors * np.sqrt(values * (values > 1e-11)) @ vectors.T * scale  # symmetric, so rounding cannot turn it
        return resampler.run(lambda rng, size: statistic(rng.standard_normal((size, len(root))) @ root), len(root))
