"""The p-values and estimates of single imputed data sets, beside the pooled ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import style
from .cox import panels

_SMALLEST = 1e-8  # smaller p-values are drawn here


def _draw(ax: Any, labels: Sequence[Any], each: Sequence[Any], pooled: Any, title: str) -> None:
    for row, per_imputation in enumerate(each):
        jitter = np.linspace(-0.15, 0.15, len(per_imputation))  # so that equal values show
        (single,) = ax.plot(
            np.maximum(per_imputation, _SMALLEST), row + jitter, "o", color=style.GREY, alpha=0.6, markersize=4
        )
    (combined,) = ax.plot(np.maximum(pooled, _SMALLEST), range(len(each)), "D", color=style.MAIN, markersize=8)
    ax.set_xscale("log")
    ax.set_xlim(min(ax.get_xlim()[0], 0.01), 1.2)
    style.label_rows(ax, labels)
    style.legend(ax, [single, combined], ["one data set", "pooled"], loc="upper left", bbox_to_anchor=(1, 1))
    style.finish(ax, "p-value", title=title)


def plot_p_values(p_values: Sequence[float], pooled: float, title: str, ax: Any) -> Any:
    _draw(ax := style.single(ax, 2.0), [""], [p_values], [pooled], title)
    return ax


def plot_terms(each: pd.DataFrame, pooled: pd.Series, alpha: float, ax: Any) -> Any:
    pooled = pooled.iloc[:24]  # the smallest p-values; more cannot be read
    ax = style.single(ax, 1.4 + 0.45 * len(pooled))
    ax.axvline(alpha, **style.REFERENCE)
    per_imputation = [style.rows_of(each, term)["p_value"].to_numpy() for term in pooled.index]
    _draw(
        ax,
        list(pooled.index),
        per_imputation,
        pooled.to_numpy(),
        f"Evidence of change over time; the dashed line is {alpha:g}",
    )
    return ax


def plot_effects(each: pd.DataFrame, pooled: pd.DataFrame, reference: Any, level: float, ax: Any) -> Any:
    """A panel for each measure, with the pooled estimate and interval over the single data sets' estimates."""
    measures = list(dict.fromkeys(pooled["measure"]))
    axes, _ = panels(ax, len(measures), height=1.3 + 0.4 * pooled["measure"].value_counts().max())
    for panel, measure in zip(axes, measures, strict=True):
        rows, is_ratio = pooled[pooled["measure"] == measure], measure.endswith("ratio")
        panel.axvline(int(is_ratio), **style.REFERENCE)
        for position, index in enumerate(rows.index):
            estimates = each.loc[[index], "estimate"]
            panel.plot(estimates, np.full(len(estimates), position + 0.2), "|", color=style.GREY)
        panel.hlines(range(len(rows)), rows["lower"], rows["upper"], color=style.MAIN)
        panel.plot(rows["estimate"], range(len(rows)), "D", color=style.MAIN, markersize=6)
        if is_ratio:
            style.ratio_scale(panel, "x")
        else:
            panel.locator_params(axis="x", nbins=4)
        word = "at" if measure.startswith(("survival", "incidence")) else "to"
        times = ["" if np.isnan(time) else f", {word} {time:g}" for time in rows["time"]]
        style.label_rows(
            panel, [f"{group} vs {reference}{time}" for group, time in zip(rows["group"], times, strict=True)]
        )
        style.finish(
            panel,
            f"{100 * level:g}% CI; ticks: data sets",
            title=measure.capitalize().replace("Rmst", "RMST"),
        )
    return style.returned(list(axes))
