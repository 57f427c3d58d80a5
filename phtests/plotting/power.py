"""Power curves."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from .._input.options import choice
from . import style


def plot_power(table: pd.DataFrame, ax: Any, x: str | None) -> Any:
    settings = list(table.columns[: table.columns.get_loc("rate")])
    gridded = [name for name in settings if name not in ("scenario", "n", "events", "test")]
    sizes = [name for name in ("events", "n") if name in settings and _varies(table, name, ["scenario"])]
    x = [*gridded, *sizes, "scenario"][0] if x is None else choice("x", x, settings)
    if x in sizes:  # a size that is determined by the horizontal axis gets no line of its own
        sizes = [name for name in sizes if _varies(table, name, ["scenario", x])]
    by_panel = [("", table)] if x == "scenario" else list(table.groupby("scenario", sort=False))
    by_line = [name for name in ["test", *gridded, *sizes] if name != x]
    columns = min(3, len(by_panel))
    size = (7.0, 4.4) if len(by_panel) == 1 else (4.0 * columns, 3.2 * math.ceil(len(by_panel) / columns))
    axes = style.grid(ax, len(by_panel), columns, size)

    numeric = x != "scenario" and pd.api.types.is_numeric_dtype(table[x])
    levels = list(table[x].dropna().unique())
    for panel, (title, rows) in zip(axes, by_panel, strict=True):
        names = [
            ", ".join(_legend_text(name, row[name]) for name in by_line if pd.notna(row[name]))
            for _, row in rows.iterrows()
        ]
        curves, handles = dict(list(rows.groupby(np.array(names), sort=False))), []
        for index, curve in enumerate(curves.values()):
            line_style = style.line(index)
            if curve[x].isna().all():  # a test without this parameter is a level to compare with
                handles.append(panel.axhline(curve["rate"].iloc[0], **line_style))
                continue
            if numeric:
                curve = curve.sort_values(x)
                position = curve[x]
            else:
                dodge = 0.5 * ((index + 0.5) / len(curves) - 0.5)
                position = np.array([levels.index(value) for value in curve[x]]) + dodge
                line_style["linestyle"] = "none"
            error_bars = np.abs([curve["rate"] - curve["lower"], curve["upper"] - curve["rate"]])
            line_style |= {"marker": "osD^vP"[index % 6], "markersize": 4, "elinewidth": 1}
            handles.append(panel.errorbar(position, curve["rate"], error_bars, **line_style))
        panel.axhline(rows["alpha"].iloc[0], **style.REFERENCE)
        panel.set_ylim(0, 1.02)
        if not numeric:
            slant = {"rotation": 30, "ha": "right"} if len(levels) > 4 else {}
            panel.set_xticks(range(len(levels)), [style.short(level, 20) for level in levels], **slant)
            style.plain(*panel.get_xticklabels())
        elif min(levels) > 0 and max(levels) > 30 * min(levels):
            _log_axis(panel, max(levels) / min(levels))
        if panel is axes[0]:
            style.legend(panel, handles, list(curves))
        style.finish(panel, x, "Rejection rate", str(title), 75 if len(axes) == 1 else 40)
    return style.returned(list(axes))


def _log_axis(panel: Any, span: float) -> None:
    """Plain numbers, far enough apart for a narrow panel."""
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 300 else (1,)))
    panel.xaxis.set_major_formatter("{x:,g}")
    panel.xaxis.set_minor_formatter(ticker.NullFormatter())


def _varies(table: pd.DataFrame, name: str, within: list[str]) -> bool:
    return bool(table.groupby(within)[name].nunique().max() > 1)


def _legend_text(name: str, value: Any) -> str:
    return str(value) if name == "test" else f"{name} = {value}"
