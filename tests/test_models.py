"""Every kind of fitted Cox model, and the data that go with it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter, WeibullAFTFitter
from pytest import approx
from sklearn.base import clone
from statsmodels.duration.hazard_regression import PHReg
from support import COX_TESTS, FEW, load, name, random_frame

import phtests

pytestmark = pytest.mark.filterwarnings("ignore:::lifelines")
FORMULA = {"formula": "x + y + group"}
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


def shuffled(d):
    return d.sample(frac=1, random_state=0).set_axis(np.arange(len(d)) % 5)


def statistics(fitted):
    return [*fitted.result_.summary["statistic"], fitted.statistic_]


def raw(test, d, covariates=("x", "y", "group"), **extras):
    return approx(statistics(clone(test).fit("time", "event", list(covariates), data=d, **extras)), rel=1e-5, abs=1e-8)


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


def test_fit_keeps_the_model_that_lifelines_would_fit():
    d = random_frame(2)
    kept = phtests.BagdonaviciusLevulieneTest().fit("time", "event", "x + C(stratum)", entry="entry", data=d).cox_model_
    own = CoxPHFitter().fit(d, "time", "event", formula="x + C(stratum)", entry_col="entry")
    assert isinstance(kept, CoxPHFitter)
    assert kept.params_.to_dict() == approx(own.params_.to_dict(), abs=1e-3)
    assert kept.log_likelihood_ratio_test().p_value == approx(own.log_likelihood_ratio_test().p_value, rel=1e-4)


@pytest.mark.parametrize("covariates", [["karno", "cell"], "C(cell) + bs(karno, df=3)"])
@pytest.mark.parametrize(
    "extras", [{}, {"strata": ["trt"], "sample_weight": "w"}, {"cluster": "age", "sample_weight": "fraction"}]
)
def test_the_kept_model_takes_the_users_own_frame(covariates, extras):
    d = load("veteran").rename(columns={"event": "died"})
    d["died"] = d["died"].map({0: "no", 1: "yes"})
    fitted = phtests.SchoenfeldTest().fit("time", "died", covariates, data=d, **extras)
    again = phtests.SchoenfeldTest().fit_model(fitted.cox_model_, d[::-1])
    pd.testing.assert_frame_equal(again.result_.summary, fitted.result_.summary, rtol=1e-6)
    with pytest.raises(phtests.InputError, match="not the data that the model was fitted on"):
        again.fit_model(fitted.cox_model_, d.assign(karno=d["karno"].to_numpy()[::-1]))


def test_misplaced_frames_and_models_name_the_fix():
    d, test = random_frame(2).rename(columns={"event": "died"}), phtests.SchoenfeldTest()
    model = test.fit(d["time"], d["died"], d[["x"]]).cox_model_
    for call, fix in [
        (lambda: phtests.check(model, d), "Fit again with column names"),
        (lambda: test.fit(d, "time", "died"), "pass the frame as data="),
        (lambda: test.fit(model, d), "call fit_model"),
    ]:
        with pytest.raises(phtests.InputError, match=fix):
            call()


def test_the_kept_model_can_be_refitted():
    d = random_frame(2)
    model = phtests.SchoenfeldTest().fit("time", "event", ["x"], data=d).cox_model_
    model.fit(d, "time", "event", formula="y")
    assert list(phtests.SchoenfeldTest().fit_model(model, d).result_.summary.index) == ["y"]


def test_penalised_model_with_every_dummy():
    d = load("veteran")
    full = pd.get_dummies(d[["time", "event", "karno", "cell"]], dtype=float)
    result = phtests.SchoenfeldTest().fit_model(CoxPHFitter(penalizer=0.1).fit(full, "time", "event"), full).result_
    assert (result.statistic, result.df) == (
        approx(phtests.SchoenfeldTest().fit("time", "event", ["karno", "cell"], data=d).statistic_),
        4,
    )


def test_penalised_model_with_separation():
    d = random_frame(3, ties=False)[["time", "event", "x"]]
    d["early"] = (d["time"] < d["time"].quantile(0.3)).astype(int)
    with pytest.warns(phtests.PHTestsWarning, match="'early' separate"):
        result = phtests.SchoenfeldTest("x").fit_model(CoxPHFitter(penalizer=0.1).fit(d, "time", "event"), d).result_
    assert 0 < result.p_value < 1


def test_times_that_lifelines_keeps_apart():
    d = random_frame(4)[["time", "event", "x", "y", "group"]]
    noisy = d.assign(time=np.nextafter(d["time"], np.arange(120) % 2 * 9.0))
    model = CoxPHFitter().fit(noisy, "time", "event")
    assert statistics(phtests.SchoenfeldTest().fit_model(model, noisy)) == raw(phtests.SchoenfeldTest(), d)


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
def test_statsmodels(test):
    d = random_frame(5)
    d["entry"] = np.where(d["entry"] > 0, d["entry"] + 1 / 16, 0)  # PHReg is at risk at its entry time
    arrays = PHReg(d["time"], d[["x", "y", "group"]], d["event"], strata=d["stratum"], entry=d["entry"]).fit(
        groups=d["family"]
    )
    formula = PHReg.from_formula("time ~ C(stratum) + x", d, status="event", ties="efron").fit()
    earlier = d.assign(entry=np.maximum(d["entry"] - 0.01, 0), stratum=d["stratum"].astype("category"))
    assert statistics(clone(test).fit_model(arrays, shuffled(d))) == raw(
        test, earlier, strata="stratum", entry="entry", cluster="family"
    )
    assert statistics(clone(test).fit_model(formula, shuffled(d))) == raw(test, earlier, ["stratum", "x"])
    for results in (arrays, formula):
        with pytest.raises(phtests.InputError, match="not the data"):
            clone(test).fit_model(results, d.assign(x=d["x"].to_numpy()[::-1]))


def test_statsmodels_offset_and_penalty():
    d, test = random_frame(6), phtests.SchoenfeldTest()
    shifted = PHReg(d["time"], d[["x", "y"]], d["event"], offset=0.5 * d["x"]).fit()
    penalised = PHReg(d["time"], d[["x", "y"]], d["event"]).fit_regularized(alpha=0.05, L1_wt=0.5)
    for results in (shifted, penalised):
        assert statistics(clone(test).fit_model(results, d)) == raw(test, d, ["x", "y"])
    moved = test.fit_model(shifted, d).result_.effects["constant"].iloc[0]
    assert moved == approx(test.fit_model(penalised, d).result_.effects["constant"].iloc[0] - 0.5)


@pytest.mark.parametrize("alpha", [0, 5])
def test_scikit_survival(alpha):
    linear_model = pytest.importorskip("sksurv.linear_model")
    d, columns = random_frame(7), ["x", "y", "group"]
    y = np.rec.fromarrays([d["event"] == 1, d["time"]], names=["dead", "days"]).view(np.ndarray)
    named, bare = (
        linear_model.CoxPHSurvivalAnalysis(alpha=alpha).fit(x, y) for x in (d[columns], d[columns].to_numpy())
    )
    for test in COX_TESTS:
        for model, data in [(named, shuffled(d)), (named, (d[columns], y)), (bare, (d[columns].to_numpy(), y))]:
            assert statistics(clone(test).fit_model(model, data)) == raw(test, d)
    with pytest.raises(phtests.InputError, match="not the data"):
        phtests.SchoenfeldTest().fit_model(named, d.assign(x=d["x"].to_numpy()[::-1]))
    with pytest.raises(phtests.InputError, match="not fitted"):
        phtests.SchoenfeldTest().fit_model(linear_model.CoxPHSurvivalAnalysis(), d)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CoxPHFitter(), "not fitted"),
        (CoxTimeVaryingFitter(), "not fitted"),
        (WeibullAFTFitter(), "not a fitted Cox model"),
        (None, "not a fitted Cox"),
    ],
)
def test_other_models_are_refused(model, message, rossi):
    for call in [test.fit_model for test in COX_TESTS] + [phtests.check]:
        with pytest.raises(phtests.InputError, match=message):
            call(model, rossi)


def test_kaplan_meier_that_ends_early():
    d = random_frame(10)[["time", "event", "x"]].assign(time=lambda d: d["time"] + 1, entry=1.0)
    d.loc[0] = 0.5, 1, 0.0, 0.0  # alone at risk
    model = CoxPHFitter().fit(d, "time", "event", entry_col="entry")
    with pytest.raises(phtests.NotEstimableError, match="transform='rank'"):
        phtests.SchoenfeldTest().fit_model(model, d)
    assert "rank" in phtests.check(model, d, **FEW).results["schoenfeld"].method


def test_breslow_warns_of_heavy_ties(rossi, rossi_model):
    with pytest.warns(phtests.PHTestsWarning, match="ties='efron'"):
        phtests.BagdonaviciusLevulieneTest().fit("coarse", "event", ["karno"], data=load("veteran"))
    assert not phtests.BagdonaviciusLevulieneTest().fit_model(rossi_model, rossi).result_.notes


def test_left_censoring_is_refused():
    d = random_frame(8)[["time", "event", "x"]]
    model = CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[0.5]).fit_left_censoring(
        d, "time", "event"
    )
    with pytest.raises(phtests.InputError, match="right censoring"):
        phtests.check(model, d)


def test_robust_with_whole_weights_says_how_they_are_read():
    d = random_frame(9)
    model = CoxPHFitter().fit(d, "time", "event", weights_col="count", robust=True, **FORMULA)
    test, expanded = phtests.SchoenfeldTest(ties="breslow"), d.loc[d.index.repeat(d["count"])]
    with pytest.warns(phtests.PHTestsWarning, match="sampling weights"):
        assert statistics(test.fit_model(model, d)) == raw(test, expanded, cluster=np.arange(len(expanded)))
