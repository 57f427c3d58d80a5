"""An extended Cox model at its maximum, as plain numbers that do not grow with the rows, but for the baseline."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._core.confidence import Z95
from ..._core.errors import InputError, listing, suggestion, warn
from ..._core.matrices import Spectrum
from ..._stored import Stored
from ..._thresholds.design import FLAT_LOADING, RUNAWAY
from .._design.data import CoxData, Design, Penalty, Source, fingerprint, outcome_key
from .._design.dummies import named_sets
from .._design.encoder import Encoder, Outputs, of_numbers
from .._design.extension import SCORE, Extension
from .._design.strata import strata_names
from .._design.tails import own_columns
from .._design.time_functions import Periods
from .._design.variables import Variable, describe, describe_terms, show
from .._likelihood.baseline import Baseline
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from .._likelihood.penalty import Penalised
from .._likelihood.smoothing import Shrinkage, Smoother
from .support import Cells, Overlap, beyond, far_outside, tabulate_cells


@dataclass(frozen=True, eq=False)
class Fitted(Stored):
    """log hazard(t | x) = log baseline(t) + Σ_k c_k f_k(t) x[column_k], with the coefficients c = to_user @ parameters.

    x are the extended columns, and the f_k are `functions`.
    """

    shell: Design  # the model's own design, without rows
    extension: Extension
    ties: str
    names: list[Hashable]  # of the coefficients
    column: np.ndarray  # the extended column that each multiplies
    to_user: np.ndarray  # (coefficient, parameter)
    parameters: np.ndarray  # (parameter,)
    covariance: np.ndarray  # (parameter, parameter)
    inverse: np.ndarray  # of the information, with any penalty
    flat: np.ndarray  # (parameter, direction): those in which the likelihood has no maximum
    log_likelihood: float
    baseline: Baseline
    variables: dict[Hashable, Variable]
    strata: pd.Index | None  # the labels, in the baseline's order
    extended_terms: dict[Hashable, list[int]]
    extended_names: list[Hashable]
    missed: dict[Hashable, float]  # the share of each function of time that the blocks lose
    percentiles: np.ndarray  # event times at every hundredth of the events
    follow_up: float
    time_name: str
    in_days: bool
    n_rows: int
    n_events: float
    sandwich: bool
    penalised: bool
    penalty: Penalty | None  # the one that it inherited
    uses: frozenset[str]  # the arguments of fit that the model has
    source: Source
    identity: int
    cause: Any
    penalizer: float = 0.0
    term_values: dict[Hashable, Variable] = field(default_factory=dict)  # where a term needs its own
    cells: list[Cells] = field(default_factory=list)
    stratum_ends: np.ndarray | None = None  # each stratum's own follow-up
    shrinkages: list[Shrinkage] = field(default_factory=list)  # of a smoothed model's additions
    outputs: Any = None  # a pipeline's outputs as variables: their encoder, and their descriptions
    subdistribution: bool = False
    outcomes: int | None = None  # the `outcome_key` of its rows
    n_ended: float | None = None  # the events of every cause, by weight, if the data had their codes

    @classmethod
    def of(
        cls,
        base: CoxData,
        extension: Extension,
        best: Penalised,
        parameters: Parameters,
        like: "Fitted | None",
        smoother: Smoother | None = None,
    ) -> "Fitted":
        fit, sample = best.fit, base.sample
        sets, scale = fit.sets, fit.sets.event_weight
        inverse, covariance = best.covariances() if smoother is None else smoother.covariances()
        flat = Spectrum(best.hessian, scale).null
        model = cls(
            shell=base.design.take([]),
            extension=extension,
            ties=fit.ties,
            names=parameters.names,
            column=parameters.column,
            to_user=parameters.to_user,
            parameters=fit.beta,
            covariance=covariance,
            inverse=inverse,
            flat=flat,
            log_likelihood=best.log_likelihood(),
            baseline=None,  # type: ignore[arg-type]
            variables=describe(base.design, base.value_weights) if like is None else like.variables,
            strata=_strata_labels(fit),
            extended_terms=sets.basis.terms,
            extended_names=sets.basis.names,
            missed=parameters.missed,
            percentiles=sets.blocks(100)[0],
            follow_up=float(sample.time.max()),
            time_name=sample.time_name,
            in_days=sample.in_days,
            n_rows=len(sample.time),
            n_events=float(scale),
            sandwich=base.sandwich,
            penalised=base.penalised,
            penalty=base.penalty,
            uses=base.arguments,
            source=base.source,
            cause=sample.cause,
            identity=fingerprint(base) if like is None else like.identity,
            penalizer=base.penalizer,
            term_values=describe_terms(base.design, base.value_weights) if like is None else like.term_values,
            stratum_ends=sets.time[sets.layout.row_starts[1:] - 1],
            shrinkages=[] if smoother is None else smoother.shrinkages(),
            outputs=_outputs(base) if like is None else like.outputs,
            subdistribution=base.subdistribution,
            outcomes=outcome_key(sample) if like is None else like.outcomes,
            n_ended=None if sample.competing is None else weighted_count(base, sample.event | sample.competing),
        )
        together = [names for names in model.links if len(names) > 1] + [(name,) for name in model.changing]
        model = replace(model, cells=tabulate_cells(base, model.variables, together))
        return model.moved_to(fit, parameters)

    def moved_to(self, fit: Likelihood, parameters: Parameters) -> "Fitted":
        """With the estimates and the baseline of this fit."""
        model = replace(self, parameters=fit.beta)
        by_block = model.coefficients_at(parameters.ends, parameters.held)
        return replace(model, baseline=Baseline.of(fit, parameters.ends, by_block))

    def functions(self, times: np.ndarray, held: Mapping[Hashable, np.ndarray] | None = None) -> np.ndarray:
        """What each coefficient multiplies besides its column, by (time, coefficient)."""
        functions = np.ones((len(times), len(self.names)))
        for term, timing in self.extension.timings.items():
            values = timing.values(times) if held is None else held[term]
            first = 1 - values.sum(axis=1) if isinstance(timing, Periods) else np.ones(len(times))
            for j in self.extended_terms[term]:
                functions[:, self.column == j] = np.column_stack([first, values])
        return functions

    def coefficients_at(self, times: np.ndarray, held: Mapping[Hashable, np.ndarray] | None = None) -> np.ndarray:
        """By (time, extended column)."""
        parts = self.functions(times, held) * (self.to_user @ self.parameters)
        return np.add.reduceat(parts, np.flatnonzero(np.diff(self.column, prepend=-1)), axis=1)

    def estimate(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Combinations of the coefficients, and their errors. One that the data do not bound is infinite or NaN."""
        rows = contrasts @ self.to_user
        value, error = rows @ self.parameters, np.sqrt(np.maximum((rows @ self.covariance * rows).sum(axis=1), 0))
        loadings = rows @ self.flat
        unbounded = np.linalg.norm(loadings, axis=1) > FLAT_LOADING * np.linalg.norm(rows, axis=1)
        carried = loadings @ (self.flat.T @ self.parameters)
        moved = np.abs(carried) > RUNAWAY * np.minimum(np.linalg.norm(loadings, axis=1), 1.0) / 2
        limit = np.where(moved, np.copysign(np.inf, carried), np.nan)
        return np.where(unbounded, limit, value), np.where(unbounded, np.inf, error)

    def ratios(self, contrasts: np.ndarray) -> dict[str, np.ndarray]:
        value, error = self.estimate(contrasts)
        bounded = np.isfinite(error)
        centre = np.where(bounded, value, 0.0)
        with np.errstate(over="ignore"):
            ends = {"lower": np.exp(centre - Z95 * error), "upper": np.exp(centre + Z95 * error)}
            return {"hazard_ratio": np.exp(value), **ends}

    def columns(self, variables: dict[Hashable, Any]) -> np.ndarray:
        """The extended columns of some rows, by (column, row)."""
        return np.array(self.extension.columns(self.shell, variables))

    def naming(self, term: Any) -> "Fitted":
        """The model in which `term` is a variable: this one, unless it is a pipeline's name for an output."""
        if self.outputs is None or not isinstance(term, Hashable) or term in self.variables:
            return self
        encoder, variables = self.outputs
        if term not in variables:
            return self
        limits, outlying = map(self._in_outputs, (self.extension.limits, self.extension.outlying))
        shell, extension = (
            replace(self.shell, encoder=encoder),
            replace(self.extension, limits=limits, outlying=outlying),
        )
        return replace(self, shell=shell, extension=extension, variables=variables, term_values={}, cells=[])

    def _in_outputs(self, ranges: dict[Hashable, tuple[float, float]]) -> dict[Hashable, tuple[float, float]]:
        """Ranges of a pipeline's inputs, as ranges of the outputs that it makes from each."""
        found = {}
        for name, ends in ranges.items():
            finite = np.where(np.isfinite(ends), ends, self.variables[name].typical).tolist()
            for j in own_columns(self.shell, name)[:1]:
                outputs = self.shell.encoder.columns(self.rows_at(name, finite, {}, "at"))[j]
                low, high = np.where(np.isfinite(ends), outputs, ends).tolist()
                found[self.shell.names[j]] = min(low, high), max(low, high)
        return found

    @property
    def strata_columns(self) -> list[Hashable]:
        return [] if self.strata is None else strata_names(self.source, self.strata.nlevels)

    def stratifies(self, name: Any) -> bool:
        """Whether the variable picks the baseline hazard. A formula may read it too, for a slope in each stratum."""
        return isinstance(name, Hashable) and name in self.strata_columns

    def variable(self, term: Any) -> Hashable:
        """The user's column, or set of dummies, that a term stands for."""
        reads = self.shell.encoder.reads
        if self.stratifies(term):
            raise InputError(f"term={term!r} is a stratum, which has no hazard ratio. Use it in given=, or predict.")
        if isinstance(term, Hashable) and term in self.variables:
            return term
        if isinstance(term, Hashable) and len(reads.get(term, ())) == 1:
            return reads[term][0]
        raise InputError(f"term={term!r} is not one of the model's variables. {suggestion(term, self.variables)}")

    def compared(self, term: Hashable, values: Any, argument: str) -> list[Any]:
        """The values of a term's variable to compare: by default its telling ones. A threshold takes 0 and 1 too."""
        name = self.variable(term)
        variable = self.term_values.get(term, self.variables[name])
        if (values := self.shell.encoder.asked(name, values, argument)) is None:
            return variable.values
        is_threshold = term != name and variable.discrete and variable.span is not None and len(variable.values) == 2
        if is_threshold and all(value in (0, 1) for value in values):
            return [variable.values[int(value)] for value in values]
        values = list(values)
        differs = self.differences(name, values, {}, argument).any(axis=1)
        if not differs.all() and not self.partners(name) and (same := values[1 + differs.argmin()]) != values[0]:
            warn(f"The model gives {name} {show(values[0])} and {show(same)} one effect, so they cannot differ.")
        return values

    def whole(self, name: Hashable) -> Hashable:
        return self.shell.encoder.whole(name)

    def fixed(self, name: Hashable, given: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """A value for each whole variable but this one's: the one `given`, or a typical one."""
        encoder, own = self.shell.encoder, self.whole(name)
        others = [other for other in self.variables if self.whole(other) != own]
        if unknown := [other for other in given if other not in others]:
            raise InputError(f"given has {unknown[0]!r}, but it can only fix {listing(others)}.")
        values = {
            other: given.get(other, self.variables[other].typical) for other in others if self.whole(other) == other
        }
        for owner, dummies in encoder.dummies.items():
            levels = {dummies.level_of(member, given[member]) for member in dummies.members if given.get(member)}
            if len(levels) > 1:
                raise InputError(f"given sets {listing(sorted(levels))} to 1, but they are levels of one variable.")
            if levels:
                values[owner] = levels.pop()
            elif owner not in given and (zeros := [member for member in dummies.members if member in given]):
                values[owner] = next((level for level in dummies.levels if level not in zeros), dummies.levels[0])
        return values

    def rows_at(
        self, name: Hashable, values: list[Any], given: Mapping[Hashable, Any], argument: str
    ) -> dict[Hashable, Any]:
        """The variables of a row for each value, with the other variables typical or `given`."""
        encoder = self.shell.encoder
        variables: dict[Hashable, Any] = {}
        for other, value in self.fixed(name, given).items():
            variables |= encoder.valued(other, [value] * len(values), "given")
        return variables | encoder.valued(name, values, argument)

    def differences(
        self, name: Hashable, values: list[Any], given: Mapping[Hashable, Any], argument: str
    ) -> np.ndarray:
        """The columns at each later value less those at the first, by (later value, extended column)."""
        x = self.columns(self.rows_at(name, values, given, argument))
        return (x[:, 1:] - x[:, :1]).T

    @cached_property
    def links(self) -> list[tuple[Hashable, ...]]:
        return self.extension.links(self.shell)

    @cached_property
    def changing(self) -> tuple[Hashable, ...]:
        """The whole variables whose effects change with time."""
        terms = [term for name in self.extension.timings for term in self.extension.terms_in(name, self.shell)]
        return self.shell.encoder.variables_in(terms)

    def partners(self, name: Hashable) -> list[Hashable]:
        """The other variables on which this one's hazard ratio depends."""
        own = self.whole(name)
        return list(dict.fromkeys(other for names in self.links if own in names for other in names if other != own))

    def timing_of(self, term: Hashable) -> Hashable | None:
        """The name under which the term's effect changes with time: its own, a group's, or the risk score's."""
        first, score = self.extended_terms[term][0], self.extension.score
        in_score = score is not None and score.weights[self.shell.named.get(term, [])].any()
        shared = SCORE if in_score else None
        return next((name for name in self.extension.timings if first in self.extended_terms[name]), shared)

    def best_setting(self, name: Hashable, values: list[Any]) -> dict[Hashable, Any]:
        """Levels of the variable's partners at which the data have most to say about a comparison of these values."""
        setting: dict[Hashable, Any] = {}
        for cells in self.cells:
            if (own := self.whole(name)) in cells.levels and len(cells.levels) > 1:
                levels = replace(self.shell, variables=self.rows_at(name, values, {}, "at")).values_of(own)
                typical = {other: self.variables[other].typical for other in cells.levels}
                setting = cells.richest(own, levels, typical) | setting
        return setting

    def overlap(self, name: Hashable, values: list[Any], given: Mapping[Hashable, Any]) -> Overlap:
        """What the training rows have of a comparison of these values."""
        found = Overlap()
        if relevant := [cells for cells in self.cells if self.whole(name) in cells.levels]:
            design = replace(self.shell, variables=self.rows_at(name, values, given, "at"))
            for cells in relevant:
                found = found.within(cells, {other: design.values_of(other) for other in cells.levels})
        return found

    def unsupported(
        self, variables: dict[Hashable, Any], times: np.ndarray, about: Hashable | None = None
    ) -> list[str]:
        """Why the training rows say nothing of some of these rows at these times, as far as `about` is concerned."""
        design, problems = replace(self.shell, variables=variables), []
        for name, values in variables.items():
            if name in self.variables:
                problems += far_outside(name, self.variables[name], values, self.extension.outlying.get(name))
        for cells in self.cells:
            if about is None or self.whole(about) in cells.levels:
                changes = set(self.changing) & set(cells.levels if about is None else [self.whole(about)])
                values = {name: design.values_of(name) for name in cells.levels}
                problems += beyond(cells, values, times if changes else None)
        return list(dict.fromkeys(problems))


def weighted_count(data: CoxData, flags: np.ndarray) -> float:
    return float(flags.sum() if data.sample.weight is None else flags @ data.sample.weight)


def _outputs(data: CoxData) -> tuple[Encoder, dict[Hashable, Variable]] | None:
    design = data.design
    if design.encoder.pipeline is None:
        return None
    own = named_sets(of_numbers(design.columns, design.names, Outputs(design.encoder, design.names)), {})
    by_term = {term: tuple(design.names[j] for j in positions[:1]) for term, positions in design.terms.items()}
    return replace(own.encoder, reads=by_term | own.encoder.reads), describe(own, data.value_weights)


def _strata_labels(fit: Likelihood) -> pd.Index | None:
    sets = fit.sets
    if not sets.data.strata:
        return None
    rows = sets.order[sets.layout.row_starts[:-1]]
    return pd.MultiIndex.from_arrays([np.asarray(column[rows], dtype=object) for column in sets.data.strata])
