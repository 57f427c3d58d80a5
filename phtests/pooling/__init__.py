"""One answer from the fits to several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, overload

from .._bases.estimator import Estimator
from .._bases.result import Result
from .._core.errors import InputError, listing
from ..cox.competing import CompetingRisks
from ..cox.flexible import FlexibleCox
from ..reports._check_report import CheckReport
from ._models import PooledCox, pool_models
from ._reports import PooledCause, PooledReport, pool_reports
from ._tests import PooledResult, pool_tests

__all__ = ["PooledCause", "PooledCox", "PooledReport", "PooledResult", "pool"]


@overload
def pool(fits: Iterable[FlexibleCox]) -> PooledCox: ...
@overload
def pool(fits: Iterable[CheckReport]) -> PooledReport: ...
@overload
def pool(fits: Iterable[Estimator | Result]) -> PooledResult: ...
def pool(fits: Iterable[FlexibleCox | CheckReport | Estimator | Result]) -> PooledCox | PooledReport | PooledResult:
    """Combine one analysis of each imputed data set into one, which allows for the values having been missing.

    Impute with any library, with the outcome among the predictors, and draw each data set at random.

    Parameters
    ----------
    fits : iterable
        Two or more of one kind, with the same options and outcomes: fitted `FlexibleCox` models, fitted tests, or
        reports of `check`.

    Returns
    -------
    PooledCox, PooledResult or PooledReport
        For models, by Rubin's rules; for tests, by the rule D2; or for reports.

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


def _pool(fits: list[Any]) -> PooledCox | PooledReport | PooledResult:
    if len(fits) < 2:
        raise InputError(f"fits has {len(fits)}, but pooling needs two or more imputed data sets. Twenty is usual.")
    if len(kinds := dict.fromkeys(type(fit).__name__ for fit in fits)) > 1:
        raise InputError(f"fits mixes {listing(kinds)}. Pool one kind at a time.")
    if isinstance(fits[0], CheckReport):
        return pool_reports(fits)
    if isinstance(fits[0], Result):
        return pool_tests(fits)
    if isinstance(fits[0], PooledCox | PooledReport):
        raise InputError("fits are pooled already. Pool the fits of all the imputed data sets at once.")
    if isinstance(fits[0], CompetingRisks):
        raise InputError(
            "fits holds CompetingRisks, which cannot be pooled. Pool each cause's models for their hazard ratios. For "
            "an incidence, pool Fine-Gray models: FlexibleCox(hazard='subdistribution')."
        )
    if not isinstance(fits[0], FlexibleCox | Estimator):
        raise InputError(
            f"fits holds {type(fits[0]).__name__}, not fitted tests, FlexibleCox models or reports of check. Make "
            "another library's Cox model one of these with FlexibleCox().fit_model(model, data)."
        )
    for position, fit in enumerate(fits):
        if not hasattr(fit, "params_" if isinstance(fit, FlexibleCox) else "result_"):
            raise InputError(f"fits[{position}] is not fitted. Fit each to its own imputed data set first.")
    return pool_models(fits) if isinstance(fits[0], FlexibleCox) else pool_tests(fits)
