"""What a FlexibleCox adds to a Cox model: splines, interactions, outlier indicators and time-varying effects."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import NotEstimableError
from ..._core.matrices import Spectrum
from ..._stored import Stored
from ..._thresholds.design import ALIASED, KNOTS, SMOOTHED_KNOTS, SMOOTHED_SPLINE_DF, SPLINE_DF
from .data import CoxData, Design, Part, unused_name
from .formula import level_codes
from .splines import Curve, spline_basis
from .time_functions import Periods, TimeBasis, TimeSpline
from .variables import show
from .winsorising import winsorised, winsorised_variables

Pair = tuple[Hashable, Hashable]
SCORE = "(risk score)"  # the name of its column, and its key among the timings


@dataclass(frozen=True, eq=False)
class RiskScore(Stored):
    """The plain model's linear predictor, as a term whose effect can be nonlinear and change with time."""

    weights: np.ndarray  # (column,), for the model's own columns
    knots: np.ndarray
    terms: tuple[Hashable, ...] | None = None  # if only these have weights
    span: tuple[float, float] = (-np.inf, np.inf)  # of the training rows

    def values(self, columns: list[np.ndarray]) -> np.ndarray:
        return sum(weight * column for weight, column in zip(self.weights, columns, strict=False))  # type: ignore[return-value]


class Factor(NamedTuple):
    """One side of a product."""

    values: np.ndarray
    name: Hashable
    position: int | None  # None for a stratum's indicator, which is no column of the design


@dataclass(frozen=True, eq=False)
class Extension(Stored):
    """The extended design has the model's own columns, then splines, products, outlier indicators and the score."""

    curves: dict[Hashable, Curve] = field(default_factory=dict)
    products: dict[Pair, list[tuple[int, int]]] = field(default_factory=dict)  # the columns of each, within its term
    timings: dict[Hashable, TimeBasis] = field(default_factory=dict)
    max_blocks: int | None = None
    limits: dict[Hashable, tuple[float, float]] = field(default_factory=dict)  # each variable is winsorised to these
    outlying: dict[Hashable, tuple[float, float]] = field(default_factory=dict)  # an indicator for each finite end
    score: RiskScore | None = None
    smoothed: bool = False
    unflagged: tuple[tuple[Hashable, float], ...] = ()  # the ends whose indicators would be aliased

    @property
    def is_empty(self) -> bool:
        return not (self.curves or self.products or self.timings or self.outlying)

    @property
    def has_splines(self) -> bool:
        in_time = any(isinstance(timing, TimeSpline) for timing in self.timings.values())
        return bool(self.curves) or in_time or self.score is not None

    @property
    def cuts(self) -> list[float]:
        """The ends of every term's periods."""
        return [cut for timing in self.timings.values() if isinstance(timing, Periods) for cut in timing.cuts]

    @property
    def parts(self) -> list[Part]:
        return [*(Part((term,)) for term in self.curves), *map(Part, self.products)]

    def same_columns(self, other: "Extension") -> bool:
        """Whether the two differ at most in their functions of time."""
        fields = ("curves", "products", "limits", "outlying", "score")
        return all(getattr(self, name) == getattr(other, name) for name in fields)

    def options(self, smoothed: bool | None = None) -> dict[str, Any]:
        """The parameters of the FlexibleCox that has this extension. `smoothed` adds knots for smoothing."""
        smoothed = self.smoothed if smoothed is None else smoothed
        knots, df = (SMOOTHED_KNOTS, SMOOTHED_SPLINE_DF) if smoothed else (KNOTS, SPLINE_DF)
        widened = smoothed and not self.smoothed

        def timing_option(timing: TimeBasis) -> Any:
            if not isinstance(timing, TimeSpline):
                return timing.option
            if timing.placed is not None:
                return "spline", timing.placed
            return "spline" if timing.df == df or (widened and timing.df < df) else ("spline", timing.df)

        sizes = {
            term: curve.placed or (max(curve.size, knots) if widened else curve.size)
            for term, curve in self.curves.items()
        }
        timings = {term: timing_option(timing) for term, timing in self.timings.items()}
        together = timings.pop(SCORE, None)
        if self.score is not None and self.score.terms is not None:
            together = {self.score.terms: together}
        return {
            "time_varying": timings or None,
            "nonlinear": sizes if set(sizes.values()) - {knots} else tuple(sizes),
            "interactions": tuple(self.products),
            "max_blocks": self.max_blocks,
            "smoothing": "auto" if smoothed else None,
            "together": together,
            "outlying": dict(self.outlying) or None,
        }

    def applied(self, data: CoxData) -> CoxData:
        """The data with the extended design."""
        design = self.design(data.design)
        added = {part: _residual_directions(design, part, data) for part in design.parts}
        return replace(data, design=replace(design, added=added), options=replace(data.options, extension=self))

    def columns(self, base: Design, variables: dict[Hashable, Any]) -> list[np.ndarray]:
        """The extended columns of new rows. `base` needs no rows."""
        columns = base.encoder.columns(winsorised_variables(variables, self.limits))
        return self._extended(replace(base, columns=columns, variables=variables), clip_score=self.smoothed).columns

    def design(self, base: Design) -> Design:
        """The extended design of the training rows. A term with a spline names only that spline's linear column."""
        return self._extended(winsorised(base, self.limits))

    def new_design(self, base: Design) -> Design:
        """The extended design of other rows, with the values that `columns` gives them."""
        return self._extended(winsorised(base, self.limits), clip_score=self.smoothed)

    def _extended(self, base: Design, clip_score: bool = False) -> Design:
        columns, names = list(base.columns), list(base.names)
        terms, groups, parts = dict(base.terms), dict(base.groups), {}

        def add(new_columns: Any, new_names: list[str]) -> list[int]:
            columns.extend(new_columns)
            for name in new_names:
                names.append(unused_name(name, names))
            return list(range(len(names) - len(new_names), len(names)))

        for term, curve in self.curves.items():
            positions = [*base.named[term], *add(curve.columns(base.columns[base.named[term][0]]), curve.names)]
            linear = positions[0] if curve.origin is None else positions[1]
            (terms if term in terms else groups)[term] = [linear]
            parts[Part((term,))] = [j for j in positions if j != linear], [linear]
        for pair, pairs in self.products.items():
            first, second = (_factors(replace(base, columns=columns, names=names), terms | groups, t) for t in pair)
            chosen = [(first[j], second[k]) for j, k in pairs]
            positions = add([a.values * b.values for a, b in chosen], [f"{a.name}:{b.name}" for a, b in chosen])
            terms[unused_name(f"{pair[0]}:{pair[1]}", terms | groups)] = positions
            parts[Part(pair)] = positions, [one.position for one in (*first, *second) if one.position is not None]
        groups |= {str(part): sorted(new + old) for part, (new, old) in parts.items() if str(part) not in terms}
        for name, (low, high) in self.outlying.items():
            values = base.variables[name]
            sides = {
                f"{name} below {show(low)}": (low, values < low),
                f"{name} above {show(high)}": (high, values > high),
            }
            indicators = {
                label: rows * 1.0
                for label, (end, rows) in sides.items()
                if np.isfinite(end) and (name, end) not in self.unflagged
            }
            groups[f"outlying({name})"] = add(indicators.values(), list(indicators))

        combination = None
        if self.score is not None:
            score, knots = self.score.values(columns), self.score.knots
            if clip_score:  # a new row can be within the range of each variable, yet have an extreme score
                score = np.clip(score, *self.score.span)
            if len(knots) > 2:
                labels = [f"{SCORE}: bend {k}" for k in range(1, len(knots) - 1)]
                groups[str(Part((SCORE,)))] = add(spline_basis(score, knots), labels)
            combination = np.pad(self.score.weights, (0, len(columns) - len(self.score.weights)))
            groups[SCORE] = add([score], [SCORE])
        return Design(columns, names, terms, base.variables, base.encoder, groups, parts, base.added, combination)

    def terms_in(self, name: Hashable, base: Design) -> tuple[Hashable, ...]:
        """The model's own terms, and any stratum, behind a key of `timings`."""
        if name == SCORE:
            return (self.score and self.score.terms) or tuple(base.terms)
        known: dict[Hashable, Any] = {f"{a}:{b}": (a, b) for a, b in self.products}
        return (known | {str(part): part.terms for part in self.parts}).get(name, (name,))

    def links(self, base: Design) -> list[tuple[Hashable, ...]]:
        """The variables of each term and of each added product, with a set of dummies as one variable."""
        return [base.encoder.variables_in(terms) for terms in [*zip(base.terms), *self.products]]

    def factors(self, design: Design) -> list[tuple[int, Factor, Factor]]:
        """For each column of a product, in the extended `design`: its position, and the two that it multiplies."""
        factors = []
        for pair, pairs in self.products.items():
            first, second = (_factors(design, design.named, term) for term in pair)
            positions = design.parts[Part(pair)][0]
            factors += [(place, first[j], second[k]) for place, (j, k) in zip(positions, pairs, strict=True)]
        return factors

    def curve_columns(self, base: Design, term: Hashable) -> slice:
        """Where the columns of the term's curve are in `design`."""
        sizes = [len(curve.names) for curve in self.curves.values()]
        position = list(self.curves).index(term)
        first = len(base.names) + sum(sizes[:position])
        return slice(first, first + sizes[position])

    def with_product(self, base: Design, pair: Pair) -> "Extension":
        """Add an interaction. Aliased columns, such as that of two levels that never meet, are left out."""
        design = self.design(base)
        first, second = (_standardised(np.array(factor_columns(design, term))) for term in pair)
        pairs = [(j, k) for j in range(len(first)) for k in range(len(second))]
        strata = [column for term in pair if term not in design.named for column in factor_columns(design, term)]
        x = _standardised(np.array(design.columns + strata))  # (column, row)
        products = np.array([first[j] * second[k] for j, k in pairs])  # (product, row)
        products -= products.mean(axis=1, keepdims=True)
        cross = products @ x.T
        # The residual covariance (PP' − PX'(XX')⁻XP') / n. Each product that is kept is then swept out of it.
        residual = (products @ products.T - cross @ Spectrum(x @ x.T).inverse @ cross.T) / x.shape[1]
        independent = []
        for position, both in enumerate(pairs):
            if residual[position, position] > ALIASED:
                independent.append(both)
                residual = residual - np.outer(residual[position], residual[position]) / residual[position, position]
        if not independent:
            raise NotEstimableError(f"interactions has {pair!r}, whose product the model holds already. Leave it out.")
        return replace(self, products=self.products | {pair: independent})


def _factors(design: Design, named: dict[Hashable, list[int]], term: Hashable) -> list[Factor]:
    if term in named:
        return [Factor(design.columns[j], design.names[j], j) for j in named[term]]
    levels = design.encoder.strata[term]
    codes = level_codes(design.variables[term], levels)
    return [Factor((codes == k) * 1.0, f"{term}[T.{levels[k]}]", None) for k in range(1, len(levels))]


def _residual_directions(design: Design, part: Part, data: CoxData) -> np.ndarray:
    """The part's new columns less their regression on its terms': x_new − x_old Cov(old)⁻ Cov(old, new).

    Each is returned as a combination of the design's columns, by (column, new column).
    """
    new, old = design.parts[part]
    covariance = np.cov([design.columns[j] for j in old + new], aweights=data.quantile_weights, ddof=0)[: len(old)]
    scale = np.sqrt(np.diag(covariance))[:, None]
    inverse = Spectrum(covariance[:, : len(old)] / scale / scale.T).inverse
    combinations = np.eye(len(design.columns))[:, new]
    combinations[old] = -inverse @ (covariance[:, len(old) :] / scale) / scale
    return combinations


def factor_columns(design: Design, term: Hashable) -> list[np.ndarray]:
    """A term's columns; for a stratum, an indicator for each level but the first."""
    return [factor.values for factor in _factors(design, design.named, term)]


def _standardised(x: np.ndarray) -> np.ndarray:
    """Centre and scale each column of `x`, which is by (column, row), in place."""
    x -= x.mean(axis=1, keepdims=True)
    x /= np.sqrt(np.einsum("ji,ji->j", x, x) / x.shape[1])[:, None]
    return x
