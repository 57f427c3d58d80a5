import json

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from support import FOLDER, drawn_text, load, random_frame

import phtests


def test_it_is_the_likelihood_ratio_for_rs_spline():
    d, formula = load("lung"), "age + sex * ecog"
    line = phtests.FlexibleCox().fit("time", "event", formula, data=d).log_likelihood_
    curve = json.loads((FOLDER / "flexible.json").read_text())["curve"]["loglik"]
    result = phtests.FunctionalFormTest("age").fit("time", "event", formula, data=d).result_
    assert (result.statistic, result.df) == (approx(2 * (curve - line), abs=1e-5), 2)


def test_it_finds_a_u_shape_in_any_units_and_draws_it():
    d = random_frame(0, 400, ties=False).assign(time=lambda d: d["time"] / np.exp(0.5 * d["y"] ** 2))
    result = phtests.FunctionalFormTest().fit("time", "event", ["x", "y", "group"], data=d).result_
    assert result.summary["p_value"]["y"] < 1e-6 < 0.01 < result.summary["p_value"]["x"]
    moved = d.assign(y=100 * d["y"] + 1e4)[::-1]
    assert phtests.FunctionalFormTest().fit("time", "event", ["x", "y", "group"], data=moved).statistic_ == approx(
        result.statistic
    )
    curve = result.plot_data.query("term == 'y'")
    assert (curve["lower"] > curve["line"]).iloc[[0, -1]].all()
    assert "What the model assumes" in drawn_text(result.plot())
    pyplot.close("all")


@pytest.mark.parametrize(("terms", "covariates"), [("group", ["x", "group"]), (None, ["group"])])
def test_a_flag_has_no_form(terms, covariates):
    with pytest.raises(phtests.InputError, match="two values"):
        phtests.FunctionalFormTest(terms).fit("time", "event", covariates, data=random_frame(0))
