"""The tables, notes and plot data of a fitted model. A list of models holds one for each imputed data set."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..._core.confidence import PooledEstimate
from ..._core.display import Block
from ..._core.errors import InputError, listing, warn
from ..._core.words import joined
from ..._input.ordering import LOOSEST_TIE
from ..._thresholds.answers import NOTABLE_BLOCK_ERROR
from .._design.extension import SCORE
from .._design.variables import show
from .comparisons import imprecision, linear_combinations, support
from .fitted import Fitted
from .new_rows import read_times, warn_if_unsupported

_CURVE_POINTS = 60  # enough for a spline to look smooth


def _hazard_ratios(models: Sequence[Fitted], contrasts: np.ndarray) -> dict[str, np.ndarray]:
    return linear_combinations(models, contrasts).columns("hazard_ratio", exponentiate=True)


def summary(models: Sequence[Fitted]) -> pd.DataFrame:
    names = models[0].estimates.names
    estimate = linear_combinations(models, np.eye(len(names)))
    lower, upper = estimate.limits()
    with np.errstate(over="ignore"):
        columns = {
            "coef": estimate.value,
            "exp(coef)": np.exp(estimate.value),
            "se(coef)": estimate.standard_error,
            "coef lower 95%": lower,
            "coef upper 95%": upper,
            "exp(coef) lower 95%": np.exp(lower),
            "exp(coef) upper 95%": np.exp(upper),
        }
    if isinstance(estimate, PooledEstimate):
        test = {"t": estimate.statistic, "df": estimate.df, "p": estimate.p_value, "fmi": estimate.missing_information}
    else:
        test = {"z": estimate.statistic, "p": estimate.p_value}
    return pd.DataFrame(columns | test, index=pd.Index(names, name="covariate", tupleize_cols=False))


def unbounded_coefficient_notes(model: Fitted) -> list[str]:
    """Warnings for the coefficients that are infinite (monotone likelihood) or not identified."""
    values = model.estimate(np.eye(len(model.estimates.names)))[0]
    fix = "The other coefficients are at their limits. Merge periods or levels, or set penalizer."
    problems = {
        "infinite: the events there are all on one side": np.isinf(values),
        "unknown: it does not vary among those at risk": np.isnan(values),
    }
    return [
        f"The coefficient of {listing(compress(model.estimates.names, flags))} is {problem}. {fix}"
        for problem, flags in problems.items()
        if flags.any()
    ]


def _added_term_name(kind: str, subject: Any) -> str:
    if kind == "interaction":
        return f"{subject[0]}:{subject[1]}"
    return {"time": "{} over time", "curve": "curve({})", "rows": "outlying({})"}[kind].format(
        "risk score" if subject == SCORE else subject
    )


def notes(model: Fitted) -> list[str]:
    """How the model was approximated, shrunk or winsorised."""
    estimates = model.estimates
    messages = [
        f"The function of time of {term!r} is held constant on {len(estimates.baseline.ends):,} blocks. Its root mean "
        f"square error is {100 * error:.2g}% of its standard deviation."
        for term, error in estimates.block_errors.items()
        if error > NOTABLE_BLOCK_ERROR
    ]
    if terms := estimates.shrinkages:
        effective_df = ", ".join(f"{_added_term_name(term.kind, term.subject)} {term.df:.1f}" for term in terms)
        messages.append(
            f"Each addition is shrunk towards the plain model. Their effective degrees of freedom: {effective_df}."
        )
    winsorised = [
        f"{name} outside {show(low)} to {show(high)}"
        for name, (low, high) in model.spec.extension.limits.items()
        if (low, high) != model.training.variables[name].extremes
    ]
    if winsorised:
        messages.append(f"Effects are held level for {joined(winsorised)}, where few rows are.")
    if model.spec.extension.score is not None:
        messages.append(
            "The effects change together, through the plain model's risk score, and each depends a little on the "
            "other variables. Hazard ratios are at their typical values, unless given= says otherwise."
        )
    if model.spec.penalised:
        messages.append("The model is penalised, so its estimates are shrunk and its intervals are descriptive.")
    return messages


def blocks(model: Fitted, all_notes: tuple[str, ...]) -> list[Block]:
    strata = "" if model.training.strata is None else f", {len(model.training.strata):,} strata"
    ties = model.spec.ties if model.spec.ties == "grouped" else model.spec.ties.capitalize()
    facts = {
        "Data": f"{model.training.n_rows:,} rows, {model.training.n_events:,.10g} events{strata}",
        "Log-likelihood": f"{model.estimates.log_likelihood:.2f}, {ties} ties",
        "Variance": "sandwich" if model.spec.robust else "model",
    }
    table = summary([model]).drop(columns=["coef lower 95%", "coef upper 95%"])
    if model.spec.extension.has_splines:
        all_notes += ("A spline's coefficients mean little one by one: read hazard_ratio() or plot().",)
    heading = "Fine-Gray model" if model.spec.subdistribution else "Flexible Cox model"
    return [("heading", heading), ("facts", facts), ("table", table), *(("note", n) for n in all_notes)]


def _is_linear(model: Fitted, name: Hashable) -> bool:
    """Whether every column of the model is linear in this numeric variable."""
    variable = model.training.variables[name]
    terms = [described for term, described in model.training.term_values.items() if model.variable(term) == name]
    low, high = variable.span or variable.values
    values = np.unique([*np.linspace(low, high, 4), *(value for term in terms for value in term.values)])
    slopes = model.differences(name, values.tolist(), {}, "at") / (values[1:, None] - values[0])
    return np.allclose(slopes, slopes[-1], rtol=1e-6, atol=1e-6 * np.abs(slopes).max())


def comparison(model: Fitted, name: Hashable, values: list[Any], given: Mapping[Hashable, Any]) -> str:
    """As in "age: 62 against 45, at sex 1"."""
    fixed = model.fixed(name, given)
    others = [f"{other} {show(fixed[other])}" for other in model.interacting(name)]
    name, values = model.spec.design.encoder.as_level_comparison(name, values)
    which = show(values[1]) if len(values) == 2 else "each level"
    words = f"{name}: {which} against {show(values[0])}"
    return f"{words}, at {', '.join(others)}" if others else words


def _over_time(models: Sequence[Fitted], difference: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    """The hazard ratio at each time between two rows whose extended columns differ by `difference`."""
    contrasts = models[0].functions(times) * difference[models[0].estimates.column]  # (time, coefficient)
    return pd.DataFrame({"time": times, **_hazard_ratios(models, contrasts)})


def _is_per_unit_only(model: Fitted, term: Any) -> bool:
    """Whether no two values of one variable isolate the term, as for a product, or a step beside a linear term."""
    if (
        not isinstance(term, Hashable)
        or term in (*model.training.variables, SCORE)
        or len(model.spec.extended_terms.get(term, ())) != 1
    ):
        return False
    described = model.training.term_values.get(term)
    return len(model.spec.design.encoder.reads.get(term, ())) != 1 or (
        described is not None and described.discrete and len(described.values) == 2
    )


def _default_times(model: Fitted) -> np.ndarray:
    """The deciles of the event times, and at least one time in each period."""
    cuts = model.spec.extension.cuts
    deciles = np.quantile(model.training.percentiles, np.arange(1, 10) / 10, method="inverted_cdf")
    in_last_period: Any = model.training.percentiles[-1:] if cuts and deciles[-1] <= max(cuts) else []
    return np.unique([*deciles, *cuts, *in_last_period])


def hazard_ratio(
    models: Sequence[Fitted], term: Any, times: Any, at: Any, given: Mapping[Hashable, Any]
) -> pd.DataFrame:
    """The models share a basis, so the first defines the comparison for all."""
    model = models[0].with_variable(term)
    times = read_times(model, _default_times(model) if times is None else times)
    if at is None and _is_per_unit_only(model, term):
        unit = np.eye(len(model.spec.extended_names))[model.spec.extended_terms[term][0]]
        return _over_time(models, unit, times).rename_axis(columns=f"{term}: one unit")

    name = model.variable(term)
    if at is not None and (np.ndim(at) != 1 or len(at) != 2):
        raise InputError(f"at must be a pair of values of {name!r}, the reference first; got {at!r}.")
    variable, per_unit = model.training.term_values.get(term, model.training.variables[name]), False
    values = model.compared(term, at, "at")
    if at is None and not variable.discrete and (per_unit := _is_linear(model, name)):
        values = [values[0], values[0] + 1]
    rows = model.rows_at(name, values, given, "at")
    problems = model.extrapolations(rows, times, name)
    for other in models[1:]:  # a combination of levels can be empty in only some imputations
        problems += model.with_training(cells=other.with_variable(term).training.cells).extrapolations(
            rows, times, name
        )
    end = model.training.follow_up
    if not problems and model.whole(name) in model.changing and times.max() > end * (1 + LOOSEST_TIE):
        problems = [f"time {times.max():g} is past the end of follow-up, {end:g}"]
    changes = model.whole(name) in model.changing
    for value in values[1:] if not problems else ():
        for time in {times.min(), times.max()} if changes else [None]:
            problems += filter(None, [support(model, name, [values[0], value], given, at=time).reason])
    warn_if_unsupported(list(dict.fromkeys(problems)))
    frames = [_over_time(models, row, times) for row in model.differences(name, values, given, "at")]
    for value, frame in zip(values[1:], frames, strict=True):
        reasons = [imprecision(*limits) for limits in zip(frame["lower"], frame["upper"], strict=True)]
        if not problems and (wide := [k for k, reason in enumerate(reasons) if reason]):
            when = f" at time {times[wide[0]]:g}" if changes else ""
            what = comparison(model, name, [values[0], value], given)
            warn(f"The hazard ratio for {what} is not estimable{when}: {reasons[wide[0]]}.")
    if len(frames) > 1:
        frames = [frame.assign(level=[level] * len(frame)) for frame, level in zip(frames, values[1:], strict=True)]
    label = comparison(model, name, values, given)
    label = label.replace(f"{show(values[1])} against {show(values[0])}", "one unit", 1) if per_unit else label
    return pd.concat(frames, ignore_index=True).rename_axis(columns=label)


def _ratio_curve(model: Fitted, name: Hashable, weights: np.ndarray) -> pd.DataFrame:
    """The hazard ratio against the median, over the variable's range. `weights` multiply the coefficients."""
    variable = model.training.variables[name]
    assert variable.span is not None
    grid = np.union1d(np.linspace(*variable.span, _CURVE_POINTS), np.linspace(variable.span[0], variable.typical, 15))
    rows = model.differences(name, [variable.typical, *grid], {}, "at")
    return pd.DataFrame({"value": grid, **_hazard_ratios([model], rows[:, model.estimates.column] * weights)})


def panels(model: Fitted) -> list[dict[str, Any]]:
    """A panel for each time-varying effect and each nonlinear one, and a forest plot of the other hazard ratios."""
    result: list[dict[str, Any]] = []
    times, constant = model.training.percentiles, []
    average = model.functions(times).mean(axis=0)
    cuts = model.spec.extension.cuts
    times = np.unique([*times, *cuts, *np.nextafter(cuts, np.inf)])
    for name, variable in model.training.variables.items():
        if model.whole(name) != name or model.stratifies(name):
            continue
        rows, title = model.differences(name, variable.values, {}, "at"), comparison(model, name, variable.values, {})
        curves = {
            show(value): _blank_unsupported(model, name, [variable.values[0], value], _over_time([model], row, times))
            for value, row in zip(variable.values[1:], rows, strict=True)
        }
        changes = (np.ptp(model.functions(times), axis=0) * rows[:, model.estimates.column]).any()
        if changes:
            result.append({"kind": "time", "title": title, "curves": curves, "percentiles": model.training.percentiles})
        if not variable.discrete and not _is_linear(model, name):
            curve_title = f"{name}, against {show(variable.typical)}" + (", averaged over time" if changes else "")
            curve = _ratio_curve(model, name, average)
            result.append({"kind": "curve", "title": curve_title, "name": name, "curve": curve})
        elif not changes:
            constant += _constant_rows(model, name)
    if constant:
        result.append({"kind": "forest", "rows": pd.DataFrame(constant)})
    return result


def _constant_rows(model: Fitted, name: Hashable) -> list[dict[str, Any]]:
    """A row for each level, and for each value of a variable that it interacts with."""
    first, *others = model.training.variables[name].values
    any_time = model.training.percentiles[:1]
    partners = model.interacting(name)[:1]
    settings = [{other: value} for other in partners for value in model.training.variables[other].values] or [{}]
    return [
        {
            "label": comparison(model, name, [first, value], given),
            **_over_time([model], model.differences(name, [first, value], given, "at")[0], any_time).iloc[0],
        }
        for value in others
        for given in settings
        if model.overlap(name, [first, value], given).exists
    ]


def _blank_unsupported(model: Fitted, name: Hashable, pair: list[Any], ratios: pd.DataFrame) -> pd.DataFrame:
    """Sets the ratios to NaN at the times when either value had nobody at risk."""
    overlap = model.overlap(name, pair, {})
    ratios.loc[~ratios["time"].between(overlap.first, overlap.last), ["hazard_ratio", "lower", "upper"]] = np.nan
    return ratios
