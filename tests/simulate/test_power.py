import os

import joblib
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import phtests
from phtests import simulate
from phtests.simulate import CoxScenario, Trial, power_study

LOGRANK = phtests.WeightedLogRankTest()


TESTS = [LOGRANK, phtests.PartitionedLogRankTest(n_resamples=19)]


class Fussy:
    """A user's estimator, which also spoils its input."""

    def fit(self, durations, events, groups):
        if durations[0] > 1:
            raise RuntimeError("too long")
        durations[:] = 0
        self.p_value_ = 0.0


def study(tests=TESTS, **options):
    return power_study(tests, ["liu-yin-1c", "liu-yin-2e"], n=[15], n_runs=300, random_state=7, **options)


def test_power_matches_schoenfelds_formula_and_the_search_inverts_it():
    trial = Trial([1.0, 0.7])
    needed = 2 * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 / np.log(0.7) ** 2
    found = simulate.sample_size(LOGRANK, trial, n_runs=600, random_state=0)
    assert found.n == approx(needed, rel=0.12)
    assert found.power == approx(0.8, abs=0.07)
    with pytest.raises(phtests.NotEstimableError, match="n_max"):
        simulate.sample_size(LOGRANK, Trial([1.0, 1.0]), n_runs=20, n_max=40, random_state=0)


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
