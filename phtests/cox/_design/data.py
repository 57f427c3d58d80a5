"""The rows of a Cox model and the options for fitting them, whichever library they came from."""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import InputError, warn
from ..._input.keys import class_keys, hash_rows, row_keys
from ..._input.options import MAX_COVARIATES
from ..._input.sample import Sample, weight_notes
from ..._input.subjects import (
    SANDWICH_OVER_ROWS,
    Subjects,
    find_subjects,
    may_be_counts_by_mistake,
    warn_if_counts_change,
    warn_if_events_may_recur,
    warn_if_variance_needs_id,
)
from ..._stored import Stored


class Part(NamedTuple):
    """What an extension adds: the spline of one term, or the product of two."""

    terms: tuple[Hashable, ...]

    def __str__(self) -> str:
        """The name of its columns together with its terms' own, as a key of `time_varying`."""
        return f"curve({self.terms[0]})" if len(self.terms) == 1 else "*".join(map(str, self.terms))


@dataclass(frozen=True)
class Design(Stored):
    """Numeric covariate columns, and the model terms that they make up.

    `variables` are the user's own columns, from which `encoder` makes these. `groups` are further names for some
    columns, which serve wherever a term does: a set of dummies, or a pipeline's name for one of its outputs.

    An extended design also has `parts`, each with the positions of its new columns and of its terms' columns. With a
    `combination`, the last column is the risk score: the other columns times those weights. Being collinear with
    them, it has no constant effect, but it can have one that changes with time.
    """

    columns: list[np.ndarray]
    names: list[Hashable]
    terms: dict[Hashable, list[int]]
    variables: dict[Hashable, Any] = field(default_factory=dict)
    encoder: Any = None
    groups: dict[Hashable, list[int]] = field(default_factory=dict)
    parts: dict[Part, tuple[list[int], list[int]]] = field(default_factory=dict)
    added: dict[Part, np.ndarray] = field(default_factory=dict)  # (column, new column): each part less its terms
    combination: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_width(len(self.columns))

    @property
    def named(self) -> dict[Hashable, list[int]]:
        """The positions of the columns of each term and each group."""
        return self.terms | self.groups

    def raw_units(self) -> tuple[list[Hashable], np.ndarray]:
        """Each column's name and slope in the user's own variable, where a pipeline has only rescaled that."""
        lines = getattr(self.encoder.pipeline, "lines", {})
        pairs = [lines.get(name, (name, 1.0)) for name in self.names]
        return [name for name, _ in pairs], np.array([slope for _, slope in pairs])

    def values_of(self, name: Hashable) -> Any:
        """A variable's values; or those of the one variable that a set of dummies encodes."""
        dummies = self.encoder.dummies.get(name)
        return self.variables[name] if dummies is None else dummies.decoded(self.variables)

    def take(self, rows: Any) -> "Design":
        variables = {name: values[rows] for name, values in self.variables.items()}
        return replace(self, columns=[column[rows] for column in self.columns], variables=variables)


def check_width(p: int) -> None:
    """Refuse a design with `p` columns if that is none or too many."""
    if not 0 < p <= MAX_COVARIATES:
        raise InputError(
            f"covariates gives {p:,} columns; at least 1 is needed, and the limit is {MAX_COVARIATES:,}. "
            "A text or categorical column makes a column for each level but one."
        )


@dataclass(frozen=True)
class Source(Stored):
    """The names of the columns in the user's frame, for the arguments of a Cox test's ``fit`` that have them."""

    names: dict[str, Any] = field(default_factory=dict)
    formula: str | None = None
    lifelines: bool = False  # lifelines can fit the user's frame as it is, by these names
    # The arguments whose name is only that of a Series, which may have been transformed; with hashes of their values.
    assumed: dict[str, tuple[int, int]] = field(default_factory=dict)

    @property
    def columns(self) -> list[Any]:
        return [one for name in self.names.values() for one in (name if isinstance(name, list) else [name])]


@dataclass(frozen=True)
class Penalty(Stored):
    """The log-likelihood loses Σ ridge β² / 2 + lasso |β|, with β in the user's units."""

    ridge: np.ndarray
    lasso: np.ndarray
    l1_ratio: float = 0.0
    scaled: np.ndarray | bool = False  # for each column, whether its penalty is in proportion to its spread


@dataclass(frozen=True, eq=False)
class FitOptions(Stored):
    """What is to be fitted to some rows. Nothing here grows with the rows."""

    extension: Any = None  # an `Extension`: the splines, products and functions of time of a FlexibleCox
    ties: str | None = None  # a FlexibleCox's own method; otherwise whoever fits the rows chooses
    subdistribution: bool = False  # the hazard is Fine and Gray's
    robust: bool = False  # the sandwich variance is wanted even if the rows do not call for it
    penalised: bool = False
    penalty: Penalty | None = None  # None also if a penalised model does not record its penalty
    penalizer: float = 0.0  # a FlexibleCox's own ridge penalty, which applies to its added terms too
    initial: np.ndarray | None = None  # the coefficients of the user's model, from which Newton's method starts
    initial_ties: str | None = None  # the likelihood that another library maximised, until `initial` has been checked
    unconverged: bool = False  # `initial` is not at that maximum, so the user's model differs from the fit here


@dataclass(frozen=True)
class CoxData(Stored):
    """The rows of a Cox model, and the `options` with which they are to be fitted. Every array is by row."""

    sample: Sample
    design: Design
    cluster: np.ndarray | None = None
    offset: np.ndarray | None = None
    strata: tuple[Any, ...] = ()  # the user's columns behind `sample.stratum`
    subject: np.ndarray | None = None  # identifies the subjects of start-stop rows
    rows: Any = None  # the positions of these rows in the user's frame, if they are not all of it
    source: Source = field(default_factory=Source)
    notes: tuple[str, ...] = ()  # what the user should know about how the rows were read
    options: FitOptions = field(default_factory=FitOptions)

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Up to phtests 0.3.0, the options were fields of the data."""
        former = fields | {"initial": fields.get("coefficients"), "ties": "grouped" if fields.get("grouped") else None}
        return fields_of(cls, fields) | {"options": FitOptions(**fields_of(FitOptions, former))}

    def with_options(self, **changes: Any) -> "CoxData":
        """The same rows, with these fields of `options` changed."""
        return replace(self, options=replace(self.options, **changes))

    def take(self, rows: np.ndarray) -> "CoxData":
        """Some rows, by position."""
        optional = ("cluster", "offset", "subject")
        arrays = {name: values[rows] for name in optional if (values := getattr(self, name)) is not None}
        return replace(
            self,
            sample=self.sample.take(rows),
            design=self.design.take(rows),
            strata=tuple(column[rows] for column in self.strata),
            rows=rows if self.rows is None else self.rows[rows],
            **arrays,
        )

    def plain(self) -> "CoxData":
        """The same rows without a FlexibleCox's extension."""
        return self.with_options(extension=None)

    def detached(self) -> "CoxData":
        """A deep copy, which later changes to the user's frame cannot affect."""
        return deepcopy(self)

    @property
    def arguments(self) -> frozenset[str]:
        """The optional arguments of a Cox test's ``fit`` that these data have."""
        sample = self.sample
        given: dict[str, Any] = {"strata": sample.stratum, "entry": sample.entry, "sample_weight": sample.weight}
        given |= {"cluster": self.cluster, "offset": self.offset, "events": None if sample.event.all() else True}
        return frozenset(name for name, values in given.items() if values is not None)

    @property
    def fractional(self) -> bool:
        return self.sample.fractional

    @property
    def sandwich(self) -> bool:
        """Whether the variance is the robust (sandwich) estimator."""
        return self.cluster is not None or self.options.robust or self.fractional or self.options.subdistribution

    @property
    def independent_unit(self) -> np.ndarray | None:
        """The codes by which a sandwich variance or a fold keeps rows together; None if each row stands alone."""
        return self.subject if self.cluster is None else self.cluster

    @cached_property
    def subjects(self) -> Subjects:
        sample = replace(self.sample, subject=self.subject, cluster=self.cluster)
        return find_subjects(sample, [*self.design.columns, *([] if self.offset is None else [self.offset])])

    @property
    def n_subjects(self) -> int:
        """The number of subjects. A frequency weight counts as that many, and a sampling weight as one."""
        first, weight = self.subjects.first, self.sample.weight
        return int(first.sum() if weight is None or self.fractional else weight[first].sum())

    @property
    def events_recur(self) -> bool:
        """Whether some subject has several events. Only `id` or `cluster` can show that."""
        return self.subjects.recur(self.sample.event)

    @property
    def covariates_change(self) -> bool:
        """Whether some subject's covariates or stratum change during follow-up."""
        return self.subjects.differ_in(*self.design.columns, self.sample.stratum)

    @property
    def design_notes(self) -> tuple[str, ...]:
        """How the weights were read, for every result and model to pass on."""
        return weight_notes(self.sample, self.cluster is not None)

    def warn_if_subjects_in_doubt(self) -> None:
        """For whatever averages over subjects, or counts them."""
        if self.subjects.doubt:
            warn(self.subjects.doubt)

    def warn_if_variance_needs_id(self) -> None:
        """For every fit: without `id` or `cluster`, its variance takes the rows as independent."""
        if self.independent_unit is not None:
            return
        if self.fractional:
            warn_if_variance_needs_id(self.subjects, self.sample)
        else:
            warn_if_events_may_recur(self.sample, self.design.columns)
            if may_be_counts_by_mistake(self.sample):  # linking is slow, so other fits are spared it
                warn_if_counts_change(self.subjects, self.sample)
            if self.options.robust and self.subjects.inferred:
                warn(SANDWICH_OVER_ROWS)

    @cached_property
    def subject_weights(self) -> np.ndarray | None:
        """Weights under which a subject counts once, however many rows its follow-up is split into."""
        weight = self.sample.weight
        if self.sample.entry is None or self.subjects.first.all():
            return weight
        return self.subjects.first * (1.0 if weight is None else weight)

    @cached_property
    def quantile_weights(self) -> np.ndarray | None:
        """The weights for quantiles, knots and limits: one for each subject, unless covariates change with time."""
        if self.subject_weights is None or self.subject_weights is self.sample.weight:
            return self.subject_weights
        keys, first = row_keys(self.design.columns), self.subject_weights > 0
        return self.subject_weights if np.isin(keys[~first], keys[first]).all() else self.sample.weight

    def frame(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The numbers as one frame, and the arguments with which lifelines fits it."""
        if self.options.subdistribution:
            raise InputError("model is a Fine-Gray model, which lifelines cannot fit. Extend it with FlexibleCox.")
        sample, columns = self.sample, dict(zip(self.design.names, self.design.columns, strict=True))
        arguments = {}
        for argument, name, values in [
            ("duration_col", sample.time_name, sample.time),
            ("event_col", "event", sample.event),
            ("entry_col", "entry", sample.entry),
            ("weights_col", "weight", sample.weight),
            ("cluster_col", "cluster", self.cluster),
            ("strata", "stratum", sample.stratum),
        ]:
            if values is not None:
                arguments[argument] = name = unused_name(name, columns)
                columns[name] = values
        return pd.DataFrame(columns), arguments


def fingerprint(data: CoxData) -> int:
    """A hash of the rows that does not depend on their order."""
    sample = data.sample
    numbers = [sample.time, sample.event, sample.entry, sample.weight, data.offset, *data.design.columns]
    numbers.append(sample.competing if data.options.subdistribution else None)
    keys = row_keys([values for values in numbers if values is not None])
    parts = [class_keys(keys, codes) for codes in (sample.stratum, data.cluster) if codes is not None]
    return hash((int(keys.sum()), *parts))


def outcome_key(sample: Sample) -> int:
    """A hash of the times and events alone, which all imputations of one data set share."""
    return hash_rows([v for v in (sample.time, sample.event, sample.entry) if v is not None])


def fields_of(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the values that are named after a field of this dataclass."""
    return {one.name: values[one.name] for one in fields(kind) if one.name in values}


def unused_name(name: str, taken: Any) -> str:
    """The name, with as many underscores after it as make it differ from those `taken`."""
    while name in taken:
        name += "_"
    return name
