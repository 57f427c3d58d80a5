"""Turnbull curves, and the partition process of the interval log-rank test."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch

from .._input.options import number
from .._nulls.resampling import critical_value
from . import style
from .equality import headline


def plot_interval(result: Any, ax: Any, alpha: float) -> Any:
    number("alpha", alpha, high=1)
    time_name = result._intervals.time_name
    if result.partition_time is None:
        _draw_curves(ax := style.single(ax), result, time_name)
        return ax
    top, bottom = axes = style.stacked(ax, [2.8, 1.8])
    if top is not None:
        _draw_curves(top, result, "")
    process = result.partition_process
    handles = bottom.plot(process["time"], process["statistic"], marker="o", markersize=3, color=style.GREY)
    handles.append(bottom.axvline(result.partition_time, **style.REFERENCE))
    names = ["For a cut just before this time", f"Best cut, {result.partition_time:.4g}"]
    if np.isfinite(limit := critical_value(result.null_distribution, alpha)):
        handles.append(bottom.axhline(limit, **style.LIMIT))
        names.append(f"{100 * alpha:g}% critical value")
    bottom.set_ylim(bottom=0)
    style.legend(bottom, handles, names)
    style.finish(bottom, time_name, "Chi-square", headline(result) if top is None else "")
    return style.returned(axes)


def _draw_curves(ax: Any, result: Any, x_label: str) -> None:
    """A line where a curve is known, and a box where it could fall anywhere."""
    curves, handles, names = result.survival_curves, [], list(result.groups)
    for index, label in enumerate(result.groups):
        cells, line_style = style.rows_of(curves, label, "group"), style.line(index)
        lower, upper, before, after = cells[["lower", "upper", "survival_before", "survival"]].to_numpy().T
        # Each cell gives three points: the curve arrives, falls if the time is exact or else breaks off, and goes on.
        times = np.column_stack([lower, np.where(lower == upper, lower, np.nan), upper])
        times[np.isinf(times)] = np.nan
        handles += ax.plot(np.append(0, times), np.append(1, np.column_stack([before, after, after])), **line_style)
        boxed = (lower < upper) & np.isfinite(upper)
        edges = np.column_stack([lower, upper, np.full(len(lower), np.nan)])[boxed].ravel()
        floor, ceiling = np.repeat(after[boxed], 3), np.repeat(before[boxed], 3)
        # The edge is solid, so that a narrow box still joins the lines on its two sides.
        ax.fill_between(
            edges, floor, ceiling, facecolor=(line_style["color"], 0.25), edgecolor=line_style["color"], linewidth=0.7
        )
    if ((curves["lower"] < curves["upper"]) & np.isfinite(curves["upper"])).any():
        handles.append(Patch(facecolor=(style.GREY, 0.25), edgecolor=style.GREY, linewidth=0.7))
        names.append("shaded: path undetermined")
    ax.set_ylim(0, 1.03)
    style.legend(ax, handles, names, result._intervals.group_name)
    style.finish(ax, x_label, "Survival (Turnbull)", headline(result))
