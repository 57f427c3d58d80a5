"""Start-stop rows: which of them belong to one subject, and the joining of those between which nothing changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import InputError, warn
from .._thresholds.curves import CHANCE_LINKS, DOUBTFUL_LINKS, SURE_LINKS
from .columns import Column
from .ordering import merged_times
from .sample import Sample

_PROBES = 2000  # entries that are looked up first, to spare a large cohort the full search


SUBJECTS_IN_DOUBT = (
    "Many rows enter just as another is censored, as whole-number times can by chance. Each row is counted as a "
    "subject. If these are start-stop rows, pass the subjects' identifier as id=; if not, a row number settles it too."
)


@dataclass(frozen=True)
class Subjects:
    """Which rows belong to one subject."""

    code: np.ndarray  # each row's subject
    first: np.ndarray  # flags each subject's earliest row
    inferred: bool = False  # rows were linked by their times, so a subject's later rows may be those of a similar one
    in_doubt: bool = False  # each row is taken as a subject, but they could be start-stop rows

    @classmethod
    def of(cls, code: np.ndarray, entry: np.ndarray | None, inferred: bool = False) -> "Subjects":
        order = np.arange(len(code)) if entry is None else np.argsort(entry, kind="stable")
        first = np.zeros(len(code), bool)
        first[order] = ~pd.Series(code[order]).duplicated().to_numpy()
        return cls(code, first, inferred)

    def recur(self, event: np.ndarray) -> bool:
        """Whether some subject has several of these events."""
        return not self.first.all() and len(pd.unique(self.code[event])) < np.count_nonzero(event)

    def differ_in(self, *columns: np.ndarray | None) -> bool:
        """Whether some subject's rows differ in these columns."""
        return not self.first.all() and bool(_codes(self.code, *columns).max() >= np.count_nonzero(self.first))


def find_subjects(sample: Sample) -> Subjects:
    """The subjects that `sample.subject` declares; or else those that its clusters or its times leave in no doubt."""
    size = len(sample.time)
    if sample.subject is not None:
        return Subjects.of(sample.subject, sample.entry)
    rows = Subjects(np.arange(size), np.ones(size, bool))
    if sample.entry is None or (sample.cluster is None and not _some_rows_meet(sample)):
        return rows
    start, stop = _ranks(sample)
    if sample.cluster is not None and not _overlapping(sample.cluster, start, stop).any():
        return Subjects.of(sample.cluster, sample.entry)
    links = _Links(sample, start, stop)
    if links.are_sure():
        return Subjects.of(links.subjects(), sample.entry, inferred=True)
    return replace(rows, in_doubt=links.are_doubtful())


def with_id(sample: Sample, subject: np.ndarray) -> Sample:
    """The sample with these declared subjects, once nothing contradicts them.

    A subject's rows are dependent under sampling weights or if its events recur, so it is then a cluster too.
    """
    subjects, cluster = Subjects.of(subject, sample.entry), sample.cluster
    sample = replace(sample, subject=subject)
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
    if counted and (varies or (recur and cluster is None)):
        if sample.weight_type == "frequency":
            problem = "but it changes within a subject of id" if varies else "which is not supported if events recur"
            raise InputError(
                f"weight_type='frequency' makes sample_weight a count of identical subjects, {problem}. Repeat each "
                "subject's rows under new identifiers, or pass weight_type='sampling'."
            )
        sample = replace(sample, from_fractional=True)
    return replace(sample, cluster=subject) if cluster is None and (recur or sample.fractional) else sample


def _ranks(sample: Sample) -> list[np.ndarray]:
    """The ranks of the rows' starts and stops on one scale, where times that differ by rounding alone are tied."""
    entry = np.zeros(len(sample.time)) if sample.entry is None else sample.entry
    return np.split(pd.factorize(merged_times(np.concatenate([entry, sample.time])), sort=True)[0], 2)


def with_subjects(sample: Sample) -> Sample:
    """The same follow-up in as few rows as it needs. If a subject still has several, `subject` says which."""
    if sample.entry is None or (sample.cluster is None and not _some_rows_meet(sample)):
        return sample
    start, stop = _ranks(sample)
    if sample.cluster is not None and not _overlapping(sample.cluster, start, stop).any():
        return _joined(sample, sample.cluster, start, stop)

    links = _Links(sample, start, stop)
    if not links.are_sure():
        if not links.are_doubtful():
            return sample
        note = (
            "Many rows enter just as another is censored, as whole-number times can by chance. Each row is counted as "
            "a subject. If these are start-stop rows, pass the subjects' identifier as cluster."
        )
        warned_later = sample.stratum is not None or sample.covariates is not None  # where curves are standardised
        return replace(sample, may_be_split=True, notes=sample.notes if warned_later else (*sample.notes, note))
    note = (
        "Rows that begin just as others are censored are read as start-stop rows of the same subjects. To say which "
        "rows belong together, pass the subjects' identifier as cluster."
    )
    sample = _joined(replace(sample, notes=(*sample.notes, note)), links.subjects(), start, stop)
    if sample.cluster is None and sample.fractional and sample.entry is not None:
        warn(
            "These look like start-stop rows, and under weights the variance depends on which belong together. Pass "
            "the subjects' identifier as cluster."
        )
    return sample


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


def _some_rows_meet(sample: Sample) -> bool:
    """Whether any of a sample of the late entries is at the time of a censoring, to single precision."""
    assert sample.entry is not None
    late = sample.entry[sample.entry > sample.entry.min()]
    if len(late) <= _PROBES:
        return len(late) > 0
    probes = np.random.default_rng(0).choice(late, _PROBES).astype(np.float32)
    ends = pd.Series(sample.time[~sample.ended].astype(np.float32))
    return bool(np.isin(probes, ends[ends.isin(probes)].unique()).mean() > DOUBTFUL_LINKS / 2)


def _overlapping(unit: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Flags the rows that begin before the previous row of their unit has ended."""
    order = np.lexsort((start, unit))
    earlier, later = order[:-1], order[1:]
    flags = np.zeros(len(unit), bool)
    flags[later] = (unit[earlier] == unit[later]) & (start[later] < stop[earlier])
    return flags


class _Links:
    """Without an identifier, a row may continue any row of its cluster that was censored just as it began.

    In whole years that also happens by chance, so rows are linked only if the pattern leaves no doubt.
    """

    def __init__(self, sample: Sample, start: np.ndarray, stop: np.ndarray) -> None:
        self.sample, self.start, self.stop = sample, start, stop
        self.ends, self.begins = np.flatnonzero(~sample.ended), np.flatnonzero(start > start.min())
        counted = sample.weight is not None and not sample.fractional
        self.size: Any = sample.weight if counted else np.ones(len(start))

    def _keys(self, ends: np.ndarray, *traits: np.ndarray | None) -> list[np.ndarray]:
        """For these `ends` and for `begins`: equal where the time, the cluster and these traits are."""
        rows = np.concatenate([ends, self.begins])
        times = np.concatenate([self.stop[ends], self.start[self.begins]])
        known = [values[rows] for values in (self.sample.cluster, *traits) if values is not None]
        return np.split(_codes(times, *known), [len(ends)])

    def _totals(self, *traits: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many end, and how many begin, by key; and the key of each of `begins`."""
        ending, beginning = self._keys(self.ends, *traits)
        count = len(ending) + len(beginning)
        supply = np.bincount(ending, self.size[self.ends], count)
        return supply, np.bincount(beginning, self.size[self.begins], count), beginning

    def _meeting(self, *traits: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """For each of `begins`: whether some row ends there, and whether enough do for all that begin."""
        supply, demand, key = self._totals(*traits)
        return supply[key] > 0, supply[key] >= demand[key]

    def _chance_of_cover(self, *traits: np.ndarray | None) -> float:
        """That entries never outnumber censorings, were they strangers mixed in one proportion at every entry time."""
        supply, demand, _ = self._totals(*traits)
        supply, demand = supply[demand > 0], demand[demand > 0]
        total = supply + demand
        entries, half = demand.sum() / total.sum(), np.floor(total / 2)
        return float(special.betainc(total - half, half + 1, 1 - entries).prod())  # each is a binomial P(X ≤ half)

    def _many_begin(self) -> bool:
        return bool(self.size[self.begins].sum() >= DOUBTFUL_LINKS * self.size.sum())

    def _fraction_of_entries(self, flags: np.ndarray) -> float:
        return float(np.average(flags, weights=self.size[self.begins]))

    def are_sure(self) -> bool:
        """Wherever rows meet, all who begin are accounted for; and chance does not explain that.

        It does not if many rows enter late and all meet a censoring, though these are seldom in surplus; or if nobody's
        row runs through a meeting; or if most entries meet a censoring, though they seldom meet an event in that way.
        """
        if not len(self.ends) or not len(self.begins):
            return False
        count = self.stop.max() + 1
        passing = np.cumsum(np.bincount(self.start + 1, minlength=count) - np.bincount(self.stop, minlength=count))
        for traits in ((), self._traits()[:2], self._traits()):  # a subject's group may change, or all of its traits
            meets, covered = self._meeting(*traits)
            if not meets.any() or not covered[meets].all():
                continue
            at_common_cuts = not passing[self.start[self.begins[meets]]].any()
            if at_common_cuts or (self._many_begin() and meets.all() and self._chance_of_cover(*traits) < CHANCE_LINKS):
                return True
            failing, beginning = self._keys(np.flatnonzero(self.sample.event), *traits)
            if self._fraction_of_entries(np.isin(beginning, failing)) < SURE_LINKS <= self._fraction_of_entries(meets):
                return True
        return False

    def are_doubtful(self) -> bool:
        if not len(self.ends) or not len(self.begins):
            return False
        if self._many_begin() and self._meeting()[1].all():
            return True
        covered = self._meeting(*self._traits())[1]
        return bool(self.size[self.begins] @ covered >= DOUBTFUL_LINKS * self.size.sum())

    def _traits(self) -> tuple[np.ndarray | None, ...]:
        return self.sample.stratum, self.sample.covariates, self.sample.group, self.sample.weight

    def subjects(self) -> np.ndarray:
        """Rows are paired with their like first. Among equals the order is by time, and not by position."""
        sample, before = self.sample, np.arange(len(self.start))
        self.ends = self.ends[np.argsort(self.start[self.ends], kind="stable")]
        order = np.lexsort([values[self.begins] for values in (sample.event, ~sample.ended, self.stop)])
        self.begins = self.begins[order]
        # Rows that merely coincide with a censoring must not be linked to strangers.
        meets, covered = self._meeting()
        for agreeing in (4, 3, 2, 0) if covered[meets].all() else (4,):
            if not len(self.ends) or not len(self.begins):
                break
            keys = self._keys(self.ends, *self._traits()[:agreeing])
            ending, beginning = (_numbered(key, len(before)) for key in keys)
            _, earlier, later = np.intersect1d(ending, beginning, assume_unique=True, return_indices=True)
            before[self.begins[later]] = self.ends[earlier]
            self.ends, self.begins = np.delete(self.ends, earlier), np.delete(self.begins, later)
        while (before[before] != before).any():
            before = before[before]
        return before


def _numbered(keys: np.ndarray, most: int) -> np.ndarray:
    """Makes keys unique by the count of earlier rows with the same one, which is below `most`."""
    return keys * most + pd.Series(keys).groupby(keys).cumcount().to_numpy()


def _joined(sample: Sample, subject: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Sample:
    assert sample.entry is not None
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
