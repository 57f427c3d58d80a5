"""The public methods that `FlexibleCox` and `PooledCox` share: tables, hazard ratios, contrasts and predictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._bases.aliases import AxesLike, PlotAxes
from ..._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, WeightType
from ..._core.confidence import Estimate
from ..._core.errors import InputError, quoted, recorded_warnings, warn
from ..._core.progress import Activity
from ..._input.options import choice, number
from ..._input.ordering import LOOSEST_TIE
from ..._stored import Stored
from .._design.data import CoxData
from . import ratio_table, readout
from .anova import anova
from .availability import available_if
from .contrast import Contrast, ContrastTimes, contrast, pooled_contrast
from .fitted import Fitted
from .hazards import TIME_ROUNDING, Hazards, hazards_along_paths
from .imputations import per_imputation, pooled_estimate, pooled_hazards
from .risk import risk_scores
from .single_subjects import hazard_variances
from .training_rows import likelihood_of, rows_for_intervals

OUTPUTS = ("frame", "functions")

CurveKind = Literal["hazard", "survival", "incidence"]


class FitWithRows(NamedTuple):
    model: Fitted
    training_rows: CoxData | None  # None after remove_data()


@dataclass(frozen=True, eq=False)
class StepCurve(Stored):
    """One subject's curve, in scikit-survival's form: `before` until the first of the times `x`, then `y` from each.

    `end` is the end of follow-up.
    """

    x: np.ndarray
    y: np.ndarray
    before: float
    end: float = np.inf

    def __call__(self, times: ArrayLike) -> np.ndarray:
        times = np.asarray(times, float)
        if not (times >= 0).all():
            raise InputError("times has missing (NaN) or negative values. Read the curve at times from 0 on.")
        if (times > self.end * (1 + LOOSEST_TIE)).any():
            warn("times runs past the end of follow-up for this curve. The hazard is taken to be zero from there.")
        return np.append(self.before, self.y)[np.searchsorted(self.x, times * TIME_ROUNDING, side="right")]


def _from_hazards(kind: CurveKind, hazards: np.ndarray) -> np.ndarray:
    """H, exp(−H) or 1 − exp(−H). It overwrites `hazards`, which can be large."""
    if kind == "hazard":
        return hazards
    np.negative(hazards, out=hazards)
    return np.exp(hazards, out=hazards) if kind == "survival" else 0.0 - np.expm1(hazards, out=hazards)


def _requires_all_causes(estimator: Predictions) -> str | None:
    if not hasattr(estimator, "params_") or (model := estimator._models[0]).spec.cause is None:
        return None
    if model.spec.subdistribution:
        return (
            f"needs the hazards of every cause, but this is a Fine-Gray model for cause={quoted(model.spec.cause)}. "
            "Use predict_incidence or incidence_intervals, or join a model for each cause in CompetingRisks."
        )
    return (
        f"needs the hazards of every cause, but this model has cause={quoted(model.spec.cause)} alone. Use "
        "predict_cumulative_hazard, or join a model for each cause in phtests.CompetingRisks."
    )


def _requires_fine_gray(estimator: Predictions) -> str | None:
    if not hasattr(estimator, "params_") or estimator._models[0].spec.subdistribution:
        return None
    return (
        "needs hazard='subdistribution' and cause=. Or join a model for each cause in "
        "phtests.CompetingRisks; with one cause only, use predict_survival_function."
    )


def requires_probabilities(estimator: Predictions) -> str | None:
    """Met by a Fine-Gray model and by a model of all causes, but not by a cause-specific one."""
    return _requires_fine_gray(estimator) and _requires_all_causes(estimator)


class Predictions:
    """A subclass supplies `_fits`: a single fit, or one for each imputed data set, all with the same basis.

    Which methods apply depends on the `cause` given to `fit`, so an unfitted model has them all.
    """

    output: Literal["frame", "functions"] = "frame"

    @property
    def _fits(self) -> list[FitWithRows]:
        raise NotImplementedError

    @property
    def _models(self) -> list[Fitted]:
        return [fit.model for fit in self._fits]

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each coefficient, with lifelines' columns.

        A pooled model has ``t`` and ``df`` in place of ``z``, and ``fmi``, the fraction of missing information.
        """
        return readout.summary(self._models)

    @property
    def knots_(self) -> pd.DataFrame:
        """A row for each spline that the model added: its ``term``, what it is a ``spline_in``, and its ``knots``.

        The knots include the two boundary knots. They are in the term's own units, or are times, even if the spline
        is in a logarithm or in the proportion of events.
        """
        return readout.knots(self._models[0])

    def hazard_ratios(
        self, periods: ArrayLike | None = None, *, at: Mapping[Any, Sequence[Label]] | None = None
    ) -> pd.DataFrame:
        """The table of hazard ratios for a paper: a row for each comparison and period, with 95% confidence limits.

        Each level of a factor is compared with the first. A linear effect is per unit, or per power of ten if a unit
        is very small or large. A nonlinear one compares the 10th and 90th percentiles with the median. A variable
        that interacts is given at each level of the other, or at its quartiles where both sides have rows.

        Parameters
        ----------
        periods : array-like, optional
            The times that divide follow-up, for the effects that change. A period includes its end, and its log
            hazard ratio is averaged over its events. By default an effect's own periods, or else round times that
            divide the events into thirds. An empty list gives one average for all of follow-up.
        at : dict, optional
            For some variables, the values to compare, the reference first, as in ``{"age": [50, 40, 70]}``. The
            variables that interact with one of these are given at the same values.

        Returns
        -------
        pandas.DataFrame
            The columns ``term``, ``comparison``, ``period``, ``hazard_ratio``, ``lower``, ``upper`` and ``note``. A
            ratio without rows behind it, or whose interval spans more than a factor of 100, is NaN, and its note
            says "not estimable" and why. So is that of a level with no events in the period, and that of a variable
            whose effect changes `together` with others.

        See Also
        --------
        hazard_ratio : One comparison at single times.
        anova : A test for each term.
        """
        return ratio_table.hazard_ratios(self._models, periods, at)

    def anova(self) -> pd.DataFrame:
        """A joint Wald test for each variable, and for each interaction, in the manner of ``anova`` in R's rms.

        A variable's test covers all its coefficients: its levels, spline, changes over time and interactions. The
        tests take the model's form as fixed beforehand, so the p-value of a part that was selected from the same
        data, as in a repair, is too small. Those of a smoothed model are approximate, on effective degrees of freedom.

        Returns
        -------
        pandas.DataFrame
            By term: the chi-square ``statistic``, ``df`` and ``p_value`` for no effect at all; ``p_nonlinear``, for a
            linear effect; and ``p_time``, for an effect that is constant over time. The last two are NaN where the
            model has no such part. A pooled model has an F ``statistic`` (D1), with ``df_denominator``.

        See Also
        --------
        hazard_ratios : The size of each effect.
        """
        table, problems = anova(self._models)
        for problem in problems:
            warn(problem)
        return table

    def plot(
        self,
        ax: AxesLike = None,
        *,
        kind: Literal["effects", "forest"] = "effects",
        periods: ArrayLike | None = None,
        at: Mapping[Any, Sequence[Label]] | None = None,
    ) -> PlotAxes:
        """Plot the hazard ratios, with 95% confidence limits.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of them, optional
            One for each panel. By default a new figure.
        kind : {"effects", "forest"}, default "effects"
            "effects" has a panel for each time-varying or nonlinear effect, and a forest plot of the others. "forest"
            draws every row of `hazard_ratios`, with its figures.
        periods : array-like, optional
            For "forest", as in `hazard_ratios`.
        at : dict, optional
            For "forest", as in `hazard_ratios`.

        Returns
        -------
        Axes, or numpy.ndarray of Axes
            An array if there are several panels.
        """
        from ...plotting.forest import plot_forest
        from ...plotting.model import plot_model

        if isinstance(ax, str):
            raise InputError(f"ax must be a matplotlib Axes; got {ax!r}. To choose the plot, write kind={ax!r}.")
        model = self._models[0]
        if choice("kind", kind, ("effects", "forest")) == "forest":
            return plot_forest(readout.forest_rows(self.hazard_ratios(periods, at=at)), readout.measure(model), ax)
        if periods is not None or at is not None:
            raise InputError("periods and at choose the rows of a forest plot. Add kind='forest', or leave them out.")
        return plot_model(readout.panels(self._models), model.training.time_label, readout.measure(model), ax)

    def hazard_ratio(
        self,
        term: Label,
        times: ArrayLike | None = None,
        *,
        at: Sequence[Label] | None = None,
        given: Mapping[Label, Label] | None = None,
    ) -> pd.DataFrame:
        """The hazard ratio of a term at each time, with pointwise 95% confidence limits.

        A pooled model takes the default values from the first imputed data set.

        Parameters
        ----------
        term : name
            A column of the data, or a term made from one.
        times : array-like, optional
            By default the deciles of the event times, and the ends of any periods.
        at : pair of values, optional
            The reference value and the value compared with it. By default: one unit, if the effect is linear; the
            quartiles, if it is not; each level against the first, if the term is categorical.
        given : dict, optional
            Values of the variables that the term interacts with. By default their medians or commonest levels.

        Returns
        -------
        pandas.DataFrame
            The columns ``time``, ``hazard_ratio``, ``lower`` and ``upper``, and ``level`` if several levels are
            compared with the first. ``columns.name`` says what is compared.
        """
        return readout.hazard_ratio(self._models, term, times, at, given or {})

    @available_if(requires_probabilities)
    def contrast(
        self,
        term: Label,
        data: FrameLike | Sequence[FrameLike],
        *,
        values: Sequence[Label] | None = None,
        times: ArrayLike | None = None,
        tau: float | None = None,
        conditional_after: float | None = None,
        id: ColumnsLike | None = None,
        sample_weight: ColumnLike | None = None,
        weight_type: WeightType = "auto",
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> Contrast:
        """Standardised survival (g-computation): the mean curve over `data` with the term set to each value.

        A Fine-Gray model gives the cumulative incidence of its cause instead, and the time lost to it. For
        cause-specific models, use `CompetingRisks.contrast`.

        Parameters
        ----------
        term : name
            A column of the data, or a term made from one.
        data : DataFrame
            The population, which need not be the training data. A subject with several start-stop rows counts once,
            as in its first row.
        values : sequence, optional
            The values to compare, the reference first. By default the levels, or the lower and upper quartiles.
        times : array-like, optional
            The times at which survival is compared. By default `tau`.
        tau : float, optional
            The horizon of the restricted means. By default the last event time.
        conditional_after : float, optional
            A time at which the whole population is taken to be free of events, such as an age. `times` and `tau` then
            count from there. With late entry, the default is conditional on no event before the earliest entry.
        id : array-like or column name, optional
            The subject of each row of `data`. By default the model's column for that.
        weight_type : {"auto", "frequency", "sampling"}, default "auto"
            What the population's weights mean. The model's own column of weights is read as it was in `fit`.
        sample_weight, strata, offset : array-like or column name, optional
            Needed only if `data` lacks the model's columns for them.

        Returns
        -------
        Contrast
            Survival and the restricted mean at each value, and their differences from the first, with 95% limits.
        """
        roles = {
            "sample_weight": sample_weight,
            "id": id,
            "weight_type": weight_type,
            "strata": strata,
            "offset": offset,
        }
        each: list[Contrast] = []
        with np.errstate(all="ignore"), recorded_warnings(), Activity("contrast"):
            when = ContrastTimes.read(self._models[:1], times, tau, conditional_after)
            for fit, population in zip(self._fits, per_imputation(data, len(self._fits)), strict=True):
                each.append(contrast(*fit, term, population, each[0].values if each else values, when, roles))
            return pooled_contrast(each)

    def predict_cumulative_hazard(
        self,
        X: FrameLike,
        times: ArrayLike | None = None,
        *,
        conditional_after: ColumnLike | None = None,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> pd.DataFrame:
        """Each subject's cumulative hazard, with its covariates fixed from time zero.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        times : array-like, optional
            By default the event times.
        conditional_after : float, array-like or column name, optional
            A time to which each subject is known to have survived. `times` then count from that point.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.

        Returns
        -------
        pandas.DataFrame
            A row for each time and a column for each subject. With ``output="functions"`` and no `times`, an array
            with a step function for each subject.
        """
        return self._curves("hazard", X, times, conditional_after, strata, offset)

    def predict_survival_function(
        self,
        X: FrameLike,
        times: ArrayLike | None = None,
        *,
        conditional_after: ColumnLike | None = None,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> pd.DataFrame:
        """Each subject's survival, exp(−cumulative hazard). A model fitted with ``cause=`` refuses it.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        times : array-like, optional
            By default the event times.
        conditional_after : float, array-like or column name, optional
            A time to which each subject is known to have survived. `times` then count from that point.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.

        Returns
        -------
        pandas.DataFrame
            A row for each time and a column for each subject. With ``output="functions"`` and no `times`, an array
            with a step function for each subject.
        """
        # Released programs recognise a model by this attribute, so it is refused when called, and not hidden.
        if problem := _requires_all_causes(self):
            raise InputError(f"predict_survival_function {problem}")
        return self._curves("survival", X, times, conditional_after, strata, offset)

    @available_if(_requires_fine_gray)
    def predict_incidence(
        self,
        X: FrameLike,
        times: ArrayLike | None = None,
        *,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> pd.DataFrame:
        """Each subject's cumulative incidence of the cause. Only a Fine-Gray model has it.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        times : array-like, optional
            By default the event times.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.

        Returns
        -------
        pandas.DataFrame
            A row for each time and a column for each subject. With ``output="functions"`` and no `times`, an array
            with a step function for each subject.
        """
        return self._curves("incidence", X, times, None, strata, offset)

    def _curves(self, kind: CurveKind, X: Any, times: Any, conditional_after: Any, strata: Any, offset: Any) -> Any:
        if conditional_after is not None and self._models[0].spec.subdistribution:
            raise InputError(
                "conditional_after needs the chance of no event of any cause, which a Fine-Gray model lacks. Use "
                "CompetingRisks."
            )
        with Activity("predict"):
            hazards = Hazards(self._models, X, strata, offset)
            if times is None and self.output == "functions":
                before, steps = float(kind == "survival"), hazards.step_functions(conditional_after)
                return np.array([StepCurve(x, _from_hazards(kind, y), before, float(end)) for x, y, end in steps])
            times, cumulative = hazards.curves(times, conditional_after)
        return pd.DataFrame(_from_hazards(kind, cumulative), index=times, columns=hazards.index, copy=False)

    @available_if(_requires_all_causes)
    def predict_percentile(
        self,
        X: FrameLike,
        p: float = 0.5,
        *,
        conditional_after: ColumnLike | None = None,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> pd.Series:
        """The first time at which each subject's survival is `p` or less, as in lifelines.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        p : float, default 0.5
            A survival probability, between 0 and 1.
        conditional_after : float, array-like or column name, optional
            A time to which each subject is known to have survived. The result is then the time that remains.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.

        Returns
        -------
        pandas.Series
            A time for each subject. It is infinite if survival stays above `p` throughout follow-up.
        """
        p = number("p", p, high=1)
        with Activity("predict"):
            hazards = Hazards(self._models, X, strata, offset)
            return pd.Series(hazards.time_to(-np.log(p), conditional_after), hazards.index, name=p)

    @available_if(_requires_all_causes)
    def predict_median(
        self,
        X: FrameLike,
        *,
        conditional_after: ColumnLike | None = None,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> pd.Series:
        """Each subject's median survival time.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        conditional_after : float, array-like or column name, optional
            A time to which each subject is known to have survived. The result is then the time that remains.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.

        Returns
        -------
        pandas.Series
            A time for each subject. It is infinite if survival stays above a half throughout follow-up.
        """
        return self.predict_percentile(X, 0.5, conditional_after=conditional_after, strata=strata, offset=offset)

    def predict(
        self, X: FrameLike, *, strata: ColumnsLike | None = None, offset: ColumnLike | None = None
    ) -> np.ndarray:
        """A risk score for each subject, higher for a worse outlook, as in scikit-survival.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.

        Returns
        -------
        numpy.ndarray
            The linear predictor. With strata or time-varying effects, it is the log of the subject's cumulative
            hazard averaged over the event times, plus a constant.
        """
        with Activity("predict"):
            hazards = Hazards(self._models, X, strata, offset)
            event_times = hazards.model.training.percentiles
            hazards.warn_if_extrapolating(event_times[[len(event_times) // 2]], check_follow_up=False)
            return np.mean(list(map(risk_scores, hazards.models, hazards.populations)), axis=0)

    @available_if(_requires_all_causes)
    def predict_along(
        self,
        rows: FrameLike,
        id: ColumnLike,
        start: ColumnLike,
        stop: ColumnLike,
        times: ArrayLike | None = None,
        *,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
    ) -> pd.DataFrame:
        """Survival along each subject's path of time-dependent covariates.

        This is a survival probability only for external covariates, such as a planned dose. An internal covariate,
        such as a marker of the disease, is measured only while the subject lives, so its path reveals the outcome.

        Parameters
        ----------
        rows : DataFrame
            A row for each interval of time, with the covariates during it. A subject's intervals leave no gap.
        id : column name or array-like
            The subject of each row.
        start, stop : column name or array-like
            A row covers (start, stop]. Survival is 1 up to a subject's first start. After its last stop, the last
            covariates are carried forward, with a warning.
        times : array-like, optional
            By default the event times up to the latest stop.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `rows` lacks their columns.

        Returns
        -------
        pandas.DataFrame
            A row for each time and a column for each subject.
        """
        with Activity("predict"):
            return np.exp(-hazards_along_paths(self._models, rows, id, start, stop, times, strata, offset))

    @available_if(_requires_all_causes)
    def survival_intervals(
        self,
        X: FrameLike,
        times: ArrayLike,
        *,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
        data: FrameLike | Sequence[FrameLike] | None = None,
    ) -> pd.DataFrame:
        """Each subject's survival, with pointwise 95% confidence limits on the log-log scale.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        times : array-like
            The times at which to estimate survival.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.
        data : DataFrame or list of DataFrames, optional
            The training data, or for a pooled model each imputed data set. Needed only after `remove_data`, or for
            the repair of a stored report.

        Returns
        -------
        pandas.DataFrame
            The columns ``subject``, ``time``, ``survival``, ``lower`` and ``upper``.
        """
        table, hazard, lower, upper = self._hazard_intervals(X, times, strata, offset, data)
        return table.assign(survival=np.exp(-hazard), lower=np.exp(-upper), upper=np.exp(-lower))

    @available_if(_requires_fine_gray)
    def incidence_intervals(
        self,
        X: FrameLike,
        times: ArrayLike,
        *,
        strata: ColumnsLike | None = None,
        offset: ColumnLike | None = None,
        data: FrameLike | Sequence[FrameLike] | None = None,
    ) -> pd.DataFrame:
        """Each subject's cumulative incidence in a Fine-Gray model, with pointwise 95% confidence limits.

        Parameters
        ----------
        X : DataFrame or array-like
            A row for each subject, with the columns that the model was fitted to.
        times : array-like
            The times at which to estimate incidence.
        strata, offset : array-like or column name, optional
            Needed only if the model has them and `X` lacks their columns.
        data : DataFrame or list of DataFrames, optional
            The training data, or for a pooled model each imputed data set. Needed only after `remove_data`, or for
            the repair of a stored report.

        Returns
        -------
        pandas.DataFrame
            The columns ``subject``, ``time``, ``incidence``, ``lower`` and ``upper``.
        """
        table, hazard, lower, upper = self._hazard_intervals(X, times, strata, offset, data)
        return table.assign(incidence=-np.expm1(-hazard), lower=-np.expm1(-lower), upper=-np.expm1(-upper))

    def _hazard_intervals(
        self, X: Any, times: Any, strata: Any, offset: Any, data: Any
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
        """A table of subjects and times, and for each of its rows the cumulative hazard and its two limits."""
        with np.errstate(all="ignore"), recorded_warnings(), Activity("intervals"):
            hazards = Hazards(self._models, X, strata, offset)
            hazards.warn_if_extrapolating(times := hazards.times(times))
            estimates = []  # each is (time, subject)
            tables = per_imputation(data, len(self._fits))
            for (model, training_rows), subjects, table in zip(self._fits, hazards.populations, tables, strict=True):
                likelihood = likelihood_of(model, rows_for_intervals(model, training_rows, table))
                cumulative = model.estimates.baseline.cumulative(subjects.x, subjects.stratum, subjects.offset, times)
                estimates.append(Estimate(cumulative, hazard_variances(model, likelihood, subjects, times)))
            hazard = pooled_hazards([estimate.value for estimate in estimates])
            log_limits = pooled_estimate([estimate.log() for estimate in estimates], hazards.model).limits()
            bounded = np.isfinite(log_limits).all(axis=0)
            lower, upper = np.where(bounded, np.exp(log_limits), hazard)  # a hazard of zero is its own interval
            if (unbounded := ~bounded & (hazard > 0)).any():
                lower[unbounded], upper[unbounded] = 0.0, np.inf
                warn(
                    f"For {np.count_nonzero(unbounded.any(axis=0)):,} of {unbounded.shape[1]:,} rows the limits are 0 "
                    "and 1, since the data do not bound their hazard: some coefficient is infinite, their stratum has "
                    "no events, or their values are far beyond the data."
                )
        labels = hazards.index.to_flat_index()
        keys = pd.DataFrame({"subject": labels.repeat(len(times)), "time": np.tile(times, len(labels))})
        return keys, hazard.T.ravel(), lower.T.ravel(), upper.T.ravel()
