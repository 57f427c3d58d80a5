"""A Cox model with time-varying effects, nonlinear terms and interactions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, Ties, WeightType
from .._core.display import Block, Displayed
from .._core.errors import InputError, listing, recorded_warnings, warn
from .._core.progress import Activity
from .._input.columns import as_frame, is_frame
from .._input.options import choice, number
from .._input.sample import is_structured
from .._stored import Stored
from ._base import cause_notes
from ._design.data import CoxData
from ._design.dummies import dummy_notes, with_dummies
from ._design.reading import read_cox
from ._design.roles import other_columns
from ._design.strata import with_strata
from ._likelihood.grouped import TIES
from ._model import readout, scoring
from ._model.fitted import Fitted
from ._model.fitting import fit_extension
from ._model.inherited import Inherited
from ._model.options import read_extension
from ._model.predictions import OUTPUTS, FitWithRows, Predictions
from ._model.training_rows import from_flexible
from ._warnings import warn_if_model_unreliable
from .adapters import read_model, steps_holding_rows, with_convergence_checked

# How an effect changes with time: cut points, "spline", ("spline", df or knots), or a function of an array of times.
TimeEffect: TypeAlias = ArrayLike | tuple[Literal["spline"], int | ArrayLike] | Callable[[np.ndarray], ArrayLike]

_HAZARDS = ("cause-specific", "subdistribution")


@dataclass(eq=False, repr=False)
class FlexibleCox(Predictions, Stored, Displayed, BaseEstimator):
    """A Cox model with time-varying effects, nonlinear terms and interactions. No row is split.

    Call `fit` with the data, or `fit_model` to extend another library's model. Then read `hazard_ratios`, `anova` and
    `plot`; get standardised survival from `contrast`; and predict with `predict_survival_function`.

    A term is the name of a covariate, or a part of a formula. A categorical covariate is one term.

    Parameters
    ----------
    time_varying : dict, optional
        For each term, how its coefficient changes with time:

        - a list of cut points, for a coefficient in each period (a period includes its end);
        - ``"spline"`` or ``("spline", df)``, for a natural spline in the proportion of events so far;
        - ``("spline", knots)``, for a natural spline in time itself with these knots, the boundary knots included;
        - a function g of an array of times, which adds term × g(t).

        The key ``"curve(x)"`` lets the whole nonlinear effect of x change, and ``"a*b"`` an interaction together with
        its main effects.
    nonlinear : sequence of terms, or dict
        Terms to model by a natural (restricted) cubic spline with four knots, on a log scale if they are skewed. A
        dict gives each term's number of knots, or their positions, as in ``{"age": [40, 55, 70]}``; those are never
        on a log scale.
    interactions : sequence of pairs of terms
        The product of ``"a"`` and ``"b"`` is the term ``"a:b"``. One of the two may be a column of the strata.
    ties : {"efron", "breslow", "grouped"}, default "efron"
        The likelihood for tied event times. "grouped" is exact for times that are whole periods, such as months.
    penalizer : float, default 0
        A ridge penalty on every coefficient, on lifelines' scale. At 0, `fit_model` keeps the original model's penalty
        on that model's coefficients.
    max_blocks : int, optional
        Approximate functions of time by step functions with at most this many steps. By default they are exact up to
        20 million pairs of an event time and a row at risk, which is about 7,000 rows.
    dummies : "auto", dict or False, default "auto"
        Indicator columns that encode one variable, as ``pandas.get_dummies`` makes them. Such a set has a name that
        serves as a term, and no comparison puts a row in two of its levels. "auto" recognises indicators that are
        never 1 together. A dict, such as ``{"stage": ["II", "III"]}``, names more; a set of one column stands alone.
    smoothing : {None, "auto"}, default None
        "auto" shrinks each added term towards the model without it, by a penalty estimated from the data, and
        winsorises its variables. Nonlinear terms then have seven knots, and splines in time six degrees of freedom.
    together : list of cut points, "spline", function or dict, optional
        Lets all effects change in proportion: the linear predictor of the model without added terms gets this change
        over time, and a spline. A dict such as ``{("a", "b"): "spline"}`` limits that to some terms.
    outlying : dict, optional
        For a variable, its lowest and highest ordinary values, such as ``{"bmi": (10, 80)}``. The outliers beyond
        each end share a coefficient, so that they do not distort the effect in the other rows.
    hazard : {"cause-specific", "subdistribution"}, default "cause-specific"
        With ``cause=`` in `fit`, "subdistribution" is Fine and Gray's model for the cumulative incidence of that cause.
    output : {"frame", "functions"}, default "frame"
        With "functions", curves predicted without `times` come as in scikit-survival, a callable for each row. Its
        Brier scorer needs that.

    Attributes
    ----------
    params_, standard_errors_ : pandas.Series
        By column name. A coefficient that the data do not bound is infinite, and a warning names it.
    variance_matrix_ : pandas.DataFrame
        A sandwich estimate with clusters or sampling weights, and for Fine and Gray's model.
    log_likelihood_ : float
        Less any penalty, as in lifelines.
    notes_ : tuple of str
        Warnings, and anything else that a reader of the numbers should know.

    See Also
    --------
    check : Tests a Cox model, and chooses the terms to add to it.
    CompetingRisks : Cumulative incidence from a model for each cause.
    pool : Combines the models of several imputed data sets.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> model = FlexibleCox({"group": [365]}).fit("time", "event", ["group"], data=load_gastric())
    >>> model.hazard_ratio("group", times=[100, 1000])["hazard_ratio"].round(2).tolist()
    [2.4, 0.54]
    """

    time_varying: Mapping[Any, TimeEffect] | None = None
    nonlinear: Sequence[Label] | Mapping[Any, int | ArrayLike] = ()
    interactions: Sequence[tuple[Label, Label]] = ()
    ties: Ties = "efron"
    penalizer: float = 0.0
    max_blocks: int | None = None
    dummies: Literal["auto", False] | Mapping[Any, Sequence[Label]] = "auto"
    smoothing: Literal["auto"] | None = None
    together: TimeEffect | Mapping[tuple[Label, ...], TimeEffect] | None = None
    outlying: Mapping[Any, tuple[float, float]] | None = None
    hazard: Literal["cause-specific", "subdistribution"] = "cause-specific"
    output: Literal["frame", "functions"] = "frame"

    _inherited = None  # an `Inherited`, after `fit_model` or a repair; not annotated, since it is no parameter

    def fit(
        self,
        durations: ColumnLike | FrameLike,
        events: ColumnLike | None = None,
        covariates: ColumnsLike | None = None,
        *,
        strata: ColumnsLike | None = None,
        entry: ColumnLike | None = None,
        sample_weight: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
        offset: ColumnLike | None = None,
        cause: Label | None = None,
        data: FrameLike | None = None,
        duration_col: Label | None = None,
        event_col: Label | None = None,
    ) -> Self:
        """Fit the model. There are three ways to call it:

        - ``fit("time", "event", ["age", "sex"], data=frame)``, or the same with arrays;
        - scikit-learn's ``fit(X, y)``, with scikit-survival's ``y`` or two columns of durations and events;
        - lifelines' ``fit(frame, duration_col="time", event_col="event")``.

        Parameters
        ----------
        durations : array-like or column name
            Times of event or censoring.
        events : array-like or column name, optional
            True or 1 for an event. None means no censoring.
        covariates : array-like, DataFrame, list of column names, or formula
            A text or categorical column is one term, with its first level as the reference. With `duration_col`, the
            default is every column that no other argument names.
        strata : array-like, or one or more column names, optional
            Each stratum has its own baseline hazard.
        entry : array-like or column name, optional
            Delayed entry, or the start of a start-stop row: a row is at risk after its entry, up to its duration.
        sample_weight : array-like or column name, optional
            Frequencies, or sampling weights, which get a sandwich variance. See `weight_type`.
        cluster : array-like or column name, optional
            Rows of one cluster may be dependent; gives a sandwich variance.
        id : array-like or column name, optional
            The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster`
            names a larger one.
        weight_type : {"auto", "frequency", "sampling"}, default "auto"
            What the weights mean. "auto" reads whole numbers as frequencies, and others as sampling weights.
        offset : array-like or column name, optional
            Added to each row's log hazard.
        cause : label, optional
            `events` then holds a code for each competing cause, with 0 for censoring, and this one is modelled.
        data : DataFrame, optional
            The frame in which column names are looked up.
        duration_col, event_col : column name, optional
            The durations and events, when the first argument is the frame.

        Returns
        -------
        FlexibleCox
            The fitted model itself.
        """
        if duration_col is not None or event_col is not None:
            if duration_col is None or not is_frame(durations) or events is not None or data is not None:
                raise InputError("duration_col and event_col go with one frame: fit(frame, duration_col=, event_col=).")
            data, durations, events = as_frame(durations), duration_col, event_col
            if covariates is None:
                roles = {"durations": durations, "events": events, "strata": strata, "entry": entry, "offset": offset}
                covariates = other_columns(data, roles | {"sample_weight": sample_weight, "cluster": cluster, "id": id})
        durations, events, covariates = _reorder_xy(durations, events, covariates)
        columns = durations, events, covariates, strata, entry, sample_weight, cluster
        self._fit(
            lambda: read_cox(*columns, data=data, offset=offset, cause=cause, id=id, weight_type=weight_type),
            self._inherited,
        )
        del self._inherited  # the call gave everything
        return self

    def fit_model(
        self,
        model: Any,
        data: FrameLike,
        *,
        cluster: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
    ) -> Self:
        """Extend a fitted model, keeping its strata, entry, weights, clusters, offset and penalty.

        Parameters
        ----------
        model : fitted Cox model
            lifelines' ``CoxPHFitter`` or ``CoxTimeVaryingFitter``; statsmodels' ``PHReg`` results; or scikit-survival's
            Cox models, alone or in a pipeline or search. Another `FlexibleCox` gives its covariates, without its added
            terms. The model is not changed.
        data : DataFrame
            The model's training rows, in any order; other data are refused. For scikit-survival, ``(X, y)`` serves too.
        cluster : array-like or column name, optional
            Rows of one cluster may be dependent. It replaces the model's clusters.
        id : array-like or column name, optional
            The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster`
            names a larger one.
        weight_type : {"auto", "frequency", "sampling"}, default "auto"
            What the weights mean. "auto" reads whole numbers as frequencies, and others as sampling weights.

        Returns
        -------
        FlexibleCox
            The fitted model itself.
        """
        return self._fit(lambda: read_model(model, data, cluster, id=id, weight_type=weight_type).plain())

    def __sklearn_clone__(self) -> Self:
        """A clone remembers what `fit_model` took from another model, so that its `fit` can say what is missing."""
        clone = super().__sklearn_clone__()
        if self._inherited is not None:
            clone._inherited = self._inherited
        return clone

    def _fit(self, read: Callable[[], CoxData], inherited: Inherited | None = None) -> Self:
        for name in set(vars(self)) - set(self.get_params(deep=False)):
            if name.endswith("_") or name in ("_fitted", "_rows"):
                delattr(self, name)
        ties, penalizer = choice("ties", self.ties, TIES), number("penalizer", self.penalizer, closed=True)
        hazard = choice("hazard", self.hazard, _HAZARDS)
        choice("output", self.output, OUTPUTS)
        with np.errstate(all="ignore"), recorded_warnings() as warnings, Activity("FlexibleCox"):
            rows = with_strata(with_dummies(_with_hazard(with_convergence_checked(read()), hazard), self.dummies))
            if penalizer:
                rows = rows.with_options(penalised=True, penalizer=penalizer)
            extension = read_extension(rows, self.get_params(deep=False), ties)
            fitted, fit, _ = fit_extension(rows, extension, ties)
            rows.warn_if_variance_needs_id()
            warn_if_model_unreliable(fitted, fit)
            if inherited is not None:
                inherited.warn_if_lost(fitted, rows)
        self._inherited = Inherited.of(fitted, rows)
        return self._set_fit(fitted, rows.detached(), (*rows.notes, *warnings))

    def _set_fit(self, fitted: Fitted, rows: CoxData | None, notes: tuple[str, ...]) -> Self:
        self._fitted, self._rows = fitted, rows
        index = pd.Index(fitted.estimates.names, name="covariate", tupleize_cols=False)
        values, errors = fitted.estimate(np.eye(len(index)))
        self.params_, self.standard_errors_ = pd.Series(values, index, name="coef"), pd.Series(errors, index, name="se")
        covariance = fitted.estimates.to_user @ fitted.estimates.covariance @ fitted.estimates.to_user.T
        self.variance_matrix_ = pd.DataFrame(
            np.where(np.isinf(np.add.outer(errors, errors)), np.inf, covariance), index, index
        )
        self.log_likelihood_ = fitted.estimates.log_likelihood
        about_cause = cause_notes(fitted.spec.cause, fitted.spec.subdistribution)
        notes += () if rows is None else rows.design_notes
        self.notes_ = (*dict.fromkeys(notes), *about_cause, *dummy_notes(fitted.spec.design), *readout.notes(fitted))
        return self

    @property
    def _model(self) -> Fitted:
        if "_fitted" not in vars(self):
            raise NotFittedError("This FlexibleCox is not fitted. Call fit or fit_model first.")
        return self._fitted

    @property
    def _fits(self) -> list[FitWithRows]:
        return [FitWithRows(self._model, self._rows)]

    def _training_rows(self, data: Any) -> CoxData:
        """The training rows in the order of `data`, for `read_model`."""
        model = self._model
        if model.spec.penalised and model.spec.penalty is None:  # phtests 0.2.0 stored it only on the estimator
            model = replace(model, spec=replace(model.spec, penalizer=self.penalizer))
        return from_flexible(model, self._rows, data)

    def _columns_used(self) -> list[Any]:
        spec = self._model.spec
        return [*spec.design.encoder.inputs, *spec.source.columns]

    def remove_data(self) -> Self:
        """Forget the training rows, which a pickle of the model otherwise holds.

        The model still predicts and gives hazard ratios. `contrast` and `survival_intervals` then need the training
        frame as their `data`. What stays is the distinct event times, the levels and some quantiles of each
        variable, and counts by those. A pipeline's steps stay too, with a warning if they may hold rows.

        Returns
        -------
        FlexibleCox
            The model itself.
        """
        if steps := steps_holding_rows(self._model.spec.design.encoder):
            warn(
                f"The pipeline's {listing(steps)} may hold training rows. Predictions need it, so it stays in a pickle."
            )
        self._fitted, self._rows = self._model, None
        return self

    def score(
        self,
        durations: ColumnLike | FrameLike,
        events: ColumnLike | None = None,
        covariates: ColumnsLike | None = None,
        *,
        strata: ColumnsLike | None = None,
        entry: ColumnLike | None = None,
        sample_weight: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
        offset: ColumnLike | None = None,
        data: FrameLike | None = None,
        scoring_method: Literal["log_likelihood", "concordance_index"] = "log_likelihood",
    ) -> float:
        """How well the fitted model does on these rows. Higher is better.

        ``score(X, y)`` serves too, and so does ``score(frame)`` if the model read its outcomes by name.

        Parameters
        ----------
        durations : array-like or column name
            Times of event or censoring.
        events : array-like or column name, optional
            True or 1 for an event, or the codes of the causes if the model has one.
        covariates : array-like or DataFrame, optional
            By default the model's columns of `data`.
        strata, entry, sample_weight, offset : array-like or column name, optional
            By default the columns of the names that the model was fitted with.
        cluster, id : array-like or column name, optional
            Accepted so that the arguments of `fit` can be passed on. Neither score depends on them.
        weight_type : {"auto", "frequency", "sampling"}, default "auto"
            What the weights mean. By default they are read as the model's own were.
        data : DataFrame, optional
            The frame in which column names are looked up.
        scoring_method : {"log_likelihood", "concordance_index"}, default "log_likelihood"
            The partial log-likelihood at the fitted coefficients divided by the rows' total weight, or Harrell's
            concordance of `predict`.

        Returns
        -------
        float
        """
        method = choice("scoring_method", scoring_method, scoring.METHODS)
        if events is None and data is None and is_frame(durations) and not is_structured(durations):
            data, (durations, events) = durations, scoring.outcome_names(self._model, as_frame(durations))
        roles: dict[str, Any] = {"strata": strata, "entry": entry, "sample_weight": sample_weight, "offset": offset}
        roles["weight_type"] = (
            "sampling" if weight_type == "auto" and self._model.spec.weight_type == "sampling" else weight_type
        )
        with np.errstate(all="ignore"):
            return scoring.score(self._model, method, *_reorder_xy(durations, events, covariates), roles, data)

    def _blocks(self) -> list[Block]:
        return readout.blocks(self._models, self.notes_)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """Once it is fitted, a notebook shows the summary instead of scikit-learn's diagram."""
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        return super()._repr_html_() if "_fitted" in vars(self) else str(estimator_html_repr(self))


def repaired(fitted: Fitted, rows: CoxData | None, notes: tuple[str, ...], dummies: Any) -> FlexibleCox:
    """A fitted FlexibleCox for the model that `check` selected."""
    spec = fitted.spec
    options = spec.extension.options(smoothed=True if spec.extension.is_empty else None)
    options |= {"ties": spec.ties, "penalizer": spec.penalizer, "hazard": _HAZARDS[spec.subdistribution]}
    model = FlexibleCox(dummies=copy.deepcopy(dummies), **options)._set_fit(copy.deepcopy(fitted), rows, notes)
    model._inherited = Inherited.of(fitted, rows)
    return model


def _with_hazard(rows: CoxData, hazard: str) -> CoxData:
    if hazard == "cause-specific":
        if rows.options.subdistribution:
            raise InputError("model is a Fine-Gray model. To extend it, set hazard='subdistribution' here too.")
        return rows
    if rows.sample.cause is None:
        raise InputError("hazard='subdistribution' needs a code for each cause in events, and cause= in fit.")
    if rows.sample.entry is not None:
        raise InputError(
            "hazard='subdistribution' takes no entry: its weights need everyone followed from time zero, and no "
            "covariate is known after a competing event. Fit a model for each cause, and join them in CompetingRisks."
        )
    return rows.with_options(subdistribution=True)


def _reorder_xy(first: Any, second: Any, covariates: Any) -> tuple[Any, Any, Any]:
    """Durations, events and covariates, also from scikit-learn's (X, y)."""
    if covariates is None and is_structured(second):
        return second, None, first
    if covariates is None and np.ndim(second) == 2 and not is_structured(first) and np.ndim(first) == 2:
        if np.shape(second)[1] != 2:
            raise InputError(f"y must have two columns, the durations and then the events; got {np.shape(second)[1]}.")
        y = second if isinstance(second, pd.DataFrame) else pd.DataFrame(np.asarray(second), columns=["time", "event"])
        time, event = (column if y is second else column.to_numpy() for _, column in y.items())
        return time, event, first
    return first, second, covariates
