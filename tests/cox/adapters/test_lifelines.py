import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from pytest import approx
from sklearn.base import clone
from sksurv.datasets import load_veterans_lung_cancer
from support import COX_TESTS, FEW, FORMULA, load, name, random_frame, raw, shuffled, statistics

import phtests

LIFELINES = {
    "plain": ({}, {}, {}),
    "strata": ({}, {"strata": ["stratum"]}, {"strata": "stratum"}),
    "entry": ({}, {"entry_col": "entry"}, {"entry": "entry"}),
    "counts": ({}, {"weights_col": "count"}, {"sample_weight": "count"}),
    "fractions": ({}, {"weights_col": "fraction", "robust": True}, {"sample_weight": "fraction"}),
    "cluster": ({}, {"cluster_col": "family"}, {"cluster": "family"}),
    "robust": ({}, {"robust": True}, {"cluster": np.arange(150)}),
    "ridge": ({"penalizer": 0.5}, {}, {}),
    "lasso": ({"penalizer": np.array([0.1, 0.2, 0.0]), "l1_ratio": 0.7}, {}, {}),
    "spline": ({"baseline_estimation_method": "spline", "n_baseline_knots": 3}, {}, {}),
    "penalised spline": (
        {"baseline_estimation_method": "spline", "n_baseline_knots": 2, "penalizer": 0.05},
        {"weights_col": "count", "entry_col": "entry"},
        {"sample_weight": "count", "entry": "entry"},
    ),
    "piecewise": ({"baseline_estimation_method": "piecewise", "breakpoints": [0.5]}, {}, {}),
    "stratified piecewise": (
        {"baseline_estimation_method": "piecewise", "breakpoints": [0.5]},
        {"strata": "stratum"},
        {"strata": "stratum"},
    ),
}


@pytest.mark.parametrize("formula", [True, False])
@pytest.mark.parametrize("kind", LIFELINES)
def test_lifelines_models(kind, formula):
    constructor, options, extras = LIFELINES[kind]
    d = random_frame(0, 150)
    used = ["time", "event", "x", "y", "group", *(value for value in extras.values() if isinstance(value, str))]
    model = CoxPHFitter(**constructor).fit(
        d if formula else d[used], "time", "event", **options, **FORMULA if formula else {}
    )
    for test in COX_TESTS:
        fitted = clone(test).fit_model(model, shuffled(d))
        assert statistics(fitted) == raw(test, d, **extras)
        assert fitted.result_.variance == ("sandwich" if kind in ("fractions", "cluster", "robust") else "model")
        assert fitted.cox_model_ is model
    assert 0 < phtests.check(model, pl.from_pandas(d), **FEW).p_value <= 1
    for wrong in [
        d[1:],
        d.assign(x=d["x"].to_numpy()[::-1]),
        d.assign(time=2 * d["time"]),
        d.assign(y=d["y"] + 1),
        d.assign(event=1),
    ]:
        with pytest.raises(phtests.InputError, match="not the data that the model was fitted on"):
            phtests.SchoenfeldTest().fit_model(model, wrong)


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
@pytest.mark.parametrize("penalizer", [0, 0.1])
def test_splitting_rows_changes_nothing(test, penalizer):
    d = random_frame(1)[["time", "event", "x", "y", "group"]].assign(start=0.0, id=range(120))
    halves = pd.concat([d.assign(time=d["time"] / 2, event=0), d.assign(start=d["time"] / 2)])
    model = CoxTimeVaryingFitter(penalizer=penalizer).fit(halves, "event", "start", "time", id_col="id")
    assert statistics(clone(test).fit_model(model, shuffled(halves))) == raw(test, d)


def test_terms_of_a_formula():
    d, formula = load("veteran"), "C(cell) + bs(age, df=4) + trt * np.log(karno)"
    model = CoxPHFitter().fit(d, "time", "event", formula=formula)
    for test in COX_TESTS:
        fitted = clone(test).fit_model(model, shuffled(d))
        summary = fitted.result_.summary
        assert summary["df"].to_dict() == {
            "C(cell)": 3,
            "bs(age, df=4)": 4,
            "trt": 1,
            "np.log(karno)": 1,
            "trt:np.log(karno)": 1,
        }
        assert summary["z"].notna().tolist() == [False, False, True, True, True]
        assert statistics(clone(test).fit("time", "event", formula, data=d)) == approx(statistics(fitted), rel=1e-5)
        one = clone(test).set_params(terms="C(cell)").fit_model(model, d)
        assert one.statistic_ == approx(summary.loc["C(cell)", "statistic"])


def test_times_that_lifelines_keeps_apart():
    d = random_frame(4)[["time", "event", "x", "y", "group"]]
    noisy = d.assign(time=np.nextafter(d["time"], np.arange(120) % 2 * 9.0))
    model = CoxPHFitter().fit(noisy, "time", "event")
    assert statistics(phtests.SchoenfeldTest().fit_model(model, noisy)) == raw(phtests.SchoenfeldTest(), d)


def test_left_censoring_is_refused():
    d = random_frame(8)[["time", "event", "x"]]
    model = CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[0.5]).fit_left_censoring(
        d, "time", "event"
    )
    with pytest.raises(phtests.InputError, match="right censoring"):
        phtests.check(model, d)


def test_recurrent_events_are_clustered_by_subject():
    d = load("cgd")[["id", "start", "time", "event", "treated", "age"]]
    model = CoxTimeVaryingFitter().fit(d, "event", "start", "time", id_col="id")
    test = phtests.SchoenfeldTest()
    assert statistics(clone(test).fit_model(model, d)) == raw(test, d, ["treated", "age"], entry="start", cluster="id")


def test_a_frame_with_repeated_index_labels(rossi, rossi_model):
    joined = pd.concat([rossi[:200], rossi[200:].reset_index(drop=True)])
    test, model = phtests.SchoenfeldTest(), CoxPHFitter().fit(joined, "week", "arrest")
    assert test.fit_model(model, joined).statistic_ == pytest.approx(test.fit_model(rossi_model, rossi).statistic_)


def split(d, cuts):
    pieces = [
        d.assign(id=d.index, start=start, stop=d["time"].clip(upper=stop), event=d["event"] * (d["time"] <= stop))
        for start, stop in zip([0, *cuts], [*cuts, np.inf], strict=True)
    ]
    return pd.concat(pieces, ignore_index=True).query("start < stop")


def test_risks_of_very_different_sizes_do_not_refuse_the_training_frame():
    """R's cox.zph gives 226.93."""
    X, y = load_veterans_lung_cancer()
    d = pd.DataFrame({"time": y["Survival_in_days"], "event": y["Status"], "karno": X["Karnofsky_score"]})
    d = split(d.assign(trt=(X["Treatment"] == "test") * 1), [90, 180]).eval("product = karno * stop")
    model = CoxTimeVaryingFitter().fit(d, "event", id_col="id", formula="trt + karno + product")
    assert model.baseline_cumulative_hazard_.iloc[-1, 0] > 1e20
    assert phtests.SchoenfeldTest().fit_model(model, d).statistic_ == approx(226.93, rel=1e-3)
    with pytest.raises(phtests.InputError, match="does not reproduce"):
        phtests.SchoenfeldTest().fit_model(model, d.assign(trt=d["trt"].to_numpy()[::-1]))


@pytest.mark.parametrize(
    ("id_col", "weights", "given", "same"),
    [
        ("id", "count", {"weight_type": "sampling"}, {"cluster": "id"}),
        ("id", "count", {}, {}),
        ("row", "fraction", {"id": "id"}, {"cluster": "id"}),
        ("family", "count", {}, {"cluster": "family"}),
    ],
)
def test_id_col_is_the_id_unless_it_overlaps_or_is_replaced(id_col, weights, given, same):
    d = split(random_frame(0), [0.5]).assign(row=lambda d: d.index)
    model = CoxTimeVaryingFitter().fit(d, "event", id_col=id_col, weights_col=weights, formula="x + y")
    own = phtests.SchoenfeldTest().fit("stop", "event", "x + y", entry="start", sample_weight=weights, data=d, **same)
    assert phtests.SchoenfeldTest().fit_model(model, d, **given).statistic_ == approx(own.statistic_)


def test_a_tests_own_model_keeps_its_id_and_weight_type():
    d = split(random_frame(0), [0.5])
    design = {"entry": "start", "sample_weight": "count", "id": "id", "weight_type": "sampling"}
    test = phtests.SchoenfeldTest().fit("stop", "event", ["x", "y"], data=d, **design)
    assert phtests.SchoenfeldTest().fit_model(test.cox_model_, d).statistic_ == approx(test.statistic_)
