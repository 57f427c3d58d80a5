"""Data and lists that several test modules use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import phtests

FOLDER = Path(__file__).parent / "reference"
R = json.loads((FOLDER / "reference.json").read_text())
FEW = {"n_resamples": 99, "random_state": 0}

TWO_GROUP_TESTS = [
    phtests.WeightedLogRankTest(phtests.weights.FlemingHarrington(1, 1)),
    phtests.WeightedLogRankTest(null="permutation", **FEW),
    phtests.PartitionedLogRankTest(phtests.weights.PetoPeto(), **FEW),
    phtests.PartitionedLogRankTest(phtests.weights.Gehan(), null="bootstrap", **FEW),
    phtests.MaxComboTest(),
    phtests.TwoStageTest(**FEW),
    phtests.RMSTTest(null="relabel", **FEW),
    phtests.GillSchumacherTest(null="relabel", **FEW),
    phtests.CumulativeHazardRatioTest(),
    phtests.MonotoneHazardRatioTest(**FEW),
]
COX_TESTS = [
    phtests.SchoenfeldTest(),
    phtests.BagdonaviciusLevulieneTest(baseline="mean"),
    phtests.ScoreProcessTest(**FEW),
]


def name(test):
    return f"{type(test).__name__}-{getattr(test, 'null', '')}"


def load(name):
    path = FOLDER / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else getattr(phtests.datasets, f"load_{name}")()


def run(test, data, **extras):
    """The result of a group test on a frame, or on a data set by name."""
    return test.fit("time", "event", "group", data=load(data) if isinstance(data, str) else data, **extras).result_


def random_frame(seed, n=120, groups=2, ties=True):
    """Censored times with every optional column."""
    rng = np.random.default_rng(seed)
    group, x = rng.permutation(np.arange(n) % groups), rng.normal(size=(n, 2))
    survival, censoring = rng.weibull(1 + 0.4 * group) / np.exp(0.3 * x[:, 0]), rng.exponential(3, n)
    time = np.minimum(survival, censoring)
    time = np.ceil(time * 16) / 16 if ties else time
    return pd.DataFrame(
        {
            "time": time,
            "event": (survival <= censoring).astype(int),
            "group": group,
            "x": x[:, 0],
            "y": x[:, 1],
            "entry": np.floor(time * rng.random(n) * 8) / 16 * (rng.random(n) < 0.5),
            "stratum": rng.integers(3, size=n),
            "count": rng.integers(1, 4, n),
            "fraction": rng.uniform(0.5, 2, n),
            "family": rng.integers(n // 3, size=n),
        }
    )


def within_monte_carlo(p_value, published, resamples=9999, rounding=0.005):
    """Four standard errors of the difference of two simulations, plus the published value's rounding."""
    return abs(p_value - published) <= 4 * np.sqrt(2 * published * (1 - published) / resamples) + rounding
