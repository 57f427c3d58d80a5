import pytest
from support import drawn_text

import phtests


@pytest.mark.parametrize("settings", [{}, {"n": [20, 40]}, {"grid": {"weight__psi": [0.01, 1]}}])
def test_power_plots(settings):
    tests = {
        "_plain": phtests.WeightedLogRankTest(),
        "$5_$": phtests.WeightedLogRankTest(phtests.weights.InverseGaussianFrailty()),
    }
    assert "_plain" in drawn_text(
        phtests.power_study(tests, ["liu-yin-1b", "liu-yin-1c"], n_runs=5, random_state=0, **settings).plot()
    )
