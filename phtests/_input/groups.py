"""The arguments of a comparison of groups, read into a `Sample`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, warn
from .._thresholds.curves import MANY_GROUPS, SINGLETON_LABELS, SINGLETON_NUMBERS, UNEVEN_GROUPS, UNEVEN_SIZES
from . import coding
from .columns import Column, Reader
from .options import MAX_GROUPS, MAX_REPEATED_ROWS, MAX_TABLE_CELLS
from .sample import (
    CovariateReader,
    Sample,
    read_outcomes,
    reference_first,
    split_structured,
    weight_notes,
    without_zero_weights,
)
from .subjects import events_recur, with_id, with_subjects


def read_groups(
    durations: Any,
    events: Any,
    groups: Any,
    strata: Any = None,
    entry: Any = None,
    sample_weight: Any = None,
    data: Any = None,
    reference: Any = None,
    cluster: Any = None,
    cause: Any = None,
    covariates: CovariateReader | None = None,
    id: Any = None,
    weight_type: str = "auto",
) -> Sample:
    """The arguments of a group test's ``fit``, validated."""
    durations, events, groups = split_structured(durations, events, groups)
    reader = Reader(data)
    sample = read_outcomes(reader, durations, events, strata, entry, sample_weight, cause, weight_type)
    rows: Any = slice(None) if sample.weight is None or sample.weight.all() else sample.weight > 0
    if cluster is not None:
        sample = replace(sample, cluster=coding.combined_codes(reader.several("cluster", cluster)))
    sample = without_zero_weights(sample)
    counts = None if sample.fractional else sample.weight
    column = _group_column(reader, groups, rows, counts)
    codes, labels = coding.as_labels(column)
    _check_groups(column, codes, labels, counts)

    ordered = reference_first(labels, reference)
    if ordered != labels:
        codes = np.array([ordered.index(label) for label in labels])[codes]
    name = "group" if column.name is None else str(column.name)
    sample = replace(sample, group=codes, labels=tuple(ordered), natural_order=tuple(labels), group_name=name)
    if covariates is not None:
        sample = replace(sample, **covariates(reader, rows, codes))
    if id is not None:
        sample = with_id(sample, coding.combined_codes(reader.several("id", id))[rows])
    notes = weight_notes(sample, clustered=cluster is not None)
    if notes and cluster is not None and weight_type == "auto" and not sample.fractional:
        notes = (
            "The weights are whole numbers, but with cluster they are read as sampling weights. If they are counts, "
            "pass weight_type='frequency'.",
        )
    return _with_weights_explained(with_subjects(sample), notes)


def read_id(reader: Reader, sample: Sample, id: Any) -> Sample:
    """For a test that needs independent subjects with one event each. Such subjects' rows need no linking."""
    if id is None:
        return sample
    checked = with_id(sample, coding.combined_codes(reader.several("id", id)))
    if events_recur(checked):
        raise InputError("id has a subject with several events, which this test does not take. Keep each one's first.")
    return replace(sample, from_fractional=checked.fractional)


def _group_column(reader: Reader, groups: Any, rows: Any, counts: np.ndarray | None) -> Column:
    """The groups of these `rows`. Several columns are crossed: each combination of their labels is a group."""
    columns = [replace(column, values=column.values[rows]) for column in reader.several("groups", groups)]
    if not columns:
        raise InputError("groups is empty. Name a column.")
    if len(columns) == 1:
        return columns[0]
    coded = [coding.as_labels(column) for column in columns]
    for column, (codes, labels) in zip(columns, coded, strict=True):
        if len(labels) > 1:
            _check_groups(column, codes, labels, counts)
    cells, crossed = np.unique(np.column_stack([codes for codes, _ in coded]), axis=0, return_inverse=True)
    names = [coding.crossed_label(labels[c] for c, (_, labels) in zip(cell, coded, strict=True)) for cell in cells]
    if len(set(names)) < len(names):
        raise InputError("groups has labels with '/', which make two combinations read alike. Rename those labels.")
    name = coding.crossed_label(column.label for column in columns) if columns[0].name is not None else None
    return Column("groups", name, pd.Categorical.from_codes(crossed.ravel(), pd.Index(names)))


def _with_weights_explained(sample: Sample, notes: tuple[str, ...]) -> Sample:
    """The sample with its note on the weights. Counts within clusters become repeated rows."""
    sample = replace(sample, notes=(*sample.notes, *notes))
    are_counts = sample.weight_type == "frequency" or (sample.cluster_is_id and not sample.fractional)
    if sample.cluster is None or sample.weight is None or not are_counts:
        return sample
    if sample.weight.sum() > MAX_REPEATED_ROWS:
        raise InputError(
            f"With cluster, frequency weights may add up to {MAX_REPEATED_ROWS:,}. Pass weight_type='sampling', which "
            "has the same variance over clusters."
        )
    counts = sample.weight.astype(np.intp)
    repeated = replace(sample.take(np.repeat(np.arange(len(counts)), counts)), weight=None)
    if repeated.subject is None:
        return repeated
    copy = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    subject = pd.factorize(repeated.subject * counts.max() + copy)[0]
    return replace(repeated, subject=subject, cluster=subject if sample.cluster_is_id else repeated.cluster)


def _check_groups(column: Column, codes: np.ndarray, labels: list[Any], weight: np.ndarray | None) -> None:
    k = len(labels)
    if k < 2:
        raise InputError(f"{column} holds only one group, {listing(labels)}. Pass data with at least two groups.")
    if k > MANY_GROUPS and isinstance(column.values, np.ndarray):
        sizes = np.bincount(codes, weight)
        singletons = np.count_nonzero(sizes == 1)
        numeric = column.values.dtype.kind in "iufmM"
        fractional = column.values.dtype.kind == "f" and any(label % 1 for label in labels)
        if fractional or singletons / k > (SINGLETON_NUMBERS if numeric else SINGLETON_LABELS):
            raise InputError(
                f"{column} has {k:,} distinct values and looks continuous, or like an identifier. Cut it into groups "
                "(pandas.qcut), or use it as a Cox covariate. If these are real groups, pass .astype('category')."
            )
        if numeric and k > UNEVEN_GROUPS and sizes.max() > UNEVEN_SIZES * sizes.min():
            warn(f"{column} has {k} values and may be continuous. If they are real groups, pass .astype('category').")
    if k > MAX_GROUPS or k * len(codes) > MAX_TABLE_CELLS:
        raise InputError(
            f"{column} has {k:,} groups in {len(codes):,} rows. The limits are {MAX_GROUPS} groups and "
            f"{MAX_TABLE_CELLS:,} rows × groups. Merge groups, or compress identical rows with sample_weight."
        )
