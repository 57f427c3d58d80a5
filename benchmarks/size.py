"""How often each group test rejects a true null at the 5% level. Then run size_report.py."""

import numpy as np
import pandas as pd
import size_cells
from common import RESULTS, options, partitioned_limit, study

import phtests
from phtests import (
    CumulativeHazardRatioTest,
    GillSchumacherTest,
    IncreasingFailureRateTest,
    MaxComboTest,
    MonotoneHazardRatioTest,
    PartitionedLogRankTest,
    RMSTTest,
    TwoStageTest,
    WeightedLogRankTest,
)

DEFAULT_RUNS, COMPARATOR_RUNS, OTHER_RUNS = 5000, 2000, 1000
RESAMPLES = 99  # a test's level does not depend on this, as long as 5% of (1 + resamples) is whole


def variants(name, test, nulls, resamples=RESAMPLES, **fixed):
    """The first null is the default."""
    return [
        (f"{name}: {null}", i == 0 and not fixed, test(null=null, n_resamples=resamples, **fixed))
        for i, null in enumerate(nulls)
    ]


ANY_GROUPS = [
    *variants("log-rank", WeightedLogRankTest, ["asymptotic", "relabel", "permutation"]),
    *variants("partitioned", PartitionedLogRankTest, ["relabel", "permutation", "bootstrap"]),
    ("partitioned: limit", False, partitioned_limit),
]
MAX_COMBO = variants("max-combo", MaxComboTest, ["asymptotic", "relabel"])
TWO_GROUPS = [
    *variants("two-stage", TwoStageTest, ["relabel", "permutation"], 79),  # stage two's level is 2.5%
    *variants("RMST", RMSTTest, ["asymptotic", "relabel"]),
]
TREND = [
    *variants("Gill-Schumacher", GillSchumacherTest, ["asymptotic", "relabel"]),
    *variants("cumulative ratio", CumulativeHazardRatioTest, ["asymptotic", "relabel"]),
]
MONOTONE = [
    *variants("monotone", MonotoneHazardRatioTest, ["relabel", "isotonic", "exponential", "limit"]),
    *variants("monotone, relative", MonotoneHazardRatioTest, ["relabel", "isotonic"], scaling="relative"),
]
ONE_SAMPLE = [
    *variants("failure rate", IncreasingFailureRateTest, ["exponential", "limit"]),
    *variants("failure rate, relative", IncreasingFailureRateTest, ["exponential", "limit"], scaling="relative"),
]
PAIRS = variants("pairs", phtests.PairsTrendTest, ["normal"], 199)
COMPARATORS = [
    *variants("Lin-Wang", phtests.LinWangTest, ["asymptotic", "relabel"]),
    *variants("supremum", phtests.SupremumLogRankTest, ["asymptotic", "relabel"]),
    *variants("Yang-Prentice", phtests.YangPrenticeTest, ["relabel", "asymptotic"], 39),
    *variants("partitioned, cut at 0.3", PartitionedLogRankTest, ["asymptotic", "relabel"], cut=0.3),
]
ODDS = [
    ("Gill-Schumacher, odds: asymptotic", True, GillSchumacherTest(scale="odds")),
    ("cumulative ratio, odds: asymptotic", True, CumulativeHazardRatioTest(scale="odds")),
    *variants("Gill-Schumacher, odds", GillSchumacherTest, ["relabel"], scale="odds"),
]
COMPARATOR_FAMILIES = {
    "comparators": (size_cells.equal_hazards, COMPARATORS + PAIRS),
    "pairs": (size_cells.constant_ratio, PAIRS),
    "odds": (size_cells.constant_odds_ratio, ODDS),
}
FAMILIES = {
    "equal": (size_cells.equal_hazards, ANY_GROUPS + MAX_COMBO + TWO_GROUPS + TREND + MONOTONE),
    "three": (size_cells.three_groups, ANY_GROUPS + MAX_COMBO),
    "constant": (size_cells.constant_ratio, TREND + MONOTONE),
    "increasing": (size_cells.increasing_ratio, MONOTONE),
    "one": (size_cells.one_sample, ONE_SAMPLE),
} | COMPARATOR_FAMILIES


def measure(family, quick):
    make_cells, tests = FAMILIES[family]
    cells, seed, tables = make_cells(), list(FAMILIES).index(family), []
    default_runs = COMPARATOR_RUNS if family in COMPARATOR_FAMILIES else DEFAULT_RUNS
    for default, runs in [(True, default_runs), (False, OTHER_RUNS)]:
        if chosen := {name: test for name, is_default, test in tests if is_default == default}:
            tables.append(study(chosen, cells, runs, seed, quick).assign(default=default))
    table = pd.concat(tables, ignore_index=True)
    events = {
        name: np.mean([cells[name].sample(i)["event"].sum() for i in range(100)]) for name in table["scenario"].unique()
    }
    table["events"] = table["scenario"].map(events).round().astype(int)
    return table[["scenario", "events", "test", "default", "runs", "rejections", "failed", "warned"]]


if __name__ == "__main__":
    args = options(__doc__, FAMILIES)
    for family in args.only:
        table = measure(family, args.quick)
        print(f"{family}: {len(table)} rates, phtests {phtests.__version__}", flush=True)
        if not args.quick:
            RESULTS.mkdir(exist_ok=True)
            table.to_csv(RESULTS / f"size-{family}.csv", index=False)
