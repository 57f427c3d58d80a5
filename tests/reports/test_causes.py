"""Each kind of cause, on data whose truth is known."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from matplotlib import pyplot
from pytest import approx
from support import FOLDER, drawn_text, load, observed

import phtests

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")


def normals(rng, n, p):
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")


def fitted(d, options=None, **extras):
    columns = [name for name in d.columns.drop(["time", "event"]) if name not in extras.values()]
    return phtests.FlexibleCox(**options or {}).fit("time", "event", columns, data=d, **extras)


def checked(d, random_state=0, **extras):
    return phtests.check(fitted(d, **extras), d, n_resamples=399, random_state=random_state)


def kinds_and_terms(report):
    return [(cause.kind, cause.terms) for cause in report.causes]


def proportional(rng, x, risk):
    return observed(rng, x, risk, risk)


def frail(seed=0, n=2500):
    x = normals(rng := np.random.default_rng(seed), n, 5)
    return proportional(rng, x, x @ [1.0, 0.8, -0.7, 0.6, 0.0] + np.log(rng.gamma(1, 1, n)))


def coded():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"bmi": rng.normal(27, 4, 800), "age": rng.normal(60, 10, 800)})
    d = proportional(rng, x, 0.1 * (x["bmi"] - 27) + 0.04 * (x["age"] - 60)).set_axis([f"p{k}" for k in range(800)])
    d.loc[["p3", "p40", "p500", "p799"], "bmi"] = 999
    return d.sample(frac=1, random_state=0)


def by_stratum():
    x = normals(rng := np.random.default_rng(0), 1500, 2).assign(site=rng.choice(["north", "south"], 1500))
    south = x["site"] == "south"
    return proportional(rng, x, 1.5 * south + (0.2 + 0.8 * south) * x["x0"] + 0.4 * x["x1"])


def passing_curve(seed=0):
    x = normals(rng := np.random.default_rng(seed), 2500, 2)
    return observed(rng, x, 0.7 * x["x0"] ** 2 + 0.4 * x["x1"], 0.4 * x["x1"])


def passing_product():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"arm": rng.integers(2, size=2500), "positive": rng.integers(2, size=2500)})
    return observed(rng, x, 0.7 * x["arm"] * (1 - 2 * x["positive"]), 0.0 * x["arm"])


def test_effects_that_fade_together_are_one_cause():
    report = checked(frail())
    assert kinds_and_terms(report) == [("together", ("x0", "x1", "x2", "x3"))]
    assert sorted(report.violations) == sorted(report.findings) == ["x0", "x1", "x2", "x3"]
    assert {finding.pattern for finding in report.findings.values()} == {"fades"}
    assert report.causes[0].title == "The effects of x0, x1, x2 and x3 fade together."
    assert report._text().count("azard ratio of x") == 1


def test_each_effect_that_changes_together_has_its_own_ratios():
    """x4 has a weak effect, which fades less than the risk score would make it."""
    x = normals(rng := np.random.default_rng(0), 4000, 5)
    markers = x @ [0.7, 0.7, -0.7, 0.7, 0]
    d = observed(rng, x, markers + 0.2 * x["x4"], 0.2 * markers + 0.1 * x["x4"])
    report = checked(d)
    assert kinds_and_terms(report) == [("together", tuple(x)), ("time", ("x4",))]
    assert re.search("for x4, nor for .* taken together", report.verdict)
    for record in report.records.query("measure == 'hazard ratio' and start > 0 and end == inf").itertuples():
        direct = fitted(d[d["time"] > record.start]).summary.loc[record.term]
        step = record.value - record.reference
        assert np.log(record.estimate) / step == approx(direct["coef"], abs=2 * direct["se(coef)"])
        assert np.log(record.upper / record.lower) / step > 1.5 * direct["se(coef)"]


def test_the_own_ratios_of_effects_that_change_together_carry_no_penalty():
    d = frail(n=1500)
    plain, penalised = (
        phtests.check(fitted(d, {"penalizer": penalizer}), d, n_resamples=99, random_state=0) for penalizer in (0, 0.3)
    )
    assert penalised.causes[0].kind == "together"
    assert penalised.causes[0].ratios["hazard_ratio"].to_numpy() == approx(
        plain.causes[0].ratios["hazard_ratio"].to_numpy(), rel=0.01
    )


def test_the_advised_table_has_the_sentences_contrast_and_unit():
    x = normals(rng := np.random.default_rng(1), 600, 1)
    d = observed(rng, x, x["x0"], 0 * x["x0"])
    report = phtests.check(fitted(d), d, n_resamples=99, random_state=0, time_unit="years")
    table = eval(re.search(r"report\.repair\(\)\.hazard_ratios\(.*?\)", report.causes[0].advice)[0])
    first = report.records.query("quoted and measure == 'hazard ratio'").iloc[0]
    assert table["hazard_ratio"][0] == approx(first["estimate"], rel=0.02)
    assert all("Periods are in years." in report.repair(simple=simple)._text() for simple in (False, True))


def test_on_an_age_scale_nothing_is_drawn_before_the_first_entry():
    x = normals(rng := np.random.default_rng(1), 600, 1)
    d = observed(rng, x, x["x0"], 0 * x["x0"])
    d = d.assign(exit=50 + 20 * d.pop("time"), entry=50.0)
    model = phtests.FlexibleCox().fit("exit", "event", ["x0"], entry="entry", data=d)
    report = phtests.check(model, d, n_resamples=99, random_state=0)
    assert "exit" not in report.causes[0].description
    assert {line.get_xdata()[0] for line in report.plot(kind="fit").lines} == {50}
    panel = report.plot(kind="log-log")
    assert np.count_nonzero((panel.get_xticks() >= 50) & (panel.get_xticks() <= panel.get_xlim()[1])) > 2


def test_one_term_that_fades_is_not_all_of_them():
    x = normals(rng := np.random.default_rng(1), 1500, 4)
    others = x @ [0, 0.8, -0.7, 0.6]
    assert kinds_and_terms(checked(observed(rng, x, others + x["x0"], others + 0.4 * x["x0"]))) == [("time", ("x0",))]


def test_outliers_are_named_and_kept():
    d = coded()
    report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, n_resamples=399, random_state=0)
    cause, repair = report.causes[0], report.repair()
    assert (kinds_and_terms(report), sorted(cause.rows)) == ([("rows", ("bmi",))], ["p3", "p40", "p500", "p799"])
    assert "bmi is 999 in rows" in cause.description
    assert "800 rows" in repair._text()
    without = fitted(d.drop(list(cause.rows))).params_["bmi"]
    assert np.log(repair.hazard_ratio("bmi", [1], at=(25, 30))["hazard_ratio"][0]) / 5 == approx(without, rel=0.03)
    with pytest.warns(phtests.PHTestsWarning, match="bmi 999 is among the outlying values"):
        repair.predict_survival_function(d.loc[["p3"]], [1])


def test_an_honest_long_tail_is_a_curve():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"marker": np.exp(2 * rng.normal(size=800))})
    assert kinds_and_terms(checked(proportional(rng, x, 0.5 * np.log(x["marker"])))) == [("curve", ("marker",))]


def test_an_effect_that_differs_by_stratum():
    d = by_stratum()
    report = checked(d, strata="site")
    assert (report.violations, report.interactions) == ([], [("x0", "site")])
    assert "stratify on" not in report._text()


def test_an_interaction_with_the_stratum_equals_a_fit_in_each():
    d = by_stratum().drop(columns="x1")
    model = fitted(d, {"interactions": [("site", "x0")]}, strata="site")
    for site, rows in d.groupby("site"):
        own = fitted(rows.drop(columns="site"))
        ratios = model.hazard_ratio("x0", [1], given={"site": site})
        assert ratios.to_numpy() == approx(own.hazard_ratio("x0", [1]).to_numpy())
        survival = model.predict_survival_function(rows[["x0"]][:3], [0.3], strata=[site] * 3)
        assert survival.to_numpy() == approx(own.predict_survival_function(rows[:3], [0.3]).to_numpy())
    with pytest.raises(phtests.InputError, match="is a stratum"):
        model.hazard_ratio("site")


def test_a_curve_or_a_product_can_change_with_time():
    assert kinds_and_terms(checked(passing_curve())) == [("time", ("x0",)), ("curve", ("x0",))]
    pair = ("arm", "positive")
    assert kinds_and_terms(checked(passing_product())) == [("time", pair), ("interaction", pair)]


def test_a_set_of_dummies_is_one_cause():
    rng = np.random.default_rng(0)
    x = pd.get_dummies(normals(rng, 2000, 1).assign(site=(level := rng.choice(list("abcd"), 2000))), drop_first=True)
    d = observed(rng, x, 0.4 * x["x0"] + (level == "a"), 0.4 * x["x0"])
    assert kinds_and_terms(checked(d)) == [("time", ("site_b", "site_c", "site_d"))]


@pytest.mark.parametrize("make", [frail, coded, by_stratum, passing_curve, passing_product])
def test_each_repair_refits_stores_and_leaves_nothing(make):
    d = make()
    extras = {"strata": "site"} if "site" in d else {}
    report = checked(d, **extras)
    repair = report.repair()
    again = fitted(d, repair.get_params(), **extras)
    pd.testing.assert_frame_equal(again.summary, repair.summary, rtol=1e-3, atol=1e-5)
    assert not phtests.check(repair, d, n_resamples=399, random_state=0).causes

    stored = pickle.loads(pickle.dumps(report))
    assert stored._text() == report._text()
    new, old = (one.repair().contrast(d.columns[0], d, tau=1).summary for one in (report, stored))
    pd.testing.assert_frame_equal(old, new)
    assert json.loads(json.dumps(report.to_dict()))["causes"][0]["kind"] == report.causes[0].kind
    page = report.to_html()
    assert page.index("What to do") < page.index("<img") < page.index("p_schoenfeld")
    assert np.ravel(repair.plot())[0].has_data()
    pyplot.close("all")


def test_a_terms_curve_and_its_change_each_have_their_own_effect_on_survival():
    change, curve = checked(passing_curve()).causes
    assert change.survival_gap != approx(curve.survival_gap, rel=0.05)


def test_the_seed_does_not_choose_between_close_causes():
    d = phtests.datasets.load_cirrhosis()
    d.loc[106, "protime"] = 10.7
    reports = [phtests.check(fitted(d), d, alpha=0.06, n_resamples=999, random_state=seed) for seed in range(6)]
    assert {tuple(report.violations) for report in reports} - {()} == {("protime",)}
    rivals = {report.findings["protime"].rivals for report in reports if report.violations}
    assert rivals == {("a change over time in edema",)}


def test_a_finding_that_rests_on_one_row_says_so():
    d = phtests.datasets.load_cirrhosis()
    report = phtests.check(fitted(d), d, random_state=0)
    assert [cause.rests_on for cause in report.causes] == [(), (106,)]
    assert "rests on one row, 106 (protime 17.1, censored at time 3,388)" in report.findings["protime"].description
    assert "106" in drawn_text(report.plot(kind="influence", terms="protime"))
    pyplot.close("all")


def test_selection_stops_once_the_rest_is_negligible():
    x = normals(rng := np.random.default_rng(0), 60_000, 3)
    risk = 0.3 * x["x0"] + 0.3 * x["x0"] ** 2 + 0.025 * x["x1"] * x["x2"]
    report = checked(proportional(rng, x, risk))
    assert kinds_and_terms(report) == [("curve", ("x0",))]
    assert any("negligible, within a factor of 1.25: an interaction of x1 and x2" in note for note in report.notes)


def suspicious(kind):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"arm": rng.integers(2, size=800), "age": rng.normal(size=800)})
    d = proportional(rng, x, 0.5 * x["arm"] + 1.5 * x["age"])
    return {
        "honest": d,
        "product": d.assign(arm_time=d["arm"] * d["time"]),
        "total": d.assign(charges=d["time"] * rng.uniform(20, 100, 800)),
        "immortal": d.assign(responder=(d["time"] > 0.3) & (rng.random(800) < 0.5)),
        "zero": d.assign(time=d["time"].mask((d["arm"] == 1) & (d["event"] == 1) & (rng.random(800) < 0.3), 0)),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("product", "arm_time looks made from the outcome"),
        ("total", "charges looks made from the outcome"),
        ("immortal", "responder 1 have no event before time 0.3.* immortal time"),
        ("zero", "of the events are at time zero"),
    ],
)
def test_signs_of_faulty_data(kind, message):
    with pytest.warns(phtests.PHTestsWarning, match=message):
        report = checked(suspicious(kind))
    assert report._text().index("Check the data.") < report._text().index("What to do")
    assert report.findings


def test_a_strong_honest_covariate_is_not_suspected():
    assert "Check the data." not in checked(suspicious("honest"))._text()


def test_visits_that_differ_by_arm_are_pointed_out():
    d = suspicious("honest")
    gap = np.where(d["arm"] == 1, 0.3, 0.2)
    with pytest.warns(phtests.PHTestsWarning, match="IntervalLogRankTest"):
        checked(d.assign(time=np.ceil(d["time"] / gap) * gap))


@pytest.mark.parametrize(
    ("name", "table", "columns", "extras"),
    [
        ("plain", "lung", ["age", "sex"], {}),
        ("weighted", "lung", ["age", "ecog"], {"strata": "sex", "sample_weight": "w"}),
        ("split", "heart", ["age", "surgery", "transplant"], {"entry": "start", "cluster": "id"}),
    ],
)
def test_influence_equals_the_dfbetas_of_r(name, table, columns, extras):
    d = load(table).rename(index=lambda row: f"row {row}")
    shuffled = d.sample(frac=1, random_state=0)
    model = phtests.FlexibleCox().fit("time", "event", columns, data=d, **extras)
    found = phtests.check(model, shuffled, n_resamples=99).influence()
    assert (list(found.index), list(found.columns)) == (list(shuffled.index), columns)
    expected = json.loads((FOLDER / "influence.json").read_text())[name]
    assert found.loc[d.index[:25]].to_numpy() == approx(np.array(expected), abs=1e-6)


def test_a_steady_treatment_is_left_out_of_markers_that_fade_together():
    x = normals(rng := np.random.default_rng(0), 3000, 4).assign(arm=rng.integers(2, size=3000))
    markers = x @ [0.7, 0.7, -0.7, 0.7, 0]
    report = checked(d := observed(rng, x, markers - 0.6 * x["arm"], 0.3 * markers - 0.6 * x["arm"]))
    assert kinds_and_terms(report) == [("together", ("x0", "x1", "x2", "x3"))]
    assert np.ptp(report.repair().hazard_ratio("arm")["hazard_ratio"]) < 1e-9
    assert fitted(d, report.repair().get_params()).log_likelihood_ == approx(report.repair().log_likelihood_)


def test_a_curve_that_ends_does_not_reverse():
    options = {"time_varying": {"curve(x0)": [0.5]}, "nonlinear": ["x0"], "smoothing": "auto"}
    late = pd.concat(fitted(passing_curve(seed), options).hazard_ratio("x0", [1], at=(0, -1.6)) for seed in range(12))
    assert ((late["lower"] < 1) & (late["upper"] > 1)).sum() >= 9


def test_outliers_do_not_strengthen_a_penalty():
    d = coded()
    report = phtests.check(CoxPHFitter(penalizer=0.1).fit(d, "time", "event"), d, n_resamples=199, random_state=0)
    without = CoxPHFitter(penalizer=0.1).fit(d[d["bmi"] < 999], "time", "event").params_["bmi"]
    assert np.log(report.repair().hazard_ratio("bmi", [1], at=(25, 26))["hazard_ratio"][0]) == approx(without, rel=0.05)


def test_a_ridge_does_not_make_a_fading_effect_reverse():
    x = normals(rng := np.random.default_rng(0), 2000, 1).assign(arm=rng.integers(2, size=2000))
    d = observed(rng, x, 0.4 * x["x0"] + 1.2 * x["arm"], 0.4 * x["x0"])
    report = phtests.check(CoxPHFitter(penalizer=0.5).fit(d, "time", "event"), d, n_resamples=199, random_state=0)
    assert report.findings["arm"].ratios["hazard_ratio"].iloc[-1] == approx(1, abs=0.1)


def test_a_record_that_is_missing_whole():
    d = coded()
    d.loc[d["bmi"] == 999, "age"] = 999
    report = checked(d)
    assert sorted(kinds_and_terms(report)) == [("rows", ("age",)), ("rows", ("bmi",))]
    with pytest.warns(phtests.PHTestsWarning, match="among the outlying values"):
        survival = report.repair().predict_survival_function(pd.DataFrame({"bmi": [999, 27], "age": [60, 999]}), [0.3])
    assert 0.01 < survival.min(axis=None) < survival.max(axis=None) < 0.99


def test_one_outlier_does_not_swamp_a_validation():
    d = coded().query("bmi < 999 or index == 'p3'")
    assert checked(d).validate().verdict.startswith("The repair predicts new rows better")


def test_a_dose_that_is_updated_is_neither_suspected_nor_out_of_range():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"id": np.repeat(range(300), 8), "start": np.tile(range(8), 300)})
    d["dose"] = rng.uniform(0.5, 1.5, (300, 8)).cumsum(axis=1).ravel()
    life = rng.exponential(100 * np.exp(-0.5 * d["dose"]))
    d = d.assign(time=d["start"] + np.minimum(life, 1), event=life < 1)
    d = d[d.groupby("id")["event"].cumsum() - d["event"] == 0]
    model = fitted(d, {"nonlinear": ["dose"], "smoothing": "auto"}, entry="start", cluster="id")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.log(model.hazard_ratio("dose", [5], at=(4, 7))["hazard_ratio"][0]) == approx(1.5, abs=0.6)
        assert "Check the data." not in checked(d, entry="start", cluster="id")._text()


def test_with_a_competing_cause_no_curve_passes_for_a_chance_and_the_advice_can_be_followed():
    d = frail()
    d["event"] = np.where(d["event"], 1, 2 * (np.arange(len(d)) % 2))
    (cause,) = checked(d, cause=1).causes
    assert cause.kind == "together"
    assert "net survival at time" in cause.description
    assert "CompetingRisks.contrast" in cause.advice


def test_evidence_that_is_no_finding_adds_nothing_to_the_repair():
    x = normals(rng := np.random.default_rng(0), 1500, 2)
    d = observed(rng, x, 0.5 * x["x0"], 0.1 * x["x0"])
    model = fitted(d)
    report = phtests.check(model, d, alpha=1e-30, n_resamples=399, random_state=0)
    assert report.summary.loc["x0", "p_schoenfeld"] < 1e-5
    assert report.causes == []
    pd.testing.assert_series_equal(report.repair().params_, model.params_)
