"""Competing risks: two causes in one sample, set out as two groups with the same risk set."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.errors import InputError, listing
from .._counts.table import Table
from .._input.coding import as_labels
from .._input.columns import Reader
from .._input.groups import read_id
from .._input.options import MAX_GROUPS
from .._input.sample import Sample, read_outcomes, reference_first, with_frequencies


def read_causes(
    durations: Any,
    causes: Any,
    strata: Any,
    entry: Any,
    sample_weight: Any,
    data: Any,
    compare: Any,
    censored: Any,
    reference: Any,
    id: Any,
    weight_type: str,
) -> tuple[Sample, list[int]]:
    """A sample grouped by cause, and the positions of the two causes to compare."""
    reader = Reader(data)
    sample = read_outcomes(reader, durations, None, strata, entry, sample_weight, weight_type=weight_type)
    column = reader.one("causes", causes)
    codes, labels = as_labels(column)
    if len(labels) > MAX_GROUPS:
        raise InputError(f"{column} has {len(labels):,} distinct values. The order is fit_causes(durations, causes).")
    event = np.array([label != censored for label in labels])[codes]
    sample = replace(sample, event=event, group=codes, labels=tuple(labels), group_name="cause")
    sample = with_frequencies(read_id(reader, sample, id))
    assert sample.group is not None
    present = [labels[code] for code in np.unique(sample.group[sample.event])]
    pair = present if compare is None else list(compare) if np.ndim(compare) == 1 else []
    if len(set(pair)) != 2 or len(pair) != 2 or any(cause not in present for cause in pair):
        raise InputError(
            f"Two causes are needed. Besides censored={censored!r}, {column} holds {listing(present) or 'nothing'}. "
            "Name the two with compare=(reference, other), and the mark of a censoring with censored=."
        )
    return sample, [labels.index(cause) for cause in reference_first(pair, reference)]


def cause_table(by_cause: Table, pair: list[int]) -> Table:
    """The two causes as two groups, each of which has the whole sample at risk."""
    at_risk = np.tile(by_cause.at_risk.sum(axis=0), (2, 1))
    entering = None if by_cause.entering is None else np.tile(by_cause.entering.sum(axis=0), (2, 1))
    labels = tuple(by_cause.labels[position] for position in pair)
    return replace(by_cause, at_risk=at_risk, events=by_cause.events[pair], entering=entering, labels=labels)
