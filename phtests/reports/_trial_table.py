"""The table that opens the report of `compare`: who was followed, for how long, and their median survival."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._counts.curves import median_time
from .._counts.kaplan_meier import kaplan_meier
from .._counts.table import Table, tabulate
from .._influence.study import Study
from .._input.sample import Sample
from .._input.subjects import first_rows


def by_group(study: Study, whole: Study, medians: np.ndarray | None) -> pd.DataFrame:
    """Counts are without sampling weights. Follow-up is these subjects' in the `whole` study, not ended at tau."""
    sample, table = study.sample, study.counted
    assert sample.group is not None
    counts = first_rows(sample, sample.group) * (1 if study.counts is None else study.counts)
    columns = {"subjects": np.bincount(sample.group, counts, table.n_groups), "events": table.events.sum(axis=1)}
    if table.competing is not None:
        columns["other_events"] = table.competing.sum(axis=1)
    frame = pd.DataFrame(columns, index=study.group_index)
    frame = frame.round().astype("int64").assign(median_follow_up=_median_follow_up(_time_on_study(whole, sample)))
    if medians is not None:
        frame[["median", "median_lower", "median_upper"]] = medians
    return frame


def _time_on_study(study: Study, analysed: Sample) -> Table:
    """One stratum, with each `analysed` subject's total time at risk in a group and how it ended."""
    sample = study.sample
    if sample.entry is None:
        return study.counted.without_strata()
    assert sample.group is not None
    assert analysed.entry is not None
    time, entered = sample.time - sample.entry, sample.entry <= analysed.entry.max()
    rows = Sample(time, sample.ended, weight=study.counts, group=sample.group, labels=sample.labels)
    if sample.subject is not None:
        subject_in_group = pd.factorize(sample.subject * len(sample.labels) + sample.group)[0]
        last = pd.Series(sample.time).groupby(subject_in_group).idxmax().to_numpy()
        rows = replace(rows.take(last), time=np.bincount(subject_in_group, rows.time))
        entered = np.bincount(subject_in_group, entered) > 0
    return tabulate(rows.take(entered))


def _median_follow_up(table: Table) -> list[float]:
    """By the reverse Kaplan-Meier method (Schemper and Smith 1996), in which a censoring is the event."""
    return [median_time(table.time, 1 - curve) for curve in kaplan_meier(table.at_risk, table.censored_alive).after]


def as_printed(frame: pd.DataFrame, level: str, ended_at: float | None) -> pd.DataFrame:
    """If the analysis `ended_at` a time, the events and the median survival say so."""
    by = "" if ended_at is None else f" by {ended_at:g}"

    def time(value: float, by: str = by) -> str:
        if np.isinf(value):
            return f"not reached{by}"
        return f"{value:.0f}" if value >= 1e4 else f"{value:.4g}"

    names = {"subjects": "subjects", "events": f"events{by}", "other_events": f"other events{by}"}
    shown = frame.filter(list(names)).rename(columns=names)
    shown["median follow-up"] = [time(value, by="") for value in frame["median_follow_up"]]
    if "median" in frame:
        shown[f"median survival ({level})"] = [
            time(median) if np.isinf(lower) else f"{time(median)} ({time(lower)} to {time(upper)})"
            for median, lower, upper in frame[["median", "median_lower", "median_upper"]].to_numpy()
        ]
    return shown
