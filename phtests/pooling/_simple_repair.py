"""One simple form for all the imputed data sets, pooled by Rubin's rules."""

from typing import Any

from .._core.errors import warn
from ..cox._causes.simple import fit_simple, simple_form
from ..cox._design.data import CoxData
from ..cox._design.strata import with_strata
from ..cox._design.written import with_formula
from ..reports._check_report import CheckReport
from ._models import PooledCox, refitted


def pooled_simple_repair(
    imputations: list[CoxData], options: dict[str, Any], report: CheckReport, notes: tuple[str, ...]
) -> PooledCox:
    """`options` are those of the pooled smooth repair, and `report` is that of the first data set."""
    form = simple_form(imputations, options, report.ties, report._require(report._options).time_unit)
    for warning in form.warnings:
        warn(warning)
    first = fit_simple(imputations[0], form, report.ties, report._dummies)
    others = [refitted(first, with_strata(with_formula(rows, form.formula)).detached()) for rows in imputations[1:]]
    pooled = PooledCox([first, *others], (*notes, *form.warnings))
    vars(pooled).update(formula_=form.formula, time_varying=first.time_varying)
    return pooled
