import direct
import numpy as np
import pytest
from inputs import CLEAN
from pytest import approx
from scipy import stats
from support import (
    load,
)

import phtests
from phtests import NotEstimableError


@pytest.mark.parametrize("weight", [None, "count"])
@pytest.mark.parametrize("baseline", ["zero", "mean"])
def test_bagdonavicius_levuliene_and_its_power(design, baseline, weight):
    d, extras, columns = design[0](7), design[1], ["x", "y", "group"]
    cox = direct.Cox(d, columns, weight)
    u, v = cox.score_test(-cox.baseline(np.average(cox.x, axis=0, weights=cox.w) * (baseline == "mean")))
    test = phtests.BagdonaviciusLevulieneTest(["group", "x"], baseline=baseline)
    result, both = test.fit("time", "event", columns, sample_weight=weight, data=d, **extras).result_, [2, 0]
    assert result.summary["z"].tolist() == approx((u / np.sqrt(np.diag(v)))[both])
    assert result.statistic == approx(u[both] @ np.linalg.solve(v[np.ix_(both, both)], u[both]))
    mu, z = 0.4 * np.sqrt(2 * v[0, 0]), stats.norm.isf(0.025)
    assert result.power(0.4, term="x", n=2 * cox.w.sum()) == approx(2 - stats.norm.cdf(z - mu) - stats.norm.cdf(z + mu))
    assert result.power([0, 0]) == 0.05


@pytest.mark.parametrize(
    ("data", "z", "joint", "at_mean"),
    [
        ("gastric", [3.651], None, None),
        (
            "rossi",
            [0.161, 2.463, 1.423, -2.032, -1.017, -0.222, 0.671],
            approx(17.57, abs=5e-3),
            approx(17.557, abs=5e-4),
        ),
        (
            "uis",
            [-0.061, 1.085, -0.182, 0.118, 0.912, -1.278, -0.107, 0.792, 1.016, -0.378],
            approx(6.781, abs=5e-4),
            approx(11.14, abs=5e-3),
        ),
    ],
)
def test_bagdonavicius_levuliene(data, z, joint, at_mean):
    frame = load(data)
    test = phtests.BagdonaviciusLevulieneTest().fit("time", "event", list(frame.columns[2:]), data=frame)
    assert test.result_.summary["z"].tolist() == approx(z, abs=5e-4)
    if joint is not None:
        assert test.statistic_ == joint
        assert test.set_params(baseline="mean").fit_model(test.cox_model_, frame).statistic_ == at_mean


@pytest.mark.parametrize("origin", [2000, -2000])
def test_baseline_at_zero_collapses(origin):
    with pytest.raises(NotEstimableError, match=r"'x'.*baseline='mean'"):
        phtests.BagdonaviciusLevulieneTest().fit("time", "event", ["x", "y"], data=CLEAN.assign(x=CLEAN["x"] + origin))
