"""Weights over time. One protocol serves every test.

A weight is a `Weight` subclass or any callable. It takes a `RiskTable` and returns one number for each of its times.

Examples
--------
>>> import phtests
>>> class Late(phtests.weights.Weight):
...     def __init__(self, after=365.0):
...         self.after = after
...
...     def __call__(self, table):
...         return (table.time > self.after).astype(float)
>>> gastric = phtests.datasets.load_gastric()
>>> phtests.WeightedLogRankTest(weight=Late()).fit("time", "event", "group", data=gastric).result_
<Weighted log-rank test, Late(after=365.0): statistic = 3.686, df = 1, p = 0.0549>
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator

from ._core.errors import InputError
from ._counts.kaplan_meier import kaplan_meier
from ._counts.risk_table import RiskTable, WeightFunction
from ._input.options import choice, number

__all__ = [
    "FlemingHarrington",
    "Gehan",
    "InverseGaussianFrailty",
    "Ka",
    "Kb",
    "Kc",
    "Kd",
    "LogRank",
    "ModestlyWeighted",
    "PetoPeto",
    "Prentice",
    "TaroneWare",
    "TotalTimeDecay",
    "Weight",
]


class Weight(BaseEstimator):
    """Base class: store parameters in ``__init__`` and define ``__call__``."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        """One finite number for each entry of ``table.time``."""
        raise InputError(f"The weight {type(self).__name__} must define __call__(self, table).")

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        # Defaults are shown too, because results are named after their weight.
        parameters = ", ".join(f"{name}={value!r}" for name, value in self.get_params(deep=False).items())
        return f"{type(self).__name__}({parameters})"


class LogRank(Weight):
    """1: the most powerful weight under proportional hazards."""

    _flat = True

    def __call__(self, table: RiskTable) -> np.ndarray:
        return np.ones(len(table))


class Gehan(Weight):
    """Y, the number at risk: emphasises early times, and depends on the censoring. lifelines' "wilcoxon"."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return table.at_risk


class TaroneWare(Weight):
    """√Y: between `LogRank` and `Gehan`. lifelines' "tarone-ware"."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return np.sqrt(table.at_risk)


class PetoPeto(Weight):
    """S(t), the pooled Kaplan-Meier after its jump, as in Liu and Yin (2016). For lifelines' "peto", see `Prentice`."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return table.survival_after


class Prentice(Weight):
    """The product of 1 − d/(Y + 1) up to and including each time. lifelines' "peto"."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return kaplan_meier(table.at_risk + 1, table.events).after


class FlemingHarrington(Weight):
    """S(t−)^p (1 − S(t−))^q, with 0^0 = 1. A larger `p` emphasises early times and a larger `q` late ones.

    Parameters
    ----------
    p : float
        The exponent of the pooled Kaplan-Meier estimate just before each time; at least 0.
    q : float
        The exponent of one minus that estimate; at least 0.
    """

    def __init__(self, p: float = 0.0, q: float = 0.0) -> None:
        self.p = p
        self.q = q

    def __call__(self, table: RiskTable) -> np.ndarray:
        p, q = number("p", self.p, closed=True), number("q", self.q, closed=True)
        return table.survival**p * (1 - table.survival) ** q


class InverseGaussianFrailty(Weight):
    """1/2 + 2ψ² / (2ψ − log S(t−))², for a constant effect attenuated by a frailty of variance 1/(2ψ) (Xu 2005).

    The weight is due to Oakes and Jeong (1998). It falls from 1 towards 1/2, and nears the log-rank weight as `psi`
    grows or shrinks. `phtests.simulate.InverseGaussianFrailty` draws such survival times.

    Parameters
    ----------
    psi : float
        Half the reciprocal of the frailty's variance; positive.
    """

    def __init__(self, psi: float = 1.0) -> None:
        self.psi = psi

    def __call__(self, table: RiskTable) -> np.ndarray:
        psi = number("psi", self.psi)
        with np.errstate(divide="ignore"):  # with delayed entry, S can reach 0 early
            return 0.5 + 2 * (psi / (2 * psi - np.log(table.survival))) ** 2


class ModestlyWeighted(Weight):
    """1 / max(S(t−), s_star): emphasises late times, but never gives an early event less than weight 1.

    It makes the modestly weighted test of Magirr and Burman (2019).

    Parameters
    ----------
    s_star : float
        The survival probability, in (0, 1], at which the weight stops rising.
    """

    def __init__(self, s_star: float = 0.5) -> None:
        self.s_star = s_star

    def __call__(self, table: RiskTable) -> np.ndarray:
        if number("s_star", self.s_star) > 1:
            raise InputError(f"s_star is a survival probability, so it must be at most 1; got {self.s_star!r}.")
        return 1 / np.maximum(table.survival, self.s_star)


class TotalTimeDecay(Weight):
    """Y exp(−t / total time at risk): the partner of `Ka` in Sengupta, Bhattacharjee and Rajeev (1998)."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return table.at_risk * np.exp(-table.time / (table.total_time or 1.0))


class Ka(Gehan):
    """Y. The ratio tests multiply a weight by Y0 Y1 / Y, which makes this Gill and Schumacher's Y0 Y1."""


class Kb(LogRank):
    """1, which the ratio tests turn into Y0 Y1 / Y."""


class Kc(Weight):
    """S(t−), which the ratio tests turn into S(t−) Y0 Y1 / Y."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return table.survival


class Kd(Weight):
    """√S(t−), which the ratio tests turn into √S(t−) Y0 Y1 / Y."""

    def __call__(self, table: RiskTable) -> np.ndarray:
        return np.sqrt(table.survival)


# A `Weight`, its class, any function of a `RiskTable`, or a name in `NAMED`.
WeightLike: TypeAlias = WeightFunction | type[Weight] | str

NAMED = {"logrank": LogRank, "wilcoxon": Gehan, "tarone-ware": TaroneWare, "peto": Prentice}


def as_weight(weight: Any, argument: str = "weight") -> WeightFunction:
    """The callable for anything accepted as a weight."""
    if weight is None:
        return LogRank()
    if isinstance(weight, str):
        if weight == "fleming-harrington":
            raise InputError(f"{argument}={weight!r} needs its exponents: pass weights.FlemingHarrington(p, q).")
        return NAMED[choice(argument, weight, NAMED)]()
    if isinstance(weight, type):
        try:
            weight = weight()
        except TypeError as error:
            raise InputError(f"{argument} is a class that needs parameters. Pass an instance of it.") from error
    if not callable(weight):
        raise InputError(
            f"{argument} must be a Weight, a function of a RiskTable, or a name such as 'wilcoxon'; got "
            f"{type(weight).__name__}. Weights for rows go in fit(..., sample_weight=)."
        )
    return weight


def as_weights(weights: Any, default: Sequence[Weight]) -> list[WeightFunction]:
    """The callables for a `weights` parameter."""
    if weights is None:
        return list(default)
    if not isinstance(weights, list | tuple) or not weights:
        raise InputError(f"weights must be a list or tuple of weights, such as {tuple(default)}; got {weights!r}.")
    return [as_weight(weight, "weights") for weight in weights]
