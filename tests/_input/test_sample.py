import numpy as np
import pandas as pd
import pytest
from inputs import CLEAN, GROUP_CALLS, E, G, T, spoil
from pytest import approx
from sklearn.base import clone
from support import FEW, TWO_GROUP_TESTS, name, run

import phtests
from phtests import InputError


@pytest.mark.parametrize(
    "test",
    [
        *(
            test
            for test in TWO_GROUP_TESTS
            if not isinstance(test, phtests.RMSTTest | phtests.TwoStageTest | phtests.YangPrenticeTest)
        ),
        phtests.TwoStageTest(trim=0, **FEW),
        phtests.RMSTTest(tau=20),
        phtests.SchoenfeldTest(transform="log"),  # as in R, every stratum's events count in "km" and "rank"
        phtests.BagdonaviciusLevulieneTest(),
        phtests.ScoreProcessTest(**FEW),
    ],
    ids=name,
)
def test_strata_that_say_nothing(test):
    strata = ["one group"] * 2 + ["no events"] * 2
    extra = pd.DataFrame({"time": [3.0, 90, 99, 99], "event": [1, 0, 0, 0], "group": [0, 0, 0, 1], "stratum": strata})
    plain = CLEAN.assign(stratum="main")
    padded = pd.concat([plain, extra])
    padded = padded.astype({"stratum": pd.CategoricalDtype(["main", "unused", "one group", "no events"])})
    expected = clone(test).fit("time", "event", "group", data=plain).statistic_
    assert clone(test).fit("time", "event", "group", strata="stratum", data=padded).statistic_ == approx(expected)


def test_group_without_events():
    events = E * (G == 0)
    assert phtests.WeightedLogRankTest().fit(T, events, G).result_.z < -3
    report = phtests.compare(T, events, G, **FEW)
    assert (report.p_value, report.shape) == (0.01, None)
    assert any("has no events" in note for note in report.notes)


def test_group_that_meets_no_other_loses_its_degree_of_freedom():
    d = pd.concat([CLEAN.assign(stratum=0), CLEAN[:20].assign(group=2, stratum=1)])
    with pytest.warns(phtests.PHTestsWarning, match="never share a risk set"):
        result = run(phtests.WeightedLogRankTest(), d, strata="stratum")
    assert (result.df, result.statistic) == (1, approx(run(phtests.WeightedLogRankTest(), CLEAN).statistic))


@pytest.mark.parametrize("call", GROUP_CALLS)
@pytest.mark.parametrize(
    ("groups", "extras", "message"),
    [
        (G * 0, {}, "only one group"),
        (None, {}, "groups is required"),
        (CLEAN["x"], {}, "looks continuous"),
        (np.random.default_rng(0).integers(20, 80, 100), {}, "looks continuous"),
        (list(spoil(G.astype(str), np.nan)), {}, "missing"),
        (G, {"strata": spoil(G, None)}, "strata .* missing"),
        (G, {"strata": G}, "overlap|not defined with strata"),
        (G, {"strata": [], "data": CLEAN}, "empty"),
    ],
)
def test_bad_groups(call, groups, extras, message):
    with pytest.raises(InputError, match=message):
        call(T, E, groups, **extras)


def test_age_as_groups_warns(rossi):
    with pytest.warns(phtests.PHTestsWarning, match="may be continuous"):
        phtests.WeightedLogRankTest(null="relabel", **FEW).fit("week", "arrest", "age", data=rossi)


def test_huge_counts_do_not_become_rows():
    result = run(phtests.PartitionedLogRankTest(**FEW), CLEAN, sample_weight=np.full(100, 10**10))
    assert 2 < np.median(result.null_distribution) < 10
