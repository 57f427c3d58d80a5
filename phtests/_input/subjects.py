"""Which rows belong to one subject, and the joining of those between which nothing changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, counted, warn
from .columns import Column
from .keys import row_keys
from .linking import Linker
from .options import MAX_REPEATED_ROWS
from .ordering import merged_times
from .sample import Sample

_PROBES = 2000  # entries that are looked up first, to spare a large cohort the full search
_SEARCHED_ROWS, _SEARCHED_TIMES = 20_000, 50  # about the fewest on which the search for recurrent events rests
_SETTLE = "Pass the subjects' identifier as id=, or a row number if every row is a different subject."
_NOT_LINKED = (
    "Rows enter just as others are censored, as they can by chance. They are counted as different subjects, which is "
    f"wrong if they are start-stop rows. {_SETTLE}"
)
_LINKED = "Rows that begin just as others are censored are read as start-stop rows of the same subjects"
SANDWICH_OVER_ROWS = (
    "These seem to be start-stop rows, but the robust variance takes each row as independent. A variance over subjects "
    f"can give other p-values and intervals. {_SETTLE}"
)
_RECURRENT = (
    "Rows begin just as others end in an event, as if events recur. They are counted as different, independent "
    "subjects, so p-values and intervals may be too small. Pass the subjects' identifier as id=."
)


@dataclass(frozen=True)
class Subjects:
    """Which rows belong to one subject."""

    code: np.ndarray  # each row's subject
    first: np.ndarray  # flags each subject's earliest row
    inferred: bool = False  # rows were linked by their times, so a subject's later rows may be those of a similar one
    doubt: str | None = None  # the warning to give, if another reading of the rows is plausible
    exact: bool = True  # no link was a choice among several rows

    @property
    def in_doubt(self) -> bool:
        return self.doubt is not None

    @classmethod
    def of(cls, code: np.ndarray, entry: np.ndarray | None) -> "Subjects":
        order = np.arange(len(code)) if entry is None else np.argsort(entry, kind="stable")
        first = np.zeros(len(code), bool)
        first[order] = ~pd.Series(code[order]).duplicated().to_numpy()
        return cls(code, first)

    def recur(self, event: np.ndarray) -> bool:
        """Whether some subject has several of these events."""
        return not self.first.all() and len(pd.unique(self.code[event])) < int(event.sum())

    def differ_in(self, *columns: np.ndarray | None) -> bool:
        """Whether some subject's rows differ in these columns."""
        return not self.first.all() and bool(_codes(self.code, *columns).max() >= np.count_nonzero(self.first))


def find_subjects(sample: Sample, covariates: Sequence[np.ndarray] = ()) -> Subjects:
    """The subjects that `sample.subject` declares; or else those that its clusters or its times show.

    `covariates` are columns that help to tell subjects apart, besides the sample's own.
    """
    if sample.subject is not None:
        return Subjects.of(sample.subject, sample.entry)
    rows = Subjects(np.arange(len(sample.time)), np.ones(len(sample.time), bool))
    if sample.entry is None or (sample.cluster is None and not _some_rows_meet(sample.entry, sample.time)):
        return rows
    start, stop = _ranks(sample)
    if sample.cluster is not None and not _overlapping(sample.cluster, start, stop).any():
        return Subjects.of(sample.cluster, sample.entry)
    linker = Linker(start, stop, sample.ended, sample.cluster, _traits(sample, covariates))
    are_sure = linker.link()
    first = linker.first_of_each_row()
    subjects = Subjects(
        first, first == rows.code, inferred=bool((first != rows.code).any()), exact=not linker.had_choice
    )
    if subjects.differ_in(sample.weight):
        subjects = _relinked_without_weights(subjects, sample, covariates, start, stop)
    if sample.cluster is None and linker.follow_events():
        return replace(subjects, doubt=_RECURRENT)
    if are_sure and not linker.more_may_continue(None if sample.fractional else sample.weight):
        return subjects
    if not subjects.inferred:
        return replace(subjects, doubt=_NOT_LINKED)
    counts = f"{len(first):,} rows of {np.count_nonzero(subjects.first):,}"
    return replace(subjects, doubt=f"{_LINKED} ({counts}), but the times leave that in doubt. {_SETTLE}")


def _relinked_without_weights(
    subjects: Subjects, sample: Sample, covariates: Sequence[np.ndarray], start: np.ndarray, stop: np.ndarray
) -> Subjects:
    """Changing weights make a subject's rows unlike, so that they can be paired with those of other subjects.

    If the same rows can continue others with nothing but the weights changing, those links are taken instead.
    """
    traits = _traits(replace(sample, weight=None), covariates)
    if not subjects.differ_in(*traits):
        return subjects
    linker = Linker(start, stop, sample.ended, sample.cluster, traits)
    linker.link()
    code = linker.first_of_each_row()
    relinked = replace(subjects, code=code, exact=subjects.exact and not linker.had_choice)
    has_same_first_rows = np.array_equal(code == np.arange(len(code)), subjects.first)
    return relinked if has_same_first_rows and not relinked.differ_in(*traits) else subjects


def may_be_counts_by_mistake(sample: Sample) -> bool:
    """Whether rows that could be start-stop rows have weights that are counts only because they are whole numbers."""
    has_counts = sample.weight is not None and not sample.fractional
    return has_counts and sample.weight_type == "auto" and sample.entry is not None


def warn_if_counts_change(subjects: Subjects, sample: Sample) -> None:
    """With `id`, such weights would be read as sampling weights."""
    if may_be_counts_by_mistake(sample) and subjects.inferred and subjects.differ_in(sample.weight):
        warn(
            "The weights are whole numbers and are read as counts, but they change between rows that seem to be one "
            "subject's. If they are sampling weights, the p-values and intervals are wrong: pass the subjects' "
            "identifier as id=, and weight_type='sampling'. If they are counts, pass weight_type='frequency'."
        )


def warn_if_variance_needs_id(subjects: Subjects, sample: Sample) -> None:
    """A subject's rows are dependent if its events recur, and under sampling weights."""
    if sample.cluster is not None:
        return
    if subjects.doubt == _RECURRENT:
        warn(_RECURRENT)
    elif sample.fractional and (subjects.in_doubt or (subjects.inferred and sample.entry is not None)):
        warn(
            f"These may be start-stop rows, and under weights the variance depends on which belong together. {_SETTLE}"
        )


def warn_if_events_may_recur(sample: Sample, covariates: Sequence[np.ndarray]) -> None:
    """The part of `warn_if_variance_needs_id` that applies without sampling weights, and needs no linking."""
    if sample.entry is None or not _some_rows_meet(sample.entry, sample.time[sample.ended]):
        return
    # Times that meet are equal to single precision, whose bits serve as ranks and need no sort.
    start, stop = (times.astype(np.float32).view(np.uint32) for times in (sample.entry, sample.time))
    ended, traits = sample.ended, _traits(sample, covariates)
    if len(start) >= 2 * _SEARCHED_ROWS:
        # Each time of meeting is evidence by itself, so a large cohort is judged by all the rows at some of the times.
        one_in = max(min(len(start) // _SEARCHED_ROWS, len(pd.unique(stop[ended])) // _SEARCHED_TIMES), 1)
        begins, ends = (row_keys([times]) <= np.uint64((2**64 - 1) // one_in) for times in (sample.entry, sample.time))
        rows = np.flatnonzero(begins | (ends & ended))
        start, stop, ended = np.where(begins, start, start.min())[rows], stop[rows], (ends & ended)[rows]
        traits = [values[rows] for values in traits]
    if len(start) and Linker(start, stop, ended, None, traits).follow_events():
        warn(_RECURRENT)


def _traits(sample: Sample, covariates: Sequence[np.ndarray]) -> list[np.ndarray]:
    traits = [values for values in (sample.group, sample.stratum, sample.weight) if values is not None]
    return [*traits, *(() if sample.covariates is None else sample.covariates.T), *covariates]


def with_id(sample: Sample, subject: np.ndarray) -> Sample:
    """The sample with these declared subjects, once nothing contradicts them.

    A subject's rows are dependent under sampling weights or if its events recur, so it is then a cluster too.
    """
    subjects, cluster = Subjects.of(subject, sample.entry), sample.cluster
    sample = replace(sample, subject=subject, has_id=True)
    if subjects.first.all():
        return sample
    fix = (
        "A subject is at risk once at a time: pass each row's start as entry=. For rows at risk together, such as two "
        "eyes, or times between recurrent events, pass the identifier as cluster= instead."
    )
    overlap = _overlapping(subject, *_ranks(sample))
    Column("id", None, subject).refuse(overlap, "a row that overlaps another of its subject in time", fix)
    if subjects.differ_in(cluster):
        raise InputError(
            "id has a subject in more than one cluster. A cluster holds whole subjects: give all of a subject's rows "
            "one cluster, such as its first. If identifiers start again in each cluster, pass both columns as id."
        )
    varies, recur = subjects.differ_in(sample.weight), subjects.recur(sample.event)
    counted = sample.weight is not None and not sample.fractional and bool((sample.weight != 1).any())
    if counted and (varies or (recur and (cluster is None or np.array_equal(cluster, subject)))):
        if sample.weight_type == "frequency":
            problem = "but it changes within a subject of id" if varies else "which is not supported if events recur"
            raise InputError(
                f"weight_type='frequency' makes sample_weight a count of identical subjects, {problem}. Repeat each "
                "subject's rows under new identifiers, or pass weight_type='sampling'."
            )
        sample = replace(sample, from_fractional=True)
    if cluster is None and (recur or sample.fractional):
        return replace(sample, cluster=subject, cluster_is_id=True)
    return sample


def _ranks(sample: Sample) -> list[np.ndarray]:
    """The ranks of the rows' starts and stops on one scale, where times that differ by rounding alone are tied."""
    entry = np.zeros(len(sample.time)) if sample.entry is None else sample.entry
    return np.split(pd.factorize(merged_times(np.concatenate([entry, sample.time])), sort=True)[0], 2)


def with_subjects(sample: Sample) -> Sample:
    """The same follow-up in as few rows as it needs. If a subject still has several, `subject` says which."""
    subjects = find_subjects(sample)
    sample = replace(sample, subject=None, doubt=subjects.doubt)
    if subjects.inferred and not subjects.in_doubt:
        note = f"{_LINKED}. To say which rows belong together, pass the subjects' identifier as id=."
        sample = replace(sample, notes=(*sample.notes, note))
    warn_if_counts_change(subjects, sample)
    if not subjects.first.all():
        sample = _joined(sample, subjects.code)
    warn_if_variance_needs_id(subjects, sample)
    if sample.cluster_is_id and sample.subject is None:
        return replace(sample, cluster=None, cluster_is_id=False)
    return _with_subjects_as_units(sample, subjects)


def _with_subjects_as_units(sample: Sample, subjects: Subjects) -> Sample:
    """Covariates call for a sandwich variance, which is over subjects if it is known whose each row is."""
    if sample.covariates is None or sample.subject is None or sample.cluster is not None or sample.fractional:
        return sample
    if subjects.in_doubt or not subjects.exact or changes(sample, sample.weight):
        if subjects.doubt != _RECURRENT:  # which has had its own warning
            warn(SANDWICH_OVER_ROWS)
        return sample
    if sample.weight is not None and sample.weight.sum() > MAX_REPEATED_ROWS:
        warn("The counts are too large to repeat each subject, so the robust variance takes each row as independent.")
        return sample
    return replace(sample, cluster=sample.subject, cluster_is_id=True)


def events_recur(sample: Sample) -> bool:
    return sample.subject is not None and bool(np.bincount(sample.subject, sample.event).max() > 1)


def group_changes(sample: Sample) -> str | None:
    """Says how many subjects change group, as a clause; None if none does."""
    if not (n := sample.n_changing_group):
        return None
    verb = "change" if sample.has_id else "seem"
    return f"{counted(n, 'subject')} {verb}{'s' * (n == 1)}{'' if sample.has_id else ' to change'} group"


def first_rows(sample: Sample, within: np.ndarray | None = None) -> np.ndarray:
    """Flags each subject's earliest row; or its earliest with each code of `within`."""
    if sample.subject is None or sample.entry is None:
        return np.ones(len(sample.time), bool)
    order, first = np.argsort(sample.entry), np.zeros(len(sample.time), bool)
    first[order] = ~pd.Series(_codes(sample.subject, within)[order]).duplicated().to_numpy()
    return first


def changes(sample: Sample, values: np.ndarray | None) -> bool:
    """Whether some subject's rows differ in these `values`, which are by row or by (row, column)."""
    if sample.subject is None or values is None:
        return False
    return bool(_codes(sample.subject, values).max() > _codes(sample.subject).max())


def _codes(*parts: np.ndarray | None) -> np.ndarray:
    """One code from 0 for each combination of values. Each part is by row, by (row, column), or None."""
    codes: Any = 0
    for part in parts:
        for column in () if part is None else part.reshape(len(part), -1).T:
            column_codes, levels = pd.factorize(column)
            codes = pd.factorize(codes * len(levels) + column_codes)[0]
    return codes


def _some_rows_meet(entry: np.ndarray, ends: np.ndarray) -> bool:
    """Whether any of a sample of the late entries is at one of these times, up to rounding."""
    late = entry[entry > entry.min()]
    probes = late if len(late) <= _PROBES else np.random.default_rng(0).choice(late, _PROBES)
    close = ends[pd.Series(ends.astype(np.float32)).isin(probes.astype(np.float32)).to_numpy()]
    merged = merged_times(np.concatenate([probes, pd.unique(close)])) if len(close) else probes
    return bool(np.isin(merged[: len(probes)], merged[len(probes) :]).any())


def _overlapping(unit: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Flags the rows that begin before the previous row of their unit has ended."""
    order = np.lexsort((start, unit))
    earlier, later = order[:-1], order[1:]
    flags = np.zeros(len(unit), bool)
    flags[later] = (unit[earlier] == unit[later]) & (start[later] < stop[earlier])
    return flags


def _joined(sample: Sample, subject: np.ndarray) -> Sample:
    assert sample.entry is not None
    start, stop = _ranks(sample)
    order = np.lexsort((start, subject))
    earlier, later = order[:-1], order[1:]
    state = _codes(subject, sample.group, sample.stratum, sample.weight, sample.covariates)
    continues = (state[earlier] == state[later]) & (stop[earlier] == start[later]) & ~sample.ended[earlier]
    heads, tails = order[np.append(True, ~continues)], order[np.append(~continues, True)]
    if continues.any():
        entry, subject = sample.entry[heads], subject[tails]
        sample = replace(sample.take(tails), entry=entry if entry.any() else None)
        note = f"The {len(order):,} start-stop rows are joined into {len(tails):,} where nothing changes between them."
        sample = replace(sample, notes=(*sample.notes, note))
    return sample if len(np.unique(subject)) == len(subject) else replace(sample, subject=subject)
