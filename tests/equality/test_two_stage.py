import direct
import numpy as np
import pytest
from pytest import approx
from support import KM, ONE, run

import phtests
from phtests import weights


@pytest.mark.parametrize("seed", range(2))
def test_two_group_statistics(design, seed):
    d, extras = design[0](seed), design[1]
    assert run(phtests.TwoStageTest(n_resamples=1), d, **extras).statistic == approx(direct.two_stage(d))
    assert run(phtests.GillSchumacherTest(), d, **extras).z == approx(direct.gill_schumacher(direct.tables(d), ONE, KM))
    expected = direct.cumulative_ratio(direct.tables(d, every_time=True), ONE, KM)
    assert run(phtests.CumulativeHazardRatioTest((weights.Kb, weights.Kc)), d, **extras).z == approx(expected)
    squares = [direct.logrank(d, lambda t, y, s, p=p, q=q: s**p * (1 - s) ** q) for p in (0, 1) for q in (0, 1)]
    assert run(phtests.MaxComboTest(), d, **extras).statistic == approx(np.sqrt(max(squares)))
