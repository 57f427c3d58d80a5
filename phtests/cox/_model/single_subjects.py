"""The variance of one subject's cumulative hazard, by the delta method.

Row i has H_i(t) = Σ_{e ≤ t} hazard_e r_ib, where r_ib is its risk in the block b of step e. The variance is

    Σ_{e ≤ t} (hazard_e r_ib)² / mass_e + D covariance D′,    D = Σ_{e ≤ t} hazard_e r_ib (z_i − z̄_e)′ A_b,

as in R's survfit. With a sandwich variance, the first sum gives way to the units' influence on the baseline.
"""

import numpy as np

from ..._core.matrices import Spectrum
from ..._thresholds.design import FLAT_LOADING
from .._likelihood.partial import Likelihood
from .fitted import Fitted
from .time_grid import Population


def hazard_variances(model: Fitted, fit: Likelihood, subjects: Population, times: np.ndarray) -> np.ndarray:
    """By (time, row); infinite for a row whose hazard depends on an infinite coefficient."""
    sets, schedule, baseline = fit.sets, fit.schedule, model.estimates.baseline
    block, mass = np.broadcast_to(schedule.block, len(fit.hazard)), fit.curvature.mass
    hazard = fit.hazard * (mass > 0)
    per_mass = hazard / np.where(mass > 0, mass, 1.0)
    means = schedule.directions.T @ fit.curvature.means  # (parameter, step)
    directions = sets.basis.to_original @ schedule.directions  # (column, parameter)

    variances = np.zeros((len(times), len(subjects.offset)))
    pieces = baseline.row_chunks(subjects.x, subjects.stratum, subjects.offset, times, times)
    for stratum, rows, blocks, _, risks in pieces:
        if not len(blocks):
            continue
        first, end = sets.layout.step_starts[stratum : stratum + 2]
        z = directions.T @ (subjects.x[:, rows] - baseline.centres[:, [stratum]])  # (parameter, row)
        functions = schedule.functions[blocks].T  # (parameter, block)
        block_position = np.searchsorted(blocks, block[first:end])
        sandwich = _Sandwich(model, fit, risks) if sets.data.sandwich else None
        for t, n_steps in enumerate(np.searchsorted(sets.step_time[first:end], times, side="right")):
            steps, step_block = slice(first, first + n_steps), block_position[:n_steps]
            by_step = np.vstack([hazard[steps], hazard[steps] * per_mass[steps], hazard[steps] * means[:, steps]])
            by_block = np.array([np.bincount(step_block, terms, len(blocks)) for terms in by_step])
            gradient = z * (functions * by_block[0] @ risks) - functions * by_block[2:] @ risks  # D′
            variance = (model.estimates.covariance @ gradient * gradient).sum(axis=0)
            if sandwich is None:
                variance += by_block[1] @ risks**2
            else:
                variance += sandwich.from_baseline(steps, step_block, per_mass, gradient)
            on_flat = np.linalg.norm(model.estimates.flat_directions.T @ gradient, axis=0)
            unbounded = on_flat > FLAT_LOADING * np.linalg.norm(gradient, axis=0)
            variances[t, rows] = np.where(unbounded, np.inf, np.maximum(variance, 0.0))
    return variances


class _Sandwich:
    """The rows' risks over the blocks have a low rank, so a pass over the training rows for each dimension serves all.

    Attributes
    ----------
    basis : (block, dimension), orthonormal
    loadings : (dimension, row)
    """

    def __init__(self, model: Fitted, fit: Likelihood, risks: np.ndarray) -> None:
        self.fit, self.dfbeta = fit, model.estimates.inverse_information @ fit.influence  # (parameter, unit)
        scaled = risks / np.maximum(risks.max(axis=0), np.finfo(float).tiny)
        if len(risks) <= risks.shape[1]:
            self.basis = Spectrum(scaled @ scaled.T).range
        else:
            self.basis = np.linalg.qr(scaled @ Spectrum(scaled.T @ scaled).range)[0]
        self.loadings = self.basis.T @ risks

    def from_baseline(self, steps: slice, block: np.ndarray, per_mass: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For each row, the variance of the units' influence on its baseline, and twice its covariance with D θ."""
        g, influence = np.zeros(len(per_mass)), np.zeros((self.basis.shape[1], self.dfbeta.shape[1]))
        for dimension, by_block in enumerate(self.basis.T):
            g[steps] = per_mass[steps] * by_block[block]
            influence[dimension] = self.fit.martingale_residuals(g)
        cross = influence @ self.dfbeta.T @ gradient
        return ((influence @ influence.T @ self.loadings + 2 * cross) * self.loadings).sum(axis=0)
