"""Turns the counts that size.py stored into the figure and tables of docs/error-rates.md."""

import numpy as np
import pandas as pd
from common import RESULTS, options, publish
from matplotlib.figure import Figure

LOW, HIGH = 3.5, 6.5


def load():
    families = ["equal", "three", "constant", "one", "increasing", "comparators", "pairs", "odds"]
    table = pd.concat([pd.read_csv(RESULTS / f"size-{name}.csv").assign(family=name) for name in families])
    computed = (table["runs"] - table["failed"]).replace(0, np.nan)
    return table.assign(
        rate=100 * table["rejections"] / computed,
        refused=100 * table["failed"] / table["runs"],
        warns=100 * table["warned"] / computed,
    )


def overview(table):
    def row(cells):
        rates = cells["rate"].round(1)
        return {
            "runs": f"{cells['runs'].iloc[0]:,}",
            "cells": len(cells),
            "lowest": rates.min(),
            "median": round(rates.median(), 1),
            "highest": rates.max(),
            "in 4.5–5.5": rates.between(4.5, 5.5).sum(),
            "in 3.5–6.5": rates.between(LOW, HIGH).sum(),
        }

    rows = {f"**{name}**" if cells["default"].iloc[0] else name: row(cells) for name, cells in table.groupby("test")}
    return pd.DataFrame(rows).T.rename_axis("test: null")


def misses(table):
    missed = table[table["default"] & ~table["rate"].round(1).between(LOW, HIGH)].sort_values(["test", "scenario"])
    shown = missed[["test", "scenario", "events"]].assign(rejects=missed["rate"].round(1))
    return shown.assign(**{name: missed[name].round().astype(int) for name in ("warns", "refused")})


def figure(table):
    names = sorted(table["test"].unique())
    page = Figure(figsize=(8.5, 0.27 * len(names) + 1.4), layout="constrained")
    ax = page.subplots()
    ax.axvspan(LOW, HIGH, color="#009E73", alpha=0.15, linewidth=0)
    ax.axvline(5, color="#009E73", linewidth=0.8)
    y = table["test"].map(names.index) + np.random.default_rng(0).uniform(-0.25, 0.25, len(table))
    warned = table["warns"] > 50
    for chosen, label, look in [
        (table["default"] & ~warned, "Default", {"color": "#0072B2"}),
        (table["default"] & warned, "Default, with a warning", {"edgecolor": "#D55E00", "facecolor": "none"}),
        (~table["default"], "Other options (fewer runs)", {"color": "#999999", "marker": "x"}),
    ]:
        ax.scatter(table["rate"][chosen], y[chosen], s=13, linewidth=0.8, label=label, **look)
    ax.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ax.set(
        xlim=(0, 1.1 * table["rate"].max()),
        ylim=(len(names) - 0.5, -0.5),
        xlabel="True nulls rejected at the 5% level (%)",
    )
    ax.set_xticks([tick for tick in (0, 1, 2, 3.5, 5, 6.5, 10, 20, 30, 50) if tick < ax.get_xlim()[1]])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(range(len(names)), names, fontsize=9)
    for label in ax.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in set(table["test"][table["default"]]) else "normal")
    ax.spines[["top", "right"]].set_visible(False)
    page.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return page


if __name__ == "__main__":
    quick, table = options(__doc__).quick, load()
    rising = table[table["family"] == "increasing"].pivot(index="scenario", columns="test", values="rate")
    publish("size-increasing", rising.round(1).rename_axis("setting"), quick)
    judged = table[(table["family"] != "increasing") & (table["events"] >= 40)].reset_index(drop=True)
    measurable = judged[judged["refused"] < 50]
    publish("size-overview", overview(measurable), quick)
    publish("size-misses", misses(measurable), quick)
    refused = judged[judged["default"] & (judged["refused"] >= 50)]
    publish("size-refused", refused[["test", "scenario"]].assign(refused=refused["refused"].round().astype(int)), quick)
    page = figure(measurable)
    if not quick:
        page.savefig(RESULTS.parent / "images" / "size.png", dpi=110)
