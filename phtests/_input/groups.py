"""The arguments of a comparison of groups, read into a `Sample`."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.errors import InputError, listing, warn
from .._thresholds.curves import MANY_GROUPS, SINGLETON_LABELS, SINGLETON_NUMBERS, UNEVEN_GROUPS, UNEVEN_SIZES
from . import coding
from .columns import Column, Reader
from .options import MAX_GROUPS, MAX_TABLE_CELLS
from .sample import CovariateReader, Sample, read_outcomes, reference_first, split_structured, without_zero_weights
from .subjects import with_subjects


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
) -> Sample:
    """The arguments of a group test's ``fit``, validated."""
    durations, events, groups = split_structured(durations, events, groups)
    reader = Reader(data)
    sample = read_outcomes(reader, durations, events, strata, entry, sample_weight, cause)
    column = reader.one("groups", groups)
    if cluster is not None:
        sample = replace(sample, cluster=coding.combined_codes(reader.several("cluster", cluster)))
    rows: Any = slice(None)
    if sample.weight is not None and not sample.weight.all():
        rows = sample.weight > 0
        column = replace(column, values=column.values[rows])
    sample = without_zero_weights(sample)
    codes, labels = coding.as_labels(column)
    _check_groups(column, codes, labels, None if sample.fractional else sample.weight)

    ordered = reference_first(labels, reference)
    if ordered != labels:
        codes = np.array([ordered.index(label) for label in labels])[codes]
    name = "group" if column.name is None else str(column.name)
    sample = replace(sample, group=codes, labels=tuple(ordered), natural_order=tuple(labels), group_name=name)
    if covariates is not None:
        sample = replace(sample, **covariates(reader, rows, codes))
    return _with_frequency_note(with_subjects(sample))


def _with_frequency_note(sample: Sample) -> Sample:
    """Survey weights are often whole numbers too, and as counts they make any difference significant."""
    if sample.weight is None or sample.fractional or sample.cluster is not None or (sample.weight == 1).all():
        return sample
    note = (
        f"sample_weight holds whole numbers, which are read as counts: {len(sample.weight):,} rows stand for "
        f"{sample.weight.sum():,.0f} independent subjects. If they are sampling weights, these p-values and intervals "
        "are wrong: pass a row identifier as cluster."
    )
    return replace(sample, notes=(*sample.notes, note))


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
