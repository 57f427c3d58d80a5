import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import random_frame, run

import phtests


def test_max_combo_rmst_and_two_stage():
    combo, rmst = run(phtests.MaxComboTest(), "gastric"), run(phtests.RMSTTest(1000), "gastric")
    assert combo.statistic == approx(1.9909, abs=5e-5)
    assert combo.p_value == approx(0.0967, abs=5e-4)  # nph's own integral is random, to about this
    assert (rmst.difference, rmst.p_value) == (approx(-135.333, abs=5e-4), approx(0.04965, abs=5e-6))
    # TSHRC estimates the constant and resamples differently.
    assert run(phtests.TwoStageTest(random_state=0), "gastric").p_value == approx(0.0257, abs=0.002)
    assert run(phtests.TwoStageTest(random_state=0), "kidney").p_value == approx(0.0261, abs=0.006)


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
