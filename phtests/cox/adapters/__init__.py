"""Fitted models of other libraries, checked against their training data."""

from typing import Any

import pandas as pd

from ..._core.errors import InputError
from .._engine.data import CoxData
from ._lifelines import from_lifelines
from ._sksurv import from_sksurv
from ._statsmodels import from_statsmodels


def read_model(model: Any, data: Any) -> CoxData:
    # Classes are known by name, so that no library is imported just to ask.
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if kinds & {"CoxPHFitter", "CoxTimeVaryingFitter"}:
        return from_lifelines(model, data)
    if "CoxPHSurvivalAnalysis" in kinds:
        return from_sksurv(model, data)
    if "PHReg" in kinds:
        raise InputError("model is not fitted. Pass the results that PHReg(...).fit() returns.")
    if not isinstance(model, pd.DataFrame) and type(getattr(model, "model", None)).__name__ == "PHReg":
        return from_statsmodels(model, data)
    raise InputError(
        f"model is a {type(model).__name__}, not a fitted Cox model. Pass lifelines' CoxPHFitter or "
        "CoxTimeVaryingFitter, statsmodels' PHReg results, or scikit-survival's CoxPHSurvivalAnalysis."
    )


def model_frame(model: Any, data: Any) -> pd.DataFrame:
    """A fitted Cox model's numeric covariates and outcomes, as one frame that lifelines can fit.

    The remedies of `check` start from it when the model is not from lifelines. The arguments are those of `check`.
    """
    return read_model(model, data).frame()[0]
