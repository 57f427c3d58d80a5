import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from pytest import approx
from scipy import integrate, stats

import phtests
from phtests import simulate
from phtests.simulate import CoxScenario, Trial


def test_model_one_against_its_hazard():
    d = CoxScenario([0.5], [-0.8], 20_000, covariates=lambda rng, n: np.full(n, 1.5)).sample(0)
    a = np.exp(-0.8 * 1.5)
    for t in (0.1, 0.5, 1.0):
        cumulative = integrate.quad(lambda u: np.exp(0.75 + u * a) / (1 + a * (np.exp(u * a) - 1)), 0, t)[0]
        assert (d["time"] > t).mean() == approx(np.exp(-cumulative), abs=0.012)


def test_censoring_accrual_and_entry():
    d = Trial({"z": 1.0, "a": 1.0}, [20_000, 10_000], censoring={"a": 3.0, "z": None}).sample(0)
    assert d.groupby("group", observed=True)["event"].agg(["size", "mean"]).to_numpy() == approx(
        np.array([[20_000, 1], [10_000, 0.25]]), abs=0.015
    )
    cured = Trial([simulate.PiecewiseExponential([0])], 5000, accrual=2, end=5).sample(0)
    assert stats.kstest(cured["time"], stats.uniform(3, 2).cdf).pvalue > 0.001
    late = Trial([1.0], 20_000, censoring=0.5, entry=simulate.Weibull(2, 0.5)).sample(0)
    assert KaplanMeierFitter().fit(late["time"], late["event"], entry=late["entry"]).predict(1.0) == approx(
        np.exp(-1), abs=0.015
    )
    with pytest.raises(phtests.InputError, match="never censored"):
        Trial([simulate.PiecewiseExponential([1, 0], [1])]).sample(0)


@pytest.mark.parametrize("name", simulate.SCENARIOS)
def test_named_scenarios(name):
    design = simulate.scenario(name, n=30)
    pd.testing.assert_frame_equal(design.sample(0), design.sample(0))
    assert len(design.with_size(60).sample(0)) == 2 * len(design.sample(0)) >= 60
    assert not design.sample(0).equals(design.sample(1))


def test_liu_and_yins_distances():
    found = [phtests.simulate.scenario(f"liu-yin-1{case}").distance() for case in "bcd"]
    assert found == pytest.approx([0.0833, 0.0213, 0.0353], abs=5e-5)
