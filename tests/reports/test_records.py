"""What the report of `check` may say: its records, the rules that admit them, and the verdict."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.datasets import load_leukemia
from matplotlib import pyplot
from pytest import approx
from support import drawn_text, observed

import phtests
from phtests import FlexibleCox

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")


def checked(d, columns, time_unit=None, **design):
    model = FlexibleCox().fit("time", "event", columns, data=d, **design)
    return phtests.check(model, d, time_unit=time_unit, n_resamples=199, random_state=0)


def text(report):
    return " ".join(report._text().split())


def lifetimes(rng, early, late, cut=1.0):
    draw = rng.exponential(size=len(early))
    return np.where(draw < cut * early, draw / early, cut + (draw - cut * early) / late)


def fading(n=1200):
    """The hazard ratio of x is 4 up to time 1, and 1.5 after."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=n)
    life = lifetimes(rng, 0.2 * 4.0**x, 0.2 * 1.5**x)
    return pd.DataFrame({"x": x, "z": rng.normal(size=n), "time": np.minimum(life, 4), "event": life < 4})


def test_the_sentence_quotes_its_records_and_a_plain_fit_agrees():
    report = checked(d := fading(), ["x", "z"], time_unit="years")
    quoted = report.records.query("quoted and measure == 'hazard ratio'")
    assert (quoted["cause"] == 0).all()
    assert quoted[["variable", "reference", "value"]].to_numpy().tolist() == [["x", 0, 1]] * 2
    for record in quoted.itertuples():
        assert re.search(rf"{record.estimate:.2f} \((95% CI )?{record.lower:.2f} to {record.upper:.2f}\)", text(report))
        rows = d[d["time"] > record.start]
        rows = rows.assign(event=rows["event"] & (rows["time"] <= record.end))
        assert record.events == rows["event"].sum()
        assert record.estimate == approx(CoxPHFitter().fit(rows, "time", "event").hazard_ratios_["x"], rel=0.1)
    assert re.search(r"up to [\d.]+ years and", report.causes[0].description)
    assert "years" in drawn_text(report.plot())
    assert len(json.loads(json.dumps(report.to_dict()))["records"]) == len(report.records)
    pyplot.close("all")


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_the_figures_carry_none_of_the_penalty(l1_ratio):
    d = fading()
    model = CoxPHFitter(penalizer=0.3, l1_ratio=l1_ratio).fit(d, "time", "event")
    penalised, plain = phtests.check(model, d, n_resamples=199, random_state=0), checked(d, ["x", "z"])
    pd.testing.assert_frame_equal(penalised.causes[0].ratios, plain.causes[0].ratios, rtol=1e-3)
    assert f"your penalised model has {model.hazard_ratios_['x']:.2f} throughout" in text(penalised)


def test_a_penalty_on_duplicate_columns_identifies_no_figure():
    d = fading(600).assign(copy=lambda d: d["z"])
    report = phtests.check(CoxPHFitter(penalizer=0.1).fit(d, "time", "event"), d, n_resamples=199, random_state=0)
    shown = report.records.query("measure == 'hazard ratio' and withheld.isna()")
    assert set(shown["variable"]) == {"x"}


@pytest.mark.parametrize("shift", [20, 70])
def test_an_interaction_is_quoted_only_where_both_sides_have_rows(shift):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"fibre": (fibre := rng.integers(2, size=1500)), "fee": rng.uniform(20, 70, 1500) + shift * fibre})
    risk = 0.03 * (x["fee"] - 55) * (1 - 2 * fibre)
    report = checked(observed(rng, x, risk, risk), ["fibre", "fee"])
    fees = [given["fee"] for given in report.records.query("withheld.isna() and variable == 'fibre'")["given"]]
    assert bool(fees) == (shift == 20)
    assert all(40 < fee < 70 for fee in fees)
    assert "Add the interaction" in report.form_findings["fibre", "fee"].advice


def test_no_ratio_holds_a_near_copy_fixed():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": (a := rng.normal(size=400)), "b": a + rng.normal(0, 0.01, 400)})
    report = checked(observed(rng, x, a, 0 * a), ["a", "b"])
    assert re.search(r"not estimable: . hardly varies with . held fixed", report.causes[0].description)
    assert "95% CI" not in text(report)
    assert report.causes[0].ratios["hazard_ratio"].isna().all()
    assert report.plot_data["coefficient"].isna().all()
    assert "Not estimable" in drawn_text(report.plot())
    pyplot.close("all")


def test_no_ratio_holds_a_product_with_time_fixed():
    d = fading(500).assign(time=lambda d: np.ceil(4 * d["time"]), id=range(500))
    rows = d.loc[d.index.repeat(d["time"].astype(int))]
    stop = rows.groupby("id").cumcount() + 1
    rows = rows.assign(event=rows["event"] & (stop == rows["time"]), start=stop - 1, time=stop, xt=rows["x"] * stop)
    records = checked(rows.reset_index(drop=True), ["x", "z", "xt"], entry="start", id="id").records
    assert set(records.query("measure != 'largest change' and withheld.isna()")["variable"]) == {"z"}


def test_matched_sets_give_no_survival():
    d, rng = fading(), np.random.default_rng(0)
    cases = d[d["event"]]
    controls = d.loc[[rng.choice(d.index[d["time"] > time]) for time in cases["time"]]]
    controls = controls.assign(time=cases["time"].to_numpy(), event=False)
    sets = pd.concat([cases, controls], ignore_index=True).assign(set=np.tile(range(len(cases)), 2))
    report = checked(sets, ["x"], strata="set")
    assert report.causes[0].survival_gap is None
    assert "the strata are matched sets" in report.records["withheld"].tolist()
    assert not re.search("survival|predict", text(report))


def test_survival_under_late_entry_names_its_condition_and_is_that_of_the_predictions():
    d = fading(2000).assign(entry=np.random.default_rng(1).uniform(0.1, 0.6, 2000)).query("entry < time")
    report = checked(d, ["x", "z"], entry="entry")
    (record,) = report.records.query("measure == 'survival difference'").itertuples()
    assert f"among those event-free at time {record.start:g}," in text(report)
    given = FlexibleCox().fit("time", "event", ["x", "z"], data=d, entry="entry")
    group = d[d["x"] == int(record.value[-1])]
    curves = [model.predict_survival_function(group, [record.start, record.end]) for model in (report.repair(), given)]
    repaired, plain = ((curve.iloc[1] / curve.iloc[0]).mean() for curve in curves)
    assert record.estimate == approx(repaired - plain, abs=0.003)


def test_levels_that_move_differently_are_each_told():
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=3000)
    life = lifetimes(rng, 0.2 * np.array([1, 8, 0.4])[level], 0.2 * np.array([1, 1.5, 2])[level], 0.7)
    d = pd.DataFrame({"site": np.array(["a", "b", "c"])[level], "time": np.minimum(life, 3), "event": life < 3})
    report = checked(d, ["site"])
    assert (report.causes[0].title, report.findings["site"].pattern) == (
        "The effect of site changes with time.",
        "changes",
    )
    assert "b against a fades" in text(report)
    assert "c against a reverses" in text(report)


def test_a_finding_does_not_quote_the_models_own_ratio_back():
    d = pd.DataFrame(
        {
            "stage": list("BABABBAAAABBBBA"),
            "year": [2005, 2001, 2011, 2019, 2013, 1998, 2019, 1996, 1998, 2012, 2012, 2000, 1996, 2010, 2000],
            "time": [172, 365, 536, 202, 27, 44, 104, 193, 772, 906, 398, 65, 490, 513, 654],
            "event": [1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 1, 1, 1, 1, 0],
            "count": [4, 4, 4, 4, 1, 1, 4, 4, 4, 1, 1, 3, 3, 2, 1],
        }
    )
    report = checked(d, ["stage", "year"], sample_weight="count")
    assert report.verdict.startswith("41 subjects, 19 events.")
    for _, quoted in report.records.query("quoted and measure == 'hazard ratio'").groupby("cause"):
        assert (quoted["estimate"].round(2) != quoted["as_given"].round(2)).any()


def test_a_rejection_by_the_global_test_alone_is_told(rossi, rossi_model):
    report = phtests.check(rossi_model, rossi, n_resamples=499, random_state=0)
    assert report.global_p_value == approx(0.013427, rel=1e-3)  # cox.zph's chi-square is 17.694 on 7 df
    assert (report.violations, report.causes) == ([], [])
    assert report.verdict.startswith("432 subjects, 114 events. The global test rejects")
    assert report.verdict.endswith("mostly from age and wexp.")
    assert "Report the global test" in text(report)


def test_the_global_test_allows_for_a_curve():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"marker": np.exp(1.5 * rng.normal(size=800)), "z": rng.normal(size=800)})
    report = checked(observed(rng, x, np.log(x["marker"]), np.log(x["marker"])), ["marker", "z"])
    assert report.results["schoenfeld"].p_value < 0.001 < 0.1 < report.global_p_value
    assert "marker is not linear. With that allowed for, there is no evidence" in report.verdict


def test_a_near_miss_is_weak_evidence():
    d = load_leukemia()
    report = phtests.check(CoxPHFitter().fit(d, "t", "status"), d, n_resamples=999, random_state=0)
    assert "There is weak evidence against proportional hazards, mostly for sex" in report.verdict
