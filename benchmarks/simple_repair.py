"""How much of the smooth repair's held-out gain the simple repair keeps, and with how many coefficients.

The cohorts are those of heldout.py; or, with --folder, files NAME.csv.gz that have the columns time and event and then
the covariates, of which the factors' names start with fac_.
"""

import argparse
import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import publish
from heldout import COHORTS, FOLDS, folds, prepared

import phtests
from phtests.cox._model.accuracy import log_scores

CLEAR_GAIN = 10  # in log score


def from_file(path):
    data = pd.read_csv(path)
    return data.assign(**{name: pd.Categorical(data[name].astype(str)) for name in data if name.startswith("fac_")})


def measured(data):
    """Each repair's held-out log score and mean number of coefficients, less those of the plain Cox model."""
    time, event = data["time"].to_numpy(float), data["event"].to_numpy() == 1
    ends = np.unique(np.quantile(time[event], np.linspace(0, 0.95, 9)[1:], method="lower"))
    scores, sizes = np.zeros((2, 3))
    for held in (folds(data) == k for k in range(FOLDS)):
        fit = {"durations": "time", "events": "event", "covariates": list(data.columns[2:]), "data": data[~held]}
        report = phtests.check(
            phtests.FlexibleCox().fit(**fit), data[~held], random_state=0, n_resamples=999, progress=False
        )
        models = phtests.FlexibleCox(ties=report.ties).fit(**fit), report.repair(), report.repair(simple=True)
        for k, model in enumerate(models):
            hazards = np.pad(model.predict_cumulative_hazard(data[held], ends), ((1, 0), (0, 0)))
            scores[k] += log_scores(hazards, np.r_[0, ends][:, None], time[held], event[held]).sum()
            sizes[k] += len(model.params_) / FOLDS
    names = ["gain, smooth", "gain, simple", "added coefficients, smooth", "added coefficients, simple"]
    return {"events": event.sum(), **dict(zip(names, [*scores[1:] - scores[0], *sizes[1:] - sizes[0]], strict=True))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small cohort, to check the script; writes nothing")
    parser.add_argument("--folder", type=Path, help="where the cohorts' files are")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", phtests.PHTestsWarning)
    if arguments.quick and importlib.util.find_spec("SurvSet") is None:
        cohorts = {"cirrhosis": phtests.datasets.load_cirrhosis()}
    else:
        load = prepared if arguments.folder is None else lambda name: from_file(arguments.folder / f"{name}.csv.gz")
        cohorts = {name: load(name) for name in COHORTS[: 1 if arguments.quick else None]}

    table = pd.DataFrame({name: measured(data) for name, data in cohorts.items()}).T.sort_values("events")
    clear = table["gain, smooth"] >= CLEAR_GAIN
    totals = {f"all with a smooth gain of {CLEAR_GAIN} or more": table[clear].sum(), "all others": table[~clear].sum()}
    shown = pd.concat([table, pd.DataFrame(totals).T]).map(lambda value: f"{round(value, 1) + 0.0:.1f}")
    shown["events"] = shown["events"].str.removesuffix(".0")
    publish("simple-repair-heldout", shown.rename_axis("cohort"), arguments.quick)


if __name__ == "__main__":
    main()
