"""The subjects, weights and independent units of the population to which curves are standardised."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.errors import warn
from ..._input import coding
from ..._input.options import choice
from ..._input.sample import WEIGHT_TYPES, Sample, with_weight_type
from ..._input.subjects import Subjects, find_subjects
from ..._thresholds.check import SMALLEST_GROUP
from .._design.data import CoxData
from .new_rows import Rows
from .standardised import Sampling
from .time_grid import Population


def why_no_population(rows: CoxData) -> str | None:
    """Why these training rows describe no population whose survival could be quoted, as a clause; None if they do."""
    if rows.events_recur:
        return "events recur"
    if rows.covariates_change:
        return "covariates change with time"
    return "the strata are matched sets" if _are_matched_sets(rows) else None


def _are_matched_sets(rows: CoxData) -> bool:
    """Whether most rows are in strata that are too small for a baseline hazard, or have one time or one event."""
    sample = rows.sample
    if sample.stratum is None:
        return False
    sizes = np.bincount(sample.stratum, None if rows.fractional else rows.subject_weights)
    first, last = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
    np.minimum.at(first, sample.stratum, sample.time)
    np.maximum.at(last, sample.stratum, sample.time)
    has_one_case = np.bincount(sample.stratum, sample.event) == 1
    return bool(sizes @ ((sizes < SMALLEST_GROUP) | (first == last) | has_one_case) > sizes.sum() / 2)


def read_sampling(
    rows: Rows, measure: str, sample_weight: Any, id: Any, weight_type: str, strata: Any = None, offset: Any = None
) -> tuple[Sampling, list[str]]:
    """How the rows were drawn, and the notes that say so. A subject with several rows counts once, as in its first."""
    population = rows.population(strata, offset)
    weights = rows.columns("sample_weight", sample_weight, lambda training: [training.sample.weight])
    clusters = rows.columns("cluster", None, lambda training: [training.cluster])
    if choice("weight_type", weight_type, WEIGHT_TYPES) == "auto" and sample_weight is None:
        weight_type = rows.model.spec.weight_type
    sample = Sample(
        time=np.zeros(rows.size),
        event=np.zeros(rows.size, bool),
        weight=None if weights is None else coding.as_weights(weights[0]),
        cluster=coding.combined_codes(clusters) if clusters else None,
    )
    sample = with_weight_type(sample, weight_type)
    subjects = _subjects(rows, population, sample, id)

    by = ""
    if sample.weight is not None:
        by = f", with the weights read as {'sampling weights' if sample.fractional else 'counts (frequency weights)'}"
    notes = [f"{measure} is averaged over {rows.size:,} rows{by}."]
    if not subjects.first.all():
        notes = [f"{measure} is averaged over {subjects.first.sum():,} subjects, each as in its first row{by}."]
    if subjects.inferred:
        notes.append("Rows that begin just as others are censored are read as one subject's. To be sure, pass id=.")
    if subjects.doubt:
        notes.append(subjects.doubt)
        warn(subjects.doubt)
    if weights is None and "sample_weight" in rows.model.training.arguments:
        notes.append("The model is weighted, but data has no column of weights, so its rows count equally.")
    unit = np.arange(rows.size) if sample.cluster is None and sample.fractional else sample.cluster
    return Sampling(subjects.first * (1.0 if sample.weight is None else sample.weight), unit), notes


def _subjects(rows: Rows, population: Population, sample: Sample, id: Any) -> Subjects:
    """Those of `id`, or of the model's column for it; or else those that the rows' times leave in no doubt."""
    entries = rows.columns("entry", None, lambda training: [training.sample.entry])
    entry = None if entries is None else coding.as_numbers(entries[0])
    if ids := rows.columns("id", id, lambda training: [training.subject]):
        return Subjects.of(coding.combined_codes(ids), entry)
    if rows.training is not None:
        return rows.training.subjects
    time, codes = (rows.columns(key, None, tuple) for key in ("durations", "events"))
    if entry is None or time is None:
        return find_subjects(sample)
    ended = sample.event if codes is None else np.asarray(codes[0].values != 0)  # by any cause
    outcomes: dict[str, Any] = {"time": coding.as_numbers(time[0]), "event": ended, "entry": entry}
    return find_subjects(replace(sample, **outcomes, stratum=population.stratum), [*population.x, population.offset])
