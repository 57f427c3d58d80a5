"""Plots of the Cox tests: a panel for each term."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from .._core.display import p_equals
from . import style
from .style import rows_of


def panels(ax: Any, count: int, height: float = 2.4) -> tuple[np.ndarray, int]:
    """A grid of `count` panels, and its number of columns."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else math.ceil(math.sqrt(count))
    size = (7.0, 4.2) if count == 1 else (3.5 * columns, height * math.ceil(count / columns) + 0.6)
    return style.grid(ax, count, columns, size), columns


def event_scale(ax: Any, time: np.ndarray, event_fraction: np.ndarray) -> None:
    """Label an axis of the cumulative fraction of events, `event_fraction`, with the corresponding times."""
    ticks = np.unique(
        [float(f"{value:.2g}") for value in np.interp([0.08, 0.29, 0.5, 0.71, 0.92], event_fraction, time)]
    )
    if time[-1] - time[0] > 3 and not (time[[0, -1]] % 1).any():  # whole periods have no month 2.8
        ticks = np.unique(ticks.round())
    ticks = ticks[(ticks >= time[0]) & (ticks <= time[-1])]
    ticks = ticks[np.diff(np.interp(ticks, time, event_fraction), prepend=-1) > 0.12]
    ticks = ticks if len(ticks) > 1 else time[[0, -1]]
    ax.set_xticks(np.interp(ticks, time, event_fraction), [f"{tick:g}" for tick in ticks])


def finish_panel(
    axes: np.ndarray, columns: int, index: int, x: str, y: str, title: str, flagged: bool = False, shared_x: bool = True
) -> None:
    """Label one panel of a grid: `y` only in the first column and, if it is shared, `x` only in the last row."""
    x = x if not shared_x or index >= len(axes) - columns else ""
    emphasis = {"color": style.ALERT, "fontweight": "bold"} if flagged else {}
    style.finish(axes[index], x, y if index % columns == 0 else "", title, 75 if len(axes) == 1 else 34, **emphasis)


def event_scale_label(time_name: str) -> str:
    return f"{time_name} (spaced by events)"


def figure_key(axes: np.ndarray, own_figure: bool, handles: list[Any], labels: list[str]) -> None:
    if own_figure:
        axes[0].figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)


def draw_ratio(ax: Any, x: Any, curve: pd.DataFrame, line_style: dict[str, Any], among: int = 1) -> Any:
    """An estimate that is 0 or infinite is left as a gap, and an unbounded band is not drawn."""
    shown = curve[["hazard_ratio", "lower", "upper"]].where(lambda values: (values > 0) & np.isfinite(values))
    style.band(ax, x, shown["lower"], shown["upper"], line_style["color"], among)
    return ax.plot(x, shown["hazard_ratio"], **line_style)[0]


def _ratios(logs: np.ndarray) -> pd.DataFrame:
    """From the columns of an estimate, its band and the model's value, on the log scale."""
    with np.errstate(over="ignore"):
        return pd.DataFrame(np.exp(logs), columns=["hazard_ratio", "lower", "upper", "model"])


def _say_not_estimable(panel: Any) -> None:
    panel.text(0.5, 0.65, "Not estimable", color=style.GREY, ha="center", transform=panel.transAxes)


def _split_comparisons(labels: list[str]) -> tuple[str, list[str]]:
    """What comparisons such as "age: 62 against 45, at sex 1" have in common, and what is left of each."""
    levels = [label.split(": ", 1)[-1] for label in labels]
    if len(levels) == 1:
        return levels[0], levels
    pairs, _, settings = zip(*(level.partition(", at ") for level in levels), strict=True)
    if len(set(pairs)) == 1:
        return pairs[0], [f"at {setting}" for setting in settings]
    values, _, references = zip(*(level.partition(" against ") for level in levels), strict=True)
    return (f"against {references[0]}", list(values)) if len(set(references)) == 1 else ("", levels)


def _title(term: Hashable, p_value: float, flag: str | None, n_resamples: int | None = None) -> str:
    return f"{term}: {p_equals(p_value, n_resamples)}" + (f", {flag}" if flag else "")


def _level_legend(panel: Any, lines: list[Any], labels: list[str]) -> None:
    """A legend above the curves of a term's levels, if there are few enough to name."""
    if 1 < len(lines) <= 6:
        longest = max(map(len, labels))
        columns = 3 if longest <= 11 else 2 if longest <= 18 else 1
        scale = panel.yaxis.get_transform()
        low, high = scale.transform(np.array(panel.get_ylim()))
        high += (high - low) * 0.17 * math.ceil(len(lines) / columns)
        panel.set_ylim(scale.inverted().transform(np.array([low, high])))
        layout = {"ncols": columns, "loc": "upper center", "columnspacing": 0.8, "handlelength": 1}
        style.legend(panel, lines, labels, None, fontsize=7.5, **layout)


def plot_effects(
    effects: pd.DataFrame,
    p_values: Any,
    time_name: str,
    ax: Any,
    flagged: dict[Hashable, str] | None = None,
    n_resamples: int | None = None,
) -> Any:
    """Coefficients; or hazard ratios, if `effects` says which values of each term are compared."""
    axes, columns = panels(ax, len(p_values))
    as_ratios = "comparison" in effects
    shown = effects[effects["term"].isin(list(p_values.keys())) & effects["coefficient"].notna()]
    sources = set(shown["fitted"]) if as_ratios else {False}
    for index, (panel, (term, p_value)) in enumerate(zip(axes, p_values.items(), strict=True)):
        curves = dict(list(rows_of(effects, term).groupby("comparison" if as_ratios else "column", sort=False)))
        drawn = {name: curve for name, curve in curves.items() if curve["coefficient"].notna().any()}
        curves = drawn or dict(list(curves.items())[:1])
        is_empty = as_ratios and not drawn
        pattern, lines = None if is_empty else (flagged or {}).get(term), []
        panel.axhline(1 if as_ratios else 0, color=style.GREY, linewidth=0.5)
        for position, curve in enumerate(curves.values()):
            line_style = style.line(position)  # a colour stands for a level, and for nothing else
            event_fraction, assumed = curve["event_share"].to_numpy(), curve["constant"]
            if as_ratios:
                logs = curve[["coefficient", "lower", "upper", "constant"]].to_numpy()
                ratios = _ratios(logs * curve[["units"]].to_numpy())
                lines.append(draw_ratio(panel, event_fraction, ratios, line_style, len(curves)))
                assumed = ratios["model"]
            else:
                lines += panel.plot(event_fraction, curve["coefficient"], **line_style)
                style.band(panel, event_fraction, curve["lower"], curve["upper"], line_style["color"], len(curves))
            panel.plot(event_fraction, assumed, **(style.REFERENCE | {"color": line_style["color"]}))
        event_scale(panel, curve["time"].to_numpy(), event_fraction)
        title = str(term) if is_empty else _title(term, p_value, pattern, n_resamples)
        if as_ratios:
            style.ratio_scale(panel)
            shared, levels = _split_comparisons(list(map(str, curves)))
            source = "repaired" if curve["fitted"].any() else "smoothed"
            details = [shared, source if len(sources) > 1 and not is_empty else ""]
            title += f"\n{'; '.join(filter(None, details))}" if any(details) else ""
            if is_empty:
                _say_not_estimable(panel)
                panel.set_xlim(0, 1)
        else:
            levels = [str(name).removeprefix(str(term)).removeprefix("[T.").strip("[]") or str(name) for name in curves]
        _level_legend(panel, lines, levels)
        y = "Hazard ratio" if as_ratios else "Log hazard ratio"
        finish_panel(axes, columns, index, event_scale_label(time_name), y, title, bool(pattern))
    estimate = "Repaired" if sources == {True} else "Smoothed" if sources == {False} else "Estimate"
    key: dict[str, dict[str, Any]] = {f"{estimate}, with 95% band": style.line(0) | {"color": style.GREY}}
    key["Average over time" if as_ratios else "What the model assumes"] = style.REFERENCE
    figure_key(axes, ax is None, [Line2D([], [], **line_style) for line_style in key.values()], list(key))
    return style.returned(list(axes))


def plot_forms(curves: pd.DataFrame, p_values: Any, ax: Any, flagged: dict[Hashable, str] | None = None) -> Any:
    axes, columns = panels(ax, len(p_values), height=2.7)
    for index, (panel, (term, p_value)) in enumerate(zip(axes, p_values.items(), strict=True)):
        curve, flag = rows_of(curves, term), (flagged or {}).get(term)
        value = curve["value"].to_numpy()
        ratios = _ratios(curve[["log_hazard_ratio", "lower", "upper", "line"]].to_numpy())
        panel.axhline(1, color=style.GREY, linewidth=0.5)
        draw_ratio(panel, value, ratios, style.line(int(bool(flag))))
        panel.plot(value, ratios["model"], **(style.REFERENCE | {"linewidth": 1.4}))
        if ratios["hazard_ratio"].isna().all():
            _say_not_estimable(panel)
        deciles = value[np.minimum(np.searchsorted(curve["share"], np.arange(1, 10) / 10), len(value) - 1)]
        panel.plot(deciles, [0.03] * 9, "|", color=style.GREY, transform=panel.get_xaxis_transform())
        style.ratio_scale(panel)
        x, title = str(curve["variable"].iloc[0]), _title(term, p_value, flag)
        finish_panel(axes, columns, index, x, "Hazard ratio to the median", title, bool(flag), shared_x=False)
    key = [
        Line2D([], [], **style.line(int(set(flagged or ()) >= set(p_values.keys())))),
        Line2D([], [], **style.REFERENCE),
        Line2D([], [], marker="|", ls="", color=style.GREY),
    ]
    figure_key(axes, ax is None, key, ["Curve, with 95% band", "What the model assumes", "Deciles"])
    return style.returned(list(axes))


def plot_paths(result: Any, ax: Any) -> Any:
    axes, columns = panels(ax, len(result._paths))
    effects = result._effects
    event_fraction = np.interp(result._time, np.append(0, effects.time), np.append(0, np.cumsum(effects.share)))
    for index, (panel, (term, paths)) in enumerate(zip(axes, result._paths.items(), strict=True)):
        x, paths = np.append(0, event_fraction), np.pad(paths, ((1, 0), (0, 0)))
        simulated = panel.step(x, paths[:, 1:], where="post", color=style.GREY, alpha=0.3, linewidth=0.6)
        observed = panel.step(x, paths[:, 0], where="post", **style.line(0))
        event_scale(panel, result._time, event_fraction)
        title = f"{term}: {p_equals(result._summary['p_value'].iloc[index], result.n_resamples)}"
        finish_panel(axes, columns, index, event_scale_label(result._time_name), "Standardised score", title)
    figure_key(axes, ax is None, [observed[0], simulated[0]], ["Observed", "Simulated under proportional hazards"])
    return style.returned(list(axes))
