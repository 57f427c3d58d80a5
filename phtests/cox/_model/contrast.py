"""Standardised survival or incidence, and the area under it, for each value of one variable."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.aliases import Label
from ..._core.confidence import Estimate, Scale
from ..._core.display import Block, Displayed, json_ready
from ..._core.errors import InputError, NotEstimableError, listing, recorded_warnings, warn
from ..._input import coding
from ..._input.ordering import LOOSEST_TIE
from ..._stored import Stored
from .._design.data import CoxData
from .._design.variables import show
from .fitted import Fitted
from .new_rows import Rows, read_times
from .population import read_sampling
from .standardised import standardise
from .training_rows import likelihood_of, rows_for_intervals

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

_CURVE_POINTS = 40  # spaced by events, and as many by time; each costs a pass over the training rows


class ContrastTimes(NamedTuple):
    """The times of a contrast's plotted curves and of its summary, and the horizon of its areas."""

    curve: np.ndarray
    summary: np.ndarray
    tau: float
    has_every_event: bool  # among the times of the curves

    @classmethod
    def read(cls, models: list[Fitted], times: Any, tau: Any) -> ContrastTimes:
        """From the user's arguments. The first model's events space the curves."""
        training = models[0].training
        events = np.unique(np.concatenate([model.estimates.baseline.time for model in models]))
        tau = float(events[-1]) if tau is None else coding.as_time_point("tau", tau, training.in_days)
        times = np.array([tau]) if times is None else read_times(models[0], times)
        for argument, latest in (("tau", tau), ("times", times.max())):
            if latest > training.follow_up * (1 + LOOSEST_TIE):
                raise InputError(
                    f"{argument} is beyond follow-up, which ends at {training.follow_up:g}. Choose earlier."
                )
        if len(events := events[events <= tau]) <= 2 * _CURVE_POINTS:
            return cls(np.unique([0.0, *events, tau]), times, tau, True)
        by_events = training.percentiles[:: -(-len(training.percentiles) // _CURVE_POINTS)]
        return cls(np.union1d(by_events[by_events <= tau], np.linspace(0, tau, _CURVE_POINTS)), times, tau, False)

    @property
    def points(self) -> np.ndarray:
        """Every time at which the curves are estimated."""
        return np.append(self.curve, self.summary)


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
    # What the tables are made from. It is by (target, value): the curve at `_times.points`, and then its area.
    _estimate: Estimate | None = None
    _times: ContrastTimes | None = None

    def _with_estimate(self, estimate: Estimate, notes: Sequence[str]) -> Contrast:
        """The same comparison from another estimate, such as one pooled over imputed data sets."""
        assert self._times is not None
        return tabulate(self.term, self.values, self._times, estimate, notes, self._time_name, self.cause)

    def _stored_fields(self) -> dict[str, Any]:
        """A stored contrast is finished, so it needs only its tables."""
        return {name: value for name, value in vars(self).items() if name not in ("_estimate", "_times")}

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
            ``term``, ``values``, ``tau``, ``summary`` and ``notes``, and ``cause`` if there is one.
        """
        names = ("term", "values", "tau", "summary", "notes", *(() if self.cause is None else ("cause",)))
        return {name: json_ready(getattr(self, name)) for name in names}

    def __repr__(self) -> str:
        last = self.summary.iloc[-1]
        area = "mean survival to" if self.cause is None else f"time lost to cause {self.cause} by"
        limits = "no interval" if np.isnan(last["lower"]) else f"{last['lower']:.4g} to {last['upper']:.4g}"
        return (
            f"<{self.term} {show(self.values[-1])} against {show(self.values[0])}: {area} {self.tau:g} "
            f"differs by {last['estimate']:.4g} ({limits})>"
        )

    def _blocks(self) -> list[Block]:
        curve = "survival" if self.cause is None else f"incidence of cause {self.cause}"
        heading = f"Standardised {curve} by {self.term}, against {show(self.values[0])}"
        return [("heading", heading), ("table", self.summary), *[("note", note) for note in self.notes]]


def tabulate(
    name: Label,
    values: Sequence[Any],
    times: ContrastTimes,
    estimate: Estimate,
    notes: Sequence[str],
    time_name: str,
    cause: Label | None,
) -> Contrast:
    """`estimate` is by (target, value). The targets are the curve at `times.points`, and then the area under it."""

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
    tables = (
        pd.DataFrame(rows, columns=names),
        pd.DataFrame(table(curve, scale, slice(split), times.curve), columns=names),
    )
    return Contrast(
        name, tuple(values), times.tau, *tables, tuple(notes), time_name, times.has_every_event, cause, estimate, times
    )


def contrast(
    model: Fitted,
    training: CoxData | None,
    term: Any,
    data: Any,
    values: Any,
    times: Any,
    tau: Any,
    roles: dict[str, Any],
    like: Contrast | None = None,
) -> Contrast:
    """`roles` has the arguments sample_weight, strata and offset. With `like`, the values and times are its own."""
    training = rows_for_intervals(model, training, data)
    model = model.with_variable(term)
    name, values = model.variable(term), read_values(model, term, values if like is None else like.values)
    rows = Rows(model, data, "data", training)
    sampling, notes = read_sampling(rows, "Incidence" if model.spec.subdistribution else "Survival", **roles)
    settings = settings_of(rows, name, values)
    populations = [[rows.population(roles["strata"], roles["offset"], setting)] for setting in settings]
    when = ContrastTimes.read([model], times, tau) if like is None or like._times is None else like._times
    with recorded_warnings() as warnings:
        for (population,), setting in zip(populations, settings, strict=True):
            rows.warn_if_extrapolating(population, np.append(when.summary, when.tau), setting)

    estimate = standardise(
        [model], [likelihood_of(model, training)], populations, sampling, None, when.points, when.tau
    )
    if model.spec.subdistribution:  # what is standardised is one minus the incidence
        estimate = replace(estimate, value=np.append(np.ones(len(when.points)), when.tau)[:, None] - estimate.value)
    require_finite(name, estimate)
    estimate, infinite = without_infinite_effects(estimate, model, training, name, values)
    notes += [*warnings, *levels_note(model, name, values), *infinite]
    return tabulate(name, values, when, estimate, notes, model.training.time_name, model.spec.cause)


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
    if name not in model.training.variables or model.stratifies(name):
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
