"""Without an identifier: which rows continue an earlier row of the same subject.

A row can continue one that was censored just as it began. Times on a grid make unrelated rows meet in that way too, so
meeting is not enough. Rows are put into cells by the time of meeting and by their traits, and are linked if the numbers
that end and that begin in the cells agree more closely than those of unrelated rows could.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._thresholds.curves import CARRIED_ON, CARRIED_ON_IF_TIED, CHANCE_LINKS, DOUBTFUL_LINKS, FEW_LINKS
from .keys import row_keys

_BALANCED_FRACTIONS = np.array([[0.1], [0.5], [0.9]])  # the alternatives that the likelihood ratio averages over


class Cells(NamedTuple):
    """How many rows end, and how many begin, in each cell."""

    ending: np.ndarray
    beginning: np.ndarray

    @property
    def links(self) -> np.ndarray:
        return np.minimum(self.ending, self.beginning)

    @property
    def are_covered(self) -> bool:
        """Whether every row that begins could continue one that ends."""
        return bool(self.beginning.any() and (self.ending >= self.beginning).all())

    @property
    def match_exactly(self) -> bool:
        """Whether, wherever rows begin, just as many end."""
        return bool(self.beginning.any() and (self.ending == self.beginning)[self.beginning > 0].all())

    def agree_beyond_chance(self, comparisons: int = 1) -> bool:
        level = CHANCE_LINKS / comparisons
        return self._log_evidence() > -np.log(level) or (self.are_covered and self._chance_of_cover() < level)

    def _log_evidence(self) -> float:
        """The log likelihood ratio for "a fraction π of the cells is balanced by construction".

        Among n unrelated rows in a cell, the number that begin is binomial. Whatever its probability, exactly half
        begin with a chance of at most q = C(n, n/2) / 2ⁿ. So Π (1 − π + π [balanced] / q) has a mean of at most 1, and
        by Markov's inequality it exceeds 1 / α with a chance of at most α.
        """
        size = self.ending + self.beginning
        even = (size > 0) & (size % 2 == 0)
        balanced = even & (self.ending == self.beginning)
        n, cells = np.unique(size[balanced], return_counts=True)
        q = np.exp(special.gammaln(n + 1) - 2 * special.gammaln(n / 2 + 1) - n * np.log(2))
        pi = _BALANCED_FRACTIONS
        logs = np.log(1 - pi + pi / q) @ cells + np.count_nonzero(even & ~balanced) * np.log(1 - pi[:, 0])
        return float(special.logsumexp(logs, b=1 / len(pi)))

    def _chance_of_cover(self) -> float:
        """That entries never outnumber censorings, were they unrelated and mixed in one proportion in every cell."""
        entered = self.beginning > 0
        total = (self.ending + self.beginning)[entered]
        entries, half = self.beginning.sum() / total.sum(), np.floor(total / 2)
        return float(special.betainc(total - half, half + 1, 1 - entries).prod())  # each is a binomial P(X ≤ half)


class Linker:
    """Links rows that are alike in every trait, then in the traits that seem fixed, and last by their times alone.

    Parameters
    ----------
    start, stop : (row,)
        Whole numbers in the order of the times, such as their ranks.
    ended : (row,)
        Flags the rows that end in an event of any cause.
    cluster : (row,) or None
        Rows of different clusters are never linked.
    traits : columns
        Whatever else is known of a row.
    """

    def __init__(
        self,
        start: np.ndarray,
        stop: np.ndarray,
        ended: np.ndarray,
        cluster: np.ndarray | None,
        traits: Sequence[np.ndarray],
    ) -> None:
        self.start, self.stop, self.ended, self.traits = start, stop, ended, traits
        self.anyone = row_keys([np.zeros(len(start)) if cluster is None else cluster])
        self.alike = row_keys(traits, self.anyone)
        # The rows that are not linked yet.
        self.ends, self.begins = np.flatnonzero(~ended), np.flatnonzero(start > start.min())
        self.previous = np.arange(len(start))
        self.had_choice = False  # some cell's rows could have been paired in another way

    def cells(self, keys: np.ndarray, ends: np.ndarray | None = None, counts: np.ndarray | None = None) -> Cells:
        ends = self.ends if ends is None else ends
        ending, beginning, size = self._cell_codes(keys, ends)
        if counts is None:
            return Cells(np.bincount(ending, minlength=size), np.bincount(beginning, minlength=size))
        return Cells(np.bincount(ending, counts[ends], size), np.bincount(beginning, counts[self.begins], size))

    def _cell_codes(self, keys: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        times = np.concatenate([self.stop[ends], self.start[self.begins]]).astype(np.uint64)
        codes, cells = pd.factorize(np.concatenate([keys[ends], keys[self.begins]]) + times)
        return codes[: len(ends)], codes[len(ends) :], len(cells)

    def follow_events(self) -> bool:
        """Whether rows begin where events occur, as they do if events recur."""
        events = np.flatnonzero(self.ended)
        return any(self.cells(keys, events).agree_beyond_chance() for keys in (self.alike, self.anyone))

    def link(self) -> bool:
        """Link the rows, and return whether every link is beyond doubt."""
        at_common_cuts, sure_by_stage = self._cut_at_common_times(), []
        for stage in ("alike", "fixed traits", "time"):
            if not self.cells(self.anyone).links.any():
                break
            keys = self.alike if stage == "alike" else self.anyone if stage == "time" else self._fixed_traits()
            cells = self.cells(keys)
            is_sure = cells.agree_beyond_chance() or (stage == "alike" and cells.match_exactly)
            if is_sure or at_common_cuts or cells.match_exactly:
                # If some rows are true late entrants, a cell whose numbers differ may hold one.
                unbalanced = cells.links[cells.ending != cells.beginning].sum()
                has_no_entrants = cells.are_covered or at_common_cuts or unbalanced < FEW_LINKS * len(keys)
                sure_by_stage.append(is_sure and has_no_entrants)
                self.had_choice |= bool((cells.ending * cells.beginning > 1).any())
                self._pair(keys)
        # At common cuts the only question is whether these are start-stop rows at all, and any stage can settle that.
        return bool(any(sure_by_stage) if at_common_cuts else all(sure_by_stage))

    def _fixed_traits(self) -> np.ndarray:
        """Keys of the traits that rows keep where they meet, such as the age at baseline."""
        keys = self.anyone
        for trait in self.traits:
            if self.cells(row_keys([trait], self.anyone)).agree_beyond_chance(len(self.traits)):
                keys = row_keys([trait], keys)
        return keys

    def _cut_at_common_times(self) -> bool:
        """Whether nobody's row runs through a time at which rows meet, and most of those censored then carry on."""
        cells, size = self.cells(self.anyone), self.stop.max() + 1
        meeting = Cells(cells.ending[cells.links > 0], cells.beginning[cells.links > 0])
        if not meeting.are_covered:
            return False
        passing = np.cumsum(np.bincount(self.start + 1, minlength=size) - np.bincount(self.stop, minlength=size))
        cuts = self.start[self.begins[cells.links[self._cell_codes(self.anyone, self.ends)[1]] > 0]]
        fewest = CARRIED_ON_IF_TIED if np.isin(cuts, self.stop[self.ended]).any() else CARRIED_ON
        return bool(not passing[cuts].any() and meeting.beginning.sum() >= fewest * meeting.ending.sum())

    def _pair(self, keys: np.ndarray) -> None:
        """Within a cell, rows are paired in the order of their values, and not of their positions."""
        ends, begins = self.ends, self.begins
        self.ends = ends[np.lexsort((self.alike[ends], self.start[ends]))]
        self.begins = begins[np.lexsort((self.alike[begins], ~self.ended[begins], self.stop[begins]))]
        ending, beginning = (_numbered(codes, len(keys)) for codes in self._cell_codes(keys, self.ends)[:2])
        _, earlier, later = np.intersect1d(ending, beginning, assume_unique=True, return_indices=True)
        self.previous[self.begins[later]] = self.ends[earlier]
        self.ends, self.begins = np.delete(self.ends, earlier), np.delete(self.begins, later)

    def more_may_continue(self, counts: np.ndarray | None) -> bool:
        """Whether enough of the rows that are left unlinked could continue others to matter."""
        total = len(self.start) if counts is None else counts.sum()
        by_time, alike = self.cells(self.anyone, counts=counts), self.cells(self.alike, counts=counts)
        if by_time.are_covered and by_time.beginning.sum() >= FEW_LINKS * total:
            return True
        # With no common origin, as on the scale of age, rows meet by chance everywhere, so only full cover counts.
        has_origin = np.average(self.start == self.start.min(), weights=counts) >= DOUBTFUL_LINKS
        possible = alike.links if has_origin else alike.beginning[alike.ending >= alike.beginning]
        return bool(possible.sum() >= DOUBTFUL_LINKS * total)

    def first_of_each_row(self) -> np.ndarray:
        """For each row, the position of its subject's first row."""
        first = self.previous
        while (first[first] != first).any():
            first = first[first]
        return first


def _numbered(codes: np.ndarray, most: int) -> np.ndarray:
    """Makes codes unique by the count of earlier rows with the same one, which is below `most`."""
    return codes * most + pd.Series(codes).groupby(codes).cumcount().to_numpy()
