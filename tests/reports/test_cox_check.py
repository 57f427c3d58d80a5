import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from matplotlib import pyplot
from pytest import approx
from support import FEW, drawn_text, observed, stepped_trial

import phtests


@pytest.mark.parametrize(
    ("rates", "pattern"),
    [
        ([3, 1.5, 1.1], "fades"),
        ([0.3, 0.6, 0.95], "fades"),
        ([1.1, 1.8, 4], "grows"),
        ([2, 1, 0.4], "reverses"),
        ([0.6, 2.5, 0.5], "rises then falls"),
        ([1.8, 0.3, 2], "falls then rises"),
    ],
)
def test_patterns_and_their_invariance(rates, pattern):
    d = stepped_trial(rates)
    report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, random_state=0, n_resamples=499)
    assert (report.violations[0], report.findings["group"].pattern) == ("group", pattern)
    assert report.p_value == report.summary["p_value"].iloc[0] < 0.05
    assert (report.summary["p_value"] >= report.summary["p_unadjusted"]).all()
    moved = d.assign(group=2000 + 50 * d["group"], noise=d["noise"] / 100 - 7, time=d["time"] * 365)
    again = phtests.check(CoxPHFitter().fit(moved, "time", "event"), moved, random_state=0, n_resamples=499)
    pd.testing.assert_frame_equal(again.summary, report.summary, rtol=1e-5, atol=0)
    assert again.findings["group"].pattern == pattern


def test_check_holds_each_tests_own_result(rossi, rossi_model):
    report = phtests.check(rossi_model, rossi, random_state=0)
    for key, test in [
        ("schoenfeld", phtests.SchoenfeldTest()),
        ("bagdonavicius", phtests.BagdonaviciusLevulieneTest(ties="efron", baseline="mean")),
    ]:
        assert report.results[key].statistic == approx(test.fit_model(rossi_model, rossi).statistic_)
    assert (report.summary.index[0], report.violations) == ("age", [])
    assert 0.05 < report.p_value < 7 * report.summary["p_unadjusted"].iloc[0]


def checked(d, **options):
    model = phtests.FlexibleCox().fit("time", "event", list(d.columns.drop(["time", "event"])), data=d)
    return phtests.check(model, d, **{"n_resamples": 399, "random_state": 0} | options)


def everything(n=2500):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"arm": rng.integers(2, size=n), "marker": np.exp(rng.normal(3, 1, n)), "age": rng.normal(60, 9, n)}
    )
    x = x.assign(sex=rng.choice(["f", "m"], n), near=x["arm"] + rng.normal(0, 0.4, n))
    steady = 0.8 * np.log(x["marker"]) + 0.06 * (x["age"] - 60) * (x["sex"] == "m")
    return observed(rng, x, steady + x["arm"], steady)


@pytest.fixture(scope="module")
def report():
    return checked(everything())


def test_each_cause_is_named_and_repaired(report):
    assert (report.violations, report.nonlinear, report.interactions) == (["arm"], ["marker"], [("age", "sex")])
    assert report.summary.loc[["marker", "near"], "p_schoenfeld"].max() < 1e-3  # the single tests are misled
    again = phtests.check(report.repair(), everything(), **FEW)
    assert not again.findings
    assert not again.form_findings
    assert report.verdict.endswith("Also, marker is not linear; age interacts with sex.")


def test_the_findings_by_term_are_views_of_the_causes(report):
    for copy in (report, pickle.loads(pickle.dumps(report))):
        views = {("arm",): copy.findings["arm"], ("marker",): copy.form_findings["marker"]}
        views["age", "sex"] = copy.form_findings["age", "sex"]
        assert {cause.terms for cause in copy.causes} == set(views)
        for cause in copy.causes:
            view = views[cause.terms]
            assert (view.description, view.size_interval) == (cause.description, cause.size_interval)
            assert view.ratios is cause.ratios


def test_words_table_plot_and_repair_agree(report):
    finding, model = report.findings["arm"], report.repair()
    ratios = finding.ratios["hazard_ratio"]
    assert finding.pattern == "fades"
    assert finding.size == approx(ratios.max() / ratios.min())
    assert finding.size_interval[0] < np.e < finding.size_interval[1] == report.summary.loc["arm", "max_change"]
    assert model.hazard_ratio("arm", [0.01, 5])["hazard_ratio"].tolist() == approx(ratios.iloc[[0, -1]].tolist())
    drawn = report.plot_data.query("term == 'arm'")
    assert np.exp(drawn["coefficient"].iloc[[0, -1]]).tolist() == approx(ratios.iloc[[0, -1]].tolist())
    assert "arm: p = " in drawn_text(report.plot())
    assert "not linear" in drawn_text(report.plot(kind="form"))
    pyplot.close("all")


def test_the_survival_gap_equals_that_of_the_predictions(report):
    d = everything()
    given = phtests.FlexibleCox().fit("time", "event", list(d.columns[:5]), data=d)
    times = d["time"][d["event"] == 1].quantile(np.arange(1, 100) / 100)
    gaps = given.predict_survival_function(d, times) - report.repair().predict_survival_function(d, times)
    assert report.findings["arm"].survival_gap == approx(gaps.T.groupby(d["arm"]).mean().abs().max().max(), abs=0.012)


def test_a_refit_of_the_repaired_model_is_the_same(report):
    d, model = everything(), report.repair()
    again = phtests.FlexibleCox(**model.get_params()).fit("time", "event", list(d.columns[:5]), data=d)
    pd.testing.assert_frame_equal(again.summary, model.summary, rtol=1e-4)


def test_ratios_compare_quartiles():
    rng = np.random.default_rng(1)
    x = pd.DataFrame({"receptors": rng.uniform(0, 1000, 900).round()})
    finding = checked(observed(rng, x, -0.002 * x["receptors"], 0 * x["receptors"])).findings["receptors"]
    low, high = np.quantile(x["receptors"], [0.25, 0.75], method="inverted_cdf")
    assert finding.ratios["comparison"][0] == f"receptors: {high:g} against {low:g}"
    assert finding.ratios["hazard_ratio"].tolist() == approx((finding.periods["hazard_ratio"] ** (high - low)).tolist())


def test_a_real_but_small_change_is_negligible_and_the_report_stays_small():
    rng = np.random.default_rng(2)
    x = pd.DataFrame({"arm": rng.integers(2, size=150_000), "age": rng.normal(size=150_000)})
    d = observed(rng, x, np.log(0.72) * x["arm"], np.log(0.77) * x["arm"])
    report = checked(d)
    finding = report.findings["arm"]
    assert finding.negligible
    assert "Keep the model" in finding.advice
    assert "not proportional" not in report._text()
    assert report.summary.loc["age", "max_change"] < 1.05
    stored = pickle.dumps(report)
    assert len(stored) < 1e6 < d.memory_usage().sum() / 4
    new, old = (one.repair().predict_survival_function(d[:3], [0.2, 2]) for one in (report, pickle.loads(stored)))
    assert old.to_numpy() == approx(new.to_numpy(), abs=1e-3)


def test_the_limit_for_an_unflagged_term_is_near_that_of_a_fit_by_thirds(rossi, rossi_model):
    limit = phtests.check(rossi_model, rossi, random_state=0).summary.loc["fin", "max_change"]
    model = phtests.FlexibleCox({"fin": [20, 37]}).fit_model(rossi_model, rossi)
    pairs, own = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]]), model.params_.index[:3]
    errors = np.sqrt(np.diag(pairs @ model.variance_matrix_.loc[own, own].to_numpy() @ pairs.T))
    assert np.log(limit) == approx((np.abs(pairs @ model.params_[own]) + 2.394 * errors).max(), rel=0.1)


def test_twin_terms_are_said_to_be_rivals():
    rng = np.random.default_rng(3)
    x = pd.DataFrame({"a": (a := rng.normal(size=500)), "b": a + rng.normal(0, 0.1, 500)})
    report = checked(observed(rng, x, 0.6 * a, 0 * a))
    assert len(report.violations) == 1
    assert "cannot tell this from a change over time in" in report.causes[0].description


def whole_months(seed):
    rng = np.random.default_rng(seed)
    a, b, end = rng.integers(0, 2, 7000), rng.normal(size=7000), rng.integers(1, 76, 7000)
    life = np.ceil(rng.exponential(size=7000) / np.exp(2 * a - 1 + 1.2 * b) / 0.08)
    return pd.DataFrame({"a": a, "b": b, "time": np.minimum(life, end), "event": (life <= end) * 1})


def test_whole_months_get_the_grouped_likelihood():
    reports = [checked(d := whole_months(seed)) for seed in range(10)]
    assert {report.ties for report in reports} == {"grouped"}
    assert sum(bool(report.violations) for report in reports) <= 2  # Efron's ties flag about three in four
    report = next(report for report in reports if not report.violations)
    assert report.repair().params_.tolist() == approx([2, 1.2], abs=0.06)
    with pytest.warns(phtests.PHTestsWarning, match="ties='grouped'"):
        phtests.SchoenfeldTest().fit("time", "event", ["a", "b"], data=d)


def test_a_large_sample_gains_no_chance_period():
    rng, month = np.random.default_rng(0), np.arange(1, 25)
    d = pd.DataFrame({"offer": rng.random(30_000) < 0.4, "prepaid": rng.random(30_000) < 0.5})
    d["price"] = rng.normal(30, 6, len(d)).round()
    hazard = np.outer(np.exp(1.2 * d["prepaid"] + 0.05 * (d["price"] - 30)), 0.06 + 0.5 * (month == 1))
    hazard[d["offer"]] *= np.where(month <= 3, 0.5, 1.2)
    life, end = 1 + (hazard.cumsum(axis=1) < rng.exponential(size=(len(d), 1))).sum(axis=1), rng.integers(6, 25, len(d))
    finding = checked(d.assign(time=np.minimum(life, end), event=life <= end)).findings["offer"]
    assert finding.ratios["period"].tolist() == ["up to 3", "after 3"]  # by chance, the last 56 events have z = 3
    assert finding.size_interval[0] < 2.4 < finding.size_interval[1]


def test_a_formulas_own_splines_and_products_are_kept():
    d = everything()
    model = CoxPHFitter().fit(d, "time", "event", formula="arm + bs(np.log(marker), df=4) + age * sex")
    report = phtests.check(model, d, **FEW)
    assert (report.violations, report.nonlinear, report.interactions) == (["arm"], [], [])


def test_rows_in_another_order():
    d = everything()
    columns = list(d.columns[:5])
    first, second = (phtests.FlexibleCox().fit("time", "event", columns, data=rows) for rows in (d, d[::-1]))
    one, other = phtests.check(first, d, **FEW), phtests.check(second, d[::-1], **FEW)
    pd.testing.assert_frame_equal(one.summary, other.summary, rtol=1e-5)
    assert one.findings["arm"].description == other.findings["arm"].description


def test_editing_the_frame_does_not_reach_the_repair():
    d = everything(600)
    report = phtests.check(CoxPHFitter().fit(d, "time", "event", formula="arm + age"), d, **FEW)
    before, kept = report.repair().contrast("arm", d, tau=1).summary, d.copy()
    d.loc[:300, ["time", "age"]] = 1.0
    pd.testing.assert_frame_equal(report.repair().contrast("arm", kept, tau=1).summary, before)


@pytest.mark.parametrize(("options", "message"), [({"margin": 0.8}, "margin"), ({"cluster": "nope"}, "cluster")])
def test_bad_options(options, message, rossi, rossi_model):
    with pytest.raises(phtests.InputError, match=message):
        phtests.check(rossi_model, rossi, **options)


def test_a_flexible_cox_keeps_its_penalty():
    d = everything(900)
    model = phtests.FlexibleCox(penalizer=0.1).fit("time", "event", ["arm", "marker"], data=d)
    repair = phtests.check(model, d, **FEW).repair()
    again = phtests.FlexibleCox(**repair.get_params()).fit("time", "event", ["arm", "marker"], data=d)
    assert repair.penalizer == 0.1
    pd.testing.assert_series_equal(again.params_, repair.params_, rtol=1e-4)


def test_a_repair_warns_as_the_same_model_does_by_hand():
    d = everything(300)[:25]
    report = checked(d)
    with pytest.warns(phtests.PHTestsWarning, match="events for"):
        repair = report.repair()
    by_hand = phtests.FlexibleCox(**repair.get_params()).fit("time", "event", list(d.columns[:5]), data=d)
    assert set(by_hand.notes_) <= set(repair.notes_)


@pytest.mark.parametrize("subset", [None, ["marker"]])
def test_the_frame_before_dropna(subset):
    d = everything(300)
    d.loc[:9, "marker"] = d.loc[5:19, "near"] = np.nan
    complete = d.dropna(subset=subset)
    model = CoxPHFitter().fit(complete, "time", "event", formula="arm + marker")
    report = phtests.check(model, d, **FEW)
    assert report.p_value == phtests.check(model, complete, **FEW).p_value
    assert any(f"{len(d) - len(complete)} rows with missing values" in note for note in report.notes)
    with pytest.raises(phtests.InputError, match="not the data"):
        phtests.check(model, d.assign(marker=d["marker"][::-1].to_numpy()), **FEW)
