"""`check`: whether a Cox model holds, why not, how much that matters, and what to do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._core.aliases import ColumnLike, FrameLike, Label, Progress, RandomState, Ties, WeightType
from .._core.errors import InputError, recorded_warnings, warn
from .._core.progress import Activity
from .._input.options import choice, number
from .._nulls.resampling import Resampler
from ..cox._causes.description import Description, describe, invalid_terms
from ..cox._causes.exposure import ExposureEffects, own_p_value, read_exposure
from ..cox._causes.repair import refit_or_reselect
from ..cox._causes.selection import Selection, select
from ..cox._causes.suspicions import find_suspicions
from ..cox._causes.term_tests import members
from ..cox._causes.three_tests import LEFT_OUT
from ..cox._design.data import CoxData
from ..cox._design.dummies import dummy_notes, warn_if_sets_rest_on_names, with_dummies
from ..cox._design.strata import with_strata
from ..cox._likelihood.grouped import TIES
from ..cox.adapters import read_model, with_convergence_checked
from ._check_report import CheckReport
from ._exposure import Exposure, write_exposure
from ._options import Options
from ._render import render


def check(
    model: Any,
    data: FrameLike | tuple[FrameLike, np.ndarray],
    *,
    exposure: Label | None = None,
    cluster: ColumnLike | None = None,
    id: ColumnLike | None = None,
    weight_type: WeightType = "auto",
    dummies: Literal["auto", False] | Mapping[Label, Sequence[Label]] = "auto",
    ties: Literal["auto"] | Ties = "auto",
    margin: float = 1.25,
    alpha: float = 0.05,
    time_unit: str | None = None,
    random_state: RandomState = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> CheckReport:
    """Test a fitted Cox model for proportional hazards, name the cause of any failure, and say whether it matters.

    `SchoenfeldTest`, `BagdonaviciusLevulieneTest` (at the mean) and `ScoreProcessTest` run on each term. Nonlinearity,
    a missing interaction or a few outliers also make them reject, so those causes compete with change over time in a
    forward-backward stepwise selection. If the model holds, the chance of a violation is about `alpha`, and that of
    any finding about 1.4 times it.

    Parameters
    ----------
    model : fitted Cox model
        lifelines' ``CoxPHFitter`` or ``CoxTimeVaryingFitter``; statsmodels' ``PHReg`` results; scikit-survival's Cox
        models, alone or in a pipeline or search; or a `FlexibleCox`. It is not changed.
    data : DataFrame
        The training rows, in any order; other data are refused. For scikit-survival, ``(X, y)`` serves too.
    exposure : name, optional
        The variable that the study is about. The report then opens with its own test and its effect, as
        ``report.exposure``, and advises on the other terms as confounders. It must have one term, in no interaction.
    cluster : array-like or column name, optional
        Rows of one cluster may be dependent, and the tests then use a sandwich variance. It replaces the model's own
        clusters.
    id : array-like or column name, optional
        The subject of each start-stop row. A subject counts once, stays in one fold of the validation, and is the
        independent unit unless `cluster` names a larger one.
    weight_type : {"auto", "frequency", "sampling"}, default "auto"
        What the model's weights are. A frequency counts a row that many times; sampling weights get a sandwich
        variance. "auto" keeps what a `FlexibleCox` was told, and otherwise takes whole numbers as frequencies.
    dummies : "auto", dict or False, default "auto"
        Columns of zeros and ones that encode one variable, and so compete as one term. "auto" recognises columns that
        are never 1 together. A dict, such as ``{"stage": ["II", "III"]}``, names more. False treats each alone.
    ties : {"auto", "efron", "breslow", "grouped"}, default "auto"
        The method for tied event times, in the tests, the repair and its validation. "grouped" is the exact likelihood
        for times that are whole periods. "auto" is Efron's method, unless the model is grouped or the times are so
        tied that it would bias the tests.
    margin : float, default 1.25
        A finding is negligible if its largest hazard ratio is shown to be within this factor of its smallest.
        Selection stops once all that is left is negligible.
    alpha : float, default 0.05
        The family-wise level at which terms are flagged as non-proportional.
    time_unit : str, optional
        The unit of the times, such as "days", for sentences and axes.
    random_state : int, numpy.random.Generator or None
        Seeds the simulated score paths. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_resamples : int, optional
        The number of simulated score paths. By default up to 4,999, and fewer for large problems.
    n_jobs : int, optional
        The number of threads: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show progress. "auto" does so after two seconds.

    Returns
    -------
    CheckReport
        ``print_summary()`` prints the verdict and ``plot()`` draws each hazard ratio over time. ``causes`` lists what
        is wrong, ``summary`` has each term's p-values, and ``repair()`` returns a model that allows for every cause.

    See Also
    --------
    SchoenfeldTest : The classical test alone, equal to R's ``cox.zph``.
    FlexibleCox : Fit splines, interactions and time-varying effects of your own choice.
    compare : Compare groups without assuming proportional hazards.
    pool : Combine the reports of several imputed data sets.

    Examples
    --------
    >>> from lifelines import CoxPHFitter
    >>> from phtests.datasets import load_gastric
    >>> gastric = load_gastric()
    >>> report = check(CoxPHFitter().fit(gastric, "time", "event"), gastric, random_state=0)
    >>> report.violations, report.findings["group"].pattern
    (['group'], 'reverses')
    """
    number("alpha", alpha, high=1)
    number("margin", margin, low=1)
    choice("ties", ties, ("auto", *TIES))
    if time_unit is not None and not (isinstance(time_unit, str) and time_unit.strip()):
        raise InputError(f"time_unit must be a word such as 'days', or None; got {time_unit!r}.")
    resampler = Resampler.validated(1 if n_resamples is None else n_resamples, random_state, n_jobs, progress)

    n_resamples = n_resamples and resampler.n_resamples
    options = Options(alpha, margin, n_resamples, resampler.seed, n_jobs, progress, ties, time_unit)
    with np.errstate(all="ignore"), recorded_warnings() as warnings, Activity("check", progress):
        rows = with_convergence_checked(read_model(model, data, cluster, id=id, weight_type=weight_type))
        rows = with_strata(with_dummies(rows, dummies))
        warn_if_sets_rest_on_names(rows.design)
        rows.warn_if_variance_needs_id()
        term = None if exposure is None else read_exposure(rows, exposure)
        selection, repair = refit_or_reselect(select(rows, alpha, margin, options.resampler_for, ties))
        suspicions = find_suspicions(selection.models.scope.initial.fit, margin)
        for suspicion in suspicions:
            warn(suspicion.warning)
        description = describe(selection, repair, suspicions)
        if time_unit is None and description.model.training.in_days:
            options = replace(options, time_unit="days")
        measured = None if term is None else _exposure(term, selection, description, options)
        report = render(description, rows, _labels(data, rows), cluster, options, measured)
    if isinstance(dummies, str):
        dummies = getattr(model, "dummies", dummies)
    left_out = [note for name, note in LEFT_OUT.items() if name not in report.results]
    notes = tuple(dict.fromkeys([*report.notes, *left_out, *warnings]))
    data_notes = (*rows.notes, *rows.design_notes, *dummy_notes(rows.design), *left_out, *warnings)
    return replace(report, notes=notes, _data_notes=data_notes, _dummies=deepcopy(dummies))


def _exposure(term: Label, selection: Selection, description: Description, options: Options) -> Exposure:
    p_value, repair = own_p_value(selection, term), selection.models.extension(selection.settings)
    invalid = invalid_terms(selection, description.suspicions).get(term)
    rows, ties = selection.models.scope.base, description.model.spec.ties
    effects = ExposureEffects([rows], term, repair, ties, p_value <= options.alpha, invalid)
    limits = {one.term: one.upper for one in description.largest_changes if one.admitted}
    negligible = all(limits.get(member, np.inf) <= options.margin for member in members(selection, term))
    return write_exposure(effects, p_value, negligible, options, description.n_resamples)


def _labels(data: Any, rows: CoxData) -> pd.Index:
    """The user's index for the model's rows; their positions, if the data have none."""
    table = data[0] if isinstance(data, tuple | list) and len(data) == 2 else data
    positions = pd.RangeIndex(len(rows.sample.time)) if rows.rows is None else pd.Index(rows.rows)
    return table.index[positions].copy() if isinstance(table, pd.DataFrame | pd.Series) else positions
