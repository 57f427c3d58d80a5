"""Plots of the shape of a hazard ratio."""

from typing import Any

import numpy as np

from .._core.display import p_equals
from .._counts.table import group_text, ratio_text
from . import style
from .equality import headline

# What is accumulated, on each scale: alone, under a weight, and in the plural.
_SCALES = {
    "hazard": {"one": "cumulative hazard", "weighted": "cumulative weighted hazard", "several": "cumulative hazards"},
    "odds": {"one": "odds", "weighted": "weighted odds", "several": "odds"},
}
_AGAINST_EACH_OTHER = {"lee-pirie": "{one}", "weighted-lee-pirie": "weighted {one}", "integrated": "integrated {one}"}
_AGAINST_TIME = {
    "relative-difference": "{one} ratio − 1",
    "log-difference": "log {one} ratio",
    "integrated-ratio": "ratio of integrated {several}",
}


def _quantity(kind: str, scale: str, weighted: bool) -> str:
    words = _SCALES[scale]
    one = words["weighted"] if weighted and kind.endswith("difference") else words["one"]
    return (_AGAINST_EACH_OTHER | _AGAINST_TIME)[kind].format(one=one, several=words["several"]).capitalize()


def plot_diagnostic(result: Any, ax: Any, kind: str, weight: Any) -> Any:
    curve, table = result.curve(kind, weight), result._table
    ax, curve = style.single(ax), curve.iloc[style.thinned(len(curve))]
    steps = "default" if kind.startswith("integrated") else "steps-post"
    lines = ax.plot(curve["x"], curve["y"], drawstyle=steps, **style.line(0))
    lines += ax.plot(curve["x"], curve["reference"], **style.REFERENCE)
    quantity = _quantity(kind, result._scale, weight is not None)
    if kind in _AGAINST_TIME:
        x, y, label = table.time_name, quantity, ratio_text(table)
    else:
        x, y = (f"{quantity}, {group_text(table, g)}" for g in (0, 1))
        label = "Observed (convex if the ratio rises)"
    style.legend(ax, lines, [label, "Proportional odds" if result._scale == "odds" else "Proportional hazards"])
    style.finish(ax, x, y, headline(result))
    return ax


def plot_minorant(result: Any, ax: Any, alpha: float, beside: Any = None) -> Any:
    data = result.band(alpha)
    ax, outside = style.single(ax), (data["minorant"] < data["band"]).to_numpy()
    beyond = data[outside].iloc[style.thinned(outside.sum(), 200)]
    data = data.iloc[style.thinned(len(data))]
    # Heights are those just before each jump, so each holds back to the previous point.
    handles = ax.step(data["z"], data["cumulative_hazard"], where="pre", **style.line(0))
    handles += ax.plot(data["z"], data["minorant"], color="black", linewidth=1.2)
    floor = np.maximum(data["band"], 0)
    handles.append(
        ax.fill_between(data["z"], floor, data["cumulative_hazard"], color=style.MAIN, alpha=0.15, linewidth=0)
    )
    labels = ["Observed", "Convex minorant", f"{100 * (1 - alpha):g}% acceptance band"]
    if beside is not None:
        other = beside.band(alpha).iloc[style.thinned(len(outside))]
        handles += ax.plot(
            other["z"], np.maximum(other["band"], 0), color=style.COLOURS[2], linestyle="--", linewidth=1.2
        )
        labels[-1] += f", {result.scaling}"
        labels.append(f"Band's edge, {beside.scaling}: {p_equals(beside.p_value, beside.n_resamples)}")
    if outside.any():
        handles += ax.plot(beyond["z"], beyond["minorant"], "o", color=style.ALERT, markersize=4)
        labels.append("Minorant outside the band")
    style.legend(ax, handles, labels)
    x, y = result._axis_labels
    style.finish(ax, x, y, headline(result))
    return ax
