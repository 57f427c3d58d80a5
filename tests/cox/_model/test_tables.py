"""The tables for a paper: `hazard_ratios`, `anova`, `knots_` the forest plot, and the rules that withhold a ratio."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support import FOLDER, drawn_text, load, patients

import phtests
from phtests import FlexibleCox, InputError, PHTestsWarning
from phtests.cox._model.comparisons import imprecision, log_hazard_ratio, support, supported_setting

R = json.loads((FOLDER / "tables.json").read_text())
FIGURES = ["hazard_ratio", "lower", "upper"]


def customers(n=3000):
    """Fibre costs 68 or more, and is a third of the contracts."""
    rng = np.random.default_rng(0)
    fibre = (rng.random(n) < 0.3) * 1
    life = rng.exponential(np.exp(-0.5 * fibre))
    fee = np.where(fibre, rng.uniform(68, 110, n), rng.uniform(20, 85, n))
    return pd.DataFrame({"fibre": fibre, "fee": fee, "time": np.minimum(life, 2), "event": life < 2})


def figures(table, *row):
    return table.set_index(["term", "comparison", "period"]).loc[row, FIGURES].tolist()


def assert_test(table, term, expected):
    assert table.loc[term, ["statistic", "df", "p_value"]].tolist() == approx(list(expected.values()), rel=1e-5)


@pytest.mark.parametrize("variance", ["model", "sandwich"])
def test_periods_a_spline_and_an_interaction_equal_r(variance):
    d, r = load("veteran").assign(treated=lambda d: d["trt"] - 1, unit=lambda d: (d.index + 1) // 2), R[variance]
    model = FlexibleCox({"age": [30, 100]}, {"karno": [30, 50, 70, 85]}, [("treated", "karno")])
    columns, cluster = ["treated", "karno", "cell", "age"], "unit" if variance == "sandwich" else None
    tests = model.fit("time", "event", columns, cluster=cluster, data=d).remove_data().anova()
    for term in columns:
        assert_test(tests, term, r[term])
    assert_test(tests, "treated:karno", r["product"])
    assert tests["p_nonlinear"].dropna().to_dict() == approx({"karno": r["karno_nonlinear"]["p"]}, rel=1e-5)
    assert tests["p_time"].dropna().to_dict() == approx({"age": r["age_time"]["p"]}, rel=1e-5)

    table = model.hazard_ratios(at={"karno": [60, 80]})
    assert figures(table, "karno", "80 vs 60, at treated 1", "throughout") == approx(r["karno_80_60_treated"])
    assert figures(table, "treated", "1 vs 0, at karno 80", "throughout") == approx(r["treated_at_80"])
    assert figures(table, "age", "per unit", "after 100") == approx(r["age_late"])
    assert table["term"].value_counts().to_dict() == {"treated": 2, "karno": 2, "cell": 3, "age": 3}


def test_a_spline_in_time_and_a_formulas_square_equal_r():
    model, r = FlexibleCox({"sex": ("spline", [50, 200, 400, 700])}), R["smooth"]
    tests = model.fit("time", "event", "sex + age + I(age**2)", data=load("lung")).anova()
    assert_test(tests, "sex", r["sex"])
    assert_test(tests, "age", r["age"])
    assert tests.loc["sex", "p_time"] == approx(r["sex_time"]["p"], rel=1e-5)
    assert tests.loc["age", "p_nonlinear"] == approx(r["age_nonlinear"]["p"], rel=1e-5)
    table = model.hazard_ratios([180])
    assert figures(table, "sex", "2 vs 1", "up to 180") == approx(r["early"], rel=1e-5)
    assert figures(table, "sex", "2 vs 1", "after 180") == approx(r["late"], rel=1e-5)
    assert model.knots_.values.tolist() == [["sex", "time", [50, 200, 400, 700]]]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("bs(age, df=3) + site", "age + I(age**2) + I(age**3) + site"),
        ("site + site:age", "C(site, contr.treatment('b')) * I(age - 60)"),
    ],
)
def test_no_test_depends_on_the_coding(one, other):
    first, second = (FlexibleCox().fit("time", "event", f, data=patients()).anova() for f in (one, other))
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_a_part_that_is_constant_beside_one_that_changes():
    model = FlexibleCox({"site": [0.5], "age": [0.5]}, {"age": 3}, [("site", "arm")])
    tests, coefficients = model.fit("time", "event", ["site", "arm", "age"], data=patients()).anova(), model.summary
    assert tests.loc["site:arm", "df"] == 2 and np.isnan(tests.loc["site:arm", "p_time"])
    assert tests.loc["age", "p_nonlinear"] == approx(coefficients.loc["age: bend 1", "p"])


def test_no_row_is_near_across_a_gap():
    d = customers(1500).assign(fee=lambda d: d["fee"] + 35 * d["fibre"])
    table = FlexibleCox(interactions=[("fibre", "fee")]).fit("time", "event", ["fibre", "fee"], data=d).hazard_ratios()
    assert table["hazard_ratio"].isna().tolist() == (table["term"] == "fibre").tolist()


def test_a_lone_transform_has_no_nonlinear_part():
    model = FlexibleCox().fit("time", "event", "np.log(age)", data=patients())
    assert model.anova().loc["age"].tolist()[2:] == approx([model.summary["p"].iloc[0], np.nan, np.nan], nan_ok=True)


def test_an_interaction_is_told_where_both_sides_have_rows():
    model = FlexibleCox(interactions=[("fibre", "fee")]).fit("time", "event", ["fibre", "fee"], data=customers())
    table = model.hazard_ratios()
    fees = table.query("term == 'fibre'")["comparison"].str.split().str[-1].astype(float)
    assert len(fees) == 2 and fees.between(68, 85).all() and table["hazard_ratio"].notna().all()
    withheld = model.hazard_ratios(at={"fee": [30, 75]}).iloc[0]
    assert withheld[FIGURES].isna().all()
    assert withheld["note"] == "not estimable: no training row has fibre 1 and fee near 30"


def test_a_level_without_events_is_withheld_and_left_out_of_the_test():
    d = patients()
    d.loc[d.index[d["event"] == 0][:4], "site"] = "z"
    with pytest.warns(PHTestsWarning, match="infinite"):
        model = FlexibleCox().fit("time", "event", ["site"], data=d)
    assert model.hazard_ratios()["note"].str.startswith("not estimable").tolist() == [False, False, True]
    with pytest.warns(PHTestsWarning, match="leaves out the coefficients"):
        tests = model.anova()
    without = FlexibleCox().fit("time", "event", ["site"], data=d[d["site"] != "z"])
    pd.testing.assert_frame_equal(tests, without.anova(), rtol=1e-4)


def test_a_smoothed_model_does_not_spend_its_shrunk_coefficients():
    d = customers(600).assign(noise=np.random.default_rng(1).normal(size=600))
    options = {"time_varying": {"curve(noise)": "spline"}, "nonlinear": ["noise"], "max_blocks": 12}
    model = FlexibleCox(**options, smoothing="auto").fit("time", "event", ["fibre", "noise"], data=d)
    assert len(model.params_) > 40 and model.anova().loc["noise", "df"] < 8
    assert "effective degrees of freedom;" in " ".join(model._text().split())


def test_effects_that_change_together_are_tested_once():
    model = FlexibleCox(together=[0.5]).fit("time", "event", ["age", "arm", "site"], data=patients())
    tests = model.anova()
    assert tests["df"].to_dict() == {"age": 1, "arm": 1, "site": 2, "(risk score)": 3}
    assert tests["p_time"].dropna().index.tolist() == ["(risk score)"]


def test_a_variable_in_the_risk_score_has_no_ratio_of_its_own():
    model = FlexibleCox(together={("age", "arm"): [0.5]}).fit("time", "event", ["age", "arm", "site"], data=patients())
    table = model.hazard_ratios([0.5]).set_index("term")
    assert table["hazard_ratio"].dropna().index.tolist() == ["site", "site"]
    assert "change together" in table.loc["arm", "note"]
    with pytest.warns(PHTestsWarning, match="follows the risk score's"):
        model.hazard_ratio("arm")
    change, _ = model.plot()
    drawn = np.log(change.lines[1].get_ydata())
    assert np.ptp(drawn) == approx(np.ptp(np.append(model.params_.filter(regex=r"^\(risk score\)(?!: bend)"), 0)))


def test_a_level_without_events_in_a_period_has_no_ratio_there():
    d = customers(600)
    d.loc[(d["fibre"] == 1) & (d["time"] <= 0.3), "event"] = False
    model = FlexibleCox(time_varying={"fibre": "spline"}, smoothing="auto").fit("time", "event", ["fibre"], data=d)
    table = model.hazard_ratios([0.25, 1])
    assert table["hazard_ratio"].isna().tolist() == [True, False, False]
    assert table["note"][0] == "not estimable: fibre 1 has no events in the period"


def test_pooling_copies_changes_no_estimate():
    fits = [FlexibleCox({"arm": [0.5]}).fit("time", "event", ["arm", "site"], data=patients()) for _ in range(4)]
    pooled, single = phtests.pool(fits), fits[0].anova()
    assert pooled.hazard_ratios()["hazard_ratio"].tolist() == approx(fits[0].hazard_ratios()["hazard_ratio"].tolist())
    assert pooled.anova()["statistic"].tolist() == approx((single["statistic"] / single["df"]).tolist())
    assert "after 0.5" in drawn_text(pooled.plot(kind="forest"))
    pyplot.close("all")


def test_knots_are_in_the_users_units_behind_a_pipeline():
    d = load("lung")
    X, y = d[["age", "sex"]], Surv.from_dataframe("event", "time", d)
    pipeline = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()).fit(X, y)
    automatic = FlexibleCox(nonlinear=["age"]).fit_model(pipeline, (X, y))
    knots = automatic.knots_["knots"][0]
    assert knots == approx(np.quantile(d["age"], [0.05, 0.35, 0.65, 0.95], method="inverted_cdf"))
    placed = FlexibleCox(nonlinear={"age": knots}).fit_model(pipeline, (X, y))
    assert placed.log_likelihood_ == approx(automatic.log_likelihood_, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonlinear": {"age": [50, 60]}}, "3 to 30 increasing"),
        ({"nonlinear": {"age": [0.1, 0.5, 0.9]}}, "outside the term's range"),
        ({"nonlinear": {"ecog": [0, 0.2, 0.4, 0.6, 0.8, 2]}}, "too few distinct values"),
        ({"time_varying": {"age": ("spline", [10, 2000, 3000])}}, "outside the event times"),
    ],
)
def test_bad_knots(options, message):
    with pytest.raises(InputError, match=message):
        FlexibleCox(**options).fit("time", "event", ["age", "ecog"], data=load("lung"))


def test_the_forest_plot_draws_the_table():
    model = FlexibleCox().fit("time", "event", ["site", "age"], data=patients())
    ax = model.plot(kind="forest")
    drawn = [line.get_xdata() for line in ax.lines[1::2]]
    assert np.array(drawn) == approx(model.hazard_ratios()[["lower", "upper"]].to_numpy())
    assert "b vs a" in drawn_text(ax)
    pyplot.close("all")
    with pytest.raises(InputError, match="must increase"):
        model.hazard_ratios([2, 1])


def test_a_level_has_support_only_at_values_that_it_takes():
    model = FlexibleCox(interactions=[("fibre", "fee")]).fit("time", "event", ["fibre", "fee"], data=customers())
    model.remove_data()
    with pytest.warns(PHTestsWarning, match="no training row has fibre 1 and fee near 30"):
        model.hazard_ratio("fibre", [1], given={"fee": 30})
    setting = supported_setting(model._models[0], "fibre", [0, 1])
    assert 66 < setting["fee"] < 85
    assert support(model._models[0], "fibre", [0, 1], setting).reason is None


def test_the_counts_and_the_ratio_of_a_period():
    d = customers()
    model = FlexibleCox({"fibre": [0.5]}).fit("time", "event", ["fibre"], data=d)
    periods = [(0, 0.5), (0.5, np.inf)]
    behind = support(model._models[0], "fibre", [0, 1], period=periods[1])
    assert behind.rows == tuple(d.groupby("fibre").size())
    assert behind.events == tuple(d[d["time"] > 0.5].groupby("fibre")["event"].sum())
    estimate = log_hazard_ratio(model._models, "fibre", [0, 1], periods=periods)
    assert estimate.value == pytest.approx(model.params_.to_numpy())
    assert estimate.standard_error == pytest.approx(model.summary["se(coef)"].to_numpy())
    assert support(model._models[0], "fibre", [0, 1], period=(3, 4)).reason


def test_a_near_copy_cannot_be_held_fixed():
    d = customers(300).assign(copy=lambda d: d["fee"] + np.random.default_rng(1).normal(0, 0.2, 300))
    fitted = FlexibleCox().fit("time", "event", ["fee", "copy"], data=d)._models[0]
    assert support(fitted, "fee", [45, 80]).reason == "fee hardly varies with copy held fixed"
    d["copy"] = d["fibre"] + (d["copy"] - d["fee"]) / 20
    fitted = FlexibleCox().fit("time", "event", ["fibre", "copy"], data=d)._models[0]
    assert support(fitted, "fibre", [0, 1]).reason == "fibre hardly varies with copy held fixed"


def test_precision():
    assert imprecision(0.2, 19) is None
    assert "factor of 100" in imprecision(0.2, 21)
    assert "do not bound" in imprecision(0, np.inf)
