"""The figure of `compare`."""

from typing import Any

import numpy as np
from matplotlib import ticker

from .._core.display import format_p
from .._counts.curves import first_entry, numbers_at_risk
from .._counts.table import Table, group_text, ratio_text
from . import style
from .equality import draw_survival

_THIN_TAIL = 0.005  # of the most who are ever at risk


def plot_comparison(report: Any, ax: Any) -> Any:
    table = report._table
    lower = max(1.4, 0.26 * table.n_groups)
    survival, ratio, at_risk, evidence = axes = style.grid(ax, 4, 2, (11, 4.8 + lower), height_ratios=[3.4, lower])
    title = f"Do the groups differ? Overall {report._overall_text}"
    draw_survival(survival, report._curves, title, x_label=True, level=report.confidence_level)
    _draw_at_risk(at_risk, survival, table if report._robust_study is None else report._robust_study.counted)
    _draw_ratio(ratio, report)
    if report.shape is None:
        texts = [format_p(result.p_value, result.n_resamples) for result in report.results.values()]
        _draw_evidence(
            evidence, report.summary["p_value"], texts, report.alpha, "Each test by itself, before adjustment"
        )
    else:
        p_values = report.shape_evidence["p_value"]
        _draw_evidence(evidence, p_values, report._shape_p_texts, report.alpha, "Evidence against each shape")
    return axes


def _time_limits(table: Table) -> tuple[float, float]:
    """From the first entry to the last exit; but without a thin tail that would take up half of the axis."""
    start, end = first_entry(table), float(table.time[-1])
    at_risk = table.at_risk.sum(axis=0)
    bulk = float(table.time[at_risk >= _THIN_TAIL * at_risk.max()][-1])
    return start, bulk if start < bulk < (start + end) / 2 else end


def _draw_at_risk(ax: Any, survival: Any, table: Table) -> None:
    start, end = _time_limits(table := table.without_strata())
    times = np.asarray(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end))
    times = times[(times >= start) & (times <= end)]
    for panel in (survival, ax):
        panel.set_xticks(times)
        panel.set_xlim(start - 0.08 * (end - start), end + 0.05 * (end - start))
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
        curve, line_style = curves[curves["group"] == label], style.line(g)
        handles = ax.plot(curve["time"], curve["hazard_ratio"], **line_style)
        handles.append(
            style.band(ax, curve["time"], curve["lower"], curve["upper"], line_style["color"], table.n_groups - 1)
        )
    style.ratio_scale(ax)
    if report.hazard_ratio is not None:
        handles.append(ax.axhline(report.hazard_ratio, **style.REFERENCE))
        style.legend(
            ax,
            handles,
            ["Smoothed", f"Pointwise {report._level_text} band", f"Cox estimate, {report.hazard_ratio:.3g}"],
        )
    title = ratio_text(table) if table.n_groups == 2 else f"Each group over {group_text(table, 0)}"
    if report.shape is not None:
        title += f":\n{report._shape_text}"
    style.finish(ax, table.time_name, "Hazard ratio", title, 55)


def _draw_evidence(ax: Any, p_values: Any, texts: list[str], alpha: float, title: str) -> None:
    lengths = -np.log10(np.maximum(p_values, 1e-4))
    bars = ax.barh(range(len(lengths)), lengths, height=0.6, color=np.where(p_values <= alpha, style.ALERT, style.GREY))
    backing = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
    ax.bar_label(bars, texts, padding=3, fontsize=8.5, bbox=backing)
    ax.axvline(-np.log10(alpha), **style.REFERENCE)
    ax.set_xticks(range(5), ["1", "0.1", "0.01", "0.001", "≤ 0.0001"])
    ax.set_xlim(0, 4.9)
    style.label_rows(ax, p_values.index)
    style.finish(ax, f"p-value (rejected beyond the dashed line, {alpha:g})", title=title)
