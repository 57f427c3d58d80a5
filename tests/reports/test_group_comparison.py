from pytest import approx
from support import FEW, load, random_frame, run

import phtests
from phtests.simulate import Trial


def test_compare_holds_each_tests_own_result():
    d = load("gastric")
    report = phtests.compare("time", "event", "group", data=d, random_state=0)
    for key, test in {
        "partitioned_early": phtests.PartitionedLogRankTest(phtests.weights.Kc(), random_state=1),
        "logrank": phtests.WeightedLogRankTest(),
        "maxcombo": phtests.MaxComboTest(),
        "rmst": phtests.RMSTTest(),
        "partitioned": phtests.PartitionedLogRankTest(random_state=1),
        "gill_schumacher": phtests.GillSchumacherTest(),
        "cumulative_ratio": phtests.CumulativeHazardRatioTest(),
        "decreasing_relative": phtests.MonotoneHazardRatioTest("decreasing", "relative", random_state=1),
        "decreasing_increment": phtests.MonotoneHazardRatioTest("decreasing", random_state=1),
    }.items():
        own = run(test, d)
        assert (report.results[key].statistic, report.results[key].p_value) == (
            approx(own.statistic),
            approx(own.p_value, abs=0.03),
        )
    smallest = min(report.results[key].p_value for key in ("partitioned", "partitioned_early"))
    assert smallest <= report.p_value <= 3 * smallest
    assert report.rmst["difference"].iloc[1] == approx(report.results["rmst"].difference)


def test_compare_several_groups_with_every_column():
    d = random_frame(0, 300, groups=3)
    report = phtests.compare(
        "time", "event", "group", strata="stratum", entry="entry", sample_weight="count", tau=1, data=d, **FEW
    )
    own = run(phtests.WeightedLogRankTest(tau=1), d, strata="stratum", entry="entry", sample_weight="count")
    assert (report.shape, report.tau, len(report.rmst)) == (None, 1, 3)
    assert report.results["logrank"].statistic == approx(own.statistic)


def test_large_samples_get_fewer_resamples_and_a_bound():
    report = phtests.compare("time", "event", "group", data=Trial([1.0, 1.2], 15_000).sample(0), random_state=0)
    assert (report.n_resamples, report.p_value < 1e-20) == (199, True)
    assert "Bonferroni" in report.notes[0]
    band = report.plot_data
    assert ((band["lower"] < 1.2) & (band["upper"] > 1.2)).mean() > 0.8
