"""Each library's options × column types × frame types. Set PHTESTS_SWEEP to the number of draws for each option."""

import os
import warnings

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from lifelines.exceptions import ConvergenceError
from pytest import approx
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.util import Surv
from statsmodels.duration.hazard_regression import PHReg
from support import random_frame

import phtests

DRAWS = int(os.environ.get("PHTESTS_SWEEP", 1))
X = ["x", "a.b c", "group"]
TYPES = [
    {},
    {"time": "int64", "entry": "int64", "group": "bool", "event": "bool"},
    {"time": "float32", "x": "float32", "a.b c": "float32", "fraction": "float32", "entry": "float32"},
    {"time": "Int64", "group": "Int64", "x": "Float64", "count": "int8"},
    {"time": "int32", "group": "uint8", "event": "uint8", "stratum": "str"},
    {"stratum": "category", "family": "str", "event": "float64", "x": "float32"},
]
FRAMES = [
    lambda d: d,
    lambda d: d.sample(frac=1, random_state=0).set_axis(np.arange(len(d)) % 7),
    lambda d: d[d.columns[::-1]].assign(unused=np.nan),
    pl.from_pandas,
    lambda d: pa.Table.from_pandas(d, preserve_index=False),
]
SPLINE = {"baseline_estimation_method": "spline", "n_baseline_knots": 3}
PIECES = {"baseline_estimation_method": "piecewise", "breakpoints": [8]}
LOOSE = {"precision": 0.05, "r_precision": 0.01, "step_size": 0.5}


def lifelines(constructor=None, event="event", **options):
    used = [value for key, value in options.items() if key.endswith("_col") or key == "strata"]
    used = ["time", *[event] * bool(event), *X, *used]
    return lambda d: CoxPHFitter(**constructor or {}).fit(d[used], "time", event, **options), used


def varying(constructor=None, **options):
    used = ["entry", "time", "event", *X, *(v for k, v in options.items() if k.endswith("_col") or k == "strata")]
    return lambda d: CoxTimeVaryingFitter(**constructor or {}).fit(d[used], "event", "entry", "time", **options), used


def statsmodels(formula, finish=lambda model, d: model.fit(), used=(), **columns):
    def fit(d):
        arrays = {key: np.asarray(d[name], None if key == "strata" else float) for key, name in columns.items()}
        if formula:
            return finish(PHReg.from_formula(formula, d, status=d["event"].to_numpy(int), **arrays), d)
        return finish(PHReg(d["time"].astype(float), d[X].astype(float), d["event"].astype(int), **arrays), d)

    return fit, ["time", "event", *X, *columns.values(), *used]


def sksurv(make):
    return lambda d: make().fit(d[X], Surv.from_arrays(d["event"].astype(bool), d["time"].astype(float))), [
        "time",
        "event",
        *X,
    ]


MODELS = {
    "lifelines": lifelines(),
    "no event column": lifelines(event=None),
    "strata and entry": lifelines(strata="stratum", entry_col="entry"),
    "counts, in batches": lifelines(weights_col="count", batch_mode=True),
    "fractions": lifelines(weights_col="fraction", robust=True),
    "clusters": lifelines(cluster_col="family"),
    "loose": lifelines(fit_options=LOOSE),
    "elastic net": lifelines({"penalizer": 0.05, "l1_ratio": 0.5}),
    "formula": lifelines(formula="x + np.log(`a.b c`) + C(group)"),
    "spline": lifelines(SPLINE),
    "spline, no events": lifelines(SPLINE, event=None, weights_col="fraction"),
    "spline with strata": lifelines(SPLINE | {"n_baseline_knots": 2}, strata="stratum"),
    "pieces with strata": lifelines(PIECES, strata="stratum"),
    "many pieces": lifelines(PIECES | {"breakpoints": list(range(2, 26, 2))}),
    "start-stop": varying(),
    "start-stop lasso": varying({"penalizer": 0.02, "l1_ratio": 1}, id_col="family"),
    "start-stop ridge": varying({"penalizer": 0.3}, strata="stratum", weights_col="fraction"),
    "start-stop loose": varying(fit_options={"precision": 0.05, "step_size": 0.5}),
    "statsmodels": statsmodels(None),
    "statsmodels extras": statsmodels(None, strata="stratum", entry="entry", offset="fraction"),
    "statsmodels formula": statsmodels("time ~ x + np.log(Q('a.b c')) + C(group)"),
    "statsmodels groups": statsmodels(None, lambda m, d: m.fit(groups=d["family"].astype(int)), ["family"]),
    "statsmodels penalised": statsmodels(None, lambda m, d: m.fit_regularized(alpha=0.01)),
    "sksurv": sksurv(CoxPHSurvivalAnalysis),
    "sksurv ridge": sksurv(lambda: CoxPHSurvivalAnalysis(alpha=3, ties="efron", tol=1e-2)),
    "pipeline": sksurv(lambda: make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())),
    "search": sksurv(lambda: GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [0.1, 1]}, cv=2)),
    "coxnet": sksurv(lambda: CoxnetSurvivalAnalysis(n_alphas=8, alpha_min_ratio=0.001)),
    "normalised coxnet": sksurv(lambda: CoxnetSurvivalAnalysis(alphas=[1e-5], normalize=True, fit_baseline_model=True)),
    "coxnet with a baseline": sksurv(lambda: CoxnetSurvivalAnalysis(alphas=[1e-4], fit_baseline_model=True)),
}


def drawn(kind, draw):
    """A model that its library could fit, its rows, and a frame type."""
    place = list(MODELS).index(kind)
    for attempt in range(2 * len(TYPES)):
        rng = np.random.default_rng([place, draw, attempt])
        d = random_frame(rng, 90).assign(time=lambda d: 16 * d["time"], entry=lambda d: 16 * d["entry"])
        d = d.assign(**{"a.b c": np.exp(d.pop("y"))}).astype(TYPES[(place + draw + attempt) % len(TYPES)])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return MODELS[kind][0](d), d, FRAMES[(place + draw) % len(FRAMES)], rng
        except (ConvergenceError, TypeError, ValueError, AttributeError):
            continue
    pytest.skip("this version of the library cannot fit it")


def edited(d, column, rng):
    d, row = (
        d.copy(),
        rng.choice(np.flatnonzero((d["event"] == 1) & (d["time"] > d["entry"] + 1) & (d["time"] < d["time"].median()))),
    )
    values = d[column]
    if column in ("event", "group", "stratum", "family", "count"):
        d.loc[row, column] = values[values != values[row]].iloc[0]
    else:
        d.loc[row, column] = values.dtype.type(values[row] + (1 if column in ("time", "entry") else 0.01))
    return d


def test_an_edit_of_text_labels_that_the_model_had_as_numbers_is_refused():
    d = random_frame(0).astype({"family": str})
    d["a.b c"] = np.exp(d["y"])
    model = MODELS["statsmodels groups"][0](d)
    assert phtests.SchoenfeldTest().fit_model(model, d).result_.variance == "sandwich"
    with pytest.raises(phtests.InputError, match="'family' is like the model's groups"):
        phtests.SchoenfeldTest().fit_model(model, d.assign(family=["99", *d["family"][1:]]))


@pytest.mark.parametrize("draw", range(DRAWS))
@pytest.mark.parametrize("kind", MODELS)
def test_honest_pairs_are_taken_and_single_edits_refused(kind, draw):
    model, d, as_frame, rng = drawn(kind, draw)
    test = phtests.SchoenfeldTest()
    assert test.fit_model(model, as_frame(d)).statistic_ == approx(test.fit_model(model, d).statistic_, rel=1e-5)
    assert not any("could be checked" in note for note in test.result_.notes)
    for wrong in [d[1:], *(edited(d, column, rng) for column in MODELS[kind][1])]:
        with pytest.raises(phtests.InputError, match="not the data that the model was fitted on"):
            test.fit_model(model, as_frame(wrong))


@pytest.mark.parametrize("kind", ["lifelines", "start-stop", "statsmodels", "pipeline"])
def test_each_library_has_a_finding_whose_code_the_next_test_runs(kind):
    model, d, as_frame, _ = drawn(kind, 0)
    assert phtests.check(model, as_frame(d), alpha=0.6, n_resamples=49, random_state=0).findings


@pytest.mark.parametrize("draw", range(DRAWS))
@pytest.mark.parametrize("kind", MODELS)
def test_every_pair_can_be_checked_and_repaired(kind, draw):
    model, d, as_frame, _ = drawn(kind, draw)
    data = as_frame(d)
    report = phtests.check(model, data, alpha=0.6, n_resamples=49, random_state=0)
    survival = report.repair().predict_survival_function(data, [5, 10])
    assert (survival.loc[5] >= survival.loc[10]).all() and survival.loc[5].mean() > survival.loc[10].mean()
    for finding in list(report.findings.values())[:1]:
        names = {"model": model, "data": data}
        exec(finding.code, names)
        assert np.isfinite(names["repaired"].params_).all()
        assert phtests.SchoenfeldTest().fit_model(names["repaired"], names["frame"]).p_value_ > 0
