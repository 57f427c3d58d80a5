"""Cause-specific Cox models, joined into the cumulative incidence of each cause."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.aliases import ColumnLike, FrameLike, Label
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
from ._model.new_rows import Rows
from ._model.population import read_sampling
from ._model.predictions import Predictions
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
    data : DataFrame, dict or None
        Needed for models that are not `FlexibleCox`, such as lifelines': the training frame, or one for each cause.
        In one frame, a lifelines model's column of events may hold the codes of all causes. Such models are fitted
        again, with Efron's ties.

    Attributes
    ----------
    models : dict
        A `FlexibleCox` for each cause, as it was when it was joined.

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
        self.models = {cause: _as_flexible(cause, model, frames[cause]) for cause, model in models.items()}
        _check_together(self.models)

    @property
    def _fitted(self) -> list[Fitted]:
        return [model._model for model in self.models.values()]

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
        models = self._fitted
        baselines, ties = [model.estimates.baseline for model in models], [model.spec.ties for model in models]
        with recorded_warnings(), Activity("predict"):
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

    def contrast(
        self,
        term: Label,
        data: FrameLike,
        *,
        cause: Label,
        values: Sequence[Label] | None = None,
        times: ArrayLike | None = None,
        tau: float | None = None,
        sample_weight: ColumnLike | None = None,
    ) -> Contrast:
        """The cause's incidence, standardised to `data` (g-computation) with the term set to each value.

        Parameters
        ----------
        term : label
            One of the user's columns, or a term made from one. It is set in every model that has it, as a covariate
            or as a stratum.
        data : DataFrame
            The population, which need not be the training data. A subject with several start-stop rows counts once,
            as in its first row.
        cause : label
            One of the keys of `models`.
        values : sequence or None
            The values to compare, of which the first is the reference. By default they are the levels, or the lower
            and upper quartiles.
        times : array-like or None
            Where the incidence is compared; by default at `tau`.
        tau : float or None
            The horizon of the time lost to the cause; by default the last event time.
        sample_weight : array-like, column name or None
            The weights of the population. Needed only if `data` lacks the models' column of weights.

        Returns
        -------
        Contrast
            The incidence and the time lost for each value, and their differences, with 95% confidence intervals.
        """
        position, models = self._position(cause), self._fitted
        with np.errstate(all="ignore"), recorded_warnings(), Activity("contrast"):
            trainings = [rows_for_intervals(model._model, model._rows, data) for model in self.models.values()]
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
            rows = [Rows(model, data, "data", training, by_name=True) for model, training in pairs]
            for of_model in rows:
                of_model.population(None, None)  # which reads the strata
            sampling, notes = read_sampling(rows[position], "Incidence", sample_weight)
            when = ContrastTimes.read([models[j] for j in order], times, tau)
            fixed = {name} if lead is None else set(contrasts.settings_of(rows[lead], name, values)[0])
            with recorded_warnings() as warnings:
                reported = np.append(when.summary, when.tau)
                by_model = [_populations(of_model, name, values, fixed, reported) for of_model in rows]
            notes += warnings

            fits = [likelihood_of(model, training) for model, training in pairs]
            populations = [list(by_value) for by_value in zip(*by_model, strict=True)]
            estimate = standardise(models, fits, populations, sampling, position, when.points, when.tau)
            contrasts.require_finite(name, estimate)
            for model, training in pairs:
                estimate, infinite = contrasts.without_infinite_effects(estimate, model, training, name, values)
                notes += infinite
            if lead is not None:
                notes += contrasts.levels_note(models[lead], name, values)
            notes = list(dict.fromkeys(notes))
            return contrasts.tabulate(name, values, when, estimate, notes, models[0].training.time_name, cause)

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
        return f"<Competing risks: causes {listing(self.models)}>"

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for cause, model in self.models.items():
            blocks += [("heading", f"Cause {cause}"), *model._blocks()[1:]]
        return blocks


def _as_flexible(cause: Hashable, model: Any, data: Any) -> FlexibleCox:
    which = f"models[{quoted(cause)}]"
    if isinstance(model, FlexibleCox):
        if not hasattr(model, "params_"):
            raise InputError(f"{which} is not fitted. Call its fit or fit_model first.")
        if model._model.spec.subdistribution:
            raise InputError(f"{which} is a Fine-Gray model, with its own predict_incidence. Join cause-specific ones.")
        if (fitted := model._model.spec.cause) is not None and fitted != cause:
            raise InputError(f"{which} was fitted with cause={quoted(fitted)}. Give each model its own cause as key.")
        return copy.copy(model)
    if isinstance(model, Predictions):
        raise InputError(
            f"{which} is pooled over imputed data sets, and cannot be joined. For a pooled incidence, pool Fine-Gray "
            "models: FlexibleCox(hazard='subdistribution')."
        )
    if data is None:
        raise InputError(
            f"{which} is a {type(model).__name__}, which does not hold its rows. Pass the training frame as "
            "data=, or a dict with one for each cause."
        )
    name = getattr(model, "event_col", None)
    if is_frame(data) and has_columns(frame := as_frame(data), name) and not frame[name].isin([0, 1]).all():
        return _from_codes(cause, model, frame, name)
    return FlexibleCox().fit_model(model, data)


def _from_codes(cause: Hashable, model: Any, frame: pd.DataFrame, name: Hashable) -> FlexibleCox:
    """A lifelines model, from a frame whose column of events has the codes of all causes."""
    codes, flagged = frame[name], frame.copy(deep=False)
    if not (codes == cause).any():
        raise InputError(
            f"models[{quoted(cause)}]: no row of data has that code in {name!r}. Give each model its own code as key, "
            "or pass data= a dict with each model's own frame."
        )
    flagged[name] = codes == cause
    refitted = FlexibleCox().fit_model(model, flagged)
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


def _check_together(models: dict[Hashable, FlexibleCox]) -> None:
    """The models must share their follow-up, and between them have each event once."""
    for (a, first), (b, second) in combinations(models.items(), 2):
        one, other, which = first._rows, second._rows, f"The models for causes {quoted(a)} and {quoted(b)}"
        same_rows = np.isclose(first._model.training.follow_up, second._model.training.follow_up)
        key = first._model.training.outcome_key
        share_events = key is not None and key == second._model.training.outcome_key
        if one is not None and other is not None:
            same_rows &= np.isclose(_person_time(one), _person_time(other))
            # Rows that are sorted by time cannot be matched, since tied ones may have changed places.
            if _same_order(one, other) and not _is_monotone(one.sample.time):
                share_events |= bool((one.sample.event & other.sample.event).any())
        if not same_rows:
            raise InputError(f"{which} differ in their rows, times or weights. Fit all to the same subjects.")
        if share_events:
            raise InputError(f"{which} share events. In each model, the other causes must count as censoring.")
    total = sum(model._model.training.n_events for model in models.values())
    for model in models.values():
        if (n_ended := model._model.training.n_ended) is not None and not np.isclose(n_ended, total, rtol=1e-9, atol=0):
            raise InputError(
                f"The data have {n_ended:,.10g} events, but the models for {listing(models)} have {total:,.10g}. "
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
