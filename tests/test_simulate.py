"""Generators against their distributions, and power studies on every backend."""

import os

import joblib
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from pytest import approx
from scipy import integrate, stats

import phtests
from phtests import simulate
from phtests.simulate import CoxScenario, Trial, power_study

LOGRANK = phtests.WeightedLogRankTest()
TESTS = [LOGRANK, phtests.PartitionedLogRankTest(n_resamples=19)]


@pytest.mark.parametrize(
    ("distribution", "cumulative"),
    [
        (simulate.Weibull(2, 3), lambda t: 2 * t**3),
        (simulate.Hazard(lambda t: 0.3 + t), lambda t: 0.3 * t + t**2 / 2),
        (simulate.Hazard(lambda t: 0.5 / np.sqrt(t)), np.sqrt),
        (simulate.Hazard(lambda t: 2e-7), lambda t: 2e-7 * t),
        (simulate.Hazard(lambda t: 1 if t < 0.5 else 3), lambda t: np.maximum(t, 3 * t - 1)),
        (simulate.PiecewiseExponential([1, 0, 3], [0.5, 1]), lambda t: np.minimum(t, 0.5) + 3 * np.maximum(t - 1, 0)),
        (Trial([stats.gamma(2)]).arms[0], lambda t: -stats.gamma.logsf(t, 2)),
    ],
)
def test_inverse_cumulative_hazards(distribution, cumulative):
    hazard = np.geomspace(1e-3, 20, 50)
    assert cumulative(distribution.time_at(hazard)) == approx(hazard, rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "frailty"),
    [
        (simulate.GammaFrailty, stats.gamma(1 / 2, scale=2)),
        (simulate.InverseGaussianFrailty, stats.invgauss(2, scale=1 / 2)),
    ],
)
def test_frailty_against_explicit_frailties(kind, frailty):
    assert frailty.stats() == approx((1, 2))
    rng = np.random.default_rng(0)
    explicit = np.sqrt(rng.exponential(size=20_000) / (3 * frailty.rvs(20_000, random_state=rng)))
    assert stats.ks_2samp(kind(simulate.Weibull(1, 2), 2, 3).sample(20_000, 1), explicit).pvalue > 0.001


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
    assert len(design.with_size(60).sample(0)) == 2 * len(design.sample(0))


def test_power_matches_schoenfelds_formula_and_the_search_inverts_it():
    trial = Trial([1.0, 0.7])
    needed = 2 * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 / np.log(0.7) ** 2
    found = simulate.sample_size(LOGRANK, trial, n_runs=600, random_state=0)
    assert found.n == approx(needed, rel=0.12)
    assert found.power == approx(0.8, abs=0.07)
    with pytest.raises(phtests.NotEstimableError, match="n_max"):
        simulate.sample_size(LOGRANK, Trial([1.0, 1.0]), n_runs=20, n_max=40, random_state=0)


class Fussy:
    """A user's estimator, which also spoils its input."""

    def fit(self, durations, events, groups):
        if durations[0] > 1:
            raise RuntimeError("too long")
        durations[:] = 0
        self.p_value_ = 0.0


def test_failures_are_counted_and_samples_are_common():
    tests = {"fussy": Fussy(), "a": LOGRANK, "b": lambda *sample: phtests.WeightedLogRankTest().fit(*sample).result_}
    with pytest.warns(phtests.PHTestsWarning, match="too long"):
        table = power_study(tests, Trial([1.0, 1.4], 50), n_runs=200, random_state=0).set_index("test")
    assert 40 < table.loc["fussy", "failed"] == 200 - table.loc["fussy", "rejections"]
    assert table.loc["a"].equals(table.loc["b"].rename("a"))
    assert table.loc["a", "lower"] < table.loc["a", "rate"] < table.loc["a", "upper"]
    assert not hasattr(LOGRANK, "result_")


def test_grids_and_other_kinds_of_test():
    frail = phtests.WeightedLogRankTest(phtests.weights.InverseGaussianFrailty())
    table = power_study(
        [LOGRANK, frail], "liu-yin-1b", n=[20, 30], grid={"weight__psi": [0.1, 1]}, n_runs=5, random_state=0
    )
    assert table[["n", "weight__psi"]].fillna(0).to_numpy().tolist() == [
        [n, psi] for n in (20, 30) for psi in (0, 0.1, 1)
    ]
    for test, design in [
        (phtests.SchoenfeldTest(), CoxScenario([0, 0], [2, 0], 300)),
        (phtests.IncreasingFailureRateTest(n_resamples=39), Trial([simulate.Weibull(1, 0.3)], 300)),
        (phtests.compare, lambda rng: Trial([1.0, 9.0], 40).sample(rng)),
    ]:
        assert power_study(test, design, n_runs=3, random_state=0)["rate"].tolist() == [1]
    with pytest.raises(phtests.InputError, match="Did you mean 'weight__psi'"):
        power_study(frail, "liu-yin-1b", grid={"weight__phi": [1]})


def study(tests=TESTS, **options):
    return power_study(tests, ["liu-yin-1c", "liu-yin-2e"], n=[15], n_runs=300, random_state=7, **options)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_same_table_on_all_cores(backend):
    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(study(n_jobs=2), study())


def test_same_table_on_dask_with_a_worker_lost(tmp_path):
    distributed = pytest.importorskip("distributed")
    calls, killed, home = tmp_path / "calls", tmp_path / "killed", os.getpid()

    def mortal(durations, events, groups):
        if os.getpid() != home:
            with calls.open("a") as file:
                file.write(".")
            if calls.stat().st_size > 220 and not killed.exists():
                killed.touch()
                os._exit(1)  # in the middle of a batch, with no goodbye
        return durations[0] % 1

    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        table = study([*TESTS, mortal], n_jobs=-1)
    assert killed.exists()
    assert calls.stat().st_size > 600  # the lost work was done again
    pd.testing.assert_frame_equal(table, study([*TESTS, mortal]))
