"""Selection and refit in one call."""

from .._design.data import CoxData
from .repair import Repair, refit
from .selection import MakeResampler, select


def repair(rows: CoxData, alpha: float, margin: float, make_resampler: MakeResampler) -> Repair:
    return refit(select(rows, alpha, margin, make_resampler))
