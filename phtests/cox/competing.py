"""Cause-specific Cox models, joined into the cumulative incidence of each cause."""

from __future__ import annotations

import copy
import operator
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, WeightType
from .._core.display import Block, Displayed
from .._core.errors import InputError, listing, quoted, recorded_warnings, suggestion
from .._core.progress import Activity
from .._input.columns import as_frame, has_columns, is_frame
from .._stored import Stored
from ._design.data import CoxData
from ._model import contrast as contrasts
from ._model.contrast import Contrast, ContrastTimes
from ._model.fitted import Fitted
from ._model.hazards import TIME_ROUNDING, Hazards
from ._model.imputations import per_imputation
from ._model.new_rows import Rows
from ._model.population import read_sampling
from ._model.predictions import FitWithRows, Predictions
from ._model.standardised import standardise
from ._model.time_grid import HazardGrid, Population
from ._model.training_rows import likelihood_of, rows_for_intervals
from ._model.training_summary import weighted_count
from .flexible import FlexibleCox


class CompetingRisks(Stored, Displayed):
    """The cumulative incidence of each competing cause, from a cause-specific Cox model for each.

    The models' hazards are joined by Aalen and Johansen's formula, so the incidences and survival add up to one.

    Parameters
    ----------
    models : dict
        A fitted model for every cause, all on the same subjects. Each may have its own terms, strata and repair.
        After imputation, give a `PooledCox` for every cause, with the data sets in the same order.
    data : DataFrame, dict or None
        Needed for models that are not `FlexibleCox`, such as lifelines': the training frame, or one for each cause.
        In one frame, a lifelines model's column of events may hold the codes of all causes. Such models are fitted
        again, with Efron's ties.

    Attributes
    ----------
    models : dict
        A `FlexibleCox` or `PooledCox` for each cause, as it was when it was joined.

    See Also
    --------
    FlexibleCox : Fits each cause's model, or with ``hazard="subdistribution"`` Fine and Gray's model of one incidence.
    GrayTest : Compares the cumulative incidence of groups, without covariates.

    Examples
    --------
    >>> from phtests.datasets import load_rotterdam
    >>> data = load_rotterdam()
    >>> models = {k: FlexibleCox().fit("time", "event", ["age", "nodes"], cause=k, data=data) for k in (1, 2)}
    >>> CompetingRisks(models).predict_incidence(data[:2], [1826], cause=1).round(2).to_numpy().tolist()
    [[0.29, 0.27]]
    """

    def __init__(self, models: Mapping[Label, Any], data: FrameLike | Mapping[Label, FrameLike] | None = None) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            raise InputError("models must be a dict with a fitted model for each of two or more causes: {1: a, 2: b}.")
        frames = data if isinstance(data, Mapping) and set(data) == set(models) else dict.fromkeys(models, data)
        self.models = {cause: _as_joinable(cause, model, frames[cause]) for cause, model in models.items()}
        if len({len(model._fits) for model in self.models.values()}) > 1:
            raise InputError("models are pooled over different numbers of data sets. Fit every cause to all of them.")
        for fits in self._imputations:
            _check_together(dict(zip(self.models, fits, strict=True)))

    @property
    def _imputations(self) -> list[tuple[FitWithRows, ...]]:
        """The fits by imputed data set and cause. Without imputation there is one data set."""
        return list(zip(*(model._fits for model in self.models.values()), strict=True))

    def _position(self, cause: Any) -> int:
        if not isinstance(cause, Hashable) or cause not in self.models:
            raise InputError(f"cause={quoted(cause)} has no model. {suggestion(cause, self.models)}")
        return list(self.models).index(cause)

    def predict_incidence(
        self,
        X: FrameLike,
        times: ArrayLike | None = None,
        *,
        cause: Label,
        conditional_after: ColumnLike | None = None,
    ) -> pd.DataFrame:
        """Each subject's cumulative incidence: the probability of having failed from the cause.

        Parameters
        ----------
        X : DataFrame
            A row for each subject, with the columns of every model, and any strata and offsets.
        times : array-like or None
            By default the event times of all causes.
        cause : label
            One of the keys of `models`.
        conditional_after : float, array-like, column name or None
            A time at which each subject is known to be free of every cause. `times` then count from there.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each subject.
        """
        return self._predict(X, times, self._position(cause), conditional_after)

    def predict_survival_function(
        self, X: FrameLike, times: ArrayLike | None = None, *, conditional_after: ColumnLike | None = None
    ) -> pd.DataFrame:
        """Each subject's probability of being free of every cause.

        Parameters
        ----------
        X : DataFrame
            A row for each subject, with the columns of every model, and any strata and offsets.
        times : array-like or None
            By default the event times of all causes.
        conditional_after : float, array-like, column name or None
            A time at which each subject is known to be free of every cause. `times` then count from there.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each subject.
        """
        return self._predict(X, times, None, conditional_after)

    def _predict(self, X: Any, times: Any, cause: int | None, conditional_after: Any) -> pd.DataFrame:
        """The mean over any imputed data sets, under which the probabilities still add up to one."""
        with recorded_warnings(), Activity("predict"):
            each = (
                _curves([fit.model for fit in fits], X, times, cause, conditional_after) for fits in self._imputations
            )
            total = reduce(operator.iadd, each)
        total /= len(self._imputations)
        return total

    def contrast(
        self,
        term: Label,
        data: FrameLike | Sequence[FrameLike],
        *,
        cause: Label,
        values: Sequence[Label] | None = None,
        times: ArrayLike | None = None,
        tau: float | None = None,
        conditional_after: float | None = None,
        id: ColumnsLike | None = None,
        sample_weight: ColumnLike | None = None,
        weight_type: WeightType = "auto",
    ) -> Contrast:
        """The cause's incidence, standardised to `data` (g-computation) with the term set to each value.

        Parameters
        ----------
        term : label
            One of the user's columns, or a term made from one. It is set in every model that has it, as a covariate
            or as a stratum.
        data : DataFrame
            The population, which need not be the training data. A subject with several start-stop rows counts once,
            as in its first row. For pooled models, a list of the imputed data sets, or one complete table.
        cause : label
            One of the keys of `models`.
        values : sequence or None
            The values to compare, of which the first is the reference. By default they are the levels, or the lower
            and upper quartiles.
        times : array-like or None
            Where the incidence is compared; by default at `tau`.
        tau : float or None
            The horizon of the time lost to the cause; by default the last event time.
        conditional_after : float, optional
            A time at which the whole population is taken to be free of every cause, such as an age. `times` and `tau`
            then count from there. With late entry, the default is conditional on no event before the earliest entry.
        id : array-like or column name, optional
            The subject of each row of `data`. By default the model's column for that.
        weight_type : {"auto", "frequency", "sampling"}, default "auto"
            What the population's weights mean. The model's own column of weights is read as it was in `fit`.
        sample_weight : array-like, column name or None
            The weights of the population. Needed only if `data` lacks the models' column of weights.

        Returns
        -------
        Contrast
            The incidence and the time lost for each value, and their differences, with 95% confidence intervals.
        """
        position, roles = self._position(cause), {"sample_weight": sample_weight, "id": id, "weight_type": weight_type}
        imputations, each = self._imputations, list[Contrast]()
        with np.errstate(all="ignore"), recorded_warnings(), Activity("contrast"):
            models = [fit.model for fit in imputations[0]]
            when = ContrastTimes.read([models.pop(position), *models], times, tau, conditional_after)
            for fits, population in zip(imputations, per_imputation(data, len(imputations)), strict=True):
                by_cause, values = dict(zip(self.models, fits, strict=True)), each[0].values if each else values
                each.append(_contrast(by_cause, cause, term, population, values, when, roles))
            return contrasts.pooled_contrast(each)

    @property
    def summary(self) -> pd.DataFrame:
        """Each model's coefficients, by cause and covariate."""
        return pd.concat({cause: model.summary for cause, model in self.models.items()}, names=["cause"])

    def remove_data(self) -> Self:
        """Forget the training rows. `contrast` then needs the training frame as its `data`.

        Returns
        -------
        CompetingRisks
            The object itself.
        """
        for model in self.models.values():
            model.remove_data()
        return self

    def __repr__(self) -> str:
        pooled = f", pooled over {count} imputed data sets" if (count := len(self._imputations)) > 1 else ""
        return f"<Competing risks: causes {listing(self.models)}{pooled}>"

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        pooled = f", pooled over {count} imputed data sets" if (count := len(self._imputations)) > 1 else ""
        for cause, model in self.models.items():
            blocks += [("heading", f"Cause {cause}{pooled}"), *model._blocks()[1:]]
        return blocks


def _curves(models: list[Fitted], X: Any, times: Any, cause: int | None, conditional_after: Any) -> pd.DataFrame:
    """Each row's incidence of the cause at this position in `models`, or with None its survival."""
    baselines, ties = [model.estimates.baseline for model in models], [model.spec.ties for model in models]
    by_cause = [Hazards([model], X, None, None, by_name=True) for model in models]
    first = by_cause[0]
    at = np.unique(np.concatenate([b.time for b in baselines])) if times is None else first.times(times)
    starts = None if conditional_after is None else first.by_row("conditional_after", conditional_after)
    for hazards in by_cause:
        if starts is None:
            hazards.warn_if_extrapolating(at)
        else:
            hazards.warn_if_extrapolating_after(starts, at)
    curves = np.empty((len(at), len(first.index)))
    for start in [None] if starts is None else np.unique(starts):  # rows that share a start share a grid
        if start is None:
            rows, grid = np.arange(len(first.index)), HazardGrid(baselines, ties, at)
        else:
            rows = np.flatnonzero(starts == start)
            grid = HazardGrid(baselines, ties, (at + start) * TIME_ROUNDING, start=start * TIME_ROUNDING)
        for batch in grid.batches([hazards.populations[0].take(rows) for hazards in by_cause], cause):
            curves[:, rows[batch.rows]] = batch.at(batch.curves.curve, grid.at).swapaxes(0, 1)
    return pd.DataFrame(curves, index=at, columns=first.index, copy=False)


def _contrast(
    fits: dict[Label, FitWithRows],
    cause: Label,
    term: Any,
    data: Any,
    values: Any,
    when: ContrastTimes,
    roles: dict[str, Any],
) -> Contrast:
    """The contrast in one data set. `roles` has the arguments sample_weight, id and weight_type."""
    position, models = list(fits).index(cause), [fit.model for fit in fits.values()]
    tables = [
        data if fit.model.spec.cause is not None else _with_flags(data, fit.model.spec.source.names.get("events"), key)
        for key, fit in fits.items()
    ]
    trainings = [rows_for_intervals(*fit, table) for fit, table in zip(fits.values(), tables, strict=True)]
    pairs = list(zip(models, trainings, strict=True))
    if any(model.with_variable(term) is not model for model in models):
        raise InputError(
            f"term={term!r} is a pipeline's output, which need not mean the same in every model. Name the "
            "column of data that it is made from."
        )
    _check_units(models, trainings)
    # The first model that has the term names its values, and the cause's own model comes first.
    order = sorted(range(len(models)), key=lambda j: j != position)
    lead = next((j for j in order if _has_covariate(models[j], term)), None)
    if lead is None:
        name, values = term, _stratum_values(models, term, values)
    else:
        name, values = models[lead].variable(term), contrasts.read_values(models[lead], term, values)
    rows = [
        Rows(model, table, "data", training, by_name=True)
        for (model, training), table in zip(pairs, tables, strict=True)
    ]
    for of_model in rows:
        of_model.population(None, None)  # which reads the strata
    sampling, notes = read_sampling(rows[position], "Incidence", **roles)
    fixed = {name} if lead is None else set(contrasts.settings_of(rows[lead], name, values)[0])
    with recorded_warnings() as warnings:
        by_model = [_populations(of_model, name, values, fixed, when.reported) for of_model in rows]
        contrasts.warn_if_no_population(trainings[position])
        for of_model in rows:
            contrasts.warn_if_unsupported_values(of_model, name, values, warnings)
        contrasts.warn_if_imprecise(models[position], name, values)
    notes += warnings

    likelihoods = [likelihood_of(model, training) for model, training in pairs]
    populations = [list(by_value) for by_value in zip(*by_model, strict=True)]
    estimate = standardise(models, likelihoods, populations, sampling, position, *when.targets)
    contrasts.require_finite(name, estimate)
    for model, training in pairs:
        estimate, infinite = contrasts.without_infinite_effects(estimate, model, training, name, values)
        notes += infinite
    if lead is not None:
        notes += contrasts.levels_note(models[lead], name, values)
    return contrasts.tabulate(name, values, when, estimate, notes, *pairs[position], cause)


def _as_joinable(cause: Hashable, model: Any, data: Any) -> Any:
    """A `FlexibleCox` or a `PooledCox`, which later changes to the user's model cannot affect."""
    which = f"models[{quoted(cause)}]"
    if isinstance(model, Predictions):
        if not hasattr(model, "params_"):
            raise InputError(f"{which} is not fitted. Call its fit or fit_model first.")
        spec = model._models[0].spec
        if spec.subdistribution:
            raise InputError(f"{which} is a Fine-Gray model, with its own predict_incidence. Join cause-specific ones.")
        if spec.cause is not None and spec.cause != cause:
            raise InputError(
                f"{which} was fitted with cause={quoted(spec.cause)}. Give each model its own cause as key."
            )
        return copy.copy(model)
    if data is None:
        raise InputError(
            f"{which} is a {type(model).__name__}, which does not hold its rows. Pass the training frame as "
            "data=, or a dict with one for each cause."
        )
    name = getattr(model, "event_col", None)
    if _has_codes(data, name):
        return _from_codes(cause, model, as_frame(data), name)
    return FlexibleCox().fit_model(model, data)


def _has_codes(data: Any, name: Any) -> bool:
    return is_frame(data) and has_columns(frame := as_frame(data), name) and not frame[name].isin([0, 1]).all()


def _with_flags(data: Any, name: Any, cause: Hashable) -> Any:
    """`data` as a model that was fitted to flags saw it, if its column of events has the codes of all causes."""
    if not _has_codes(data, name):
        return data
    flagged = as_frame(data).copy(deep=False)
    flagged[name] = flagged[name] == cause
    return flagged


def _from_codes(cause: Hashable, model: Any, frame: pd.DataFrame, name: Hashable) -> FlexibleCox:
    """A lifelines model, from a frame whose column of events has the codes of all causes."""
    codes = frame[name]
    if not (codes == cause).any():
        raise InputError(
            f"models[{quoted(cause)}]: no row of data has that code in {name!r}. Give each model its own code as key, "
            "or pass data= a dict with each model's own frame."
        )
    refitted = FlexibleCox().fit_model(model, _with_flags(frame, name, cause))
    # The model saw only flags, so the codes alone can show that a cause is left out. Text has no 0 for censoring.
    if (rows := refitted._rows) is not None and pd.api.types.is_numeric_dtype(codes):
        ended = (codes if rows.rows is None else codes.iloc[rows.rows]).to_numpy() != 0
        refitted._fitted = refitted._model.with_training(n_ended=weighted_count(rows, ended))
    return refitted


def _person_time(rows: CoxData) -> float:
    sample = rows.sample
    at_risk = sample.time if sample.entry is None else sample.time - np.maximum(sample.entry, 0)
    return float(at_risk.sum() if sample.weight is None else at_risk @ sample.weight)


def _same_order(first: CoxData, second: CoxData) -> bool:
    return first.sample.time.shape == second.sample.time.shape and np.allclose(first.sample.time, second.sample.time)


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _share_events(first: FitWithRows, second: FitWithRows) -> bool:
    """Whether some row has its event in both models. Equal counts of events at every time are no proof of that."""
    (a, one), (b, other) = (first.model.training, first.training_rows), (second.model.training, second.training_rows)
    # Rows that are sorted by time cannot be matched, since tied ones may have changed places.
    if one is not None and other is not None and _same_order(one, other) and not _is_monotone(one.sample.time):
        return bool((one.sample.event & other.sample.event).any())
    if a.outcome_key is None or a.outcome_key != b.outcome_key or None not in (a.n_ended, b.n_ended):
        return False  # the events differ, or each model picked its own from the codes of all causes
    if one is None or a.fingerprint == b.fingerprint:
        return True
    by_time = pd.Series(np.where(one.sample.event, 1.0, -1.0) * (1 if one.sample.weight is None else one.sample.weight))
    return bool((by_time.groupby(one.sample.time).sum() > 0).any())  # too few rows end then for both models' events


def _check_together(fits: dict[Hashable, FitWithRows]) -> None:
    """The models must share their follow-up, and between them have each event once."""
    for (a, first), (b, second) in combinations(fits.items(), 2):
        which = f"The models for causes {quoted(a)} and {quoted(b)}"
        same_rows = np.isclose(first.model.training.follow_up, second.model.training.follow_up)
        if first.training_rows is not None and second.training_rows is not None:
            same_rows &= np.isclose(_person_time(first.training_rows), _person_time(second.training_rows))
        if not same_rows:
            raise InputError(f"{which} differ in their rows, times or weights. Fit all to the same subjects.")
        if _share_events(first, second):
            raise InputError(f"{which} share events. In each model, the other causes must count as censoring.")
    total = sum(fit.model.training.n_events for fit in fits.values())
    for fit in fits.values():
        if (n_ended := fit.model.training.n_ended) is not None and not np.isclose(n_ended, total, rtol=1e-9, atol=0):
            raise InputError(
                f"The data have {n_ended:,.10g} events, but the models for {listing(fits)} have {total:,.10g}. "
                "Give a model for every cause, or merge the causes that are of no interest into one."
            )


def _check_units(models: list[Fitted], trainings: list[CoxData]) -> None:
    """A sandwich variance adds up each unit's influence on all the models."""
    if any(model.spec.robust for model in models):
        for rows in trainings[1:]:
            if not _same_order(trainings[0], rows) or not np.array_equal(trainings[0].cluster, rows.cluster):  # type: ignore[arg-type]
                raise InputError(
                    "With clusters or sampling weights, the intervals need every model fitted to the same rows, in the "
                    "same order and with the same clusters."
                )


def _has_covariate(model: Fitted, term: Any) -> bool:
    if not isinstance(term, Hashable) or model.stratifies(term):
        return False
    return term in model.training.variables or term in model.spec.design.encoder.reads


def _stratum_values(models: list[Fitted], term: Any, values: Any) -> list[Any]:
    """The values to compare of a term that no model has as a covariate. By default they are all its strata."""
    levels: dict[Hashable, list[Any]] = {}
    for model in models:
        levels |= model.spec.design.encoder.strata
    if not isinstance(term, Hashable) or term not in levels:
        known = dict.fromkeys([*(name for model in models for name in model.training.variables), *levels])
        raise InputError(f"term={term!r} is not one of the models' variables. {suggestion(term, known)}")
    if values is None:
        return list(levels[term])
    contrasts.require_different(term, values)
    if unknown := [value for value in values if value not in levels[term]]:
        raise InputError(
            f"values has {listing(unknown)}, but the strata of {term!r} are {listing(levels[term])}. Choose from those."
        )
    return list(values)


def _populations(rows: Rows, name: Hashable, values: list[Any], fixed: set[Any], times: np.ndarray) -> list[Population]:
    """The rows as one model sees them, with the variable at each value. `fixed` are the columns that this sets."""
    model, frame = rows.model, rows.reader.frame
    strata = model.strata_columns
    settings: list[dict[Any, Any]] = [{}] * len(values)
    if _has_covariate(model, name) or name in model.training.variables:
        settings = contrasts.settings_of(rows, name, values)
    columns = *model.spec.design.encoder.levels, *strata
    if unset := [column for column in columns if column in fixed - {name, *settings[0]}]:
        raise InputError(
            f"Setting {name!r} also sets {listing(unset)}, which the models do not code alike. Give each the same "
            "dummies, or one categorical column."
        )
    if name in strata and not has_columns(frame, strata):
        raise InputError(f"{name!r} is a stratum of one model, so data needs the columns {listing(strata)}.")
    populations = []
    for value, setting in zip(values, settings, strict=True):
        stratum = None
        if name in strata and frame is not None:
            stratum = frame[strata].copy()
            stratum[name] = value
        populations.append(rows.population(stratum, None, setting))
        rows.warn_if_extrapolating(populations[-1], times, setting)
    return populations
