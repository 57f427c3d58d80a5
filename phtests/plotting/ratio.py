"""Plots of the shape of a hazard ratio."""

import re
from typing import Any

import numpy as np

from .._core.display import p_equals
from .._counts.table import group_text, ratio_text
from . import style
from .equality import headline

_AGAINST_EACH_OTHER = {
    "lee-pirie": "Cumulative hazard",
    "weighted-lee-pirie": "Weighted cumulative hazard",
    "integrated": "Integrated cumulative hazard",
}
_AGAINST_TIME = {
    "relative-difference": "Cumulative hazard ratio − 1",
    "log-difference": "Log cumulative hazard ratio",
    "integrated-ratio": "Ratio of integrated cumulative hazards",
}


def _odds_words(match: re.Match[str]) -> str:
    words = f"{match[2] or ''}odds"
    return words.capitalize() if match[1] == "C" else words


def plot_diagnostic(result: Any, ax: Any, kind: str, weight: Any) -> Any:
    curve, table = result.curve(kind, weight), result._table
    ax, curve = style.single(ax), curve.iloc[style.thinned(len(curve))]
    steps = "default" if kind.startswith("integrated") else "steps-post"
    lines = ax.plot(curve["x"], curve["y"], drawstyle=steps, **style.line(0))
    lines += ax.plot(curve["x"], curve["reference"], **style.REFERENCE)
    if kind in _AGAINST_TIME:
        x, y, reading = table.time_name, _AGAINST_TIME[kind], ratio_text(table)
    else:
        x, y = (f"{_AGAINST_EACH_OTHER[kind]}, {group_text(table, g)}" for g in (0, 1))
        reading = "Observed (convex if the ratio rises)"
    if weight is not None and kind.endswith("difference"):
        y = y.replace("umulative", "umulative weighted")
    if result._scale == "odds":
        x, y = (re.sub("([cC])umulative (weighted )?hazards?", _odds_words, text) for text in (x, y))
    style.legend(ax, lines, [reading, "Proportional odds" if result._scale == "odds" else "Proportional hazards"])
    style.finish(ax, x, y, headline(result))
    return ax


def plot_minorant(result: Any, ax: Any, alpha: float, beside: Any = None) -> Any:
    data = result.band(alpha)
    ax, outside = style.single(ax), (data["minorant"] < data["band"]).to_numpy()
    beyond = data[outside].iloc[style.thinned(outside.sum(), 200)]
    data = data.iloc[style.thinned(len(data))]
    # Heights are those just before each jump, so each holds back to the previous point.
    marks = ax.step(data["z"], data["cumulative_hazard"], where="pre", **style.line(0))
    marks += ax.plot(data["z"], data["minorant"], color="black", linewidth=1.2)
    floor = np.maximum(data["band"], 0)
    marks.append(
        ax.fill_between(data["z"], floor, data["cumulative_hazard"], color=style.MAIN, alpha=0.15, linewidth=0)
    )
    labels = ["Observed", "Convex minorant", f"{100 * (1 - alpha):g}% acceptance band"]
    if beside is not None:
        other = beside.band(alpha).iloc[style.thinned(len(outside))]
        marks += ax.plot(
            other["z"], np.maximum(other["band"], 0), color=style.COLOURS[2], linestyle="--", linewidth=1.2
        )
        labels[-1] += f", {result.scaling}"
        labels.append(f"Band's edge, {beside.scaling}: {p_equals(beside.p_value, beside.n_resamples)}")
    if outside.any():
        marks += ax.plot(beyond["z"], beyond["minorant"], "o", color=style.ALERT, markersize=4)
        labels.append("Minorant outside the band")
    style.legend(ax, marks, labels)
    x, y = result._axis_labels
    style.finish(ax, x, y, headline(result))
    return ax
