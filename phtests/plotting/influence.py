"""Each row's influence on a term's coefficient (dfbetas)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from . import style
from .cox import figure_key, finish_panel, panels

_DRAWN = 3000  # the rest would only blacken the middle
_LABELLED = 3
_MARKERS: dict[bool, dict[str, Any]] = {
    True: {"marker": "o", "color": style.MAIN},
    False: {"marker": "o", "color": style.GREY, "markerfacecolor": "none"},
}


def plot_influence(dfbetas: pd.DataFrame, terms: list[Hashable], time_name: str, ax: Any) -> Any:
    axes, columns = panels(ax, len(terms))
    for index, (panel, term) in enumerate(zip(axes, terms, strict=True)):
        rows = style.rows_of(dfbetas, term)
        rows = rows.iloc[np.argsort(-rows["influence"].abs().to_numpy(), kind="stable")]
        drawn = rows.iloc[np.union1d(np.arange(min(len(rows), _DRAWN)), style.thinned(len(rows), _DRAWN))]
        panel.axhline(0, color=style.GREY, linewidth=0.5)
        for event, appearance in _MARKERS.items():
            points = drawn[drawn["event"] == event]
            panel.plot(points["time"], points["influence"], linestyle="", markersize=3, alpha=0.6, **appearance)
        _label_largest(panel, rows)
        finish_panel(axes, columns, index, time_name, "dfbetas", str(term))
    key = [Line2D([], [], linestyle="", markersize=4, **appearance) for appearance in _MARKERS.values()]
    figure_key(axes, ax is None, key, ["Event", "Censored"])
    return style.returned(list(axes))


def _label_largest(panel: Any, rows: pd.DataFrame) -> None:
    """`rows` run from the largest influence down. A label that would cover another is left out."""
    panel.margins(y=0.12)
    points = rows[["time", "influence"]].to_numpy(float)
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    places = (points - low) / np.maximum(high - low, 1e-300)
    for k in range(min(_LABELLED, len(rows))):
        if not (np.abs(places[:k] - places[k]) < (0.15, 0.08)).all(axis=1).any():
            side = -1 if places[k, 0] > 0.8 else 1
            appearance = {"fontsize": 8, "color": style.ALERT, "va": "center", "ha": "left" if side > 0 else "right"}
            label = style.short(rows["row"].iloc[k], 16)
            style.plain(panel.annotate(label, points[k], (4 * side, 0), textcoords="offset points", **appearance))
