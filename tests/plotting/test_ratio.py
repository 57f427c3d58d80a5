import numpy as np
import pytest
from pytest import approx
from support import FEW, drawn_text, load, random_frame, run

import phtests
from phtests.ratio._diagnostics import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_sengupta_plots(kind):
    result = run(phtests.CumulativeHazardRatioTest(), "ovarian")
    curve = result.curve(kind)
    assert "Proportional hazards" in drawn_text(result.plot(kind=kind))
    assert curve["y"].iloc[-1] == approx(curve["reference"].iloc[-1])
    assert np.mean(curve["y"] <= curve["reference"] + 1e-12) > 0.8  # the ratio rises


def test_lee_pirie_is_nelson_aalen():
    from lifelines import NelsonAalenFitter

    curve = run(phtests.GillSchumacherTest(), "pbc").curve("lee-pirie")
    for axis, (_, part) in zip("xy", load("pbc").groupby("group"), strict=True):
        fitter = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(part["time"], part["event"])
        assert curve[axis].tolist() == approx(fitter.cumulative_hazard_at_times(curve["time"]).tolist())


@pytest.mark.parametrize("scaling", ["increment", "relative"])
@pytest.mark.parametrize("seed", range(5))
def test_band_is_crossed_exactly_when_the_test_rejects(seed, scaling):
    result = run(phtests.MonotoneHazardRatioTest("decreasing", scaling, **FEW), random_frame(seed))
    for alpha in (0.005, 0.05, result.p_value - 0.001, min(result.p_value, 0.999)):
        band = result.band(alpha)
        assert (band["minorant"] < band["band"]).any() == (result.p_value <= alpha)
    assert "acceptance band" in drawn_text(result.plot())
