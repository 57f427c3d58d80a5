"""The estimator and result that the Cox tests share."""

from __future__ import annotations

from collections.abc import Hashable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._bases.estimator import Estimator
from .._bases.result import Result
from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, Ties, WeightType
from .._core.errors import InputError, listing, recorded_warnings, suggestion
from .._core.progress import announce
from .._input.columns import Reader
from .._input.options import choice
from ._design.data import CoxData, Design, outcome_key
from ._design.reading import read_cox
from ._likelihood.grouped import TIES
from ._likelihood.limits import informative, limit_in
from ._likelihood.maximum import maximise
from ._likelihood.partial import Likelihood
from ._scores.effects import Effects
from ._warnings import check_sample, warn_if_ties_bias
from .adapters import read_model, with_convergence_checked
from .adapters._lifelines import fit_lifelines

Terms: TypeAlias = Label | list[Label] | None  # the model terms to test

_SLOW_ROWS = 100_000  # from which lifelines takes over two seconds


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CoxResult(Result):
    """The result of a test of a Cox model.

    Attributes
    ----------
    statistic, df, p_value
        The joint test of the terms in `summary`.
    variance : {"model", "sandwich"}
        The variance estimate that the test used.
    ties : {"efron", "breslow", "grouped"}
        The method for tied event times.
    """

    variance: str
    ties: str
    _summary: pd.DataFrame
    _effects: Effects
    _time_name: str
    _outcomes: int | None = None
    # `pool` requires these to agree: the column of each optional argument of `fit`, and a FlexibleCox's added terms.
    _roles: dict[str, Any] | None = None
    _additions: tuple[str, ...] = ()

    @property
    def summary(self) -> pd.DataFrame:
        """Each term's own test: `statistic`, `df`, `p_value` and, for a term of one column, `z`."""
        return self._summary.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """Each coefficient over time, smoothed, with a pointwise 95% band."""
        return self._effects.smoothed(list(self._summary.index))

    @property
    def plot_data(self) -> pd.DataFrame:
        """The numbers that `plot` draws, which are those of `effects`."""
        return self.effects

    @property
    def residuals(self) -> pd.DataFrame:
        """The scaled Schoenfeld residuals plus the coefficient, averaged by event time, in at most 200 blocks."""
        return self._effects.residuals(list(self._summary.index))

    def plot(self, ax: AxesLike = None, *, kind: Literal["effects", "residuals"] = "effects") -> PlotAxes:
        """Plot each coefficient over time, with a pointwise 95% band and the model's constant estimate.

        Parameters
        ----------
        ax : matplotlib Axes, array of Axes or None
            Where to draw, with one Axes for each panel. By default a new figure is made.
        kind : {"effects", "residuals"}
            "residuals" also draws the scaled Schoenfeld residuals.

        Returns
        -------
        Axes or array of Axes
            The panels.
        """
        from ..plotting.cox import plot_effects
        from ..plotting.observed import plot_residuals

        if choice("kind", kind, ("effects", "residuals")) == "residuals":
            return plot_residuals(self.residuals, self.effects, list(self._summary.index), self._time_name, ax)
        return plot_effects(self.effects, self._summary["p_value"], self._time_name, ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [self._summary]

    def _facts(self) -> dict[str, str]:
        df = "" if self.df is None else f" on {self.df} df"
        return super()._facts() | {
            "Joint statistic": f"{self.statistic:.4g}{df}",
            "Variance": f"{self.variance}, {self.ties if self.ties == 'grouped' else self.ties.capitalize()} ties",
        }


class CoxTest(Estimator):
    """The base class of the tests of a Cox model. Call `fit` with data, or `fit_model` with a fitted model.

    Attributes
    ----------
    result_ : CoxResult
        The joint test, each term's test, and the plots.
    statistic_, p_value_ : float
        Those of the joint test.
    cox_model_ : fitted Cox model
        The model given to `fit_model`. After `fit`, it is a ``lifelines.CoxPHFitter`` with Efron's ties, which is
        fitted when it is first read.

    See Also
    --------
    SchoenfeldTest, BagdonaviciusLevulieneTest, ScoreProcessTest : Tests of proportional hazards.
    FunctionalFormTest : A test of linearity.

    References
    ----------
    Grambsch, P. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on weighted residuals.
    Biometrika 81, 515–526.
    """

    terms: Terms
    ties: Ties
    result_: CoxResult
    cox_model_: Any

    def fit(
        self,
        durations: ColumnLike,
        events: ColumnLike | None = None,
        covariates: ColumnsLike | None = None,
        *,
        strata: ColumnsLike | None = None,
        entry: ColumnLike | None = None,
        sample_weight: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
        cause: Label | None = None,
        data: FrameLike | None = None,
    ) -> Self:
        """Fit a Cox model and test it.

        Parameters
        ----------
        durations : array-like or column name
            Times of event or censoring. A scikit-survival ``y`` stands for both `durations` and `events`.
        events : array-like, column name or None
            True or 1 for an event. None means no censoring.
        covariates : array-like, DataFrame, list of column names, or formula
            The model's terms. A text or categorical column is one term, with its first level as the reference.
        strata : array-like, or one or more column names
            Each stratum has its own baseline hazard.
        entry : array-like or column name
            Delayed entry, or the start of a (start, stop] row. A row is at risk after its entry, up to its duration.
        sample_weight : array-like or column name
            Frequencies, or sampling weights, which get a sandwich variance. See `weight_type`.
        cluster : array-like or column name
            Rows of one cluster may be dependent. This gives a sandwich variance.
        id : array-like or column name
            The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster`
            names a larger one.
        weight_type : {"auto", "frequency", "sampling"}
            What the weights mean. "auto" reads whole numbers as frequencies, and others as sampling weights.
        cause : label or None
            The cause whose cause-specific hazard is modelled. `events` then holds a code for each competing cause, with
            0 for censoring.
        data : DataFrame
            The frame in which column names are looked up.

        Returns
        -------
        self
            The test, with ``result_``, ``statistic_`` and ``p_value_`` set.
        """

        def compute() -> CoxResult:
            arguments = durations, events, covariates, strata, entry, sample_weight, cluster
            rows = read_cox(*arguments, data, cause=cause, id=id, weight_type=weight_type)
            fit = self._maximise(rows)
            self._unfitted_ = (
                fit.sets.data.detached(),
                fit.sets.basis.to_original @ (fit.beta - limit_in(fit.sets)),
                _column_names(arguments, data, cause, id, weight_type),
            )
            return self._test(fit)

        return self._fit(compute)

    def fit_model(
        self,
        model: Any,
        data: FrameLike | tuple[FrameLike, ColumnLike],
        *,
        cluster: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
    ) -> Self:
        """Test a fitted model. Neither it nor `data` is changed.

        Parameters
        ----------
        model : fitted Cox model
            lifelines' ``CoxPHFitter`` or ``CoxTimeVaryingFitter``; statsmodels' ``PHReg`` results; scikit-survival's
            Cox models, alone or in a pipeline or search; or a `FlexibleCox`.
        data : DataFrame
            The training rows, in any order; other data are refused. For scikit-survival, ``(X, y)`` serves too.
        cluster : array-like or column name
            Rows of one cluster may be dependent. It replaces the model's own clusters.
        id : array-like or column name
            The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster`
            names a larger one.
        weight_type : {"auto", "frequency", "sampling"}
            What the weights mean. "auto" reads whole numbers as frequencies, and others as sampling weights.

        Returns
        -------
        self
            The test, with ``result_``, ``statistic_`` and ``p_value_`` set.
        """

        def compute() -> CoxResult:
            self.cox_model_ = model
            rows = read_model(model, data, cluster, id=id, weight_type=weight_type)
            fit = self._maximise(rows)
            with_convergence_checked(rows, fit)
            return self._test(fit)

        return self._fit(compute)

    def remove_data(self) -> Self:
        """Delete `cox_model_` and the training rows, which a pickle of the test otherwise holds.

        Returns
        -------
        self
            The test, which keeps its result.
        """
        for name in ("_unfitted_", "cox_model_"):
            self.__dict__.pop(name, None)
        return self

    def __getattr__(self, name: str) -> Any:
        # lifelines takes far longer than the test, so it fits `cox_model_` only when that is first read.
        if name != "cox_model_" or "_unfitted_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        data, coefficients, names = self._unfitted_
        if len(data.sample.time) > _SLOW_ROWS:
            announce("lifelines is fitting cox_model_, which takes a while at this size.")
        with np.errstate(all="ignore"), recorded_warnings(mute=True):
            fit = maximise(data.with_options(initial=coefficients), "efron", limits=True)
            start = fit.sets.basis.to_original @ (fit.beta - limit_in(fit.sets))
            null = fit.at(0 * fit.beta).log_likelihood()
            self.cox_model_ = fit_lifelines(data, start, null, names)
        del self._unfitted_
        return self.cox_model_

    def _maximise(self, data: CoxData) -> Likelihood:
        if data.options.extension is None:
            self._requested_terms(data.design)
        fit = maximise(data, choice("ties", self.ties, TIES), limits=True)
        data.warn_if_variance_needs_id()
        check_sample(fit)
        warn_if_ties_bias(fit)
        return fit

    def _test(self, fit: Likelihood) -> CoxResult:
        raise NotImplementedError

    def _tested_terms(self, fit: Likelihood) -> list[Hashable]:
        """The terms asked for. By default these are all but any whose coefficients are all infinite."""
        chosen = self._requested_terms(fit.sets.data.design)
        return chosen if self.terms is not None else informative(fit, chosen)

    def _requested_terms(self, design: Design) -> list[Hashable]:
        known = design.named
        if self.terms is None:
            return list(design.terms)
        chosen = list(self.terms) if isinstance(self.terms, list | tuple | pd.Index | np.ndarray) else [self.terms]
        if not chosen:
            raise InputError(f"terms is empty. Name some of {listing(known)}, or pass None for all.")
        for term in chosen:
            if not isinstance(term, Hashable) or term not in known:
                raise InputError(f"terms has {term!r}, which is not a term of the model. {suggestion(term, known)}")
        return list(dict.fromkeys(chosen))


def result_fields(fit: Likelihood, rows: dict[Hashable, tuple[float, int, float, float]]) -> dict[str, Any]:
    """The fields common to all Cox results. `rows` has each term's statistic, df, p-value and z."""
    data, terms = fit.sets.data, list(rows)
    summary = pd.DataFrame(
        list(rows.values()),
        index=pd.Index(terms, name="term", tupleize_cols=False),
        columns=["statistic", "df", "p_value", "z"],
    )
    penalty = "The model is penalised. Its terms are tested at the unpenalised maximum, where one exists."
    return {
        "null_hypothesis": f"the hazard ratios of {listing(terms)} are constant over time",
        "alternative_hypothesis": "at least one of them changes with time",
        "variance": "sandwich" if data.sandwich else "model",
        "ties": fit.ties,
        "notes": data.notes
        + data.design_notes
        + ((penalty,) if data.options.penalised else ())
        + cause_notes(data.sample.cause, data.options.subdistribution),
        "_outcomes": outcome_key(data.sample),
        "_roles": {role: data.source.names.get(role) for role in data.arguments},
        "_additions": _added_terms(data),
        "_summary": summary,
        "_effects": Effects.of(fit),
        "_time_name": data.sample.time_name,
    }


def _added_terms(data: CoxData) -> tuple[str, ...]:
    if (added := data.options.extension) is None:
        return ()
    curves, timings = (f"curve({term})" for term in added.curves), (f"{term} over time" for term in added.timings)
    products, outlying = (f"{a}:{b}" for a, b in added.products), (f"outlying({name})" for name in added.outlying)
    return tuple(sorted([*curves, *timings, *products, *outlying]))


def cause_notes(cause: Label | None, subdistribution: bool = False) -> tuple[str, ...]:
    """A note that says which hazard is modelled, if there are competing risks."""
    if subdistribution:
        return (
            f"The hazards are Fine and Gray's for cause {cause}: a ratio above 1 means a higher incidence of it, not a "
            "higher rate among those still free of every cause.",
        )
    return () if cause is None else (f"The hazards are those of cause {cause}; other causes end follow-up.",)


def _column_names(arguments: tuple[Any, ...], data: Any, cause: Any, id: Any, weight_type: str) -> tuple[Any, ...]:
    """A copy of the arguments of `fit`, if those that are columns all name one of `data`; else ()."""
    reader = Reader(data)
    named = all(value is None or reader.is_name(value) or reader.is_name_list(value) for value in (*arguments, id))
    return deepcopy((*arguments, cause, id, weight_type)) if named else ()
