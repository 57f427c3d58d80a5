"""Effect sizes: hazard ratios between values of a variable, and the largest over the smallest of them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._core.matrices import NEGLIGIBLE, Spectrum
from ..._thresholds.check import FIRM_Z, TAIL_QUANTILES
from .._design.data import Part
from .._design.time_functions import Periods
from .._design.variables import Variable, show, variable_quantiles
from .._likelihood.risk_sets import RiskSets
from .._model.fitted import Fitted
from .._model.readout import comparison
from .._model.support import Overlap
from .._scores.curve_trials import main_effects

_AVERAGED_AT = 720  # times at which a function of time is read for its mean over a period


class Spread(NamedTuple):
    """The largest hazard ratio over the smallest, with a 95% interval that allows for picking them."""

    ratio: float
    lower: float
    upper: float

    @classmethod
    def of(cls, differences: np.ndarray, errors: np.ndarray, df: int) -> "Spread":
        """From every pair's difference in log hazard ratio. Bonferroni's and Scheffé's limits both hold."""
        half_widths = errors * min(-special.ndtri(0.025 / len(errors)), np.sqrt(special.chdtri(max(df, 1), 0.05)))
        sizes, bounded = np.where(np.isnan(differences), 0.0, np.abs(differences)), np.isfinite(errors)
        lower = np.max(sizes[bounded] - half_widths[bounded], initial=0.0)
        return cls(*np.exp([sizes.max(), lower, np.max(sizes + half_widths)]).tolist())


@dataclass(frozen=True)
class Comparisons:
    """The values of one term that are worth comparing."""

    labels: list[str]
    names: list[Hashable]  # the design column that each stands for, or its label if there is none
    rows: np.ndarray  # (comparison, extended column)
    units: np.ndarray  # the units of that column that each spans
    overlaps: list[Overlap]
    given_ratio: Callable[[int], float]  # a comparison's hazard ratio in the model as given


@dataclass(frozen=True, kw_only=True)
class EffectSize:
    """How large one added term is. Each kind of cause adds its own fields.

    Attributes
    ----------
    table : hazard ratios from the repaired model, with 95% intervals
    comparison : the label of the leading comparison, which shows the misfit most clearly
    given_ratio : its hazard ratio in the model as given
    estimates : its hazard ratios in the repaired model, with a row for each period or each value of a modifier
    """

    table: pd.DataFrame
    spread: Spread
    comparison: str
    given_ratio: float
    estimates: pd.DataFrame


def usual_width(column: np.ndarray, weight: np.ndarray | None) -> float:
    """The distance between the two values at which a column is compared."""
    low, high = Variable.of(column, weight, None).values
    return float(high) - float(low)


class ModelContrasts:
    """Contrasts of the repaired `model`, whose rows are in `sets`. `given` is the model before repair."""

    def __init__(self, model: Fitted, given: Fitted, sets: RiskSets) -> None:
        self.model, self.given, self.sets = model, given, sets
        self.main_effects = set(main_effects(model.spec.design))
        self._comparisons: dict[Hashable, Comparisons] = {}
        self.times, block = sets.blocks(_AVERAGED_AT)
        self.events = np.bincount(block, sets.step_weight)

    def comparisons(self, term: Hashable) -> Comparisons:
        if term not in self._comparisons:
            reads = self.model.spec.design.encoder.reads.get(term, ())
            by_value = term in self.main_effects or (len(reads) == 1 and self.model.whole(reads[0]) != reads[0])
            self._comparisons[term] = self._by_value(term) if by_value else self._by_column(term)
        return self._comparisons[term]

    def _by_value(self, term: Hashable) -> Comparisons:
        model, shell, name = self.model, self.model.spec.design, self.model.variable(term)
        variable, positions = model.training.term_values.get(term, model.training.variables[name]), shell.named[term]
        # A level without events is no reference.
        first = next(
            (value for value in variable.values if model.overlap(name, [value], {}).events), variable.values[0]
        )
        others = [value for value in variable.values if value != first]
        pairs = [[first, other] for other in others]
        if not variable.discrete and len(positions) > 1:  # a spline can change in its middle alone
            pairs += [[variable.typical, value] for value in variable.values if value != variable.typical]
        varying_part = {str(part): part for part in model.spec.extension.parts}.get(str(model.time_basis_key(term)))
        if varying_part == Part((term,)):
            tails = self.values_across(name, TAIL_QUANTILES)
            pairs = [[variable.typical, value] for value in tails if value != variable.typical]
        conditions = [model.supported_levels(name, pair) for pair in pairs]
        if varying_part is not None and len(varying_part.terms) == 2:  # the change differs by the other term
            (other,) = set(model.spec.design.encoder.variables_in(varying_part.terms)) - {model.whole(name)}
            values = model.training.variables[other].values
            conditions = [condition | {other: value} for value in values for condition in conditions]
            pairs *= len(values)
        if self._is_plain_column(term) and not isinstance(first, str):  # a shortcut that builds no design
            rows = np.eye(1, len(model.spec.extended_names), positions[0]) * (float(others[0]) - float(first))
        else:
            rows = np.vstack([model.differences(name, *both, "at") for both in zip(pairs, conditions, strict=True)])
        labels = [comparison(model, name, *both) for both in zip(pairs, conditions, strict=True)]
        overlaps = [model.overlap(name, *both) for both in zip(pairs, conditions, strict=True)]

        def given_ratio(k: int) -> float:
            return self.given_ratio(self.given.differences(name, pairs[k], conditions[k], "at")[0])

        # Per-unit ratios exist only if each comparison moves one column of its own.
        moved = rows[:, positions]
        units = np.diag(moved)
        is_square = len(pairs) == len(positions) and (variable.discrete or len(positions) == 1)
        if not (is_square and units.all() and np.count_nonzero(moved) == len(units)):
            return Comparisons(labels, list(labels), rows, np.ones(len(rows)), overlaps, given_ratio)
        names, scales = shell.raw_units()
        units = units / scales[positions]
        return Comparisons(labels, [names[j] for j in positions], rows, units, overlaps, given_ratio)

    def _is_plain_column(self, term: Hashable) -> bool:
        model, shell = self.model, self.model.spec.design
        plain = [shell.names[j] for j in shell.named[term]] == [term] and term in shell.variables
        alone = sum(term in shell.encoder.reads[other] for other in shell.terms) == 1 and model.whole(term) == term
        extension = model.spec.extension
        unchanged = shell.encoder.pipeline is None and extension.score is None
        unchanged = unchanged and term not in extension.curves and term not in extension.limits
        return plain and alone and unchanged and not model.interacting(term)

    def _usual_values(self, column: np.ndarray) -> list[Any]:
        """The values to compare, from the strata in which the column varies."""
        stratum, weight = self.sets.base.sample.stratum, self.sets.base.quantile_weights
        if stratum is not None:
            by_stratum = pd.Series(column).groupby(stratum)
            if (varies := (by_stratum.transform("max") > by_stratum.transform("min")).to_numpy()).any():
                column, weight = column[varies], None if weight is None else weight[varies]
        return Variable.of(column, weight, None).values

    def _by_column(self, term: Hashable) -> Comparisons:
        """A product has no values of its own, so each of its columns is compared at its quartiles."""
        data, positions = self.sets.data, self.model.spec.extended_terms[term]
        names = [data.design.names[j] for j in positions]
        values = np.array([self._usual_values(data.design.columns[j]) for j in positions], float)
        labels = [
            f"{name}: {show(high)} against {show(low)}"
            for name, (low, high) in zip(names, values.tolist(), strict=True)
        ]
        units = values[:, 1] - values[:, 0]
        rows = np.eye(len(data.design.names))[positions] * units[:, None]

        def given_ratio(k: int) -> float:
            columns = self.given.spec.extended_terms[term]
            column = columns[min(k, len(columns) - 1)]
            return self.given_ratio(np.eye(len(self.given.spec.extended_names))[column] * units[k])

        return Comparisons(labels, names, rows, units, [Overlap()] * len(rows), given_ratio)

    def varies_with_time(self, terms: Iterable[Hashable]) -> bool:
        return any(
            term in self.model.spec.extended_terms and self.model.time_basis_key(term) is not None for term in terms
        )

    def given_ratio(self, row: np.ndarray) -> float:
        """The hazard ratio for a row of the given model's columns, averaged over the events."""
        return float(self.given.ratios(self.time_averaged(self.given, row[None]))["hazard_ratio"][0])

    def time_averaged(self, model: Fitted, rows: np.ndarray) -> np.ndarray:
        """Contrasts of the coefficients, for rows of extended columns, averaged over the events."""
        return rows[..., model.estimates.column] * np.average(model.functions(self.times), axis=0, weights=self.events)

    def spread(self, contrasts: np.ndarray, offset: Any = 0.0, supported: Any = True) -> tuple[Spread, int]:
        """The spread across the conditions of (comparison, condition, coefficient), and the clearest comparison.

        `offset` is subtracted from each log hazard ratio, and `supported` flags those that the data cover.
        """
        first, second = np.triu_indices(contrasts.shape[1], 1)
        offset, supported = (np.broadcast_to(part, contrasts.shape[:2]) for part in (offset, supported))
        comparable = (supported[:, first] & supported[:, second]).ravel()
        which = np.flatnonzero(comparable if comparable.any() else ~comparable)
        pairs = np.vstack(contrasts[:, first] - contrasts[:, second])[which]
        value, error = self.model.estimate(pairs)
        value = value - (offset[:, first] - offset[:, second]).ravel()[which]
        scale = np.abs(pairs).max(axis=0)
        differs = scale > 1e-9 * np.abs(contrasts).max(axis=(0, 1))
        scaled = pairs / np.where(differs, scale, np.inf)
        df = np.linalg.matrix_rank(scaled, NEGLIGIBLE * len(scaled))
        z = np.where(np.isfinite(error), np.abs(value) / np.maximum(error, 1e-300), FIRM_Z * np.isinf(value))
        return Spread.of(value, error, int(df)), int(which[z.argmax()]) // len(first)

    def period_means(self, periods: Periods) -> np.ndarray:
        """What each coefficient multiplies, averaged over each period's events, by (period, coefficient)."""
        ends = [*periods.cuts, self.times[-1]]  # included with a tiny weight, so that no period is empty
        times, events = np.append(self.times, ends), np.append(self.events, np.full(len(ends), 1e-9))
        weights = np.eye(len(ends))[periods.index(times)].T * events
        return weights @ self.model.functions(times) / weights.sum(axis=1, keepdims=True)

    def values_across(self, name: Hashable, probabilities: list[float]) -> list[Any]:
        """The levels; or values from across the range, since a wrong form shows most in the tails."""
        variable = self.model.training.variables[name]
        if variable.discrete or variable.span is None:
            return variable.values
        values = np.unique(variable_quantiles(self.sets.base, name, probabilities))
        return (values if len(values) > 2 else np.unique([*values, *variable.values, *variable.span])).tolist()

    def against_median(self, name: Hashable, values: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Contrasts of a variable's values against its median, and their log hazard ratios in the model as given."""
        values = [self.model.training.variables[name].typical, *values]
        repaired, given = (
            self.time_averaged(m, m.differences(name, values, {}, "at")) for m in (self.model, self.given)
        )
        return repaired, self.given.estimate(given)[0]


def spread_limit(contrasts: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray, df: int) -> float:
    """The upper limit of the spread, where `contrasts` (pair, coefficient) gives differences of log hazard ratios."""
    errors = np.sqrt(np.maximum((contrasts @ covariance * contrasts).sum(axis=1), 0))
    return Spread.of(contrasts @ coefficients, errors, df).upper


def wald_statistic(contrasts: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray) -> float:
    """(C β)′ (C V C′)⁻ (C β), for C by (contrast, coefficient)."""
    return float(Spectrum(contrasts @ covariance @ contrasts.T).chi_square(contrasts @ coefficients))
