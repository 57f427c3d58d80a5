"""The level of the exposure's own test, and the coverage of its hazard ratio, when confounders are misfitted.

The exposure's hazard ratio is constant, so every rejection is an error. The model as given is linear in everything.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import options, percent, publish, repeat
from scipy import special

import phtests

RUNS, SUBJECTS, RATIO, CUT = 300, 500, 0.7, 0.4

# The confounder's log hazard ratio before and after the cut.
SETTINGS = {
    "no misfit": lambda x: (0.6 * x, 0.6 * x),
    "a curved confounder": lambda x: (0.4 * x + 0.3 * x**2,) * 2,
    "a fading confounder": lambda x: (1.0 * x, 0.1 * x),
}


def trial(setting, rng):
    x, other = rng.normal(size=(2, SUBJECTS))
    arm = (rng.random(SUBJECTS) < special.expit(0.8 * x + 0.4 * x**2 - 0.4)) * 1
    early, late = (np.exp(np.log(RATIO) * arm + 0.3 * other + part) for part in SETTINGS[setting](x))
    draw, end = rng.exponential(size=SUBJECTS), rng.uniform(0.2, 3, SUBJECTS)
    life = np.where(draw < CUT * early, draw / early, CUT + (draw - CUT * early) / late)
    data = pd.DataFrame({"arm": arm, "x": x, "other": other, "time": np.minimum(life, end), "event": life <= end})
    model = phtests.FlexibleCox().fit("time", "event", ["arm", "x", "other"], data=data)
    report = phtests.check(model, data, exposure="arm", n_resamples=399, random_state=rng, progress=False)
    table = report.exposure.summary

    def covers(measure):
        """If an interaction was selected, every one of the intervals must."""
        rows = table[table["measure"] == measure]
        return len(rows) > 0 and bool(((rows["lower"] <= RATIO) & (rows["upper"] >= RATIO)).all())

    return {
        "Schoenfeld test rejects": report.summary.loc["arm", "p_schoenfeld"] <= 0.05,
        "own test rejects": report.exposure.p_value <= 0.05,
        "interval as given covers": covers("hazard ratio as given"),
        "repaired interval covers": covers("hazard ratio repaired"),
    }


def main():
    quick = options(__doc__).quick
    runs = {name: repeat(partial(trial, name), RUNS, 3400 + k, quick) for k, name in enumerate(SETTINGS)}
    table = pd.DataFrame({name: {"runs": len(one), **percent(one.mean())} for name, one in runs.items()}).T
    publish("exposure", table.rename_axis("setting"), quick)


if __name__ == "__main__":
    main()
