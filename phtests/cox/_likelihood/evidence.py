"""The marginal likelihood of an added term's prior variance, by Laplace's approximation.

The added term has the coefficients v ~ N(0, σ² I). Near the fit, with the other parameters integrated out, the
log-likelihood is u′v − v′Av / 2. Let A have the eigenvalues a_k, and let z_k be the score u along its eigenvectors.
Integrating v out too leaves

    log B(σ) = ½ Σ_k [z_k² σ² / (1 + a_k σ²) − log(1 + a_k σ²)],

the log Bayes factor of that σ against the model without the term. σ has a half-t prior with three degrees of freedom.
"""

from functools import cached_property

import numpy as np
from scipy import optimize, special

from ..._thresholds.cox import SMOOTHING_PRIOR_SCALE

_SIGMAS = np.geomspace(1e-5, 10, 121)  # the grid for σ; even a billion events cannot tell the smallest from zero


def _log_prior(variance: np.ndarray) -> np.ndarray:
    return -2 * np.log1p(variance / (3 * SMOOTHING_PRIOR_SCALE**2))


_LOG_MASS = _log_prior(_SIGMAS**2) + np.log(_SIGMAS)  # the prior mass at each point of the geometric grid
_LOG_MASS -= special.logsumexp(_LOG_MASS)


class MarginalLikelihood:
    """B(σ) and the posterior of σ, for a `score` u by (..., value) and an `information` A by (..., value, value)."""

    def __init__(self, score: np.ndarray, information: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(information)
        self.a, self.z2 = np.maximum(values, 0.0), np.square(np.einsum("...j,...jk->...k", score, vectors))

    @cached_property
    def _log_factors(self) -> np.ndarray:
        """log B, by (..., σ)."""
        variance = _SIGMAS[:, None] ** 2
        inflation = self.a[..., None, :] * variance
        return (self.z2[..., None, :] * variance / (1 + inflation) - np.log1p(inflation)).sum(axis=-1) / 2

    @property
    def log_bayes_factor(self) -> np.ndarray:
        """The log of B(σ) averaged over the prior of σ."""
        return special.logsumexp(self._log_factors + _LOG_MASS, axis=-1)

    @property
    def mean_variance(self) -> float:
        """The posterior mean of σ²."""
        return float(special.softmax(self._log_factors + _LOG_MASS) @ _SIGMAS**2)

    def best_variance(self) -> float:
        """σ² at the posterior mode of σ. It is zero where the data show no more than chance would."""

        def derivative(variance: float) -> float:
            inflation = 1 + self.a * variance
            return float(
                np.sum(self.z2 / inflation**2 - self.a / inflation) / 2 - 2 / (3 * SMOOTHING_PRIOR_SCALE**2 + variance)
            )

        best = int(np.argmax(self._log_factors + _log_prior(_SIGMAS**2)))
        low, high = _SIGMAS[[max(best - 1, 0), min(best + 1, len(_SIGMAS) - 1)]] ** 2
        if not derivative(low) > 0 > derivative(high):
            return float(_SIGMAS[best] ** 2) if best else 0.0
        return float(optimize.brentq(derivative, low, high, xtol=1e-9 * low))

    def df(self, variance: float) -> float:
        """The effective degrees of freedom at this σ²: Σ_k a_k σ² / (1 + a_k σ²)."""
        return float(np.sum(self.a * variance / (1 + self.a * variance)))
