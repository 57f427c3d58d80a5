"""Distributions of a survival time, each given by the inverse of its cumulative hazard."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Protocol, TypeAlias, cast

import numpy as np

from .._core.aliases import RandomState
from .._core.errors import InputError
from .._input.options import number
from .._nulls.resampling import entropy, generator
from .._stored import Stored

_NOBODY_SURVIVES = 1e4  # a cumulative hazard that no exponential draw reaches


class Distribution(Stored):
    """Base class: define `time_at`.

    Wherever a distribution is asked for, a number stands for that constant hazard, a function for a `Hazard`, and a
    frozen scipy distribution for itself.
    """

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of the cumulative hazard function.

        Parameters
        ----------
        cumulative_hazard : numpy.ndarray
            Values H of the cumulative hazard. Standard exponential values give a random sample of times.

        Returns
        -------
        numpy.ndarray
            The time at which each value is reached; infinite if it never is.
        """
        raise NotImplementedError

    def sample(self, size: int, random_state: RandomState = None) -> np.ndarray:
        """Draw survival times.

        Parameters
        ----------
        size : int
            The number of times.
        random_state : int, numpy.random.Generator or None
            The same seed gives the same sample.

        Returns
        -------
        numpy.ndarray
            Independent times, which are infinite for cured subjects.
        """
        return self.time_at(generator(entropy(random_state)).standard_exponential(size))


class ScipyDistribution(Protocol):
    """A frozen distribution, or a random variable, of `scipy.stats`."""

    def support(self) -> tuple[float, float]: ...


DistributionLike: TypeAlias = Distribution | float | Callable[[Any], Any] | ScipyDistribution


@dataclass(frozen=True)
class Weibull(Distribution):
    """The cumulative hazard is ``rate * t**shape``. A `shape` of 1 is the exponential.

    Parameters
    ----------
    rate : float
        The cumulative hazard at time 1.
    shape : float
        The hazard rises with time if this is above 1, and falls if it is below.
    """

    rate: float = 1.0
    shape: float = 1.0

    def __post_init__(self) -> None:
        number("rate", self.rate)
        number("shape", self.shape)

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of the cumulative hazard, (H / rate)^(1 / shape).

        Parameters
        ----------
        cumulative_hazard : numpy.ndarray
            Values H of the cumulative hazard. Standard exponential values give a random sample of times.

        Returns
        -------
        numpy.ndarray
            The time at which each value is reached; infinite if it never is.
        """
        return (cumulative_hazard / self.rate) ** (1 / self.shape)


@dataclass(frozen=True)
class PiecewiseExponential(Distribution):
    """A hazard that is constant between given times.

    Parameters
    ----------
    rates : sequence of float
        The hazard in each period. A last rate of 0 leaves some subjects cured.
    breaks : sequence of float
        The increasing times at which the hazard changes; one fewer than `rates`.
    """

    rates: Sequence[float]
    breaks: Sequence[float] = ()

    def __post_init__(self) -> None:
        for rate in self.rates:
            number("Each of rates", rate, closed=True)
        if len(self.rates) != len(self.breaks) + 1 or not (np.diff([0, *self.breaks]) > 0).all():
            raise InputError("breaks must be positive and increasing, and one fewer than rates.")

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of the cumulative hazard, which is linear between the breaks.

        Parameters
        ----------
        cumulative_hazard : numpy.ndarray
            Values H of the cumulative hazard. Standard exponential values give a random sample of times.

        Returns
        -------
        numpy.ndarray
            The time at which each value is reached; infinite if it never is.
        """
        rates, starts = np.asarray(self.rates, float), np.array([0.0, *self.breaks])
        hazard_at_starts = np.append(0.0, np.cumsum(rates[:-1] * np.diff(starts)))
        piece = np.searchsorted(hazard_at_starts, cumulative_hazard, side="right") - 1
        with np.errstate(divide="ignore"):
            return starts[piece] + (cumulative_hazard - hazard_at_starts[piece]) / rates[piece]


@dataclass(frozen=True)
class Hazard(Distribution):
    """Any hazard `function` of time, integrated numerically.

    The grid runs from 1e-30 to 1e15 in steps of 0.1% of the time, so a jump is placed to that accuracy and a
    narrower spike can be missed.

    Parameters
    ----------
    function : callable
        The hazard at a time, or at an array of times. It must not be negative.
    """

    function: Callable[[Any], Any]

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        times, totals = [np.zeros(1)], [np.zeros(1)]
        for decade in range(-30, 15):  # stop early, so that the function is not called where nobody survives
            edges = np.append(times[-1][-1], np.logspace(decade, decade + 1, 2301)[1:])
            rates = self._rates((edges[1:] + edges[:-1]) / 2)
            total = totals[-1][-1] + np.cumsum(rates * np.diff(edges))
            reachable = np.append(True, total[:-1] < _NOBODY_SURVIVES)
            if not (rates[reachable] >= 0).all():
                where = edges[1:][reachable & ~(rates >= 0)][0]
                raise InputError(f"The hazard function is negative or NaN near time {where:.4g}. Clip it at zero.")
            times.append(edges[1:][reachable])
            totals.append(np.minimum(total[reachable], 1e300))
            if not total[-1] < _NOBODY_SURVIVES:
                break
        return np.concatenate(totals), np.concatenate(times)

    def _rates(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                return np.broadcast_to(np.asarray(self.function(times), float), times.shape)
            except (TypeError, ValueError):  # the function takes only scalars
                return np.array([self.function(time) for time in times], float)

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of the cumulative hazard, interpolated on the grid.

        Parameters
        ----------
        cumulative_hazard : numpy.ndarray
            Values H of the cumulative hazard. Standard exponential values give a random sample of times.

        Returns
        -------
        numpy.ndarray
            The time at which each value is reached; infinite if it never is.
        """
        return np.interp(cumulative_hazard, *self._curve, right=np.inf)


@dataclass(frozen=True)
class _Frailty(Distribution):
    baseline: DistributionLike = 1.0
    variance: float = 1.0
    hazard_ratio: float = 1.0

    def __post_init__(self) -> None:
        number("variance", self.variance)
        number("hazard_ratio", self.hazard_ratio)
        object.__setattr__(self, "baseline", as_distribution(self.baseline, "baseline"))

    def _time_given_frailty(self, conditional_hazard: np.ndarray) -> np.ndarray:
        return cast(Distribution, self.baseline).time_at(conditional_hazard / self.hazard_ratio)


class GammaFrailty(_Frailty):
    """Each subject's hazard is `baseline` × `hazard_ratio` × a gamma frailty with mean 1 and this `variance`.

    Parameters
    ----------
    baseline : distribution
        The survival time of a subject whose frailty and hazard ratio are 1.
    variance : float
        The frailty's variance.
    hazard_ratio : float
        The ratio to the baseline hazard, conditional on the frailty.
    """

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of the marginal cumulative hazard, log(1 + variance × hazard_ratio × H₀(t)) / variance.

        Parameters
        ----------
        cumulative_hazard : numpy.ndarray
            Values H of the cumulative hazard. Standard exponential values give a random sample of times.

        Returns
        -------
        numpy.ndarray
            The time at which each value is reached; infinite if it never is.
        """
        return self._time_given_frailty(np.expm1(self.variance * cumulative_hazard) / self.variance)


class InverseGaussianFrailty(_Frailty):
    """Each subject's hazard is `baseline` × `hazard_ratio` × an inverse-Gaussian frailty with mean 1.

    The matching weight, `phtests.weights.InverseGaussianFrailty`, has ``psi = 1 / (2 * variance)``.

    Parameters
    ----------
    baseline : distribution
        The survival time of a subject whose frailty and hazard ratio are 1.
    variance : float
        The frailty's variance.
    hazard_ratio : float
        The ratio to the baseline hazard, conditional on the frailty.
    """

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """The inverse of the marginal cumulative hazard, (√(1 + 2 variance × hazard_ratio × H₀(t)) − 1) / variance.

        Parameters
        ----------
        cumulative_hazard : numpy.ndarray
            Values H of the cumulative hazard. Standard exponential values give a random sample of times.

        Returns
        -------
        numpy.ndarray
            The time at which each value is reached; infinite if it never is.
        """
        return self._time_given_frailty(cumulative_hazard * (1 + self.variance * cumulative_hazard / 2))


@dataclass(frozen=True)
class _FromScipy(Distribution):
    frozen: Any

    def time_at(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        inverse = self.frozen.isf if hasattr(self.frozen, "isf") else self.frozen.iccdf
        return np.asarray(inverse(np.exp(-cumulative_hazard)), float)


def as_distribution(value: Any, argument: str) -> Distribution:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, Real):
        return Weibull(number(f"A constant hazard in {argument}", value))
    if hasattr(value, "isf") or hasattr(value, "iccdf"):
        if not value.support()[0] >= 0:
            raise InputError(f"{argument} has a distribution that allows negative times. Use one that starts at 0.")
        return _FromScipy(value)
    if callable(value):
        return Hazard(value)
    raise InputError(
        f"{argument} takes a Distribution, a hazard (number or function) or a scipy distribution: {value!r}."
    )
