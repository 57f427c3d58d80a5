"""phtests beside its peers, from the user's data to the result. A peer's answer must agree before it is timed.

Optional peers: the PyPI package survival, and R with survival, coin and mets.
"""

import importlib.util
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import options, publish
from lifelines import CoxPHFitter
from lifelines.statistics import multivariate_logrank_test
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from timing import medians, once, peak_bytes, sample, seconds

import phtests

ROWS = []


def record(job, ours, peers, target):
    """`target` is the least speed-up over the fastest peer that is aimed for."""
    row = {"job": job, "phtests": seconds(ours), "peers": ", ".join(f"{n} {seconds(t)}" for n, t in peers.items())}
    if peers:
        ratio = min(peers.values()) / ours
        row |= {"speed-up": f"{ratio:.2f}×", "target": f"{target:.2g}×", "met": "yes" if ratio >= target else "**no**"}
    ROWS.append(row)
    print(row, flush=True)


def race(ours, peers, repeats, tolerance=1e-6):
    """Our median time and the peers', for calls that return the same statistic."""
    expected = ours()
    for name, call in peers.items():
        np.testing.assert_allclose(call(), expected, rtol=tolerance, err_msg=name)
    own, *others = medians([ours, *peers.values()], repeats)
    return own, dict(zip(peers, others, strict=True))


def r_peer(name, job, d, expected, repeats, **tolerance):
    output = ""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            d.to_numpy(float).T.tofile(path := Path(folder) / "data")
            command = ["Rscript", Path(__file__).with_name("peers.R"), job, path, ",".join(d.columns), str(repeats)]
            output = subprocess.check_output(command, text=True)
    if not output.strip():
        print(f"skipped: {name} is not installed")
        return {}
    elapsed, *answer = map(float, output.split())
    np.testing.assert_allclose(answer, expected, err_msg=name, **tolerance)
    return {name: elapsed}


def cox(n, repeats):
    d = sample(n).drop(columns="group")
    columns = list(d.columns[2:])
    fitting, model = once(lambda: CoxPHFitter().fit(d, "time", "event"))

    def ours():
        return phtests.SchoenfeldTest().fit_model(model, d).statistic_

    peers = {}
    if importlib.util.find_spec("survival"):
        import survival

        fit = survival.coxph(f"Surv(time, event) ~ {' + '.join(columns)}", data=d, timefix=False)
        peers["survival (Rust)"] = lambda: survival.cox_zph(fit).table[-1]["chisq"]
    else:
        print("skipped: survival (Rust) is not installed")
    own, others = race(ours, peers, repeats, 1e-4)  # the peers stop iterating sooner
    record(f"Schoenfeld, {n:,} rows", own, others | r_peer("R", "zph", d, ours(), repeats, rtol=1e-4), 3)
    share = peak_bytes(ours) / d[columns].to_numpy().nbytes
    ROWS.append(
        {
            "job": "its extra memory, over the covariates'",
            "phtests": f"{share:.2f}×",
            "target": "under 4×",
            "met": "yes" if share < 4 else "**no**",
        }
    )

    crossing = phtests.BagdonaviciusLevulieneTest().fit_model(model, d)
    mine, other = medians([lambda: crossing.fit_model(model, d), ours], repeats)
    record(f"Bagdonavičius-Levulienė, {n:,} rows", mine, {"our Schoenfeld": other}, 0.5)
    whole = once(lambda: phtests.SchoenfeldTest().fit("time", "event", columns, data=d))[0]
    record(f"`fit` on raw covariates, {n:,} rows", whole, {"lifelines' fit alone": fitting}, 1)
    return d, model, fitting


def logrank(n, repeats, target):
    d = sample(n, 0)
    t, e, g = (d[name].to_numpy() for name in d)

    def by_scipy():
        return (
            stats.logrank(*(stats.CensoredData.right_censored(t[g == k], e[g == k] == 0) for k in (0, 1))).statistic
            ** 2
        )

    peers = {
        "statsmodels": lambda: survdiff(t, e, g)[0],
        "scipy": by_scipy,
        "lifelines": lambda: multivariate_logrank_test(t, g, e).test_statistic,
    }
    own, others = race(lambda: phtests.WeightedLogRankTest().fit(t, e, g).statistic_, peers, repeats)
    if target == 1:
        record(f"log-rank, {n:,} rows", own, {"scipy": others.pop("scipy")}, 1)
        record("the same, against the others (no target)", own, others, 0)
        ROWS[-1] |= {"target": "", "met": ""}
    else:
        record(f"log-rank, {n:,} rows", own, others, target)


def resampling(n, repeats):
    d = sample(n)
    arrays, both_cores = [d[name].to_numpy() for name in ("time", "event", "group")], {"n_jobs": -1, "random_state": 0}
    # coin permutes the plain log-rank test, so that is the answer to compare.
    permuted = phtests.WeightedLogRankTest(null="permutation", **both_cores).fit(*arrays).p_value_
    coin = r_peer("R coin", "coin", d, permuted, repeats, atol=0.03)
    tests = [
        phtests.PartitionedLogRankTest(**both_cores),
        phtests.MonotoneHazardRatioTest(**both_cores),
        phtests.PartitionedLogRankTest(phtests.weights.PetoPeto(), **both_cores),
        phtests.PartitionedLogRankTest(lambda table: np.cumprod(1 - table.events / table.at_risk), **both_cores),
    ]
    calls = [lambda test=test: test.fit(*arrays).statistic_ for test in tests]
    np.testing.assert_allclose(*[call() for call in calls][2:])
    partitioned, monotone, built_in, users = medians(calls, 3 * repeats)
    record(f"partitioned, {n:,} rows, 9,999 resamples", partitioned, coin, 1 / 1.5)
    record("monotone, the same", monotone, coin, 1 / 3)
    record("partitioned with a user's weight", users, {"built-in": built_in}, 1 / 1.1)

    covariates = d.drop(columns="group")
    model = CoxPHFitter().fit(covariates, "time", "event")
    process = phtests.ScoreProcessTest(n_resamples=1000, **both_cores).fit_model(model, covariates)
    mets = r_peer("R mets", "mets", d, process.result_.summary["p_value"], repeats, atol=0.1)
    record(
        f"score process, {n:,} rows, 1,000 draws",
        medians([lambda: process.fit_model(model, covariates)], 3 * repeats)[0],
        mets,
        5,
    )

    reports = [lambda: phtests.check(model, covariates), lambda: phtests.compare(*arrays)]
    medians(reports, 1)
    for name, elapsed in zip(("check", "compare"), medians(reports, repeats), strict=True):
        record(f"`{name}`, {n:,} rows", elapsed, {"one second:": 1.0}, 1)


def large_reports(d, model, fitting):
    elapsed = once(lambda: phtests.check(model, d, progress=False))[0]
    record(f"`check`, {len(d):,} rows", elapsed, {"lifelines' fit": fitting}, 1)
    arms = sample(len(d), 0)
    fitting = once(lambda: CoxPHFitter().fit(arms, "time", "event"))[0]
    elapsed = once(lambda: phtests.compare("time", "event", "group", data=arms, progress=False))[0]
    record(f"`compare`, {len(d):,} rows", elapsed, {"lifelines' fit of the group": fitting}, 1)


if __name__ == "__main__":
    quick = options(__doc__).quick
    resampling(*(200, 1) if quick else (1000, 7))
    logrank(1000, 3 if quick else 101, 1)
    logrank(*(6000, 1) if quick else (10**6, 7), 3)
    if not quick:
        cox(10**5, 7)
    large_reports(*cox(*(2000, 1) if quick else (10**6, 3)))
    publish("speed", pd.DataFrame(ROWS), quick)
