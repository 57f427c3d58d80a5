"""What must not change an answer, and the estimator protocol."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import clone
from sklearn.utils import estimator_checks
from support import COX_TESTS, FEW, TWO_GROUP_TESTS, name, random_frame, run

import phtests
from phtests import weights

EVERY_COLUMN = {"strata": "stratum", "entry": "entry", "sample_weight": "count"}
ALL_TESTS = [*TWO_GROUP_TESTS, *COX_TESTS, phtests.IncreasingFailureRateTest(**FEW)]
ALL_WEIGHTS = [getattr(weights, kind)() for kind in weights.__all__ if kind != "Weight"]


def fit(test, d, **extras):
    if isinstance(test, phtests.IncreasingFailureRateTest):
        return clone(test).fit("time", "event", data=d, **{k: v for k, v in extras.items() if k != "strata"})
    return clone(test).fit(
        "time", "event", ["x", "group"] if isinstance(test, phtests.CoxTest) else "group", data=d, **extras
    )


def answer(test, d, **extras):
    fitted = fit(test, d, **extras)
    return approx((fitted.statistic_, fitted.p_value_), rel=1e-6)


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


@pytest.mark.parametrize("weight", ALL_WEIGHTS, ids=repr)
def test_counts_are_repeated_rows_for_every_weight(weight):
    d, test = random_frame(2), phtests.WeightedLogRankTest(weight)
    assert answer(test, d, sample_weight="count") == answer(test, d.loc[d.index.repeat(d["count"])]).expected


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
    assert run(clone(test).set_params(reference=1), d).z == approx(-run(test, d).z)


@pytest.mark.parametrize(
    "test", [t for t in TWO_GROUP_TESTS if "tau" in t.get_params() and "RMST" not in name(t)], ids=name
)
def test_tau_censors(test):
    d = random_frame(5, 200)
    cut = d.assign(time=d["time"].clip(upper=0.75), event=d["event"] * (d["time"] <= 0.75)).query("entry < 0.75")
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


@pytest.mark.parametrize("test", ALL_TESTS, ids=name)
def test_results_and_fitted_estimators(test, capsys):
    d = random_frame(8)
    before = d.copy()
    fitted = fit(test, d)
    result = fitted.result_
    pd.testing.assert_frame_equal(d, before)
    assert pickle.loads(pickle.dumps(fitted)).result_.to_dict() == json.loads(
        json.dumps(result.to_dict(), allow_nan=False)
    )
    assert (fitted.statistic_, fitted.p_value_) == (result.statistic, result.p_value)
    assert "\n" not in repr(result)
    assert len(result.plot_data) > 1
    assert "<table" in result._repr_html_()
    result.print_summary()
    assert result.method in capsys.readouterr().out
    with pytest.raises(AttributeError):
        result.p_value = 0
    with pytest.raises(phtests.InputError):
        fitted.fit([1, np.nan], [1, 1])
    assert not [attribute for attribute in vars(fitted) if attribute.endswith("_")]


@pytest.mark.parametrize(
    "estimator", [type(test)() for test in ALL_TESTS] + ALL_WEIGHTS, ids=lambda e: type(e).__name__
)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)
def test_scikit_learn_conventions(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)  # raises if it fails
    assert pickle.loads(pickle.dumps(estimator)).get_params() == estimator.get_params()


def test_nested_parameters():
    test = phtests.WeightedLogRankTest(weights.FlemingHarrington()).set_params(weight__p=1)
    assert answer(test, random_frame(9)) == answer(phtests.WeightedLogRankTest(weights.Kc()), random_frame(9)).expected


class Counting(weights.Weight):
    calls = 0

    def __call__(self, table):
        Counting.calls += 1
        assert not any(
            getattr(table, a).flags.writeable for a in ("time", "at_risk", "events", "survival", "survival_after")
        )
        return table.survival


@pytest.mark.parametrize(
    "make",
    [
        lambda w: phtests.WeightedLogRankTest(w, null="relabel", **FEW),
        lambda w: phtests.PartitionedLogRankTest(w, null="permutation", **FEW),
        lambda w: phtests.MaxComboTest(["logrank", w], null="relabel", **FEW),
        lambda w: phtests.GillSchumacherTest(("logrank", w), null="relabel", **FEW),
        lambda w: phtests.CumulativeHazardRatioTest((w, "logrank"), null="relabel", **FEW),
        lambda w: phtests.SchoenfeldTest(transform=w),
    ],
)
def test_a_users_weight_works_everywhere_and_is_evaluated_once(make):
    d, before = random_frame(10), Counting.calls
    expected = answer(make(weights.Kc()), d).expected
    assert answer(make(Counting()), d) == expected
    assert Counting.calls == before + 1
    assert answer(make(lambda table: 1e200 * table.survival), d) == expected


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


def test_import_is_light():
    code = "import phtests, sys; print({'numba', 'matplotlib', 'lifelines', 'statsmodels'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_pairwise():
    d, test = random_frame(12, 300, groups=3), phtests.PartitionedLogRankTest(**FEW)
    table = phtests.pairwise(test, "time", "event", "group", strata="stratum", data=d, correction="bonferroni")
    for row in table.itertuples():
        pair = d[d["group"].isin([row.reference, row.group])]
        assert answer(test, pair, strata="stratum") == (row.statistic, row.p_value)
        assert row.p_adjusted == approx(min(1, 3 * row.p_value))
    assert len(table) == 3
    assert not hasattr(test, "result_")


def test_works_where_no_cache_can_be_written(tmp_path):
    copy = shutil.copytree(
        Path(phtests.__file__).parent, tmp_path / "phtests", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in copy.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # a file in its place stops even an administrator
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    code = "import phtests as p; print(p.WeightedLogRankTest().fit(*p.datasets.load_gastric().T.values).statistic_)"
    assert float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)) == approx(
        0.2252, abs=5e-5
    )
    assert not list(tmp_path.rglob("*.nbi"))
