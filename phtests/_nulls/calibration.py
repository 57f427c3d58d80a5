"""Monte Carlo p-values for a statistic of counts, from tables drawn under the null hypothesis."""

from collections.abc import Callable

import numpy as np

from .._counts.table import Counts, Sampler, Table
from .resampling import Resampler, extremeness, monte_carlo_p

_AT_ONCE = 8  # replicates that the samplers advance together, to fill the processor's vector registers
_CELLS_AT_ONCE = 8_000_000  # 128 MB of counts; huge tables go one by one


def resample(
    statistic: Callable[[Counts], np.ndarray], sampler: Sampler, table: Table, resampler: Resampler
) -> np.ndarray:
    """`statistic` on tables from `sampler`."""
    cells = table.at_risk.size
    least = min(_AT_ONCE, 1 + _CELLS_AT_ONCE // cells)
    return resampler.run(lambda rng, size: statistic(sampler(rng, size)), cells, least)


def calibrate(
    observed: float,
    statistic: Callable[[Counts], np.ndarray],
    sampler: Sampler,
    table: Table,
    resampler: Resampler,
    alternative: str = "greater",
) -> tuple[float, np.ndarray]:
    """The p-value of `observed`, and the null distribution that it came from."""
    simulated = resample(statistic, sampler, table, resampler)
    return monte_carlo_p(extremeness(observed, alternative), extremeness(simulated, alternative)), simulated
