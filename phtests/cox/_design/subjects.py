"""Which start-stop rows carry on an earlier row of the same subject."""

import numpy as np
import pandas as pd

from ..._input.keys import row_keys
from ..._thresholds.design import LINKS_OVER_CHANCE


def continuing(
    entry: np.ndarray, time: np.ndarray, event: np.ndarray, unit: np.ndarray | None, traits: list[np.ndarray]
) -> np.ndarray:
    """Flags those rows. `unit` identifies subjects or clusters, and `traits` is whatever else is known of a row."""
    late = entry > entry.min()
    if unit is not None:
        order = np.lexsort((entry, unit))
        same = unit[order[1:]] == unit[order[:-1]]
        if not (same & (entry[order[1:]] < time[order[:-1]] * (1 - 1e-9))).any():  # so each unit is one subject
            flags = np.zeros(len(time), bool)
            flags[order[1:]] = same
            return flags
    known = _unit_keys(unit, len(time))
    meets = _matched(known, entry, time, late, ~event)
    if meets[late].all() or _beyond_chance(meets, entry, time, event):
        return meets
    alike = row_keys(traits, known)
    flags = _matched(alike, entry, time, late, ~event)
    # In whole years, like strangers meet by chance. Not so if few rows are alike, or if every row is cut there.
    cuts = np.unique(entry[flags])
    passing = np.searchsorted(np.sort(entry), cuts) - np.searchsorted(np.sort(time), cuts, side="right")
    return flags & (len(pd.unique(alike)) > np.count_nonzero(~flags) / 2 or not passing.any())


def may_continue(entry: np.ndarray, time: np.ndarray, event: np.ndarray, unit: np.ndarray | None) -> np.ndarray:
    """Flags every row that begins where a censored one of its unit ends, if only by chance."""
    return _matched(_unit_keys(unit, len(time)), entry, time, entry > entry.min(), ~event)


def _unit_keys(unit: np.ndarray | None, size: int) -> np.ndarray:
    return row_keys([np.zeros(size) if unit is None else unit])


def _beyond_chance(meets: np.ndarray, entry: np.ndarray, time: np.ndarray, event: np.ndarray) -> bool:
    """Whether rows meet at times of their own, and far more often than entries meet events, which only chance does."""
    count, at_events = np.count_nonzero(meets), np.count_nonzero(np.isin(entry, time[event]))
    by_chance = (at_events + 1) * np.count_nonzero(~event) / max(int(event.sum()), 1)
    return bool(count > LINKS_OVER_CHANCE * by_chance and len(pd.unique(entry[meets])) > count / 2)


def _matched(
    keys: np.ndarray, entry: np.ndarray, time: np.ndarray, late: np.ndarray, censored: np.ndarray
) -> np.ndarray:
    """Flags late rows that each begin where a censored row with the same key ends."""
    ends = pd.Series(row_keys([time], keys)[censored]).value_counts()
    begins = pd.Series(row_keys([entry], keys)[late])
    flags = np.zeros(len(time), bool)
    flags[late] = begins.groupby(begins).cumcount() < begins.map(ends).fillna(0)
    return flags
