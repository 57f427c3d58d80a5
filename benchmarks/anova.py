"""How often the Wald tests of `anova` reject at 5%, with and without smoothing. The first three nulls are true."""

from functools import partial

import numpy as np
import pandas as pd
from common import options, percent, publish, repeat

import phtests

RUNS, ROWS = 300, 500  # about 300 events
COLUMNS = ["idle", "straight", "bent", "fading"]
ADDED = {"nonlinear": COLUMNS[:3], "time_varying": {"idle": "spline", "straight": "spline", "fading": "spline"}}
TESTS = {
    "no effect: p_value": ("idle", "p_value"),
    "linear: p_nonlinear": ("straight", "p_nonlinear"),
    "constant: p_time": ("straight", "p_time"),
    "linear effect: p_value": ("straight", "p_value"),
    "curve: p_nonlinear": ("bent", "p_nonlinear"),
    "fading effect: p_time": ("fading", "p_time"),
}


def sample(rng):
    d = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=COLUMNS)
    late = np.exp(0.2 * d["straight"] + 0.12 * d["bent"] ** 2)
    early, total = late * np.exp(0.4 * d["fading"]), rng.exponential(size=ROWS)
    life = np.where(total < 0.4 * early, total / early, 0.4 + (total - 0.4 * early) / late)
    end = rng.uniform(0, 2, ROWS)
    return d.assign(time=np.minimum(life, end), event=life <= end)


def rejected(smoothing, weighted, rng):
    weights = rng.uniform(0.3, 3, ROWS) if weighted else None
    model = phtests.FlexibleCox(**ADDED, smoothing=smoothing, max_blocks=20)
    table = model.fit("time", "event", COLUMNS, data=sample(rng), sample_weight=weights).anova()
    return {name: table.loc[cell] < 0.05 for name, cell in TESTS.items()}


if __name__ == "__main__":
    quick = options(__doc__).quick
    models = {"unsmoothed": (None, False), "smoothed": ("auto", False), "smoothed, sampling weights": ("auto", True)}
    rates = {name: repeat(partial(rejected, *model), RUNS, 1300, quick).mean() for name, model in models.items()}
    publish("anova", pd.DataFrame(rates).rename_axis("truth and test").apply(percent), quick)
