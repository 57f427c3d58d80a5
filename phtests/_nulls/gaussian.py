"""Statistics of a normal vector with an estimated covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.matrices import Spectrum
from .resampling import Resampler


class Gaussian(NamedTuple):
    observed: np.ndarray
    covariance: np.ndarray

    def simulate(self, statistic: Callable[[np.ndarray], np.ndarray], resampler: Resampler) -> np.ndarray:
        """`statistic` on draws from N(0, covariance), which it receives by (replicate, component).

        This equals the multiplier bootstrap with normal multipliers, but its cost does not grow with the sample.
        """
        scale = np.sqrt(np.diag(self.covariance))
        divisor = np.where(scale > 0, scale, 1.0)
        root = Spectrum(self.covariance / np.outer(divisor, divisor), scale=1.0).power(0.5) * scale
        return resampler.run(lambda rng, size: statistic(rng.standard_normal((size, len(root))) @ root), len(root))
