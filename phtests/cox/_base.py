"""The estimator and result that the Cox tests share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.errors import InputError, NotEstimableError, listing, suggestion, warn
from .._core.estimator import Estimator
from .._core.result import Result
from .._input.options import choice
from ._engine.data import CoxData
from ._engine.design import column_names, read_cox
from ._engine.effects import Effects
from ._engine.likelihood import Likelihood
from ._engine.maximum import maximise
from .adapters import read_model
from .adapters._lifelines import fit_lifelines

# Past these, p-values missed their level in benchmarks/cox_size.py.
_EACH_COEFFICIENT = 5  # events, or clusters
_FEW_CLUSTERS = 30
_HEAVY_TIES = 0.1  # the share of the risk set that fails together with a typical event


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CoxResult(Result):
    """`statistic` and `p_value` are joint over the terms of `summary`. `variance` is "model" or "sandwich"."""

    variance: str
    ties: str
    _summary: pd.DataFrame
    _effects: Effects
    _time_name: str

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each model term. `z` is given for terms of one column."""
        return self._summary.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """Each coefficient over time, smoothed, with a pointwise 95% band."""
        return self._effects.smoothed(list(self._summary.index))

    @property
    def plot_data(self) -> pd.DataFrame:
        return self.effects

    def plot(self, ax: Any = None) -> Any:
        """A panel for each term: its coefficient over time, with a band and the constant that the model assumes."""
        from ..plotting.cox import plot_effects

        return plot_effects(self.effects, self._summary["p_value"], self._time_name, ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [self._summary]

    def _facts(self) -> dict[str, str]:
        df = "" if self.df is None else f" on {self.df} df"
        return super()._facts() | {
            "Joint statistic": f"{self.statistic:.4g}{df}",
            "Variance": f"{self.variance}, {self.ties.capitalize()} ties",
        }


class CoxTest(Estimator):
    """A test of the proportional hazards assumption of a Cox model.

    Attributes
    ----------
    cox_model_ : lifelines.CoxPHFitter
        The model that `fit` made, or the one given to `fit_model`.
    """

    terms: Any
    ties: str
    cox_model_: Any

    def fit(
        self,
        durations: Any,
        events: Any = None,
        covariates: Any = None,
        *,
        strata: Any = None,
        entry: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        data: Any = None,
    ) -> Self:
        """Fit a lifelines ``CoxPHFitter``, keep it as ``cox_model_``, and test it.

        Parameters
        ----------
        durations, events, strata, entry, data
            As in `GroupTest.fit`.
        covariates : array-like, DataFrame, list of column names, or formula
            A text or categorical column is one term, with its first level as the reference.
        sample_weight : array-like or column name
            Whole numbers are frequencies. Fractional weights are sampling weights, and get a sandwich variance.
        cluster : array-like or column name
            Rows of one cluster may be dependent; gives a sandwich variance.
        """

        def compute() -> CoxResult:
            arguments = durations, events, covariates, strata, entry, sample_weight, cluster
            fit = self._maximise(read_cox(*arguments, data))
            result, sets = self._test(fit), fit.sets
            if self.ties != "efron" and sets.has_ties:
                fit = maximise(sets.data, "efron", sets, fit.beta)
            empty = fit.at(0 * fit.beta).log_likelihood()
            start = sets.basis.to_original @ fit.beta
            self.cox_model_ = fit_lifelines(sets.data, start, empty, column_names(arguments, data))
            return result

        return self._fit(compute)

    def fit_model(self, model: Any, data: Any) -> Self:
        """Test a fitted model. Neither it nor `data` is changed.

        Parameters
        ----------
        model : fitted Cox model
            lifelines' ``CoxPHFitter`` or ``CoxTimeVaryingFitter``, statsmodels' ``PHReg`` results, or
            scikit-survival's ``CoxPHSurvivalAnalysis``.
        data : DataFrame
            The training rows, in any order; other data are refused. For scikit-survival, ``(X, y)`` serves too.
        """

        def compute() -> CoxResult:
            self.cox_model_ = model
            return self._test(self._maximise(read_model(model, data)))

        return self._fit(compute)

    def _maximise(self, data: CoxData) -> Likelihood:
        self._chosen(data.design.terms)
        return checked_maximum(data, choice("ties", self.ties, ("efron", "breslow")))

    def _test(self, fit: Likelihood) -> CoxResult:
        raise NotImplementedError

    def _chosen(self, known: dict[Hashable, list[int]]) -> list[Hashable]:
        if self.terms is None:
            return list(known)
        chosen = list(self.terms) if isinstance(self.terms, list | tuple | pd.Index | np.ndarray) else [self.terms]
        if not chosen:
            raise InputError(f"terms is empty. Name some of {listing(known)}, or pass None for all.")
        for term in chosen:
            if not isinstance(term, Hashable) or term not in known:
                raise InputError(f"terms has {term!r}, which is not a term of the model. {suggestion(term, known)}")
        return list(dict.fromkeys(chosen))


def checked_maximum(data: CoxData, ties: str) -> Likelihood:
    """The maximum, with a warning for each reason to doubt a test at it."""
    fit = maximise(data, ties)
    sets, width = fit.sets, len(fit.beta)
    if len(sets.event_times[0]) < 2:
        raise NotEstimableError("There are too few events: all are at one time, so no change over time can be seen.")
    if sets.n_events < _EACH_COEFFICIENT * width:
        warn(f"There are only {sets.n_events:g} events for {width} coefficients, so the p-values are rough.")
    if ties == "breslow" and sets.has_ties:
        dying = sets.run_totals(fit.own_risk) / fit.expected.total[sets.run_starts]  # share of each risk set
        if dying @ (sets.run_sizes - 1) > _HEAVY_TIES * len(fit.hazard):
            warn("Times are heavily tied, which makes the test conservative under Breslow's method. Use ties='efron'.")
    if data.cluster is not None:
        count = int(sets.clusters.max()) + 1
        if count <= width + 1:
            raise NotEstimableError(
                f"cluster has {count} clusters, too few for {width} coefficients. Use strata instead."
            )
        if count < max(_FEW_CLUSTERS, _EACH_COEFFICIENT * width):
            warn(f"There are only {count} clusters for {width} coefficients, so the sandwich p-values are rough.")
    elif data.robust and not data.fractional and sets.weight is not None and (sets.weight > 1).any():
        warn(
            "The weights are whole numbers, so each row counts as that many subjects, although robust=True. If they "
            "are sampling weights, these p-values are too small: fit with cluster_col set to a row identifier."
        )
    return fit


def result_fields(fit: Likelihood, rows: dict[Hashable, tuple[float, int, float, float]]) -> dict[str, Any]:
    """What every Cox result holds, from each term's statistic, df, p-value and z."""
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
        "notes": (penalty,) * data.penalised,
        "_summary": summary,
        "_effects": Effects.of(fit),
        "_time_name": data.sample.time_name,
    }
