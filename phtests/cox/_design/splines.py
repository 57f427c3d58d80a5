"""Natural cubic splines, and the curve that a continuous term can be given."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.chunks import chunks
from ..._core.errors import NotEstimableError
from ..._counts.shares import quantiles
from ..._stored import Stored
from ..._thresholds.design import KNOTS, SKEWED
from .data import Design
from .relations import straight_line

SHOWN = np.linspace(0.01, 0.99, 50)  # the quantiles at which a curve is drawn
_ROUNDING = 1e-6  # a rescaled column may be in single precision


def bends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """With 1 and x, these span the natural splines. Each is 1 at one inner knot and 0 at the other knots."""
    scaled = (knots - knots[0]) / (knots[-1] - knots[0])

    def powers(points: np.ndarray) -> np.ndarray:
        u = (points - knots[0]) / (knots[-1] - knots[0])
        inside = np.minimum(u, 1.0)  # beyond the last knot the cubes would cancel to a line, with rounding
        reach = np.maximum(inside - scaled[:-1, None], 0.0)
        cubes = reach * reach * (reach + 3 * (u - inside)) / (1 - scaled[:-1, None])
        return cubes[:-1] - cubes[-1] - np.outer((1 - scaled[:-2]) ** 2 - (1 - scaled[-2]) ** 2, u)

    to_knots = np.linalg.inv(powers(knots[1:-1]))
    return np.hstack([to_knots @ powers(x[rows]) for rows in chunks(len(x))])


def knot_shares(count: int) -> np.ndarray:
    """Four knots are at 5, 35, 65 and 95%. More knots also reach further into the tails."""
    outer = 0.05 * (KNOTS / max(count, KNOTS)) ** 3
    return np.linspace(outer, 1 - outer, count)


class Units(NamedTuple):
    """A term's column is `zero` + `slope` × the user's own variable."""

    zero: float = 0.0
    slope: float = 1.0
    named_raw: bool = False  # the term has the variable's name, as it does after a pipeline

    @classmethod
    def of(cls, design: Design, term: Hashable) -> "Units":
        """The column's own, unless a formula or pipeline has only shifted and stretched one variable to make it."""
        column, reads = design.columns[design.named[term][0]], design.encoder.reads.get(term, ())
        if len(reads) != 1 or design.encoder.levels.get(reads[0], ()) is not None:
            return cls()
        raw = np.asarray(design.variables[reads[0]], float)
        line = None if np.array_equal(raw, column) else straight_line(raw, column)
        if line is None or line[1] < 0:
            return cls()
        zero = line[0] if abs(line[0]) > _ROUNDING * np.ptp(column) else 0.0
        return cls(zero, line[1], named_raw=term == reads[0])


@dataclass(frozen=True, eq=False)
class Curve(Stored):
    """A natural spline in a term, or in log(term − `origin`) if it is skewed. The model keeps the term itself too."""

    term: Hashable
    knots: np.ndarray
    origin: float | None
    size: int  # the knots asked for; repeated values can leave fewer
    marks: np.ndarray  # the term's quantiles at `SHOWN`, and then its median
    named_origin: float | None = None  # the origin in the units of the term's name, if its column has others

    @classmethod
    def of(
        cls, term: Hashable, x: np.ndarray, weight: np.ndarray | None, size: int, units: Units, from_zero: bool = True
    ) -> "Curve":
        """With `from_zero`, a positive variable gets its plain logarithm: easy to read, but it needs a true zero."""
        found = quantiles(x, np.r_[SHOWN, 0.5, 0.05, 0.95, knot_shares(size)], weight)
        middle, low, high, *knots = found[len(SHOWN) :]
        places, skewed = np.unique(knots), high - middle > SKEWED * (middle - low)
        origin = None
        if len(places) < size or skewed:
            distinct = np.unique(x) if ((x != x.min()) & (x != x.max())).any() else x[:2]
            if len(distinct) < 3:
                raise NotEstimableError(f"{term!r} has only two values, so its effect has no shape. Leave it straight.")
            if len(places) < size:  # one value is very common
                places = np.unique(quantiles(distinct, np.linspace(0, 0.95, size)))
            if skewed and len(distinct) > 2 * size:
                zero = units.zero
                natural = from_zero and _ROUNDING * abs(zero) < distinct[0] - zero < (middle - zero) / 2
                origin = zero if natural else float(2 * distinct[0] - quantiles(distinct[1:], [0.02])[0])
        marks = found[: len(SHOWN) + 1]
        if origin is None:
            return cls(term, places, None, size, marks)
        named_origin = (origin - units.zero) / units.slope if units.named_raw else None
        return cls(term, np.log(places - origin), origin, size, marks, named_origin)

    @property
    def names(self) -> list[str]:
        origin = self.origin if self.named_origin is None else self.named_origin
        shift = f" {'+' if origin < 0 else '-'} {abs(origin):.6g}" if origin else ""
        straight = [] if self.origin is None else [f"log({self.term}{shift})"]
        return straight + [f"{self.term}: bend {k}" for k in range(1, len(self.knots) - 1)]

    def columns(self, x: np.ndarray) -> list[np.ndarray]:
        if self.origin is None:
            return list(bends(x, self.knots))
        # No training row was at or under the origin, where the logarithm ends, so the lowest mark stands in.
        scaled = np.log(np.where(x > self.origin, x, self.marks[0]) - self.origin)
        return [scaled, *bends(scaled, self.knots)]
