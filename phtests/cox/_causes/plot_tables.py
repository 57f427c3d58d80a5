"""The numbers behind the plots of `check`: effects over time, and functional forms."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._core.confidence import Estimate
from .._design.splines import PLOTTED_QUANTILES
from .._design.variables import variable_quantiles
from .._likelihood.partial import Likelihood
from .._model.comparisons import imprecision
from .._scores.curve_trials import linear_coefficient, spline_frame
from .._scores.effects import Effects
from .contrasts import ModelContrasts
from .kinds.curve import Nonlinearity
from .records import Record
from .scope import Candidate
from .selection import Selection

_ESTIMATES = ["coefficient", "lower", "upper", "constant"]


def effects_over_time(
    contrasts: ModelContrasts, fit: Likelihood, records: dict[Hashable, list[Record]], violations: list[Hashable]
) -> pd.DataFrame:
    """Each log hazard ratio over time: from the repaired model if that made it vary, else from smoothed residuals.

    Each term's `records` run by comparison and then by period. A curve is blank where its record is withheld.
    """
    model, terms, frames = contrasts.model, list(records), []
    residual_effects = Effects.of_contrasts(fit, {term: contrasts.of_term(term).rows for term in terms})
    for term in terms:
        compared, frame = contrasts.of_term(term), residual_effects.smoothed([term])
        index = frame["column"].to_numpy(int) - residual_effects.terms[term][0]  # of each row's comparison
        log_ratios = frame[_ESTIMATES].to_numpy()
        is_fitted = model.time_basis_key(term) is not None and (
            term in violations or contrasts.given.time_basis_key(term) is None
        )
        if is_fitted:
            rows = compared.rows[index]
            over_time = model.functions(frame["time"].to_numpy()) * rows[:, model.estimates.column]
            estimate = Estimate.from_standard_error(*model.estimate(over_time))
            average = model.estimate(contrasts.time_averaged(model, rows))[0]
            log_ratios = np.column_stack([estimate.value, *estimate.limits(), average])
        admitted = np.reshape([one.admitted for one in records[term]], (len(compared.comparisons), -1))
        period = np.searchsorted([one.end for one in records[term][: admitted.shape[1]]], frame["time"])
        log_ratios = np.where(admitted[index].any(axis=1, keepdims=True), log_ratios, np.nan)
        log_ratios[~admitted[index, period] | _is_imprecise(log_ratios[:, 1], log_ratios[:, 2]), :3] = np.nan
        log_ratios[~admitted[index].all(axis=1), 3] = np.nan  # the average would include what is withheld
        per_unit = log_ratios / compared.units[index, None]
        per_unit[:, 1:3] = np.sort(per_unit[:, 1:3], axis=1)  # negative units swap the limits
        frame[_ESTIMATES] = per_unit
        frame["column"] = [compared.names[k] for k in index]
        frame["comparison"] = [compared.comparisons[k].label for k in index]
        frames.append(frame.assign(units=compared.units[index], fitted=is_fitted))
    return pd.concat(frames, ignore_index=True)


def _is_imprecise(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Flags the points of a band, on the log scale, at which a record would be withheld for its width."""
    return np.array([imprecision(1.0, width) is not None for width in np.exp(upper - lower)], bool)


def functional_forms(
    selection: Selection, contrasts: ModelContrasts, records: dict[Hashable, list[Record]]
) -> tuple[pd.DataFrame, dict[Hashable, float]]:
    """Each continuous term's curve, and its adjusted p-value. A curve that was not fitted is a one-step estimate."""
    models, final = selection.models, selection.final
    rows, nonlinearity = models.scope.base.plain(), models.kinds["curve"]
    assert isinstance(nonlinearity, Nonlinearity)

    selected = {one.subject: term.p_values.adjusted for one, term in selection.selected.items() if one.kind == "curve"}
    p_values = dict(sorted(selected.items(), key=lambda item: item[1]))
    frames = [_fitted_curve(selection, contrasts, term) for term in p_values]
    for term, curve in nonlinearity.next_curves(final).items():
        if term in p_values or (test := nonlinearity.score_tests(final).get(term)) is None:
            continue
        if term in contrasts.model.spec.extension.curves:
            frames.append(_fitted_curve(selection, contrasts, term))
        else:
            slope = linear_coefficient(models.scope.initial.fit, rows.design, term)
            frame = spline_frame(rows, term, slope, final.fit, (curve, test))
            is_withheld = term in records and not any(one.admitted for one in records[term])
            blank = is_withheld | _is_imprecise(frame["lower"].to_numpy(), frame["upper"].to_numpy())
            frame.loc[blank, ["log_hazard_ratio", "lower", "upper"]] = np.nan
            frames.append(frame)
        if (candidate := Candidate("curve", term)) in selection.negligible:  # not worth another fit
            p_values[term] = nonlinearity.screening_p_value(final, term)
        else:
            p_values[term] = models.p_values(final, candidate).adjusted
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), p_values


def _fitted_curve(selection: Selection, contrasts: ModelContrasts, term: Hashable) -> pd.DataFrame:
    scope, model = selection.models.scope, contrasts.model
    rows, name = scope.base.plain(), model.variable(term)
    if model.training.variables[name].discrete:  # levels that the model codes as scores
        return spline_frame(rows, term, linear_coefficient(scope.initial.fit, rows.design, term), selection.final.fit)
    quantiles = variable_quantiles(rows, name, PLOTTED_QUANTILES)
    values = np.unique([*quantiles, *np.linspace(quantiles[0], quantiles[-1], len(quantiles) // 2)])
    points = [contrasts.records(one, [])[0] for one in contrasts.against_median(term, name, values.tolist())]
    logs = np.log([(one.estimate, one.lower, one.upper) if one.admitted else (np.nan,) * 3 for one in points])
    return pd.DataFrame(
        {
            "term": [term] * len(values),
            "variable": [name] * len(values),
            "value": values,
            **dict(zip(("log_hazard_ratio", "lower", "upper"), logs.T, strict=True)),
            "line": np.log([one.as_given for one in points]),
            "share": np.interp(values, quantiles, PLOTTED_QUANTILES),
        }
    )
