"""Plots draw, keep labels literal, and leave matplotlib as it was."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.text import Text
from pytest import approx
from sklearn.base import clone
from support import COX_TESTS, FEW, TWO_GROUP_TESTS, load, name, random_frame, run

import phtests
from phtests.ratio._diagnostics import KINDS


@pytest.fixture(autouse=True)
def untouched_settings(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


def drawn_text(axes):
    assert all(isinstance(ax, Axes) for ax in np.ravel(axes))
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()  # fails if "$5_$" is read as mathematics
    return " ".join(text.get_text() for text in figure.findobj(Text))


def awkward():
    d = random_frame(0)
    return d.assign(group=d["group"].map({0: "_control", 1: "$5_$"})).rename(
        columns={"time": "$t_$", "x": "<b>$x_$</b>"}
    )


@pytest.mark.parametrize("test", TWO_GROUP_TESTS, ids=name)
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_group_plots(test, strata):
    result = clone(test).fit("$t_$", "event", "group", strata=strata, data=awkward()).result_
    text = drawn_text(result.plot())
    assert "_control" in text
    assert "$5_$" in text
    ax = pyplot.subplots()[1]
    assert result.plot(ax) is ax
    assert ax.has_data()


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
def test_cox_plots(test):
    result = clone(test).fit("$t_$", "event", ["<b>$x_$</b>", "group", "y"], data=awkward()).result_
    for ax in (None, pyplot.subplots()[1], pyplot.subplots(3)[1]):
        axes = result.plot(ax)
        assert len(axes) == 3
        assert "<b>$x_$</b>" in drawn_text(axes)
    with pytest.raises(phtests.InputError, match="3 of them"):
        result.plot(pyplot.subplots(2)[1])


def test_report_plots(rossi, rossi_model):
    assert "_control" in drawn_text(phtests.compare("$t_$", "event", "group", data=awkward(), **FEW).plot())
    assert len(phtests.check(rossi_model, rossi, **FEW).plot()) == 7
    six = random_frame(1, 300, groups=6)
    for outcome in [
        phtests.compare("time", "event", "group", data=six, **FEW),
        run(phtests.WeightedLogRankTest(), six),
        run(phtests.MaxComboTest(), six),
    ]:
        assert "Survival" in drawn_text(outcome.plot())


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


def test_running_z_ends_at_z():
    result = run(phtests.WeightedLogRankTest("peto"), random_frame(2), strata="stratum")
    assert result.plot_data["z"].iloc[-1] == approx(result.z)


def test_effect_band_covers_a_known_curve():
    trial, covered = phtests.simulate.Trial([1.0, lambda t: np.exp(0.5 - 0.4 * t)], 500, end=2), []
    for seed in range(25):
        curve = phtests.SchoenfeldTest().fit("time", "event", ["group"], data=trial.sample(seed)).result_.effects
        truth = 0.5 - 0.4 * curve["time"]
        covered.append(((curve["lower"] < truth) & (truth < curve["upper"])).mean())
    assert len(curve) <= 200
    assert 0.88 < np.mean(covered) < 0.995


@pytest.mark.parametrize("settings", [{}, {"n": [20, 40]}, {"grid": {"weight__psi": [0.01, 1]}}])
def test_power_plots(settings):
    tests = {
        "_plain": phtests.WeightedLogRankTest(),
        "$5_$": phtests.WeightedLogRankTest(phtests.weights.InverseGaussianFrailty()),
    }
    assert "_plain" in drawn_text(
        phtests.power_study(tests, ["liu-yin-1b", "liu-yin-1c"], n_runs=5, random_state=0, **settings).plot()
    )
