"""A fit's score and information within blocks of time."""

import numpy as np

from ..._core.matrices import Spectrum
from ..._thresholds.cox import SEARCH_BLOCKS
from .._likelihood.maximum import NoMaximum
from .._likelihood.partial import Likelihood

_MOST_CELLS = 20_000_000  # in the matrices kept for the grid: 160 MB
_MANY_ROWS, _THINNING = 10_000, 10  # wide and long data get a coarser grid, since each block costs columns³
_FEWEST_BLOCKS = 20  # however many columns there are


class TimeGrid:
    """The score U_t and information V_t of the whitened columns, in blocks t with about equal numbers of events.

    The parameters θ give the coefficients β_t = A_t θ. To allow for their estimation, each block's score is replaced by
    the efficient score, its residual from regression on the score for θ:

        U_t − V_t A_t I⁻¹ Σ_s A_s′ U_s,    where I = Σ_s A_s′ V_s A_s.

    Attributes
    ----------
    time : (block,), each block's last event time
    block : (step,), each event's block
    share : (block,), each block's fraction of the events
    schedule : the A_t: the model's functions of time, averaged within these blocks
    information : (block, column, column), V_t
    inverse : (parameter, parameter), I⁻¹
    score : (block, column), the efficient score
    """

    def __init__(self, fit: Likelihood, max_blocks: int) -> None:
        sets = fit.sets
        self.fit = fit
        self.time, self.block = sets.blocks(min(max_blocks, _affordable_blocks(fit)))
        self.share = np.bincount(self.block, sets.step_weight) / sets.event_weight
        self.schedule = fit.schedule.averaged(self.block, sets.step_weight)
        self.information = fit.information_by(self.block)
        if not np.isfinite(self.information).all():  # risk scores overflowed on the way to infinite coefficients
            raise NoMaximum(fit.beta)
        self.inverse = Spectrum(self.schedule.gather_twice(self.information), sets.event_weight).inverse
        self._regression = self.cross_information() @ self.inverse  # V_t A_t I⁻¹, by (block, column, parameter)
        raw = fit.block_scores(self.block, len(self.time)).T
        self.score = self.adjusted(raw[:, :, None].copy())[:, :, 0]

    def cross_information(self) -> np.ndarray:
        """V_t A_t, by (block, column, parameter)."""
        return self.information @ self.schedule.directions * self.schedule.functions[:, None]

    def adjusted(self, scores: np.ndarray) -> np.ndarray:
        """Turn scores by (block, column, draw) into efficient scores, in place. Their sums over time are then zero."""
        schedule = self.schedule
        if len(self.fit.schedule) == 1:
            parameter_score = schedule.directions.T @ scores.sum(axis=0)  # (parameter, draw)
        else:
            by_function = np.tensordot(schedule.functions, scores, axes=(0, 0))  # (parameter, column, draw)
            parameter_score = np.einsum("jk,kjb->kb", schedule.directions, by_function)
        scores -= (self._regression.reshape(-1, len(parameter_score)) @ parameter_score).reshape(scores.shape)
        return scores


def _affordable_blocks(fit: Likelihood) -> int:
    n_rows, n_columns = len(fit.sets.time), len(fit.sets.z)
    most = _MOST_CELLS // n_columns**2
    if n_rows > _MANY_ROWS:
        most //= _THINNING
    if len(fit.schedule) > 1 or fit.ties == "grouped":  # the information then costs rows × blocks
        most = min(most, max(SEARCH_BLOCKS, _MOST_CELLS // n_rows))
    return max(_FEWEST_BLOCKS, most)
