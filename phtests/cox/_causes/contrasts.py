"""Which values of each term a report compares, and the records of their hazard ratios."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._core.matrices import NEGLIGIBLE
from ..._thresholds.check import FIRM_Z, MODIFIER_QUANTILES, TAIL_QUANTILES
from .._design.data import Part
from .._design.time_functions import Periods
from .._design.variables import Variable, show, variable_quantiles
from .._likelihood.risk_sets import RiskSets
from .._model.comparisons import Support, support, supported_setting
from .._model.fitted import Fitted
from .._model.readout import comparison
from .._scores.curve_trials import main_effects
from .records import Record, Rules
from .sizes import Spread

_AVERAGED_AT = 720  # times at which a function of time is read for its mean over a period


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """Two values of a variable, with the variables that it interacts with at their `given` values."""

    term: Hashable
    variable: Hashable
    values: list[Any]  # the reference first
    given: Mapping[Hashable, Any]
    label: str
    row: np.ndarray  # (extended column,): the difference between the two sides
    as_given: float  # the hazard ratio in the user's model, averaged over the events


@dataclass(frozen=True)
class TermComparisons:
    """The comparisons that describe one term."""

    comparisons: list[Comparison]
    names: list[Hashable]  # the design column that each stands for, or its label if there is none
    units: np.ndarray  # the units of that column that each spans

    @property
    def rows(self) -> np.ndarray:
        """By (comparison, extended column)."""
        return np.array([one.row for one in self.comparisons])


class ModelContrasts:
    """Contrasts of the repaired model of `rules`, whose rows are in `sets`.

    `given` is the model before repair. Neither has the user's penalty, which only `users_model` keeps.
    """

    def __init__(self, rules: Rules, given: Fitted, users_model: Fitted, sets: RiskSets) -> None:
        self.rules, self.model, self.given, self.users_model, self.sets = rules, rules.model, given, users_model, sets
        self.main_effects = set(main_effects(self.model.spec.design))
        self._of_term: dict[Hashable, TermComparisons] = {}
        self.times, block = sets.blocks(_AVERAGED_AT)
        self.events = np.bincount(block, sets.step_weight)
        self._mean_functions = {
            model: np.average(model.functions(self.times), axis=0, weights=self.events)
            for model in (self.model, given, users_model)
        }

    # Choosing what to compare.

    def compare(
        self, term: Hashable, name: Hashable, values: list[Any], given: Mapping[Hashable, Any]
    ) -> list[Comparison]:
        """Each later one of a variable's values against the first."""
        model, fixed = self.model, self.model.fixed(name, given)
        rows = model.differences(name, values, given, "at")
        in_users = rows if self.users_model is model else self.users_model.differences(name, values, given, "at")
        return [
            Comparison(
                term=term,
                variable=name,
                values=[values[0], value],
                given={other: fixed[other] for other in model.interacting(name)},
                label=comparison(model, name, [values[0], value], given),
                row=row,
                as_given=float(np.exp(log_ratio)),
            )
            for value, row, log_ratio in zip(values[1:], rows, self.average(self.users_model, in_users), strict=True)
        ]

    def of_term(self, term: Hashable) -> TermComparisons:
        """Each level against the first, or the upper quartile against the lower."""
        if term not in self._of_term:
            reads = self.model.spec.design.encoder.reads.get(term, ())
            by_value = term in self.main_effects or (len(reads) == 1 and self.model.whole(reads[0]) != reads[0])
            self._of_term[term] = self._by_value(term) if by_value else self._by_column(term)
        return self._of_term[term]

    def _by_value(self, term: Hashable) -> TermComparisons:
        model, shell, name = self.model, self.model.spec.design, self.model.variable(term)
        variable, positions = model.training.term_values.get(term, model.training.variables[name]), shell.named[term]
        # A level without events is no reference.
        with_events = (value for value in variable.values if all(self._support(name, [value]).events))
        first = next(with_events, variable.values[0]) if variable.discrete else variable.values[0]
        pairs = [[first, other] for other in variable.values if other != first]
        if not variable.discrete and len(positions) > 1:  # a spline can change in its middle alone
            pairs += [[variable.typical, value] for value in variable.values if value != variable.typical]
        varying_part = {str(part): part for part in model.spec.extension.parts}.get(str(model.time_basis_key(term)))
        if varying_part == Part((term,)):
            tails = self.values_across(name, TAIL_QUANTILES)
            pairs = [[variable.typical, value] for value in tails if value != variable.typical]

        if self._is_plain_column(term) and not isinstance(first, str):  # a shortcut that builds no design
            comparisons = [self._of_column(term, 0, name, pairs[0])]
        elif varying_part is not None and len(varying_part.terms) == 2:  # the change differs by the other term
            (other,) = set(shell.encoder.variables_in(varying_part.terms)) - {model.whole(name)}
            usual = model.training.variables[other].values
            comparisons = [one for pair in pairs for one in self.across(term, name, pair, other, usual)]
        else:
            comparisons = [self.compare(term, name, pair, supported_setting(model, name, pair))[0] for pair in pairs]

        # Per-unit ratios exist only if each comparison moves one column of its own.
        moved = np.array([one.row[positions] for one in comparisons])
        units = np.diag(moved)
        is_square = len(comparisons) == len(positions) and (variable.discrete or len(positions) == 1)
        if not (is_square and units.all() and np.count_nonzero(moved) == len(units)):
            return TermComparisons(comparisons, [one.label for one in comparisons], np.ones(len(comparisons)))
        names, scales = shell.raw_units()
        return TermComparisons(comparisons, [names[j] for j in positions], units / scales[positions])

    def _support(self, name: Hashable, values: list[Any]) -> Support:
        return support(self.model, name, values, supported_setting(self.model, name, values))

    def across(
        self, term: Hashable, name: Hashable, pair: list[Any], modifier: Hashable, values: list[Any]
    ) -> list[Comparison]:
        """One comparison at several values of a modifier, moved to where both sides have rows if they lack support."""
        model = self.model

        def setting(value: Any) -> dict[Hashable, Any]:
            return supported_setting(model, name, pair, {modifier: value})

        settings = [setting(value) for value in values]
        lacks_support = any(support(model, name, pair, one).reason for one in settings)
        if lacks_support and (common := self._common_range(name, pair, modifier)):
            settings = [setting(value) for value in np.unique(np.clip([*values, *common], *common)).tolist()]
        return [self.compare(term, name, pair, one)[0] for one in settings]

    def _common_range(self, name: Hashable, levels: list[Any], modifier: Hashable) -> tuple[float, float] | None:
        """The values of a numeric modifier that are in the middle 90% of each level's rows; None if there are none."""
        variables, base = self.model.training.variables, self.sets.base
        if variables[name].span is not None or variables[modifier].discrete:
            return None
        members = [np.flatnonzero(np.asarray(base.design.values_of(name) == level)) for level in levels]
        if not all(map(len, members)):
            return None
        ranges = np.array([variable_quantiles(base.take(rows), modifier, MODIFIER_QUANTILES) for rows in members])
        low, high = ranges[:, 0].max(), ranges[:, -1].min()
        return (float(low), float(high)) if low < high else None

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
        return [float(value) for value in Variable.of(column, weight, None).values]

    def _by_column(self, term: Hashable) -> TermComparisons:
        """A product has no values of its own, so each of its columns is compared at its quartiles."""
        design, positions = self.sets.data.design, self.model.spec.extended_terms[term]
        comparisons = [
            self._of_column(term, k, design.names[j], self._usual_values(design.columns[j]))
            for k, j in enumerate(positions)
        ]
        units = np.array([one.row[j] for one, j in zip(comparisons, positions, strict=True)])
        return TermComparisons(comparisons, [one.variable for one in comparisons], units)

    def _of_column(self, term: Hashable, k: int, name: Hashable, values: list[Any]) -> Comparison:
        """Two values of the term's kth column, with every other column held fixed."""

        def row(model: Fitted) -> np.ndarray:
            columns = model.spec.extended_terms[term]
            unit = np.eye(1, len(model.spec.extended_names), columns[min(k, len(columns) - 1)])
            return unit * (float(values[1]) - float(values[0]))

        return Comparison(
            term=term,
            variable=name,
            values=values,
            given={},
            label=f"{name}: {show(values[1])} against {show(values[0])}",
            row=row(self.model)[0],
            as_given=float(np.exp(self.average(self.users_model, row(self.users_model))[0])),
        )

    def values_across(self, name: Hashable, probabilities: list[float]) -> list[Any]:
        """The levels; or values from across the range, since a wrong form shows most in the tails."""
        variable = self.model.training.variables[name]
        if variable.discrete or variable.span is None:
            return variable.values
        values = np.unique(variable_quantiles(self.sets.base, name, probabilities))
        return (values if len(values) > 2 else np.unique([*values, *variable.values, *variable.span])).tolist()

    def against_median(self, term: Hashable, name: Hashable, values: list[Any]) -> list[Comparison]:
        """Each value against the variable's median, all at one setting of the variables that it interacts with."""
        variable = self.model.training.variables[name]
        setting = supported_setting(self.model, name, variable.values[:2])
        return self.compare(term, name, [variable.typical, *values], setting)

    # Estimating.

    def varies_with_time(self, terms: Iterable[Hashable]) -> bool:
        return any(
            term in self.model.spec.extended_terms and self.model.time_basis_key(term) is not None for term in terms
        )

    def time_averaged(self, model: Fitted, rows: np.ndarray) -> np.ndarray:
        """Contrasts of the coefficients, for rows of extended columns, averaged over the events."""
        return rows[..., model.estimates.column] * self._mean_functions[model]

    def average(self, model: Fitted, rows: np.ndarray) -> np.ndarray:
        """The log hazard ratio of each row of extended columns, averaged over the events."""
        return model.estimate(self.time_averaged(model, rows))[0]

    def by_period(self, rows: np.ndarray, cuts: list[float]) -> np.ndarray:
        """Contrasts averaged over each period's events, by (row of extended columns, period, coefficient)."""
        if not cuts:
            return self.time_averaged(self.model, rows)[:, None]
        ends = [*cuts, self.times[-1]]  # included with a tiny weight, so that no period is empty
        times, events = np.append(self.times, ends), np.append(self.events, np.full(len(ends), 1e-9))
        weights = np.eye(len(ends))[Periods(cuts).index(times)].T * events
        means = weights @ self.model.functions(times) / weights.sum(axis=1, keepdims=True)
        return rows[:, None, self.model.estimates.column] * means

    def records(self, comparison: Comparison, cuts: list[float]) -> list[Record]:
        """The comparison's hazard ratio in each period, admitted or withheld."""
        ratios = self.model.ratios(self.by_period(comparison.row[None], cuts)[0])
        times, events = self.sets.event_times
        period_events = np.bincount(np.searchsorted(cuts, times), events, len(cuts) + 1)
        return [
            self.rules.admit(
                Record(
                    term=comparison.term,
                    variable=comparison.variable,
                    reference=comparison.values[0],
                    value=comparison.values[1],
                    given=comparison.given,
                    start=start,
                    end=end,
                    estimate=float(ratios["hazard_ratio"][k]),
                    lower=float(ratios["lower"][k]),
                    upper=float(ratios["upper"][k]),
                    as_given=comparison.as_given,
                    events=float(period_events[k]),
                )
            )
            for k, (start, end) in enumerate(pairwise([0.0, *cuts, np.inf]))
        ]

    def spread(self, series: list[np.ndarray], offsets: np.ndarray | None = None) -> tuple[Spread, np.ndarray] | None:
        """The largest spread within any series of contrasts, and each series' largest z for a difference.

        A series is by (period or setting, coefficient). The `offsets` of a single series are subtracted from its log
        hazard ratios. The result is None if no series has two contrasts.
        """
        indices = [np.triu_indices(len(one), 1) for one in series]
        pairs = np.vstack([one[first] - one[second] for one, (first, second) in zip(series, indices, strict=True)])
        if not len(pairs):
            return None
        value, error = self.model.estimate(pairs)
        if offsets is not None:
            value = value - (offsets[indices[0][0]] - offsets[indices[0][1]])
        scale = np.abs(pairs).max(axis=0)
        differs = scale > 1e-9 * np.abs(np.vstack(series)).max(axis=0)
        df = np.linalg.matrix_rank(pairs / np.where(differs, scale, np.inf), NEGLIGIBLE * len(pairs))
        z = np.where(np.isfinite(error), np.abs(value) / np.maximum(error, 1e-300), FIRM_Z * np.isinf(value))
        by_series = np.split(z, np.cumsum([len(first) for first, _ in indices])[:-1])
        return Spread.of(value, error, int(df)), np.array([one.max(initial=-1.0) for one in by_series])
