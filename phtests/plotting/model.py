"""Plots of a fitted FlexibleCox, and of its standardised contrasts."""

from typing import Any

import numpy as np

from . import style
from .cox import draw_ratio, event_scale, panels
from .forest import forest_height, plot_forest


def plot_model(contents: list[dict[str, Any]], time_name: str, measure: str, ax: Any) -> Any:
    """The curves in a grid, and any forest plot, which is the last of the `contents`, across the foot of the figure."""
    *curves, last = contents
    if last["kind"] != "forest" or ax is not None:
        axes = list(panels(ax, len(contents), height=2.9)[0])
    elif not curves:
        return plot_forest(last["rows"], measure, None)
    else:
        columns = min(len(curves), 2 if len(curves) <= 4 else 3)
        rows = -(-len(curves) // columns)
        heights = [3.0 * rows, forest_height(last["rows"])]
        figure = style.new_figure(max(7.2, 3.5 * columns), sum(heights))
        halves = figure.add_gridspec(2, 1, height_ratios=heights)
        cells = halves[0].subgridspec(rows, columns)
        axes = [figure.add_subplot(cells[index]) for index in range(len(curves))]
        axes.append(figure.add_subplot(halves[1].subgridspec(1, 1)[0]))
    width = 75 if len(contents) == 1 else 36
    for panel, content in zip(axes, contents, strict=True):
        if content["kind"] == "forest":
            plot_forest(content["rows"], measure, panel)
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
