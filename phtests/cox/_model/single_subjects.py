"""The variance of one subject's cumulative hazard, by the delta method.

Row i has H_i(t) = Σ_{e ≤ t} hazard_e r_ib, where r_ib is its risk in the block b of step e. The variance is

    Σ_{e ≤ t} (hazard_e r_ib)² / mass_e + D covariance D′,    D = Σ_{e ≤ t} hazard_e r_ib (z_i − z̄_e)′ A_b,

as in R's survfit. With a sandwich variance, the first sum gives way to the units' own shares of the baseline.
"""

import numpy as np

from ..._core.matrices import Spectrum
from ..._thresholds.design import FLAT_LOADING
from .._likelihood.partial import Likelihood
from .fitted import Fitted
from .standardised import Population


def hazard_variances(model: Fitted, fit: Likelihood, people: Population, times: np.ndarray) -> np.ndarray:
    """By (time, row); infinite for a row whose hazard rests on an infinite coefficient."""
    sets, schedule, baseline = fit.sets, fit.schedule, model.baseline
    block, mass = np.broadcast_to(schedule.block, len(fit.hazard)), fit.curvature.mass
    hazard = fit.hazard * (mass > 0)
    per_mass = hazard / np.where(mass > 0, mass, 1.0)
    means = schedule.directions.T @ fit.curvature.means  # (parameter, step)
    directions = sets.basis.to_original @ schedule.directions  # (column, parameter)

    variances = np.zeros((len(times), len(people.offset)))
    for stratum, rows, blocks, _, risks in baseline.pieces(people.x, people.stratum, people.offset, times, times):
        if not len(blocks):
            continue
        first, end = sets.layout.step_starts[stratum : stratum + 2]
        z = directions.T @ (people.x[:, rows] - baseline.centres[:, [stratum]])  # (parameter, row)
        functions = schedule.functions[blocks].T  # (parameter, block)
        place = np.searchsorted(blocks, block[first:end])
        sandwich = _Sandwich(model, fit, risks) if sets.data.sandwich else None
        for t, passed in enumerate(np.searchsorted(sets.step_time[first:end], times, side="right")):
            steps, own = slice(first, first + passed), place[:passed]
            summed = np.vstack([hazard[steps], hazard[steps] * per_mass[steps], hazard[steps] * means[:, steps]])
            by_block = np.array([np.bincount(own, one, len(blocks)) for one in summed])
            slopes = z * (functions * by_block[0] @ risks) - functions * by_block[2:] @ risks  # D′
            variance = (model.covariance @ slopes * slopes).sum(axis=0)
            if sandwich is None:
                variance += by_block[1] @ risks**2
            else:
                variance += sandwich.from_baseline(steps, own, per_mass, slopes)
            unbounded = np.linalg.norm(model.flat.T @ slopes, axis=0) > FLAT_LOADING * np.linalg.norm(slopes, axis=0)
            variances[t, rows] = np.where(unbounded, np.inf, np.maximum(variance, 0.0))
    return variances


class _Sandwich:
    """The rows' risks over the blocks are mixtures of a few shapes, so a few passes over the training rows serve all.

    Attributes
    ----------
    shapes : (block, shape), orthonormal
    loadings : (shape, row)
    """

    def __init__(self, model: Fitted, fit: Likelihood, risks: np.ndarray) -> None:
        self.fit, self.moves = fit, model.inverse @ fit.influence  # (parameter, unit)
        scaled = risks / np.maximum(risks.max(axis=0), np.finfo(float).tiny)
        if len(risks) <= risks.shape[1]:
            self.shapes = Spectrum(scaled @ scaled.T).range
        else:
            self.shapes = np.linalg.qr(scaled @ Spectrum(scaled.T @ scaled).range)[0]
        self.loadings = self.shapes.T @ risks

    def from_baseline(self, steps: slice, block: np.ndarray, per_mass: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """For each row, the variance of the units' shares of its baseline, and twice their covariance with D θ."""
        g, shares = np.zeros(len(per_mass)), np.zeros((self.shapes.shape[1], self.moves.shape[1]))
        for share, shape in zip(shares, self.shapes.T, strict=True):
            g[steps] = per_mass[steps] * shape[block]
            share[:] = self.fit.hazard_shares(g)
        return ((shares @ shares.T @ self.loadings + 2 * shares @ self.moves.T @ slopes) * self.loadings).sum(axis=0)
