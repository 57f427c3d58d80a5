"""Standardised survival or incidence, and the area under it, for each value of one variable."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.aliases import Label
from ..._core.confidence import Estimate, Scale, rubin
from ..._core.display import Block, Displayed, json_ready
from ..._core.errors import InputError, NotEstimableError, counted, listing, recorded_warnings, warn
from ..._input import coding
from ..._input.ordering import LOOSEST_TIE
from ..._stored import Stored
from .._design.data import CoxData
from .._design.variables import show
from .comparisons import imprecision, log_hazard_ratio, support, supported_setting
from .fitted import Fitted
from .hazards import TIME_ROUNDING
from .imputations import complete_df, pooled_notes
from .new_rows import Rows, read_times, warn_if_unsupported
from .population import read_sampling, why_no_population
from .standardised import standardise
from .training_rows import likelihood_of, rows_for_intervals

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

_CURVE_POINTS = 40  # spaced by events, and as many by time; each costs a pass over the training rows


@dataclass(frozen=True, eq=False)
class ContrastTimes(Stored):
    """The times of a contrast's plotted curves and of its summary, and the horizon of its areas.

    All count from `start`, the user's `conditional_after`, if there is one.
    """

    curve: np.ndarray
    summary: np.ndarray
    tau: float
    has_every_event: bool  # among the times of the curves
    start: float | None

    @classmethod
    def read(cls, models: list[Fitted], times: Any, tau: Any, conditional_after: Any) -> ContrastTimes:
        """From the user's arguments. The first model's events space the curves."""
        training, start = models[0].training, _read_start(models[0], conditional_after)
        events = np.unique(np.concatenate([model.estimates.baseline.time for model in models]))
        by_events = training.percentiles[:: -(-len(training.percentiles) // _CURVE_POINTS)]
        if start is not None:
            if start * TIME_ROUNDING >= events[-1]:
                raise InputError(f"conditional_after leaves no events: the last is at {events[-1]:g}. Choose earlier.")
            events, by_events = (at[at > start * TIME_ROUNDING] - start for at in (events, by_events))
        tau = float(events[-1]) if tau is None else coding.as_time_point("tau", tau, training.in_days)
        times = np.array([tau]) if times is None else read_times(models[0], times)
        for argument, latest in (("tau", tau), ("times", times.max())):
            if (start or 0.0) + latest > training.follow_up * (1 + LOOSEST_TIE):
                counting = "" if start is None else f"counts from conditional_after={start:g}, and so "
                raise InputError(
                    f"{argument} {counting}is beyond follow-up, which ends at {training.follow_up:g}. Choose earlier."
                )
        if len(events := events[events <= tau]) <= 2 * _CURVE_POINTS:
            return cls(np.unique([0.0, *events, tau]), times, tau, True, start)
        return cls(
            np.union1d(by_events[by_events <= tau], np.linspace(0, tau, _CURVE_POINTS)), times, tau, False, start
        )

    def _on_model_scale(self, times: Any) -> Any:
        return times if self.start is None else (times + self.start) * TIME_ROUNDING

    @property
    def reported(self) -> np.ndarray:
        """The times of the summary and the horizon, on the model's scale."""
        return self._on_model_scale(np.append(self.summary, self.tau))

    @property
    def targets(self) -> tuple[np.ndarray, float, float]:
        """The arguments `times`, `tau` and `start` of `standardise`."""
        start = -np.inf if self.start is None else self._on_model_scale(0.0)
        return self._on_model_scale(np.append(self.curve, self.summary)), self._on_model_scale(self.tau), start


def _read_start(model: Fitted, conditional_after: Any) -> float | None:
    if conditional_after is None:
        return None
    if model.spec.subdistribution:
        raise InputError(
            "conditional_after needs the chance of no event of any cause, which a Fine-Gray model lacks. Use "
            "CompetingRisks."
        )
    if isinstance(conditional_after, str) or np.ndim(conditional_after):
        raise InputError(
            "conditional_after must be one time for the whole population of a contrast. For a time of each subject's "
            "own, average their predictions."
        )
    return float(read_times(model, conditional_after, "conditional_after")[0])


@dataclass(frozen=True, eq=False)
class StandardisedCurves(Stored):
    """What a contrast's tables are made from, and what `pool` needs of it."""

    value: np.ndarray  # (target, value): the curve at `times.curve` and at `times.summary`, and then its area
    covariance: np.ndarray  # (target, value, value)
    times: ContrastTimes
    complete_df: float
    outcome_key: int | None

    @classmethod
    def of(cls, estimate: Estimate, times: ContrastTimes, model: Fitted) -> StandardisedCurves:
        assert estimate.covariance is not None
        return cls(estimate.value, estimate.covariance, times, complete_df(model), model.training.outcome_key)

    def at(self, curve_times: np.ndarray) -> Estimate:
        """The estimate, with the plotted curves at only these of their times."""
        is_kept = np.append(np.isin(self.times.curve, curve_times), np.ones(len(self.times.summary) + 1, bool))
        return Estimate.from_covariance(self.value[is_kept], self.covariance[is_kept])


@dataclass(frozen=True, repr=False, eq=False)
class Contrast(Stored, Displayed):
    """Survival standardised to a population (g-computation), with one variable set to each of `values`.

    Attributes
    ----------
    term : label
        The variable that is set.
    values : tuple
        Its values. The first is the reference.
    tau : float
        The horizon of the restricted means.
    summary : pandas.DataFrame
        ``measure``, ``value``, ``time``, ``estimate``, ``lower`` and ``upper``. The measures are "survival" and
        "rmst" for each value, and "survival difference" and "rmst difference" from the first. Intervals are 95%.
        With a `cause`, "incidence" and "time lost", the area under it, take the place of "survival" and "rmst".
    plot_data : pandas.DataFrame
        The same columns for survival and its difference, at times up to `tau`.
    notes : tuple of str
        What the population was, and any warnings.
    cause : label or None
        The cause whose cumulative incidence is standardised, or None for survival.
    conditional_after : float or None
        The time at which the population is taken to be free of events. `tau` and the tables' times count from there.
    """

    term: Label
    values: tuple[Any, ...]
    tau: float
    summary: pd.DataFrame
    plot_data: pd.DataFrame
    notes: tuple[str, ...]
    _time_name: str
    _stepped: bool  # the curve is read at every event time
    cause: Label | None = None
    conditional_after: float | None = None
    _event_free_at: float | None = None  # the later of `conditional_after` and the earliest entry, if after time zero
    _curves: StandardisedCurves | None = None  # None once pooled, or if stored by phtests 0.3.0

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes | np.ndarray:
        """Draw the standardised curves above their differences, with pointwise 95% confidence bands.

        Parameters
        ----------
        ax : matplotlib Axes, a pair of them, or None
            Where to draw. A single one gets only the differences. By default a new figure is made.

        Returns
        -------
        matplotlib Axes, or an array of them
            The panels that were drawn.
        """
        from ...plotting.model import plot_contrast

        return plot_contrast(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The contrast as plain values that ``json.dumps`` accepts.

        Returns
        -------
        dict
            ``term``, ``values``, ``tau``, ``summary`` and ``notes``, and any ``cause`` or ``conditional_after``.
        """
        names = ["term", "values", "tau", "summary", "notes"]
        names += [name for name in ("cause", "conditional_after") if getattr(self, name) is not None]
        return {name: json_ready(getattr(self, name)) for name in names}

    @property
    def _condition(self) -> str:
        return "" if self._event_free_at is None else f", given no event by {self._event_free_at:g}"

    def __repr__(self) -> str:
        last, end = self.summary.iloc[-1], self.tau + (self.conditional_after or 0.0)
        area = "mean survival to" if self.cause is None else f"time lost to cause {self.cause} by"
        limits = "no interval" if np.isnan(last["lower"]) else f"{last['lower']:.4g} to {last['upper']:.4g}"
        return (
            f"<{self.term} {show(self.values[-1])} against {show(self.values[0])}: {area} {end:g} "
            f"differs by {last['estimate']:.4g} ({limits}){self._condition}>"
        )

    def _blocks(self) -> list[Block]:
        curve = "survival" if self.cause is None else f"incidence of cause {self.cause}"
        heading = f"Standardised {curve} by {self.term}, against {show(self.values[0])}{self._condition}"
        return [("heading", heading), ("table", self.summary), *[("note", note) for note in self.notes]]


def _tables(
    values: Sequence[Any], times: ContrastTimes, estimate: Estimate, cause: Label | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary and the plot data. `estimate` is by (target, value), as in `StandardisedCurves`."""

    def table(measure: str, scale: Scale, targets: slice, at: Sequence[float] | np.ndarray) -> list[tuple[Any, ...]]:
        each = estimate[targets].on_scale(scale)
        measures = [(measure, values, each), (f"{measure} difference", values[1:], estimate[targets].differences())]
        return [
            (label, value, *row)
            for label, compared, part in measures
            for value, columns in zip(compared, np.transpose([part.value, *part.limits()], (2, 0, 1)), strict=True)
            for row in zip(at, *columns, strict=True)
        ]

    curve, area = ("survival", "rmst") if cause is None else ("incidence", "time lost")
    scale: Scale = "log-log" if cause is None else "cloglog"
    split, names = len(times.curve), ["measure", "value", "time", "estimate", "lower", "upper"]
    rows = table(curve, scale, slice(split, -1), times.summary) + table(area, "identity", slice(-1, None), [times.tau])
    plotted = table(curve, scale, slice(split), times.curve)
    return pd.DataFrame(rows, columns=names), pd.DataFrame(plotted, columns=names)


def tabulate(
    name: Label,
    values: Sequence[Any],
    times: ContrastTimes,
    estimate: Estimate,
    notes: Sequence[str],
    model: Fitted,
    training: CoxData,
    cause: Label | None,
) -> Contrast:
    """The contrast of `estimate`, with what its reader must know about the `training` rows of the cause's model."""
    event_free_at, conditions = _condition(times, training, cause)
    time_name = model.training.time_label + ("" if times.start is None else f" since {times.start:g}")
    if event_free_at is not None:
        time_name += f", given no event by {event_free_at:g}"
    return Contrast(
        name,
        tuple(values),
        times.tau,
        *_tables(values, times, estimate, cause),
        tuple(dict.fromkeys([*notes, *conditions, *training.design_notes])),
        time_name,
        times.has_every_event,
        cause,
        times.start,
        event_free_at,
        StandardisedCurves.of(estimate, times, model),
    )


def _condition(times: ContrastTimes, training: CoxData, cause: Label | None) -> tuple[float | None, list[str]]:
    """The time up to which the curves assume no event, and the notes on that. No hazard is known before any entry."""
    sample, start, notes = training.sample, times.start or 0.0, []
    if times.start is not None:
        notes.append(f"The estimates are conditional on no event by {start:g}. Times and tau count from there.")
    if sample.entry is None:
        return times.start, notes
    by_stratum = pd.Series(sample.entry).groupby(
        np.zeros(len(sample.entry)) if sample.stratum is None else sample.stratum
    )
    earliest, latest = by_stratum.min().agg(["min", "max"])
    if earliest > start:
        first_event = sample.time[sample.event].min()
        n_at_risk = int(np.sum((sample.entry < first_event) & (sample.time >= first_event)))
        area = "the restricted means count the time before as survived" if cause is None else "no time is lost before"
        notes.append(
            f"Nobody entered before {earliest:g}, so the estimates are conditional on no event by then, and {area}. "
            f"The first event had {counted(n_at_risk, 'row')} at risk. If that is few, choose a later start with "
            "conditional_after=."
        )
    if latest > max(earliest, start):
        notes.append(
            f"In some stratum nobody entered before {latest:g}. A stratum's curve is conditional on no event by its "
            f"own first entry; conditional_after={latest:g} gives all the same start."
        )
    return (float(earliest) if earliest > start else times.start), notes


def pooled_contrast(contrasts: Sequence[Contrast]) -> Contrast:
    """One contrast from each imputed data set, pooled untransformed so that differences stay differences."""
    first, each = contrasts[0], [contrast._curves for contrast in contrasts if contrast._curves is not None]
    if len(contrasts) == 1:
        return first
    shared = reduce(np.intersect1d, [curves.times.curve for curves in each])  # weights can move the plotted times
    estimate = rubin([curves.at(shared) for curves in each], min(curves.complete_df for curves in each))
    summary, plot_data = _tables(first.values, replace(each[0].times, curve=shared), estimate, first.cause)
    notes = (f"Pooled over {len(each)} imputed data sets.", *pooled_notes([contrast.notes for contrast in contrasts]))
    return replace(first, summary=summary, plot_data=plot_data, notes=notes, _curves=None)


def contrast(
    model: Fitted,
    training: CoxData | None,
    term: Any,
    data: Any,
    values: Any,
    when: ContrastTimes,
    roles: dict[str, Any],
) -> Contrast:
    """`roles` has the arguments sample_weight, id, weight_type, strata and offset."""
    training = rows_for_intervals(model, training, data)
    model = model.with_variable(term)
    name, values = model.variable(term), read_values(model, term, values)
    rows = Rows(model, data, "data", training)
    sampling, notes = read_sampling(rows, "Incidence" if model.spec.subdistribution else "Survival", **roles)
    settings = settings_of(rows, name, values)
    populations = [[rows.population(roles["strata"], roles["offset"], setting)] for setting in settings]
    with recorded_warnings() as warnings:
        for (population,), setting in zip(populations, settings, strict=True):
            rows.warn_if_extrapolating(population, when.reported, setting)
        warn_if_no_population(training)
        warn_if_unsupported_values(rows, name, values, warnings)
        warn_if_imprecise(model, name, values)

    estimate = standardise([model], [likelihood_of(model, training)], populations, sampling, None, *when.targets)
    if model.spec.subdistribution:  # what is standardised is one minus the incidence
        estimate = replace(
            estimate, value=np.append(np.ones(len(estimate.value) - 1), when.tau)[:, None] - estimate.value
        )
    require_finite(name, estimate)
    estimate, infinite = without_infinite_effects(estimate, model, training, name, values)
    notes += [*warnings, *levels_note(model, name, values), *infinite]
    return tabulate(name, values, when, estimate, notes, model, training, model.spec.cause)


def require_different(name: Any, values: Any) -> None:
    if np.ndim(values) != 1 or len(set(values)) != len(values) or len(values) < 2:
        raise InputError(f"values must hold two or more different values of {name!r}; got {values!r}.")


def read_values(model: Fitted, term: Any, values: Any) -> list[Any]:
    if values is not None:
        require_different(model.variable(term), values)
    return model.compared(term, values, "values")


def settings_of(rows: Rows, name: Any, values: list[Any]) -> list[dict[Hashable, Any]]:
    """For each value, the variables that it fixes in every row. Call `rows.population` first, for the strata."""
    encoder = rows.model.spec.design.encoder
    one_row = [encoder.variables_at(name, [value], "values") for value in values]
    settings = [{variable: value.repeat(rows.size) for variable, value in row.items()} for row in one_row]
    return [encoder.with_dependents(setting, rows.variables) for setting in settings]


def levels_note(model: Fitted, name: Any, values: list[Any]) -> list[str]:
    """A note, if the values stand for levels of another variable."""
    variable, levels = model.spec.design.encoder.as_level_comparison(name, values)
    return [] if variable == name else [f"This compares {variable} {show(levels[-1])} with {show(levels[0])}."]


def warn_if_no_population(training: CoxData) -> None:
    if reason := why_no_population(training):
        is_for_fixed_values = training.covariates_change and not training.events_recur
        meaning = " They are what the model implies for covariates that never change." if is_for_fixed_values else ""
        hint = " The subjects were inferred from the rows' times; to be sure, pass id= to fit."
        warn(
            f"In the model's data {reason}, so these curves are not the survival or incidence of any population."
            f"{meaning} Report hazard ratios instead.{hint if training.subjects.inferred else ''}"
        )


def _is_covariate(model: Fitted, name: Any) -> bool:
    return name in model.training.variables and not model.stratifies(name)


def warn_if_unsupported_values(rows: Rows, name: Any, values: list[Any], already_said: list[str]) -> None:
    """Each value needs training rows near it, across the population's values of any interacting variable."""
    model, settings = rows.model, list[dict[Hashable, Any]]()
    if not _is_covariate(model, name):
        return
    design = replace(model.spec.design, variables=rows.variables)
    for other in model.interacting(name):
        column, is_number = design.values_of(other), model.training.variables[other].span is not None
        if not is_number and model.training.variables[name].span is None:
            continue  # `Rows.warn_if_extrapolating` looks at every combination of levels
        spread = np.nanquantile(np.asarray(column, float), [0.25, 0.75], method="lower") if is_number else column
        settings += [{other: value} for value in pd.Series(spread).dropna().unique().tolist()]
    for given in settings or [{}]:
        reason = support(model, name, values, supported_setting(model, name, values, given)).reason
        if reason and not any(reason in warning for warning in already_said):
            warn_if_unsupported([reason])
            return


def warn_if_imprecise(model: Fitted, name: Any, values: list[Any]) -> None:
    """The delta method fails for an effect that the data hardly bound. An infinite one has a warning of its own."""
    for value in values[1:] if _is_covariate(model, name) else []:
        pair = [values[0], value]
        log_ratio = log_hazard_ratio([model], name, pair, supported_setting(model, name, pair))
        if np.isfinite(log_ratio.variance[0]) and (reason := imprecision(*np.exp(log_ratio.limits())[:, 0])):
            warn(
                f"The hazard ratio of {name} {show(value)} against {show(values[0])} is not estimable: {reason}. The "
                "differences rest on it, and their intervals are unreliable."
            )


def require_finite(name: Any, estimate: Estimate) -> None:
    if not np.isfinite([estimate.value, estimate.variance]).all():
        raise NotEstimableError(f"Some predicted hazards overflow. Keep the values of {name!r} to the training range.")


def without_infinite_effects(
    estimate: Estimate, model: Fitted, training: CoxData, name: Any, values: list[Any]
) -> tuple[Estimate, list[str]]:
    """The estimate with a NaN variance for the values whose log hazard ratio is infinite, and the notes on that."""
    if not model.estimates.flat_directions.size:
        return estimate, []
    if not (infinite := _infinite_effects(model, training, name, values)).any():
        return estimate, ["Some coefficient is infinite. The intervals take it as known, so they are too narrow."]
    where = "" if model.spec.cause is None else f" on cause {model.spec.cause}"
    note = (
        f"The effect of {name} {listing(values[k] for k in np.flatnonzero(infinite))}{where} is infinite: the events "
        "there are none, or all on one side. Its estimates are at that limit, and have no intervals."
    )
    warn(note)
    assert estimate.covariance is not None
    covariance = np.where(infinite | infinite[:, None], np.nan, estimate.covariance)
    return Estimate.from_covariance(estimate.value, covariance), [note]


def _infinite_effects(model: Fitted, training: CoxData, name: Any, values: list[Any]) -> np.ndarray:
    """Flags the values whose log hazard ratio is infinite, against a value at which events happen."""
    if not _is_covariate(model, name):
        return np.zeros(len(values), bool)
    differences = model.differences(name, [_value_with_events(model, training, name), *values], {}, "values")
    mean_functions = model.functions(model.training.percentiles).mean(axis=0)
    return np.isinf(model.estimate(differences[:, model.estimates.column] * mean_functions)[1])


def _value_with_events(model: Fitted, training: CoxData, name: Any) -> Any:
    """The variable's typical value; or, if that is a level without events, the level with most."""
    variable, design = model.training.variables[name], training.design
    if not variable.discrete or not (name in design.variables or name in design.encoder.dummies):
        return variable.typical
    events = pd.Series(np.asarray(design.values_of(name), object)[training.sample.event]).value_counts()
    return variable.typical if variable.typical in events.index.tolist() else events.index[0]
