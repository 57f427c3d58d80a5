import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from matplotlib import pyplot
from pytest import approx
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from statsmodels.duration.hazard_regression import PHReg
from support import COX_TESTS, FOLDER, drawn_text, load, name, random_frame

import phtests
from phtests import FlexibleCox, InputError

R = json.loads((FOLDER / "flexible.json").read_text())
FUNCTIONS = {"log": np.log, "identity": lambda t: t, "sqrt": np.sqrt}
EVERYTHING = {"time_varying": {"group": [0.5], "x": "spline"}, "nonlinear": ["y"], "interactions": [("group", "y")]}
COLUMNS = ["group", "x", "y"]


def as_in_r(case):
    d, term = load(case["set"]), case["covariates"][0]
    model = FlexibleCox({term: case.get("cuts") or FUNCTIONS[case["g"]]}, ties=case["ties"])
    extras = {key: case.get(key) for key in ("strata", "entry", "sample_weight", "cluster", "offset")}
    return model.fit(case["time"], "event", case["covariates"], data=d, **extras), d


def fit(d, model=None, **extras):
    return (model or FlexibleCox(**EVERYTHING)).fit("time", "event", COLUMNS, data=d, **extras)


def test_the_reference_has_cases_for_every_comparison():
    assert any(case.get("times") for case in R["models"]) and any("rao" in case for case in R["models"])


@pytest.mark.parametrize("case", R["models"], ids=lambda case: f"{case['set']}-{case['ties']}")
def test_equals_r(case):
    model, d = as_in_r(case)
    assert model.params_.tolist() == approx(case["coef"], rel=1e-6, abs=1e-8)
    assert model.summary["se(coef)"].tolist() == approx(case["se"], rel=1e-6)
    assert model.log_likelihood_ == approx(case["loglik"], abs=1e-6)
    if case.get("times"):
        found = model.predict_survival_function(d.iloc[case["new"]], case["times"])
        assert found.T.to_numpy() == approx(np.array(case["survival"]), abs=1e-6)
        assert found.columns.tolist() == case["new"]
    if "rao" in case:
        test = phtests.SchoenfeldTest(case["covariates"][1], "grouped", "identity")
        assert test.fit_model(model, d).statistic_ == approx(case["rao"], rel=1e-4)


def test_splines_equal_r():
    curved = FlexibleCox(nonlinear=["age"], interactions=[("sex", "ecog")])
    curved.fit("time", "event", ["age", "sex", "ecog"], data=load("lung"))
    smooth = FlexibleCox({"age": "spline"}).fit("time", "event", ["age", "fin"], data=load("rossi"))
    for model, at, expected in [(curved, (50, 80), R["curve"]), (smooth, None, R["time_spline"])]:
        ratio, upper = np.log(model.hazard_ratio("age", 10, at=at).loc[0, ["hazard_ratio", "upper"]])
        found = {"loglik": model.log_likelihood_, "log_ratio": ratio, "se": (upper - ratio) / 1.959963984540054}
        assert found == approx(expected, abs=1e-6)


def test_the_error_of_one_subjects_survival_equals_survfit():
    case = R["models"][2]
    model, d = as_in_r(case)
    row = d.iloc[[case["new"][1]]]
    found = model.contrast("karno", row, values=[row["karno"].item(), 99], times=case["times"]).summary[:3]
    survival = found["estimate"]
    error = np.log(np.log(found["lower"]) / np.log(survival)) * survival * -np.log(survival) / 1.959963984540054
    # In a subject's third interval survfit gives errors above 1 for a probability; the jackknife below covers that.
    assert error.tolist()[:2] == approx(case["survival_se"][1][:2], rel=1e-6)


@pytest.mark.parametrize("ties", ["breslow", "grouped"])
def test_contrast_against_predictions_and_the_infinitesimal_jackknife(ties):
    d = random_frame(0, 80).assign(
        time=lambda d: np.ceil(4 * d["time"]) / 4, entry=lambda d: np.floor(4 * d["entry"]) / 4
    )
    population, options = d.iloc[[3]].assign(fraction=1.0), {"times": [0.75], "tau": 1.1}

    def contrast(weights):
        model = FlexibleCox({"group": [0.5], "x": np.sqrt}, ties=ties)
        fit(d.assign(fraction=weights), model, entry="entry", sample_weight="fraction", cluster="family")
        return model, model.contrast("group", population, **options).summary.set_index("measure")

    model, found = contrast(d["fraction"])
    steps = model.predict_survival_function(population.assign(group=1), np.arange(5) / 4)[3]
    assert found.loc["rmst", "estimate"].iloc[1] == approx(steps @ [0.25, 0.25, 0.25, 0.25, 0.1])
    moves = [
        (contrast(d["fraction"] * (1 + 1e-3 * (d["family"] == family)))[1]["estimate"] - found["estimate"]) / 1e-3
        for family in d["family"].unique()
    ]
    normal = found.index != "survival"
    errors = (found["upper"] - found["estimate"]) / 1.959964
    # The grouped likelihood uses the expected information, where the jackknife sees the observed.
    assert errors[normal].tolist() == approx(
        np.linalg.norm(moves, axis=0)[normal], rel=0.005 if ties == "breslow" else 0.12
    )


def test_contrast_averages_over_strata_and_weights():
    d = random_frame(1, 900, ties=False)
    model = fit(d, strata="stratum", sample_weight="count")
    found = model.contrast("x", d, values=[0, 1], times=[0.4], tau=1).summary.set_index(["measure", "value"])[
        "estimate"
    ]
    times = np.unique([0, *d["time"][d["time"] < 1], 0.4])
    curve = model.predict_survival_function(d.assign(x=1), times) @ d["count"] / d["count"].sum()
    assert found["survival", 1] == approx(curve[0.4])
    assert found["rmst", 1] == approx(curve @ np.diff(times, append=1), rel=1e-5)


def test_row_order_units_and_counts():
    d, extras = random_frame(2, 200), {"strata": "stratum", "entry": "entry"}
    model = FlexibleCox(**EVERYTHING, ties="breslow")
    weighted = fit(d, clone(model), sample_weight="count", **extras)
    repeated = fit(d.loc[d.index.repeat(d["count"])].sample(frac=1, random_state=0), clone(model), **extras)
    pd.testing.assert_frame_equal(weighted.summary, repeated.summary, rtol=1e-6)
    long = d.loc[d.index.repeat(d["count"])]
    pd.testing.assert_frame_equal(
        weighted.contrast("group", d).summary, repeated.contrast("group", long).summary, rtol=1e-5
    )
    moved = d.assign(time=365 * d["time"], entry=365 * d["entry"], x=1e6 + 1e3 * d["x"], y=d["y"] / 50 + 2000)
    other = fit(
        moved, model.set_params(time_varying={"group": [182.5], "x": "spline"}), sample_weight="count", **extras
    )
    assert other.log_likelihood_ == approx(weighted.log_likelihood_)
    assert other.predict_survival_function(moved[:5], [365]).to_numpy() == approx(
        weighted.predict_survival_function(d[:5], [1]).to_numpy()
    )


@pytest.mark.parametrize("g", ["spline", np.log, lambda t: t])
def test_blocks_cost_little_and_are_stated(g):
    d = random_frame(3, 1500, ties=False)
    exact, held = (fit(d, FlexibleCox({"group": g}, max_blocks=most)) for most in (None, 32))
    assert not exact.notes_
    assert "blocks" in held.notes_[0]
    assert ((held.params_ - exact.params_).abs() / exact.standard_errors_).max() < 0.2
    assert held.standard_errors_.tolist() == approx(exact.standard_errors_.tolist(), rel=0.02)


def test_a_step_function_is_exact_on_any_blocks():
    d = random_frame(3, 500, ties=False)
    step, cut = (fit(d, FlexibleCox({"group": g}, max_blocks=2)) for g in (lambda t: t > 0.7, [0.7]))
    assert step.log_likelihood_ == approx(cut.log_likelihood_, abs=1e-9)


@pytest.mark.parametrize("ties", ["efron", "grouped"])
def test_an_infinite_effect_is_named_and_leaves_the_rest_at_their_limits(ties):
    d = random_frame(4, 300)
    d["event"] *= (d["group"] == 0) | (d["time"] <= 1)
    with pytest.warns(phtests.PHTestsWarning, match="'group: after 1' is infinite"):
        model = fit(d, FlexibleCox({"group": [1]}, ties=ties))
    gone = d.assign(time=d["time"].where(d["group"] == 0, d["time"].clip(upper=1)))
    limit = fit(gone, FlexibleCox(ties=ties))
    assert model.params_["group: after 1"] == -np.inf
    finite = model.summary.drop("group: after 1")[["coef", "se(coef)"]]
    assert finite.to_numpy() == approx(limit.summary[["coef", "se(coef)"]].to_numpy(), rel=1e-6)
    assert model.hazard_ratio("group", [2]).iloc[0].tolist() == [2, 0, 0, np.inf]
    treated = d[:1].assign(group=1)
    assert model.predict_survival_function(treated, [1, 2])[0].tolist() == approx(
        [limit.predict_survival_function(treated, [1]).iloc[0, 0]] * 2
    )
    with pytest.warns(phtests.PHTestsWarning, match="'group: after 1' is unknown"):
        assert fit(gone, FlexibleCox({"group": [1]}, ties=ties)).params_["x"] == approx(limit.params_["x"])


@pytest.mark.parametrize(
    "options",
    [{"penalizer": 0.2}, {"penalizer": np.array([0.1, 0, 0.3, 0.1, 0.2, 0.05])}, {"penalizer": 0.08, "l1_ratio": 0.8}],
)
def test_a_models_penalty_is_kept(options):
    d = pd.get_dummies(random_frame(5, 200)[["time", "event", *COLUMNS, "stratum"]], columns=["stratum"])
    theirs = CoxPHFitter(**options).fit(d, "time", "event", fit_options={"precision": 1e-13, "r_precision": 1e-15})
    ours = FlexibleCox().fit_model(theirs, d)
    assert ours.params_.to_dict() == approx(theirs.params_.to_dict(), abs=2e-5)
    if options.keys() == {"penalizer"}:
        assert ours.standard_errors_.to_dict() == approx(theirs.standard_errors_.to_dict(), rel=1e-5)
        assert ours.log_likelihood_ == approx(theirs.log_likelihood_)
    if np.ndim(options["penalizer"]) == 0 and len(options) == 1:
        own = FlexibleCox(penalizer=0.2).fit("time", "event", list(d.columns[2:]), data=d)
        assert own.params_.tolist() == approx(ours.params_.tolist())
    changing = FlexibleCox({"stratum_1": [0.5]}).fit_model(theirs, d)
    assert changing.params_["x"] == approx(ours.params_["x"], abs=0.02)


def test_other_libraries_penalties_are_kept():
    from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    d = random_frame(6, 200, ties=False)
    y = Surv.from_arrays(d["event"] == 1, d["time"])
    for model in [
        CoxPHSurvivalAnalysis(alpha=30),
        CoxnetSurvivalAnalysis(alphas=[0.002], l1_ratio=0.5, normalize=True, tol=1e-14),
    ]:
        found = FlexibleCox().fit_model(model.fit(d[COLUMNS], y), (d[COLUMNS], y)).params_
        assert found.tolist() == approx(model.coef_[model.coef_ != 0], abs=1e-4)
    results = PHReg(d["time"], d[COLUMNS], d["event"]).fit_regularized(alpha=0.04, L1_wt=0.7)
    assert FlexibleCox().fit_model(results, d).params_.tolist() == approx(list(results.params), abs=1e-4)


def test_predicts_from_the_users_own_columns():
    d = load("veteran").assign(old=lambda d: d["age"] > 60)
    options = {"time_varying": {"trt": [100]}, "interactions": [("trt", "old")]}
    formula = "trt + old + C(cell) + np.log(karno)"
    own = FlexibleCox(**options).fit("time", "event", formula, strata="w", data=d)
    new = d.loc[[5, 100], ["trt", "old", "cell", "karno", "w"]]
    for model, data in [
        (CoxPHFitter().fit(d, "time", "event", formula=formula, strata="w"), pl.from_pandas(d)),
        (PHReg.from_formula(f"time ~ {formula}", d, status="event", strata="w").fit(), d[::-1]),
    ]:
        extended = pickle.loads(pickle.dumps(FlexibleCox(**options).fit_model(model, data)))
        pd.testing.assert_frame_equal(extended.predict_survival_function(new), own.predict_survival_function(new))
        assert extended.contrast("cell", d).summary["upper"].tolist() == approx(
            own.contrast("cell", d).summary["upper"].tolist()
        )
    assert own.predict_survival_function(new.iloc[1], 50).iloc[0, 0] == approx(
        own.predict_survival_function(new, 50)[100][50]
    )
    assert own.hazard_ratio("C(cell)", 1)["level"].tolist() == ["large", "smallcell", "squamous"]
    assert own.hazard_ratio("karno", 1, at=(20, 40))["hazard_ratio"][0] == approx(2 ** own.params_["np.log(karno)"])
    by_age = [own.hazard_ratio("trt", 1, given={"old": old})["hazard_ratio"][0] for old in (False, True)]
    assert by_age[1] / by_age[0] == approx(own.hazard_ratio("trt:old", 1)["hazard_ratio"][0])
    assert own.hazard_ratio("trt").columns.name == "trt: 2 against 1, at old True"
    for wrong, message in [
        (new.assign(cell="new"), "levels that the model has not seen"),
        (new.assign(w=9), "strata that the model has not seen"),
        (new.drop(columns="w"), "has strata"),
        (new.drop(columns="karno"), "lacks the model's columns 'karno'"),
        (new.assign(trt=np.nan), "missing"),
    ]:
        with pytest.raises(InputError, match=message):
            own.predict_survival_function(wrong)


def test_start_stop_rows_and_offsets_are_kept():
    heart, d = load("heart").drop(columns="w"), random_frame(7)
    varying = FlexibleCox().fit_model(CoxTimeVaryingFitter().fit(heart, "event", "start", "time", id_col="id"), heart)
    own = FlexibleCox().fit("time", "event", ["age", "surgery", "transplant"], entry="start", data=heart)
    pd.testing.assert_frame_equal(varying.summary, own.summary)
    assert "103 subjects, each as in its first row" in varying.contrast("surgery", heart).notes[0]
    shifted = FlexibleCox().fit_model(PHReg(d["time"], d[COLUMNS], d["event"], offset=d["fraction"]).fit(), d)
    pd.testing.assert_frame_equal(
        shifted.predict_cumulative_hazard(d), fit(d, FlexibleCox(), offset="fraction").predict_cumulative_hazard(d)
    )


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
def test_the_cox_tests_take_it(test):
    d = phtests.simulate.Trial([1.0, phtests.simulate.PiecewiseExponential([3, 0.5], [0.4])], 300).sample(0)
    plain, mended = (FlexibleCox(g).fit("time", "event", ["group"], data=d) for g in (None, {"group": [0.4]}))
    assert clone(test).fit_model(plain, d[::-1]).statistic_ == approx(
        clone(test).fit("time", "event", ["group"], data=d).statistic_
    )
    assert clone(test).fit_model(plain, d).p_value_ <= 0.01 < 0.05 < clone(test).fit_model(mended, d).p_value_
    with pytest.raises(InputError, match="not the data"):
        clone(test).fit_model(mended, d.assign(group=d["group"].to_numpy()[::-1]))


def test_cross_validation():
    from sksurv.util import Surv

    d = phtests.simulate.Trial([1.0, phtests.simulate.PiecewiseExponential([3, 0.5], [0.4])], 200).sample(0)
    d = d.sample(frac=1, random_state=0).assign(site=["a", "b"] * 199 + ["c"] * 2)
    x, y = d[["group"]], Surv.from_arrays(d["event"] == 1, d["time"])
    model = FlexibleCox({"group": "spline"})
    scores = cross_val_score(model, x, y, error_score="raise")
    for arguments in [(x.to_numpy(), d[["time", "event"]].to_numpy()), (y, x.to_numpy())]:
        assert cross_val_score(FlexibleCox({"x0": "spline"}), *arguments, error_score="raise") == approx(scores)
    search = GridSearchCV(FlexibleCox(), {"time_varying": [None, {"group": [0.4]}], "penalizer": [0, 5]}).fit(x, y)
    assert search.best_params_ == {"time_varying": {"group": [0.4]}, "penalizer": 0}
    assert phtests.SchoenfeldTest().fit_model(search, (x, y)).p_value_ > 0.05
    model.fit("time", "event", ["group"], strata="site", data=d)
    assert model.score("time", "event", data=d) == approx(model.log_likelihood_ / 400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_varying": {"grup": [1]}}, "Did you mean 'group'"),
        ({"time_varying": ["group"]}, "must be a dict"),
        ({"time_varying": {"x": [1, 0.5]}}, "must increase"),
        ({"time_varying": {"x": [99]}}, "no events in the period after 99"),
        ({"time_varying": {"x": 1}}, "list of cuts"),
        ({"time_varying": {"x": "splines"}}, "list of cuts"),
        ({"time_varying": {"x": lambda t: 1}}, "one number for each"),
        ({"time_varying": {"x": np.ones_like}}, "does not change"),
        ({"time_varying": {"x": lambda t: np.log(t - 1)}}, "not finite"),
        ({"nonlinear": ["group"]}, "only two values"),
        ({"interactions": ("x", "y")}, "pairs of terms"),
        ({"interactions": [("x", "y"), ("y", "x")]}, "holds already"),
        ({"ties": "exact"}, "grouped"),
        ({"penalizer": -1}, "at least 0"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(InputError, match=message):
        fit(random_frame(8), FlexibleCox(**options))


def test_display_and_plots(capsys):
    d = random_frame(9, 200).rename(columns={"count": "$n_$<b>"})
    model = FlexibleCox(**EVERYTHING).fit("time", "event", [*COLUMNS, "$n_$<b>"], data=d)
    d["x"] = 0.0  # the model has its own copy
    model.print_summary()
    assert "after 0.5" in capsys.readouterr().out
    assert "&lt;b&gt;" in model._repr_mimebundle_()["text/html"]
    assert "FlexibleCox" in FlexibleCox()._repr_html_()
    assert "$n_$<b>" in drawn_text(model.plot())
    contrast = model.contrast("$n_$<b>", d, values=[1, 2, 3], tau=1)
    assert "$n_$<b>" in drawn_text(contrast.plot())
    assert contrast.plot(ax := pyplot.subplots()[1]) is ax
    assert len(json.loads(json.dumps(contrast.to_dict()))["summary"]) == 10
    pyplot.close("all")
    with pytest.raises(InputError, match="beyond follow-up"):
        model.contrast("x", d, tau=99)


def test_remove_data_leaves_no_row():
    d = random_frame(0, 2000)
    model = phtests.FlexibleCox().fit("time", "event", ["x", "y"], data=d)
    holds = [
        sum(value.tobytes() in stored for value in d["x"].to_numpy())
        for stored in (pickle.dumps(model), pickle.dumps(model.remove_data()))
    ]
    assert holds[0] == len(d)
    assert holds[1] < 10
