"""The simple repair of a report."""

from collections.abc import Hashable, Iterable
from typing import Any

from .._core.errors import warn
from ..cox._causes.simple import fit_simple, simple_form
from ..cox._design.data import CoxData
from ..cox._model.fitted import Fitted
from ..cox.flexible import FlexibleCox


def simple_repair(
    rows: CoxData,
    smooth: Fitted,
    violations: Iterable[Hashable],
    time_unit: str | None,
    dummies: Any,
    notes: tuple[str, ...],
) -> FlexibleCox:
    """The simple form of the `smooth` repair of these rows, with a warning for each finding that it does not fit."""
    options, ties = smooth.spec.extension.options(), smooth.spec.ties
    unfitted = {term: "spline" for term in violations if smooth.time_basis_key(term) is None}
    options["time_varying"] = (options["time_varying"] or {}) | unfitted
    form = simple_form([rows], options, ties, time_unit)
    for warning in form.warnings:
        warn(warning)
    model = fit_simple(rows, form, ties, dummies)
    model._fitted = model._fitted.with_training(time_unit=time_unit)
    model.notes_ = tuple(dict.fromkeys([*notes, *form.warnings, *model.notes_]))
    return model
