"""The options of one run of `check`, which cross-validation repeats in each fold."""

from dataclasses import dataclass

from .._nulls.resampling import Resampler
from .._stored import Stored
from ._base import affordable_resamples

_WORK = 3e7  # values of the score process over all draws: about a third of a second


@dataclass(frozen=True)
class Options(Stored):
    alpha: float
    margin: float
    n_resamples: int | None
    seed: int
    n_jobs: int | None
    progress: bool | str
    ties: str = "auto"
    time_unit: str | None = None

    def resampler_for(self, cells: int, terms: int) -> Resampler:
        count = self.n_resamples or affordable_resamples(cells, _WORK, self.alpha / 2 / terms)
        return Resampler(count, self.seed, self.n_jobs, self.progress)
