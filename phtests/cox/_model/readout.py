"""The tables, notes and plot data of a fitted model. A list of models holds one for each imputed data set."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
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
from ..._thresholds.design import CEILING_SUBJECTS
from .._design.extension import SCORE
from .._design.splines import Units
from .._design.time_functions import Periods, TimeSpline
from .._design.variables import show
from .anova import anova, anova_notes
from .comparisons import (
    imprecision,
    linear_combinations,
    mean_functions,
    support,
    supported_setting,
    through_risk_score,
    without_events,
)
from .fitted import Fitted
from .new_rows import read_times, warn_if_unsupported
from .ratio_table import OWN_RATIOS, THROUGHOUT, hazard_ratios, periods_of, ratio_text, shown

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
    if np.isfinite(estimates.risk_ceiling):
        messages.append(f"Predictions are capped at the highest risk that {CEILING_SUBJECTS} training subjects reach.")
    if model.spec.extension.score is not None:
        messages.append(
            "The effects change together, through the plain model's risk score. Use the model for predictions and "
            "contrasts: it does not estimate how any one variable's hazard ratio changes."
        )
    if model.spec.penalised:
        messages.append(
            "The model is penalised, so its estimates are shrunk and its intervals are descriptive, as are its tests."
        )
    return messages


def measure(model: Fitted) -> str:
    return "subdistribution hazard ratio" if model.spec.subdistribution else "hazard ratio"


def knots(model: Fitted) -> pd.DataFrame:
    """A row for each spline: its term, what it is a spline in, and its knots in the term's units or as times."""
    extension, rows = model.spec.extension, []
    for term, curve in extension.curves.items():
        positions = curve.knots if curve.origin is None else np.exp(curve.knots) + curve.origin
        scale = str(term) if curve.origin is None else curve.names[0]
        rows.append((term, scale, curve.placed or _units(model, term).from_column(positions)))
    if extension.score is not None and len(extension.score.knots) > 2:
        rows.append((SCORE, SCORE, extension.score.knots))
    for term, timing in extension.timings.items():
        if isinstance(timing, TimeSpline):
            scale = "the proportion of events by each time" if timing.placed is None else "time"
            rows.append((term, scale, timing.placed or np.interp(timing.knots, timing.fractions, timing.times)))
    tidy = [(term, scale, [float(f"{knot:.10g}") for knot in np.round(at, 12)]) for term, scale, at in rows]
    return pd.DataFrame(tidy, columns=["term", "spline_in", "knots"])


def _units(model: Fitted, term: Hashable) -> Units:
    """How a pipeline has rescaled the variable that has this term's name."""
    variable, design = model.training.variables.get(term), model.spec.design
    if variable is None or variable.span is None:
        return Units()
    variables = model.rows_at(term, np.linspace(*variable.span, 5).tolist(), {}, "at")
    return Units.of(replace(design, columns=design.encoder.columns(variables), variables=variables), term)


def blocks(models: Sequence[Fitted], all_notes: tuple[str, ...]) -> list[Block]:
    """The facts, the hazard ratios and the tests, each with its notes; then the knots and the model's own notes."""
    model = models[0]
    strata = "" if model.training.strata is None else f", {len(model.training.strata):,} strata"
    ties = model.spec.ties if model.spec.ties == "grouped" else model.spec.ties.capitalize()
    facts = {"Data": f"{model.training.n_rows:,} rows, {model.training.n_events:,.10g} events{strata}"}
    if len(models) == 1:
        heading = "Fine-Gray model" if model.spec.subdistribution else "Flexible Cox model"
        facts["Log-likelihood"] = f"{model.estimates.log_likelihood:.2f}, {ties} ties"
    else:
        name = "Fine-Gray model" if model.spec.subdistribution else "Cox model"
        heading = f"{name}, pooled over {len(models)} imputed data sets"
    facts["Variance"] = "sandwich" if model.spec.robust else "model"

    ratios, ratio_notes = shown(hazard_ratios(models), measure(model))
    if "period" in ratios:
        averaged = not all(isinstance(timing, Periods) for timing in model.spec.extension.timings.values())
        average = " A ratio that changes within a period is averaged over its events, on the log scale."
        unit = model.training.time_unit or f"the units of {model.training.time_name}"
        ratio_notes.insert(0, f"Periods are in {unit}.{average * averaged}")
    tests, problems = anova(models)
    test_notes = [*problems, *anova_notes(models, tests)]
    if model.spec.extension.has_splines:
        test_notes.append("The splines' knots are in knots_, and all the coefficients in summary.")
    return [
        ("heading", heading),
        ("facts", facts),
        ("table", ratios),
        *(("note", note) for note in ratio_notes),
        ("text", "Joint Wald tests:" if len(models) == 1 else "Joint Wald tests, pooled as F tests:"),
        ("table", tests.loc[:, tests.notna().any()]),
        *(("note", note) for note in (*test_notes, *all_notes)),
    ]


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
    is_per_unit_only = at is None and _is_per_unit_only(model, term)
    if through_risk_score(model, term if is_per_unit_only else model.variable(term)):
        warn(
            f"The effects change together, so this hazard ratio of {term} follows the risk score's, at fixed values of "
            f"the other variables, and its interval can be much too narrow. {OWN_RATIOS}."
        )
    if is_per_unit_only:
        unit = np.eye(len(model.spec.extended_names))[model.spec.extended_terms[term][0]]
        return _over_time(models, unit, times).rename_axis(columns=f"{term}: one unit")

    name = model.variable(term)
    if at is not None and (np.ndim(at) != 1 or len(at) != 2):
        raise InputError(f"at must be a pair of values of {name!r}, the reference first; got {at!r}.")
    variable, per_unit = model.training.term_values.get(term, model.training.variables[name]), False
    values = model.compared(term, at, "at")
    if at is None and not variable.discrete and (per_unit := model.is_linear(name)):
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


def _ratio_curve(models: Sequence[Fitted], name: Hashable) -> pd.DataFrame:
    """The hazard ratio against the median, over the variable's range, averaged over time."""
    model, variable = models[0], models[0].training.variables[name]
    assert variable.span is not None
    grid = np.union1d(np.linspace(*variable.span, _CURVE_POINTS), np.linspace(variable.span[0], variable.typical, 15))
    rows = model.differences(name, [variable.typical, *grid], {}, "at")
    contrasts = rows[:, model.estimates.column] * mean_functions(model)
    return pd.DataFrame({"value": grid, **_hazard_ratios(models, contrasts)})


def forest_rows(table: pd.DataFrame) -> pd.DataFrame:
    """A table of hazard ratios as the forest plot takes it."""
    text = list(map(ratio_text, table["hazard_ratio"], table["lower"], table["upper"]))
    return table.assign(period=table["period"].replace(THROUGHOUT, ""), text=text)


def _shared_change_panel(models: Sequence[Fitted], times: np.ndarray) -> dict[str, Any]:
    """The hazard ratio for one unit of the risk score, over its average in time: all that `together` lets change."""
    model = models[0]
    is_score = model.estimates.column == model.spec.extended_terms[SCORE][0]
    contrasts = (model.functions(times) - mean_functions(model)) * is_score
    curves = {SCORE: pd.DataFrame({"time": times, **_hazard_ratios(models, contrasts)})}
    title = "Risk score: one unit, relative to its average over time"
    return {"kind": "time", "title": title, "curves": curves, "percentiles": model.training.percentiles}


def panels(models: Sequence[Fitted]) -> list[dict[str, Any]]:
    """A panel for each time-varying effect and each nonlinear one, and a forest plot of the other hazard ratios."""
    model, constant = models[0], []
    result: list[dict[str, Any]] = []
    cuts = model.spec.extension.cuts
    times = np.unique([*model.training.percentiles, *cuts, *np.nextafter(cuts, np.inf)])
    if model.spec.extension.score is not None:
        result.append(_shared_change_panel(models, times))
    for name in model.effects:
        variable = model.training.variables[name]
        if through_risk_score(model, name):
            continue
        given = supported_setting(model, name, variable.values)
        rows = model.differences(name, variable.values, given, "at")
        if changes := (np.ptp(model.functions(times), axis=0) * rows[:, model.estimates.column]).any():
            curves = {}
            for value, row in zip(variable.values[1:], rows, strict=True):
                curve, behind = _over_time(models, row, times), support(model, name, [variable.values[0], value], given)
                curve.loc[~curve["time"].between(behind.first, behind.last), curve.columns[1:]] = np.nan
                pair = [variable.values[0], value]
                periods = periods_of(model, row, None).values() if variable.span is None else ()
                for period in periods:
                    if without_events(model, name, pair, support(model, name, pair, given, period)):
                        curve.loc[curve["time"].between(*period, inclusive="right"), curve.columns[1:]] = np.nan
                curves[show(value)] = curve
            title = comparison(model, name, variable.values, given)
            result.append({"kind": "time", "title": title, "curves": curves, "percentiles": model.training.percentiles})
        if not variable.discrete and not model.is_linear(name):
            title = f"{name}, against {show(variable.typical)}" + (", averaged over time" if changes else "")
            result.append({"kind": "curve", "title": title, "name": name, "curve": _ratio_curve(models, name)})
        elif not changes:
            constant.append(name)
    if constant:
        result.append({"kind": "forest", "rows": forest_rows(hazard_ratios(models, names=constant))})
    return result
