"""The plots that are judged by eye: log minus log, observed against predicted, residuals, and smoothed hazards."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.lines import Line2D

from .._counts.table import hazard_text
from . import style
from .cox import event_scale, event_scale_label, figure_key, finish_panel, panels
from .style import rows_of


def plot_observed(
    kind: str, curves: dict[Hashable, pd.DataFrame], time_name: str, cause: Any, ax: Any, origin: float = 0.0
) -> Any:
    """A panel for each frame of `curves`: `kind` is "log-log" or "fit". Nobody is observed before `origin`."""
    axes, columns = panels(ax, len(curves), height=2.9)
    for index, (panel, (term, frame)) in enumerate(zip(axes, curves.items(), strict=True)):
        groups, lines = list(pd.unique(frame["group"])), []
        for position, group in enumerate(groups):
            curve, line_style = rows_of(frame, group, "group"), style.line(position)
            if kind == "log-log":
                curve = curve[curve["time"] > 0]
                lines += panel.step(curve["time"], curve["log_minus_log"], where="post", **line_style)
                continue
            time, start = np.append(origin, curve["time"]), float(cause is None)
            lines += panel.step(
                time, np.append(start, curve["observed"]), where="post", **line_style | {"linewidth": 1.3}
            )
            panel.step(
                time, np.append(start, curve["predicted"]), where="post", **line_style | {"linestyle": (0, (3, 1.5))}
            )
        if kind == "log-log":
            _log_time(panel)
            y = "log(−log survival)" if cause is None else f"Log cumulative hazard of cause {cause}"
        else:
            panel.set_ylim(0, 1.03 if cause is None else None)
            y = "Survival" if cause is None else f"Incidence of cause {cause}"
        style.legend(panel, lines, groups, fontsize=9 if len(axes) == 1 else 7.5)
        finish_panel(axes, columns, index, time_name, y, str(term), shared_x=False)
    if kind == "fit":
        key = [Line2D([], [], color=style.GREY, linestyle=dashes) for dashes in ("-", "--")]
        figure_key(axes, ax is None, key, ["Observed", "Predicted by the Cox model"])
    elif ax is None:
        axes[0].figure.supxlabel("The curves are parallel if hazards are proportional.", fontsize=9)
    return style.returned(list(axes))


def _log_time(ax: Any) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 10:  # as on an age scale, where a logarithmic grid has one or two ticks
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1,) if high / low > 80 else (1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def plot_residuals(
    residuals: pd.DataFrame, effects: pd.DataFrame, terms: list[Hashable], time_name: str, ax: Any
) -> Any:
    """A panel for each column of the terms."""
    shown = [(term, column) for term in terms for column in pd.unique(rows_of(effects, term)["column"])]
    axes, columns = panels(ax, len(shown))
    for index, (panel, (term, column)) in enumerate(zip(axes, shown, strict=True)):
        points, curve = (rows_of(rows_of(frame, term), column, "column") for frame in (residuals, effects))
        event_fraction = curve["event_share"].to_numpy()
        panel.scatter(event_fraction, points["residual"], s=7, color=style.GREY, alpha=0.6, linewidths=0)
        panel.plot(event_fraction, curve["coefficient"], **style.line(0))
        style.band(panel, event_fraction, curve["lower"], curve["upper"], style.MAIN)
        panel.plot(event_fraction, curve["constant"], **style.REFERENCE | {"color": style.ALERT})
        event_scale(panel, curve["time"].to_numpy(), event_fraction)
        finish_panel(axes, columns, index, event_scale_label(time_name), "Log hazard ratio", str(column))
    merged = residuals["share"].max() > 1.5 * residuals["share"].min() or len(points) >= 200
    label = "Scaled residuals, averaged by time" if merged else "Scaled residuals"
    key = {
        label: {"color": style.GREY, "marker": ".", "linestyle": ""},
        "Smoothed, with 95% band": style.line(0),
        "The model": style.REFERENCE | {"color": style.ALERT},
    }
    figure_key(axes, ax is None, [Line2D([], [], **line_style) for line_style in key.values()], list(key))
    return style.returned(list(axes))


def plot_hazards(frame: pd.DataFrame, table: Any, qualifier: str, ax: Any) -> Any:
    ax, lines, with_bands = style.single(ax), [], "lower" in frame and table.n_groups <= style.MOST_BANDS
    for index, label in enumerate(table.labels):
        curve, line_style = rows_of(frame, label, "group"), style.line(index)
        lines += ax.plot(curve["time"], curve["hazard"], **line_style)
        if with_bands:
            style.band(ax, curve["time"], curve["lower"], curve["upper"], line_style["color"], table.n_groups)
    ax.set_ylim(0, 1.5 * frame["hazard"].max() if len(frame) else None)
    style.legend(ax, lines, table.labels, table.group_name)
    title = f"Smoothed {hazard_text(table)}" + (f" ({qualifier})" if qualifier else "")
    title += ", with pointwise 95% band" if with_bands else ""
    style.finish(ax, table.time_name, "Events per unit of time", title)
    return ax
