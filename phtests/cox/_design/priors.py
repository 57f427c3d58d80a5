"""What an addition is expected to look like: the prior covariance of its coefficients, for a size σ = 1.

A smooth function of a place u in [0, 1], among a term's values or the events, is a trend and ever smaller waves:

    f(u) = b_0 u + Σ_j b_j sin(π j u) / j^DECAY,    with independent normal b,

scaled to a mean variance of 1. A spline's prior is that of its least-squares fit to f.
"""

import numpy as np
import pandas as pd

from ..._core.matrices import Spectrum, pseudo_inverse
from ..._thresholds.design import LEVEL_SPREAD, WAVE_DECAY, WAVE_SIZE
from .time_functions import Periods, TimeSpline, Timing

_WAVES = 40  # more than any spline has columns


def smooth_shapes(share: np.ndarray, u: np.ndarray | None = None, waves: int = _WAVES) -> np.ndarray:
    """The terms of f, centred and scaled, by (point, shape), at points with these shares; by default end to end."""
    u, j = np.cumsum(share) - share / 2 if u is None else u, np.arange(1, waves + 1)
    shapes = np.column_stack([u, WAVE_SIZE * np.sin(np.pi * np.outer(u, j)) / j**WAVE_DECAY])
    shapes -= share @ shapes
    return shapes / np.sqrt(share @ np.square(shapes).sum(axis=1))


def smooth_prior(columns: np.ndarray, share: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
    """For `columns` by (point, column)."""
    root = np.sqrt(share)[:, None]
    centred = (columns - share @ columns) * root
    scale = np.linalg.norm(centred, axis=0)
    fits = pseudo_inverse(centred / scale) @ (smooth_shapes(share, u) * root) / scale[:, None]
    return fits @ fits.T


def steps_prior(count: int) -> np.ndarray:
    """Each later period against the first, if the jumps between periods are independent."""
    periods = np.arange(1, count + 1)
    return LEVEL_SPREAD**2 * np.minimum.outer(periods, periods)


def time_prior(timing: Timing, values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """For the timing's `values`, by (block, function)."""
    if isinstance(timing, Periods):
        return steps_prior(values.shape[1])
    if isinstance(timing, TimeSpline):
        return smooth_prior(values, share)
    return 1 / (share @ np.square(values - share @ values))[None]


def columns_prior(columns: list[np.ndarray], weight: np.ndarray | None) -> np.ndarray:
    """For a term's own columns. Levels differ alike, whichever is the reference and however rare it is."""
    x = np.array(columns)
    if all(len(pd.unique(column)) == 2 for column in columns):
        flags = x == x.max(axis=1, keepdims=True)
        if flags.sum(axis=0).max() == 1:
            ranges = np.ptp(x, axis=1)
            return LEVEL_SPREAD**2 * (1 + np.eye(len(x))) / 2 / np.outer(ranges, ranges)
    covariance = np.atleast_2d(np.cov(x, aweights=weight, ddof=0))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    return Spectrum(covariance / scale).inverse / scale / len(x)
