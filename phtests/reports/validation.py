"""Cross-validation of the whole repair, selection included, against the model as given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from .._core.confidence import Z95, Estimate
from .._core.display import Block, Displayed, json_ready
from .._core.errors import NotEstimableError, recorded_warnings
from .._core.progress import Activity
from .._counts.kaplan_meier import kaplan_meier_at
from .._counts.quantiles import quantiles
from .._input.options import whole
from .._nulls.resampling import check_workers, entropy, generator, progress_bar
from .._stored import Stored
from ..cox._causes.repair import refit_or_reselect
from ..cox._causes.selection import select
from ..cox._design.data import CoxData
from ..cox._model import accuracy
from ..cox._model.fitted import Fitted
from ..cox._model.new_rows import population_of
from ._folds import folds, units
from ._options import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERIOD_QUANTILES = np.linspace(0, 0.95, 9)[1:]  # of the event times; the last few events are too sparse to score
_MODELS = ["as_given", "repaired"]
_GROUP_EVENTS, _GROUPS = 25, (3, 10)  # in the calibration plot: events in a group, and the fewest and most groups


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Stored, Displayed):
    """The model as given against the repaired one, on rows that neither had seen.

    Attributes
    ----------
    verdict : str
        One sentence, from the log score.
    summary : pandas.DataFrame
        For the log score (for each 100 events), the Brier score (its mean over time) and concordance: ``as_given``,
        ``repaired``, their ``difference``, and its 95% limits ``lower`` and ``upper``. A lower Brier score is better.
    brier : pandas.DataFrame
        The same columns at each ``time``.
    calibration : pandas.DataFrame
        For each ``model``, groups of rows by their ``predicted`` chance of an event by ``time``, with the ``observed``.
    n_folds, n_repaired : int
        The number of folds, and of those in which the selection changed the model.
    notes : tuple of str
        What a reader of the numbers should know.
    """

    verdict: str
    summary: pd.DataFrame
    brier: pd.DataFrame
    calibration: pd.DataFrame
    n_folds: int
    n_repaired: int
    notes: tuple[str, ...]
    _time_name: str

    @property
    def plot_data(self) -> pd.DataFrame:
        """The `calibration` table."""
        return self.calibration.copy()

    def plot(self, ax: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
        """Plot the calibration of both models, and the change in the Brier score over time.

        Parameters
        ----------
        ax : sequence of two matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        numpy.ndarray of Axes
            The two panels.
        """
        from ..plotting.validation import plot_validation

        return plot_validation(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Convert the validation to plain values.

        Returns
        -------
        dict
            The attributes, in a form that ``json.dumps`` accepts.
        """
        return {name: json_ready(value) for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return f"<Validation: {self.verdict}>"

    def _blocks(self) -> list[Block]:
        opening = [("heading", "Validation of the repair"), ("text", self.verdict), ("table", self.summary)]
        return [*opening, *(("note", note) for note in self.notes)]


def validate(
    rows: CoxData, options: Options, n_folds: Any, random_state: Any, n_jobs: Any, progress: Any
) -> Validation:
    check_workers(n_jobs, progress)
    n_folds, unit = whole("n_folds", n_folds, low=2), units(rows)
    fold = folds(rows, unit, n_folds, generator(options.seed if random_state is None else entropy(random_state), 1))
    outcomes = _Outcomes(rows)
    times = np.vstack([outcomes.edges, outcomes.entry + outcomes.horizons[:, None]])  # (time, row)

    hazards, n_repaired = np.zeros((2, *times.shape)), 0
    quiet = replace(options, n_jobs=None, progress=False)
    jobs = (delayed(_predict_fold)(rows, fold == k, times[:, fold == k], quiet) for k in range(n_folds))
    with progress_bar(progress, n_folds, " folds") as bar:
        for k, (fold_hazards, changed) in enumerate(Parallel(n_jobs, prefer="threads", return_as="generator")(jobs)):
            hazards[:, :, fold == k], n_repaired = fold_hazards, n_repaired + changed
            bar.update()

    with np.errstate(all="ignore"):
        scores = _Scores(rows, outcomes, hazards, fold, unit)
        brier = pd.DataFrame([scores.mean(scores.brier[:, k]) for k in range(len(outcomes.horizons))])
        measures = {
            "log score": scores.log_score(),
            "Brier score": scores.mean_brier(),
            "concordance": scores.concordance(),
        }
        summary = pd.DataFrame(measures).T.rename_axis("measure")
        calibration = scores.calibration()
    brier.insert(0, "time", outcomes.horizons)
    notes = _notes(rows, n_folds, n_repaired, int(np.sum(fold < 0)))
    time_name = rows.sample.time_name + ("" if rows.sample.entry is None else " since entry")
    verdict = _verdict(summary.loc["log score"], n_repaired)
    return Validation(verdict, summary, brier, calibration, n_folds, n_repaired, notes, time_name)


class _Outcomes:
    """`edges` bound each row's periods for the log score, by (edge, row). `horizons` count from a row's entry."""

    def __init__(self, rows: CoxData) -> None:
        sample = rows.sample
        self.weight = np.ones(len(sample.time)) if sample.weight is None else sample.weight.astype(float)
        self.entry = np.zeros(len(sample.time)) if sample.entry is None else np.maximum(sample.entry, 0)
        self.duration = sample.time - self.entry
        ends, self.horizons = (
            np.unique(quantiles(time[sample.event], _PERIOD_QUANTILES, self.weight[sample.event]))
            for time in (sample.time, self.duration)
        )
        self.horizons = self.horizons[: max(np.searchsorted(self.horizons, self.duration.max()), 1)]
        start = np.zeros(len(sample.time)) if sample.entry is None else sample.entry
        start = np.where(start == 0, -1e-300, start)  # so that events at time zero count
        self.edges = np.vstack([start, np.maximum(ends[:, None], start)])


def _predict_fold(rows: CoxData, held_out: np.ndarray, times: np.ndarray, options: Options) -> tuple[np.ndarray, bool]:
    """The held-out rows' cumulative hazards at `times`, as (model, time, row), and whether the two models differ."""
    training, new = rows.take(np.flatnonzero(~held_out)), rows.take(np.flatnonzero(held_out))
    with np.errstate(all="ignore"), recorded_warnings(mute=True), Activity("validate", False):
        try:
            selection = select(training, options.alpha, options.margin, options.resampler_for, options.ties)
            _, result = refit_or_reselect(selection)
        except NotEstimableError as error:
            raise NotEstimableError(
                f"The model cannot be fitted without one of the folds; try more. {error}"
            ) from error
        hazards = [_hazards(fit.model, new, times) for fit in (result.given, result.fit)]
    return np.array(hazards), result.fit is not result.given


def _hazards(model: Fitted, new: CoxData, times: np.ndarray) -> np.ndarray:
    subjects = population_of(model, replace(new, design=model.spec.extension.new_design(new.design)))
    return model.estimates.baseline.cumulative_by_row(subjects.x, subjects.stratum, subjects.offset, times)


class _Scores:
    """The accuracy of both models on the held-out rows. `hazards` is (model, time, row)."""

    def __init__(
        self, rows: CoxData, outcomes: _Outcomes, hazards: np.ndarray, fold: np.ndarray, unit: np.ndarray
    ) -> None:
        scored, n_edges = fold >= 0, len(outcomes.edges)
        hazards = hazards[:, :, scored]
        self.fold, self.unit, self.weight = fold[scored], unit[scored], outcomes.weight[scored]
        self.duration, self.event = outcomes.duration[scored], rows.sample.event[scored]
        self.horizons = outcomes.horizons
        self.frequency_weights = rows.cluster is None and not rows.fractional
        self.n_events = np.count_nonzero(self.event) if rows.fractional else self.weight @ self.event

        edges, time = outcomes.edges[:, scored], rows.sample.time[scored]
        self.log = np.array([accuracy.log_scores(hazard[:n_edges], edges, time, self.event) for hazard in hazards])
        self.survival = np.exp(-np.maximum(hazards[:, n_edges:] - hazards[:, :1], 0))  # (model, horizon, row)
        outcome = (self.horizons, self.duration, self.event, self.weight)
        self.brier = np.array([accuracy.brier_scores(survival, *outcome) for survival in self.survival])

    def _ratio(self, numerators: np.ndarray, denominator: np.ndarray, order: int = 1) -> dict[str, float]:
        """Each model's R = Σ a_i / Σ b_i, and their difference, from the a as (model, row) and the b as (row,).

        Row i's influence on R is k (a_i − R b_i) / Σ b, where k is the `order` of the U-statistic: 2 for pairs.
        """
        values = numerators.sum(axis=1) / denominator.sum()
        difference = values[1] - values[0]
        influence = order * (numerators[1] - numerators[0] - difference * denominator) / denominator.sum()
        if self.frequency_weights:  # a row of w subjects has the variance of w, not w²
            influence /= np.sqrt(self.weight)
        estimate = Estimate(difference, np.square(np.bincount(self.unit, influence)).sum())
        return dict(zip(_MODELS, values, strict=True)) | {
            k: float(v) for k, v in estimate.columns("difference").items()
        }

    def mean(self, by_row: np.ndarray) -> dict[str, float]:
        return self._ratio(by_row * self.weight, self.weight)

    def log_score(self) -> dict[str, float]:
        return self._ratio(100 * self.log * self.weight, self.weight * self.event)

    def mean_brier(self) -> dict[str, float]:
        """The integrated Brier score, by the trapezoid rule from the first horizon to the last."""
        gaps = np.diff(self.horizons)
        weights = (np.r_[gaps, 0] + np.r_[0, gaps]) / (2 * gaps.sum()) if len(gaps) else np.ones(1)
        return self.mean(weights @ self.brier)

    def concordance(self) -> dict[str, float]:
        """Harrell's C within folds, for each row's risk averaged over the horizons."""
        pairs = np.zeros((2, 2, len(self.fold)))  # (model, concordant or comparable, row)
        for member in (self.fold == k for k in np.unique(self.fold)):
            outcome = self.duration[member], self.event[member], self.weight[member]
            for model_pairs, survival in zip(pairs, self.survival, strict=True):
                model_pairs[:, member] = accuracy.concordant_pairs(-survival[:, member].mean(axis=0), *outcome)
        return self._ratio(pairs[:, 0], pairs[0, 1], order=2)

    def calibration(self) -> pd.DataFrame:
        """Predicted and observed risk at the middle horizon, in groups by predicted risk."""
        middle, records = len(self.horizons) // 2, []
        time, n_groups = self.horizons[middle], int(np.clip(self.n_events // (2 * _GROUP_EVENTS), *_GROUPS))
        for name, survival in zip(_MODELS, self.survival[:, middle], strict=True):
            cuts = np.unique(quantiles(survival, np.arange(1, n_groups) / n_groups, self.weight))
            group = np.searchsorted(cuts, survival)
            for member in (group == code for code in np.unique(group)[::-1]):
                predicted = 1 - np.average(survival[member], weights=self.weight[member])
                records.append({"model": name, "time": time, "predicted": predicted} | self._observed(member, time))
        return pd.DataFrame(records)

    def _observed(self, member: np.ndarray, time: float) -> dict[str, float]:
        """The Kaplan-Meier risk r, with Wilson's score limits for Peto's effective sample size n.

        With c = z² / n, the limits are (r + c/2 ± √(c (r (1 − r) + c/4))) / (1 + c).
        """
        weight, duration, event = self.weight[member], self.duration[member], self.event[member]
        survival = float(kaplan_meier_at(np.array([time]), duration, event, weight)[0])
        size = weight.sum() if self.frequency_weights else weight.sum() ** 2 / (weight @ weight)
        size *= min(weight @ (duration > time) / weight.sum() / survival, 1.0) if survival > 0 else 1.0
        risk, c = 1 - survival, Z95**2 / max(size, 1.0)
        centre, half_width = risk + c / 2, np.sqrt(c * (risk * survival + c / 4))
        return {"observed": risk, "lower": (centre - half_width) / (1 + c), "upper": (centre + half_width) / (1 + c)}


def _verdict(score: pd.Series, n_repaired: int) -> str:
    if not n_repaired:
        return (
            "The search changed nothing in any fold, so the repair predicts new rows just as the model as given does."
        )
    change = (
        f"{score['difference']:+.1f} for each 100 events (95% interval {score['lower']:+.1f} to {score['upper']:+.1f})"
    )
    if score["lower"] > 0:
        return f"The repair predicts new rows better than the model as given: the log score changes by {change}."
    if score["upper"] < 0:
        return f"The repair predicts new rows worse than the model as given: the log score changes by {change}."
    return f"These data cannot say which model predicts new rows better: the repair changes the log score by {change}."


def _notes(rows: CoxData, n_folds: int, n_repaired: int, n_never_held_out: int) -> tuple[str, ...]:
    notes = [
        f"The search ran again in each of {n_folds} folds, and changed the model in {n_repaired}. A higher log score "
        "or concordance is better, and a lower Brier score. The log score is for each 100 events.",
        "The intervals allow for which rows were scored, but not for which were fitted, so they are somewhat narrow.",
    ]
    if n_never_held_out:
        notes.append(
            f"{n_never_held_out:,} rows were never held out, because no other fold has their level or stratum."
        )
    if rows.sample.entry is not None:
        notes.append("The Brier score, concordance and calibration count time from each row's own entry.")
    if rows.sample.cause is not None:
        notes.append(f"The scores are of the hazard of cause {rows.sample.cause}; other causes count as censoring.")
    return (*notes, *rows.design_notes)
