import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from pytest import approx
from statsmodels.duration.hazard_regression import PHReg
from support import stepped_trial

import phtests
from phtests.cox._causes.simple.gains import roundest
from phtests.cox._causes.simple.transforms import suggested_transforms

FEW = {"n_resamples": 199, "random_state": 0, "alpha": 0.01, "progress": False}


def cohort(effect=lambda d: np.log(d["dose"]), change=lambda d: 1.5 * d["arm"], n=600, seed=0):
    """The log hazard is `effect`, plus `change` in the first 200 days."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"dose": rng.lognormal(1, 1, n), "age": rng.integers(20, 90, n), "arm": rng.integers(0, 2, n)})
    d["site"] = rng.choice(["north", "east", "west"], n)
    rate = np.exp(np.asarray(effect(d) - np.mean(effect(d)))) / 700
    early, total = rate * np.exp(np.asarray(change(d))), rng.exponential(size=n)
    time = np.where(total < 200 * early, total / early, 200 + (total - 200 * early) / rate)
    return d.assign(time=np.ceil(10 * np.minimum(time, 2000)) / 10, event=(time < 2000) * 1)


def flexible(d, covariates=("dose", "age", "arm"), **roles):
    covariates = covariates if isinstance(covariates, str) else list(covariates)
    return phtests.FlexibleCox().fit("time", "event", covariates, data=d, **roles)


def no_change(d):
    return 0


def assert_code_fits_it(report, data, model=None):
    simple, namespace = report.repair(simple=True), {"data": data.copy(), "model": model}
    exec(report.code, namespace)
    pd.testing.assert_frame_equal(namespace["data"], data)
    theirs = namespace["repaired"].params_
    assert list(theirs.index) == list(simple.params_.index)
    assert ((theirs - simple.params_) / simple.standard_errors_).abs().max() < 1e-3
    return simple


@pytest.mark.parametrize(
    ("effect", "variable", "written"),
    [
        (lambda d: np.log(d["dose"]), "dose", "np.log(dose)"),
        (lambda d: (d["age"] - 50) ** 2 / 500, "age", "age + I(age**2)"),
        (lambda d: np.minimum(d["age"], 40) / 6, "age", "np.minimum(age, 40)"),
        (lambda d: np.maximum(d["age"], 70) / 6, "age", "np.maximum(age, 70)"),
        (lambda d: abs(d["age"] - 60) / 8, "age", "age + np.maximum(age, 60)"),
    ],
)
def test_the_true_transform_is_named(effect, variable, written):
    d = cohort(effect, no_change, n=1000)
    report = phtests.check(flexible(d, [variable, "arm"]), d, **FEW)
    simple = report.repair(simple=True)
    assert (simple.formula_, simple.time_varying) == (f"{written} + arm", None)
    assert written in report.form_findings[variable].advice


def test_a_change_over_time_does_not_mislead_the_transform():
    d = cohort(lambda d: np.maximum(d["age"], 70) / 10, lambda d: (55 - d["age"]) / 12, n=1500)
    simple = phtests.check(flexible(d, ["age", "arm"]), d, **FEW).repair(simple=True)
    assert (simple.formula_, simple.time_varying) == ("age + np.maximum(age, 70) + arm", {"age": [200]})


def test_cuts_are_round_in_the_unit_of_time():
    d = cohort(lambda d: 0 * d["age"]).assign(time=lambda d: d["time"] * 365 / 200)
    report = phtests.check(flexible(d, ["arm"]), d, time_unit="days", **FEW)
    assert report.repair(simple=True).time_varying == {"arm": [365]}


def test_it_is_an_ordinary_model():
    d = cohort()
    simple = phtests.check(flexible(d), d, **FEW).repair(simple=True)
    assert (simple.formula_, simple.time_varying) == ("np.log(dose) + age + arm", {"arm": [200]})
    by_hand = phtests.FlexibleCox(**simple.get_params()).fit("time", "event", simple.formula_, data=d)
    pd.testing.assert_frame_equal(simple.summary, by_hand.summary, atol=1e-6)
    stored, new = pickle.loads(pickle.dumps(simple)), cohort(n=5, seed=1)[["arm", "age", "dose"]]
    assert stored.formula_ == simple.formula_
    np.testing.assert_allclose(*(model.predict_survival_function(new, [99, 500]) for model in (stored, by_hand)), 1e-6)
    assert not phtests.check(simple, d, **FEW).causes


def test_without_a_finding_it_is_the_model_as_given():
    d = cohort(change=no_change)
    model = CoxPHFitter().fit(d, "time", "event", formula="np.log(dose) + site + bs(age, df=3)")
    simple = assert_code_fits_it(phtests.check(model, d, **FEW), d)
    assert dict(simple.params_) == approx(dict(model.params_), abs=1e-4)
    assert not simple.notes_


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site", "weights_col": "count"},
        {"entry_col": "entry"},
        {"cluster_col": "family", "weights_col": "fraction"},
    ],
)
def test_the_code_keeps_the_design(options):
    d, rng = cohort(n=300), np.random.default_rng(1)
    d["dose"] = d["dose"].clip(upper=15)  # or lifelines' own fit takes hundreds of steps
    d = d.assign(count=rng.integers(1, 3, 300), fraction=rng.uniform(0.5, 2, 300), family=np.arange(300) // 2)
    d = d.assign(entry=rng.choice([0, 0, 30, 200], 300)).query("entry < time").sample(frac=1, random_state=0)
    model = CoxPHFitter().fit(d, "time", "event", formula="dose + arm", **options)
    simple = assert_code_fits_it(phtests.check(model, d, **FEW), d)
    assert "np.log" in simple.formula_ and "arm" in simple.time_varying


def test_start_stop_rows():
    d = cohort(n=400).drop(columns="site").assign(id=range(400), start=0.0)
    late = d.query("time > 90").assign(start=90.0, dose=lambda rows: 1.5 * rows["dose"])
    d = pd.concat([d.assign(time=d["time"].clip(upper=90), event=d["event"] * (d["time"] <= 90)), late])
    model = CoxTimeVaryingFitter().fit(d, "event", "start", "time", id_col="id")
    assert "arm" in assert_code_fits_it(phtests.check(model, d, **FEW), d, model).time_varying


@pytest.mark.parametrize("name", ["dose (mg/kg)", "class", "it's", "ph.dose:1"])
def test_awkward_names(name):
    d = cohort(n=300).drop(columns="site").rename(columns={"dose": name, "arm": "new arm", "time": "start"})
    simple = assert_code_fits_it(phtests.check(CoxPHFitter().fit(d, "start", "event"), d, **FEW), d)
    assert simple.formula_.startswith("np.log") and list(simple.time_varying) == ["new arm"]


def test_narrow_integers_do_not_overflow_in_the_code():
    d = cohort(lambda d: (d["age"] - 50) ** 2 / 500, no_change)[["time", "event", "age"]].astype({"age": "int8"})
    assert "**2" in assert_code_fits_it(phtests.check(CoxPHFitter().fit(d, "time", "event"), d, **FEW), d).formula_


@pytest.mark.parametrize("as_dummies", [False, True])
def test_a_factor_changes_and_interacts_as_a_whole(as_dummies):
    d = cohort(lambda d: (d["site"] == "west") * (d["age"] - 55) / 25, lambda d: 2 * (d["site"] == "north"), n=900)
    d = d[["time", "event", "age", "site"]]
    d = pd.get_dummies(d, drop_first=True) if as_dummies else d
    model = CoxPHFitter().fit(d, "time", "event", formula=None if as_dummies else "age + site")
    simple = assert_code_fits_it(phtests.check(model, d, **FEW), d)
    assert len(simple.params_) == 7
    assert list(simple.time_varying.values()) == [[200]] * (2 if as_dummies else 1)


@pytest.mark.parametrize("term", ["age", "site"])
def test_an_effect_that_differs_by_stratum(term):
    d = cohort(lambda d: d["arm"] * ((d["age"] - 55) / 20 if term == "age" else 2 * (d["site"] == "west")), no_change)
    model = flexible(d, [term, "dose"], strata="arm")
    simple = assert_code_fits_it(phtests.check(model, d, **FEW), d, model)
    reference = phtests.FlexibleCox(interactions=[(term, "arm")]).fit_model(model, d)
    np.testing.assert_allclose(*(one.predict_survival_function(d[:9], [300]) for one in (simple, reference)), 1e-6)


def test_calendar_years_are_centred_in_products_and_squares():
    d = cohort(lambda d: (d["site"] == "west") * (d["age"] - 55) / 20 + (d["age"] - 50) ** 2 / 700, no_change)
    d = d[["time", "event", "site"]].assign(year=1960 + d["age"])
    model = CoxPHFitter().fit(d, "time", "event", formula="year + site")
    simple = assert_code_fits_it(phtests.check(model, d, **FEW), d)
    assert simple.formula_ == "I(year - 2000) + I((year - 2000)**2) + site + I(year - 2000):site"


def test_outliers_get_a_coefficient_of_their_own():
    d = cohort(lambda d: d["age"] / 20, no_change)
    d.loc[:7, "age"] = 999
    model = flexible(d, "np.sqrt(age) + arm")
    report = phtests.check(model, d, **FEW)
    simple = assert_code_fits_it(report, d, model)
    reference = phtests.FlexibleCox(outlying=report.repair().outlying).fit_model(model, d)
    assert "I(age > " in simple.formula_
    assert simple.log_likelihood_ == approx(reference.log_likelihood_)


def test_the_users_own_terms_stay():
    d = cohort()
    model = phtests.FlexibleCox({"arm": [150, 200, 333]}).fit("time", "event", "dose + age*arm", data=d)
    simple = assert_code_fits_it(phtests.check(model, d, **FEW), d, model)
    assert (simple.formula_, simple.time_varying) == ("np.log(dose) + age + arm + age:arm", {"arm": [150, 200, 333]})


def test_other_libraries_and_incomplete_rows():
    d = cohort(n=300)
    d.loc[:9, "age"] = np.nan
    complete = d.dropna()
    for model, data in [
        (PHReg.from_formula("time ~ dose + C(site) + arm", complete, status="event").fit(), complete),
        (CoxPHFitter().fit(complete, "time", "event", formula="dose + age + arm"), d),
    ]:
        assert "np.log(dose)" in assert_code_fits_it(phtests.check(model, data, **FEW), data, model).formula_


def test_it_says_when_no_simple_form_fits():
    d = cohort(lambda d: 1.5 * np.sin(d["age"] / 7), no_change)
    report = phtests.check(flexible(d), d, **FEW)
    with pytest.warns(phtests.PHTestsWarning, match="No simple form fits the curve in age"):
        simple = report.repair(simple=True)
    assert any(note.startswith("No simple form") for note in simple.notes_)
    assert suggested_transforms(report._rows, report._model) == {}


def test_it_says_when_a_change_is_irregular():
    rng, arm, months = np.random.default_rng(0), np.arange(3000) % 2, np.arange(1, 49)
    hazard = np.where((arm[:, None] == 1) & (months % 6 == 0), 0.3, 0.02)  # at each renewal of a contract
    failed = rng.random(hazard.shape) < hazard
    event = failed.any(axis=1)
    d = pd.DataFrame({"arm": arm, "time": np.where(event, failed.argmax(axis=1) + 1, 48), "event": event})
    report = phtests.check(flexible(d, ["arm"]), d, **FEW)
    with pytest.warns(phtests.PHTestsWarning, match="No simple form fits the irregular change over time in arm"):
        assert len(report.repair(simple=True).time_varying["arm"]) <= 2


def test_no_period_lacks_events_in_a_group():
    d = stepped_trial([3, 0, 0], 100)[["time", "event", "group"]]
    report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, **FEW)
    assert assert_code_fits_it(report, d).time_varying


@pytest.mark.parametrize("kind", ["Fine-Gray", "grouped", "offset"])
def test_models_that_lifelines_cannot_fit_are_repaired_but_have_no_code(kind):
    d = cohort(n=400).assign(known=lambda d: d["age"] / 100)
    options, roles = {}, {"offset": "known"}
    if kind == "Fine-Gray":
        d["event"] *= 1 + (d.index % 7 == 0)
        options, roles = {"hazard": "subdistribution"}, {"cause": 1}
    elif kind == "grouped":
        d["time"], options, roles = np.ceil(d["time"] / 200), {"ties": "grouped"}, {}
    model = phtests.FlexibleCox(**options).fit("time", "event", ["dose", "arm"], data=d, **roles)
    report = phtests.check(model, d, **FEW)
    simple = report.repair(simple=True)
    by_hand = phtests.FlexibleCox(simple.time_varying, **options)
    by_hand.fit("time", "event", simple.formula_, data=d, **roles)
    assert "dose)" in simple.formula_ and "arm" in simple.time_varying
    pd.testing.assert_frame_equal(simple.summary, by_hand.summary, atol=1e-6)
    with pytest.raises(phtests.InputError, match=kind):
        _ = report.code


def test_what_a_formula_cannot_express_is_refused():
    d = cohort(n=150)[["time", "event", "dose", "age"]]
    numbered = d.rename(columns={"dose": 0})
    for model, data, reason in [
        (CoxPHFitter(penalizer=0.1).fit(d, "time", "event"), d, "without the penalty"),
        (phtests.FlexibleCox(nonlinear=["age"]).fit("time", "event", ["age"], data=d), d, "own splines"),
        (
            phtests.FlexibleCox().fit("time", "event", np.log(d[["dose"]]), data=d),
            np.log(d[["dose"]]),
            "columns in the",
        ),
        (flexible(numbered, [0, "age"]), numbered, "Rename it"),
    ]:
        with pytest.raises(phtests.InputError, match=reason):
            phtests.check(model, data, **FEW).repair(simple=True)


def test_a_pipeline_is_refused():
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    linear_model, d = pytest.importorskip("sksurv.linear_model"), cohort(n=150)
    x, y = d[["dose", "arm"]], d.astype({"event": bool})[["event", "time"]].to_records(index=False)
    model = make_pipeline(StandardScaler(), linear_model.CoxPHSurvivalAnalysis()).fit(x, y)
    with pytest.raises(phtests.InputError, match="by a pipeline"):
        phtests.check(model, (x, y), **FEW).repair(simple=True)


def test_imputed_data_sets_share_one_form():
    d, rng = cohort(), np.random.default_rng(1)
    imputations = [d.assign(dose=d["dose"].where(d.index > 40, rng.permutation(d["dose"]))) for _ in range(3)]
    imputations[2].loc[0, "dose"] = 0  # which rules out the plain logarithm for all of them
    pooled = phtests.pool([phtests.check(flexible(one), one, **FEW) for one in imputations]).repair(simple=True)
    assert pooled.formula_.startswith(("np.log1p(dose)", "np.log(dose + ")) and pooled.time_varying == {"arm": [200]}
    fits = [phtests.FlexibleCox({"arm": [200]}).fit("time", "event", pooled.formula_, data=one) for one in imputations]
    pd.testing.assert_frame_equal(pooled.summary, phtests.pool(fits).summary, rtol=1e-5)


@pytest.mark.parametrize(
    ("low", "high", "steps", "expected"),
    [
        (43, 58, (), 50),
        (0.27, 0.33, (), 0.3),
        (-3, 8, (), 0),
        (-47, -41, (), -45),
        (690, 800, (365,), 730),
        (7, 7, (), 7),
    ],
)
def test_the_roundest_number(low, high, steps, expected):
    assert roundest(low, high, steps) == expected


def test_a_drift_that_is_left_within_the_periods_is_named():
    rng = np.random.default_rng(7)
    d = pd.DataFrame({"site": rng.choice(list("abc"), 600), "event": 1})
    u = rng.exponential(size=600)
    late, early = np.where(u < 1.2, u, 1.2 + (u - 1.2) / 2.5), np.where(u < 0.25, u / 2.5, u - 0.15)
    d["time"] = np.select([d["site"] == "b", d["site"] == "c"], [late, early], u)
    report = phtests.check(flexible(d, ["site"]), d, **FEW)
    with pytest.warns(phtests.PHTestsWarning, match="site. It still changes within its periods") as caught:
        simple = report.repair(simple=True)
    assert min(simple.time_varying["site"]) > 1  # so the early effect of c is averaged away
    assert f"p = {phtests.SchoenfeldTest().fit_model(simple, d).p_value_:.3g}" in str(caught[0].message)
