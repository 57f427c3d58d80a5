"""How large each cause is: hazard ratios that a person can read, and the largest over the smallest of them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._core.matrices import NEGLIGIBLE
from ..._core.words import factor
from ..._thresholds.check import FIRM_Z
from .._design.data import Part
from .._design.time_functions import Periods
from .._design.variables import Variable, known_quantiles, show
from .._likelihood.risk_sets import RiskSets
from .._model.fitted import Fitted
from .._model.readout import comparison
from .._model.support import Overlap
from .._scores.curve_trials import main_effects
from .._scores.new_columns import Added

_TAILS = [0.05, 0.95]  # the quantiles at which a whole curve's change over time is read
_AVERAGED_AT = 720  # times at which a function of time is read for its mean over a period


class Spread(NamedTuple):
    """The largest hazard ratio over the smallest, with a 95% interval that allows for picking them."""

    ratio: float
    lower: float
    upper: float

    @classmethod
    def of(cls, differences: np.ndarray, errors: np.ndarray, df: int) -> "Spread":
        """From every pair's difference in log hazard ratio. Bonferroni's and Scheffé's limits both hold."""
        reach = errors * min(-special.ndtri(0.025 / len(errors)), np.sqrt(special.chdtri(max(df, 1), 0.05)))
        sizes, bounded = np.where(np.isnan(differences), 0.0, np.abs(differences)), np.isfinite(errors)
        lower = np.max(sizes[bounded] - reach[bounded], initial=0.0)
        return cls(*np.exp([sizes.max(), lower, np.max(sizes + reach)]).tolist())


@dataclass(frozen=True)
class Comparisons:
    """The values of one term that are worth comparing."""

    labels: list[str]
    names: list[Hashable]  # the design column that each stands for, or its label if there is none
    rows: np.ndarray  # (comparison, extended column)
    steps: np.ndarray  # the units of that column that each spans
    overlaps: list[Overlap]
    as_given: Callable[[int], float]  # a comparison's hazard ratio in the model as given


@dataclass(frozen=True)
class Size:
    table: pd.DataFrame
    spread: Spread
    title: str  # a sentence that says what is wrong
    sentences: list[str]  # and how much


def said(label: str, ratio: float, where: str = "") -> str:
    """The start of a finding, for a label such as "age: 62 against 45, at sex 1"."""
    words = label.replace(": ", " ", 1) + ("," if ", at " in label else "")
    return f"The model says that {words} multiplies the hazard by {factor(ratio)}{where}"


def on_average(model: Fitted, terms: Any) -> str:
    """Words for a ratio that changes with time, where one number is quoted."""
    changes = any(term in model.extended_terms and model.timing_of(term) is not None for term in terms)
    return "averaged over time, " if changes else ""


def quoted(row: Any) -> str:
    """A row of hazard ratios, as in "4.1 (2.8 to 6.0)"."""
    if not np.isfinite(row["upper"]):
        return "a ratio that they do not bound"
    return f"{factor(row['hazard_ratio'])} ({factor(row['lower'])} to {factor(row['upper'])})"


def extremes(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the smallest and the largest hazard ratio, in their order."""
    known = rows["hazard_ratio"].dropna()
    return rows.iloc[:0] if known.empty else rows.loc[sorted({known.idxmin(), known.idxmax()})]


def usual_width(column: np.ndarray, weight: np.ndarray | None) -> float:
    """The gap between the two values at which a column is compared."""
    low, high = Variable.of(column, weight, None).values
    return float(high) - float(low)


class Sizer:
    """Sizes within the repaired `model`, whose rows are in `sets`. `given` is the model before repair."""

    def __init__(self, model: Fitted, given: Fitted, sets: RiskSets) -> None:
        self.model, self.given, self.sets = model, given, sets
        self.main = set(main_effects(model.shell))
        self._comparisons: dict[Hashable, Comparisons] = {}
        self.times, block = sets.blocks(_AVERAGED_AT)
        self.events = np.bincount(block, sets.step_weight)

    def comparisons(self, term: Hashable) -> Comparisons:
        if term not in self._comparisons:
            reads = self.model.shell.encoder.reads.get(term, ())
            by_value = term in self.main or (len(reads) == 1 and self.model.whole(reads[0]) != reads[0])
            self._comparisons[term] = self._by_value(term) if by_value else self._by_column(term)
        return self._comparisons[term]

    def _by_value(self, term: Hashable) -> Comparisons:
        model, shell, name = self.model, self.model.shell, self.model.variable(term)
        variable, own = model.term_values.get(term, model.variables[name]), shell.named[term]
        # A level without events is no reference.
        first = next(
            (value for value in variable.values if model.overlap(name, [value], {}).events), variable.values[0]
        )
        others = [value for value in variable.values if value != first]
        pairs = [[first, other] for other in others]
        if not variable.discrete and len(own) > 1:  # a spline can change in its middle alone
            pairs += [[variable.typical, value] for value in variable.values if value != variable.typical]
        timed = {str(part): part for part in model.extension.parts}.get(str(model.timing_of(term)))
        if timed == Part((term,)):
            pairs = [[variable.typical, value] for value in self.across(name, _TAILS) if value != variable.typical]
        settings = [model.best_setting(name, pair) for pair in pairs]
        if timed is not None and len(timed.terms) == 2:  # the change differs by the other term
            (other,) = set(model.shell.encoder.variables_in(timed.terms)) - {model.whole(name)}
            values = model.variables[other].values
            settings = [setting | {other: value} for value in values for setting in settings]
            pairs *= len(values)
        if self._is_own_column(term) and not isinstance(first, str):  # with no design to build
            rows = np.eye(1, len(model.extended_names), own[0]) * (float(others[0]) - float(first))
        else:
            rows = np.vstack([model.differences(name, *both, "at") for both in zip(pairs, settings, strict=True)])
        labels = [comparison(model, name, *both) for both in zip(pairs, settings, strict=True)]
        overlaps = [model.overlap(name, *both) for both in zip(pairs, settings, strict=True)]

        def as_given(k: int) -> float:
            return self.ratio_as_given(self.given.differences(name, pairs[k], settings[k], "at")[0])

        steps = np.diag(rows[:, own]) if len(pairs) == len(own) and (variable.discrete or len(own) == 1) else None
        if steps is None or np.count_nonzero(rows[:, own]) != np.count_nonzero(steps) or not steps.all():
            return Comparisons(labels, list(labels), rows, np.ones(len(rows)), overlaps, as_given)
        names, slopes = shell.raw_units()
        return Comparisons(labels, [names[j] for j in own], rows, steps / slopes[own], overlaps, as_given)

    def _is_own_column(self, term: Hashable) -> bool:
        model, shell = self.model, self.model.shell
        plain = [shell.names[j] for j in shell.named[term]] == [term] and term in shell.variables
        alone = sum(term in shell.encoder.reads[other] for other in shell.terms) == 1 and model.whole(term) == term
        extension = model.extension
        unchanged = shell.encoder.pipeline is None and extension.score is None
        unchanged = unchanged and term not in extension.curves and term not in extension.limits
        return plain and alone and unchanged and not model.partners(term)

    def _usual_values(self, column: np.ndarray) -> list[Any]:
        """Among the strata in which the column varies, since a hazard ratio holds within a stratum only."""
        stratum, weight = self.sets.base.sample.stratum, self.sets.base.value_weights
        if stratum is not None:
            by_stratum = pd.Series(column).groupby(stratum)
            if (varies := (by_stratum.transform("max") > by_stratum.transform("min")).to_numpy()).any():
                column, weight = column[varies], None if weight is None else weight[varies]
        return Variable.of(column, weight, None).values

    def _by_column(self, term: Hashable) -> Comparisons:
        """A product has no values of its own, so each of its columns is compared at its quartiles."""
        data, positions = self.sets.data, self.model.extended_terms[term]
        names = [data.design.names[j] for j in positions]
        values = np.array([self._usual_values(data.design.columns[j]) for j in positions], float)
        labels = [
            f"{name}: {show(high)} against {show(low)}"
            for name, (low, high) in zip(names, values.tolist(), strict=True)
        ]
        steps = values[:, 1] - values[:, 0]
        rows = np.eye(len(data.design.names))[positions] * steps[:, None]

        def as_given(k: int) -> float:
            own = self.given.extended_terms[term]
            return self.ratio_as_given(np.eye(len(self.given.extended_names))[own[min(k, len(own) - 1)]] * steps[k])

        return Comparisons(labels, names, rows, steps, [Overlap()] * len(rows), as_given)

    def ratio_as_given(self, row: np.ndarray) -> float:
        """For a row of the given model's columns, averaged over the events."""
        return float(self.given.ratios(self.averaged(self.given, row[None]))["hazard_ratio"][0])

    def averaged(self, model: Fitted, rows: np.ndarray) -> np.ndarray:
        """Contrasts of the coefficients, for rows of extended columns, averaged over the events."""
        return rows[..., model.column] * np.average(model.functions(self.times), axis=0, weights=self.events)

    def spread(self, contrasts: np.ndarray, less: Any = 0.0, seen: Any = True) -> tuple[Spread, int]:
        """Over the second axis of (comparison, setting, coefficient); and the comparison where it is clearest.

        `less` is taken from each log hazard ratio, and `seen` flags those that the data cover.
        """
        first, second = np.triu_indices(contrasts.shape[1], 1)
        less, seen = (np.broadcast_to(part, contrasts.shape[:2]) for part in (less, seen))
        comparable = (seen[:, first] & seen[:, second]).ravel()
        which = np.flatnonzero(comparable if comparable.any() else ~comparable)
        pairs = np.vstack(contrasts[:, first] - contrasts[:, second])[which]
        value, error = self.model.estimate(pairs)
        value = value - (less[:, first] - less[:, second]).ravel()[which]
        scale = np.abs(pairs).max(axis=0)
        differs = scale > 1e-9 * np.abs(contrasts).max(axis=(0, 1))
        scaled = pairs / np.where(differs, scale, np.inf)
        df = np.linalg.matrix_rank(scaled, NEGLIGIBLE * len(scaled))
        clarity = np.where(np.isfinite(error), np.abs(value) / np.maximum(error, 1e-300), FIRM_Z * np.isinf(value))
        return Spread.of(value, error, int(df)), int(which[clarity.argmax()]) // len(first)

    def period_means(self, periods: Periods) -> np.ndarray:
        """What each coefficient multiplies, averaged over each period's events, by (period, coefficient)."""
        ends = [*periods.cuts, self.times[-1]]  # read too, with next to no weight, so that no period is empty
        times, events = np.append(self.times, ends), np.append(self.events, np.full(len(ends), 1e-9))
        weights = np.eye(len(ends))[periods.index(times)].T * events
        return weights @ self.model.functions(times) / weights.sum(axis=1, keepdims=True)

    def across(self, name: Hashable, shares: list[float]) -> list[Any]:
        """The levels; or values from across the range, since a wrong form shows most in the tails."""
        variable = self.model.variables[name]
        if variable.discrete or variable.span is None:
            return variable.values
        values = np.unique(known_quantiles(self.sets.base, name, shares))
        return (values if len(values) > 2 else np.unique([*values, *variable.values, *variable.span])).tolist()

    def along(self, name: Hashable, values: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Contrasts of a variable's values against its median, and their log hazard ratios in the model as given."""
        values = [self.model.variables[name].typical, *values]
        own, line = (self.averaged(m, m.differences(name, values, {}, "at")) for m in (self.model, self.given))
        return own, self.given.estimate(line)[0]


def ruled_out(rows: np.ndarray, steps: np.ndarray, covariance: np.ndarray) -> float:
    """The upper limit of the spread across periods, from the `steps` of the columns that `rows` compare."""
    by_period = np.eye(len(steps) + 1)[:, 1:]
    first, second = np.triu_indices(len(by_period), 1)
    pairs = np.kron(by_period[first] - by_period[second], rows)
    errors = np.sqrt(np.maximum((pairs @ covariance * pairs).sum(axis=1), 0))
    return Spread.of(pairs @ steps.ravel(), errors, steps.size).upper


def one_step_limit(added: Added, contrasts: np.ndarray) -> float:
    """The upper limit of the spread, for `contrasts` of the new columns, by (contrast, new column)."""
    errors = np.sqrt(np.maximum((contrasts @ added.covariance * contrasts).sum(axis=1), 0))
    return Spread.of(contrasts @ added.coefficients, errors, added.df).upper
