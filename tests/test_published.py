"""Values from the source papers, and those that other packages give on the papers' data."""

import numpy as np
import pytest
from pytest import approx
from support import R, load, run, within_monte_carlo

import phtests
from phtests.weights import Gehan, Ka, Kb, Kc, LogRank, PetoPeto

WEIGHTS = [LogRank(), Gehan(), PetoPeto()]


@pytest.mark.parametrize(
    ("data", "plain", "partitioned"),
    [
        ("gastric", [0.2252, 3.9637, 4.0939], [17.3028, 15.3377, 15.3065]),
        ("kidney", [2.5295, 0.0021, 1.3618], [12.9958, 10.2603, 12.3911]),
        ("rats", [8.6062, 4.9629, 6.9353], [20.5117, 20.6413, 20.3932]),
    ],
)
def test_liu_yin_table_6(data, plain, partitioned):
    assert [run(phtests.WeightedLogRankTest(w), data).statistic for w in WEIGHTS] == approx(plain, abs=5e-5)
    found = [run(phtests.PartitionedLogRankTest(w, n_resamples=1), data).statistic for w in WEIGHTS]
    assert found == approx(partitioned, abs=5e-5)


@pytest.mark.parametrize(("weight", "printed"), list(zip(WEIGHTS, [10.2389, 9.0278, 9.9972], strict=True)))
def test_kidney_values_in_the_paper_are_not_the_supremum(weight, printed):
    result = run(phtests.PartitionedLogRankTest(weight, n_resamples=1), "kidney")
    assert result.plot_data.set_index("time").loc[8.5, "statistic"] == approx(printed, abs=5e-5)
    assert result.partition_time == 4.5


@pytest.mark.parametrize(("weight", "printed"), list(zip(WEIGHTS, [0.0030, 0.0060, 0.0058], strict=True)))
def test_gastric_bootstrap(weight, printed):
    result = run(phtests.PartitionedLogRankTest(weight, null="bootstrap", random_state=0), "gastric")
    assert within_monte_carlo(result.p_value, printed, resamples=1000, rounding=0)


def test_xu_table_4():
    at_risk = [
        [100, 86, 68, 61, 51, 40, 34, 30, 27, 22, 15, 13, 10, 9, 7, 6, 6, 4, 4, 4, 4, 3, 3, 1, 1],
        [100, 79, 66, 54, 47, 40, 32, 30, 27, 21, 15, 13, 10, 7, 6, 6, 6, 4, 4, 4, 3, 3, 2, 1, 1],
    ]
    events = [
        [14, 18, 7, 8, 9, 6, 4, 3, 2, 3, 2, 1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0],
        [21, 13, 12, 5, 6, 8, 0, 2, 5, 3, 1, 1, 1, 0, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0],
    ]
    counts = np.array([-np.diff(at_risk, append=0) - events, events])
    event, group, time = np.indices(counts.shape).reshape(3, -1)
    result = phtests.WeightedLogRankTest().fit(time, event, group, sample_weight=counts.ravel()).result_
    excess = (result.expected["events"] - result.expected["expected"]).iloc[0]
    assert (excess, (excess / result.z) ** 2) == approx((-2.2654, 34.1169), abs=5e-5)


@pytest.mark.parametrize(
    ("data", "gehan", "prentice", "cumulative"),
    [
        ("ovarian", 2.8334, 3.0081, 2.2579),
        ("gastric", -3.9647, -3.9647, -3.9060),
        ("pbc", -3.6550, -3.7220, -5.5622),
    ],
)
def test_constant_ratio(data, gehan, prentice, cumulative):
    tests = [
        phtests.GillSchumacherTest((Kb(), Ka())),
        phtests.GillSchumacherTest((Kc(), Kb())),
        phtests.CumulativeHazardRatioTest(),
    ]
    assert [run(test, data).z for test in tests] == approx([gehan, prentice, cumulative], abs=5e-5)


@pytest.mark.parametrize(
    ("data", "direction", "scaling", "statistic", "exponential", "relabel"),
    [
        ("gastric", "decreasing", "relative", 0.39750, 0.866, 0.85),
        ("gastric", "decreasing", "increment", 0.10302, 0.591, 0.45),
        ("gastric", "increasing", "relative", 0.85829, 0.087, 0.016),
        ("gastric", "increasing", "increment", 0.26369, 0.004, None),
        ("pbc", "increasing", "relative", 0.93418, 0.007, None),
        ("pbc", "increasing", "increment", 0.23127, 0.020, None),
        ("pbc", "decreasing", "relative", 0.45654, None, 0.78),
        ("pbc", "decreasing", "increment", 0.00908, None, 0.997),
    ],
)
def test_monotone(data, direction, scaling, statistic, exponential, relabel):
    test = phtests.MonotoneHazardRatioTest(direction, scaling, random_state=0)
    result = run(test, data)
    assert result.statistic == approx(statistic, abs=5e-6)
    assert result.p_value < 0.001 if relabel is None else within_monte_carlo(result.p_value, relabel)
    if exponential is not None:
        assert within_monte_carlo(run(test.set_params(null="exponential"), data).p_value, exponential, rounding=5e-4)


@pytest.mark.parametrize(
    ("scaling", "n", "theta", "cutoff"),
    [
        ("relative", 50, None, 0.9634),
        ("relative", 100, 0.25, 0.8825),
        ("relative", 50, 4, 0.7950),
        ("increment", 100, None, 0.1896),
        ("increment", 50, 2, 0.2152),
        ("increment", 100, 0.25, 0.1315),
    ],
)
def test_sahoo_sengupta_cutoffs(scaling, n, theta, cutoff):
    test = phtests.MonotoneHazardRatioTest(
        scaling=scaling, null="exponential" if theta else "limit", theta=theta, random_state=1
    )
    simulated = test.fit(np.arange(2 * n), None, np.arange(2 * n) % 2).result_.null_distribution
    assert within_monte_carlo(np.mean(simulated > cutoff), 0.05, rounding=0)
    if theta is None:
        one_sample = phtests.IncreasingFailureRateTest(scaling=scaling, random_state=1).fit(np.arange(1, n + 1))
        assert within_monte_carlo(np.mean(one_sample.result_.null_distribution > cutoff), 0.05, rounding=0)


@pytest.mark.parametrize(
    ("data", "z", "joint", "at_mean"),
    [
        ("gastric", [3.651], None, None),
        (
            "rossi",
            [0.161, 2.463, 1.423, -2.032, -1.017, -0.222, 0.671],
            approx(17.57, abs=5e-3),
            approx(17.557, abs=5e-4),
        ),
        (
            "uis",
            [-0.061, 1.085, -0.182, 0.118, 0.912, -1.278, -0.107, 0.792, 1.016, -0.378],
            approx(6.781, abs=5e-4),
            approx(11.14, abs=5e-3),
        ),
    ],
)
def test_bagdonavicius_levuliene(data, z, joint, at_mean):
    frame = load(data)
    test = phtests.BagdonaviciusLevulieneTest().fit("time", "event", list(frame.columns[2:]), data=frame)
    assert test.result_.summary["z"].tolist() == approx(z, abs=5e-4)
    if joint is not None:
        assert test.statistic_ == joint
        assert test.set_params(baseline="mean").fit_model(test.cox_model_, frame).statistic_ == at_mean


def test_schoenfeld_and_score_process_on_rossi(rossi, rossi_model):
    result = phtests.SchoenfeldTest().fit_model(rossi_model, rossi).result_
    published = [0.06243, 5.97398, 2.06827, 4.22460, 1.01102, 0.01838, 0.52058]
    assert [*result.summary["statistic"], result.statistic] == approx([*published, 17.69442], abs=5e-6)
    # mets reads the path inside runs of tied events, so its p-values move with the order of the rows. Ours cannot
    # equal them; they are nearer than mets is to itself. Without ties the two agree, as test_peers.py shows.
    found = phtests.ScoreProcessTest(random_state=0).fit_model(rossi_model, rossi).result_.summary["p_value"]
    assert R["mets"]["tied"] == approx([0.78, 0.016, 0.23, 0.10, 0.24, 0.78, 0.76], abs=0.006)
    assert np.abs(found - R["mets"]["tied"]).max() < np.abs(np.subtract(R["mets"]["reversed"], R["mets"]["tied"])).max()
    assert within_monte_carlo(found["age"], 0.016, rounding=5e-4)


def test_max_combo_rmst_and_two_stage():
    combo, rmst = run(phtests.MaxComboTest(), "gastric"), run(phtests.RMSTTest(1000), "gastric")
    assert combo.statistic == approx(1.9909, abs=5e-5)
    assert combo.p_value == approx(0.0967, abs=5e-4)  # nph's own integral is random, to about this
    assert (rmst.difference, rmst.p_value) == (approx(-135.333, abs=5e-4), approx(0.04965, abs=5e-6))
    # TSHRC estimates the constant and resamples differently.
    assert run(phtests.TwoStageTest(random_state=0), "gastric").p_value == approx(0.0257, abs=0.002)
    assert run(phtests.TwoStageTest(random_state=0), "kidney").p_value == approx(0.0261, abs=0.006)


@pytest.mark.parametrize(
    ("data", "shape"), [("gastric", "decreasing"), ("pbc", "decreasing"), ("ovarian", "increasing")]
)
@pytest.mark.parametrize("seed", range(3))
def test_shape(data, shape, seed):
    assert phtests.compare("time", "event", "group", data=load(data), random_state=seed).shape == shape


def test_data_sets_have_their_published_sizes():
    sizes = {
        name: load(name).groupby("group").size().tolist() for name in ("gastric", "ovarian", "kidney", "rats", "pbc")
    }
    assert sizes == {"gastric": [45, 45], "ovarian": [15, 20], "kidney": [43, 76], "rats": [100, 50], "pbc": [229, 83]}
    assert load("uis").shape == (575, 12)
