"""Validated survival outcomes: the first step of every test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.errors import InputError, NotEstimableError, counted, suggestion
from .._stored import Stored
from . import coding
from .columns import Column, Reader
from .options import choice
from .ordering import LOOSEST_TIE, merged_times

# Takes the reader, the rows to keep and their group codes, and returns the covariate fields of `Sample`.
CovariateReader = Callable[[Reader, Any, np.ndarray], dict[str, Any]]
WEIGHT_TYPES = ("auto", "frequency", "sampling")
_OUTCOME = ("time", "event", "entry", "competing", "weight")
_BY_ROW = (*_OUTCOME, "stratum", "group", "cluster", "covariates", "modifiers", "subject")


@dataclass(frozen=True)
class Sample(Stored):
    """Outcomes in the caller's row order. The arrays may be the caller's own, so nothing writes to them."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None = None
    weight: np.ndarray | None = None
    stratum: np.ndarray | None = None
    group: np.ndarray | None = None
    labels: tuple[Any, ...] = (None,)  # reference first
    natural_order: tuple[Any, ...] = (None,)  # the labels before the reference was moved
    time_name: str = "time"
    group_name: str = "group"
    in_days: bool = False  # durations were timedeltas
    cause: Any = None  # the code of `event` among competing causes
    competing: np.ndarray | None = None  # flags the events of other causes
    cluster: np.ndarray | None = None
    covariates: np.ndarray | None = None  # (row, column)
    covariate_names: tuple[Any, ...] = ()
    modifiers: np.ndarray | None = None  # (row, group, column): products with the group, were the row in each group
    modifier_names: tuple[Any, ...] = ()
    subject: np.ndarray | None = None  # if some subject has several rows
    has_id: bool = False  # the user declared the subjects
    cluster_is_id: bool = False  # the user gave no clusters, but a subject's rows are dependent
    doubt: str | None = None  # a warning for whatever counts subjects, if they were inferred and are not certain
    notes: tuple[str, ...] = ()  # on how the input was read
    from_fractional: bool = False  # part of a sample with sampling weights, though its own may all be whole
    weight_type: str = "auto"  # as the user declared it

    @property
    def fractional(self) -> bool:
        """Whether the weights are sampling weights, by declaration or because some are not whole numbers."""
        return self.weight is not None and (self.from_fractional or bool((self.weight % 1).any()))

    @property
    def extras(self) -> list[str]:
        """The arguments in use that call for a sandwich variance, as they are named in messages."""
        present = {
            "sampling weights" if self.weight_type == "sampling" else "fractional sample_weight": self.fractional,
            "cluster": self.cluster is not None and not self.cluster_is_id,
            "recurrent events": self.cluster_is_id and not self.fractional and self.covariates is None,
            "covariates": self.covariates is not None,
        }
        return [name for name, given in present.items() if given]

    @property
    def ended(self) -> np.ndarray:
        """Flags the events of every cause."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def n_changing_group(self) -> int:
        """The number of subjects who have rows in more than one group."""
        if self.subject is None or self.group is None:
            return 0
        _, one_row, subject = np.unique(self.subject, return_index=True, return_inverse=True)
        return self._n_subjects(self.group != self.group[one_row][subject])

    def take(self, rows: np.ndarray) -> "Sample":
        arrays = {name: values[rows] for name in _BY_ROW if (values := getattr(self, name)) is not None}
        return replace(self, from_fractional=self.fractional, **arrays)

    def censored_at(self, tau: Any) -> "Sample":
        if tau is None:
            return self
        end = coding.as_time_point("tau", tau, self.in_days)
        by_tau = self.time <= end * (1 + LOOSEST_TIE)
        event, competing = self.event & by_tau, None if self.competing is None else self.competing & by_tau
        if not event.any():
            raise NotEstimableError(f"tau={tau!r} is before the first event. Choose a later tau.")
        sample = replace(self, time=np.minimum(self.time, end), event=event, competing=competing)
        if self.entry is None:
            return sample
        entered = self.entry < end * (1 - LOOSEST_TIE)
        if n_late := self._n_subjects(np.ones_like(entered)) - self._n_subjects(entered):
            note = f"Left out for entering at or after tau ({end:g}): {counted(n_late, 'subject')}."
            sample = replace(sample, notes=(*self.notes, note))
        return sample.take(entered)

    def _n_subjects(self, flags: np.ndarray) -> int:
        """The number of subjects with a flagged row. A frequency weight counts as that many."""
        rows = np.flatnonzero(flags)
        if self.subject is not None:
            rows = rows[np.unique(self.subject[rows], return_index=True)[1]]
        are_counts = self.weight is not None and self.cluster is None and not self.fractional
        return int(self.weight[rows].sum()) if self.weight is not None and are_counts else len(rows)

    def without_events_to(self, start: float) -> "Sample":
        """Censor all who fail by `start`, so that curves are conditional on surviving it."""
        later = self.time > start * (1 + LOOSEST_TIE)
        competing = None if self.competing is None else self.competing & later
        return replace(self, event=self.event & later, competing=competing)

    def pair(self, first: int, second: int) -> "Sample":
        """The rows of two groups, with `first` as the reference."""
        assert self.group is not None
        part = self.take((self.group == first) | (self.group == second))
        assert part.group is not None
        labels = (self.labels[first], self.labels[second])
        if part.modifiers is not None:
            part = replace(part, modifiers=part.modifiers[:, [first, second]])
        return replace(part, group=np.asarray(part.group == second, np.intp), labels=labels, natural_order=labels)


def is_structured(durations: Any) -> bool:
    return isinstance(durations, np.ndarray) and durations.dtype.names is not None


def is_xy_pair(data: Any) -> bool:
    """Whether this is scikit-survival's ``(X, y)``."""
    return isinstance(data, tuple | list) and len(data) == 2 and is_structured(data[1])


def split_structured(durations: Any, events: Any, third: Any) -> tuple[Any, Any, Any]:
    """Let scikit-survival's ``y`` stand for the first two arguments, so that the third may come second."""
    if not is_structured(durations):
        return durations, events, third
    flags = [name for name in durations.dtype.names if durations.dtype[name].kind == "b"]
    times = [name for name in durations.dtype.names if name not in flags]
    if len(flags) != 1 or len(times) != 1:
        raise InputError("A structured array as durations needs one boolean field and one time field.")
    if events is not None and third is not None:
        raise InputError("events is already in the structured array passed as durations. Leave events out.")
    return durations[times[0]], durations[flags[0]], events if third is None else third


def read_outcomes(
    reader: Reader,
    durations: Any,
    events: Any,
    strata: Any = None,
    entry: Any = None,
    sample_weight: Any = None,
    cause: Any = None,
    weight_type: str = "auto",
) -> Sample:
    exits = reader.one("durations", durations)
    # Events come first, because their message is the helpful one when the two are swapped.
    event, competing = np.ones(len(exits.values), bool), None
    if cause is not None or events is not None:
        column = reader.one("events", events)
        if cause is None:
            event = coding.as_events(column)
        else:
            event, competing = coding.as_causes(column, cause)
        coding.warn_if_censoring_flag(column, reader.frame)
    time, in_days = coding.as_times(exits), coding.is_timedelta(exits)
    weight = None if sample_weight is None else coding.as_weights(reader.one("sample_weight", sample_weight))
    if not (event if weight is None else event[weight > 0]).any():
        raise NotEstimableError("events marks no events: every row is censored. Check that 1 or True marks an event.")
    name = "time" if exits.name is None else str(exits.name)
    sample = Sample(
        time=time,
        event=event,
        entry=None if entry is None else _read_entry(reader.one("entry", entry), time, in_days),
        weight=weight,
        stratum=coding.combined_codes(reader.several("strata", strata)) if strata is not None else None,
        time_name=f"{name} (days)" if in_days else name,
        in_days=in_days,
        cause=cause,
        competing=competing,
    )
    return with_weight_type(sample, weight_type)


def with_weight_type(sample: Sample, weight_type: str) -> Sample:
    """The sample with its weights read as declared. "auto" leaves them as they are."""
    if choice("weight_type", weight_type, WEIGHT_TYPES) == "auto" or sample.weight is None:
        return sample
    if weight_type == "frequency":
        fix = "weight_type='frequency' means counts of identical subjects. For other weights, pass 'sampling'."
        Column("sample_weight", None, sample.weight).refuse(sample.weight % 1 != 0, "fractional weights", fix)
    return replace(sample, weight_type=weight_type, from_fractional=weight_type == "sampling")


def weight_notes(sample: Sample, clustered: bool, can_be_sampling: bool = True) -> tuple[str, ...]:
    """Says how the weights were read. Survey weights can be whole numbers, and as counts they inflate significance."""
    weight, is_declared = sample.weight, sample.weight_type != "auto"
    if weight is None or (not sample.fractional and (weight == 1).all()):
        return ()
    if sample.fractional:
        return ("The weights are read as sampling weights: the variance is a robust one, and ignores their scale.",)
    if clustered:
        note = "The weights are read as counts (frequency weights) of identical rows within their cluster."
        advice = " If they are sampling weights, pass weight_type='sampling', so that subjects and events count once."
        return (note if is_declared else note + advice,)
    note = (
        f"The weights are read as counts (frequency weights): {len(weight):,} rows stand for {weight.sum():,.0f} "
        f"{'independent subjects' if sample.entry is None else 'rows'}."
    )
    advice = " If they are sampling weights, these p-values and intervals are wrong: pass weight_type='sampling'."
    return (note + advice if can_be_sampling and not is_declared else note,)


def _read_entry(column: Column, time: np.ndarray, in_days: bool) -> np.ndarray:
    entry = coding.as_times(column)
    if coding.is_timedelta(column) != in_days:
        raise InputError(f"{column} and durations must both be timedeltas or both be numbers. Convert one of them.")
    late = entry >= time
    if (time - entry <= LOOSEST_TIE * time).any():  # some may be tied by rounding alone
        merged = merged_times(np.concatenate([entry, time]))
        late = merged[: len(time)] >= merged[len(time) :]
    fix = "A subject is at risk after entry, up to its duration; count both from the same origin, or drop those rows."
    column.refuse(late, "an entry at or after the exit time", fix)
    return entry


def with_frequencies(sample: Sample) -> Sample:
    """Check that weights are counts. A row with a count of zero stands for nobody."""
    if sample.weight is None:
        return sample
    fix = "This test takes only counts of identical rows, and has no variance for sampling or propensity weights."
    Column("sample_weight", None, sample.weight).refuse(sample.weight % 1 != 0, "fractional weights", fix)
    if sample.fractional:
        raise InputError(f"sample_weight holds sampling weights. {fix}")
    sample = without_zero_weights(sample)
    return replace(sample, notes=(*sample.notes, *weight_notes(sample, clustered=False, can_be_sampling=False)))


def without_zero_weights(sample: Sample) -> Sample:
    if sample.weight is None:
        return sample
    if sample.weight.sum() >= 2**53:
        raise InputError("sample_weight adds up to more than can be counted exactly (2**53). Pass counts of subjects.")
    return sample if sample.weight.all() else sample.take(sample.weight > 0)


def reference_first(labels: list[Any], reference: Any) -> list[Any]:
    if reference is None:
        return labels
    if isinstance(reference, tuple) and reference not in labels:  # of crossed columns
        reference = coding.crossed_label(reference)
    if np.ndim(reference) or reference not in labels:
        raise InputError(f"reference={reference!r} is not one of the groups. {suggestion(reference, labels)}")
    return sorted(labels, key=lambda label: label != reference)
