"""Writes what a release promises: its public signatures, and pickles of everything that users store.

Run it with the released commit first on the path, as in ``PYTHONPATH=<checkout> python snapshot.py``.
"""

import gzip
import inspect
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import phtests

FOLDER = Path(__file__).parent
FEW = {"n_resamples": 39, "random_state": 0}


def parameters(function):
    def default(value):
        plain = value is None or isinstance(value, bool | int | float | str)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def members(kind):
    """A class's public attributes and fields, without those that it inherits from other libraries."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("phtests")]
    names = {name for base in own for name in [*vars(base), *vars(base).get("__annotations__", {})]}
    return sorted(name for name in names if not name.startswith("_"))


def signatures():
    """Each public name, with its parameters if it is a function, a method or a class that users construct."""
    found = {}
    for module in (phtests, phtests.weights, phtests.simulate, phtests.datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                if not issubclass(value, Exception | pd.DataFrame):
                    found[path] = parameters(value)
                for member in members(value):
                    method = getattr(value, member, None)
                    found[f"{path}.{member}"] = parameters(method) if inspect.isfunction(method) else None
    return found


class Portable(pickle.Pickler):
    """Writes arrays and frames as calls of public constructors, which every numpy and pandas can read."""

    def reducer_override(self, value):
        if isinstance(value, np.ndarray):
            if value.ndim == 1:
                return np.array, (value.tolist(), value.dtype.str)
            return np.reshape, (value.ravel(), value.shape)
        if isinstance(value, np.generic):
            return type(value.item()), (value.item(),)
        if isinstance(value, pd.Index):
            return pd.Index, (value.tolist(), None, False, value.name)
        if isinstance(value, pd.Series):
            return pd.Series, (value.tolist(), value.index, None, value.name)
        if isinstance(value, pd.DataFrame):
            return type(value), ({name: value[name].tolist() for name in value}, value.index)
        return NotImplemented


def stored_objects():
    from lifelines import CoxPHFitter

    rng, w, simulate = np.random.default_rng(0), phtests.weights, phtests.simulate
    d = phtests.datasets.load_gastric().assign(site=np.arange(90) % 2, x=rng.normal(size=90).round(2))
    d = d.assign(entry=(d["time"] // 4) * (np.arange(90) % 3 == 0), cause=d["event"] * (1 + d["site"]))
    groups = [
        phtests.WeightedLogRankTest(w.FlemingHarrington(1, 1)),
        phtests.PartitionedLogRankTest(w.PetoPeto(), **FEW),
        phtests.MaxComboTest(),
        phtests.TwoStageTest(**FEW),
        phtests.RMSTTest(1000),
        phtests.GillSchumacherTest(),
        phtests.CumulativeHazardRatioTest(),
        phtests.MonotoneHazardRatioTest(**FEW),
    ]
    cox = [phtests.SchoenfeldTest(), phtests.BagdonaviciusLevulieneTest(), phtests.ScoreProcessTest(max_times=9, **FEW)]
    objects = {type(test).__name__: test.fit("time", "event", "group", data=d) for test in groups}
    objects |= {type(test).__name__: test.fit("time", "event", ["group", "x"], data=d) for test in cox}
    model = CoxPHFitter().fit(d[["time", "event", "group", "x"]], "time", "event")
    trial = simulate.Trial([1.0, simulate.Weibull(1.5, 0.5)], 30)
    return objects | {
        "IncreasingFailureRateTest": phtests.IncreasingFailureRateTest(**FEW).fit("time", "event", data=d),
        "strata and entry": phtests.WeightedLogRankTest(null="permutation", **FEW).fit(
            "time", "event", "group", strata="site", entry="entry", data=d
        ),
        "causes": phtests.GillSchumacherTest().fit_causes("time", "cause", data=d),
        "check": phtests.check(model, d, n_resamples=199, random_state=0),
        "compare": phtests.compare("time", "event", "group", data=d, n_resamples=199, random_state=0),
        "compare three": phtests.compare("time", "event", d["group"] + d["site"], data=d, **FEW),
        "weights": [getattr(w, name)() for name in w.__all__],
        "risk table": phtests.RiskTable([2, 5], [4, 2], [1, 1], 16),
        "scenarios": [trial, simulate.CoxScenario([0.5], [1.0])],
        "power": phtests.power_study(phtests.WeightedLogRankTest(), trial, n_runs=5, random_state=0),
        "sample size": phtests.sample_size(phtests.WeightedLogRankTest(), trial, n_runs=20, random_state=0),
    }


if __name__ == "__main__":
    objects, stream = stored_objects(), io.BytesIO()
    Portable(stream, protocol=4).dump(objects)
    outcomes = {name: getattr(value, "result_", value) for name, value in objects.items()}
    kinds = phtests.Result | phtests.CheckReport | phtests.CompareReport
    dicts = {name: value.to_dict() for name, value in outcomes.items() if isinstance(value, kinds)}
    stem = FOLDER / phtests.__version__
    Path(f"{stem}.pickle.gz").write_bytes(gzip.compress(stream.getvalue(), mtime=0))
    Path(f"{stem}.dicts.json.gz").write_bytes(gzip.compress(json.dumps(dicts).encode(), mtime=0))
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
    Path(f"{stem}.api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
