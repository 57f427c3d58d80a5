import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from pytest import approx
from statsmodels.duration.hazard_regression import PHReg
from support import FEW, load, observed, stepped_trial

import phtests


def repaired(report, term, data, model=None):
    namespace = {"data": data.copy(), "model": model}
    exec(report.findings[term].code, namespace)
    pd.testing.assert_frame_equal(namespace["data"], data)
    return namespace["repaired"], namespace["frame"]


def test_split_rows_give_the_coefficients_of_the_reports_periods():
    d = stepped_trial([3, 1.5, 0.5], 150).rename(columns={"group": 'it\'s "dose" {x}\\', "time": "start"})
    term = d.columns[2]
    d[term] += d["noise"] / 100
    report = phtests.check(CoxPHFitter().fit(d, "start", "event"), d, **FEW)
    model, frame = repaired(report, term, d)
    cuts = [float(label.split()[-1]) for label in report.findings[term].periods["period"][:-1]]
    ours = phtests.FlexibleCox({term: cuts}).fit("start", "event", [term, "noise"], data=d).params_
    assert model.params_.drop("noise").cumsum().tolist() == approx(ours.drop("noise").tolist(), abs=1e-4)
    assert phtests.check(model, frame, **FEW).p_value > 100 * report.p_value


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "cell + karno + age"},
        {"formula": "C(cell) + bs(karno, df=3)", "strata": "trt"},
        {"formula": "trt + karno + trt:karno", "weights_col": "w"},
        {"formula": "cell + karno", "weights_col": "fraction", "robust": True},
        {"formula": "cell + karno", "cluster_col": "age", "entry_col": "entry"},
    ],
)
@pytest.mark.parametrize("penalizer", [0, 0.1])
def test_every_remedy_runs(options, penalizer):
    d = load("veteran").set_axis(np.arange(137)[::-1])
    model = CoxPHFitter(penalizer=penalizer).fit(d, "time", "event", **options)
    report = phtests.check(model, d, alpha=0.9, **FEW)
    assert report.violations
    for term, finding in report.findings.items():
        fixed, _ = repaired(report, term, d)
        stratified = "for cut in" not in finding.code
        assert stratified == (term in ("cell", "C(cell)", "trt"))
        assert (len(fixed.params_) < len(model.params_)) == stratified
        assert fixed.event_observed.sum() == d["event"].sum()


def test_remedies_for_other_models():
    d = stepped_trial([3, 1.5, 0.5], 80).astype({"event": int})
    d.loc[0, ["time", "event"]] = 0.0, 1
    late = d[1:].assign(start=0.0, id=range(159))
    for model, data in [
        (PHReg(d["time"], d[["group"]], d["event"]).fit(), d),
        (PHReg.from_formula("time ~ C(group) + noise", d, status="event").fit(), d),
        (CoxTimeVaryingFitter().fit(late, "event", "start", "time", id_col="id"), late),
        (CoxPHFitter().fit(d[["time", "group"]], "time"), d),
        (phtests.SchoenfeldTest().fit("time", "event", "C(group) + noise", data=d).cox_model_, d),
        (
            CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[1]).fit(
                late, "time", "event", formula="group + noise"
            ),
            late,
        ),
    ]:
        report = phtests.check(model, data, **FEW)
        assert repaired(report, report.violations[0], data, model)[0].params_.notna().all()


def test_a_period_without_events_in_one_group():
    d = stepped_trial([3, 0, 0], 100)[["time", "event", "group"]]
    report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, **FEW)
    assert np.isnan(report.findings["group"].ratios["hazard_ratio"].iloc[-1])  # too imprecise to show
    assert "# Some period's coefficient is infinite" in report.findings["group"].code
    assert np.isfinite(repaired(report, "group", d)[0].params_).all()


def crossing(n=600):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"x": rng.normal(size=n), "flag": rng.random(n) < 0.5, "z": rng.normal(size=n)})
    return observed(rng, x, x["x"] + 1.5 * x["flag"] + 0.5 * x["z"], -0.5 * x["x"] - x["flag"] + 0.5 * x["z"])


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_penalty_keeps_its_strength(l1_ratio):
    d = crossing().drop(columns="flag")
    model = CoxPHFitter(penalizer=0.1, l1_ratio=l1_ratio).fit(d, "time", "event")
    report = phtests.check(model, d, **FEW)
    assert repaired(report, "x", d)[0].params_["z"] == approx(report.repair().params_["z"], abs=0.01)


@pytest.mark.parametrize("names", [[0, 1, 2], [1.5, ("a", 1), "start"]])
def test_any_name_and_a_duration_of_zero(names):
    d = crossing()
    d.loc[0, "time"] = 0
    x = d.iloc[:, :3].set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    model = phtests.FlexibleCox().fit(d["time"], d["event"], x)
    report = phtests.check(model, x, **FEW)
    assert set(report.violations) == set(names[:2])
    for term in report.violations:
        assert phtests.check(*repaired(report, term, x, model), **FEW).violations


def test_the_cluster_is_kept_so_that_a_second_check_is_right():
    d = crossing(150).drop(columns="flag")
    d = pd.concat([d.assign(id=range(150))] * 6, ignore_index=True)
    model = CoxPHFitter().fit(d.drop(columns="id"), "time", "event")
    fixed, frame = repaired(phtests.check(model, d, cluster="id", **FEW), "x", d)
    again = phtests.check(fixed, frame, **FEW)
    assert (again.results["schoenfeld"].variance, "z" in again.violations) == ("sandwich", False)


def test_the_code_says_that_lifelines_lacks_breslows_ties():
    d = stepped_trial([3, 1.5, 0.5], 80)[["time", "event", "group"]]
    report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, ties="breslow", **FEW)
    assert "only Efron's method" in report.findings["group"].code
