"""Data and lists that several test modules use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.text import Text
from pytest import approx
from sklearn.base import clone

import phtests
from phtests import weights
from phtests._counts.table import tabulate
from phtests._input.groups import read_groups
from phtests.simulate import PiecewiseExponential, Trial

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
    phtests.LinWangTest(),
    phtests.SupremumLogRankTest(),
    phtests.YangPrenticeTest(**FEW),
    phtests.PairsTrendTest(null="relabel", **FEW),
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


ONE, COUNT, KM = (lambda t, y, s: 1), (lambda t, y, s: y), (lambda t, y, s: s)


def table_of(time, event, group, **extras):
    return tabulate(read_groups(time, event, group, **extras))


FORMULA = {"formula": "x + y + group"}


def shuffled(d):
    return d.sample(frac=1, random_state=0).set_axis(np.arange(len(d)) % 5)


def statistics(fitted):
    return [*fitted.result_.summary["statistic"], fitted.statistic_]


def raw(test, d, covariates=("x", "y", "group"), **extras):
    return approx(statistics(clone(test).fit("time", "event", list(covariates), data=d, **extras)), rel=1e-5, abs=1e-8)


def drawn_text(axes):
    assert all(isinstance(ax, Axes) for ax in np.ravel(axes))
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()  # fails if "$5_$" is read as mathematics
    return " ".join(text.get_text() for text in figure.findobj(Text))


def awkward():
    d = random_frame(0)
    return d.assign(group=d["group"].map({0: "_control", 1: "$5_$"})).rename(
        columns={"time": "$t_$", "x": "<b>$x_$</b>"}
    )


ALL_TESTS = [*TWO_GROUP_TESTS, *COX_TESTS, phtests.IncreasingFailureRateTest(**FEW)]


ALL_WEIGHTS = [getattr(weights, kind)() for kind in weights.__all__ if kind != "Weight"]


def fit(test, d, **extras):
    if isinstance(test, phtests.YangPrenticeTest):  # it takes neither
        extras = {key: value for key, value in extras.items() if key not in ("strata", "entry")}
    if isinstance(test, phtests.IncreasingFailureRateTest):
        return clone(test).fit("time", "event", data=d, **{k: v for k, v in extras.items() if k != "strata"})
    return clone(test).fit(
        "time", "event", ["x", "group"] if isinstance(test, phtests.CoxTest) else "group", data=d, **extras
    )


def answer(test, d, **extras):
    fitted = fit(test, d, **extras)
    return approx((fitted.statistic_, fitted.p_value_), rel=1e-6)


def stepped_trial(rates, n=500, breaks=(0.35, 1.0)):
    d = Trial([1.0, PiecewiseExponential(rates, breaks)], n, censoring=0.1).sample(0)
    return d.assign(noise=np.random.default_rng(0).normal(size=len(d)))


def observed(rng, x, early, late=None):
    """Log hazards `early` before time 0.5 and `late` after it, with uniform censoring."""
    first, total = np.exp(early - np.median(early)), rng.exponential(size=len(x))
    second = first if late is None else np.exp(late - np.median(early))
    life, end = (
        np.where(total < first / 2, total / first, 0.5 + (total - first / 2) / second),
        rng.uniform(0, 6, len(x)),
    )
    return x.assign(time=np.minimum(life, end), event=(life <= end) * 1)


def patients(n=400):
    """A correct model, with a column of each kind."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(60, 10, n).round(1), "arm": rng.integers(2, size=n), "id": np.arange(n)})
    x = x.assign(stage=rng.integers(1, 5, n), site=rng.choice(list("abc"), n), flag=rng.random(n) < 0.4)
    x["dose"] = rng.uniform(0.5, 3, n)
    return observed(rng, x, 0.04 * x["age"] + 0.5 * x["arm"] + 0.5 * (x["site"] == "b") + 0.5 * x["flag"])


def survival(model, rows, **extras):
    return model.predict_survival_function(rows, [1], **extras).to_numpy().ravel()


def ratio(model, term, **options):
    return model.hazard_ratio(term, [1], **options)["hazard_ratio"].iloc[0]
