"""A forest plot of a table of hazard ratios, with each figure printed beside its interval."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import style

_LINE = 0.2  # inches for a line of text and the space around it
_GAP = 0.3  # lines
_WIDTH = 42  # characters, at which a label is wrapped
_FONT = 9


class Row(NamedTuple):
    label: str
    is_heading: bool
    entry: Any = None  # its row of the table


def _rows(table: pd.DataFrame) -> Iterator[Row]:
    """A heading for each term, and under it the comparisons. Those with several periods are headings for these."""

    def wrapped(label: Any, indent: int) -> str:
        margin = " " * 4 * indent
        return textwrap.fill(str(label), _WIDTH, initial_indent=margin, subsequent_indent=margin + "  ")

    for _, of_term in table.groupby(pd.factorize(table["term"])[0]):
        yield Row(wrapped(of_term["term"].iloc[0], 0), True)
        for comparison, entries in of_term.groupby("comparison", sort=False):
            if len(entries) == 1:
                (entry,) = entries.itertuples()
                yield Row(wrapped(f"{comparison}, {entry.period}" if entry.period else comparison, 1), False, entry)
            else:
                yield Row(wrapped(comparison, 1), False)
                yield from (Row(wrapped(entry.period, 2), False, entry) for entry in entries.itertuples())


def _heights(rows: list[Row]) -> np.ndarray:
    """In lines, with some space above a heading."""
    return np.array([1 + 0.75 * row.label.count("\n") + _GAP * row.is_heading for row in rows])


def forest_height(table: pd.DataFrame) -> float:
    """In inches, with the axis."""
    return _LINE * _heights(list(_rows(table))).sum() + 1.0


def plot_forest(table: pd.DataFrame, measure: str, ax: Any) -> Any:
    """`table` has the columns of `hazard_ratios`, with no period for a constant effect, and the figures as `text`."""
    rows = list(_rows(table))
    heights = _heights(rows)
    y = heights.cumsum() - (heights - [_GAP * row.is_heading for row in rows]) / 2
    ax = style.single(ax, forest_height(table))

    ax.axvline(1, color=style.GREY, linewidth=0.8)
    in_margin = {"xytext": (8, 0), "textcoords": "offset points", "fontsize": _FONT, "annotation_clip": False}
    for row, position in zip(rows, y, strict=True):
        if (entry := row.entry) is None:
            continue
        ax.annotate(entry.text, (1, position), xycoords=ax.get_yaxis_transform(), va="center", **in_margin)
        if not np.isnan(entry.hazard_ratio):
            ax.plot([entry.lower, entry.upper], [position] * 2, color=style.MAIN, linewidth=1.3)
            ax.plot(entry.hazard_ratio, position, "s", color=style.MAIN, markersize=4)
    ax.annotate("Estimate (95% CI)", (1, 1), xycoords="axes fraction", va="bottom", fontweight="bold", **in_margin)
    ax.set_xscale("log")
    ax.autoscale_view()
    low, high = ax.get_xlim()
    style.ratio_scale(ax, "x")
    ax.set_xlim(min(low, ax.get_xlim()[0]), max(high, ax.get_xlim()[1]))  # no interval is cut off
    style.finish(ax, f"{measure.capitalize()} (log scale)")

    ax.set_yticks(y, [row.label for row in rows], ha="left", multialignment="left")
    ax.set_ylim(heights.sum() + 0.3, 0)
    labels = ax.get_yticklabels()
    style.plain(*labels)
    for label, row in zip(labels, rows, strict=True):
        label.set_fontweight("bold" if row.is_heading else "normal")
    widest = max(label.get_window_extent().width for label in labels) * 72 / ax.figure.dpi  # in points
    ax.tick_params(axis="y", length=0, pad=widest + 8)
    ax.spines["left"].set_visible(False)
    return ax
