"""Agreement with R, lifelines, scipy and statsmodels wherever they compute the same thing."""

import numpy as np
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter, KaplanMeierFitter
from lifelines.statistics import multivariate_logrank_test
from lifelines.utils import restricted_mean_survival_time
from pytest import approx
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from support import R, load, random_frame, run, within_monte_carlo

import phtests
from phtests.weights import FlemingHarrington


@pytest.mark.parametrize("case", R["zph"], ids=lambda c: f"{c['set']}-{c['transform']}")
def test_schoenfeld_equals_cox_zph(case):
    data, options = load(case["set"]), case["options"] or {}
    common = {"formula": case["formula"], "strata": options.get("strata"), "weights_col": options.get("weights")}
    if options.get("entry") == "start":
        model = CoxTimeVaryingFitter().fit(data, "event", "start", "time", id_col="id", **common)
    else:
        model = CoxPHFitter().fit(data, options.get("time", "time"), "event", entry_col=options.get("entry"), **common)
    test = phtests.SchoenfeldTest(ties=options.get("ties", "efron"), transform=case["transform"])
    result = test.fit_model(model, data).result_
    summary = result.summary.loc[case["terms"][:-1]]
    assert [*summary["statistic"], result.statistic] == approx(case["chisq"], abs=1e-6, rel=0)
    assert [*summary["p_value"], result.p_value] == approx(case["p"], rel=1e-6)
    assert [*summary["df"], result.df] == case["df"]


@pytest.mark.parametrize("case", R["survdiff"])
def test_logrank_equals_survdiff(case):
    test = phtests.WeightedLogRankTest(FlemingHarrington(case["rho"], 0))
    test.fit("time", "event", case["group"], strata=case["strata"], data=load(case["set"]))
    assert test.statistic_ == approx(case["chisq"], abs=1e-8, rel=0)


@pytest.mark.parametrize("case", R["entry"])
def test_logrank_with_entry_equals_the_cox_score_test(case):
    test = phtests.WeightedLogRankTest()
    test.fit("time", "event", case["group"], strata=case["strata"], entry="entry", data=load(case["set"]))
    assert test.statistic_ == approx(case["chisq"], abs=1e-8, rel=0)


def test_trend_equals_the_cox_score_test():
    for test in [
        phtests.WeightedLogRankTest(scores=[0, 1, 2], reference=1),
        phtests.WeightedLogRankTest(scores={2: 30, 0: 10, 1: 20}),
    ]:
        result = test.fit("time", "event", "ecog", entry="entry", data=load("lung")).result_
        assert (result.z, result.df) == (approx(np.sqrt(R["trend"])), 1)


def test_rmst_equals_survfit():
    test = phtests.RMSTTest(600)
    result = test.fit("time", "event", "sex", data=load("lung")).result_
    mean, error = np.array(R["rmst"]["mean"]), np.array(R["rmst"]["se"])
    assert result.rmst[["rmst", "se"]].to_numpy() == approx(np.column_stack([mean, error]))
    assert result.difference_interval == approx(stats.norm.interval(0.95, mean[1] - mean[0], np.hypot(*error)))
    assert np.log(result.ratio_interval) == approx(
        stats.norm.interval(0.95, np.log(mean[1] / mean[0]), np.hypot(*error / mean))
    )
    assert test.fit("time", "event", "sex", entry="entry", data=load("lung")).result_.rmst["rmst"].tolist() == approx(
        R["rmst"]["late_mean"]
    )


def test_stratified_rmst_averages_lifelines_means():
    data = random_frame(0, 300)
    means = data.groupby(["stratum", "group"])[["time", "event"]].apply(
        lambda part: restricted_mean_survival_time(KaplanMeierFitter().fit(part["time"], part["event"]), 1.0)
    )
    expected = data["stratum"].value_counts(normalize=True).sort_index() @ means.unstack()
    assert run(phtests.RMSTTest(1.0), data, strata="stratum").rmst["rmst"].tolist() == approx(
        expected.tolist(), rel=1e-6
    )


def test_score_process_equals_mets_without_ties():
    d = load("rossi")
    d["time"] += np.arange(1, 433) / 1000
    found = phtests.ScoreProcessTest(random_state=0).fit("time", "event", list(d.columns[2:]), data=d).result_.summary
    for ours, theirs in zip(found["p_value"], R["mets"]["untied"], strict=True):
        assert within_monte_carlo(ours, theirs, rounding=0)


def test_sandwich_errors_equal_coxph():
    clustered = phtests.SchoenfeldTest().fit(
        "time", "event", ["treated", "age"], entry="start", cluster="id", data=load("cgd")
    )
    weighted = phtests.SchoenfeldTest().fit(
        "coarse", "event", ["karno", "age"], strata="trt", sample_weight="fraction", data=load("veteran")
    )
    assert clustered.result_._effects.errors == approx(R["robust_se"]["cluster"])
    assert weighted.result_._effects.errors == approx(R["robust_se"]["fraction"])


@pytest.mark.parametrize("groups", [2, 4])
@pytest.mark.parametrize(
    ("name", "theirs"),
    [(None, None), ("wilcoxon", "gb"), ("tarone-ware", "tw"), ("peto", ""), ("fleming-harrington", "fh")],
)
def test_lifelines_and_statsmodels(name, theirs, groups):
    d = random_frame(1, groups=groups)
    ours = run(phtests.WeightedLogRankTest(FlemingHarrington(1, 0) if theirs == "fh" else name), d)
    other = multivariate_logrank_test(d["time"], d["group"], d["event"], weightings=name, p=1, q=0)
    assert (ours.statistic, ours.p_value) == approx((other.test_statistic, other.p_value))
    if theirs != "":
        options = {"fh_p": 1} if theirs == "fh" else {}
        assert ours.statistic == approx(survdiff(d["time"], d["event"], d["group"], weight_type=theirs, **options)[0])


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_scipy(alternative):
    d = random_frame(2)
    reference, other = (stats.CensoredData.right_censored(p["time"], p["event"] == 0) for _, p in d.groupby("group"))
    ours, theirs = (
        run(phtests.WeightedLogRankTest(alternative=alternative), d),
        stats.logrank(other, reference, alternative),
    )
    assert (ours.z, ours.p_value) == approx((theirs.statistic, theirs.pvalue))


@pytest.mark.parametrize("data", ["gastric", "kidney"])
def test_hazard_ratio_is_lifelines(data):
    model = CoxPHFitter().fit(load(data), "time", "event")
    assert run(phtests.GillSchumacherTest(), data).hazard_ratio == approx(model.hazard_ratios_.iloc[0], rel=1e-3)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_max_combo_integral(alternative):
    result = run(phtests.MaxComboTest(alternative=alternative), "gastric")
    spread = np.sqrt(np.diag(result._covariance))
    z = np.random.default_rng(0).multivariate_normal(np.zeros(4), result._covariance / np.outer(spread, spread), 10**6)
    beyond = {"two-sided": np.abs(z) > result.statistic, "greater": z > result.statistic, "less": z < result.statistic}
    assert result.p_value == approx(beyond[alternative].any(axis=1).mean(), abs=0.0015)
    assert result.p_value == run(phtests.MaxComboTest(alternative=alternative), "gastric").p_value


@pytest.mark.parametrize("groups", [2, 3])
def test_max_combo_of_one_weight_is_its_logrank_test(groups):
    d = random_frame(3, groups=groups)
    assert run(phtests.MaxComboTest(["peto", "peto"]), d).p_value == approx(
        run(phtests.WeightedLogRankTest("peto"), d).p_value
    )


def test_max_combo_of_three_groups_agrees_with_relabelling():
    d = random_frame(4, 900, groups=3).assign(group=np.arange(900) % 3)
    assert run(phtests.MaxComboTest(), d).p_value == approx(
        run(phtests.MaxComboTest(null="relabel", random_state=0), d).p_value, abs=0.025
    )


def test_far_tail():
    time, group = np.arange(1, 401), np.arange(400) // 200
    result, combo = (
        test.fit(time, None, group).result_ for test in (phtests.WeightedLogRankTest(), phtests.MaxComboTest())
    )
    assert 0 < result.p_value < 1e-100
    assert result.p_value == approx(stats.chi2.sf(result.statistic, 1), rel=1e-9, abs=0)
    assert 1 <= combo.p_value / combo.components["p_unadjusted"].min() * (1 + 1e-9) <= 4.001
