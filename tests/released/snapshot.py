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
    modules = [phtests, phtests.weights, phtests.simulate, phtests.datasets, getattr(phtests, "extend", None)]
    for module in filter(None, modules):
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
        if isinstance(value, pd.Categorical):
            return pd.Categorical, (value.tolist(), value.categories.tolist(), value.ordered)
        if isinstance(value, pd.MultiIndex):
            return pd.MultiIndex, ([list(level) for level in value.levels], list(value.codes), None, list(value.names))
        if isinstance(value, pd.Index):
            return pd.Index, (value.tolist(), None, False, value.name)
        if isinstance(value, pd.Series):
            return pd.Series, (value.tolist(), value.index, None, value.name)
        if isinstance(value, pd.DataFrame):
            return type(value), ({name: value[name].tolist() for name in value}, value.index)
        return NotImplemented


def stored_objects():
    objects = _of_every_release() | (_from_0_2_0() if hasattr(phtests, "FlexibleCox") else {})
    return objects | (_from_0_3_0() if hasattr(phtests, "pool") else {})


def _of_every_release():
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


def cohort():
    """The cirrhosis trial, with made-up columns for every argument that a model can have."""
    d, rng = phtests.datasets.load_cirrhosis(), np.random.default_rng(0)
    return d.assign(
        site=rng.choice(["north", "south"], len(d)),
        grade=rng.choice(["a", "b", "c"], len(d)),
        arm=rng.integers(0, 2, len(d)),
        family=np.arange(len(d)) // 3,
        weight=rng.uniform(0.5, 2, len(d)).round(2),
        shift=rng.normal(0, 0.1, len(d)).round(2),
        entry=(d["time"] // 4) * (np.arange(len(d)) % 3 == 0),
        cause=d["event"] * rng.integers(1, 3, len(d)),
    )


def _from_0_2_0():
    from lifelines import CoxPHFitter

    d, flexible, outcome = cohort(), phtests.FlexibleCox, ("time", "event")
    cox = CoxPHFitter().fit(d[[*outcome, "age", "edema", "bili", "protime", "albumin"]], *outcome)
    ridge = CoxPHFitter(penalizer=0.05).fit(d, *outcome, formula="age + bili + grade")
    report = phtests.check(cox, d, n_resamples=999, random_state=0)
    by_hand = flexible({"protime": np.log, "age": [1000]}, ["albumin"], [("age", "grade")])
    by_hand.fit(*outcome, "age + np.log(bili) + protime + albumin + grade", strata="site", data=d)
    extras = {"entry": "entry", "sample_weight": "weight", "cluster": "family"}
    return {
        "check with causes": report,
        "repair": report.repair(),
        "repair of a stored report": pickle.loads(pickle.dumps(report)).repair(),
        "by hand": by_hand,
        "every argument": flexible({"grade": "spline"}, ["bili"]).fit(
            *outcome, ["age", "bili", "grade"], offset="shift", data=d, **extras
        ),
        "penalised": flexible(nonlinear=["age"]).fit_model(ridge, d),
        "grouped": flexible(ties="grouped").fit(np.ceil(d["time"] / 365) * 365, d["event"], d[["age", "bili"]]),
        "contrast": by_hand.contrast("grade", d, tau=2000),
        "form": phtests.FunctionalFormTest().fit(*outcome, "age + bili", data=d),
        "adjusted compare": phtests.compare(*outcome, "arm", covariates="age + grade", data=d, **extras, **FEW),
        "compare causes": phtests.compare("time", "cause", "arm", cause=1, data=d, **FEW),
        "weighted log-rank": phtests.WeightedLogRankTest().fit(*outcome, "arm", data=d, **extras),
        "Gray": phtests.GrayTest().fit("time", "cause", "arm", cause=1, data=d),
        "odds": phtests.GillSchumacherTest(scale="odds").fit(*outcome, "arm", data=d),
        "Lin-Wang": phtests.LinWangTest().fit(*outcome, "arm", data=d),
        "supremum": phtests.SupremumLogRankTest().fit(*outcome, "arm", data=d),
        "Yang-Prentice": phtests.YangPrenticeTest(**FEW).fit(*outcome, "arm", data=d),
        "pairs": phtests.PairsTrendTest(**FEW).fit(*outcome, "arm", data=d),
    }


def imputations():
    """Three copies of the cohort, each with other values for a fifth of the ages."""
    d = cohort()
    return [d.assign(age=d["age"].mask(d.index % 5 == 0, d["age"].shift(-k, fill_value=50))) for k in (1, 2, 3)]


def _from_0_3_0():
    from lifelines import CoxPHFitter
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    d, flexible, outcome, terms = cohort(), phtests.FlexibleCox, ("time", "event"), ["age", "bili", "protime"]
    causes = {k: flexible(nonlinear=["bili"]).fit("time", "cause", terms, cause=k, data=d) for k in (1, 2)}
    competing = phtests.CompetingRisks(causes)
    fine_gray = flexible(hazard="subdistribution").fit("time", "cause", terms, cause=1, strata="site", data=d)
    models = [flexible(nonlinear=["bili"]).fit(*outcome, terms, data=one) for one in imputations()]
    plain = [flexible().fit(*outcome, terms, data=one) for one in imputations()]
    reports = [phtests.check(*pair, n_resamples=199, random_state=0) for pair in zip(plain, imputations(), strict=True)]
    pooled_report = phtests.pool(reports)
    scaled = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()).fit(
        d[terms], Surv.from_dataframe("event", "time", d)
    )
    lasso = CoxPHFitter(penalizer=0.01, l1_ratio=1.0).fit(d[[*outcome, *terms]], *outcome)
    visits = phtests.datasets.load_cosmesis()
    return {
        "smoothed": flexible({"protime": "spline"}, ["bili"], smoothing="auto").fit(*outcome, terms, data=d),
        "together": flexible(together="spline", outlying={"bili": (0, 25)}).fit(*outcome, terms, data=d),
        "lasso": flexible({"age": [1000]}).fit_model(lasso, d),
        "without rows": flexible(nonlinear=["bili"]).fit(*outcome, terms, data=d).remove_data(),
        "Fine-Gray": fine_gray,
        "check of Fine-Gray": phtests.check(fine_gray, d, n_resamples=199, random_state=0),
        "check of a pipeline": phtests.check(scaled, d, n_resamples=199, random_state=0),
        "competing risks": competing,
        "contrast of incidence": competing.contrast("age", d, cause=1, tau=2000),
        "pooled model": phtests.pool(models),
        "pooled test": phtests.pool(phtests.SchoenfeldTest().fit(*outcome, terms, data=one) for one in imputations()),
        "pooled report": pooled_report,
        "pooled repair": pooled_report.repair(),
        "validation": reports[0].validate(3),
        "interval": phtests.IntervalLogRankTest(**FEW).fit("lower", "upper", "group", data=visits),
        "partitioned interval": phtests.IntervalLogRankTest(partition=True, **FEW).fit(
            "lower", "upper", "group", data=visits
        ),
    }


def numbers(frame):
    return frame.select_dtypes("number").to_numpy(float).tolist()


def answers(model):
    """What a stored model predicts."""
    d, times = cohort(), [400, 1500, 3000]
    if type(model).__name__ == "CompetingRisks":
        return {
            "summary": numbers(model.summary),
            "incidence": numbers(model.predict_incidence(d[:6], times, cause=1)),
            "survival": numbers(model.predict_survival_function(d[:6], times[:2], conditional_after=200)),
            "contrast": numbers(model.contrast("age", d, cause=2, values=[40, 60], times=times, tau=3000).summary),
        }
    if getattr(model, "hazard", None) == "subdistribution":
        return {
            "summary": numbers(model.summary),
            "incidence": numbers(model.incidence_intervals(d[:6], times, data=d)),
            "contrast": numbers(model.contrast("age", d, values=[40, 60], times=times, tau=3000).summary),
        }
    if type(model).__name__ == "PooledCox":
        return {
            "summary": numbers(model.summary),
            "survival": numbers(model.survival_intervals(d[:6], times)),
            "hazard_ratio": numbers(model.hazard_ratio("bili", times, at=(1, 4))),
            "contrast": numbers(model.contrast("age", imputations(), values=[40, 60], times=times, tau=3000).summary),
        }
    contrast = model.contrast("age", d, values=[40, 60], times=times, tau=3000)
    return {
        "params": model.params_.tolist(),
        "errors": model.standard_errors_.tolist(),
        "survival": model.predict_survival_function(d[:6], times).to_numpy().tolist(),
        "hazard_ratio": model.hazard_ratio("bili", times, at=(1, 4)).to_numpy().tolist(),
        "contrast": contrast.summary[["estimate", "lower", "upper"]].to_numpy().tolist(),
    }


def models_among(objects):
    """Each stored model, and each stored report's repair."""
    models = {name: value for name, value in objects.items() if hasattr(value, "predict_survival_function")}
    reports = ["check with causes", "check of Fine-Gray"]
    return models | {name: objects[name].repair() for name in reports if name in objects}


if __name__ == "__main__":
    objects, stream = stored_objects(), io.BytesIO()
    Portable(stream, protocol=4).dump(objects)
    outcomes = {name: getattr(value, "result_", value) for name, value in objects.items()}
    reports = {name: value for name, value in outcomes.items() if hasattr(value, "print_summary")}
    dicts = {name: value.to_dict() for name, value in reports.items() if hasattr(value, "to_dict")}
    stem = FOLDER / phtests.__version__
    if models := models_among(pickle.loads(stream.getvalue())):
        predicted = {name: answers(model) for name, model in models.items()}
        Path(f"{stem}.answers.json.gz").write_bytes(gzip.compress(json.dumps(predicted).encode(), mtime=0))
    Path(f"{stem}.pickle.gz").write_bytes(gzip.compress(stream.getvalue(), mtime=0))
    Path(f"{stem}.dicts.json.gz").write_bytes(gzip.compress(json.dumps(dicts).encode(), mtime=0))
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
    Path(f"{stem}.api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
