"""Survival curves and restricted means, standardised to a population, for each value of one variable."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.confidence import Z95
from ..._core.display import Block, Displayed, json_ready
from ..._core.errors import InputError, NotEstimableError, listing, recorded_warnings, warn
from ..._counts.curves import probability_interval
from ..._input import coding
from ..._input.columns import Column
from ..._input.ordering import LOOSEST_TIE
from ..._stored import Stored
from ..._thresholds.curves import SURE_LINKS
from .._design.data import CoxData
from .._design.subjects import continuing, may_continue
from .._design.variables import show
from .fitted import Fitted
from .new_rows import Rows, read_times
from .standardised import Population, Sampling, standardise
from .training_rows import likelihood_of, rows_for_intervals

_CURVE_POINTS = 40  # spaced by events, and as many by time; each costs a pass over the training rows
_MAY_BE_SPLIT = (
    "Many rows enter just as another is censored, and each is taken as a subject. If these are start-stop rows, that "
    "gives long survivors too much weight: pass the subjects' identifier as cluster, or one row for each as data."
)


@dataclass(frozen=True, repr=False, eq=False)
class Contrast(Stored, Displayed):
    """Survival averaged over a population, with one variable set to each of `values`.

    Attributes
    ----------
    summary : pandas.DataFrame
        ``measure``, ``value``, ``time``, ``estimate``, ``lower`` and ``upper``. The measures are "survival" and
        "rmst" for each value, and "survival difference" and "rmst difference" from the first. Intervals are 95%.
        With a `cause`, "incidence" and "time lost", the area under it, take the place of "survival" and "rmst".
    plot_data : pandas.DataFrame
        The same columns for survival and its difference, at times up to `tau`.
    """

    term: Any
    values: tuple[Any, ...]
    tau: float
    summary: pd.DataFrame
    plot_data: pd.DataFrame
    notes: tuple[str, ...]
    _time_name: str
    _stepped: bool  # the curve is read at every event time
    cause: Any = None

    def plot(self, ax: Any = None) -> Any:
        """Two panels: the standardised curves, and their differences, with pointwise 95% bands."""
        from ...plotting.model import plot_contrast

        return plot_contrast(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The contrast as plain values that ``json.dumps`` accepts."""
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


def contrast(
    model: Fitted, kept: CoxData | None, term: Any, data: Any, values: Any, times: Any, tau: Any, extras: dict[str, Any]
) -> Contrast:
    kept = rows_for_intervals(model, kept, data)
    model = model.naming(term)
    name, values = model.variable(term), read_values(model, term, values)
    rows = Rows(model, data, "data", kept)
    sampling, notes = sampling_of(rows, extras, "Incidence" if model.subdistribution else "Survival")
    settings = settings_of(rows, name, values)
    populations = [rows.population(extras["strata"], extras["offset"], fixed) for fixed in settings]
    when = When.of([model], times, tau)
    with recorded_warnings() as doubts:
        for people, fixed in zip(populations, settings, strict=True):
            rows.doubt(people, np.append(when.times, when.end), fixed)

    fits, by_model = [likelihood_of(model, kept)], [[people] for people in populations]
    estimates, covariances = standardise([model], fits, by_model, sampling, None, np.r_[when.grid, when.times], when.end)
    if model.subdistribution:  # what is standardised is one minus the incidence
        estimates = np.append(np.ones(len(estimates) - 1), when.end)[:, None] - estimates
    refuse_overflow(name, estimates, covariances)
    notes += [*doubts, *spelt_out(model, name, values), *blank_unbounded(model, kept, name, values, covariances)]
    return tabulated(name, values, when, estimates, covariances, notes, model.time_name, model.cause)


def require_different(name: Any, values: Any) -> None:
    if np.ndim(values) != 1 or len(set(values)) != len(values) or len(values) < 2:
        raise InputError(f"values must hold two or more different values of {name!r}; got {values!r}.")


def read_values(model: Fitted, term: Any, values: Any) -> list[Any]:
    if values is not None:
        require_different(model.variable(term), values)
    return model.compared(term, values, "values")


def settings_of(rows: Rows, name: Any, values: list[Any]) -> list[dict[Any, Any]]:
    """For each value, the variables that it fixes in every row. Call `rows.population` first, for the strata."""
    encoder = rows.model.shell.encoder
    one_row = [encoder.valued(name, [value], "values") for value in values]
    settings = [{variable: value.repeat(rows.size) for variable, value in row.items()} for row in one_row]
    return [encoder.following(fixed, rows.variables) for fixed in settings]


def spelt_out(model: Fitted, name: Any, values: list[Any]) -> list[str]:
    """A note, if the values stand for levels of another variable."""
    whole, levels = model.shell.encoder.spelt_out(name, values)
    return [] if whole == name else [f"This compares {whole} {show(levels[-1])} with {show(levels[0])}."]


class When(NamedTuple):
    """The times of a contrast: those of its curves, those of its summary, and the horizon of its means."""

    grid: np.ndarray
    times: np.ndarray
    end: float
    stepped: bool  # the grid has every event time

    @classmethod
    def of(cls, models: list[Fitted], times: Any, tau: Any) -> "When":
        """The first model's events space the grid."""
        model, jumps = models[0], np.unique(np.concatenate([one.baseline.time for one in models]))
        end = float(jumps[-1]) if tau is None else coding.as_time_point("tau", tau, model.in_days)
        times = np.array([end]) if times is None else read_times(model, times)
        for argument, latest in (("tau", end), ("times", times.max())):
            if latest > model.follow_up * (1 + LOOSEST_TIE):
                raise InputError(f"{argument} is beyond follow-up, which ends at {model.follow_up:g}. Choose earlier.")
        if len(jumps := jumps[jumps <= end]) <= 2 * _CURVE_POINTS:
            return cls(np.unique([0.0, *jumps, end]), times, end, True)
        by_events = model.percentiles[:: -(-len(model.percentiles) // _CURVE_POINTS)]
        return cls(np.union1d(by_events[by_events <= end], np.linspace(0, end, _CURVE_POINTS)), times, end, False)


def refuse_overflow(name: Any, estimates: np.ndarray, covariances: np.ndarray) -> None:
    if not np.isfinite(estimates).all() or not np.isfinite(covariances).all():
        raise NotEstimableError(f"Some predicted hazards overflow. Keep the values of {name!r} to the training range.")


def blank_unbounded(model: Fitted, kept: CoxData, name: Any, values: list[Any], covariances: np.ndarray) -> list[str]:
    """Takes the intervals from values whose effect is infinite, in place. Returns the notes."""
    where = "" if model.cause is None else f" on cause {model.cause}"
    if name in model.variables and not model.stratifies(name) and (unbounded := _unbounded(model, kept, name, values)):
        note = (
            f"The effect of {name} {listing(values[k] for k in unbounded)}{where} is infinite: the events there are "
            "none, or all on one side. Its estimates are at that limit, and have no intervals."
        )
        warn(note)
        covariances[:, unbounded, :] = covariances[:, :, unbounded] = np.nan
        return [note]
    if model.flat.size:
        return ["Some coefficient is infinite. The intervals take it as known, so they are too narrow."]
    return []


def tabulated(
    name: Any,
    values: list[Any],
    when: When,
    estimates: np.ndarray,
    covariances: np.ndarray,
    notes: list[str],
    time_name: str,
    cause: Any,
) -> Contrast:
    """The targets are the curve at `when.grid` and at `when.times`, and then the area under it."""
    curve, area = ("survival", "rmst") if cause is None else ("incidence", "time lost")

    def table(targets: slice, measure: str, at: np.ndarray) -> pd.DataFrame:
        return _table(measure, list(values), at, estimates[targets], covariances[targets])

    parts = [table(slice(len(when.grid), -1), curve, when.times), table(slice(-1, None), area, np.array([when.end]))]
    summary, curves = pd.concat(parts, ignore_index=True), table(slice(len(when.grid)), curve, when.grid)
    return Contrast(name, tuple(values), when.end, summary, curves, tuple(notes), time_name, when.stepped, cause)


def _with_events(model: Fitted, kept: CoxData, name: Any) -> Any:
    """The variable's typical value; or, if that is a level without events, the level with most."""
    variable, design = model.variables[name], kept.design
    if not variable.discrete or not (name in design.variables or name in design.encoder.dummies):
        return variable.typical
    events = pd.Series(np.asarray(design.values_of(name), object)[kept.sample.event]).value_counts()
    return variable.typical if variable.typical in events.index.tolist() else events.index[0]


def _unbounded(model: Fitted, kept: CoxData, name: Any, values: list[Any]) -> list[int]:
    """The places of the values whose hazard has no bound, against that of a value at which events happen."""
    if not model.flat.size:
        return []
    rows = model.differences(name, [_with_events(model, kept, name), *values], {}, "values")
    errors = model.estimate(rows[:, model.column] * model.functions(model.percentiles).mean(axis=0))[1]
    return np.flatnonzero(np.isinf(errors)).tolist()


def sampling_of(rows: Rows, extras: dict[str, Any], what: str) -> tuple[Sampling, list[str]]:
    people = rows.population(extras["strata"], extras["offset"])
    weights = rows.columns("sample_weight", extras["sample_weight"], lambda own: [own.sample.weight])
    clusters = rows.columns("cluster", None, lambda own: [own.cluster])
    weight = np.ones(rows.size) if weights is None else coding.as_weights(weights[0])
    unit = coding.crossed(clusters) if clusters else np.arange(rows.size) if (weight % 1).any() else None
    (later, meeting), by = _later_rows(rows, people, clusters, weight), "" if weights is None else ", by their weights"
    notes = [f"{what} is averaged over {rows.size:,} rows{by}."]
    if later.any():
        notes = [f"{what} is averaged over {np.count_nonzero(~later):,} subjects{by}, each as in its first row."]
    if np.mean(meeting & ~later) >= SURE_LINKS:
        notes.append(_MAY_BE_SPLIT)
        warn(_MAY_BE_SPLIT)
    if weights is None and "sample_weight" in rows.model.uses:
        notes.append("The model is weighted, but data has no column of weights, so its rows count equally.")
    return Sampling(np.where(later, 0.0, weight), unit), notes


def _later_rows(
    rows: Rows, people: Population, clusters: list[Column] | None, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flags the start-stop rows that carry on an earlier one, and those that might."""
    none = np.zeros(rows.size, bool)
    if "entry" not in rows.model.uses:
        return none, none
    if (kept := rows.kept) is not None and (sample := kept.sample).entry is not None:
        unit = kept.cluster if kept.subject is None else kept.subject
        later = none if kept.census is None else kept.census == 0
        return later, may_continue(sample.entry, sample.time, sample.event, unit)
    entry, time, event = (rows.columns(key, None, tuple) for key in ("entry", "durations", "events"))
    if entry is None or time is None:
        return none, none
    failed = (
        none if event is None else np.asarray(event[0].values == (1 if rows.model.cause is None else rows.model.cause))
    )
    unit = coding.crossed(clusters) if clusters else None
    traits = [*people.x, people.stratum, people.offset, weight]
    spans = coding.as_numbers(entry[0]), coding.as_numbers(time[0]), failed, unit
    return continuing(*spans, traits), may_continue(*spans)


def _table(
    measure: str, values: list[Any], times: np.ndarray, estimates: np.ndarray, covariances: np.ndarray
) -> pd.DataFrame:
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    reach = Z95 * np.sqrt(variances)
    lower, upper = estimates - reach, estimates + reach
    if measure == "survival":
        lower, upper = probability_interval(estimates, np.sqrt(variances))
    elif measure == "incidence":
        upper, lower = (1 - end for end in probability_interval(1 - estimates, np.sqrt(variances)))
    lower, upper = np.where(np.isnan(variances), np.nan, [lower, upper])  # a chance of 0 or 1 would keep its limits
    differences = estimates - estimates[:, :1]
    spread = Z95 * np.sqrt(np.maximum(variances + variances[:, :1] - 2 * covariances[:, 0], 0))
    kinds = [
        (measure, 0, estimates, lower, upper),
        (f"{measure} difference", 1, differences, differences - spread, differences + spread),
    ]
    rows = [
        (label, values[k], time, estimate[t, k], low[t, k], high[t, k])
        for label, first, estimate, low, high in kinds
        for k in range(first, len(values))
        for t, time in enumerate(times)
    ]
    return pd.DataFrame(rows, columns=["measure", "value", "time", "estimate", "lower", "upper"])
