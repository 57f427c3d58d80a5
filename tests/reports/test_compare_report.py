from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from comparing import compared, effect, printed, two_arms
from lifelines import KaplanMeierFitter
from pytest import approx
from scipy import stats
from support import drawn_text, load, run

import phtests


def test_the_trial_table_opens_the_report():
    d = load("pbc")
    report = compared(d)
    for label, arm in d.groupby("group"):
        follow_up = KaplanMeierFitter().fit(arm["time"], 1 - arm["event"]).median_survival_time_
        assert report.by_group.loc[label].tolist()[:3] == [len(arm), arm["event"].sum(), follow_up]
    places = [printed(report).index(words) for words in ("median follow-up", "Effects against", "Each test by itself")]
    assert places == sorted(places)


def test_the_confidence_level_reaches_every_interval():
    d = two_arms(0, 400)
    usual, narrow = compared(d), compared(d, confidence_level=0.8)
    assert (
        (usual.effects["lower"] < narrow.effects["lower"]) & (narrow.effects["upper"] < usual.effects["upper"])
    ).all()
    half_widths = [np.log(effect(own, "hazard ratio")["upper"] / own.hazard_ratio) for own in (narrow, usual)]
    assert half_widths[0] / half_widths[1] == approx(stats.norm.ppf(0.9) / stats.norm.ppf(0.975))
    assert (narrow.curves()["lower"] >= usual.curves()["lower"]).all()
    assert "95%" not in printed(narrow) + drawn_text(narrow.plot()) + drawn_text(narrow.plot(kind="rmst"))
    with pytest.raises(phtests.InputError, match="confidence_level"):
        compared(d, confidence_level=95)


def test_each_contrasts_p_value_is_where_its_interval_meets_no_effect():
    d = two_arms(1, 300, log_ratio=-0.3)
    contrasts = compared(d).contrasts
    assert {"hazard ratio", "survival difference", "median ratio", "rmst ratio"} <= set(contrasts["measure"])
    for place, row in contrasts.iterrows():
        for factor in (0.98, 1.02):
            limits = compared(d, n_resamples=1, confidence_level=1 - factor * row["p_value"]).effects.loc[place]
            assert (limits["lower"] <= ("ratio" in row["measure"]) <= limits["upper"]) == (factor < 1)


def test_a_median_has_no_upper_limit_if_the_band_never_passes_a_half():
    time = np.r_[np.linspace(1, 25, 176), np.linspace(25.1, 29.9, 224), 30.5, 30.6, 30.7, [33.0] * 5]
    event = np.r_[np.ones(176), np.zeros(224), np.ones(3), np.zeros(5)]
    report = compared({"time": np.tile(time, 2), "event": np.tile(event, 2), "group": np.repeat([0, 1], len(time))})
    band = report.curves().query("group == 0")
    assert effect(report, "median", 0).tolist()[3:] == [30.5, band["time"][band["lower"] <= 0.5].min(), np.inf]
    assert "to not reached)" in printed(report)


def unequal_groups(seed):
    rng, group = np.random.default_rng(seed), np.repeat(list("abcd"), [320, 40, 100, 340])
    life, end = rng.exponential(1 + (group == "d")), rng.uniform(0, 8, 800)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "group": group})


@pytest.mark.parametrize("seed", [3, 4])
def test_a_small_group_does_not_blind_the_partitioned_test(seed):
    report = compared(d := unequal_groups(seed), n_resamples=499)
    assert report.results["partitioned"].p_value <= 0.004
    assert (report.p_is_bound, "p ≤ 0.00" in repr(report), "overall p ≤" in printed(report)) == (True, True, True)
    assert "min_events=2" in run(phtests.PartitionedLogRankTest(n_resamples=9), d).notes[0]


def test_a_constant_ratio_prints_as_no_clear_departure():
    report = compared(two_arms(0, 400, slope=0))
    assert report.shape == report.to_dict()["shape"] == "proportional"
    for text in (repr(report), printed(report), drawn_text(report.plot())):
        assert "no clear departure" in text
        assert "proportional" not in text


def test_a_handful_of_first_events_does_not_make_a_direction():
    one, other = (-np.log1p(-(np.arange(n) + 0.5) / n) * 60 for n in (1500, 750))
    caught_up = np.searchsorted(one, other[12])
    other[:12], one[:caught_up] = np.linspace(0.2, 0.5, 12), np.linspace(0.6, other[12], caught_up)
    time = np.r_[one, other]
    d = {"time": np.minimum(time, 30), "event": time < 30, "group": np.repeat([0, 1], [1500, 750])}
    assert compared(d, n_resamples=499).shape == "proportional"


def test_a_turn_that_the_plot_hides_is_explained():
    report = compared(load("gastric"), n_resamples=999)
    evidence = report.shape_evidence.assign(ruled_out=True)
    assert "smoothing flattens" not in printed(report)
    assert "mostly decreasing" in printed(replace(report, shape="non-monotone", shape_evidence=evidence))


def weighted_cohort(seed, strength):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    chance = 1 / (1 + np.exp(1 - strength * x))
    group, life, end = rng.random(1000) < chance, rng.exponential(10 / np.exp(0.5 * x)), rng.uniform(5, 25, 1000)
    weight = 1 / np.where(group, chance, 1 - chance)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "group": group, "weight": weight})


def test_the_partitioned_test_holds_its_level_under_propensity_weights():
    tests = [phtests.PartitionedLogRankTest(n_resamples=99, random_state=seed) for seed in range(1000, 1400)]
    results = [run(test, weighted_cohort(test.random_state, 1), sample_weight="weight") for test in tests]
    assert np.mean([result.p_value <= 0.05 for result in results]) == approx(0.05, abs=0.025)  # 2.3 standard errors


@pytest.mark.parametrize(("strength", "fewest", "most"), [(1, 0, 5), (2, 48, 50)])
def test_heavy_weights_warn_and_ordinary_ones_seldom_do(strength, fewest, most):
    cohorts = (weighted_cohort(seed, strength) for seed in range(50))
    notes = [run(phtests.WeightedLogRankTest(), d, sample_weight="weight").notes for d in cohorts]
    assert fewest <= sum("A few weights dominate" in " ".join(own) for own in notes) <= most


def seen_at(visits):
    return phtests.simulate.Trial([0.07, 0.07], n=200, accrual=12, end=30, visits=visits).sample(0)


def test_unequal_visits_warn_before_the_verdict():
    with pytest.warns(phtests.PHTestsWarning, match="group 1 bunch at times about 6 apart.*IntervalLogRankTest"):
        text = printed(compared(seen_at([2, 6])))
    assert text.count("IntervalLogRankTest") == 1
    assert text.index("IntervalLogRankTest") < text.index("overall p")


def test_shared_visits_do_not_warn():
    assert "IntervalLogRankTest" not in printed(compared(seen_at(6)))


def test_a_lone_subject_gives_no_certain_difference_in_survival():
    lone = pd.DataFrame({"time": [5.0], "event": [True], "group": [2]})
    with pytest.warns(phtests.PHTestsWarning, match=r"Events are few in group 2 \(1\)"):
        report = compared(pd.concat([two_arms(0, 200), lone], ignore_index=True), milestones=[5])
    rows = report.contrasts.query("measure == 'survival difference'").set_index("group")
    assert rows.loc[2, ["lower", "upper", "p_value"]].isna().all()
    assert rows.loc[1].notna().all()
    assert "no interval for group 2" in printed(report)


def test_a_trial_table_that_ends_at_tau_says_so():
    gastric, settings = phtests.datasets.load_gastric(), {"n_resamples": 99, "random_state": 0}
    cut = phtests.compare("time", "event", "group", data=gastric, tau=400, **settings)
    assert "events by 400" in cut._text() and "not reached by 400" in cut._text()
    assert "The median is not reached by tau=400 for group 0." in cut.notes
    assert "events by" not in phtests.compare("time", "event", "group", data=gastric, **settings)._text()
