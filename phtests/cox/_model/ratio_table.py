"""The table of a fitted model's hazard ratios: which comparisons and periods it has, and how it is shown."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input.coding import as_time_point
from .._design.time_functions import Periods
from .._design.variables import show
from .comparisons import (
    ALL_FOLLOW_UP,
    Period,
    imprecision,
    linear_combinations,
    mean_functions,
    support,
    supported_quantiles,
    supported_setting,
    through_risk_score,
    without_events,
)
from .fitted import Fitted

COLUMNS = ["term", "comparison", "period", "hazard_ratio", "lower", "upper", "note"]
THROUGHOUT = "throughout"
NOT_ESTIMABLE = "not estimable"

OWN_RATIOS = "For each variable's own, see the records of check, or fit time_varying= in place of together="

_PLAIN_UNIT = (0.5, 50.0)  # interquartile ranges for which a ratio per unit can be read from two decimals


class Comparison(NamedTuple):
    """One value of a variable against another. The log hazard ratio is `scale` times that between the two."""

    label: str
    values: list[Any]
    given: dict[Hashable, Any]
    difference: np.ndarray  # (extended column,)
    scale: float | None = None  # for a slope


def hazard_ratios(
    models: Sequence[Fitted], periods: Any = None, at: Any = None, names: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """The models share a basis, so the first defines the comparisons for all."""
    model, rows = models[0], []
    cuts, chosen = _read_cuts(model, periods), _read_values(model, at)
    for name in names or model.effects:
        for comparison in comparisons_of(model, name, chosen):
            if reason := through_risk_score(model, name):
                note = f"{NOT_ESTIMABLE}: {reason}. {OWN_RATIOS}"
                rows.append((name, comparison.label, THROUGHOUT, np.nan, np.nan, np.nan, note))
                continue
            for label, period in periods_of(model, comparison.difference, cuts).items():
                rows.append((name, comparison.label, label, *_ratio(models, name, comparison, period)))
    return pd.DataFrame(rows, columns=COLUMNS)


def _read_cuts(model: Fitted, periods: Any) -> list[float] | None:
    if periods is None:
        return None
    if np.ndim(periods) != 1:
        raise InputError(f"periods must be a list of the times that divide follow-up, such as [365]; got {periods!r}.")
    cuts = [as_time_point("Each time in periods", cut, model.training.in_days) for cut in periods]
    if any(a >= b for a, b in pairwise(cuts)):
        raise InputError(f"The times in periods must increase; got {cuts}. Sort them, and give each once.")
    return cuts


def _read_values(model: Fitted, at: Any) -> dict[Hashable, list[Any]]:
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise InputError(f"at must be a dict, such as {{'age': [50, 40, 70]}}; got {at!r}.")
    chosen = {}
    for term, values in at.items():
        if model.whole(name := model.variable(term)) != name:
            raise InputError(f"at has {term!r}, which is a level of {model.whole(name)!r}. Give that one's levels.")
        if np.ndim(values) != 1 or len(values) < 2:
            raise InputError(f"at[{term!r}] must be two values or more, the reference first; got {values!r}.")
        chosen[name] = model.compared(term, values, "at")
    return chosen


def comparisons_of(model: Fitted, name: Hashable, chosen: dict[Hashable, list[Any]]) -> list[Comparison]:
    variable = model.training.variables[name]
    is_free = name not in chosen and not variable.discrete  # a number, whose values are ours to choose
    is_slope = is_free and model.is_linear(name)
    values = chosen.get(name) or (_curve_values(model, name) if is_free and not is_slope else variable.values)
    if not (partners := _partners(model, name, values)):
        return list(_against_reference(model, name, values, {}, is_slope))

    comparisons: dict[str, Comparison] = {}
    for compared in [values] if is_free else [[values[0], value] for value in values[1:]]:
        sides = [] if is_free else compared  # a number's values can follow the setting instead
        for other in partners:
            for value in chosen.get(other) or _partner_values(model, name, sides, other):
                setting = supported_setting(model, name, sides or [variable.typical], {other: value})
                given = {partner: model.fixed(name, setting)[partner] for partner in partners}
                within = compared
                if is_free and support(model, name, compared, given).reason:
                    probabilities = [0.25, 0.75] if is_slope else [0.5, 0.1, 0.9]
                    within = _as_shown(model, name, supported_quantiles(model, name, [{other: value}], probabilities))
                for one in _against_reference(model, name, within if len(within) > 1 else compared, given, is_slope):
                    comparisons.setdefault(one.label, one)
    return list(comparisons.values())


def _against_reference(
    model: Fitted, name: Hashable, values: list[Any], given: dict[Hashable, Any], is_slope: bool
) -> Iterator[Comparison]:
    where = ", at " + ", ".join(f"{other} {show(value)}" for other, value in given.items()) if given else ""
    for value, difference in zip(values[1:], model.differences(name, values, given, "at"), strict=True):
        pair = [values[0], value]
        if is_slope:
            spread = float(np.ptp(model.training.variables[name].values))
            unit = 1.0 if _PLAIN_UNIT[0] <= spread <= _PLAIN_UNIT[1] else 10.0 ** np.floor(np.log10(spread))
            label = "per unit" if unit == 1 else f"per {show(float(unit))} units"
            yield Comparison(label + where, pair, given, difference, unit / (value - values[0]))
        else:
            yield Comparison(f"{show(value)} vs {show(values[0])}{where}", pair, given, difference)


def _as_shown(model: Fitted, name: Hashable, values: Sequence[float]) -> list[float]:
    """The distinct values, rounded as the table shows them if that keeps them apart and inside the data."""
    least, most = model.training.variables[name].extremes or (-np.inf, np.inf)
    rounded = [short if least <= (short := float(show(float(value)))) <= most else value for value in values]
    return list(dict.fromkeys(rounded if len(set(rounded)) == len(set(values)) else values))


def _curve_values(model: Fitted, name: Hashable) -> list[float]:
    """The median, and then the 10th and 90th percentiles; or the quartiles, if those are not known or are tied."""
    variable, counted = model.training.variables[name], model.training.tabulation
    outer = None if counted is None else counted.bins[name].outer_deciles
    values = _as_shown(model, name, [variable.typical, *(outer or variable.values)])
    return values if len(values) > 1 else _as_shown(model, name, variable.values)


def _partners(model: Fitted, name: Hashable, values: list[Any]) -> list[Hashable]:
    """The interacting variables. A pipeline's step, such as a rotation, can read many without any interaction."""
    if model.spec.design.encoder.pipeline is None:
        return model.interacting(name)

    def matters(other: Hashable) -> bool:
        first, *rest = (model.differences(name, values, {other: v}, "at") for v in variables[other].values)
        return not np.allclose(rest, first, atol=1e-6 * np.abs(first).max())

    variables = model.training.variables
    return list(filter(matters, model.interacting(name)))


def _partner_values(model: Fitted, name: Hashable, sides: list[Any], other: Hashable) -> list[Any]:
    """A factor's levels. For a number, its quartiles: overall, or else where the `sides` of a comparison overlap."""
    variable = model.training.variables[other]
    if variable.discrete:
        return variable.values
    quartiles = _as_shown(model, other, variable.values)
    settings = (supported_setting(model, name, sides, {other: value}) for value in quartiles)
    if sides and any(support(model, name, sides, setting).reason for setting in settings):
        shared = supported_quantiles(model, other, [{name: side} for side in sides], [0.25, 0.75])
        return _as_shown(model, other, shared) or quartiles
    return quartiles


def periods_of(model: Fitted, difference: np.ndarray, cuts: list[float] | None) -> dict[str, Period]:
    """By label: the user's periods, or the effect's own, or else thirds of the events. One, if it is constant."""
    terms = model.spec.extended_terms
    timings = [timing for term, timing in model.spec.extension.timings.items() if difference[terms[term]].any()]
    if timings and cuts is None:
        cuts = sorted({cut for timing in timings if isinstance(timing, Periods) for cut in timing.cuts})
        cuts = cuts or thirds_of_events(model)
    if not timings or not cuts:
        return {"averaged over follow-up" if timings else THROUGHOUT: ALL_FOLLOW_UP}
    return dict(zip(Periods(cuts).labels(), pairwise([-np.inf, *cuts, np.inf]), strict=True))


def thirds_of_events(model: Fitted) -> list[float]:
    """Round times that divide the events into about three equal parts."""
    counted, times = model.training.tabulation, model.training.percentiles
    times, events = (times, np.arange(1, len(times) + 1)) if counted is None else (counted.times, counted.events)
    exact = times[np.searchsorted(events, events[-1] * np.array([1, 2]) / 3)]
    gap = min(exact[0], np.ptp(exact) or exact[0])
    rounded = exact.round(-int(np.floor(np.log10(gap / 2)))) if gap > 0 else exact
    return [float(cut) for cut in np.unique(rounded) if times[0] <= cut < times[-1]]


def _ratio(
    models: Sequence[Fitted], name: Hashable, comparison: Comparison, period: Period
) -> tuple[float, float, float, str]:
    """The hazard ratio and its limits, and a note. They are NaN if the rules of `comparisons` withhold them."""
    model, (_, values, given, difference, scale) = models[0], comparison
    estimate = linear_combinations(models, (mean_functions(model, period) * difference[model.estimates.column])[None])
    # A slope needs rows at one place or the other, and is judged between its quartiles, whatever its unit.
    behind = [support(model, name, sides, given, period) for sides in (zip(values) if scale else [values])]
    reasons = [one.reason for one in behind]
    log_ratio = np.concatenate([estimate.value, *estimate.limits()])
    with np.errstate(over="ignore"):
        reason = reasons[0] if all(reasons) else imprecision(*np.exp(log_ratio[1:] * max(scale or 1.0, 1.0)))
    if reason := reason or without_events(model, name, values, behind[0]):
        return np.nan, np.nan, np.nan, f"{NOT_ESTIMABLE}: {reason}"
    ratio, lower, upper = np.exp(log_ratio * (scale or 1.0))
    return ratio, lower, upper, _held_fixed(model, name)


def _held_fixed(model: Fitted, name: Hashable) -> str:
    """A note if the user's own columns include products, which the model cannot move with their factors."""
    products = model.spec.design.encoder.products
    if name in products:
        return f"its factors {listing(products[name])} are held fixed"
    dependent = [product for product, factors in products.items() if name in map(model.whole, factors)]
    return f"its product {listing(dependent)} is held fixed" if dependent else ""


def ratio_text(ratio: float, lower: float, upper: float) -> str:
    """As in "1.52 (1.10 to 2.09)": two decimals, and more only if a limit or the interval would vanish."""
    if np.isnan(ratio):
        return NOT_ESTIMABLE
    smallest = min(lower, upper - lower) or 1.0
    decimals = int(np.clip(-np.floor(np.log10(smallest)), 2, 6))
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(ratio, lower, upper, n=decimals)


def shown(table: pd.DataFrame, heading: str) -> tuple[pd.DataFrame, list[str]]:
    """The table as it is printed, without repeated labels, and its notes."""
    new_term = table["term"].ne(table["term"].shift())
    columns = {
        "comparison": table["comparison"].where(new_term | table["comparison"].ne(table["comparison"].shift()), ""),
        "period": table["period"],
        f"{heading} (95% CI)": list(map(ratio_text, table["hazard_ratio"], table["lower"], table["upper"])),
    }
    if (table["period"] == THROUGHOUT).all():
        del columns["period"]
    frame = pd.DataFrame(columns).set_axis(pd.Index(table["term"].map(str).where(new_term, ""), name="term"))
    notes = [
        f"For {', '.join(dict.fromkeys(map(str, rows['term'])))}, {note}."
        for note, rows in table[table["note"] != ""].groupby("note", sort=False)
    ]
    return frame, notes
