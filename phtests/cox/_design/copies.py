"""Columns that repeat others, which only a penalised model can have.

``get_dummies`` makes them from variables that share a level, such as "no internet service". A repeated column is tested
once, with the term that has it first. Otherwise its change over time would be found again in every such variable.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from ..._core.errors import listing
from .data import Design


def copied_columns(design: Design, pairs: Iterable[Iterable[Hashable]]) -> dict[Hashable, Hashable]:
    """Each column that equals an earlier one, or 1 minus it, with the earliest such column.

    `pairs` are the two dummies of each variable with two levels, which are no copies of each other.
    """
    levels, copies = [set(pair) for pair in pairs], {}
    by_total: dict[float, list[int]] = defaultdict(list)  # only columns with matching totals need be compared
    for j, (name, column) in enumerate(zip(design.names, design.columns, strict=True)):
        total = float(np.sum(column, dtype=float))
        same = [k for k in by_total[total] if np.array_equal(design.columns[k], column)]
        opposite = [
            k
            for k in by_total[len(column) - total]
            if {design.names[k], name} not in levels and np.array_equal(design.columns[k], 1.0 - column)
        ]
        if same or opposite:
            copies[name] = design.names[min(same or opposite)]
        else:
            by_total[total].append(j)
    return copies


def tested_in_place(design: Design) -> dict[Hashable, Hashable]:
    """The terms that have no test of their own, each with the term whose test is theirs too.

    They are the copies, and the reference level of any set that has lost a copy (see `own_positions`).
    """
    if not (copies := design.encoder.copies):
        return {}
    term_of = {design.names[j]: term for term, positions in design.terms.items() for j in positions}
    in_place = {}
    for name, dummies in design.encoder.dummies.items():
        own = [design.names[j] for j in design.groups.get(name, ())]
        member_reads = {(member,) for member in dummies.members}
        for column, term in term_of.items():
            if own and design.encoder.reads.get(term) in member_reads and column not in {*own, *copies}:
                in_place[term] = term_of[own[0]]
    for term, positions in design.terms.items():
        if len(positions) == 1 and (column := design.names[positions[0]]) in copies:
            original = term_of[copies[column]]
            in_place[term] = in_place.get(original, original)
    return in_place


def own_positions(design: Design, positions: list[int], copies: dict[Hashable, Hashable], complete: bool) -> list[int]:
    """The columns of a set of dummies, less its copies; all of them, if it has nothing else.

    If every level has a column, the rest would still span the copy, so the first of them is left out as the reference.
    """
    own = [j for j in positions if design.names[j] not in copies]
    if complete and 1 < len(own) < len(positions):
        return own[1:]
    return own or positions


def copy_notes(design: Design) -> list[str]:
    """A note for each column that the model has more than once."""
    by_original = defaultdict(list)
    for copy, original in design.encoder.copies.items():
        by_original[original].append(copy)
    return [
        f"The column {original!r} is repeated, as it is or with 0 and 1 swapped, by {listing(copies, len(copies))}. "
        "The data cannot tell their effects apart, and only the penalty divides them. Keep it, and drop its copies."
        for original, copies in by_original.items()
    ]
