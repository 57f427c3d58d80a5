"""Plots of a fitted FlexibleCox, and of its standardised contrasts."""

from typing import Any

import numpy as np
import pandas as pd

from . import style
from .cox import draw_ratio, event_scale, panels


def plot_model(contents: list[dict[str, Any]], time_name: str, ax: Any) -> Any:
    axes, _ = panels(ax, len(contents), height=2.9)
    if ax is None and contents[-1]["kind"] == "forest":
        width, height = axes[0].figure.get_size_inches()
        axes[0].figure.set_size_inches(
            width + 2 * (len(contents) > 1), max(height, 0.32 * len(contents[-1]["rows"]) + 1)
        )
    width = 75 if len(contents) == 1 else 36
    for panel, content in zip(axes, contents, strict=True):
        if content["kind"] == "forest":
            _draw_forest(panel, content["rows"])
            continue
        panel.axhline(1, color=style.GREY, linewidth=0.5)
        if content["kind"] == "curve":
            draw_ratio(panel, content["curve"]["value"], content["curve"], style.line(0))
        else:
            ends, curves = content["percentiles"], content["curves"]
            event_fraction = np.arange(1, len(ends) + 1) / len(ends)
            lines = [
                draw_ratio(panel, np.interp(curve["time"], ends, event_fraction), curve, style.line(index), len(curves))
                for index, curve in enumerate(curves.values())
            ]
            event_scale(panel, ends, event_fraction)
            if len(curves) > 1:
                style.legend(panel, lines, list(curves), fontsize=8)
        style.ratio_scale(panel)
        x = str(content["name"]) if content["kind"] == "curve" else f"{time_name} (spaced by events)"
        style.finish(panel, x, "Hazard ratio, with 95% band", content["title"], width)
    return style.returned(list(axes))


def _draw_forest(ax: Any, rows: pd.DataFrame) -> None:
    bounded = np.isfinite(rows["upper"])
    ax.axvline(1, color=style.GREY, linewidth=0.5)
    ax.hlines(rows.index[bounded], rows["lower"][bounded], rows["upper"][bounded], color=style.MAIN)
    ax.plot(rows["hazard_ratio"][bounded], rows.index[bounded], "o", color=style.MAIN, markersize=5)
    style.ratio_scale(ax, "x")
    style.label_rows(
        ax,
        [label + ("" if finite else " (unbounded)") for label, finite in zip(rows["label"], bounded, strict=True)],
        34,
    )
    style.finish(ax, "Hazard ratio, with 95% interval", title="Constant effects")


def plot_contrast(result: Any, ax: Any) -> Any:
    top, bottom = axes = style.stacked(ax, [2.8, 1.9])
    measure, of_cause = ("survival", "") if result.cause is None else ("incidence", f" of cause {result.cause}")
    title = f"Standardised {measure}{of_cause} by {result.term}"
    labels = [f"{value:.4g}" if isinstance(value, float) else value for value in result.values]
    differences = _draw_curves(bottom, result, f"{measure} difference", first=1)
    if top is None:
        style.legend(bottom, differences, labels[1:], str(result.term))
    else:
        style.legend(top, _draw_curves(top, result, measure, first=0), labels, str(result.term))
        top.set_ylim(0, 1.03 if result.cause is None else None)
        style.finish(top, y=f"{measure.capitalize()}, with 95% band", title=title)
    bottom.axhline(0, **style.REFERENCE)
    style.finish(bottom, result._time_name, f"Difference from {labels[0]}", title if top is None else "")
    return style.returned(axes)


def _draw_curves(ax: Any, result: Any, measure: str, first: int) -> list[Any]:
    """A line and its band for each of the contrast's values, from the one at position `first`."""
    table, lines, count = result.plot_data[result.plot_data["measure"] == measure], [], len(result.values) - first
    step, drawstyle = ("post", "steps-post") if result._stepped else (None, "default")
    for index, value in enumerate(result.values[first:], start=first):
        curve, line = table[table["value"] == value], style.line(index)
        style.band(ax, curve["time"], curve["lower"], curve["upper"], line["color"], count, step=step)
        lines += ax.plot(curve["time"], curve["estimate"], drawstyle=drawstyle, **line)
    return lines
