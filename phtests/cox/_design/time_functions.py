"""The functions of time by which a term's effect can change: periods, a spline, or the user's own."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from ..._core.errors import InputError
from ..._input.coding import as_time_point
from ..._input.options import whole
from ..._stored import Stored
from .splines import check_knots, knot_quantiles, spline_basis

_GRID_POINTS = 101  # at which the distribution function of the event times is stored


@dataclass(frozen=True, eq=False)
class Periods(Stored):
    """A coefficient for each period. A period includes its end."""

    cuts: list[float]

    @property
    def option(self) -> Any:
        return list(self.cuts)

    def labels(self, digits: int = 12) -> list[str]:
        edges = [f"{float(f'{cut:.{digits}g}'):.12g}" for cut in self.cuts]
        if len(set(edges)) < len(edges) and digits < 12:
            return self.labels(digits + 1)
        return [f"up to {edges[0]}", *(f"{a} to {b}" for a, b in pairwise(edges)), f"after {edges[-1]}"]

    def index(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.cuts, times)

    def values(self, times: np.ndarray) -> np.ndarray:
        return (self.index(times)[:, None] == np.arange(1, len(self.cuts) + 1)) * 1.0


@dataclass(frozen=True, eq=False)
class TimeSpline(Stored):
    """A natural spline in F(t), the fraction of the events up to t, so that the scale of time does not matter.

    If the user has placed the knots, F(t) is proportional to t instead, up to the last event.
    """

    df: int
    times: np.ndarray
    fractions: np.ndarray  # F at `times`
    knots: np.ndarray  # on the scale of F
    placed: tuple[float, ...] | None = None  # the knots as the user gave them

    _former_fields: ClassVar = {"shares": "fractions"}

    @classmethod
    def of(cls, times: np.ndarray, events: np.ndarray, df: int) -> "TimeSpline":
        fractions = (np.cumsum(events) - events / 2) / events.sum()
        grid = np.unique(np.searchsorted(fractions, np.linspace(0, fractions[-1], _GRID_POINTS) - 1e-12))
        grid = np.arange(len(times)) if len(times) <= _GRID_POINTS else grid
        knots = np.unique(fractions[grid][np.abs(fractions[grid, None] - knot_quantiles(df + 1) + 1e-9).argmin(axis=0)])
        return cls(df, times[grid], fractions[grid], knots)

    @classmethod
    def at(cls, times: np.ndarray, knots: np.ndarray) -> "TimeSpline":
        ends = np.array([0.0, times[-1]])
        return cls(len(knots) - 1, ends, ends / times[-1], knots / times[-1], tuple(knots.tolist()))

    def labels(self) -> list[str]:
        return ["trend", *(f"time bend {k}" for k in range(1, len(self.knots) - 1))]

    def values(self, times: np.ndarray) -> np.ndarray:
        fraction = np.interp(times, self.times, self.fractions)
        return np.vstack([fraction - 0.5, *(spline_basis(fraction, self.knots) if len(self.knots) > 2 else ())]).T


@dataclass(frozen=True, eq=False)
class TimeFunction(Stored):
    """The user's own g(t)."""

    term: Hashable
    option: Callable[[np.ndarray], Any]

    def labels(self) -> list[str]:
        name = getattr(self.option, "__name__", "g")
        return [f"{name if name.isidentifier() else 'g'}(t)"]

    def values(self, times: np.ndarray) -> np.ndarray:
        function = f"The function of time_varying[{self.term!r}]"
        try:
            values = np.asarray(self.option(times.copy()), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{function} must take an array of times and return numbers: {error}") from error
        if values.shape != times.shape:
            raise InputError(
                f"{function} returned shape {values.shape} for {len(times)} times. Return one number for each."
            )
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{function} is not finite at time {times[~finite][0]:g}. For a logarithm, try numpy.log1p."
            )
        return values[:, None]


TimeBasis = Periods | TimeSpline | TimeFunction


def read_time_basis(
    term: Hashable, name: str, option: Any, times: np.ndarray, events: np.ndarray, in_days: bool, df: int
) -> TimeBasis:
    """Validate `option`, the argument called `name`.

    `times` are the distinct event times, and `events` the count at each. `df` is the default for a spline.
    """
    if len(times) < 2:
        raise InputError(f"{name} needs events at two times or more, but all are at one. Leave it out.")
    if callable(option):
        return TimeFunction(term, option)
    if isinstance(option, str) and option == "spline":
        return TimeSpline.of(times, events, df)
    if isinstance(option, tuple) and len(option) == 2 and isinstance(option[0], str) and option[0] == "spline":
        if np.ndim(option[1]) == 1:
            knots = np.array([as_time_point(f"Each knot of {name}", t, in_days) if t != 0 else 0.0 for t in option[1]])
            check_knots(name, knots, times, "the event times")
            return TimeSpline.at(times, knots)
        return TimeSpline.of(times, events, whole(f"The degrees of freedom of {name}", option[1], high=30))
    if isinstance(option, str) or np.ndim(option) != 1 or not len(option):
        raise InputError(
            f"{name} must be a list of cuts, 'spline', ('spline', df), ('spline', knots) or a function; got {option!r}."
        )
    cuts = [as_time_point(f"Each cut of {name}", cut, in_days) if cut != 0 else 0.0 for cut in option]
    if any(a >= b for a, b in pairwise(cuts)):
        raise InputError(f"The cuts of {name} must increase; got {cuts}. Sort them, and give each once.")
    periods = Periods(cuts)
    if not (counts := np.bincount(periods.index(times), minlength=len(cuts) + 1)).all():
        raise InputError(
            f"{name} has no events in the period {periods.labels()[counts.argmin()]}. Events run from {times[0]:g} to "
            f"{times[-1]:g}: move or drop a cut."
        )
    return periods
