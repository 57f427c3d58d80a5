"""One model from a FlexibleCox on each imputed data set, by Rubin's rules."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.aliases import FrameLike, Label
from .._core.confidence import Estimate, rubin
from .._core.display import Block, Displayed
from .._core.errors import InputError, NotEstimableError, listing, recorded_warnings
from .._core.progress import Activity
from .._stored import Stored
from ..cox._design.data import CoxData
from ..cox._design.encoder import Encoder
from ..cox._model import readout
from ..cox._model.availability import available_if
from ..cox._model.contrast import Contrast, pooled_contrast
from ..cox._model.fitted import Fitted
from ..cox._model.fitting import fit_extension
from ..cox._model.imputations import pooled_notes
from ..cox._model.predictions import FitWithRows, Predictions, requires_probabilities
from ..cox._warnings import warn_if_model_unreliable
from ..cox.competing import CompetingRisks
from ..cox.flexible import FlexibleCox
from ._consistency import (
    require_same,
    require_same_outcomes,
    require_same_outliers,
    require_same_parameters,
    require_same_study,
    warn_if_identical,
)


class PooledCox(Predictions, Stored, Displayed):
    """`FlexibleCox` models of imputed data sets, combined by `pool` with Rubin's rules.

    It has the same tables and predictions as one model. A subject's survival is pooled on the log-log scale.

    Attributes
    ----------
    params_, standard_errors_ : pandas.Series
        By column name.
    variance_matrix_ : pandas.DataFrame
        The total variance: that within the imputations, plus 1 + 1/m times that between the m of them.
    models_ : list of FlexibleCox
        One for each data set, all with the knots and scales of the first.
    notes_ : tuple of str
        The fits' warnings, and anything else that a reader of the numbers should know.
    """

    def __init__(self, models: list[FlexibleCox], notes: tuple[str, ...] = ()) -> None:
        values = np.array([model.params_ for model in models])
        if (unbounded := ~np.isfinite(values)).any():
            position = int(unbounded.any(axis=1).argmax())
            raise NotEstimableError(
                f"The coefficient of {listing(models[0].params_.index[unbounded[position]])} is infinite in data set "
                f"{position}, so it cannot be pooled. Merge periods or levels, or set penalizer."
            )
        self.models_, index = models, models[0].params_.index
        self.output = models[0].output
        pooled = rubin([Estimate.from_covariance(model.params_, model.variance_matrix_.to_numpy()) for model in models])
        self.params_ = pd.Series(pooled.value, index, name="coef")
        self.standard_errors_ = pd.Series(pooled.standard_error, index, name="se")
        self.variance_matrix_ = pd.DataFrame(pooled.covariance, index, index)
        self.notes_ = (*notes, *pooled_notes([model.notes_ for model in models]))

    @property
    def _fits(self) -> list[FitWithRows]:
        return [fit for model in self.models_ for fit in model._fits]

    @available_if(requires_probabilities)
    def contrast(
        self,
        term: Label,
        data: FrameLike | Sequence[FrameLike],
        *,
        values: Sequence[Label] | None = None,
        **options: Any,
    ) -> Contrast:
        """Standardised survival (g-computation) with the term set to each value, pooled over the imputations.

        Each measure is pooled untransformed, so that a pooled difference is the difference of the pooled values.

        Parameters
        ----------
        term : name
            A column of the data, or a term made from one.
        data : list of DataFrames, or DataFrame
            The population: the imputed data sets in the order of the fits, or one complete table.
        values : sequence, optional
            The values to compare, the reference first. By default the levels, or the first data set's quartiles.
        **options
            ``times`` at which survival is compared, by default ``tau``; the horizon ``tau`` of the restricted means,
            by default the last event time; ``conditional_after``, from which both then count; and ``id``,
            ``sample_weight``, ``weight_type``, ``strata`` and ``offset``, as in `FlexibleCox.contrast`.

        Returns
        -------
        Contrast
            Survival and the restricted mean at each value, and their differences from the first, with 95% limits.
        """
        return super().contrast(term, data, values=values, **options)

    def remove_data(self) -> Self:
        """Forget the training rows. The intervals of predictions then need the list of imputed data sets as `data`.

        Returns
        -------
        PooledCox
            The model itself.
        """
        self.models_ = [copy.copy(model).remove_data() for model in self.models_]  # a copy of this one may share them
        return self

    def __repr__(self) -> str:
        return f"<{self._name} pooled over {len(self.models_)} imputed data sets: {len(self.params_)} coefficients>"

    @property
    def _name(self) -> str:
        return "Fine-Gray model" if self._models[0].spec.subdistribution else "Cox model"

    def _blocks(self) -> list[Block]:
        return readout.blocks(self._models, self.notes_)


def _agree(first: Fitted, columns: Callable[[Any], Any], other_columns: Callable[[Any], Any]) -> bool:
    """Whether two ways to make columns agree over the range of each of the first model's variables."""
    for name, variable in first.training.variables.items():
        values = variable.values if variable.span is None else np.linspace(*variable.span, 9).tolist()
        rows = first.rows_at(name, values, {}, "at")
        try:
            other = other_columns(rows)
        except InputError:  # a formula's spline, with narrower bounds than the first's
            return False
        if not np.allclose(columns(rows), other, rtol=1e-9, atol=1e-12):
            return False
    return True


def _same_basis(first: Fitted, other: Fitted) -> bool:
    """Whether the coefficients mean the same. Knots, limits and scales all come from the data, and so can differ."""
    if first.estimates.names != other.estimates.names or first.spec.extension.limits != other.spec.extension.limits:
        return False
    times = first.training.percentiles
    return np.allclose(first.functions(times), other.functions(times)) and _agree(first, first.columns, other.columns)


def _pipeline_imputes(rows: CoxData, first_rows: CoxData | None) -> bool:
    """Whether the imputation is in the pipeline's steps: they are given missing values, or the same for every fit."""
    variables = rows.design.variables
    if rows.design.encoder.pipeline is None:
        return False
    if any(pd.isna(values).any() for values in variables.values()):
        return True
    if first_rows is None or all(map(np.allclose, rows.design.columns, first_rows.design.columns)):
        return False
    return all(np.array_equal(values, first_rows.design.variables.get(name, ())) for name, values in variables.items())


def _shared_encoder(template: FlexibleCox, rows: CoxData) -> Encoder:
    """The template's coding, but with the steps by which these rows' own fit fills in missing values."""
    model, own = template._model, rows.design.encoder
    encoder = replace(model.spec.design.encoder, prepare=own.prepare)
    if not _pipeline_imputes(rows, template._rows):
        return encoder
    if not _agree(model, encoder.columns, own.columns):
        raise InputError(
            "Each fit's pipeline imputes, and then scales or codes the values in its own way, so the coefficients mean "
            "different things. Impute first, and fit the other steps and the model to each completed data set."
        )
    return replace(encoder, pipeline=own.pipeline)


def refitted(template: FlexibleCox, rows: CoxData) -> FlexibleCox:
    """Fit the model to other rows, keeping its knots, scales and coding."""
    model, variables, encoder = template._model, rows.design.variables, _shared_encoder(template, rows)
    try:
        columns = encoder.columns(variables)
    except InputError as error:
        raise InputError(
            "Pooling needs one basis for all data sets, but the formula's basis in the first does not reach the values "
            "in another. Give a spline bounds that cover them all, as in bs(x, df=4, lower_bound=0, upper_bound=100), "
            f"or use nonlinear=. {error}"
        ) from error
    design = replace(model.spec.design, columns=columns, variables=variables, encoder=encoder)
    same_scale = all(map(np.allclose, design.columns, rows.design.columns))
    rows = replace(rows, design=design).with_options(
        extension=None, initial=rows.options.initial if same_scale else None
    )
    if not same_scale and not rows.options.penalizer:  # an inherited penalty is in the units of the columns
        rows = rows.with_options(penalty=model.spec.penalty)
    with np.errstate(all="ignore"), recorded_warnings() as warnings:
        fitted, fit, _ = fit_extension(rows, model.spec.extension, model.spec.ties)
        warn_if_model_unreliable(fitted, fit)
    return copy.copy(template)._set_fit(fitted, rows, (*rows.notes, *warnings))


def pool_models(models: list[FlexibleCox]) -> PooledCox:
    require_same_study([model._model for model in models])
    require_same_parameters(
        models, "Give every fit the same options. For repairs, pool the reports, and call repair() on that."
    )
    first, notes = models[0], []
    require_same("their variance", [model._model.spec.robust for model in models], "Give every fit the same clusters.")
    require_same_outliers([model._model.spec.extension for model in models])
    comparable = [copy.copy(first)]
    with recorded_warnings(), Activity("pool"):
        for position, model in enumerate(models[1:], start=1):
            if _same_basis(first._model, model._model):
                comparable.append(copy.copy(model))
            elif model._rows is None:
                raise InputError(
                    f"fits[{position}] has other knots or scales than fits[0], and no rows to be fitted again with the "
                    "same. Pool before remove_data()."
                )
            else:
                comparable.append(refitted(first, model._rows))
                notes = ["Knots or scales differed between the data sets, so all were fitted with those of the first."]
    return PooledCox(comparable, tuple(notes))


def pool_competing_risks(fits: list[CompetingRisks]) -> CompetingRisks:
    require_same("their causes", [sorted(fit.models, key=repr) for fit in fits], "Join the same causes in every fit.")
    with recorded_warnings():
        return CompetingRisks({cause: pool_models([fit.models[cause] for fit in fits]) for cause in fits[0].models})


def pool_contrasts(contrasts: list[Contrast]) -> Contrast:
    """The models behind them may differ, as each data set's own repair does: the estimand is the same."""
    each = [contrast._curves for contrast in contrasts if contrast._curves is not None]
    if len(each) < len(contrasts):
        raise InputError("fits has a contrast that is pooled already, or was stored by phtests 0.3.0. Make it again.")
    require_same_outcomes([curves.outcome_key for curves in each])
    for name in ("term", "cause", "values", "conditional_after", "tau"):
        require_same(name, [getattr(contrast, name) for contrast in contrasts], f"Pass each contrast the same {name}=.")
    require_same("times", [curves.times.summary.tolist() for curves in each], "Pass each contrast the same times=.")
    warn_if_identical([curves.value.tobytes() for curves in each])
    return pooled_contrast(contrasts)
