"""What the benchmarks share: options, and where their tables go."""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import phtests

RESULTS = Path(__file__).resolve().parent.parent / "docs" / "results"


def options(description, parts=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few small runs, to check the script; writes nothing")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", phtests.PHTestsWarning)  # the tables count them
    return parser.parse_args()


def study(tests, scenarios, runs, seed, quick):
    """A power study with its own seed for each scenario, so that the cells' errors are independent."""
    chosen = list(scenarios.items())[: 2 if quick else None]
    tables = [
        phtests.power_study(
            tests,
            {name: design},
            n_runs=4 if quick else runs,
            random_state=1000 * seed + index,
            n_jobs=None if quick else -1,
            progress=False,
        )
        for index, (name, design) in enumerate(chosen)
    ]
    return pd.concat(tables, ignore_index=True)


def markdown(frame):
    frame = frame.reset_index() if frame.index.name or frame.index.nlevels > 1 else frame
    rows = [list(frame.columns), ["---"] * frame.shape[1], *np.where(frame.isna(), "", frame.astype(object)).tolist()]
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in rows)


def publish(name, frame, quick):
    """Print a table, and store it where the docs include it."""
    text = markdown(frame)
    print(f"\n{name}\n{text}", flush=True)
    if not quick:
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")


def percent(rates):
    return rates.map(lambda rate: "" if pd.isna(rate) else f"{100 * rate:.1f}")


def wide(table, values="rate"):
    """Scenarios by tests, in the order in which they were run."""
    pivot = table.pivot(index="scenario", columns="test", values=values)
    return pivot.loc[table["scenario"].unique(), table["test"].unique()]


def repeat(trial, runs, seed, quick):
    """A frame of ``trial(rng)``, which returns a dict, for each run."""
    runs = 3 if quick else runs

    def batch(first):
        warnings.simplefilter("ignore")
        return [trial(np.random.default_rng([seed, run])) for run in range(first, min(first + 50, runs))]

    batches = Parallel(n_jobs=None if quick else -1)(delayed(batch)(first) for first in range(0, runs, 50))
    return pd.DataFrame([row for rows in batches for row in rows])


@functools.cache
def _limit(groups):
    data = np.arange(6 * groups), None, np.arange(6 * groups) % groups
    return (
        phtests.PartitionedLogRankTest(null="limit", random_state=0, progress=False)
        .fit(*data)
        .result_.null_distribution
    )


def partitioned_limit(durations, events, groups, weight="logrank", **extras):
    """null="limit" does not depend on the data, so it is simulated once."""
    statistic = (
        phtests.PartitionedLogRankTest(weight, n_resamples=1).fit(durations, events, groups, **extras).statistic_
    )
    return (1 + np.sum(_limit(len(np.unique(groups))) >= statistic)) / 10_000
