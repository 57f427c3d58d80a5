"""The estimated baseline hazard, and the cumulative hazards that it predicts for new rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._core.compiled import kernel
from ..._core.progress import tick
from ..._stored import Stored
from .partial import Likelihood

_CHUNK = 2**21  # rows × times or blocks at once: 16 MB
_RESOLUTION = 1e-3  # the relative error in a cumulative hazard that a thinned baseline may add
_HUGE = 1e150  # products of such numbers stay finite
_WORTH_THINNING = 5_000  # event times


@dataclass(frozen=True, eq=False)
class Baseline(Stored):
    """Breslow's estimate of the baseline hazard, or its counterpart for Efron's ties or grouped times.

    A row with covariates x in stratum s has the cumulative hazard

        Λ(t | x) = Σ_{time_j ≤ t} hazard_j exp((x − centres_s)′ β(time_j) + offset − shift),

    over the jumps j of its stratum.
    """

    time: np.ndarray  # (jump,), sorted by stratum and then by time
    hazard: np.ndarray  # (jump,)
    starts: np.ndarray  # (stratum + 1,), each stratum's first jump, and then the number of jumps
    ends: np.ndarray  # (block,), each block's last time
    coefficients: np.ndarray  # (block, column), in the user's units
    centres: np.ndarray  # (column, stratum)
    shift: float

    @classmethod
    def of(cls, fit: Likelihood, ends: np.ndarray, coefficients: np.ndarray) -> "Baseline":
        sets = fit.sets
        starts = np.searchsorted(sets.run_starts, sets.layout.step_starts)
        time, hazard = sets.step_time[sets.run_starts], sets.run_totals(fit.hazard)
        return cls(time, hazard, starts, ends, coefficients, sets.basis.centres, float(fit.shift))

    def thinned(self) -> "Baseline":
        """A copy with small jumps merged into later ones. Its size grows only as the log of the number of events."""
        if len(self.time) < _WORTH_THINNING:
            return self
        stratum = np.repeat(self.starts[:-1], np.diff(self.starts))
        cell = stratum * len(self.ends) + np.searchsorted(self.ends, self.time)
        last = np.append(np.diff(cell) != 0, True)
        cumulative = np.concatenate([part.cumsum() for part in np.split(self.hazard, self.starts[1:-1])])
        level = np.floor(np.log(cumulative) / _RESOLUTION)
        retained = np.flatnonzero(last | (np.diff(level, prepend=-np.inf) != 0))
        hazard = np.add.reduceat(self.hazard, np.append(0, retained[:-1] + 1))
        return replace(self, time=self.time[retained], hazard=hazard, starts=np.searchsorted(retained, self.starts))

    def cumulative_by_block(self, stratum: int, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks in which the stratum has jumps, and the part of Λ₀(t) that accrues in each, by (window, block).

        Λ₀(t) is averaged over t in each window from `low` to `high`. The two may be equal.
        """
        jumps = slice(self.starts[stratum], self.starts[stratum + 1])
        time, hazard = self.time[jumps], self.hazard[jumps]
        block = np.searchsorted(self.ends, time)
        edges = np.append(np.flatnonzero(np.diff(block, prepend=-1)), len(time))
        total, moment = np.empty((2, len(low), len(edges) - 1)), np.empty((2, len(low), len(edges) - 1))
        passed = np.searchsorted(time, [low, high], side="right")
        for b, (first, end) in enumerate(pairwise(edges)):
            within = np.clip(passed - first, 0, end - first)
            total[..., b] = np.append(0.0, hazard[first:end].cumsum())[within]
            moment[..., b] = np.append(0.0, (hazard[first:end] * time[first:end]).cumsum())[within]
        # A jump at t within the window counts for the fraction (high − t) / (high − low) of it.
        partial = (high[:, None] * (total[1] - total[0]) - (moment[1] - moment[0])).clip(0)
        return block[edges[:-1]], total[0] + partial / np.where(high > low, high - low, 1.0)[:, None]

    def risks(
        self, x: np.ndarray, stratum: np.ndarray, offset: np.ndarray, blocks: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The risk scores, by (block, row). `x` is (column, row), and `stratum` is by row or has one value for all."""
        centred = np.clip(x - self.centres[:, stratum], -_HUGE, _HUGE)
        predictor = self.coefficients[blocks] @ centred + offset - self.shift
        return np.exp(np.minimum(predictor, 400.0))  # times any hazard, still finite

    def row_chunks(
        self, x: np.ndarray, stratum: np.ndarray, offset: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Split the rows into chunks of one stratum each, so that Λ(t | x) is a matrix product of bounded size.

        Yields the stratum, the rows, the two results of `cumulative_by_block`, and the risk scores by (block, row).
        """
        order = np.argsort(stratum, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
            s = int(stratum[members[0]])
            blocks, cumulative = self.cumulative_by_block(s, low, high)
            size = max(1, _CHUNK // max(cumulative.shape))
            for first in range(0, len(members), size):
                tick("predicting")
                rows = members[first : first + size]
                yield s, rows, blocks, cumulative, self.risks(x[:, rows], np.array([s]), offset[rows], blocks)

    def cumulative_by_row(
        self, x: np.ndarray, stratum: np.ndarray, offset: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Λ(t | x) at times that differ from row to row. `times` and the result are (time, row)."""
        times = np.ascontiguousarray(times, float)
        hazards, last_time = np.zeros(times.shape), np.array([self.time.max()])
        for s, rows, blocks, totals, risks in self.row_chunks(x, stratum, offset, last_time, last_time):
            jumps = slice(self.starts[s], self.starts[s + 1])
            if not len(blocks):
                continue
            block = np.searchsorted(blocks, np.searchsorted(self.ends, self.time[jumps]))  # of each jump
            within = self.hazard[jumps].cumsum() - (totals[0].cumsum() - totals[0])[block]
            _look_up_hazards(self.time[jumps], block, within, totals[0], risks, rows, times, hazards)
        return hazards

    def cumulative(self, x: np.ndarray, stratum: np.ndarray, offset: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Λ(t | x) at times common to all rows, by (time, row). `x` is (column, row)."""
        hazards = np.empty((len(times), x.shape[1]))
        for _, rows, _, cumulative, risks in self.row_chunks(x, stratum, offset, times, times):
            consecutive = rows[-1] - rows[0] == len(rows) - 1  # a slice is several times as fast
            hazards[:, slice(rows[0], rows[-1] + 1) if consecutive else rows] = (
                cumulative * risks if len(risks) == 1 else cumulative @ risks
            )
        return hazards


@kernel
def _look_up_hazards(
    jumps: np.ndarray,
    block: np.ndarray,
    within: np.ndarray,
    totals: np.ndarray,
    risks: np.ndarray,
    rows: np.ndarray,
    times: np.ndarray,
    hazards: np.ndarray,
) -> None:
    """Fill `hazards` for these rows: the sum over the blocks before each time, plus the elapsed part of its block.

    `block` and `within`, the cumulative hazard in that block, are by jump; `totals` is by block, and `risks` by
    (block, row).
    """
    # Equal bins of time, with the first jump in each, leave the binary search only a step or two.
    scale = len(jumps) / jumps[-1] if jumps[-1] > 0 else 0.0
    firsts = np.searchsorted((jumps * scale).astype(np.int64), np.arange(len(jumps) + 2))
    earlier = np.zeros(risks.shape)
    for b in range(1, len(totals)):
        earlier[b] = earlier[b - 1] + totals[b - 1] * risks[b - 1]
    for t in range(len(times)):
        for i in range(len(rows)):
            time = min(times[t, rows[i]], jumps[-1])
            if time >= jumps[0]:
                time_bin = int(time * scale)
                low, high = firsts[time_bin], firsts[time_bin + 1]
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if jumps[middle] <= time else (low, middle)
                b = block[low - 1]
                hazards[t, rows[i]] = earlier[b, i] + within[low - 1] * risks[b, i]
