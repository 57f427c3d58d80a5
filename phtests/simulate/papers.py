"""The source papers' simulation settings, by name."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from .._core.errors import InputError
from .._input.options import choice, number
from ._design import Scenario
from .distributions import Distribution, DistributionLike, Hazard, Weibull
from .scenarios import CoxScenario
from .trial import Trial


@dataclass(frozen=True)
class _Uniform(Distribution):
    low: float
    high: float

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        return self.low - (self.high - self.low) * np.expm1(-cumulative_hazard)


@dataclass(frozen=True)
class _ScaledByDecile(Distribution):
    """Xu's second arm: an exponential time, multiplied by the factor of its decile."""

    rate: float
    factors: tuple[float, ...]

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        decile = np.minimum((-10 * np.expm1(-cumulative_hazard)).astype(int), 9)
        return cumulative_hazard / self.rate * np.take(self.factors, decile)


def _linear(start: float, slope: float, t: np.ndarray) -> np.ndarray:
    return start + slope * t


def _peak(t: np.ndarray) -> np.ndarray:
    return np.interp(t, [0, 0.7, 1], [0, 2.8, 0.4])


def _trough(t: np.ndarray) -> np.ndarray:
    return np.where(t <= 0.8, 2 - 2 * t, 0.5 * t)


_LIU_YIN_HAZARDS: list[DistributionLike] = [
    1.0,
    2.0,
    *(Hazard(partial(_linear, *line)) for line in [(0.3, 1.0), (1.2, 0.6), (0.6, 0.15)]),
    Hazard(_peak),
    Hazard(_trough),
]
# Each example's arms, as positions in `_LIU_YIN_HAZARDS`.
_LIU_YIN_EXAMPLES = {
    **{"1a": (0, 0), "1b": (0, 1), "1c": (0, 2), "1d": (0, 3), "2e": (0, 5), "2f": (0, 6), "2g": (4, 5), "2h": (4, 6)},
    **{"3a": (0, 0, 0), "3b": (0, 4, 5), "3c": (0, 2, 4), "3d": (0, 2, 6)},
}
_XU_FACTORS = {
    "early": (0.85, 0.80, 0.75, 0.80, 0.85, 0.90, 0.93, 0.95, 0.97, 0.99),
    "middle": (0.99, 0.95, 0.90, 0.85, 0.80, 0.80, 0.85, 0.90, 0.95, 0.99),
    "late": (1.00, 0.99, 0.98, 0.97, 0.95, 0.93, 0.91, 0.89, 0.87, 0.85),
}


def _liu_yin(hazards: tuple[int, ...], n: int | Sequence[int] = 100, censored: bool = True) -> Trial:
    return Trial([_LIU_YIN_HAZARDS[index] for index in hazards], n, _Uniform(0, 2) if censored else None)


def _liu_yin_families(case: int, n: int | Sequence[int] = 100, censored: bool = True) -> Trial:
    family, other = divmod(case - 1, 3)
    members: list[Any]  # the paper's second, first and third
    if family == 0:
        members = [Weibull(0.1, 1), Weibull(0.2633, 0.5), Weibull(0.0021, 3)]
    elif family == 1:
        members = [stats.gamma(shape, scale=1 / rate) for shape, rate in [(2, 0.6667), (1, 0.5), (4, 1)]]
    else:
        members = [stats.lognorm(sd, scale=math.exp(mean)) for mean, sd in [(0.1, 1), (0, 0.5), (0, 2)]]
    censoring = _Uniform(5, 7) if family == 2 else _Uniform(1, 3)
    return Trial([members[0], members[other]], n, censoring if censored else None)


def _sahoo_proportional(n: int | Sequence[int] = 100, theta: float = 1.0) -> Trial:
    return Trial([Weibull(1, 2), Weibull(theta, 2)], n)


def _sahoo_weibull(n: int | Sequence[int] = 100, delta: float = 2.0) -> Trial:
    return Trial([1.0, Weibull(math.log(2) ** (1 - delta), delta)], n)  # equal medians


def _sahoo_censored(n: int | Sequence[int] = 100, theta: float = 1.0, phi: float = 0.25) -> Trial:
    odds = number("phi", phi, high=1) / (1 - phi)
    return Trial([1.0, theta], n, [odds, theta * odds])


def _xu(factors: tuple[float, ...], n: int | Sequence[int] = 1500, rate: float = 0.3) -> Trial:
    return Trial([rate, _ScaledByDecile(rate, factors)], n)


def _binary_covariate(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.integers(2, size=n)


def _bagdonavicius_levuliene(n: int = 200, beta: float = 0.5, gamma: float = 1.0) -> CoxScenario:
    return CoxScenario([beta], [gamma], n, covariates=_binary_covariate)


_BUILDERS: dict[str, Callable[..., Scenario]] = {
    **{f"liu-yin-{name}": partial(_liu_yin, hazards) for name, hazards in _LIU_YIN_EXAMPLES.items()},
    **{f"liu-yin-4.{case}": partial(_liu_yin_families, case) for case in range(1, 10)},
    "sahoo-sengupta-proportional": _sahoo_proportional,
    "sahoo-sengupta-weibull": _sahoo_weibull,
    "sahoo-sengupta-censored": _sahoo_censored,
    **{f"xu-{name}": partial(_xu, factors) for name, factors in _XU_FACTORS.items()},
    "bagdonavicius-levuliene": _bagdonavicius_levuliene,
}
SCENARIOS = tuple(_BUILDERS)


def scenario(name: str, **settings: float | Sequence[int]) -> Scenario:
    """A source paper's simulation setting. All take ``n``; `SCENARIOS` lists the names.

    - "liu-yin-1a" to "-1d", "-2e" to "-2h", "-3a" to "-3d", "-4.1" to "-4.9": ``censored``.
    - "sahoo-sengupta-proportional": ``theta``; "-weibull": ``delta``; "-censored": ``theta``, ``phi``.
    - "xu-early", "xu-middle", "xu-late": ``rate``. The arms are independent, unlike the thesis's.
    - "bagdonavicius-levuliene": ``beta``, ``gamma``, with one binary covariate.

    Parameters
    ----------
    name : str
        One of `SCENARIOS`.
    **settings
        The sample size ``n``, and the parameters listed above.

    Returns
    -------
    Scenario
        A `Trial`, or for "bagdonavicius-levuliene" a `CoxScenario`.

    Examples
    --------
    >>> scenario("liu-yin-1c", n=50, censored=False).sample(0).shape
    (100, 3)
    """
    build = _BUILDERS[choice("name", name, SCENARIOS)]
    try:
        return build(**settings)
    except TypeError as error:
        raise InputError(f"The scenario {name!r} does not take these settings: {error}. See help(scenario).") from error
