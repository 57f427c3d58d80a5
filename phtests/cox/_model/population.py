"""The weights and independent units of the population to which curves are standardised."""

from typing import Any

import numpy as np

from ..._core.errors import warn
from ..._input import coding
from ..._thresholds.curves import SURE_LINKS
from .._design.subjects import continuing, may_continue
from .new_rows import Rows
from .standardised import Sampling
from .time_grid import Population

_MAY_BE_SPLIT = (
    "Many rows enter just as another is censored, and each is taken as a subject. If these are start-stop rows, that "
    "gives long survivors too much weight: pass the subjects' identifier as cluster, or one row for each as data."
)


def read_sampling(
    rows: Rows, measure: str, sample_weight: Any, strata: Any = None, offset: Any = None
) -> tuple[Sampling, list[str]]:
    """How the rows were drawn, and the notes that say so. A subject with several rows counts once, as in its first."""
    population = rows.population(strata, offset)
    weights = rows.columns("sample_weight", sample_weight, lambda training: [training.sample.weight])
    clusters = rows.columns("cluster", None, lambda training: [training.cluster])
    weight = np.ones(rows.size) if weights is None else coding.as_weights(weights[0])
    cluster = coding.combined_codes(clusters) if clusters else None
    is_later, may_be_later = _later_rows(rows, population, cluster, weight)

    by = "" if weights is None else ", by their weights"
    notes = [f"{measure} is averaged over {rows.size:,} rows{by}."]
    if is_later.any():
        notes = [f"{measure} is averaged over {np.count_nonzero(~is_later):,} subjects{by}, each as in its first row."]
    if np.mean(may_be_later & ~is_later) >= SURE_LINKS:
        notes.append(_MAY_BE_SPLIT)
        warn(_MAY_BE_SPLIT)
    if weights is None and "sample_weight" in rows.model.training.arguments:
        notes.append("The model is weighted, but data has no column of weights, so its rows count equally.")
    unit = np.arange(rows.size) if cluster is None and (weight % 1).any() else cluster
    return Sampling(np.where(is_later, 0.0, weight), unit), notes


def _later_rows(
    rows: Rows, population: Population, cluster: np.ndarray | None, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flags the start-stop rows that continue an earlier one, and those that might."""
    none = np.zeros(rows.size, bool)
    if "entry" not in rows.model.training.arguments:
        return none, none
    if (training := rows.training) is not None and (sample := training.sample).entry is not None:
        subject = training.cluster if training.subject is None else training.subject
        is_later = none if training.subject_weights is None else training.subject_weights == 0
        return is_later, may_continue(sample.entry, sample.time, sample.event, subject)
    entry, time, event = (rows.columns(key, None, tuple) for key in ("entry", "durations", "events"))
    if entry is None or time is None:
        return none, none
    cause = rows.model.spec.cause
    failed = none if event is None else np.asarray(event[0].values == (1 if cause is None else cause))
    spans = coding.as_numbers(entry[0]), coding.as_numbers(time[0]), failed, cluster
    return continuing(*spans, [*population.x, population.stratum, population.offset, weight]), may_continue(*spans)
