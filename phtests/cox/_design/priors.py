"""The prior covariances of the coefficients of added terms, up to a scale σ² that smoothing estimates.

A smooth function of u in [0, 1], the quantile of a covariate or of the event times, is a trend and a sine series:

    f(u) = b_0 u + SINE_SIZE Σ_j b_j sin(π j u) / j^SINE_DECAY,    with independent standard normal b,

scaled to a mean variance of 1. A spline's prior is that of its weighted least-squares fit to f.
"""

import numpy as np
import pandas as pd

from ..._core.matrices import Spectrum, pseudo_inverse
from ..._thresholds.design import LEVEL_SPREAD, SINE_DECAY, SINE_SIZE
from .time_functions import Periods, TimeBasis, TimeSpline

_SINES = 40  # more than any spline has columns


def smooth_shapes(mass: np.ndarray, u: np.ndarray | None = None, waves: int = _SINES) -> np.ndarray:
    """The terms of f, centred and scaled, by (point, term).

    `mass` is each point's probability, and `u` its position: by default the midpoint of its cumulative probability.
    """
    u, j = np.cumsum(mass) - mass / 2 if u is None else u, np.arange(1, waves + 1)
    shapes = np.column_stack([u, SINE_SIZE * np.sin(np.pi * np.outer(u, j)) / j**SINE_DECAY])
    shapes -= mass @ shapes
    return shapes / np.sqrt(mass @ np.square(shapes).sum(axis=1))


def smooth_prior(columns: np.ndarray, mass: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
    """The covariance B B' of the coefficients of `columns` (point, column), where B regresses f's terms on them."""
    root = np.sqrt(mass)[:, None]
    centred = (columns - mass @ columns) * root
    scale = np.linalg.norm(centred, axis=0)
    fits = pseudo_inverse(centred / scale) @ (smooth_shapes(mass, u) * root) / scale[:, None]
    return fits @ fits.T


def time_prior(timing: TimeBasis, values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The prior of a time-varying effect whose functions take these `values`, by (block, function)."""
    if isinstance(timing, Periods):
        periods = np.arange(1, values.shape[1] + 1)  # each against the first: a random walk
        return LEVEL_SPREAD**2 * np.minimum.outer(periods, periods)
    if isinstance(timing, TimeSpline):
        return smooth_prior(values, mass)
    return 1 / (mass @ np.square(values - mass @ values))[None]


def columns_prior(columns: list[np.ndarray], weight: np.ndarray | None) -> np.ndarray:
    """The prior of a term's own columns: the inverse of their covariance, over their number.

    For a factor, every difference of two levels has the same variance, whichever is the reference and however rare.
    """
    x = np.array(columns)
    if all(len(pd.unique(column)) == 2 for column in columns):
        indicators = x == x.max(axis=1, keepdims=True)
        if indicators.sum(axis=0).max() == 1:
            ranges = np.ptp(x, axis=1)
            return LEVEL_SPREAD**2 * (1 + np.eye(len(x))) / 2 / np.outer(ranges, ranges)
    covariance = np.atleast_2d(np.cov(x, aweights=weight, ddof=0))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    return Spectrum(covariance / scale).inverse / scale / len(x)
