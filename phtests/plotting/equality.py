"""Plots of the tests of equal hazards."""

from typing import Any

import numpy as np
from scipy import optimize, special

from .._core.display import p_equals
from .._counts.curves import Curves, first_entry
from .._counts.table import Table, group_text, ratio_text
from .._input.options import number
from .._nulls.asymptotics import brownian_tail
from .._nulls.gaussian_max import tail_of_maximum
from .._nulls.resampling import critical_value, extremeness
from . import style
from .style import rows_of

_MOST_MARKS = 300  # censoring times in a group; more only thicken its line


def headline(result: Any) -> str:
    return f"{result.method}: {p_equals(result.p_value, result.n_resamples)}"


def _lower_title(result: Any, top: Any) -> str:
    """The headline moves down if there is no top panel."""
    return headline(result) if top is None else ""


def draw_survival(
    ax: Any, curves: Curves, title: str, x_label: bool = False, bands: bool = True, level: float = 0.95
) -> list[Any]:
    """Each group's curve with its band and marks for censoring."""
    if ax is None:
        return []
    with np.errstate(all="ignore"):
        table, frame, lines = curves.table, curves.frame(level), []
    frame["time"] = frame["time"].clip(lower=first_entry(table))
    name = "survival" if table.cause is None else "incidence"
    for index, label in enumerate(table.labels):
        curve, line_style = rows_of(frame, label, "group"), style.line(index)
        censored = curve[curve["censored"] > 0]
        curve = curve.iloc[style.thinned(len(curve))]
        lines += ax.step(curve["time"], curve[name], where="post", **line_style)
        if bands and table.n_groups <= style.MOST_BANDS:
            style.band(
                ax, curve["time"], curve["lower"], curve["upper"], line_style["color"], table.n_groups, step="post"
            )
        if len(censored) <= _MOST_MARKS:
            ax.scatter(censored["time"], censored[name], marker="|", s=28, linewidths=0.8, color=line_style["color"])
    ax.set_ylim(0, 1.03 if table.cause is None else min(1.03, 1.1 * frame["upper"].max() + 0.01))
    style.legend(ax, lines, table.labels, table.group_name)
    what = "Survival" if table.cause is None else f"Incidence of cause {table.cause}"
    if curves.qualifier:
        what += f" ({curves.qualifier})"
    style.finish(ax, table.time_name if x_label else "", what, title)
    return lines


def plot_mean_differences(differences: Any, table: Table, ax: Any, level: float) -> Any:
    ax, lines = style.single(ax), []
    ax.axhline(0, **style.REFERENCE)
    for index, label in enumerate(table.labels[1:], start=1):
        curve, line_style = rows_of(differences, label, "group"), style.line(index)
        style.band(ax, curve["tau"], curve["lower"], curve["upper"], line_style["color"], table.n_groups - 1)
        lines += ax.plot(curve["tau"], curve["difference"], **line_style)
    style.legend(ax, lines, table.labels[1:], table.group_name)
    what = "survival" if table.cause is None else f"time lost to cause {table.cause}"
    title = f"Restricted mean {what} against {group_text(table, 0)}, with pointwise {100 * level:g}% band"
    style.finish(ax, f"Horizon tau ({table.time_name})", "Difference", title)
    return ax


def plot_default(result: Any, ax: Any) -> Any:
    if result.null_distribution is None:
        draw_survival(ax := style.single(ax), result._curves, headline(result), x_label=True)
        return ax
    top, bottom = axes = style.stacked(ax, [2.8, 1.8], share_time=False)
    draw_survival(top, result._curves, headline(result), x_label=True)
    bars = bottom.hist(result.null_distribution, bins=40, color=style.GREY, alpha=0.6)[2]
    observed = bottom.axvline(result.statistic, color=style.ALERT, linewidth=1.7)
    style.legend(bottom, [bars[0], observed], ["Under the null", f"Observed, {result.statistic:.3g}"])
    style.finish(bottom, "Statistic", "Resamples", _lower_title(result, top))
    return style.returned(axes)


def plot_logrank(result: Any, ax: Any) -> Any:
    top, middle, bottom = axes = style.stacked(ax, [2.6, 1, 2])
    data, table = result.plot_data, result._table
    data = data.iloc[style.thinned(len(data))]
    draw_survival(top, result._curves, headline(result))
    if middle is not None:
        middle.step(data["time"], data["weight"], where="post", color=style.GREY)
        middle.axhline(0, linewidth=0)  # keeps zero in view
        style.finish(middle, y="Weight")

    bottom.axhline(0, **style.REFERENCE)
    if result.z is None:
        lines = [
            bottom.step(data["time"], data.iloc[:, 2 + g], where="post", **style.line(g))[0]
            for g in range(table.n_groups)
        ]
        if top is None:
            style.legend(bottom, lines, table.labels, table.group_name)
    else:
        bottom.step(data["time"], data["z"], where="post", color="black", linewidth=1.5)
        signs = {"two-sided": (-1, 1), "greater": (1,), "less": (-1,)}[result.alternative]
        limits = [bottom.axhline(sign * special.ndtri(1 - 0.05 / len(signs)), **style.LIMIT) for sign in signs]
        bottom.margins(y=0.25)
        style.legend(bottom, limits[:1], ["5% normal limit for the final z"])
    subject = "each group" if result.z is None else "scores"
    if table.n_groups == 2:
        subject = group_text(table, 1)
    style.finish(bottom, table.time_name, f"Running z, {subject}", _lower_title(result, top))
    return style.returned(axes)


def _plot_process(result: Any, ax: Any, cut: float, alpha: float, name: str) -> Any:
    top, bottom = axes = style.stacked(ax, [2.6, 2.2])
    draw_survival(top, result._curves, headline(result))
    data = result.plot_data
    data = data.iloc[np.union1d(style.thinned(len(data)), [data["statistic"].argmax()])]
    bottom.step(data["time"], data["statistic"], where="pre", color="black", linewidth=1.5)
    marks = [panel.axvline(cut, **style.REFERENCE) for panel in axes if panel is not None][-1:]
    labels = [f"Best cut: {cut:g}"]
    if np.isfinite(limit := critical_value(result.null_distribution, alpha)):
        marks.append(bottom.axhline(limit, **style.LIMIT))
        labels.append(f"{100 * alpha:.3g}% critical value")
    bottom.set_ylim(bottom=0)
    style.legend(bottom, marks, labels)
    style.finish(bottom, result._table.time_name, name, _lower_title(result, top))
    return style.returned(axes)


def plot_partitioned(result: Any, ax: Any, alpha: float) -> Any:
    return _plot_process(
        result, ax, result.partition_time, number("alpha", alpha, high=1), "Chi-square, before + after"
    )


def plot_two_stage(result: Any, ax: Any) -> Any:
    return _plot_process(result, ax, result.crossing_time, result.stage_alpha, "Stage-two chi-square")


def plot_maxcombo(result: Any, ax: Any, alpha: float) -> Any:
    z, one_sided = result.components["z"], result.alternative != "two-sided"
    top, bottom = axes = style.stacked(ax, [2.8, 0.5 + 0.35 * len(z)], share_time=False)
    draw_survival(top, result._curves, headline(result), x_label=True)
    number("alpha", alpha, high=1)
    if result.null_distribution is None:
        limit = optimize.brentq(
            lambda c: tail_of_maximum(result._covariance, len(z), c, one_sided) - alpha, -8 * one_sided + 1e-6, 60
        )
    else:
        limit = critical_value(extremeness(result.null_distribution, result.alternative), alpha)
    bottom.barh(range(len(z)), z, height=0.55, color=style.GREY)
    bottom.axvline(0, **style.REFERENCE)
    signs = {"two-sided": (-1, 1) if len(result.groups) == 2 else (1,), "greater": (1,), "less": (-1,)}
    for sign in signs[result.alternative] if np.isfinite(limit) else ():
        bottom.axvline(sign * limit, **style.LIMIT)
    style.label_rows(bottom, z.index)
    style.finish(bottom, f"z (dotted: {100 * alpha:g}% critical value of the maximum)", title=_lower_title(result, top))
    return style.returned(axes)


def plot_rmst(result: Any, ax: Any) -> Any:
    ax, table, (low, high) = style.single(ax), result._table, result.difference_interval
    interval = (
        f"Difference {result.difference:.4g} ({100 * result.confidence_level:g}% interval {low:.4g} to {high:.4g})"
    )
    lines = draw_survival(ax, result._curves, f"{headline(result)}\n{interval}", x_label=True, bands=False)
    times = np.unique(np.concatenate([[result.tau], *(line.get_xdata() for line in lines)]))
    times = times[times <= result.tau]
    first, second = (
        np.asarray(line.get_ydata())[np.searchsorted(line.get_xdata(), times, "right") - 1] for line in lines
    )
    for index, higher in enumerate((first, second)):  # each period takes the colour of the higher curve
        style.band(ax, times, np.minimum(first, second), higher, style.COLOURS[index], step="post")
    ax.axvline(result.tau, **style.REFERENCE)
    labels = [f"{label}: mean {mean:.4g}" for label, mean in result.rmst.iloc[:, 0].items()]
    style.legend(ax, lines, labels, table.group_name)
    return ax


def plot_supremum(result: Any, ax: Any, alpha: float) -> Any:
    top, bottom = axes = style.stacked(ax, [2.6, 2.2])
    draw_survival(top, result._curves, headline(result))
    data = result.plot_data
    data = data.iloc[np.union1d(style.thinned(len(data)), [data["z"].abs().argmax()])]
    bottom.axhline(0, **style.REFERENCE)
    bottom.step(data["time"], data["z"], where="post", color="black", linewidth=1.5)
    if result.null_distribution is None:
        limit = optimize.brentq(lambda x: brownian_tail(x) - alpha, 0, 40)
    else:
        limit = critical_value(result.null_distribution, alpha)
    if np.isfinite(limit):
        marks = [bottom.axhline(sign * limit, **style.LIMIT) for sign in (-1, 1)]
        style.legend(bottom, marks[:1], [f"{100 * alpha:g}% critical values"])
    style.finish(
        bottom, result._table.time_name, f"Running z, {group_text(result._table, 1)}", _lower_title(result, top)
    )
    return style.returned(axes)


def plot_fitted_ratio(result: Any, ax: Any) -> Any:
    top, bottom = axes = style.stacked(ax, [2.6, 2.2])
    draw_survival(top, result._curves, headline(result))
    data = result.plot_data.iloc[style.thinned(len(result.plot_data))]
    bottom.axhline(1, **style.REFERENCE)
    lines = bottom.step(data["time"], data["hazard_ratio"], where="post", color="black", linewidth=1.5)
    style.ratio_scale(bottom)
    style.legend(bottom, lines, [ratio_text(result._table)])
    style.finish(bottom, result._table.time_name, "Fitted hazard ratio", _lower_title(result, top))
    return style.returned(axes)
