"""The hazard ratio between two values of a variable over a period, and whether the data allow it to be quoted.

It needs *support*: training rows near both values, with the variables that interact with this one, or are nearly
collinear with it, held fixed. It also needs *precision*: a confidence interval that is not absurdly wide.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.confidence import Estimate
from ..._core.words import joined
from ..._input.ordering import LOOSEST_TIE
from ..._thresholds.design import STRAY_ROWS, TYPICAL_CELL_EVENTS, WIDEST_INTERVAL
from .._design.variables import show
from .fitted import Fitted
from .imputations import pooled_estimate
from .support import outside_range
from .tabulation import CrossTable, Tabulation

Period = tuple[float, float]  # (start, end]
Setting = Mapping[Hashable, Any]  # values of the other variables

ALL_FOLLOW_UP: Period = (-np.inf, np.inf)


def linear_combinations(models: Sequence[Fitted], contrasts: np.ndarray) -> Estimate:
    """contrasts @ coefficients, pooled over the models. `contrasts` is (combination, coefficient)."""
    return pooled_estimate([Estimate.from_standard_error(*model.estimate(contrasts)) for model in models], models[0])


def mean_functions(model: Fitted, period: Period = ALL_FOLLOW_UP) -> np.ndarray:
    """Each coefficient's function of time, averaged over the events in the period: (coefficient,)."""
    counted, (start, end) = model.training.tabulation, period
    grid = np.union1d(model.training.percentiles, model.spec.extension.cuts) if counted is None else counted.times
    times = np.append(grid[(grid > start) & (grid < end)], min(end, max(grid[-1], np.nextafter(start, np.inf))))
    weights = np.ones(len(times)) if counted is None else np.diff(counted.events_up_to([start, *times]))
    return np.average(model.functions(times), axis=0, weights=weights if weights.any() else None)


def log_hazard_ratio(
    models: Sequence[Fitted],
    name: Hashable,
    values: Sequence[Any],
    given: Setting | None = None,
    periods: Sequence[Period] = (ALL_FOLLOW_UP,),
) -> Estimate:
    """The log hazard ratio of `values[1]` against `values[0]`, averaged over the events in each period: (period,).

    There is a model for each imputed data set. Variables that are not `given` are at their typical values.
    """
    model = models[0].with_variable(name)
    difference = model.differences(name, list(values), given or {}, "at")[0, model.estimates.column]
    return linear_combinations(models, np.array([mean_functions(model, period) * difference for period in periods]))


def imprecision(lower: float, upper: float) -> str | None:
    """Why a hazard ratio with these confidence limits is not estimable, or None if it is."""
    if lower == 0 and upper == np.inf:
        return "the data do not bound it, as when one side has no events"
    if not upper <= WIDEST_INTERVAL * lower:
        return f"its 95% confidence interval spans more than a factor of {WIDEST_INTERVAL:g}"
    return None


def through_risk_score(model: Fitted, name: Hashable) -> str | None:
    """Why the model has no estimate of this variable's own hazard ratio, or None if it has one.

    Under `together`, a variable's ratio follows the risk score's curve and change over time, scaled by a weight that is
    taken as known. Neither that ratio nor its interval need be near what the data say of the variable itself.
    """
    design, score = model.spec.design, model.spec.extension.score
    if score is None:
        return None
    weighted = [term for term, positions in design.terms.items() if score.weights[positions].any()]
    if name not in weighted and model.whole(name) not in design.encoder.variables_in(weighted):
        return None
    return "the effects change together, so this model has one change for the risk score and none for a variable alone"


class Support(NamedTuple):
    """What stands behind a comparison. The counts are empty for a model that did not record them."""

    reason: str | None = None  # why the comparison is an extrapolation, as a clause; None if it is supported
    rows: tuple[float, ...] = ()  # near each value, over all of follow-up
    events: tuple[float, ...] = ()  # among those rows, in the period
    first: float = 0.0  # every side has somebody at risk from `first` to `last`
    last: float = np.inf


def support(
    model: Fitted,
    name: Hashable,
    values: Sequence[Any],
    given: Setting | None = None,
    period: Period = ALL_FOLLOW_UP,
    at: float | None = None,
) -> Support:
    """Whether each value has training rows near it, at risk in the `period`, or else `at` one time.

    Interacting variables are as `given`, or typical. The ratio does not depend on a variable that is only collinear,
    so any one value of that will do. The counts are from the table in which they are smallest.
    """
    counted, whole = model.training.tabulation, model.whole(name)
    if counted is None or whole not in counted.bins:
        return Support()
    sides, fixed = _sides(model, name, values), model.fixed(name, given or {})
    quoted = {other: fixed[other] for other in model.interacting(name)}
    results = []
    for table in (table for table in counted.tables if whole in table.codes):
        others = [other for other in table.codes if other != whole]
        if all(other in quoted for other in others):
            setting = {other: quoted[other] for other in others}
        else:
            setting = _best_setting(model, table, whole, sides, {}, {})
        result = _table_support(counted, table, whole, sides, setting, period if at is None else ALL_FOLLOW_UP, at)
        if result.reason and not setting.keys() <= quoted.keys():
            if others and not _table_support(counted, table, whole, sides, setting).reason:
                continue  # only this choice of a free value has nobody at risk
            result = result._replace(reason=f"{whole} hardly varies with {joined(list(map(str, others)))} held fixed")
        results.append(result)
    reasons = [
        problem
        for other, numbers in ({whole: sides} | {other: [value] for other, value in quoted.items()}).items()
        for problem in outside_range(
            other, model.training.variables[other], numbers, model.spec.extension.outlying.get(other)
        )
    ]
    reasons += [result.reason for result in results if result.reason]
    if not np.diff(counted.events_up_to(period))[0] > 0:
        reasons.append("the period has no events")
    fewest = min(results, key=lambda result: min(result.rows))
    first, last = max(result.first for result in results), min(result.last for result in results)
    return Support(reasons[0] if reasons else None, fewest.rows, fewest.events, first, last)


def without_events(model: Fitted, name: Hashable, values: Sequence[Any], behind: Support) -> str | None:
    """Why a ratio of two levels would be bounded only by smoothing or a penalty, or None if both have events."""
    if model.training.variables[name].span is not None:
        return None
    eventless = (value for value, count in zip(values, behind.events, strict=False) if not count)
    return next((f"{name} {show(value)} has no events in the period" for value in eventless), None)


def supported_setting(
    model: Fitted, name: Hashable, values: Sequence[Any], given: Setting | None = None
) -> dict[Hashable, Any]:
    """`given`, and values of the other interacting variables at which the comparison has many events on every side.

    They are the typical values unless those have far fewer. If no setting has support, `support` says so.
    """
    counted, whole, setting = model.training.tabulation, model.whole(name), dict(given or {})
    if counted is None or whole not in counted.bins:
        return setting
    sides, partners = _sides(model, name, values), set(model.interacting(name))
    for table in counted.tables:
        if whole in table.codes and len(table.codes) > 1 and table.codes.keys() - {whole} <= partners:
            settled = {model.whole(other) for other in setting}
            best = _best_setting(model, table, whole, sides, settled, model.fixed(name, setting))
            setting |= {other: value for other, value in best.items() if other not in settled}
    return setting


def supported_quantiles(
    model: Fitted, name: Hashable, settings: Sequence[Setting], probabilities: Sequence[float]
) -> list[Any]:
    """The distinct quantiles, roughly, of a number among the rows near each setting, where those rows overlap."""
    counted = model.training.tabulation
    tables = [] if counted is None else [one for one in counted.tables if one.codes.keys() >= {name, *settings[0]}]
    if counted is None or not tables:
        return []
    table, values = tables[0], counted.bins[name].values
    by_bin = [
        np.bincount(table.codes[name] + 1, table.rows * _near(counted, table, setting), len(values) + 1)[1:]
        for setting in settings
    ]
    shared = np.min(by_bin, axis=0).cumsum()
    positions = np.searchsorted(shared, shared[-1] * np.array(probabilities)) if shared[-1] else []
    return list(dict.fromkeys(values[k] for k in positions))


def _sides(model: Fitted, name: Hashable, values: Sequence[Any]) -> list[Any]:
    """The values of the whole variable that these values of `name`, which may be one dummy, stand for."""
    if (whole := model.whole(name)) not in model.spec.design.encoder.dummies:
        return list(values)
    return list(replace(model.spec.design, variables=model.rows_at(name, list(values), {}, "at")).values_of(whole))


def _near(counted: Tabulation, table: CrossTable, setting: Setting) -> np.ndarray:
    """Flags the cells that are near these values of some of the table's variables."""
    near = np.ones(len(table.rows), bool)
    for name, value in setting.items():
        bins = counted.bins[name]
        near &= np.append(bins.near(bins.codes(np.array([value], object))[0]), False)[table.codes[name]]
    return near


def _table_support(
    counted: Tabulation,
    table: CrossTable,
    name: Hashable,
    sides: list[Any],
    setting: Setting,
    period: Period = ALL_FOLLOW_UP,
    at: float | None = None,
) -> Support:
    is_number = {other: counted.bins[other].ranks is not None for other in table.codes}
    in_setting, reasons, rows, events, first, last = _near(counted, table, setting), [], [], [], 0.0, np.inf
    for value in sides:
        on_side = _near(counted, table, {name: value})
        near = on_side & in_setting
        rows.append(float(table.rows[near].sum()))
        interpolated = counted.events_between(table.events[near].sum(axis=0, dtype=float), *period)
        events.append(0.0 if table.has_no_events(near, *period) else interpolated)
        entry, leaving = table.first[near].min(initial=np.inf), table.last[near].max(initial=-np.inf)
        first, last = max(first, float(entry)), min(last, float(leaving))

        where = {name: value, **setting}
        label = " and ".join(f"{other} {'near ' * is_number[other]}{show(v)}" for other, v in where.items())
        if_independent = table.rows[on_side].sum() * table.rows[in_setting].sum() / table.rows.sum()
        if not near.any():
            reasons.append(f"no training row has {label}")
        elif any(is_number.values()) and rows[-1] < STRAY_ROWS * if_independent:
            reasons.append(f"hardly any training row has {label}")
        elif leaving <= period[0] or (at is not None and leaving * (1 + LOOSEST_TIE) < at):
            reasons.append(f"nobody with {label} was at risk after {leaving:g}")
        elif entry >= period[1] or (at is not None and entry > at):
            reasons.append(f"nobody with {label} was at risk before {entry:g}")
    return Support(reasons[0] if reasons else None, tuple(rows), tuple(events), first, last)


def _best_setting(
    model: Fitted, table: CrossTable, name: Hashable, sides: list[Any], settled: Any, fixed: Setting
) -> dict[Hashable, Any]:
    """The values of the table's other variables that maximise the fewest events, and then rows, on any side.

    Those that are `settled` keep their `fixed` values. Typical values are preferred, unless they have far fewer.
    """
    counted, described = model.training.tabulation, model.training.variables
    assert counted is not None
    kept = {other: fixed[other] for other in table.codes if other in settled}
    free = [other for other in table.codes if other != name and other not in kept]
    on_side = np.array([_near(counted, table, {name: value} | kept) for value in sides])  # (side, cell)
    behind = on_side * (table.events[:, -1] + table.rows / (table.rows.sum() + 1))  # rows only break ties

    def fewest(setting: Setting) -> float:
        return float((behind @ _near(counted, table, setting)).min())

    typical = {other: described[other].typical for other in free}
    occupied: Any = np.unique(np.array([table.codes[other][on_side[0]] for other in free]).T, axis=0) if free else []
    candidates = [
        {other: counted.bins[other].values[k] for other, k in zip(free, codes, strict=True)}
        for codes in occupied
        if codes.min() >= 0
    ]
    best = max([typical, *candidates], key=fewest)
    return kept | (typical if fewest(typical) >= TYPICAL_CELL_EVENTS * fewest(best) else best)
