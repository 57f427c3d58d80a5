import numpy as np
import pytest
from lifelines.statistics import multivariate_logrank_test
from pytest import approx
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from support import R, load, random_frame, run

import phtests
from phtests.weights import FlemingHarrington


def test_xu_table_4():
    at_risk = [
        [100, 86, 68, 61, 51, 40, 34, 30, 27, 22, 15, 13, 10, 9, 7, 6, 6, 4, 4, 4, 4, 3, 3, 1, 1],
        [100, 79, 66, 54, 47, 40, 32, 30, 27, 21, 15, 13, 10, 7, 6, 6, 6, 4, 4, 4, 3, 3, 2, 1, 1],
    ]
    events = [
        [14, 18, 7, 8, 9, 6, 4, 3, 2, 3, 2, 1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0],
        [21, 13, 12, 5, 6, 8, 0, 2, 5, 3, 1, 1, 1, 0, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0],
    ]
    counts = np.array([-np.diff(at_risk, append=0) - events, events])
    event, group, time = np.indices(counts.shape).reshape(3, -1)
    result = phtests.WeightedLogRankTest().fit(time, event, group, sample_weight=counts.ravel()).result_
    excess = (result.expected["events"] - result.expected["expected"]).iloc[0]
    assert (excess, (excess / result.z) ** 2) == approx((-2.2654, 34.1169), abs=5e-5)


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
