"""Chooses the curves of a study's groups: Kaplan-Meier, weighted, or standardised over strata or covariates."""

from dataclasses import replace

import numpy as np

from .._core.errors import NotEstimableError, warn
from .._counts.curves import Curves, early_zero_time
from .._input.sample import Sample
from .._input.subjects import changes, events_recur, group_changes
from .._thresholds.curves import MANY_STRATA
from .standardised import StandardisedCurves
from .study import Study
from .weighted import WeightedCurves


def time_varying_part(sample: Sample) -> str | None:
    """Names what changes within subjects, if that leaves no single population to average the curves over."""
    if changes(sample, sample.covariates):
        return "covariates"
    if changes(sample, sample.stratum):
        return "strata"
    return "groups" if sample.stratum is not None and changes(sample, sample.group) else None


def warn_if_subjects_matter(sample: Sample) -> None:
    """Standardised curves average over subjects, and no curve is of survival if events recur or groups change."""
    if sample.doubt and (sample.stratum is not None or sample.covariates is not None):
        warn(sample.doubt)
    if events_recur(sample):
        warn(
            "Some subjects have several events, so the curves, medians and means are not those of the time to a first "
            "event. For that, keep each subject's rows up to its first event."
        )
    if changing := group_changes(sample):
        warn(
            f"{changing}, so the curves, medians and means are not the survival of any fixed population. Compare the "
            "hazards only, or the groups at a landmark time. To say which rows are one subject's, pass id=."
        )


def study_curves(study: Study) -> Curves:
    """Under strata, each group is weighted to the strata's sizes; those that lack a group are left out."""
    sample, cells, qualifiers = study.sample, None, []
    if study.robust and study.table is not study.counted:
        qualifiers.append("weighted")
    if (start := early_zero_time(study.counted.without_strata())) is not None:
        study = Study(sample := sample.without_events_to(start))
        qualifiers.append(f"if alive after {start:g}")
    if events_recur(sample):
        qualifiers.append("events recur")
    if sample.n_changing_group:
        qualifiers.append("subjects change group")
    if time_varying_part(sample):
        study = Study(replace(sample, stratum=None, covariates=None, modifiers=None))
        qualifiers.append("not adjusted")
    elif study.table.stratified and study.table.sizes.all(axis=0).any():
        study, cells = _weighted_to_strata(study)
        qualifiers.append("standardised over strata")
    elif study.table.stratified:
        study = Study(replace(sample, stratum=None))
        qualifiers.append("strata pooled")
    if study.sample.covariates is not None:
        curves = _standardised(study, cells)
        qualifiers.append("adjusted")
    else:
        curves = WeightedCurves(study, cells) if study.robust or cells is not None else Curves(study.table)
    curves.qualifier = ", ".join(qualifiers)
    return curves


def unadjusted_curves(study: Study) -> Curves:
    """The curves to draw when the Cox model for the covariates cannot be fitted."""
    curves = study_curves(Study(replace(study.sample, covariates=None, modifiers=None)))
    curves.qualifier = ", ".join(filter(None, [curves.qualifier, "not adjusted"]))
    return curves


def _standardised(study: Study, cells: np.ndarray | None) -> Curves:
    try:
        return StandardisedCurves(study, cells)
    except NotEstimableError as error:
        causes = "" if study.sample.cause is None else ", for this cause and for the others"
        raise NotEstimableError(
            f"Adjusted curves need a Cox model within the groups{causes}, which cannot be fitted. "
            f"{str(error).partition('. ')[0]}. Use fewer covariates, or weights."
        ) from error


def _weighted_to_strata(study: Study) -> tuple[Study, np.ndarray | None]:
    """Direct standardisation: a study without strata, in which group g of stratum s is weighted by n_s / (k n_gs).

    If the strata are few their sizes are taken as fixed, and each row's (stratum, group) cell is returned too.
    """
    sample, k, cells = study.sample, len(study.sample.labels), None
    assert sample.group is not None and sample.stratum is not None
    stratum = (np.cumsum(np.bincount(sample.stratum) > 0) - 1)[sample.stratum]
    cell = stratum * k + sample.group
    totals = np.bincount(cell, study.subject_weight, k * (stratum.max() + 1)).reshape(-1, k)
    complete = totals.min(axis=1) > 0
    factor = totals.sum(axis=1)[stratum] / totals.ravel()[cell] / k
    sample = replace(sample, weight=study.weight * factor, stratum=None)
    independent = study.units.max() + 1 == len(cell)
    if independent and complete.sum() >= MANY_STRATA:
        sample = replace(sample, cluster=stratum)
    elif independent:
        cells = cell[complete[stratum]]
        if sample.cluster is not None:  # the units must be in the order of the cells
            sample = replace(sample, cluster=np.arange(len(cell)))
    counts = study.weight[complete[stratum]] if study.are_counts and cells is not None else None
    return Study(sample.take(complete[stratum]), counts), cells
