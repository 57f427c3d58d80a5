"""Columns of zeros and ones that encode one variable, as ``pandas.get_dummies`` makes them."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, suggestion, warn
from ..._stored import Stored, blank
from ..._thresholds.design import EXPECTED_OVERLAP
from .copies import copied_columns, copy_notes, own_positions
from .data import CoxData, Design, unused_name
from .relations import products
from .strata import can_interact, strata_names

_SEPARATOR = re.compile(r"[_\[=.: -]")
# Where a variable's name ends and its level starts, most reliable first. A level may contain the later separators.
_STEMS = [re.compile(stem) for stem in (r"(.+)\[T\.", r"(.*?\w)=", r"(.*[^_])_+", r"(.+?)[\[.: -]")]
_FIRST_ROWS = 100  # checked first, which rules out most columns cheaply


class Level(Stored, str):
    """A level of a set. As a value it is its column's name, and in a sentence it is its `label`."""

    label: str

    @classmethod
    def of(cls, value: str, label: str) -> "Level":
        level = cls(value)
        level.label = label
        return level

    def __reduce_ex__(self, protocol: Any) -> Any:
        return blank, ("Level", str(self)), self.__getstate__()


@dataclass(frozen=True)
class Dummies(Stored):
    """A set of dummies, whose levels are named after their columns. The reference has one only if it is `complete`."""

    members: tuple[Hashable, ...]
    complete: bool
    strata: tuple[Hashable, ...] = ()  # further dummies of the variable, which the model has as strata
    by_name: bool = False  # some are so rare that only their names suggest that they cannot be 1 together

    @cached_property
    def levels(self) -> list[Any]:
        labels = _split([*self.members, *self.strata])[1]
        levels = [Level.of(m, text) if isinstance(m, str) else m for m, text in zip(self.members, labels, strict=False)]
        reference = [] if self.complete else [Level.of(unused_name("reference", self.members), "the reference")]
        return reference + levels

    def named(self, value: Any) -> Any:
        """The level that has this column or, failing that, this label. Any other value is returned as it is."""
        by_label = (level for level in self.levels if isinstance(level, Level) and level.label == str(value))
        return self.levels[self.levels.index(value)] if value in self.levels else next(by_label, value)

    def level_of(self, member: Hashable, flag: Any) -> Any:
        """The level that one dummy selects: its own if `flag` is 1, and the reference if it is 0."""
        if not isinstance(flag, Hashable) or flag not in (0, 1):
            raise InputError(
                f"{member!r} is one of the dummies {listing(self.members)}, so it is 0 or 1; got {flag!r}."
            )
        return self.named(member) if flag else next(level for level in self.levels if level != member)

    def decoded(self, variables: Mapping[Hashable, Any]) -> pd.Categorical:
        """Each row's level."""
        flags = np.array([np.asarray(variables[member], float) for member in self.members])
        codes = np.where(flags.any(axis=0), flags.argmax(axis=0) + (not self.complete), 0)
        return pd.Categorical.from_codes(codes, pd.Index(self.levels, dtype=object, tupleize_cols=False))

    def outside(self, variables: Mapping[Hashable, Any]) -> np.ndarray:
        """Flags the rows that are in two levels at once, or in none."""
        count = sum(np.asarray(variables[name], float) != 0 for name in self.members + self.strata if name in variables)
        return np.asarray(count != 1 if self.complete else count > 1)


def with_dummies(data: CoxData, option: Any) -> CoxData:
    """The data with their sets of dummies, as the ``dummies=`` option asks. "auto" keeps sets already known."""
    design, automatic = data.design, isinstance(option, str) and option == "auto"
    if automatic and design.encoder.knows_dummies:
        return data
    named = zip(strata_names(data.source, len(data.strata)), data.strata, strict=True)
    strata = {name: values for name, values in named if name not in design.encoder.levels and name not in design.named}
    return replace(data, design=with_dummy_sets(design, {} if automatic else option, strata))


def warn_if_sets_rest_on_names(design: Design) -> None:
    """For `check`, in which a set competes as one term."""
    for name, dummies in design.encoder.dummies.items():
        if dummies.by_name:
            warn(set_note(name, dummies))


def with_dummy_sets(design: Design, declared: Any, strata: Mapping[Hashable, Any] = MappingProxyType({})) -> Design:
    """The design with a name for each set of dummies, and with a record of which columns are products of others.

    `declared` sets are taken as they are, and further sets are recognised among the other columns. With False or None
    there are no sets. `strata` are stratifying columns, which may be further dummies of a set.
    """
    covariates = {name: values for name, values in design.variables.items() if not design.encoder.is_stratum(name)}
    in_strata = {name: flag for name, flag in _indicators(strata).items() if 0 < flag.sum() < len(flag)}
    flags = _indicators(covariates) | in_strata
    sets: dict[Hashable, list[Hashable]] = {}
    product_of, undeclared = {}, {}
    if declared is not False and declared is not None:
        sets = _declared(declared, flags, design)
        taken = {member for members in sets.values() for member in members}
        factors = {name: np.asarray(values) for name, values in strata.items() if can_interact(values)} | covariates
        product_of = {name: pair for name, pair in products(factors).items() if name in covariates.keys() - taken}
        undeclared = {name: flag for name, flag in flags.items() if name not in {*taken, *product_of}}
        for members in _recognised(undeclared):
            stem = _split(members)[0]
            if stem or not in_strata.keys() & members:  # a stratum joins a set only by its name
                names = {*design.named, *design.variables, *sets}
                sets[unused_name(stem or "/".join(map(str, members)), names)] = members

    former = design.encoder.dummies
    reads = {term: names for term, names in design.encoder.reads.items() if term not in former}
    groups = {name: positions for name, positions in design.groups.items() if name not in former}
    dummies = {}
    for name, members in sets.items():
        columns = tuple(member for member in members if member not in in_strata)
        complete = bool(members) and bool(np.any([flags[member] for member in members], axis=0).all())
        if len(members) > 1 and len(columns) > complete:
            by_name = members[0] in undeclared and not complete and not _proven([flags[member] for member in members])
            dummies[name] = Dummies(columns, complete, tuple(m for m in members if m in in_strata), by_name)
            member_terms = [term for term in design.terms if reads.get(term) in {(member,) for member in members}]
            if member_terms:
                groups[name] = [j for term in member_terms for j in design.terms[term]]
                reads[name] = (name,)
    copies = copied_columns(design, (one.members for one in dummies.values() if len(one.members) == 2))
    for name in dummies.keys() & groups.keys():
        groups[name] = own_positions(design, groups[name], copies, dummies[name].complete)
    encoder = replace(
        design.encoder, dummies=dummies, reads=reads, knows_dummies=True, products=product_of, copies=copies
    )
    exclusive = _exclusive({name: flag for name, flag in undeclared.items() if name not in in_strata}, dummies)
    return replace(design, groups=groups, encoder=replace(encoder, exclusive=exclusive))


def set_note(name: Hashable, dummies: Dummies) -> str:
    """What was assumed about a set, and how to declare it."""
    columns = [*dummies.members, *dummies.strata]
    if dummies.by_name:
        return (
            f"The columns {listing(columns)} are taken as dummies of one variable, {name!r}, because their names start "
            "alike; some are too rare for the data to show it. If they are, pass "
            f"dummies={ {name: columns}!r}. If a row could have two of them, pass dummies=False."
        )
    if _split(columns)[0]:
        note = f"The columns {listing(columns)} are taken as dummies of one variable, {name!r}. If they are not"
    else:
        note = (
            f"The columns {listing(columns)} are never 1 together, so they are compared like dummies, under the "
            f"name {name!r}: setting one to 1 sets the others to 0. If a row could have both"
        )
    return f"{note}, say so with dummies=."


def dummy_notes(design: Design) -> list[str]:
    """What was assumed about dummies, copies and products, for the user to check."""
    notes = copy_notes(design)
    for name, dummies in design.encoder.dummies.items():
        notes.append(set_note(name, dummies))
        if dummies.strata:
            notes.append(
                f"{listing(dummies.strata)} is a stratum, so it has no hazard ratio. A contrast of {name!r} sets it "
                "to 0 in every row."
            )
    if product_of := design.encoder.products:
        notes.append(
            f"The columns {listing(product_of)} are products of other columns. A contrast works them out again, but a "
            "hazard ratio holds them fixed. In a formula they would follow both."
        )
    return notes


def _indicators(variables: Mapping[Hashable, Any]) -> dict[Hashable, np.ndarray]:
    """The variables that are 0 or 1 in every row."""
    flags = {}
    for name, values in variables.items():
        if isinstance(values, pd.Categorical):
            if set(values.categories) != {0, 1}:
                continue
            values = np.asarray(values, float)
        if values.dtype.kind in "biuf" and all(np.isin(part, (0, 1)).all() for part in (values[:_FIRST_ROWS], values)):
            flags[name] = values != 0
    return flags


def _declared(declared: Any, flags: dict[Hashable, np.ndarray], design: Design) -> dict[Hashable, list[Hashable]]:
    """The user's sets, validated."""
    if not isinstance(declared, Mapping) or not all(
        isinstance(one, list | tuple | pd.Index) for one in declared.values()
    ):
        raise InputError(
            f"dummies must be 'auto', False, or a dict such as {{'stage': ['II', 'III']}}; got {declared!r}."
        )
    seen: set[Hashable] = set()
    for name, members in declared.items():
        for member in members:
            if not isinstance(member, Hashable) or member not in flags:
                raise InputError(
                    f"dummies[{name!r}] has {member!r}, which is not a column of zeros and ones in the model. "
                    f"{suggestion(member, flags)}"
                )
            if member in seen:
                raise InputError(f"dummies has {member!r} twice. Give each column once.")
            seen.add(member)
        if len(members) > 1 and (name in design.terms or name in design.variables):
            raise InputError(f"dummies has a set called {name!r}, as one of the model's columns is. Rename the set.")
        if overlap := np.count_nonzero(sum(flags[member] * 1 for member in members) > 1):
            raise InputError(
                f"dummies[{name!r}] are not levels of one variable: {overlap:,} rows have a 1 in two of them. Leave "
                "out the column that does not belong."
            )
    return {name: list(members) for name, members in declared.items()}


def _recognised(flags: dict[Hashable, np.ndarray]) -> list[list[Hashable]]:
    """Sets of indicators that are never 1 together.

    Their names must share a prefix, or else they must be so common that independent indicators would have overlapped.
    """
    if len(flags) < 2:
        return []
    names, matrix = list(flags), np.array(list(flags.values()), np.float32)
    overlap, counts = matrix @ matrix.T, matrix.sum(axis=1, dtype=float)  # matrix is by (indicator, row)
    unassigned, sets = set(range(len(names))), []

    by_prefix = defaultdict(list)
    for j, name in enumerate(names):
        for match in _SEPARATOR.finditer(name) if isinstance(name, str) else ():
            by_prefix[name[: match.end()]].append(j)  # type: ignore[index]
    for prefix in sorted(by_prefix, key=len):
        members = [j for j in by_prefix[prefix] if j in unassigned]
        if len(members) > 1 and not np.triu(overlap[np.ix_(members, members)], 1).any():
            sets.append(members)
            unassigned -= set(members)

    by_size = sorted(unassigned, key=lambda j: (-counts[j], str(names[j])))
    while by_size:
        members = [by_size.pop(0)]
        for j in list(by_size):
            expected = counts[j] * counts[members].sum() / matrix.shape[1]
            if expected >= EXPECTED_OVERLAP and not overlap[j, members].any():
                members.append(j)
                by_size.remove(j)
        if len(members) > 1:
            sets.append(sorted(members))
    return [[names[j] for j in members] for members in sorted(sets)]


def _proven(flags: list[np.ndarray]) -> bool:
    """Whether each of these exclusive indicators would have overlapped the others, had it been independent of them."""
    counts = np.sum(flags, axis=1, dtype=float)
    return bool((counts * (counts.sum() - counts) / len(flags[0]) >= EXPECTED_OVERLAP).all())


def _exclusive(flags: dict[Hashable, np.ndarray], sets: dict[Hashable, Dummies]) -> dict[Hashable, list[Hashable]]:
    """For an indicator or a set, the others that were left apart from it, though the data would let them be joined."""
    if len(flags) < 2:
        return {}
    names, matrix = list(flags), np.array(list(flags.values()), np.float32)
    set_of = {member: name for name, dummies in sets.items() for member in dummies.members}
    codes, groups = pd.factorize(pd.Series([set_of.get(name, name) for name in names], dtype=object))
    overlap = np.zeros((len(groups), len(names)))  # (set or lone indicator, indicator)
    np.add.at(overlap, codes, matrix @ matrix.T)
    apart: dict[Hashable, dict[Hashable, None]] = defaultdict(dict)
    for g, j in np.argwhere(overlap == 0):
        if (own := groups[codes[j]]) != groups[g] and not (own in sets and sets[own].complete):
            apart[names[j]][groups[g]] = apart[groups[g]][names[j]] = None
    return {name: list(others) for name, others in apart.items()}


def _split(members: list[Hashable]) -> tuple[str, list[str]]:
    """The prefix that the names share, which may be empty, and the rest of each name."""
    names = [str(member) for member in members]
    letters = zip(*(name[:-1] for name in names), strict=False)  # every level keeps a character
    shared = "".join(column[0] for column in takewhile(lambda column: len(set(column)) == 1, letters))
    for stem in _STEMS:
        if match := stem.match(shared):
            closing = "]" if match[0].endswith(("[", "[T.")) else ""
            return match[1], [name[match.end() :].removesuffix(closing) for name in names]
    return "", names
