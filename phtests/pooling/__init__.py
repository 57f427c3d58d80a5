"""One answer from the fits to several imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, overload

from .._bases.estimator import Estimator
from .._bases.result import Result
from .._core.errors import InputError, listing
from ..cox._model.contrast import Contrast
from ..cox.competing import CompetingRisks
from ..cox.flexible import FlexibleCox
from ..reports._check_report import CheckReport
from ..reports._compare_report import CompareReport
from ._comparisons import PooledComparison, pool_comparisons
from ._models import PooledCox, pool_competing_risks, pool_contrasts, pool_models
from ._reports import PooledCause, PooledReport, pool_reports
from ._tests import PooledResult, pool_tests

__all__ = ["PooledCause", "PooledComparison", "PooledCox", "PooledReport", "PooledResult", "pool"]

Poolable: TypeAlias = FlexibleCox | CompetingRisks | Contrast | CheckReport | CompareReport | Estimator | Result
Pooled: TypeAlias = PooledCox | CompetingRisks | Contrast | PooledReport | PooledComparison | PooledResult

_POOLERS: dict[type, Callable[[list[Any]], Pooled]] = {
    FlexibleCox: pool_models,
    CompetingRisks: pool_competing_risks,
    Contrast: pool_contrasts,
    CheckReport: pool_reports,
    CompareReport: pool_comparisons,
    Estimator: pool_tests,
    Result: pool_tests,
}


@overload
def pool(fits: Iterable[FlexibleCox]) -> PooledCox: ...
@overload
def pool(fits: Iterable[CompetingRisks]) -> CompetingRisks: ...
@overload
def pool(fits: Iterable[Contrast]) -> Contrast: ...
@overload
def pool(fits: Iterable[CheckReport]) -> PooledReport: ...
@overload
def pool(fits: Iterable[CompareReport]) -> PooledComparison: ...
@overload
def pool(fits: Iterable[Estimator | Result]) -> PooledResult: ...
def pool(fits: Iterable[Poolable]) -> Pooled:
    """Combine one analysis of each imputed data set into one, which allows for the values having been missing.

    Impute with any library, with the outcome among the predictors, and draw each data set at random.

    Parameters
    ----------
    fits : iterable
        Two or more of one kind, with the same options and outcomes: fitted `FlexibleCox` models, `CompetingRisks`,
        contrasts, reports of `check` or of `compare`, or fitted tests.

    Returns
    -------
    PooledCox, CompetingRisks, Contrast, PooledReport, PooledComparison or PooledResult
        In that order. Estimates are pooled by Rubin's rules, and tests by the rule D2.

    Examples
    --------
    >>> from phtests.datasets import load_cirrhosis
    >>> data = load_cirrhosis()
    >>> gaps = data.index % 5 == 0  # a stand-in for an imputer: another row's value
    >>> filled = [data.assign(age=data["age"].mask(gaps, data["age"].shift(-k, fill_value=50))) for k in range(1, 6)]
    >>> pool(FlexibleCox().fit("time", "event", ["age", "bili"], data=one) for one in filled)
    <Cox model pooled over 5 imputed data sets: 2 coefficients>
    """
    if isinstance(fits, str | dict) or hasattr(fits, "columns") or not isinstance(fits, Iterable):
        raise InputError(f"fits must be a list with one fit for each imputed data set; got {type(fits).__name__}.")
    return _pool(list(fits))


def _pool(fits: list[Any]) -> Pooled:
    if len(fits) < 2:
        raise InputError(f"fits has {len(fits)}, but pooling needs two or more imputed data sets. Twenty is usual.")
    if len(kinds := dict.fromkeys(type(fit).__name__ for fit in fits)) > 1:
        raise InputError(f"fits mixes {listing(kinds)}. Pool one kind at a time.")
    if any(map(_is_pooled, fits)):
        raise InputError("fits are pooled already. Pool the fits of all the imputed data sets at once.")
    if (kind := next((kind for kind in _POOLERS if isinstance(fits[0], kind)), None)) is None:
        raise InputError(
            f"fits holds {type(fits[0]).__name__}, not FlexibleCox models, CompetingRisks, contrasts, reports or "
            "fitted tests. Make another library's Cox model one of these with FlexibleCox().fit_model(model, data)."
        )
    for position, fit in enumerate(fits if kind in (FlexibleCox, Estimator) else []):
        if not hasattr(fit, "params_" if kind is FlexibleCox else "result_"):
            raise InputError(f"fits[{position}] is not fitted. Fit each to its own imputed data set first.")
    return _POOLERS[kind](fits)


def _is_pooled(fit: Any) -> bool:
    if isinstance(fit, CompetingRisks):
        return len(fit._imputations) > 1
    return isinstance(fit, PooledCox | PooledReport | PooledComparison | PooledResult)
