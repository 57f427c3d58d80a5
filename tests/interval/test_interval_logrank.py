import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy import stats
from support import FEW, drawn_text, load, random_frame

import phtests
from phtests import IntervalLogRankTest, weights
from phtests.interval._statistic import distinct_rows
from phtests.interval._turnbull import turnbull
from phtests.simulate import PiecewiseExponential, Trial, Visits


def run(data, strata=None, **options):
    return IntervalLogRankTest(**options).fit("lower", "upper", "group", strata=strata, data=data).result_


def direct_scores(d, weight):
    """The mean, over each row's interval, of w_k − Σ_{j≤k} w_j h_j."""
    fit = turnbull(d["lower"].to_numpy(float), d["upper"].to_numpy(float))
    w = weight(fit.right, fit.survival[:-1])
    exact = w - np.cumsum(w * fit.hazard)
    inside = [(low < fit.right) & (fit.right <= high) for low, high in zip(d["lower"], d["upper"], strict=True)]
    return np.array([np.average(exact[cells], weights=fit.mass[cells]) for cells in inside])


def direct_chi_square(scores, group):
    """With the permutation variance, for `scores` by (row, side)."""
    flags = pd.get_dummies(group, drop_first=True).to_numpy(float)
    sums = (flags.T @ scores).ravel()
    covariance = np.kron(np.atleast_2d(np.cov(flags.T)), np.atleast_2d(np.cov(scores.T))) * (len(group) - 1)
    return sums @ np.linalg.pinv(covariance) @ sums


def test_published_values():
    sun = run(load("cosmesis"), reference="RadChem")
    assert sun.scores.loc["Rad", "score"] == approx(-9.141846, abs=1e-6)
    assert sun.z == approx(-2.6684, abs=5e-5)
    assert sun.p_value == approx(0.007622, abs=5e-7)
    assert not sun.notes
    wilcoxon = run(load("cosmesis"), weight=weights.FlemingHarrington(1, 0), reference="RadChem")
    assert wilcoxon.z == approx(-2.1672, abs=5e-5)
    assert run(load("cosmesis"), alternative="greater").p_value == approx(sun.p_value / 2)
    assert run(load("cosmesis"), null="permutation", random_state=0).p_value == approx(0.0076, abs=0.003)


@pytest.mark.parametrize("groups", [2, 3])
def test_own_weight_and_partition_against_their_definitions(groups):
    d = Trial([1.0, 2.0, lambda t: 2 * t][:groups], 60, 0.2, end=2, visits=Visits(0.3, 0.1, 0.2)).sample(0)
    custom = run(d, weight=lambda table: np.sqrt(table.time) * table.survival, null="asymptotic")
    scores = direct_scores(d, lambda time, survival: np.sqrt(time.clip(max=9)) * survival)
    assert (custom.statistic, custom.df) == approx((direct_chi_square(scores[:, None], d["group"]), groups - 1))

    cut, whole = run(d, partition=True, null="permutation", **FEW), direct_scores(d, lambda t, s: np.ones(len(t)))
    assert len(cut.partition_process) >= 3
    for time, statistic in cut.partition_process.to_numpy():
        early = direct_scores(d, lambda t, s, time=time: 1.0 * (t < time))
        assert statistic == approx(direct_chi_square(np.column_stack([early, whole - early]), d["group"]), rel=1e-5)
    assert cut.statistic == cut.partition_process["statistic"].max()


@pytest.mark.parametrize(
    "weight", [None, "wilcoxon", "peto", weights.FlemingHarrington(1, 1), weights.TotalTimeDecay()]
)
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_exact_times_nearly_give_the_ordinary_test(weight, strata):
    d = random_frame(1, n=600, ties=False)
    d = d.assign(lower=d["time"], upper=d["time"].where(d["event"] == 1))
    ordinary = phtests.WeightedLogRankTest(weight).fit("time", "event", "group", strata=strata, data=d)
    assert run(d, strata, weight=weight).statistic == approx(ordinary.statistic_, rel=0.05)


@pytest.mark.parametrize("name", ["gastric", "kidney", "pbc"])
def test_exact_times_give_observed_less_expected_events(name):
    d = load(name)
    failed, other = d["event"] == 1, d["group"] == d["group"].max()
    expected = sum(other[d["time"] >= time].mean() for time in d["time"][failed])
    result = run(d.assign(lower=d["time"], upper=d["time"].where(failed)))
    assert result.scores["score"].iloc[1] == approx((failed & other).sum() - expected, abs=1e-5)


def test_a_small_group_seen_more_often_widens_the_variance():
    design = Trial([0.07, 0.07], (200, 30), end=24, visits=[Visits(12, 5), None])
    tests = [IntervalLogRankTest(), IntervalLogRankTest(null="asymptotic")]
    auto, textbook = phtests.power_study(tests, design, n_runs=300, alpha=0.2, random_state=0)["rate"]
    assert auto == approx(0.2, abs=0.06)
    assert auto < textbook
    d = Trial([0.07, 0.07], (200, 30), [0.2, 0], end=24, visits=2).sample(0)
    assert "variance was widened" in run(d).notes[0]
    with pytest.warns(phtests.PHTestsWarning, match="may be too small"):
        assert run(d, null="asymptotic").p_value < run(d).p_value


def test_a_small_group_that_drops_out_early_narrows_the_variance():
    d = Trial([0.07, 0.04], (1200, 300), [0, 0.1], end=24).sample(0)
    d = d.assign(lower=d["time"], upper=d["time"].where(d["event"] == 1))
    ordinary = phtests.WeightedLogRankTest().fit("time", "event", "group", data=d).statistic_
    assert "variance was narrowed" in run(d).notes[0]
    assert run(d).statistic == approx(ordinary, rel=0.05)
    assert run(d, null="asymptotic").statistic < 0.7 * ordinary
    assert run(d, alternative="less").p_value == approx(run(d, null="asymptotic").p_value / 2)


def test_matched_pairs_give_the_sign_test():
    first = np.arange(40) < 26
    time = np.column_stack([np.where(first, 1.0, 2.0), np.where(first, 2.0, 1.0)]).ravel()
    d = pd.DataFrame({"lower": time, "upper": time, "group": np.tile([0, 1], 40), "pair": np.arange(80) // 2})
    assert run(d, "pair").statistic == approx((26 - 14) ** 2 / 40)


def test_small_strata_under_unequal_schedules_share_a_curve():
    """The strata differ in hazard and in their mix of groups, and the groups do not differ."""
    rng, n = np.random.default_rng(0), 6000
    stratum = np.arange(n) % 600
    risk = np.linspace(-1, 1, 600)[stratum]
    group = (rng.random(n) < 0.5 + 0.35 * risk).astype(int)
    gap = np.array([2, 9])[group]
    visit = np.ceil(rng.exponential(14 / np.exp(risk)) / gap) * gap
    d = pd.DataFrame({"lower": np.minimum(visit - gap, 18), "upper": np.where(visit <= 18, visit, np.inf)})
    d = d.assign(group=group, stratum=stratum)
    shared = run(d, "stratum", partition=True, **FEW)
    assert "share one survival curve" in shared.notes[0]
    assert shared.p_value > 0.1
    with pytest.warns(phtests.PHTestsWarning, match="strata are small"):
        assert run(d, "stratum", partition=True, null="permutation", **FEW).p_value == 0.01


@pytest.mark.parametrize("n", [(2400, 40, 90), (60, 2400, 50), (60, 50, 40)])
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_shuffled_chi_squares_average_their_degrees_of_freedom(n, strata):
    d = Trial([1.0] * 3, n, end=2, visits=0.25, strata=[0.2, 1, 5]).sample(0)
    permuted = run(d, strata, null="permutation", n_resamples=2000, random_state=0).null_distribution
    assert permuted.mean() == approx(2, abs=0.15)


def test_rows_are_picked_uniformly_within_strata():
    rows = distinct_rows(np.random.default_rng(0), np.array([0, 3, 0, 3, 0]), np.array([3, 7, 3, 7, 3]), 20_000)
    ways, counts = np.unique(rows, axis=0, return_counts=True)
    assert all(sorted(way[::2]) == [0, 1, 2] and 3 <= min(way[1::2]) < max(way[1::2]) < 7 for way in ways)
    assert len(ways) == 6 * 12
    assert stats.chisquare(counts).pvalue > 0.01


def test_large_groups_need_no_shuffles_when_one_is_followed_for_less_time():
    short = PiecewiseExponential([0, 1000], [0.7])
    d = Trial([1.0, 1.0], 1500, [short, 0], end=2, visits=0.25).sample(0)
    normal = run(d, partition=True, n_resamples=999, random_state=0)
    permuted = run(d, partition=True, null="permutation", n_resamples=999, random_state=0)
    assert normal.null == "asymptotic"
    assert stats.ks_2samp(normal.null_distribution, permuted.null_distribution).pvalue > 0.01


def test_the_partition_sees_crossing_hazards():
    d = Trial([1.0, PiecewiseExponential([2, 0.35], [0.4])], 150, end=2, visits=[0.2, 0.4]).sample(0)
    assert run(d).p_value > 0.05
    assert run(d, partition=True, **FEW).p_value == 0.01


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([1, 5, 2, 0], [2, 4, 3, 1], "reversed intervals"),
        ([1, np.nan, 2, 0], [2, 4, 3, 1], "lower.*missing"),
        ([1, np.inf, 2, 0], [2, np.inf, 3, 1], "lower.*infinite"),
        ([1, -1, 2, 0], [2, 4, 3, 1], "negative"),
        ([1, 1, 2, 0], [2, -np.inf, 3, 1], "upper"),
        ([3, 5, 2, 4], [1, 0, 1, 1], "not an event flag"),
        ([3, 5, 2, 4], [True, False, True, True], "not an event flag"),
        ([1, 2, 3, 4], [None] * 4, "no events"),
        ([1, 2, 3, 4], [5, 6, 7], "upper"),
        ([0, 1, 0, 1], [5, 6, 7, 8], "no variance"),
    ],
)
def test_bad_intervals(lower, upper, message):
    with pytest.raises(phtests.InputError, match=message):
        IntervalLogRankTest().fit(lower, upper, [0, 0, 1, 1])


@pytest.mark.parametrize(
    "options", [{"partition": 12}, {"partition": True, "alternative": "less"}, {"null": "relabel"}, {"weight": "x"}]
)
def test_bad_options(options):
    with pytest.raises(phtests.InputError, match=list(options)[-1]):
        run(load("cosmesis"), **options)


@pytest.mark.parametrize("partition", [False, True])
def test_outputs(partition):
    d = load("cosmesis").replace({"group": {"Rad": "_control", "RadChem": "$5_$"}})
    result = run(d, partition=partition, **FEW)
    assert json.loads(json.dumps(result.to_dict()))["p_value"] == result.p_value
    assert "<table" in result._repr_html_()
    last = result.survival_curves.query("group == '_control'").iloc[-1]
    assert (last["lower"], last["upper"], last["survival"]) == (46, 48, 0)
    text = drawn_text(result.plot())
    assert "_control" in text
    assert "shaded" in text
    assert result.plot(pyplot.subplots()[1]).has_data()
    pyplot.close("all")


@pytest.mark.parametrize("partition", [False, True])
def test_pairwise_equals_the_test_on_each_pair(partition):
    d = phtests.simulate.Trial([0.1, 0.07, 0.05], n=60, end=24, visits=3).sample(0)
    d["site"] = np.where((d["group"] == 0) & (d.index % 5 == 0), 0, 1 + d.index % 2)  # one pair lacks a stratum
    test = phtests.IntervalLogRankTest(partition=partition, n_resamples=99, random_state=0)
    table = phtests.pairwise(test, "lower", "upper", "group", strata="site", data=d)
    assert len(table) == 3
    for row in table.itertuples():
        test.fit("lower", "upper", "group", strata="site", data=d[d["group"].isin([row.reference, row.group])])
        assert (row.statistic, row.p_value) == pytest.approx((test.statistic_, test.p_value_))
    with pytest.raises(phtests.InputError, match="does not take cluster"):
        phtests.pairwise(test, "lower", "upper", "group", cluster="site", data=d)
