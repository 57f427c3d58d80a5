import numpy as np
import pytest
from support import load

import phtests
from phtests.ratio._shape import verdict
from phtests.simulate import PiecewiseExponential, Trial, scenario


@pytest.mark.parametrize(
    ("data", "shape"), [("gastric", "decreasing"), ("pbc", "decreasing"), ("ovarian", "increasing")]
)
@pytest.mark.parametrize("seed", range(3))
def test_shape(data, shape, seed):
    assert phtests.compare("time", "event", "group", data=load(data), random_state=seed).shape == shape


@pytest.mark.parametrize(
    ("design", "shape"),
    [
        (Trial([1.0, 2.0], 500), "proportional"),
        (scenario("liu-yin-1c", n=500, censored=False), "increasing"),
        (scenario("liu-yin-2e", n=500, censored=False), "non-monotone"),
        (Trial([1.0, PiecewiseExponential([0.1, 3, 1.3], [0.5, 0.75])], 1500, end=2), "cumulative increasing"),
    ],
)
def test_shapes(design, shape):
    d = design.sample(1)
    mirror = shape.replace("increasing", "decreasing")
    reports = [
        phtests.compare("time", "event", "group", data=d, reference=r, n_resamples=499, random_state=0) for r in (0, 1)
    ]
    assert [report.shape for report in reports] == [shape, mirror]
    assert ("prove" in reports[0]._text()) == (shape in ("proportional", "increasing"))


@pytest.mark.parametrize(
    ("trends", "plotted", "shape"),
    [
        ({"increasing"}, "increasing", "increasing"),
        (set(), "increasing", "increasing"),
        ({"increasing"}, "decreasing", "non-monotone"),
        ({"increasing"}, None, "non-monotone"),
        ({"decreasing"}, "increasing", "non-monotone"),
    ],
)
def test_a_direction_contradicts_neither_the_plot_nor_a_trend(trends, plotted, shape):
    assert verdict({"constant", "decreasing"}, trends, plotted) == shape


def test_one_tiny_weight_leaves_the_plotted_ratio_and_the_shape_alone():
    d = scenario("liu-yin-1c", n=300).sample(0).assign(even=0.5, tiny=lambda d: np.where(d.index == 0, 1e-9, 0.5))
    even, tiny = (
        phtests.compare("time", "event", "group", data=d, sample_weight=name, n_resamples=199, random_state=0)
        for name in ("even", "tiny")
    )
    assert even.shape == tiny.shape == "increasing"
    curves = [
        np.interp([0.2, 0.5, 1], report.plot_data["time"], report.plot_data["hazard_ratio"]) for report in (even, tiny)
    ]
    assert curves[1] == pytest.approx(curves[0], rel=0.05)
