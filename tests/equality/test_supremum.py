from pytest import approx
from support import run

import phtests


def test_gastric():
    result = run(phtests.SupremumLogRankTest(), "gastric")
    assert (result.statistic, result.p_value) == approx((2.1998, 0.0556), abs=5e-5)


def test_the_path_ends_at_the_log_rank_statistic():
    path = run(phtests.SupremumLogRankTest("wilcoxon"), "kidney").plot_data
    assert path["z"].iloc[-1] == approx(run(phtests.WeightedLogRankTest("wilcoxon"), "kidney").z)
