import direct
import numpy as np
import pytest
from pytest import approx
from support import FEW, drawn_text, random_frame, run, within_monte_carlo

import phtests


@pytest.mark.parametrize("scaling", ["increment", "relative"])
@pytest.mark.parametrize("seed", range(6))
def test_minorant(seed, scaling):
    d = random_frame(seed, 70, ties=seed % 2)
    for x, direction in enumerate(["increasing", "decreasing"]):
        result = run(phtests.MonotoneHazardRatioTest(direction, scaling, n_resamples=1), d)
        assert result.statistic == approx(direct.monotone(d, x, scaling))
    one = phtests.IncreasingFailureRateTest(np.square, scaling, n_resamples=1).fit("time", "event", data=d)
    assert one.statistic_ == approx(
        direct.minorant_distance(d["time"].to_numpy() ** 2, d["event"].to_numpy() == 1, scaling)
    )


def test_monotone_on_copies_of_one_stratum():
    d = random_frame(1)
    d["event"] *= d["time"] < 1  # so that both groups are at risk at every event
    copies = d.loc[d.index.repeat(3)].assign(stratum=[0, 1, 2] * len(d))
    test = phtests.MonotoneHazardRatioTest("decreasing", "relative", n_resamples=1)
    assert run(test, copies, strata="stratum").statistic == approx(run(test, d).statistic)


@pytest.mark.parametrize(
    ("data", "direction", "scaling", "statistic", "exponential", "relabel"),
    [
        ("gastric", "decreasing", "relative", 0.39750, 0.866, 0.85),
        ("gastric", "decreasing", "increment", 0.10302, 0.591, 0.45),
        ("gastric", "increasing", "relative", 0.85829, 0.087, 0.016),
        ("gastric", "increasing", "increment", 0.26369, 0.004, None),
        ("pbc", "increasing", "relative", 0.93418, 0.007, None),
        ("pbc", "increasing", "increment", 0.23127, 0.020, None),
        ("pbc", "decreasing", "relative", 0.45654, None, 0.78),
        ("pbc", "decreasing", "increment", 0.00908, None, 0.997),
    ],
)
def test_monotone(data, direction, scaling, statistic, exponential, relabel):
    test = phtests.MonotoneHazardRatioTest(direction, scaling, random_state=0)
    result = run(test, data)
    assert result.statistic == approx(statistic, abs=5e-6)
    assert result.p_value < 0.001 if relabel is None else within_monte_carlo(result.p_value, relabel)
    if exponential is not None:
        assert within_monte_carlo(run(test.set_params(null="exponential"), data).p_value, exponential, rounding=5e-4)


@pytest.mark.parametrize("null", ["relabel", "limit"])
def test_the_users_scaling_and_both_bands(null):
    own, named, other = (
        run(phtests.MonotoneHazardRatioTest(scaling=scaling, null=null, **FEW), "gastric")
        for scaling in (lambda heights, n: 1 / heights, "relative", "increment")
    )
    assert own.null_distribution == approx(named.null_distribution)
    assert own.band()["band"][1:-1].tolist() == approx(named.band()["band"][1:-1].tolist())
    assert "Band's edge, increment" in drawn_text(own.plot(beside=other))
    with pytest.raises(phtests.InputError, match="positive weight"):
        run(phtests.MonotoneHazardRatioTest(scaling=lambda heights, n: -heights), "gastric")
