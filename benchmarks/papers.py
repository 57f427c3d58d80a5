"""The source papers' simulation tables under their own calibrations: ours, with theirs in brackets.

A star marks a cell more than 3.3 standard errors from the paper's, which chance gives once in a thousand cells.
"""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import options, partitioned_limit, percent, publish, repeat, study, wide

import phtests
from phtests import simulate, weights

PUBLISHED = Path(__file__).parent / "published"


def beside(ours, theirs, our_runs, their_runs):
    pooled = (ours * our_runs + theirs * their_runs + 1) / (our_runs + their_runs + 2)
    far = abs(ours - theirs) > 3.3 * np.sqrt(pooled * (1 - pooled) * (1 / our_runs + 1 / their_runs))
    return f"{100 * ours:.1f} ({100 * theirs:.1f})" + "★" * bool(far)


def liu_yin_misprints(quick):
    """The settings that the paper's numbers do match, where those that it states do not."""
    published = pd.read_csv(PUBLISHED / "liu-yin-2016.csv", dtype={"case": str}).query("n == 50 and censored == 1")
    printed = published.set_index(["case", "test"])["percent"] / 100
    case = {name: simulate.scenario(f"liu-yin-{name}", n=50) for name in published["case"].unique()}
    designs = {"3d with h5 for h6": replace(case["3d"], arms=[*list(case["3d"].arms.values())[:2], case["2e"].arms[1]])}
    for name, donor in {"4.2": "4.7", "4.3": "4.7", "4.5": "4.7", "4.6": "4.7", "4.8": "4.1", "4.9": "4.1"}.items():
        designs[f"{name} with the censoring of {donor}"] = replace(case[name], censoring=case[donor].censoring)
    tests = {"LR": phtests.WeightedLogRankTest(), "GW": phtests.WeightedLogRankTest("wilcoxon")}
    table = study(tests, designs, 1000, 10, quick)
    table["cell"] = [beside(r.rate, printed[r.scenario.split()[0], r.test], r.runs, 2000) for r in table.itertuples()]
    publish("liu-yin-misprints", wide(table, "cell"), quick)


def liu_yin(quick):
    named = {"LR": weights.LogRank(), "GW": weights.Gehan(), "PP": weights.PetoPeto()}
    tests = {name: phtests.WeightedLogRankTest(weight) for name, weight in named.items()}
    tests["QS"] = phtests.TwoStageTest(null="permutation", n_resamples=199)
    tests |= {
        f"SUP-{name}": phtests.PartitionedLogRankTest(w, "bootstrap", n_resamples=99) for name, w in named.items()
    }
    tests |= {f"SUP-{name}*": functools.partial(partitioned_limit, weight=w) for name, w in named.items()}
    published = pd.read_csv(PUBLISHED / "liu-yin-2016.csv", dtype={"case": str})
    for number, table in published.groupby("table"):
        table = table.assign(scenario=[f"{r.case}, n = {r.n}{', censored' * r.censored}" for r in table.itertuples()])
        designs = {
            r.scenario: simulate.scenario(f"liu-yin-{r.case}", n=r.n, censored=r.censored) for r in table.itertuples()
        }
        chosen = {name: tests[name] for name in table["test"].unique()}
        both = study(chosen, designs, 1000, number, quick).merge(table, on=["scenario", "test"])
        assert both["failed"].sum() <= 0.001 * both["runs"].sum(), both["error"].max()
        both["cell"] = [
            beside(r.rate, r.percent / 100, r.runs, 10_000 if "*" in r.test else 2000) for r in both.itertuples()
        ]
        publish(f"liu-yin-{number}", wide(both, "cell"), quick)


@functools.cache
def minorant_null(n, scaling, theta):
    null = "exponential" if theta else "limit"
    test = phtests.MonotoneHazardRatioTest(scaling=scaling, null=null, theta=theta, random_state=n, progress=False)
    return test.fit(np.arange(2 * n), None, np.arange(2 * n) % 2).result_.null_distribution


def minorant_statistics(design, rng):
    d, found = design.draw(rng), {}
    for scaling in ("relative", "increment"):
        test = phtests.MonotoneHazardRatioTest(scaling=scaling, null="limit", n_resamples=1, random_state=0)
        try:
            found[scaling] = test.fit(d["time"], d["event"], d["group"]).statistic_
        except phtests.NotEstimableError:
            found[scaling] = 0.0  # the paper's maximum over no points
    return found


def sahoo_sengupta(quick):
    published = pd.read_csv(PUBLISHED / "sahoo-sengupta-2017.csv").fillna(0)
    published = published[published["n"] == 50] if quick else published
    for number, table in published.groupby("table"):
        rows = {}
        for seed, ((theta, delta, phi, n), cells) in enumerate(
            table.groupby(["theta", "delta", "phi", "n"], sort=False)
        ):
            settings = {name: value for name, value in {"theta": theta, "delta": delta, "phi": phi}.items() if value}
            row = rows.setdefault(", ".join(f"{name} {value:g}" for name, value in settings.items()) or "limit", {})
            if number > 2:
                kind = "censored" if phi else "weibull" if delta else "proportional"
                design = simulate.scenario(f"sahoo-sengupta-{kind}", n=round(n / (1 - phi)), **settings)
                found = repeat(functools.partial(minorant_statistics, design), 2000, 1000 * number + seed, quick)
            for cell in cells.itertuples():
                if number <= 2:  # a cut-off is compared by how often our null passes theirs
                    null = minorant_null(n, cell.scaling, theta or None)
                    star = "★" * ("★" in beside(np.mean(null > cell.value), 0.05, len(null), 10_000))
                    row[f"n = {n}"] = f"{np.quantile(null, 0.95):.4f} ({cell.value:.4f}){star}"
                else:
                    cutoff = np.quantile(
                        minorant_null(n, cell.scaling, 0.25 if cell.scaling == "relative" else 2.0), 0.95
                    )
                    row[f"{cell.scaling}, {n}"] = beside(
                        (found[cell.scaling] > cutoff).mean(), cell.value, len(found), 10_000
                    )
        frame = pd.DataFrame(rows).T.rename_axis("setting")
        publish(f"sahoo-sengupta-{number}", frame[sorted(frame, key=lambda name: name.startswith("increment"))], quick)


def xu(quick):
    frailty = {f"ψ = {psi:g}": phtests.WeightedLogRankTest(weights.InverseGaussianFrailty(psi)) for psi in (0.01, 1, 5)}
    tables = []
    for seed, (name, exponents) in enumerate({"early": (1, 0), "middle": (1, 1), "late": (0, 1)}.items()):
        matched = phtests.WeightedLogRankTest(weights.FlemingHarrington(*exponents))
        tests = {"log-rank": phtests.WeightedLogRankTest(), **frailty, "Fleming-Harrington": matched}
        tables.append(study(tests, {name: f"xu-{name}"}, 2000, 20 + seed, quick))
    publish("xu", wide(pd.concat(tables)).apply(percent), quick)

    grid = {
        f"ψ = {psi:g}": phtests.WeightedLogRankTest(weights.InverseGaussianFrailty(psi))
        for psi in (0.01, 0.05, 0.25, 1, 5)
    }
    designs = {
        f"variance {variance:g} (ψ = {0.5 / variance:g})": simulate.Trial(
            [simulate.InverseGaussianFrailty(1.0, variance, ratio) for ratio in (1, 1.4)], 250
        )
        for variance in (0.5, 2, 10)
    }
    publish(
        "xu-psi",
        wide(study({"log-rank": phtests.WeightedLogRankTest(), **grid}, designs, 3000, 30, quick)).apply(percent),
        quick,
    )


def approaching(design, gamma, rng):
    d, test = design.draw(rng), phtests.BagdonaviciusLevulieneTest()
    result = test.fit(d["time"], d["event"], d["x0"]).result_
    return {"simulated": result.p_value <= 0.05, "formula": result.power(gamma)}


def bagdonavicius_levuliene(quick):
    rows = {}
    for seed, (n, c) in enumerate((n, c) for n in (200, 2000, 8000)[: 1 if quick else None] for c in (-16, 8, 16)):
        gamma = c / np.sqrt(n)
        design, null = (simulate.scenario("bagdonavicius-levuliene", n=n, gamma=value) for value in (gamma, 0.0))
        simulated = repeat(functools.partial(approaching, design, gamma), 1000, 40 + seed, quick)["simulated"].mean()
        formula = repeat(functools.partial(approaching, null, gamma), 50, 60 + seed, quick)["formula"].mean()
        rows[f"n = {n}, c = {c}, γ = {gamma:.2f}"] = {"formula": formula, "simulated": simulated}
    publish("bagdonavicius-levuliene", pd.DataFrame(rows).T.rename_axis("setting").apply(percent), quick)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (liu_yin, liu_yin_misprints, sahoo_sengupta, xu, bagdonavicius_levuliene)}
    args = options(__doc__, parts)
    for name in args.only:
        parts[name](args.quick)
