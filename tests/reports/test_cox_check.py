import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from pytest import approx
from statsmodels.duration.hazard_regression import PHReg
from support import FEW, load

import phtests
from phtests.simulate import PiecewiseExponential, Trial


def trial(rates, n=500, breaks=(0.35, 1.0)):
    d = Trial([1.0, PiecewiseExponential(rates, breaks)], n, censoring=0.1).sample(0)
    return d.assign(noise=np.random.default_rng(0).normal(size=len(d)))


def repaired(report, term, data, model=None):
    namespace = {"data": data.copy(), "model": model}
    exec(report.findings[term].code, namespace)
    pd.testing.assert_frame_equal(namespace["data"], data)
    return namespace["repaired"], namespace["frame"]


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
    d = trial(rates)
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


def test_split_remedy_gives_the_reports_ratios():
    d = trial([3, 1.5, 0.5], 150).rename(columns={"group": 'it\'s "dose" {x}\\', "time": "start"})
    term = d.columns[2]
    d[term] += d["noise"] / 10
    report = phtests.check(CoxPHFitter().fit(d, "start", "event"), d, **FEW)
    model, frame = repaired(report, term, d)
    periods, own = report.findings[term].periods, [column for column in model.params_.index if column != "noise"]
    assert np.exp(model.params_[own].cumsum()).tolist() == approx(periods["hazard_ratio"].tolist(), rel=1e-3)
    assert np.exp(model.confidence_intervals_.loc[term]).tolist() == approx(
        periods[["lower", "upper"]].iloc[0].tolist(), rel=1e-3
    )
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
    assert len(report.violations) >= 2
    for term, finding in report.findings.items():
        fixed, _ = repaired(report, term, d)
        stratified = finding.advice.startswith("Stratify")
        assert stratified == (term in ("cell", "C(cell)", "trt"))
        assert (len(fixed.params_) < len(model.params_)) == stratified
        assert fixed.event_observed.sum() == d["event"].sum()


def test_remedies_for_other_models():
    d = trial([3, 1.5, 0.5], 80).astype({"event": int})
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
    d = trial([3, 0, 0], 100)[["time", "event", "group"]]
    report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, **FEW)
    assert "shrunk" in report.findings["group"].description
    assert np.isfinite(repaired(report, "group", d)[0].params_).all()
