"""Data with a known reason, or none, for a Cox model to fail. Each maker returns a frame and the extras of `fit`."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special


def observe(rng, x, early, late=None, censoring=6.0, **extras):
    """Log hazards `early` before time 0.5 and `late` after it, with uniform censoring."""
    first = np.exp(early - np.median(early))
    second = first if late is None else np.exp(late - np.median(early))
    total = rng.exponential(size=len(x))
    life = np.where(total < first / 2, total / first, 0.5 + (total - first / 2) / second)
    end = rng.uniform(0, censoring, len(x))
    return x.assign(time=np.minimum(life, end), event=(life <= end) * 1), extras


def normals(rng, n, p, correlation=0.0):
    z = np.sqrt(1 - correlation) * rng.normal(size=(n, p)) + np.sqrt(correlation) * rng.normal(size=(n, 1))
    return pd.DataFrame(z).add_prefix("x")


def effects(x):
    return x.iloc[:, :3] @ [0.5, -0.3, 0.2]


def plain(rng, n=400, p=10, correlation=0.0, censoring=3.0):
    return observe(rng, x := normals(rng, n, p, correlation), effects(x), censoring=censoring)


def rare(rng, n=400, p=8, prevalence=0.025):
    x = pd.DataFrame({f"x{j}": rng.permutation(np.arange(n) < prevalence * n) * 1.0 for j in range(p)})
    return observe(rng, x, effects(x), censoring=3.0)


def skewed(rng, n=400, p=5, spread=1.5):
    x = np.exp(spread * normals(rng, n, p))
    return observe(rng, x, effects(x) / (2 * np.exp(spread**2)), censoring=3.0)


def mixed(rng, n=600):
    x = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n).round(),
            "stage": pd.Categorical(rng.choice(list("ABCD"), n, p=[0.45, 0.3, 0.18, 0.07])),
            "nodes": rng.negative_binomial(0.6, 0.15, n),
            "arm": rng.integers(2, size=n),
            "diabetes": (rng.random(n) < 0.08) * 1,
        }
    )
    return observe(
        rng, x, 0.03 * x["age"] + 0.3 * x["stage"].cat.codes + 0.05 * x["nodes"] - 0.4 * x["arm"], censoring=2.0
    )


def whole_months(rng, n=7000, rate=0.08):
    a, b = rng.integers(0, 2, n), rng.normal(size=n)
    life, end = np.ceil(rng.exponential(size=n) / np.exp(2 * a - 1 + 1.2 * b) / rate), rng.integers(1, 6 / rate + 1, n)
    return pd.DataFrame({"a": a, "b": b, "time": np.minimum(life, end), "event": (life <= end) * 1}), {}


def recurrent(rng, subjects=200):
    x, rows = normals(rng, subjects, 2).assign(arm=np.arange(subjects) % 2), []
    # A random trend in each subject's rate leaves the mean rates proportional.
    for i, count in enumerate(rng.poisson(3 * rng.gamma(1, size=subjects) * np.exp(0.3 * x["x0"] - 0.3 * x["arm"]))):
        edges = np.r_[0, np.sort(rng.random(count) if i % 3 == 0 else rng.beta(*rng.permutation([1, 2]), count)), 1]
        rows += [(i, a, b, b < 1) for a, b in pairwise(edges)]
    d = pd.DataFrame(rows, columns=["id", "start", "time", "event"]).join(x, on="id")
    return d.drop(columns=["id", "start"]), {"entry": d["start"], "cluster": d["id"]}


def propensity(rng, n=600):
    x = normals(rng, n, 4)
    chance = special.expit(0.8 * x["x1"])
    x["x0"] = (rng.random(n) < chance) * 1.0
    return observe(rng, x, effects(x), censoring=3.0, sample_weight=1 / np.where(x["x0"], chance, 1 - chance))


def log_marker(rng, n=600, slope=0.9, spread=1.0):
    x = pd.DataFrame({"marker": np.exp(spread * rng.normal(size=n)), "arm": rng.integers(0, 2, n)})
    return observe(rng, x, slope * np.log(x["marker"]) - 0.4 * x["arm"])


def bent(rng, shape, n=600):
    x = pd.DataFrame({"marker": rng.normal(size=n), "arm": rng.integers(0, 2, n), "other": rng.normal(size=n)})
    return observe(rng, x, shape(x["marker"]) - 0.4 * x["arm"] + 0.3 * x["other"])


def counts(rng, n=800):
    x = pd.DataFrame({"marker": rng.negative_binomial(0.5, 0.08, n), "arm": rng.integers(0, 2, n)})
    return observe(rng, x, 0.7 * np.log1p(x["marker"]) - 0.4 * x["arm"])


def binary_product(rng, n=1000):
    x = pd.DataFrame({"a": rng.integers(0, 2, n), "b": rng.integers(0, 2, n)})
    return observe(rng, x, 2.0 * x["a"] * x["b"])


def treated_product(rng, n=800):
    x = normals(rng, n, 6, 0.3).assign(a=rng.integers(0, 2, n)).rename(columns={"x5": "b"})
    return observe(rng, x, effects(x) + 0.8 * x["a"] * x["b"])


def step(rng, correlation, n=1500, size=0.6):
    x = normals(rng, n, 4, correlation)
    steady = 0.2 * (x["x1"] - x["x2"])
    return observe(rng, x, steady + size * x["x0"], steady)


def drift(rng, correlation, n=2000):
    from phtests.simulate import CoxScenario

    return CoxScenario([0.5, 0.3, 0, 0, 0], [0.8, 0, 0, 0, 0], n, correlation=correlation, censoring=0.5).sample(
        rng
    ), {}


def delayed(rng, n=800):
    x = normals(rng, n, 4, 0.3)
    x["x0"] = (x["x0"] > 0) * 1.0
    steady = 0.4 * x["x1"] - 0.3 * x["x2"]
    return observe(rng, x, steady, steady - 0.7 * x["x0"])


def curve_and_step(rng, n=1000):
    x = pd.DataFrame({"x0": rng.integers(0, 2, n), "marker": np.exp(rng.normal(size=n)), "other": rng.normal(size=n)})
    steady = 0.8 * np.log(x["marker"]) + 0.3 * x["other"]
    return observe(rng, x, steady + 0.9 * x["x0"], steady)


CORRECT = {
    "10 normal covariates, 400 rows": plain,
    "the same, correlated 0.7": partial(plain, correlation=0.7),
    "30 covariates, 400 rows": partial(plain, p=30),
    "5 covariates, 60 events": partial(plain, n=300, p=5, censoring=0.4),
    "8 covariates of 2.5% prevalence": rare,
    "6 of 5% prevalence, 200 rows": partial(rare, n=200, p=6, prevalence=0.05),
    "5 very skewed covariates": skewed,
    "a registry's mix of types": mixed,
    "whole months, 7,000 rows": whole_months,
    "whole years, 100,000 rows": partial(whole_months, n=100_000, rate=0.5),
    "recurrent events": recurrent,
    "inverse-probability weights": propensity,
}
WRONG_FORM = {
    "log of a skewed marker": (log_marker, "marker"),
    "log of a very skewed one, 5,000 rows": (partial(log_marker, n=5000, slope=0.6, spread=2.0), "marker"),
    "log of a count with many zeros": (counts, "marker"),
    "U shape": (partial(bent, shape=lambda x: 0.6 * x + 0.5 * x**2), "marker"),
    "U shape, 20,000 rows": (partial(bent, shape=lambda x: 0.6 * x + 0.5 * x**2, n=20_000), "marker"),
    "threshold": (partial(bent, shape=lambda x: 1.3 * np.maximum(x - 0.3, 0)), "marker"),
    "product of two flags": (binary_product, ("a", "b")),
    "treatment × covariate, among 7": (treated_product, ("a", "b")),
}
ONE_VIOLATION = {
    **{f"step, correlation {r}": partial(step, correlation=r) for r in (0.0, 0.7, 0.8)},
    "small step, 500 rows": partial(step, correlation=0.3, n=500, size=0.35),
    **{f"drift, correlation {r}": partial(drift, correlation=r) for r in (0.0, 0.5, 0.8)},
    "delayed effect of a flag": delayed,
    "step beside a wrong form": curve_and_step,
}
