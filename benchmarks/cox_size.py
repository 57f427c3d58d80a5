"""Error rates of the single Cox tests, and how often they warn. causes.py measures `check`."""

from functools import partial

import numpy as np
import pandas as pd
from cause_settings import CORRECT, plain
from common import options, percent, publish, repeat
from lifelines import CoxPHFitter
from scipy import special

import phtests

N = 400
KINDS = [
    "independent",
    "correlation 0.7",
    "binary and skewed",
    "heavy ties",
    "strata and late entry",
    "100 clusters of 4",
    "inverse-probability weights",
    "ridge penalty 0.1",
]


def sample(kind, p, rng):
    """Hazards are proportional, and about a third of the times are censored."""
    shared = 0.7 if kind in ("correlation 0.7", "ridge penalty 0.1") else 0.0
    x = np.sqrt(shared) * rng.normal(size=(N, 1)) + np.sqrt(1 - shared) * rng.normal(size=(N, p))
    unit, extras = rng.exponential(size=N), {}
    if kind == "binary and skewed":
        x[:, 0], x[:, 1], x[:, 2] = x[:, 0] > 0, x[:, 1] > 1, rng.exponential(size=N)
    elif kind == "100 clusters of 4":  # a Gaussian copula keeps the marginal hazards proportional
        extras["cluster"] = cluster = np.arange(N) // 4
        x = np.sqrt(0.6) * rng.normal(size=(N // 4, p))[cluster] + np.sqrt(0.4) * x
        unit = -special.log_ndtr(np.sqrt(0.6) * rng.normal(size=N // 4)[cluster] + np.sqrt(0.4) * rng.normal(size=N))
    elif kind == "inverse-probability weights":
        chance = special.expit(0.8 * x[:, 1])
        x[:, 0] = rng.random(N) < chance
        extras["sample_weight"] = 1 / np.where(x[:, 0], chance, 1 - chance)
    elif kind == "strata and late entry":
        extras = {"strata": rng.integers(4, size=N), "entry": rng.exponential(0.6, N) * rng.integers(2, size=N)}
        unit *= 0.5 + extras["strata"] / 2
    survival, censoring = unit / np.exp(x[:, :3] @ [0.5, -0.3, 0.2]), rng.exponential(2, N)
    time = np.minimum(survival, censoring) + extras.get("entry", 0)
    time = np.ceil(time * 5) / 5 if kind == "heavy ties" else time
    return pd.DataFrame(x).add_prefix("x").assign(time=time, event=survival < censoring), extras


def single_tests(kind, rng):
    d, extras = sample(kind, 3, rng)
    tests = {
        "Schoenfeld": phtests.SchoenfeldTest(),
        "Bagdonavičius": phtests.BagdonaviciusLevulieneTest(),
        "score process": phtests.ScoreProcessTest(n_resamples=199, random_state=rng),
    }
    if kind.startswith("ridge"):
        model = CoxPHFitter(penalizer=0.1).fit(d, "time", "event")
        results = {name: test.fit_model(model, d).result_ for name, test in tests.items()}
    else:
        results = {
            name: test.fit("time", "event", ["x0", "x1", "x2"], data=d, **extras).result_
            for name, test in tests.items()
        }
    joint = {f"{name}, joint": result.p_value for name, result in results.items()}
    return joint | {f"{name}, first term": result.summary["p_value"].iloc[0] for name, result in results.items()}


HARD = {"5 normal covariates, 400 rows": partial(plain, p=5)} | {
    name: make for name, make in CORRECT.items() if any(word in name for word in ("covariates", "prevalence", "mix"))
}


def hard_case(make, rng):
    d, _ = make(rng)
    tests = {
        "Schoenfeld": phtests.SchoenfeldTest(),
        "score process": phtests.ScoreProcessTest(n_resamples=99, random_state=rng, max_times=100),
        "functional form": phtests.FunctionalFormTest(),
    }
    row, covariates = {}, list(d.columns[:-2])
    for name, test in tests.items():
        if name != "functional form" or (len(covariates) <= 10 and d[covariates].nunique().max() > 2):
            try:
                result = test.fit("time", "event", covariates, data=d).result_
            except phtests.NotEstimableError:  # a rare covariate can separate the events
                continue
            row |= {
                f"{name} rejects": result.p_value <= 0.05,
                f"{name} warns": any("p-value" in n for n in result.notes),
            }
    return row


if __name__ == "__main__":
    args = options(__doc__, ["designs", "covariates"])
    if "designs" in args.only:
        rates = [
            (repeat(partial(single_tests, kind), 3000, seed, args.quick) <= 0.05).mean()
            for seed, kind in enumerate(KINDS)
        ]
        publish("cox-size", pd.DataFrame(rates, pd.Index(KINDS, name="setting")).apply(percent), args.quick)
    if "covariates" in args.only:
        rates = [
            repeat(partial(hard_case, make), 1000, 300 + k, args.quick).astype(float).mean()
            for k, make in enumerate(HARD.values())
        ]
        publish("cox-warnings", pd.DataFrame(rates, pd.Index(HARD, name="setting")).apply(percent), args.quick)
