"""Checks that the fits to be pooled are the same analysis of imputations of the same data."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputError, NotEstimableError, quoted, warn
from ..cox._design.extension import Extension
from ..cox._model.fitted import Fitted

_IGNORED_PARAMETERS = ("random_state", "n_jobs", "progress", "output")  # they do not change the analysis
_SAME_OUTCOMES = "Pool imputations of one data set, in which only covariates were filled in."


def _captured(function: Any) -> list[Any]:
    """The values that a function holds besides its code, as ``lambda t, k=k: t > k`` holds k."""
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__defaults__, function.__kwdefaults__, [value for value in closure if value is not function]]


def _equal(first: Any, other: Any) -> bool:
    if isinstance(first, dict) and isinstance(other, dict):
        return first.keys() == other.keys() and all(_equal(first[key], other[key]) for key in first)
    if isinstance(first, list | tuple | np.ndarray) and isinstance(other, list | tuple | np.ndarray):
        return len(first) == len(other) and all(map(_equal, first, other))
    if hasattr(first, "__code__"):  # a lambda in a loop is a new object each time
        same_code = first.__code__ == getattr(other, "__code__", None)
        return first is other or (same_code and _equal(_captured(first), _captured(other)))
    return first is other or repr(first) == repr(other) or np.array_equal(first, other)


def require_same(what: str, values: Sequence[Any], fix: str, show_values: bool = True) -> None:
    for position, value in enumerate(values):
        if not _equal(values[0], value):
            both = f": {quoted(values[0])} against {quoted(value)}" if show_values else ""
            raise InputError(f"fits[0] and fits[{position}] differ in {what}{both}. {fix}")


def require_same_outcomes(keys: Sequence[Any]) -> None:
    require_same("their times or events", keys, _SAME_OUTCOMES, show_values=False)


def require_same_parameters(estimators: Sequence[Any], fix: str = "Give every fit the same options.") -> None:
    parameters = [estimator.get_params(deep=False) for estimator in estimators]
    for name in parameters[0]:
        if name not in _IGNORED_PARAMETERS:
            require_same(name, [options[name] for options in parameters], fix)


def require_same_roles(roles: Sequence[dict[str, Any]], fix: str) -> None:
    """For each fit, its optional arguments with their column names or None. The values may differ, by imputation."""
    require_same("the arguments of fit", [sorted(columns) for columns in roles], fix)
    for role in ("strata", "cluster", "sample_weight", "offset"):
        names = [columns.get(role) for columns in roles]
        if all(name is not None for name in names):
            require_same(role, [name if isinstance(name, list) else [name] for name in names], fix)


def require_same_study(models: Sequence[Fitted]) -> None:
    """The same outcomes, and the same model before any added terms."""
    fix = "Fit the same model to every imputed data set."
    require_same("their number of rows", [model.training.n_rows for model in models], _SAME_OUTCOMES)
    require_same("cause", [model.spec.cause for model in models], fix)
    require_same_outcomes([model.training.outcome_key for model in models])
    require_same("whether they are Fine-Gray models", [model.spec.subdistribution for model in models], fix)
    require_same("their columns", [model.spec.design.names for model in models], fix)
    roles = [{role: model.spec.source.names.get(role) for role in model.training.arguments} for model in models]
    require_same_roles(roles, fix)
    strata = [None if model.training.strata is None else sorted(model.training.strata, key=repr) for model in models]
    require_same("their strata", strata, fix, show_values=False)
    is_sampling = [model.spec.weight_type == "sampling" for model in models]
    require_same("whether their weights are sampling weights", is_sampling, "Pass weight_type= to every fit.")
    require_same("whether they are penalised", [model.spec.penalised for model in models], fix)
    require_same("penalizer", [model.spec.penalizer for model in models], fix)
    warn_if_identical([model.training.fingerprint for model in models])


def warn_if_identical(keys: Sequence[Hashable]) -> None:
    if len(set(keys)) == 1:
        warn(
            "Every fit has the same data, so pooling adds no uncertainty. If some values that it uses were missing, "
            "let the imputer draw at random, with a seed for each data set."
        )


def require_same_outliers(extensions: Sequence[Extension]) -> None:
    """Outliers have a coefficient, which a data set without them cannot estimate."""
    for name in dict.fromkeys(name for extension in extensions for name in extension.outlying):
        limits = np.array([extension.outlying.get(name, (-np.inf, np.inf)) for extension in extensions])
        for side, ends in zip(("below", "above"), limits.T, strict=True):
            if 0 < np.count_nonzero(flagged := np.isfinite(ends)) < len(ends):
                raise NotEstimableError(
                    f"Only {np.count_nonzero(flagged)} of {len(ends)} data sets have outlying rows with {name!r} "
                    f"{side} {ends[flagged][0]:g}, so their coefficient cannot be pooled. The imputer drew those "
                    "values: bound its draws, as min_value and max_value do in scikit-learn, and impute again."
                )
