"""Error rates of the Cox tests and of `check`, and how often `check` ranks the true violation first.

Only the penalised cell needs lifelines' own fit. The others skip it, which changes no result and saves time.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import options, percent, publish, repeat
from lifelines import CoxPHFitter
from scipy import special

import phtests
from phtests._nulls.resampling import Resampler
from phtests.cox._engine.design import read_cox
from phtests.reports.cox_check import diagnose
from phtests.simulate import CoxScenario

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


def prepared(d, extras):
    keywords = [extras.get(name) for name in ("strata", "entry", "sample_weight", "cluster")]
    return read_cox(d["time"], d["event"], d.filter(regex="^x"), *keywords, None)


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
        results = {name: test._test(test._maximise(prepared(d, extras))) for name, test in tests.items()}
    joint = {f"{name}, joint": result.p_value for name, result in results.items()}
    return joint | {f"{name}, first term": result.summary["p_value"].iloc[0] for name, result in results.items()}


def report(data, rng):
    return diagnose(data, 0.05, Resampler(399, int(rng.integers(2**32))), choose_resamples=False)


def any_flag(kind, rng):
    d, extras = sample(kind, 10, rng)
    if kind.startswith("ridge"):
        model = CoxPHFitter(penalizer=0.1).fit(d, "time", "event")
        return {"p": phtests.check(model, d, n_resamples=399, random_state=rng).p_value}
    return {"p": report(prepared(d, extras), rng).p_value}


def ranking(n, correlation, rng):
    d = CoxScenario([0.5, 0.3, 0, 0, 0], [0.8, 0, 0, 0, 0], n, correlation=correlation, censoring=0.5).sample(rng)
    found = report(prepared(d, {}), rng)
    return {
        "ranked first": found.summary.index[0] == "x0",
        "flagged": "x0" in found.violations,
        "an innocent one flagged too": bool(set(found.violations) - {"x0"}),
    }


if __name__ == "__main__":
    args = options(__doc__, ["tests", "check", "ranking"])
    index = pd.Index(KINDS, name="setting")
    if "tests" in args.only:
        rates = [
            (repeat(partial(single_tests, kind), 3000, seed, args.quick) <= 0.05).mean()
            for seed, kind in enumerate(KINDS)
        ]
        publish("cox-size", pd.DataFrame(rates, index).apply(percent), args.quick)
    if "check" in args.only:
        rates = [
            (repeat(partial(any_flag, kind), 1500, 100 + seed, args.quick)["p"] <= 0.05).mean()
            for seed, kind in enumerate(KINDS)
        ]
        publish("check-size", pd.DataFrame({"any term flagged": rates}, index).apply(percent), args.quick)
    if "ranking" in args.only:
        settings = pd.MultiIndex.from_product([[N, 2000], [0.0, 0.5, 0.8]], names=["rows", "correlation"])
        rates = [repeat(partial(ranking, *setting), 300, 200, args.quick).mean() for setting in settings]
        publish("check-ranking", pd.DataFrame(rates, settings).apply(percent), args.quick)
