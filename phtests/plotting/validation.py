"""Held-out calibration, and the change in the Brier score over time."""

from typing import Any

from . import style

_NAMES = {"as_given": "As given", "repaired": "Repaired"}


def plot_validation(result: Any, ax: Any) -> Any:
    left, right = style.grid(ax, 2, 2, (8.4, 4.0))
    table, lines = result.calibration, []
    limit = min(1.05 * table[["predicted", "upper"]].to_numpy().max(), 1.0)
    left.plot([0, limit], [0, limit], **style.REFERENCE)
    for position, model in enumerate(_NAMES):
        rows, line_style = table[table["model"] == model], style.line(position)
        left.vlines(rows["predicted"], rows["lower"], rows["upper"], color=line_style["color"], alpha=0.4, linewidth=1)
        lines += left.plot(rows["predicted"], rows["observed"], marker="os"[position], markersize=4, **line_style)
    style.legend(left, lines, list(_NAMES.values()), loc="upper left")
    title = f"Chance of an event by {result._time_name} {table['time'].iloc[0]:.4g}"
    style.finish(left, "Predicted", "Observed in held-out rows", title, 44)

    brier = result.brier
    right.axhline(0, **style.REFERENCE)
    style.band(right, brier["time"], brier["lower"], brier["upper"], style.ALERT)
    right.plot(brier["time"], brier["difference"], marker="s", markersize=4, **style.line(1))
    style.finish(right, result._time_name, "Repaired less as given", "Brier score: below 0 favours the repair", 44)
    return style.returned([left, right])
