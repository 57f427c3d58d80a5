"""Natural (restricted) cubic splines, and the spline that makes a continuous term nonlinear."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.chunks import chunks
from ..._core.errors import InputError, NotEstimableError
from ..._counts.quantiles import quantiles
from ..._stored import Stored
from ..._thresholds.design import KNOTS, LOG_SHIFT_QUANTILE, NEAR_ZERO, OUTER_KNOT, SKEWED, VALUES_PER_KNOT
from .data import Design
from .relations import SINGLE_PRECISION, straight_line

MOST_KNOTS = 30
PLOTTED_QUANTILES = np.linspace(0.01, 0.99, 50)  # the quantiles at which a curve is drawn


def spline_basis(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The nonlinear columns of a natural cubic spline, by (inner knot, point). With 1 and x, they are a basis.

    With x and the knots scaled to u and 0 = k_1 < … < k_K = 1, they combine d_j(u) − d_{K−1}(u) and u, where

        d_j(u) = ((u − k_j)₊³ − (u − 1)₊³) / (1 − k_j),

    chosen so that each column is 1 at one inner knot and 0 at every other knot.
    """
    k = (knots - knots[0]) / (knots[-1] - knots[0])

    def powers(points: np.ndarray) -> np.ndarray:
        u = (points - knots[0]) / (knots[-1] - knots[0])
        inside = np.minimum(u, 1.0)  # beyond the last knot the cubes would cancel to a line, with rounding
        excess = np.maximum(inside - k[:-1, None], 0.0)
        cubes = excess * excess * (excess + 3 * (u - inside)) / (1 - k[:-1, None])
        return cubes[:-1] - cubes[-1] - np.outer((1 - k[:-2]) ** 2 - (1 - k[-2]) ** 2, u)

    to_knots = np.linalg.inv(powers(knots[1:-1]))
    return np.hstack([to_knots @ powers(x[rows]) for rows in chunks(len(x))])


def knot_quantiles(count: int) -> np.ndarray:
    """Four knots are at 5, 35, 65 and 95%. More knots also go further into the tails."""
    outer = OUTER_KNOT * (KNOTS / max(count, KNOTS)) ** 3
    return np.linspace(outer, 1 - outer, count)


class Units(NamedTuple):
    """A term's column is `zero` + `slope` × the user's own variable."""

    zero: float = 0.0
    slope: float = 1.0
    named_raw: bool = False  # the term has the variable's name, as it does after a pipeline

    @classmethod
    def of(cls, design: Design, term: Hashable) -> "Units":
        """The identity, unless a formula or pipeline has made it by a linear function of one variable."""
        column, reads = design.columns[design.named[term][0]], design.encoder.reads.get(term, ())
        if len(reads) != 1 or design.encoder.levels.get(reads[0], ()) is not None:
            return cls()
        raw = np.asarray(design.variables[reads[0]], float)
        line = None if np.array_equal(raw, column) else straight_line(raw, column)
        if line is None or line[1] < 0:
            return cls()
        zero = line[0] if abs(line[0]) > SINGLE_PRECISION * np.ptp(column) else 0.0
        return cls(zero, line[1], named_raw=term == reads[0])

    def to_column(self, values: np.ndarray) -> np.ndarray:
        """From the units of the term's name to those of its column."""
        return self.zero + self.slope * values if self.named_raw else values

    def from_column(self, values: np.ndarray) -> np.ndarray:
        return (values - self.zero) / self.slope if self.named_raw else values


def check_knots(name: str, knots: np.ndarray, values: np.ndarray, what: str) -> None:
    """Refuse knots that are not in order, or that the sorted, distinct `values` cannot all determine."""
    if not 3 <= len(knots) <= MOST_KNOTS or not np.isfinite(knots).all() or (np.diff(knots) <= 0).any():
        raise InputError(
            f"The knots of {name} must be 3 to {MOST_KNOTS} increasing numbers, with the two boundary knots; got "
            f"{knots.tolist()}."
        )
    if not values[0] < knots[1] <= knots[-2] < values[-1]:
        raise InputError(f"{name} has an inner knot outside {what}, {values[0]:g} to {values[-1]:g}. Move it.")
    columns = np.vstack([values / np.ptp(values), spline_basis(values, knots)])
    if np.linalg.matrix_rank(columns - columns[:, :1], tol=SINGLE_PRECISION) < len(columns):
        raise InputError(f"{name} has too few distinct values between its knots. Give fewer, or spread them out.")


@dataclass(frozen=True, eq=False)
class Curve(Stored):
    """A natural spline in a term, or in log(term − `origin`) if it is skewed. The model keeps the term itself too."""

    term: Hashable
    knots: np.ndarray
    origin: float | None
    size: int  # the knots asked for; repeated values can leave fewer
    marks: np.ndarray  # the term's quantiles at `PLOTTED_QUANTILES`, and then its median
    named_origin: float | None = None  # the origin in the units of the term's name, if its column has others
    placed: tuple[float, ...] | None = None  # the knots as the user gave them

    @classmethod
    def at(cls, term: Hashable, x: np.ndarray, weight: np.ndarray | None, knots: np.ndarray, units: Units) -> "Curve":
        """A spline in the term itself, skewed or not, with these knots in the units of its name."""
        check_knots(f"nonlinear[{term!r}]", knots, units.from_column(np.unique(x)), "the term's range")
        marks = quantiles(x, np.r_[PLOTTED_QUANTILES, 0.5], weight)
        return cls(term, units.to_column(knots), None, len(knots), marks, placed=tuple(knots.tolist()))

    @classmethod
    def of(
        cls, term: Hashable, x: np.ndarray, weight: np.ndarray | None, size: int, units: Units, from_zero: bool = True
    ) -> "Curve":
        """With `from_zero`, a positive variable gets its plain logarithm: easy to read, but it needs a true zero."""
        points = quantiles(x, np.r_[PLOTTED_QUANTILES, 0.5, OUTER_KNOT, 1 - OUTER_KNOT, knot_quantiles(size)], weight)
        marks, (median, low, high, *knots) = points[: len(PLOTTED_QUANTILES) + 1], points[len(PLOTTED_QUANTILES) :]
        places, skewed = np.unique(knots), high - median > SKEWED * (median - low)
        origin = None
        if len(places) < size or skewed:
            distinct = np.unique(x) if ((x != x.min()) & (x != x.max())).any() else x[:2]
            if len(distinct) < 3:
                raise NotEstimableError(f"{term!r} has only two values, so its effect has no shape. Leave it straight.")
            if len(places) < size:  # one value is very common
                places = np.unique(quantiles(distinct, np.linspace(0, 1 - OUTER_KNOT, size)))
            if skewed and len(distinct) > VALUES_PER_KNOT * size:
                least, zero = distinct[0], units.zero
                if from_zero and SINGLE_PRECISION * abs(zero) < least - zero < NEAR_ZERO * (median - zero):
                    origin = zero
                else:
                    origin = float(2 * least - quantiles(distinct[1:], [LOG_SHIFT_QUANTILE])[0])
        if origin is None:
            return cls(term, places, None, size, marks)
        named_origin = (origin - units.zero) / units.slope if units.named_raw else None
        return cls(term, np.log(places - origin), origin, size, marks, named_origin)

    @property
    def names(self) -> list[str]:
        origin = self.origin if self.named_origin is None else self.named_origin
        shift = f" {'+' if origin < 0 else '-'} {abs(origin):.6g}" if origin else ""
        logarithm = [] if self.origin is None else [f"log({self.term}{shift})"]
        return logarithm + [f"{self.term}: bend {k}" for k in range(1, len(self.knots) - 1)]

    def columns(self, x: np.ndarray) -> list[np.ndarray]:
        if self.origin is None:
            return list(spline_basis(x, self.knots))
        # The logarithm is undefined at or below the origin. Only new rows can be there; they get the 1% quantile.
        scaled = np.log(np.where(x > self.origin, x, self.marks[0]) - self.origin)
        return [scaled, *spline_basis(scaled, self.knots)]
