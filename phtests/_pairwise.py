"""Any group test, over all pairs of groups."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from sklearn.base import clone

from ._bases.estimator import GroupTest, covariates_for
from ._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, WeightType
from ._core.errors import InputError, recorded_warnings
from ._core.progress import Activity, tick
from ._input.groups import read_groups
from ._input.options import choice
from ._input.sample import WEIGHT_TYPES
from ._nulls.resampling import is_smallest_p_value
from .interval._reading import read_intervals
from .interval.logrank import IntervalLogRankTest

Correction: TypeAlias = Literal[
    "holm", "bonferroni", "sidak", "holm-sidak", "simes-hochberg", "hommel", "fdr_bh", "fdr_by"
]


def pairwise(
    test: GroupTest | IntervalLogRankTest,
    durations: ColumnLike,
    events: ColumnLike | None = None,
    groups: ColumnsLike | None = None,
    *,
    strata: ColumnsLike | None = None,
    entry: ColumnLike | None = None,
    sample_weight: ColumnLike | None = None,
    cluster: ColumnLike | None = None,
    id: ColumnsLike | None = None,
    weight_type: WeightType = "auto",
    covariates: ColumnsLike | None = None,
    cause: Label | None = None,
    data: FrameLike | None = None,
    correction: Correction = "holm",
) -> pd.DataFrame:
    """Run a test on every pair of groups, and adjust the p-values for multiple comparisons.

    Parameters
    ----------
    test : GroupTest or IntervalLogRankTest
        It is cloned for each pair, and not changed. The earlier group of a pair is its reference.
    durations : array-like or column name
        Times of event or censoring. A scikit-survival ``y`` stands for both `durations` and `events`. For an
        `IntervalLogRankTest`, the lower ends of the intervals.
    events : array-like, column name or None
        True or 1 for an event. None means that no time is censored. For an `IntervalLogRankTest`, the upper ends of
        the intervals.
    groups : array-like, or one or more column names
        The group of each row. Several columns are crossed, with labels such as "male/placebo".
    strata : array-like, or one or more column names, optional
        Groups are compared within strata only.
    entry : array-like or column name, optional
        Times of delayed entry (left truncation). A row is at risk in (entry, duration].
    sample_weight : array-like or column name, optional
        Frequencies, or sampling or propensity weights, which get a robust (sandwich) variance. See `weight_type`.
    cluster : array-like or column name, optional
        Rows of one cluster may be dependent, within or across groups. The variance is then a robust one.
    id : array-like or column name, optional
        The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster` names a
        larger one.
    weight_type : {"auto", "frequency", "sampling"}, default "auto"
        What the weights mean. "auto" reads whole numbers as frequencies, unless `cluster` is given, and others as
        sampling weights.
    covariates : array-like, DataFrame, list of column names or formula, optional
        Adjust for these through a Cox model.
    cause : label, optional
        The cause of interest under competing risks. `events` then holds each row's cause, with 0 for censoring.
    data : DataFrame, optional
        The frame in which column names are looked up.
    correction : str, default "holm"
        "holm", "bonferroni", "sidak", "holm-sidak", "simes-hochberg" and "hommel" control the familywise error
        rate. "fdr_bh" and "fdr_by" control the false discovery rate.

    Returns
    -------
    pandas.DataFrame
        A row for each pair: ``reference``, ``group``, ``statistic``, ``p_value``, ``p_adjusted``, and the other
        columns of the test's own summary. For a resampled test, ``p_is_bound`` marks the pairs for which no resample
        was as extreme, so that the p-value is an upper bound. ``attrs["notes"]`` has the tests' notes.

    See Also
    --------
    compare : A full comparison of groups, which chooses valid tests itself.

    Examples
    --------
    >>> import phtests
    >>> uis = phtests.datasets.load_uis()
    >>> table = pairwise(phtests.WeightedLogRankTest(), "time", "event", uis.TREAT + uis.SITE, data=uis)
    >>> table[["reference", "group"]].to_numpy().tolist()
    [[0, 1], [0, 2], [1, 2]]
    """
    if not isinstance(test, GroupTest | IntervalLogRankTest):
        raise InputError(f"test must be an instance of a group test, such as WeightedLogRankTest(); got {test!r}.")
    if getattr(test, "scores", None) is not None:
        raise InputError("test has scores=, but a pair of groups has no trend. Leave scores out.")
    choice("correction", correction, get_args(Correction))
    extras = {"entry": entry, "sample_weight": sample_weight, "cluster": cluster, "id": id, "cause": cause}
    choice("weight_type", weight_type, WEIGHT_TYPES)
    sample: Any
    if isinstance(test, IntervalLogRankTest):
        if given := [name for name, value in (extras | {"covariates": covariates}).items() if value is not None]:
            raise InputError(f"IntervalLogRankTest does not take {given[0]}. Leave it out.")
        sample = read_intervals(durations, events, groups, strata, data, test.reference)
    else:
        covariate_reader = covariates_for(test, covariates)
        sample = read_groups(
            durations,
            events,
            groups,
            strata,
            data=data,
            reference=test.reference,
            covariates=covariate_reader,
            weight_type=weight_type,
            **extras,
        )
    rows: list[dict[Any, Any]] = []
    notes: list[str] = []
    with Activity("pairwise", test.progress):
        for first, second in itertools.combinations(range(len(sample.labels)), 2):
            reference, other = sample.labels[first], sample.labels[second]
            try:
                tick("testing pairs")
                copy = clone(test)
                result = copy._fit(partial(copy._run, sample.pair(first, second))).result_
            except InputError as error:
                raise type(error)(f"For groups {reference!r} and {other!r}: {error}") from error
            rows.append({"reference": reference, "group": other, **result.summary.to_dict("records")[0]})
            if result.n_resamples is not None:
                rows[-1]["p_is_bound"] = is_smallest_p_value(result.p_value, result.n_resamples)
            notes += result.notes
    table = pd.DataFrame(rows).dropna(axis=1, how="all")
    with np.errstate(divide="ignore"), recorded_warnings():
        from statsmodels.stats.multitest import multipletests

        adjusted = multipletests(table["p_value"], method=correction)[1]
    table.insert(table.columns.get_loc("p_value") + 1, "p_adjusted", adjusted)
    table.attrs["notes"] = tuple(dict.fromkeys(notes))
    return table
