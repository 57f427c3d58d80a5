"""Combine the answers of one model fitted to each imputed data set. A single fit passes through unchanged."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.confidence import Estimate, rubin
from ..._core.errors import InputError
from ..._input.columns import is_frame
from ..._input.sample import is_xy_pair
from .fitted import Fitted

_OPENING_WORDS = 5  # notes that share this many differ only in their figures


def pooled_estimate(estimates: Sequence[Estimate], model: Fitted) -> Estimate:
    """Rubin's rules. As in R's mice, complete data would have events minus coefficients degrees of freedom."""
    n_events = min(model.training.n_events, model.training.n_rows)  # weights can exceed the rows
    return rubin(estimates, complete_df=max(n_events - len(model.estimates.names), 1.0))


def pooled_hazards(hazards: Sequence[np.ndarray]) -> np.ndarray:
    """The geometric mean. Where some hazards are zero, as imputed strata can make them, it is the arithmetic mean."""
    if len(hazards) == 1:
        return hazards[0]
    with np.errstate(divide="ignore"):
        mean_log = sum(np.log(np.maximum(hazard, 0.0)) for hazard in hazards) / len(hazards)
    return np.where(np.isneginf(mean_log), sum(hazards) / len(hazards), np.exp(mean_log))


def pooled_notes(notes_by_fit: Sequence[Sequence[str]]) -> list[str]:
    """The notes that every fit has, and one example of each other kind of note."""
    counts = Counter(note for notes in notes_by_fit for note in dict.fromkeys(notes))
    by_opening: dict[tuple[str, ...], list[str]] = {}
    for note in counts:
        by_opening.setdefault(tuple(note.split()[:_OPENING_WORDS]), []).append(note)
    pooled = []
    for similar in by_opening.values():
        in_every_fit = [note for note in similar if counts[note] == len(notes_by_fit)]
        pooled += in_every_fit or [f"In one data set or more: {similar[0]}"]
    return pooled


def per_imputation(data: Any, n_fits: int) -> list[Any]:
    """A table for each fit, from one table for all or a list with one for each."""
    is_tuple_of_tables = isinstance(data, tuple) and all(map(is_frame, data)) and not is_xy_pair(data)
    if n_fits == 1 or not (isinstance(data, list) or is_tuple_of_tables):
        return [data] * n_fits
    if len(data) != n_fits:
        raise InputError(f"data has {len(data)} tables, but {n_fits} fits were pooled. Pass one for each, in order.")
    return list(data)
