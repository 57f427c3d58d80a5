"""The distance from a cumulative hazard curve to its greatest convex minorant (Sahoo and Sengupta 2017)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._bases.aliases import AxesLike
from .._bases.result import Result
from .._core.compiled import kernel
from .._core.errors import InputError, NotEstimableError
from .._counts.risk_table import weight_name
from .._input.options import choice, number
from .._nulls.resampling import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ScalingLike: TypeAlias = Literal["increment", "relative"] | Callable[[np.ndarray, float], ArrayLike]
SCALINGS = ("increment", "relative")


class HazardCurves(NamedTuple):
    """A batch of cumulative hazards. Row b has `length[b]` points, at heights taken just before each jump."""

    z: np.ndarray
    height: np.ndarray
    length: np.ndarray


def distances(curves: HazardCurves, n: float) -> np.ndarray:
    """The largest scaled gap by (replicate, scaling), in the order of `SCALINGS`."""
    return _distances(*curves, np.empty(curves.z.shape[1])) / (n, 1.0)


class Scaling:
    """One of `SCALINGS`, or the user's function of the curve's heights and the sample size."""

    def __init__(self, scaling: Any) -> None:
        self.function = scaling if callable(scaling) else None
        self.name = weight_name(scaling) if callable(scaling) else choice("scaling", scaling, SCALINGS)
        self.column = 0 if callable(scaling) else SCALINGS.index(scaling)  # of `distances`

    def weights(self, height: np.ndarray, n: float) -> np.ndarray:
        """The user's weights at the inner points. The minorant touches the curve at its ends, which need none."""
        assert self.function is not None
        try:
            weights = np.asarray(self.function(height.copy(), n), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"scaling must be a function of (heights, n) that returns numbers: {error}") from error
        if weights.shape != height.shape or not ((weights[1:-1] > 0) & np.isfinite(weights[1:-1])).all():
            raise InputError("scaling must return a finite, positive weight for each height but the first and last.")
        return weights[1:-1]

    def distances(self, curves: HazardCurves, n: float) -> np.ndarray:
        if self.function is None:
            return distances(curves, n)
        largest, minorant = np.zeros((len(curves.z), 1)), np.empty(curves.z.shape[1])
        for b in np.flatnonzero(curves.length > 2):
            _distances(*(part[b : b + 1] for part in curves), minorant)
            height = curves.height[b, : curves.length[b]]
            largest[b] = np.max((height - minorant[: len(height)])[1:-1] * self.weights(height, n))
        return largest

    def units(self, height: np.ndarray, n: float) -> np.ndarray:
        """The amount by which the gap at each point is divided."""
        if self.function is not None:
            return np.pad(1 / self.weights(height, n), 1)
        return height if self.name == "relative" else n * np.diff(height, prepend=0.0)


def observed_curve(curves: HazardCurves, n: float, scaling: Scaling, sample_name: str) -> pd.DataFrame:
    """The first curve with its minorant, and the `unit` by which the gap at each point is divided."""
    m = int(curves.length[0])
    if m < 3:
        raise NotEstimableError(
            f"There are too few events: {sample_name} gives {m} distinct points, and convexity needs three or more."
        )
    z, height, minorant = curves.z[0, :m], curves.height[0, :m], np.empty(curves.z.shape[1])
    _distances(*curves, minorant)
    unit = scaling.units(height, n)
    return pd.DataFrame({"z": z, "cumulative_hazard": height, "minorant": minorant[:m], "unit": unit})


def exponential_curves(
    rate: np.ndarray, events: np.ndarray, height: np.ndarray, rng: np.random.Generator, size: int
) -> HazardCurves:
    """Curves with the given heights, and the spacings of a constant hazard with `rate` subjects at risk."""
    shape = np.append(1.0, events[:-1])  # the rise across a gap is the jump at its start
    draws = (
        rng.standard_exponential((size, len(rate))) if shape.max() == 1 else rng.gamma(shape, size=(size, len(rate)))
    )
    return HazardCurves((draws / rate).cumsum(axis=1), np.tile(height, (size, 1)), np.full(size, len(rate)))


def complete_sample_distances(scaling: Scaling, n: int, rng: np.random.Generator, size: int) -> np.ndarray:
    """`distances` for uncensored exponential samples of `n`."""
    at_risk = np.arange(n, 0.0, -1)
    height = np.cumsum(1 / at_risk) - 1 / at_risk
    return scaling.distances(exponential_curves(at_risk, np.ones(n), height, rng, size), n)


@kernel
def _distances(z: np.ndarray, height: np.ndarray, length: np.ndarray, minorant: np.ndarray) -> np.ndarray:
    """The largest gap over the last jump, and over the height, shaped (replicate, 2).

    The minorant is the lower convex hull, found by one scan. That of the last replicate is written to `minorant`.
    """
    largest, hull = np.zeros((len(z), 2)), np.empty(z.shape[1] + 1, np.int64)
    for b in range(len(z)):
        x, h, top = z[b], height[b], -1
        for j in range(length[b]):
            while top > 0:
                left, middle = hull[top - 1], hull[top]
                if (h[middle] - h[left]) * (x[j] - x[left]) < (h[j] - h[left]) * (x[middle] - x[left]):
                    break
                top -= 1
            top += 1
            hull[top] = j
        increment = relative = 0.0
        for side in range(top):
            left, right = hull[side], hull[side + 1]
            slope = (h[right] - h[left]) / (x[right] - x[left])
            minorant[left], minorant[right] = h[left], h[right]
            for j in range(left + 1, right):
                minorant[j] = h[left] + slope * (x[j] - x[left])
                gap = h[j] - minorant[j]
                increment, relative = max(increment, gap / (h[j] - h[j - 1])), max(relative, gap / h[j])
        largest[b, 0], largest[b, 1] = increment, relative
    return largest


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MinorantResult(Result):
    """The result of a test whose null hypothesis is a monotone shape.

    A small p-value rules the shape out, and a large one does not prove it.

    Attributes
    ----------
    scaling : str
        The name of the scaling of the distances.
    """

    scaling: str
    _curve: pd.DataFrame
    _axis_labels: tuple[str, str]

    @property
    def plot_data(self) -> pd.DataFrame:
        """The `band` at the 5% level."""
        return self.band()

    def band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve with its greatest convex minorant and a lower band.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The minorant goes below the band exactly when p ≤ `alpha`.

        Returns
        -------
        pandas.DataFrame
            The horizontal coordinate ``z``, the ``cumulative_hazard``, its ``minorant`` and the ``band``.
        """
        assert self.null_distribution is not None
        limit = critical_value(self.null_distribution, number("alpha", alpha, high=1))
        curve = self._curve
        band = curve["cumulative_hazard"] - (limit * curve["unit"]).fillna(0.0)
        return curve.drop(columns="unit").assign(band=band)

    def plot(self, ax: AxesLike = None, *, alpha: float = 0.05, beside: MinorantResult | None = None) -> Axes:
        """Plot the curve, its greatest convex minorant, and the band that the minorant leaves if the test rejects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float, default 0.05
            The significance level of the band.
        beside : MinorantResult, optional
            The result of another scaling on the same data, whose band is drawn too.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.
        """
        from ..plotting.ratio import plot_minorant

        if beside is not None and not (
            isinstance(beside, MinorantResult) and beside._curve.iloc[:, :2].equals(self._curve.iloc[:, :2])
        ):
            raise InputError(
                "beside must be the result of this test with another scaling, on the same data and direction."
            )
        return plot_minorant(self, ax, alpha, beside)
