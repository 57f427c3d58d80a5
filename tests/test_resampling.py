"""The samplers' distributions, and the machinery around them."""

import _thread
import itertools
import threading

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import load, random_frame, run

import phtests
from phtests._core.ordering import sort_times
from phtests._core.relabelling import relabel
from phtests._core.resampling import Resampler, critical_value, joint_p, monte_carlo_p
from phtests._core.sample import read_groups
from phtests._core.samplers import bootstrap, permutation
from phtests._core.table import tabulate


def table_of(time, event, group, **extras):
    return tabulate(read_groups(time, event, group, **extras))


@pytest.mark.parametrize(
    ("null", "censored", "entry"),
    [("permutation", True, True), ("permutation", True, False), ("relabel", False, False)],
)
def test_against_full_enumeration(null, censored, entry):
    time, group = np.array([1, 2, 2, 3, 4, 4, 5, 6, 7]), np.array([1, 1, 0, 1, 0, 1, 0, 0, 0])
    event = np.array([1, 1, 0, 1, 1, 1, 0, 1, 1]) if censored else None
    extras = {"entry": np.array([0, 0, 1, 0, 2, 0, 0, 3, 0])} if entry else {}
    labellings = [np.isin(np.arange(9), chosen) for chosen in itertools.combinations(range(9), 4)]
    exact = np.array([phtests.WeightedLogRankTest().fit(time, event, g, **extras).statistic_ for g in labellings])
    result = (
        phtests.WeightedLogRankTest(null=null, n_resamples=50_000, random_state=0)
        .fit(time, event, group, **extras)
        .result_
    )
    for value in np.unique(exact):
        assert np.mean(result.null_distribution >= value - 1e-9) == approx(np.mean(exact >= value - 1e-9), abs=0.009)


@pytest.mark.parametrize("scale", [10, 100_000])
@pytest.mark.parametrize(("sampler", "ratio"), [(permutation, 1), (relabel, 1), (lambda t: relabel(t, 3.0), 3)])
def test_tied_events_follow_wallenius(sampler, ratio, scale):
    table = table_of([1, 1, 2, 2], None, [0, 1, 0, 1], sample_weight=scale * np.array([2, 1, 4, 3]))
    drawn = sampler(table)(np.random.default_rng(0), 4000).events[:, 1, 0]
    expected = stats.nchypergeom_wallenius.rvs(10 * scale, 4 * scale, 3 * scale, ratio, size=4000, random_state=0)
    assert stats.ks_2samp(drawn, expected).pvalue > 0.001


@pytest.mark.parametrize("scale", [1, 5000])
def test_relabelling_censors_each_group_at_its_own_hazard(scale):
    table = table_of(
        [1, 1, 2, 2, 2], [0, 0, 1, 1, 0], [0, 1, 0, 1, 0], sample_weight=scale * np.array([30, 2, 5, 18, 5])
    )
    at_risk = relabel(table)(np.random.default_rng(0), 4000).at_risk[:, :, 1]
    assert at_risk.mean(axis=0) == approx([10 * scale, 18 * scale], rel=0.02)
    assert at_risk.var(axis=0) == approx([40 * scale * 0.25 * 0.75, 20 * scale * 0.9 * 0.1], rel=0.1)


@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("sampler", [relabel, permutation, bootstrap])
def test_replicates_are_possible_tables(sampler, groups):
    d = random_frame(0, groups=groups)
    table = table_of(d["time"], d["event"], d["group"], strata=d["stratum"], entry=d["entry"], sample_weight=d["count"])
    at_risk, events = sampler(table)(np.random.default_rng(0), 200)
    assert ((events >= 0) & (events <= at_risk) & (at_risk % 1 == 0)).all()
    if sampler is not bootstrap:
        assert np.array_equal(events.sum(axis=1), np.minimum(table.pooled_events, at_risk.sum(axis=1)))
    if sampler is permutation:
        assert (at_risk.sum(axis=1) == table.at_risk.sum(axis=0)).all()


@pytest.mark.parametrize("extras", [{}, {"strata": "stratum", "entry": "entry"}, {"sample_weight": "thousands"}])
@pytest.mark.parametrize("ties", [False, True])
def test_in_step_replicates_follow_the_total_at_risk(ties, extras):
    d = random_frame(0, 600, ties=ties).assign(thousands=lambda d: 1000 * d["count"])
    table = table_of("time", "event", "group", data=d, **extras)
    free, held = (relabel(table, 1.5, in_step)(np.random.default_rng(0), 200) for in_step in (False, True))
    assert ((held.events >= 0) & (held.events <= held.at_risk) & (held.at_risk % 1 == 0)).all()
    change = held.events.sum(axis=1) - np.minimum(table.pooled_events, held.at_risk.sum(axis=1))
    assert (change**2 <= np.maximum(table.pooled_events, 1)).all()
    assert (held.events.sum(axis=1)[:, table.pooled_events <= 1] <= 1).all()  # no new ties
    drift = [np.abs(counts.at_risk.sum(axis=1) - table.at_risk.sum(axis=0)).mean() for counts in (free, held)]
    assert drift[1] < 0.9 * drift[0]


def test_in_step_adds_no_event_after_the_last():
    d = load("gastric")  # censored only after the last event
    table = table_of(d["time"], d["event"], d["group"])
    events = relabel(table, in_step=True)(np.random.default_rng(0), 200).events
    assert (events.sum(axis=1) == table.pooled_events).all()


def test_bootstrap_against_resampled_rows():
    d, rng = random_frame(1, 40), np.random.default_rng(0)
    test = phtests.PartitionedLogRankTest(phtests.weights.PetoPeto(), null="bootstrap", n_resamples=1)
    rows = rng.integers(40, size=(600, 40))
    expected = [
        test.fit(d["time"].to_numpy()[i], d["event"].to_numpy()[i], d["group"].to_numpy()).statistic_ for i in rows
    ]
    assert (
        stats.ks_2samp(run(test.set_params(n_resamples=3000, random_state=0), d).null_distribution, expected).pvalue
        > 0.001
    )


@pytest.mark.parametrize("groups", [2, 3])
def test_limit_is_conservative(groups):
    d = random_frame(2, groups=groups)
    limit, walk = (
        run(phtests.PartitionedLogRankTest(null=n, n_resamples=400, random_state=0), d) for n in ("limit", "relabel")
    )
    assert 1.1 < np.median(limit.null_distribution) / np.median(walk.null_distribution) < 2


def test_relabel_holds_its_level_where_permutation_does_not():
    tests = {null: phtests.PartitionedLogRankTest(null=null, n_resamples=39) for null in ("relabel", "permutation")}
    trial = phtests.simulate.Trial([1.0, 1.0], 50, censoring=[0.1, 2.0])
    rates = phtests.power_study(tests, trial, n_runs=600, random_state=0)["rate"]
    assert 0.025 < rates[0] < 0.08 < 0.15 < rates[1]


def test_p_values_and_critical_values_agree():
    simulated = np.random.default_rng(0).integers(30, size=199).astype(float)
    for alpha, observed in itertools.product([0.001, 0.01, 0.05, 0.5], np.arange(0, 31, 0.5)):
        assert (monte_carlo_p(observed, simulated) <= alpha) == (observed > critical_value(simulated, alpha))
    assert monte_carlo_p(99, simulated) == 1 / 200


def test_joint_p_is_uniform():
    rng = np.random.default_rng(0)
    statistics = rng.normal(size=(100, 1)) + rng.normal(size=(100, 3))
    p_values = [joint_p(np.roll(statistics, shift, axis=0)) for shift in range(100)]
    assert (np.sort(p_values) >= np.arange(1, 101) / 100 - 1e-12).all()
    assert np.mean(p_values) < 0.52


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_stops_a_long_run(n_jobs):
    d, test = (
        random_frame(3, 5000, ties=False),
        phtests.PartitionedLogRankTest(n_resamples=9, n_jobs=n_jobs, progress=False),
    )
    run(test, d)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        run(test.set_params(n_resamples=10**7), d)
    assert not hasattr(test, "result_")


def test_an_error_on_another_thread_surfaces():
    def simulate(rng, size):
        if threading.current_thread() is threading.main_thread():
            failed.wait(10)
            return np.zeros(size)
        failed.set()
        raise ZeroDivisionError

    failed = threading.Event()
    with pytest.raises(ZeroDivisionError):
        Resampler(10, 0, n_jobs=2).run(simulate, 10**9)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), ("auto", False), (False, False)])
def test_progress_bar(progress, shown, capsys):
    run(phtests.PartitionedLogRankTest(n_resamples=99, progress=progress), "gastric")
    assert ("99/99" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.exponential(size=300_000),
        lambda rng: rng.integers(50, size=20_000) * 1.0,
        lambda rng: np.append([0.0, -0.0, 5e-324, 1e300], 1e12 + rng.permutation(20_000)),
        lambda rng: np.zeros(9000),
        lambda rng: rng.random(40_000)[::2],
    ],
)
def test_sort_is_exact_and_merges_no_distinct_times(make):
    times = make(np.random.default_rng(0))
    order, ordered = sort_times(times)
    assert np.array_equal(ordered, np.sort(times))
    assert np.array_equal(times[order], ordered)
    assert np.array_equal(np.sort(order), np.arange(len(times)))
