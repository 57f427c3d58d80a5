"""What must not change the answer of any test."""

import copy

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import clone
from support import ALL_TESTS, COX_TESTS, FEW, TWO_GROUP_TESTS, answer, fit, name, random_frame, run

import phtests

EVERY_COLUMN = {"strata": "stratum", "entry": "entry", "sample_weight": "count"}


@pytest.mark.parametrize("test", ALL_TESTS, ids=name)
def test_other_data_give_another_answer(test):
    """A constant answer would have every invariance in this file."""
    first, second = (fit(test, random_frame(seed, 200)) for seed in (0, 1))
    assert first.statistic_ != approx(second.statistic_, rel=1e-3)
    assert first.p_value_ != approx(second.p_value_, rel=1e-3, abs=0) or first.p_value_ == 0.01  # the floor of FEW


@pytest.mark.parametrize("extras", [{}, EVERY_COLUMN], ids=["plain", "every column"])
@pytest.mark.parametrize("test", ALL_TESTS, ids=name)
def test_row_order_and_time_units(test, extras):
    d = random_frame(0, 200)
    expected = answer(test, d, **extras).expected
    assert answer(test, d.sample(frac=1, random_state=1), **extras) == expected
    for unit in (1e-9, 1e12):
        assert answer(test, d.assign(time=d["time"] * unit, entry=d["entry"] * unit), **extras) == expected


@pytest.mark.parametrize("test", ALL_TESTS, ids=name)
def test_counts_are_repeated_rows(test):
    d = random_frame(1, 150)
    d.loc[::7, "count"] = 0
    test = clone(test).set_params(ties="breslow") if isinstance(test, phtests.CoxTest) else test
    expanded = d.loc[d.index.repeat(d["count"])]
    assert answer(test, d, **EVERY_COLUMN) == answer(test, expanded, strata="stratum", entry="entry").expected


@pytest.mark.parametrize("test", TWO_GROUP_TESTS, ids=name)
def test_group_names_and_reference(test):
    d = random_frame(3)
    expected = answer(test, d).expected
    named = d.assign(group=d["group"].map({0: "placebo", 1: "drug"}))
    assert answer(clone(test).set_params(reference="placebo"), named) == expected
    ordered = named.astype({"group": pd.CategoricalDtype(["unused", "placebo", "drug"])})
    assert answer(test, ordered) == expected
    assert fit(test, ordered).result_.groups == ("placebo", "drug")


@pytest.mark.parametrize(
    "test",
    [
        phtests.WeightedLogRankTest(),
        phtests.GillSchumacherTest(),
        phtests.CumulativeHazardRatioTest(),
        phtests.RMSTTest(),
    ],
    ids=name,
)
def test_swapping_the_reference_flips_z(test):
    d = random_frame(4)
    z = run(test, d).z
    assert abs(z) > 0.01
    assert run(clone(test).set_params(reference=1), d).z == approx(-z)


@pytest.mark.parametrize(
    "test", [t for t in TWO_GROUP_TESTS if "tau" in t.get_params() and "RMST" not in name(t)], ids=name
)
def test_tau_censors(test):
    d = random_frame(5, 200)
    cut = d.assign(time=d["time"].clip(upper=0.75), event=d["event"] * (d["time"] <= 0.75))
    cut = cut if isinstance(test, phtests.YangPrenticeTest) else cut.query("entry < 0.75")  # it is given no entry
    assert answer(clone(test).set_params(tau=0.75), d, entry="entry") == answer(test, cut, entry="entry").expected


@pytest.mark.parametrize("test", [t for t in ALL_TESTS if getattr(t, "null", "asymptotic") != "asymptotic"], ids=name)
def test_threads_do_not_change_the_draws(test):
    d, many = random_frame(6, 400, ties=False), clone(test).set_params(n_resamples=999)
    one, two = (fit(many.set_params(n_jobs=n_jobs), d).result_ for n_jobs in (None, 2))
    assert np.array_equal(one.null_distribution, two.null_distribution)
    assert (len(one.null_distribution), one.p_value >= 0.001) == (999, True)
    assert not np.array_equal(one.null_distribution, fit(many.set_params(random_state=1), d).result_.null_distribution)


def test_sandwich_draws_ignore_row_order():
    d, test = random_frame(7), phtests.ScoreProcessTest(**FEW)
    for extras in [{"sample_weight": "fraction"}, {"cluster": "family"}]:
        assert answer(test, d, **extras) == answer(test, d[::-1], **extras).expected


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
def test_covariate_origins_and_units(test):
    d = random_frame(11)
    assert answer(test, d.assign(x=3e6 * d["x"] + 1e9, group=d["group"] + 2015)) == answer(test, d).expected


def test_fit_model_changes_nothing(rossi, rossi_model):
    data, coefficients = rossi.copy(), copy.deepcopy(rossi_model.params_)
    attributes = set(vars(rossi_model._model))
    phtests.check(rossi_model, data, **FEW)
    pd.testing.assert_frame_equal(data, rossi)
    pd.testing.assert_series_equal(rossi_model.params_, coefficients)
    assert set(vars(rossi_model._model)) == attributes
