"""Whether every figure and sentence in the reports of `check` is true, on generated data and real cohorts.

Each study is checked as a formula, as dummies and under a penalty. `audit_rules` judges each report from the raw rows,
and `audit_fit` recomputes its hazard ratios. The script prints each fault, and fails if there is one.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from audit_rules import Audit, Study, changed_by_penalty
from common import publish
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from lifelines.datasets import load_rossi, load_stanford_heart_transplants

import phtests

PENALTY = {"penalizer": 0.03, "l1_ratio": 0.5}


def lifetimes(rng, early, late=None, cut=0.4):
    """Follow-up under these log hazards before and after the cut."""
    early, late = np.exp(early), np.exp(early if late is None else late)
    draw, end = rng.exponential(size=len(early)), rng.uniform(0.2, 4, len(early))
    life = np.where(draw < cut * early, draw / early, cut + (draw - cut * early) / late)
    return {"time": np.minimum(life, end), "event": life <= end}


def generated(seed, n=1200):
    """A study for each kind of cause, and for each rule that needs a special design."""
    rng = np.random.default_rng([33, seed])
    arm, x, site = rng.integers(2, size=n), rng.normal(size=n), rng.choice(3, n, p=[0.5, 0.35, 0.15])
    marker = rng.lognormal(size=n)
    base = pd.DataFrame({"arm": arm, "x": x, "site": pd.Categorical.from_codes(site, ["north", "south", "west"])})

    def study(early, late=None, **columns):
        return Study(base.assign(**columns, **lifetimes(rng, early, late)))

    fee, usual = 30 + 50 * arm + 10 * rng.normal(size=n), 0.5 * arm + 0.4 * x
    studies = {
        "proportional": study(usual),
        "fading": study(usual + 0.8 * arm, 0.4 * x),
        "levels that differ": study(np.array([0, 1.5, -0.7])[site], np.array([0, 0.3, 0.6])[site]),
        "curve": study(usual + 0.3 * x**2),
        "skewed": study(usual - 0.6 * np.log(marker), usual, marker=marker),
        "interaction": study(usual + 0.6 * arm * x),
        "interaction without overlap": study(usual + (fee - 55) * (0.05 - 0.08 * arm), fee=fee),
        "near copy": study(usual + 0.5 * x, 0.5 * arm, copy=x + rng.normal(0, 0.02, n)),
        "frailty": study(1.5 * arm + x + 0.8 * (site == 1) + np.log(rng.gamma(0.5, 2, n))),
        "code for unknown": study(usual, x=np.where(np.arange(n) < 6, 999, x)),
    }
    fading = studies["fading"].frame
    late = fading.assign(start=rng.uniform(0.05, 0.5, n)).query("start < time")
    by_month = fading.assign(time=np.ceil(12 * fading["time"]))
    sets = [
        fading.loc[[case, *rng.choice(later, 3, replace=False)]].assign(time=time, event=[1, 0, 0, 0], set=case)
        for case, time in fading.query("event")["time"].head(300).items()
        if len(later := fading.index[fading["time"] > time]) >= 3
    ]
    return studies | {
        "late entry": Study(late),
        "whole months": Study(by_month),
        "strata": Study(fading, strata="site"),
        "matched sets": Study(pd.concat(sets, ignore_index=True), strata="set", has_population=False),
    }


def bundled():
    rotterdam = phtests.datasets.load_rotterdam().assign(event=lambda d: d["event"] > 0)
    columns = ["time", "event", "age", "meno", "size", "grade", "nodes", "pgr", "er", "chemo"]
    heart = load_stanford_heart_transplants().rename(columns={"stop": "time"})
    return {
        "rossi": Study(load_rossi().rename(columns={"week": "time", "arrest": "event"})),
        "heart transplants": Study(heart, has_population=False),
        "rotterdam": Study(rotterdam[columns].astype({"size": "category"})),
    }


def read_cohort(path):
    """A file with the columns time and event. Text columns, and those whose names start with fac_, are categories."""
    frame = pd.read_csv(path)
    factors = [name for name in frame if name.startswith("fac_") or not pd.api.types.is_numeric_dtype(frame[name])]
    return Study(frame.assign(**{name: pd.Categorical(frame[name].astype(str)) for name in factors}))


def audited(study, formula=None, **penalty):
    frame, strata = study.frame, study.strata
    if "id" in frame:
        model = CoxTimeVaryingFitter(**penalty).fit(frame, "event", "start", "time", id_col="id", formula=formula)
    else:
        entry = "start" if "start" in frame else None
        model = CoxPHFitter(**penalty).fit(frame, "time", "event", entry_col=entry, strata=strata, formula=formula)
    return Audit(study, model, phtests.check(model, frame, random_state=0, n_resamples=999, progress=False))


def three_ways(study):
    """Each way's audit and its faults."""
    factors = list(study.frame[study.covariates].select_dtypes("category"))
    frame = pd.get_dummies(study.frame, columns=factors, drop_first=True, dtype=float)
    as_dummies = Study(frame, study.strata, study.has_population)
    formula, dummies = audited(study, " + ".join(study.covariates)), audited(as_dummies)
    penalty = audited(as_dummies, **PENALTY)
    return {
        "formula": (formula, formula.faults()),
        "dummies": (dummies, dummies.faults()),
        "penalty": (penalty, [*penalty.faults(), *changed_by_penalty(dummies, penalty)]),
    }


def summarise(name, study):
    ways = three_ways(study)
    for way, (_, faults) in ways.items():
        for rule, detail in faults:
            print(f"{name}, {way}: {rule}: {detail}", flush=True)
    audits = [audit for audit, _ in ways.values()]
    print(f"{name}: {' '.join(['audited.', *audits[0].report._suspicions])}", file=sys.stderr, flush=True)
    recomputed = pd.concat([audit.recomputed for audit in audits])
    return {
        "records": sum(len(audit.records) for audit in audits),
        "withheld": sum(len(audit.records) - len(audit.admitted) for audit in audits),
        "ratios recomputed": len(recomputed),
        "within the plain 95% CI": int((recomputed["difference"].abs() <= 1.96 * recomputed["error"]).sum()),
        "suspicions": len(audits[0].report._suspicions),
        "faults": sum(len(faults) for _, faults in ways.values()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small studies, to check the script; writes nothing")
    parser.add_argument("--cohorts", type=Path, help="a folder of .csv or .csv.gz files, with time and event columns")
    parser.add_argument("--only", nargs="+", help="the names of the studies to run; writes nothing")
    parser.add_argument("--seed", type=int, default=0, help="of the generated studies")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    studies = generated(arguments.seed) | bundled()
    if arguments.cohorts:
        cohorts = {path.name.partition(".csv")[0]: read_cohort(path) for path in arguments.cohorts.glob("*.csv*")}
        studies |= dict(sorted(cohorts.items(), key=lambda item: item[1].frame.size))
    names = arguments.only or (["fading", "rossi"] if arguments.quick else studies)
    table = pd.DataFrame({name: summarise(name, studies[name]) for name in names}).T
    table.loc["all"] = table.sum()
    publish("check-audit", table.rename_axis("study"), arguments.quick or bool(arguments.only))
    sys.exit(int(table.loc["all", "faults"] > 0))


if __name__ == "__main__":
    main()
