"""Cross-validation folds that never split a cluster or a subject."""

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .._input.keys import row_keys
from .._thresholds.answers import MAX_NEVER_HELD_OUT
from ..cox._design.data import CoxData


def units(rows: CoxData) -> np.ndarray:
    """A code for each row's independent unit, which does not depend on the rows' order."""
    sample, unit = rows.sample, rows.independent_unit
    if unit is None and not rows.subjects.first.all():
        raise InputError(
            "Some rows carry on where others end, so a subject could be on both sides of a fold. Run check with "
            "id= set to the subjects' identifier."
        )
    if unit is None:
        rows.warn_if_subjects_in_doubt()
    ranks = [pd.factorize(values, sort=True)[0] * 1.0 for values in (sample.time, *rows.design.columns)]
    keys = row_keys([*ranks, sample.event])
    if unit is None:
        return np.argsort(np.argsort(keys, kind="stable"))
    codes = np.unique(unit, return_inverse=True)[1]
    totals = np.zeros(codes.max() + 1, keys.dtype)
    np.add.at(totals, codes, keys)
    return np.argsort(np.argsort(totals, kind="stable"))[codes]


def folds(rows: CoxData, unit: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold, balanced by events. A unit whose level or stratum no other fold has is never held out: −1."""
    events = np.bincount(unit, rows.sample.event)
    if np.count_nonzero(events) < 2 * n_folds:
        raise InputError(
            f"n_folds is {n_folds}, but only {np.count_nonzero(events)} independent rows or clusters have events. Use "
            "at most half as many folds."
        )
    by_unit = np.empty(len(events), int)
    by_unit[np.lexsort((rng.random(len(events)), events))] = np.arange(len(events)) % n_folds
    fold = by_unit[unit]
    for k in range(n_folds):
        unseen = _unseen(rows, fold != k)
        fold[np.isin(unit, unit[unseen])] = -1
    if np.mean(fold < 0) > MAX_NEVER_HELD_OUT:
        raise InputError(
            f"{np.mean(fold < 0):.0%} of the rows have a stratum or level that no other fold has, so nothing can "
            "predict them. Merge small strata and rare levels, or use more folds."
        )
    return fold


def _unseen(rows: CoxData, training: np.ndarray) -> np.ndarray:
    """Flags the held-out rows that a model fitted to the `training` rows could not predict."""
    design, sample = rows.design, rows.sample
    unseen = np.zeros(len(training), bool)
    for column in design.columns:
        if np.ptp(column[training]) == 0:
            unseen |= column != column[training][0]
    for name in [*design.variables, *design.encoder.dummies]:
        if isinstance(values := design.values_of(name), pd.Categorical):
            unseen |= ~np.isin(values.codes, values.codes[training])
    if sample.stratum is not None:
        unseen |= ~np.isin(sample.stratum, sample.stratum[training & sample.event])
    return unseen & ~training
