"""Plots of the Cox tests: a panel for each term."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from .._core.display import p_equals
from . import style


def _panels(ax: Any, count: int) -> tuple[np.ndarray, int]:
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else math.ceil(math.sqrt(count))
    size = (7.0, 4.2) if count == 1 else (3.5 * columns, 2.4 * math.ceil(count / columns) + 0.6)
    return style.grid(ax, count, columns, size), columns


def _event_scale(ax: Any, time: np.ndarray, share: np.ndarray) -> None:
    """Space is given to events, not to empty follow-up, and the ticks show the times."""
    ticks = np.unique([float(f"{value:.2g}") for value in np.interp([0.08, 0.29, 0.5, 0.71, 0.92], share, time)])
    ticks = ticks[(ticks >= time[0]) & (ticks <= time[-1])]
    ticks = ticks[np.diff(np.interp(ticks, time, share), prepend=-1) > 0.12]
    ticks = ticks if len(ticks) > 1 else time[[0, -1]]
    ax.set_xticks(np.interp(ticks, time, share), [f"{tick:g}" for tick in ticks])


def _finish(
    axes: np.ndarray, columns: int, index: int, time_name: str, y: str, title: str, flagged: bool = False
) -> None:
    x = f"{time_name} (spaced by events)" * (index >= len(axes) - columns)
    emphasis = {"color": style.ALERT, "fontweight": "bold"} if flagged else {}
    style.finish(axes[index], x, y * (index % columns == 0), title, 75 if len(axes) == 1 else 34, **emphasis)


def _key(axes: np.ndarray, own_figure: bool, handles: list[Any], labels: list[str]) -> None:
    if own_figure:
        axes[0].figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)


def plot_effects(
    effects: pd.DataFrame, p_values: pd.Series, time_name: str, ax: Any, flagged: dict[Hashable, str] | None = None
) -> Any:
    axes, columns = _panels(ax, len(p_values))
    for index, (panel, (term, p_value)) in enumerate(zip(axes, p_values.items(), strict=True)):
        curves = dict(list(effects[effects["term"] == term].groupby("column", sort=False)))
        pattern, lines = (flagged or {}).get(term), []
        panel.axhline(0, color=style.GREY, linewidth=0.5)
        for position, curve in enumerate(curves.values()):
            look = style.line(position) | ({"color": style.ALERT} if pattern and len(curves) == 1 else {})
            share = curve["event_share"]
            lines += panel.plot(share, curve["coefficient"], **look)
            panel.fill_between(
                share, curve["lower"], curve["upper"], color=look["color"], alpha=0.2 / len(curves) ** 0.5, linewidth=0
            )
            panel.plot(share, curve["constant"], **(style.REFERENCE | {"color": look["color"]}))
        _event_scale(panel, curve["time"].to_numpy(), share.to_numpy())
        if 1 < len(curves) <= 6:
            levels = [str(name).removeprefix(str(term)).removeprefix("[T.").strip("[]") or name for name in curves]
            low, high = panel.get_ylim()
            panel.set_ylim(low, high + (high - low) * 0.2 * math.ceil(len(curves) / 3))  # room for the key
            style.legend(
                panel, lines, levels, fontsize=7.5, ncols=3, loc="upper center", columnspacing=0.8, handlelength=1
            )
        title = f"{term}: {p_equals(p_value)}" + (f", {pattern}" if pattern else "")
        _finish(axes, columns, index, time_name, "Log hazard ratio", title, bool(pattern))
    key = [Line2D([], [], **style.line(0)), Line2D([], [], color=style.MAIN, linestyle="--", linewidth=1)]
    _key(axes, ax is None, key, ["Smoothed, with pointwise 95% band", "The model's constant"])
    return style.returned(list(axes))


def plot_paths(result: Any, ax: Any) -> Any:
    axes, columns = _panels(ax, len(result._paths))
    effects = result._effects
    share = np.interp(result._time, np.append(0, effects.time), np.append(0, np.cumsum(effects.share)))
    for index, (panel, (term, paths)) in enumerate(zip(axes, result._paths.items(), strict=True)):
        x, paths = np.append(0, share), np.pad(paths, ((1, 0), (0, 0)))
        simulated = panel.step(x, paths[:, 1:], where="post", color=style.GREY, alpha=0.3, linewidth=0.6)
        observed = panel.step(x, paths[:, 0], where="post", **style.line(0))
        _event_scale(panel, result._time, share)
        title = f"{term}: {p_equals(result._summary['p_value'].iloc[index])}"
        _finish(axes, columns, index, result._time_name, "Standardised score", title)
    _key(axes, ax is None, [observed[0], simulated[0]], ["Observed", "Simulated under proportional hazards"])
    return style.returned(list(axes))
