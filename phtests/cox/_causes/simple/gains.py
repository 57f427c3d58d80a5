"""What many small sets of columns would each add to a log-likelihood, from one evaluation of it."""

import math
from collections.abc import Sequence

import numpy as np

from ...._core.matrices import Spectrum
from ...._thresholds.simple import KEPT_GAIN
from ..._likelihood.partial import Likelihood

Parameter = tuple[int, int]  # a column, and the block of time from which its effect starts; 0 for a constant effect


class Gains:
    """Near the fit's θ₀, ℓ(θ) = b′θ − θ′Iθ / 2 + constant, where b = U + Iθ₀.

    The `free` parameters are in every model, and are profiled out of b and I. Adding a set S of the `candidates` then
    raises 2ℓ by the chi-square b_S′ I_SS⁻ b_S. Sampling weights count as if their mean over the events were 1.

    `block` is by step, and the fit's coefficients are constant within each block.
    """

    def __init__(self, fit: Likelihood, block: np.ndarray, free: list[Parameter], candidates: list[Parameter]) -> None:
        sets, mixing = fit.sets, fit.sets.basis.mixing
        informations = fit.information_by(block)  # (block, whitened column, whitened column)
        coefficients = coefficients_by_block(fit, block)
        bs = fit.block_scores(block, len(informations)).T + np.einsum("tjk,tk->tj", informations, coefficients)
        # In the user's columns, and totalled over each block and all later ones.
        bs, informations = (part[::-1].cumsum(axis=0)[::-1] for part in (bs @ mixing, mixing.T @ informations @ mixing))
        column, start = np.array([*free, *candidates]).T
        b, information = bs[start, column], informations[np.maximum.outer(start, start), column[:, None], column]

        n, per_event = len(free), sets.n_events / sets.event_weight
        regression = information[n:, :n] @ Spectrum(information[:n, :n], sets.event_weight).inverse
        self.b = (b[n:] - regression @ b[:n]) * per_event
        self.information = (information[n:, n:] - regression @ information[:n, n:]) * per_event
        self.position, self.n_events = {parameter: k for k, parameter in enumerate(candidates)}, sets.n_events

    def chi_square(self, added: list[Parameter]) -> tuple[float, int]:
        """The chi-square for adding these parameters, and its degrees of freedom."""
        chosen = [self.position[parameter] for parameter in added]
        spectrum = Spectrum(self.information[np.ix_(chosen, chosen)], self.n_events)
        return float(spectrum.chi_square(self.b[chosen])), int(spectrum.kept.sum())


def coefficients_by_block(fit: Likelihood, block: np.ndarray) -> np.ndarray:
    """The fit's whitened β(t), by (block, column), which is constant within each `block`. That is given by step."""
    own_block = np.zeros(block.max() + 1, int)
    own_block[block] = fit.schedule.block
    return fit.coefficients[own_block]


class Criterion:
    """The Bayesian information criterion (BIC), with events as the sample size, averaged over imputed data sets."""

    def __init__(self, gains: list[Gains]) -> None:
        self.gains, self.cost = gains, math.log(max(gains[0].n_events, 2))

    def chi_square(self, added: list[Parameter]) -> tuple[float, float]:
        chi_square, df = np.mean([one.chi_square(added) for one in self.gains], axis=0)
        return chi_square, df

    def bic(self, added: list[Parameter]) -> float:
        """Lower is better. It is rounded, so that equivalent models tie and the first is chosen."""
        chi_square, df = self.chi_square(added)
        return round(self.cost * df - chi_square, 4)

    def shortfall(self, null: list[Parameter], simple: list[Parameter], flexible: list[Parameter]) -> float | None:
        """The fraction of the flexible model's gain over the null that the simple one keeps, if it does not fit."""
        without, kept, most = (self.chi_square(added)[0] for added in (null, simple, flexible))
        if self.bic(simple) <= self.bic(flexible) or kept - without >= KEPT_GAIN * (most - without):
            return None
        return max((kept - without) / (most - without), 0.0)


def search_cost(n_values: int) -> float:
    """What choosing a knot or a cut adds to BIC, if each of its values is equally likely beforehand."""
    return 2 * math.log(n_values)


def roundest(low: float, high: float, steps: Sequence[float] = ()) -> float:
    """The roundest number from `low` to `high`: a multiple of one of `steps`, or else of 1 or 5 × a power of ten."""
    low, high = float(low), float(high)
    power = math.ceil(math.log10(max(abs(low), abs(high)) or 1.0))
    decimal = [float(f"{digit}e{power - k}") for k in range(17) for digit in (5, 1)]
    for step in (*steps, *decimal):
        if low <= (value := float(f"{round((low + high) / 2 / step) * step:.15g}")) <= high:
            return value
    return low
