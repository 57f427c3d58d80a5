"""How often FlexibleCox's 95% intervals cover the truth, for a model chosen beforehand."""

from functools import partial

import numpy as np
import pandas as pd
from common import options, percent, publish, repeat
from scipy import special

import phtests

RUNS, N, CUT, TAU = 2000, 600, 0.5, 1.5
EARLY, LATE, SLOPE = -0.7, 0.2, 0.5  # the arm's log hazard ratios, and that of a skewed covariate's logarithm
KINDS = ["independent rows", "150 clusters of 4", "sampling weights", "strata and late entry", "whole periods"]


def cumulative_hazard(arm, z, time):
    first, second = np.exp(EARLY * arm + SLOPE * z), np.exp(LATE * arm + SLOPE * z)
    return first * np.minimum(time, CUT) + second * np.maximum(time - CUT, 0)


def truth(kind):
    z, mass = np.polynomial.hermite_e.hermegauss(40)
    times = np.arange(0, TAU, 0.25) if kind == "whole periods" else (np.arange(3000) + 0.5) * TAU / 3000
    curves = [mass @ np.exp(-cumulative_hazard(arm, z[:, None], np.append(times, 1.0))) / mass.sum() for arm in (0, 1)]
    difference = curves[1] - curves[0]
    return [
        np.exp(EARLY),
        np.exp(LATE),
        np.exp(SLOPE * np.log(3)),
        curves[1][-1],
        difference[-1],
        TAU * difference[:-1].mean(),
    ]


def sample(kind, rng):
    n = {"sampling weights": 2 * N, "strata and late entry": 2 * N}.get(kind, N)
    arm, z, unit, extras = rng.integers(2, size=n), rng.normal(size=n), rng.exponential(size=n), {}
    d = pd.DataFrame({"id": np.arange(n) // 4, "site": rng.integers(3, size=n)})
    if kind == "150 clusters of 4":  # a Gaussian copula leaves each row's own law as it is
        arm, extras = arm[d["id"]], {"cluster": "id"}
        unit = -special.log_ndtr(np.sqrt(0.5) * (rng.normal(size=n)[d["id"]] + rng.normal(size=n)))
    at_cut = cumulative_hazard(arm, z, CUT)
    life = np.where(unit < at_cut, CUT * unit / at_cut, CUT + (unit - at_cut) / np.exp(LATE * arm + SLOPE * z))
    end = rng.uniform(0, 5, n)
    if kind == "whole periods":
        life, end = np.ceil(4 * life) / 4, np.ceil(4 * end) / 4
    d = d.assign(arm=arm, marker=np.exp(z), time=np.minimum(life, end), event=life <= end)
    people = d
    if kind == "sampling weights":  # early events and high markers are oversampled
        chance = special.expit(0.5 * z + (d["time"] < 0.4) - 0.4)
        people = d = d.assign(w=1 / chance)[rng.random(n) < chance]
        extras = {"sample_weight": "w"}
    if kind == "strata and late entry":
        d = d.assign(start=rng.exponential(0.5, n) * rng.integers(2, size=n)).query("start < time")
        extras = {"strata": "site", "entry": "start"}
    return d, people, extras


def covered(kind, true, rng):
    d, people, extras = sample(kind, rng)
    model = phtests.FlexibleCox({"arm": [CUT]}, ["marker"], ties="grouped" if kind == "whole periods" else "efron")
    model.fit("time", "event", ["arm", "marker"], data=d, **extras)
    contrast = model.contrast("arm", people, times=[1.0], tau=TAU).summary.iloc[[1, 2, -1]]
    rows = pd.concat([model.hazard_ratio("arm", [0.25, 1]), model.hazard_ratio("marker", [1], at=(0.6, 1.8)), contrast])
    names = ["early ratio", "late ratio", "ratio on a curve", "survival", "survival difference", "mean difference"]
    return dict(zip(names, (rows["lower"] <= true) & (true <= rows["upper"]), strict=True))


if __name__ == "__main__":
    quick = options(__doc__).quick
    rates = [repeat(partial(covered, kind, truth(kind)), RUNS, 500 + k, quick).mean() for k, kind in enumerate(KINDS)]
    publish("coverage", pd.DataFrame(rates, pd.Index(KINDS, name="setting")).apply(percent), quick)
