import numpy as np
import pytest
from lifelines import CoxPHFitter
from pytest import approx
from support import FEW, load, run

import phtests
from phtests import NotEstimableError
from phtests.weights import Ka, Kb, Kc


@pytest.mark.parametrize(
    ("data", "gehan", "prentice", "cumulative"),
    [
        ("ovarian", 2.8334, 3.0081, 2.2579),
        ("gastric", -3.9647, -3.9647, -3.9060),
        ("pbc", -3.6550, -3.7220, -5.5622),
    ],
)
def test_constant_ratio(data, gehan, prentice, cumulative):
    tests = [
        phtests.GillSchumacherTest((Kb(), Ka())),
        phtests.GillSchumacherTest((Kc(), Kb())),
        phtests.CumulativeHazardRatioTest(),
    ]
    assert [run(test, data).z for test in tests] == approx([gehan, prentice, cumulative], abs=5e-5)


@pytest.mark.parametrize("data", ["gastric", "kidney"])
def test_hazard_ratio_is_lifelines(data):
    model = CoxPHFitter().fit(load(data), "time", "event")
    assert run(phtests.GillSchumacherTest(), data).hazard_ratio == approx(model.hazard_ratios_.iloc[0], rel=1e-3)


def test_negative_variance_points_to_relabelling():
    arguments = np.arange(1, 8), None, [1, 0, 1, 1, 1, 1, 1]
    with pytest.raises(NotEstimableError, match=r"negative or zero.*null='relabel'"):
        phtests.GillSchumacherTest().fit(*arguments)
    assert "upper bound" in phtests.GillSchumacherTest(null="relabel", **FEW).fit(*arguments).result_.notes[0]
