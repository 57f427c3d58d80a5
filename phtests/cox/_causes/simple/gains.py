"""What many small sets of columns would each add to a log-likelihood, from one evaluation of it."""

import math
from collections.abc import Sequence

import numpy as np

from ...._core.matrices import Spectrum
from ...._thresholds.simple import KEPT_GAIN
from ..._likelihood.risk_sets import RiskSets


class Gains:
    """Near θ₀, ℓ(θ) = b′θ − θ′Iθ / 2 + constant, where b = U + Iθ₀.

    The `free` parameters are in every model, and are profiled out of b and I. Adding a set S of the others then raises
    2ℓ by the chi-square b_S′ I_SS⁻ b_S. Sampling weights count as if their mean over the events were 1.
    """

    def __init__(self, b: np.ndarray, information: np.ndarray, free: Sequence[int], sets: RiskSets) -> None:
        self.n_events, per_event = sets.n_events, sets.n_events / sets.event_weight
        regression = information[:, free] @ Spectrum(information[np.ix_(free, free)], sets.event_weight).inverse
        self.b = (b - regression @ b[list(free)]) * per_event
        self.information = (information - regression @ information[list(free)]) * per_event

    def chi_square(self, added: Sequence[int]) -> tuple[float, int]:
        """The chi-square for adding these parameters, and its degrees of freedom."""
        spectrum = Spectrum(self.information[np.ix_(added, added)], self.n_events)
        return float(spectrum.chi_square(self.b[list(added)])), int(spectrum.kept.sum())


class Criterion:
    """The Bayesian information criterion (BIC), with events as the sample size, averaged over imputed data sets."""

    def __init__(self, gains: list[Gains]) -> None:
        self.gains, self.cost = gains, math.log(max(gains[0].n_events, 2))

    def chi_square(self, added: Sequence[int]) -> tuple[float, float]:
        chi_square, df = np.mean([one.chi_square(added) for one in self.gains], axis=0)
        return chi_square, df

    def bic(self, added: Sequence[int]) -> float:
        """Lower is better. It is rounded, so that equivalent models tie and the first is chosen."""
        chi_square, df = self.chi_square(added)
        return round(self.cost * df - chi_square, 4)

    def shortfall(self, null: list[int], simple: list[int], flexible: list[int]) -> float | None:
        """The fraction of the flexible model's gain over the null that the simple one keeps, if it does not fit."""
        without, kept, most = (self.chi_square(added)[0] for added in (null, simple, flexible))
        if self.bic(simple) <= self.bic(flexible) or kept - without >= KEPT_GAIN * (most - without):
            return None
        return max((kept - without) / (most - without), 0.0)


def roundest(low: float, high: float, steps: Sequence[float] = ()) -> float:
    """The roundest number from `low` to `high`: a multiple of one of `steps`, or else of 1 or 5 × a power of ten."""
    low, high = float(low), float(high)
    power = math.ceil(math.log10(max(abs(low), abs(high)) or 1.0))
    decimal = [float(f"{digit}e{power - k}") for k in range(17) for digit in (5, 1)]
    for step in (*steps, *decimal):
        if low <= (value := float(f"{round((low + high) / 2 / step) * step:.15g}")) <= high:
            return value
    return low
