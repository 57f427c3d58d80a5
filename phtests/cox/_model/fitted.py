"""A fitted Cox model: its specification, its estimates, and a summary of its training rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from ..._core.confidence import Estimate
from ..._core.errors import InputError, listing, suggestion, warn
from ..._stored import Stored
from ..._thresholds.design import DIVERGED, FLAT_LOADING
from .._design.data import fields_of
from .._design.extension import SCORE
from .._design.strata import strata_names
from .._design.time_functions import Periods
from .._design.variables import show
from .._design.winsorising import main_effect_columns
from .._likelihood.baseline import Baseline
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from .._likelihood.smoothing import Shrinkage
from .specification import Specification
from .support import outside_cells, outside_range
from .training_summary import TrainingSummary

Ranges = dict[Hashable, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class CoxEstimates(Stored):
    """The maximum of the likelihood. The user's coefficients are `to_user` @ `parameters`."""

    names: list[Hashable]  # (coefficient,)
    column: np.ndarray  # (coefficient,): the extended column that each multiplies
    to_user: np.ndarray  # (coefficient, parameter)
    parameters: np.ndarray  # (parameter,), on the whitened scale of the fit
    covariance: np.ndarray  # (parameter, parameter)
    inverse_information: np.ndarray  # (parameter, parameter), with any penalty
    flat_directions: np.ndarray  # (parameter, direction): those in which the likelihood has no maximum
    log_likelihood: float
    baseline: Baseline
    block_errors: dict[Hashable, float]  # the fraction of each function of time that its step approximation loses
    shrinkages: list[Shrinkage] = field(default_factory=list)  # of a smoothed model's added terms
    covariances_as_smoothed: np.ndarray | None = None  # (2, parameter, parameter): posterior and sampling, for tests
    risk_ceiling: float = np.inf  # a smoothed model predicts no higher risk score (see `risk`)


@dataclass(frozen=True, eq=False)
class Fitted(Stored):
    """log hazard(t | x) = log baseline(t) + Σ_k c_k f_k(t) x[column_k].

    The c_k are the coefficients, the f_k are `functions`, and x are the extended columns: the model's own, and those
    that its extension adds. Only the baseline grows with the number of rows.

    A *whole* variable is one of the user's columns, or the set of dummies to which that column belongs.
    """

    spec: Specification
    estimates: CoxEstimates
    training: TrainingSummary

    _former_fields: ClassVar = {
        "shell": "design",
        "sandwich": "robust",
        "inverse": "inverse_information",
        "flat": "flat_directions",
        "missed": "block_errors",
        "uses": "arguments",
        "identity": "fingerprint",
        "outcomes": "outcome_key",
    }

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Up to phtests 0.3.0, the fields of all three parts were the model's own."""
        fields = super()._upgraded(fields)
        parts = {"spec": Specification, "estimates": CoxEstimates, "training": TrainingSummary}
        return {name: kind(**fields_of(kind, fields)) for name, kind in parts.items()}

    def with_training(self, **changes: Any) -> "Fitted":
        """The same model, with these fields of `training` changed."""
        return replace(self, training=replace(self.training, **changes))

    def with_fit(self, fit: Likelihood, parameters: Parameters) -> "Fitted":
        """The same model with the parameters and the baseline of this fit. The covariance stays."""
        model = replace(self, estimates=replace(self.estimates, parameters=fit.beta))
        baseline = Baseline.of(fit, parameters.ends, model.coefficients_at(parameters.ends, parameters.block_values))
        return replace(self, estimates=replace(model.estimates, baseline=baseline))

    def functions(self, times: np.ndarray, by_term: Mapping[Hashable, np.ndarray] | None = None) -> np.ndarray:
        """f_k(t), by (time, coefficient). `by_term` has the values of each term's functions, if they are known."""
        functions = np.ones((len(times), len(self.estimates.names)))
        for term, timing in self.spec.extension.timings.items():
            values = timing.values(times) if by_term is None else by_term[term]
            first = 1 - values.sum(axis=1) if isinstance(timing, Periods) else np.ones(len(times))
            for j in self.spec.extended_terms[term]:
                functions[:, self.estimates.column == j] = np.column_stack([first, values])
        return functions

    def coefficients_at(self, times: np.ndarray, by_term: Mapping[Hashable, np.ndarray] | None = None) -> np.ndarray:
        """β_j(t) = Σ c_k f_k(t) over the coefficients k of column j, by (time, extended column)."""
        estimates = self.estimates
        products = self.functions(times, by_term) * (estimates.to_user @ estimates.parameters)
        return np.add.reduceat(products, np.flatnonzero(np.diff(estimates.column, prepend=-1)), axis=1)

    def estimate(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`contrasts` @ c and its standard errors, for `contrasts` by (contrast, coefficient).

        A contrast that loads on a flat direction of the likelihood has an infinite standard error. Its estimate is
        infinite if Newton's method moved far along that direction, as under separation, and NaN otherwise.
        """
        parameters, flat = self.estimates.parameters, self.estimates.flat_directions
        rows = contrasts @ self.estimates.to_user  # (contrast, parameter)
        error = np.sqrt(np.maximum((rows @ self.estimates.covariance * rows).sum(axis=1), 0))
        loadings = rows @ flat  # (contrast, direction)
        loading = np.linalg.norm(loadings, axis=1)
        unbounded = loading > FLAT_LOADING * np.linalg.norm(rows, axis=1)
        drift = loadings @ (flat.T @ parameters)
        limit = np.where(np.abs(drift) > DIVERGED * np.minimum(loading, 1.0), np.copysign(np.inf, drift), np.nan)
        return np.where(unbounded, limit, rows @ parameters), np.where(unbounded, np.inf, error)

    def ratios(self, contrasts: np.ndarray) -> dict[str, np.ndarray]:
        """The hazard ratio of each contrast, and its 95% confidence limits."""
        return Estimate.from_standard_error(*self.estimate(contrasts)).columns("hazard_ratio", exponentiate=True)

    def columns(self, variables: dict[Hashable, Any]) -> np.ndarray:
        """The extended columns of some rows, by (column, row)."""
        return np.array(self.spec.extension.columns(self.spec.design, variables))

    def with_variable(self, term: Any) -> "Fitted":
        """The model in which `term` is a variable: this one, unless `term` is a pipeline's name for an output."""
        training, extension = self.training, self.spec.extension
        if training.outputs is None or not isinstance(term, Hashable) or term in training.variables:
            return self
        encoder, variables = training.outputs
        if term not in variables:
            return self
        limits, outlying = map(self._in_outputs, (extension.limits, extension.outlying))
        extension = replace(extension, limits=limits, outlying=outlying)
        spec = replace(self.spec, design=replace(self.spec.design, encoder=encoder), extension=extension)
        training = replace(training, variables=variables, term_values={}, cells=[])
        return Fitted(spec, self.estimates, training)

    def _in_outputs(self, ranges: Ranges) -> Ranges:
        """Ranges of a pipeline's inputs, as ranges of the outputs that it makes from each."""
        design, converted = self.spec.design, {}
        for name, ends in ranges.items():
            finite = np.where(np.isfinite(ends), ends, self.training.variables[name].typical).tolist()
            for j in main_effect_columns(design, name)[:1]:
                outputs = design.encoder.columns(self.rows_at(name, finite, {}, "at"))[j]
                low, high = np.where(np.isfinite(ends), outputs, ends).tolist()
                converted[design.names[j]] = min(low, high), max(low, high)
        return converted

    @property
    def strata_columns(self) -> list[Hashable]:
        """The names of the stratifying variables."""
        strata = self.training.strata
        return [] if strata is None else strata_names(self.spec.source, strata.nlevels)

    def stratifies(self, name: Any) -> bool:
        """Whether the variable picks the baseline hazard. A formula may read it too, for a slope in each stratum."""
        return isinstance(name, Hashable) and name in self.strata_columns

    def variable(self, term: Any) -> Hashable:
        """The user's column, or set of dummies, that a term stands for."""
        reads, variables = self.spec.design.encoder.reads, self.training.variables
        if self.stratifies(term):
            raise InputError(f"term={term!r} is a stratum, which has no hazard ratio. Use it in given=, or predict.")
        if isinstance(term, Hashable) and term in variables:
            return term
        if isinstance(term, Hashable) and len(reads.get(term, ())) == 1:
            return reads[term][0]
        raise InputError(f"term={term!r} is not one of the model's variables. {suggestion(term, variables)}")

    def compared(self, term: Hashable, values: Any, argument: str) -> list[Any]:
        """The values of a term's variable to compare: the user's `values`, or by default `Variable.values`.

        For a threshold such as ``I(age > 60)``, 0 and 1 stand for a typical value on each side.
        """
        name = self.variable(term)
        variable = self.training.term_values.get(term, self.training.variables[name])
        if (values := self.spec.design.encoder.checked_values(name, values, argument)) is None:
            return variable.values
        is_threshold = term != name and variable.discrete and variable.span is not None and len(variable.values) == 2
        if is_threshold and all(value in (0, 1) for value in values):
            return [variable.values[int(value)] for value in values]
        values = list(values)
        differs = self.differences(name, values, {}, argument).any(axis=1)
        if not differs.all() and not self.interacting(name) and (same := values[1 + differs.argmin()]) != values[0]:
            warn(f"The model gives {name} {show(values[0])} and {show(same)} one effect, so they cannot differ.")
        return values

    def whole(self, name: Hashable) -> Hashable:
        """The variable itself, or the set of dummies to which it belongs."""
        return self.spec.design.encoder.whole(name)

    def fixed(self, name: Hashable, given: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """A value for every other whole variable: the one `given`, or else a typical one."""
        variables, whole = self.training.variables, self.whole(name)
        others = [other for other in variables if self.whole(other) != whole]
        if unknown := [other for other in given if other not in others]:
            raise InputError(f"given has {unknown[0]!r}, but it can only fix {listing(others)}.")
        values = {other: given.get(other, variables[other].typical) for other in others if self.whole(other) == other}
        for factor, dummies in self.spec.design.encoder.dummies.items():
            levels = {dummies.level_of(member, given[member]) for member in dummies.members if given.get(member)}
            if len(levels) > 1:
                raise InputError(f"given sets {listing(sorted(levels))} to 1, but they are levels of one variable.")
            if levels:
                values[factor] = levels.pop()
            elif factor not in given and (zeros := [member for member in dummies.members if member in given]):
                values[factor] = next((level for level in dummies.levels if level not in zeros), dummies.levels[0])
        return values

    def rows_at(
        self, name: Hashable, values: list[Any], given: Mapping[Hashable, Any], argument: str
    ) -> dict[Hashable, Any]:
        """The variables of a row for each value, with the other variables typical or `given`."""
        encoder, variables = self.spec.design.encoder, self.typical_rows(len(values))
        changed = {self.whole(other) for other in given}
        for other, value in self.fixed(name, given).items() if given else ():
            if other in changed:
                variables |= encoder.variables_at(other, [value] * len(values), "given")
        return variables | encoder.variables_at(name, values, argument)

    def typical_rows(self, count: int) -> dict[Hashable, Any]:
        """The variables of this many rows, all at their typical values."""
        return {name: values[np.zeros(count, int)] for name, values in self._typical_row.items()}

    @cached_property
    def _typical_row(self) -> dict[Hashable, Any]:
        row: dict[Hashable, Any] = {}
        for name, variable in self.training.variables.items():
            if self.whole(name) == name:
                row |= self.spec.design.encoder.variables_at(name, [variable.typical], "given")
        return row

    def differences(
        self, name: Hashable, values: list[Any], given: Mapping[Hashable, Any], argument: str
    ) -> np.ndarray:
        """The columns at each later value less those at the first, by (later value, extended column)."""
        x = self.columns(self.rows_at(name, values, given, argument))
        return (x[:, 1:] - x[:, :1]).T

    def is_linear(self, name: Hashable) -> bool:
        """Whether every column of the model is linear in this numeric variable."""
        variable = self.training.variables[name]
        terms = [described for term, described in self.training.term_values.items() if self.variable(term) == name]
        low, high = variable.span or variable.values
        values = np.unique([*np.linspace(low, high, 4), *(value for term in terms for value in term.values)])
        settings = [{other: v} for other in self.interacting(name) for v in self.training.variables[other].values]
        slopes = np.hstack([self.differences(name, values.tolist(), given, "at") for given in settings or [{}]])
        slopes /= values[1:, None] - values[0]
        return np.allclose(slopes, slopes[-1], rtol=1e-6, atol=1e-6 * np.abs(slopes).max())

    @cached_property
    def effects(self) -> list[Hashable]:
        """The whole variables that have hazard ratios, in the order of the model's terms."""
        return [name for name in dict.fromkeys(chain(*self.links)) if not self.stratifies(name)]

    @cached_property
    def links(self) -> list[tuple[Hashable, ...]]:
        """The whole variables of each term, and of each added product."""
        return self.spec.extension.links(self.spec.design)

    @cached_property
    def changing(self) -> tuple[Hashable, ...]:
        """The whole variables whose effects change with time."""
        design, extension = self.spec.design, self.spec.extension
        return design.encoder.variables_in(
            term for name in extension.timings for term in extension.terms_in(name, design)
        )

    def interacting(self, name: Hashable) -> list[Hashable]:
        """The variables with which this one interacts, so that its hazard ratio depends on them."""
        whole = self.whole(name)
        return list(dict.fromkeys(other for names in self.links if whole in names for other in names if other != whole))

    def time_basis_key(self, term: Hashable) -> Hashable | None:
        """The name under which the term's effect changes with time: its own, a group's, or the risk score's."""
        terms, extension = self.spec.extended_terms, self.spec.extension
        first, score = terms[term][0], extension.score
        in_score = score is not None and score.weights[self.spec.design.named.get(term, [])].any()
        return next((name for name in extension.timings if first in terms[name]), SCORE if in_score else None)

    def extrapolations(
        self, variables: dict[Hashable, Any], times: np.ndarray, about: Hashable | None = None
    ) -> list[str]:
        """The ways in which these rows, at these times, are an extrapolation from the training rows.

        With `about`, only the combinations of levels that involve that variable are looked at.
        """
        design, described, problems = replace(self.spec.design, variables=variables), self.training.variables, []
        for name, values in variables.items():
            if name in described:
                problems += outside_range(name, described[name], values, self.spec.extension.outlying.get(name))
        for cells in self.training.cells:
            if about is None or self.whole(about) in cells.levels:
                changes = set(self.changing) & set(cells.levels if about is None else [self.whole(about)])
                values = {name: design.values_of(name) for name in cells.levels}
                problems += outside_cells(cells, values, times if changes else None)
        return list(dict.fromkeys(problems))
