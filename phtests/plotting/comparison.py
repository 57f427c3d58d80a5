"""The figure of `compare`."""

from typing import Any

import numpy as np
from matplotlib import ticker

from .._core.display import format_p, p_equals
from .._counts.curves import numbers_at_risk
from .._counts.table import Table, group_text, ratio_text
from . import style
from .equality import draw_survival


def plot_comparison(report: Any, ax: Any) -> Any:
    table = report._table
    lower = max(1.4, 0.26 * table.n_groups)
    survival, ratio, at_risk, evidence = axes = style.grid(ax, 4, 2, (11, 4.8 + lower), height_ratios=[3.4, lower])
    overall = p_equals(report.p_value, report.n_resamples)
    draw_survival(survival, report._curves, f"Do the groups differ? Overall {overall}", x_label=True)
    _draw_at_risk(at_risk, survival, table if report._robust_study is None else report._robust_study.counted)
    _draw_ratio(ratio, report)
    if report.shape is None:
        _draw_evidence(
            evidence,
            report.summary["p_value"],
            [result.n_resamples for result in report.results.values()],
            report.alpha,
            "Each test by itself, before adjustment",
        )
    else:
        _draw_evidence(
            evidence,
            report.shape_evidence["p_value"],
            [report.n_resamples] * len(report.shape_evidence),
            report.alpha,
            "Evidence against each shape",
        )
    return axes


def _draw_at_risk(ax: Any, survival: Any, table: Table) -> None:
    end = table.time.max()
    times = np.asarray(ticker.MaxNLocator(5).tick_values(0, end))
    times = times[(times >= 0) & (times <= end)]
    for panel in (survival, ax):
        panel.set_xticks(times)
        panel.set_xlim(-0.08 * end, 1.05 * end)
    for g, counts in enumerate(numbers_at_risk(table, times)):
        for time, count in zip(times, counts, strict=True):
            ax.text(time, g, f"{count:,.0f}", ha="center", va="center", fontsize=9)
    style.label_rows(
        ax, [label if isinstance(label, str) else group_text(table, g) for g, label in enumerate(table.labels)], 22
    )
    style.finish(ax, title="Number at risk")
    ax.spines[:].set_visible(False)
    ax.tick_params(bottom=False, labelbottom=False)


def _draw_ratio(ax: Any, report: Any) -> None:
    table, curves = report._table, report.plot_data
    ax.axhline(1, color=style.GREY, linewidth=0.5)
    for g, label in enumerate(table.labels[1:], start=1):
        curve, look = curves[curves["group"] == label], style.line(g)
        marks = ax.plot(curve["time"], curve["hazard_ratio"], **look)
        shade = 0.2 / (table.n_groups - 1) ** 0.5
        marks.append(
            ax.fill_between(
                curve["time"], curve["lower"], curve["upper"], color=look["color"], alpha=shade, linewidth=0
            )
        )
    style.ratio_scale(ax)
    if report.hazard_ratio is not None:
        marks.append(ax.axhline(report.hazard_ratio, **style.REFERENCE))
        style.legend(ax, marks, ["Smoothed", "Pointwise 95% band", f"Cox estimate, {report.hazard_ratio:.3g}"])
    whose = ratio_text(table) if table.n_groups == 2 else f"Each group over {group_text(table, 0)}"
    style.finish(ax, table.time_name, "Hazard ratio", whose + (f": {report.shape}" if report.shape else ""), 55)


def _draw_evidence(ax: Any, p_values: Any, counts: list[int | None], alpha: float, title: str) -> None:
    lengths = -np.log10(np.maximum(p_values, 1e-4))
    bars = ax.barh(range(len(lengths)), lengths, height=0.6, color=np.where(p_values <= alpha, style.ALERT, style.GREY))
    backing = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
    ax.bar_label(bars, list(map(format_p, p_values, counts)), padding=3, fontsize=8.5, bbox=backing)
    ax.axvline(-np.log10(alpha), **style.REFERENCE)
    ax.set_xticks(range(5), ["1", "0.1", "0.01", "0.001", "≤ 0.0001"])
    ax.set_xlim(0, 4.9)
    style.label_rows(ax, p_values.index)
    style.finish(ax, f"p-value (rejected beyond the dashed line, {alpha:g})", title=title)
