"""Cause-specific Cox models, joined into the chance of each cause."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._core.display import Block, Displayed
from .._core.errors import InputError, listing, quoted, recorded_warnings, suggestion
from .._core.progress import Activity
from .._input.columns import as_frame, has_columns, is_frame
from .._stored import Stored
from ._design.data import CoxData
from ._model import contrast as contrasts
from ._model.contrast import Contrast, When
from ._model.fitted import Fitted, weighted_count
from ._model.hazards import ROUNDING, Hazards
from ._model.new_rows import Rows
from ._model.predictions import Predictions
from ._model.standardised import standardise
from ._model.time_grid import Population, TimeGrid
from ._model.training_rows import likelihood_of, rows_for_intervals
from .flexible import FlexibleCox


class CompetingRisks(Stored, Displayed):
    """The chance of each competing cause, from a Cox model for each. Incidences and survival add up to one.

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

    Examples
    --------
    >>> from phtests.datasets import load_rotterdam
    >>> data = load_rotterdam()
    >>> models = {k: FlexibleCox().fit("time", "event", ["age", "nodes"], cause=k, data=data) for k in (1, 2)}
    >>> CompetingRisks(models).predict_incidence(data[:2], [1826], cause=1).round(2).to_numpy().tolist()
    [[0.29, 0.27]]
    """

    def __init__(self, models: Mapping[Hashable, Any], data: Any = None) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            raise InputError("models must be a dict with a fitted model for each of two or more causes: {1: a, 2: b}.")
        self.models = {cause: _as_flexible(cause, model, _own(data, cause, models)) for cause, model in models.items()}
        _check_together(self.models)

    @property
    def _fitted(self) -> list[Fitted]:
        return [model._model for model in self.models.values()]

    def _place(self, cause: Any) -> int:
        if not isinstance(cause, Hashable) or cause not in self.models:
            raise InputError(f"cause={quoted(cause)} has no model. {suggestion(cause, self.models)}")
        return list(self.models).index(cause)

    def predict_incidence(
        self, X: Any, times: Any = None, *, cause: Any, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The chance of having had the cause, by time and subject.

        `X` has the columns of every model, with any strata and offsets. `times` are by default the event times. With
        `conditional_after`, each row is known to be free of every cause at that time, and `times` count from there.
        """
        return self._predict(X, times, self._place(cause), conditional_after)

    def predict_survival_function(self, X: Any, times: Any = None, *, conditional_after: Any = None) -> pd.DataFrame:
        """The chance of no event of any cause. The arguments are those of `predict_incidence`."""
        return self._predict(X, times, None, conditional_after)

    def _predict(self, X: Any, times: Any, cause: int | None, conditional_after: Any) -> pd.DataFrame:
        with recorded_warnings(), Activity("predict"):
            models = self._fitted
            each = [Hazards([model], X, None, None, by_name=True) for model in models]
            first = each[0]
            at = np.unique(np.concatenate([one.event_times for one in each])) if times is None else first.times(times)
            start = None if conditional_after is None else first.by_row("conditional_after", conditional_after)
            for one in each:
                if start is None:
                    one.doubt(at)
                else:
                    one.doubt_after(start, at)
            found = np.empty((len(at), len(first.index)))
            baselines, ties = [model.baseline for model in models], [model.ties for model in models]
            for begin in [None] if start is None else np.unique(start):
                rows = np.arange(len(first.index)) if begin is None else np.flatnonzero(start == begin)
                people = [one.people[0].take(rows) for one in each]
                ends = at if begin is None else (at + begin) * ROUNDING
                grid = TimeGrid(baselines, ties, ends, start=-np.inf if begin is None else begin * ROUNDING)
                for batch in grid.batches(people, cause):
                    found[:, rows[batch.rows]] = batch.at(batch.curves.curve, grid.at).swapaxes(0, 1)
        return pd.DataFrame(found, index=at, columns=first.index)

    def contrast(
        self,
        term: Hashable,
        data: Any,
        *,
        cause: Any,
        values: Any = None,
        times: Any = None,
        tau: Any = None,
        sample_weight: Any = None,
    ) -> Contrast:
        """The cause's incidence averaged over `data` with the term set to each value, and the time lost to it.

        The term is set in every model that has it, as a covariate or as a stratum. The other arguments are those of
        `FlexibleCox.contrast`.
        """
        place = self._place(cause)
        with np.errstate(all="ignore"), recorded_warnings(), Activity("contrast"):
            kept = [rows_for_intervals(model._model, model._rows, data) for model in self.models.values()]
            models = self._fitted
            if any(model.naming(term) is not model for model in models):
                raise InputError(
                    f"term={term!r} is a pipeline's output, which need not mean the same in every model. Name the "
                    "column of data that it is made from."
                )
            _check_units(models, kept)
            # The cause's own model names the values, if it has the term.
            by_turn = sorted(range(len(models)), key=lambda j: j != place)
            lead = next((j for j in by_turn if _has_covariate(models[j], term)), None)
            if lead is None:
                name, values = term, _stratum_values(models, term, values)
            else:
                name, values = models[lead].variable(term), contrasts.read_values(models[lead], term, values)
            rows = [Rows(model, data, "data", own, by_name=True) for model, own in zip(models, kept, strict=True)]
            for one in rows:
                one.population(None, None)  # which reads the strata
            extras = {"sample_weight": sample_weight, "strata": None, "offset": None}
            sampling, notes = contrasts.sampling_of(rows[place], extras, "Incidence")
            when = When.of([models[j] for j in by_turn], times, tau)
            fixed = {name} if lead is None else set(contrasts.settings_of(rows[lead], name, values)[0])
            with recorded_warnings() as doubts:
                by_model = [_populations(own, name, values, fixed, np.append(when.times, when.end)) for own in rows]

            fits = [likelihood_of(model, own) for model, own in zip(models, kept, strict=True)]
            populations = [list(people) for people in zip(*by_model, strict=True)]
            estimates, covariances = standardise(
                models, fits, populations, sampling, place, np.r_[when.grid, when.times], when.end
            )
            contrasts.refuse_overflow(name, estimates, covariances)
            notes += doubts
            for model, own in zip(models, kept, strict=True):
                notes += contrasts.blank_unbounded(model, own, name, values, covariances)
            if lead is not None:
                notes += contrasts.spelt_out(models[lead], name, values)
            notes = list(dict.fromkeys(notes))
            return contrasts.tabulated(name, values, when, estimates, covariances, notes, models[0].time_name, cause)

    @property
    def summary(self) -> pd.DataFrame:
        """Each model's coefficients, by cause and covariate."""
        return pd.concat({cause: model.summary for cause, model in self.models.items()}, names=["cause"])

    def remove_data(self) -> "CompetingRisks":
        """Forget the training rows. `contrast` then needs the training frame as its `data`."""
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


def _own(data: Any, cause: Hashable, models: Mapping[Hashable, Any]) -> Any:
    return data[cause] if isinstance(data, Mapping) and set(data) == set(models) else data


def _as_flexible(cause: Hashable, model: Any, data: Any) -> FlexibleCox:
    which = f"models[{quoted(cause)}]"
    if isinstance(model, FlexibleCox):
        if not hasattr(model, "params_"):
            raise InputError(f"{which} is not fitted. Call its fit or fit_model first.")
        if model._model.subdistribution:
            raise InputError(f"{which} is a Fine-Gray model, with its own predict_incidence. Join cause-specific ones.")
        if (own := model._model.cause) is not None and own != cause:
            raise InputError(f"{which} was fitted with cause={quoted(own)}. Give each model its own cause as key.")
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
    own = FlexibleCox().fit_model(model, flagged)
    # The model saw only flags, so the codes alone can show that a cause is left out. Text has no 0 for censoring.
    if (rows := own._rows) is not None and pd.api.types.is_numeric_dtype(codes):
        ended = (codes if rows.rows is None else codes.iloc[rows.rows]).to_numpy() != 0
        own._fitted = replace(own._model, n_ended=weighted_count(rows, ended))
    return own


def _person_time(rows: CoxData) -> float:
    sample = rows.sample
    at_risk = sample.time if sample.entry is None else sample.time - np.maximum(sample.entry, 0)
    return float(at_risk.sum() if sample.weight is None else at_risk @ sample.weight)


def _same_order(first: CoxData, second: CoxData) -> bool:
    return first.sample.time.shape == second.sample.time.shape and np.allclose(first.sample.time, second.sample.time)


def _check_together(models: dict[Hashable, FlexibleCox]) -> None:
    """The models must share their follow-up, and between them have each event once."""
    for (a, first), (b, second) in combinations(models.items(), 2):
        one, other, which = first._rows, second._rows, f"The models for causes {quoted(a)} and {quoted(b)}"
        same = np.isclose(first._model.follow_up, second._model.follow_up)
        if not same or (
            one is not None and other is not None and not np.isclose(_person_time(one), _person_time(other))
        ):
            raise InputError(f"{which} differ in their rows, times or weights. Fit all to the same subjects.")
        shared = first._model.outcomes is not None and first._model.outcomes == second._model.outcomes
        if one is not None and other is not None and _same_order(one, other):
            in_time_order = abs(np.sign(np.diff(one.sample.time)).sum()) == np.count_nonzero(
                np.diff(one.sample.time)
            )  # tied rows may then have changed places
            shared = shared or (not in_time_order and (one.sample.event & other.sample.event).any())
        if shared:
            raise InputError(f"{which} share events. In each model, the other causes must count as censoring.")
    total = sum(model._model.n_events for model in models.values())
    for model in models.values():
        if (wanted := model._model.n_ended) is not None and not np.isclose(wanted, total, rtol=1e-9, atol=0):
            raise InputError(
                f"The data have {wanted:,.10g} events, but the models for {listing(models)} have {total:,.10g}. "
                "Give a model for every cause, or merge the causes that are of no interest into one."
            )


def _check_units(models: list[Fitted], kept: list[CoxData]) -> None:
    """A sandwich variance adds up each unit's pull on all the models."""
    if any(model.sandwich for model in models):
        for rows in kept[1:]:
            if not _same_order(kept[0], rows) or not np.array_equal(kept[0].cluster, rows.cluster):  # type: ignore[arg-type]
                raise InputError(
                    "With clusters or sampling weights, the intervals need every model fitted to the same rows, in the "
                    "same order and with the same clusters."
                )


def _has_covariate(model: Fitted, term: Any) -> bool:
    if not isinstance(term, Hashable) or model.stratifies(term):
        return False
    return term in model.variables or term in model.shell.encoder.reads


def _stratum_values(models: list[Fitted], term: Any, values: Any) -> list[Any]:
    """The values to compare of a term that no model has as a covariate. By default they are all its strata."""
    levels: dict[Hashable, list[Any]] = {}
    for model in models:
        levels |= model.shell.encoder.strata
    if not isinstance(term, Hashable) or term not in levels:
        known = dict.fromkeys([*(name for model in models for name in model.variables), *levels])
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
    if _has_covariate(model, name) or name in model.variables:
        settings = contrasts.settings_of(rows, name, values)
    if unset := [one for one in (*model.shell.encoder.levels, *strata) if one in fixed - {name, *settings[0]}]:
        raise InputError(
            f"Setting {name!r} also sets {listing(unset)}, which the models do not code alike. Give each the same "
            "dummies, or one categorical column."
        )
    if name in strata and not has_columns(frame, strata):
        raise InputError(f"{name!r} is a stratum of one model, so data needs the columns {listing(strata)}.")
    populations = []
    for value, setting in zip(values, settings, strict=True):
        own = None
        if name in strata and frame is not None:
            own = frame[strata].copy()
            own[name] = value
        populations.append(rows.population(own, None, setting))
        rows.doubt(populations[-1], times, setting)
    return populations
