"""Data as analysts have it: the same answer as clean input, or a message with the cause and the fix."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from sklearn.base import clone
from support import COX_TESTS, FEW, TWO_GROUP_TESTS, name, random_frame, run

import phtests
from phtests import InputError, NotEstimableError, weights

CLEAN = random_frame(0, 100).assign(time=lambda d: 16 * d["time"], entry=lambda d: 16 * d["entry"])
T, E, G = (CLEAN[column] for column in ("time", "event", "group"))


def caller(test):
    def call(durations, events, third, **extras):
        if isinstance(test, phtests.IncreasingFailureRateTest):
            return clone(test).fit(durations, events, **extras).p_value_
        return clone(test).fit(durations, events, third, **extras).p_value_

    return pytest.param(call, id=name(test))


GROUP_CALLS = [
    *map(caller, TWO_GROUP_TESTS),
    pytest.param(lambda *arguments, **extras: phtests.compare(*arguments, **extras, **FEW).p_value, id="compare"),
    pytest.param(
        lambda *arguments, **extras: phtests.pairwise(TWO_GROUP_TESTS[0], *arguments, **extras)["p_value"][0],
        id="pairwise",
    ),
]
COX_CALLS = list(map(caller, COX_TESTS))
CALLS = [*GROUP_CALLS, *COX_CALLS, caller(phtests.IncreasingFailureRateTest(**FEW))]


def frozen(column):
    values = column.to_numpy().copy()
    values.flags.writeable = False
    return values


CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "read-only": frozen,
    "column": lambda c: c.to_numpy()[:, None],
    "one-column frame": lambda c: c.to_frame(),
    "strided": lambda c: np.repeat(c.to_numpy(), 2)[::2],
    **{
        kind: lambda c, kind=kind: c.to_numpy().astype(kind)
        for kind in ("uint8", "int16", "uint64", "float16", ">f8", "longdouble", "object")
    },
    **{
        kind: lambda c, kind=kind: c.astype(kind)
        for kind in ("Int64", "Float64", "int64[pyarrow]", "double[pyarrow]", "category")
    },
    "text": lambda c: c.astype(int).astype(str),
    "arrow text": lambda c: c.astype(int).astype("string[pyarrow]"),
    "duplicate index": lambda c: c.set_axis(np.arange(len(c))[::-1] % 3),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("call", CALLS)
def test_same_answer(call):
    expected = approx(call(T, E, G))
    for kind, convert in CONTAINERS.items():
        assert call(convert(T), convert(E), convert(G)) == expected, kind
    days = pd.to_timedelta(T, unit="D")
    rounded = T / 10 + np.arange(100) % 3 * 0.1 - np.arange(100) % 3 * 0.1
    assert rounded.nunique() > T.nunique()
    for durations in [
        days,
        list(days),
        days.dt.to_pytimedelta(),
        days.astype("duration[ns][pyarrow]"),
        pl.from_pandas(days),
        rounded,
    ]:
        assert call(durations, E, G) == expected
    for yes, no in [(True, False), ("Yes", " no"), ("TRUE", "false"), (1.0, 0.0)]:
        assert call(T, E.map({1: yes, 0: no}), G) == expected
    assert call(T, (E == 1).astype("boolean"), G) == expected
    assert call(np.array(list(zip(E, T, strict=True)), dtype=[("status", bool), ("days", float)]), None, G) == expected
    odd = CLEAN.rename(columns={"time": "durée (jours)", "group": "bras d'étude"})
    for frame in (odd, pl.from_pandas(odd), odd.to_dict("list")):
        assert call("durée (jours)", "event", "bras d'étude", data=frame) == expected
    assert call(T, None, G) == approx(call(T, np.ones(100), G))
    assert call(T, E, G, entry=np.zeros(100)) == expected
    assert 0 < call(T - 1, E, G) <= 1  # events at time zero


@pytest.mark.parametrize(
    "test",
    [
        *(test for test in TWO_GROUP_TESTS if not isinstance(test, phtests.RMSTTest | phtests.TwoStageTest)),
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


def test_structured_y_lets_the_groups_come_second():
    y = np.array(list(zip(E, T, strict=True)), dtype=[("event", bool), ("time", float)])
    assert phtests.WeightedLogRankTest().fit(y, G).statistic_ == phtests.WeightedLogRankTest().fit(T, E, G).statistic_


def test_polars_enum_keeps_its_order():
    groups = pl.Series("arm", np.where(G, "a", "z"), dtype=pl.Enum(["z", "unused", "a"]))
    assert phtests.WeightedLogRankTest().fit(T, E, groups).result_.groups == ("z", "a")


def test_timedelta_tau():
    days = phtests.RMSTTest(pd.Timedelta(weeks=2)).fit(pd.to_timedelta(T, unit="D"), E, G)
    assert days.result_.difference == approx(phtests.RMSTTest(14).fit(T, E, G).result_.difference)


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


@pytest.mark.parametrize("call", COX_CALLS)
def test_awkward_covariates(call):
    d = CLEAN.assign(level=CLEAN["stratum"].map(dict(enumerate("abc"))), year=2000 + 5 * CLEAN["x"])
    unused = d.astype({"level": pd.CategoricalDtype(["first", "a", "b", "between", "c"])})
    expected = approx(call("time", "event", "x + C(stratum)", data=d))
    assert call("time", "event", ["x", "level"], data=unused) == expected
    assert call("time", "event", "year + level", data=unused) == expected
    assert call("time", "event", "x + C(stratum)", data=d.astype({"stratum": str})) == expected
    assert 0 < call("time", "event", ["y"], strata="stratum", data=d.assign(y=d["y"] * (d["stratum"] > 0))) <= 1


def test_nearly_collinear_spline_basis():
    d = random_frame(1, 600).assign(age=lambda d: 60 + 3 * d["x"])
    powers, orthogonal = " + ".join(f"I(age ** {k})" for k in range(1, 6)), "poly(age, 5)"
    found = [phtests.SchoenfeldTest().fit("time", "event", formula, data=d) for formula in (powers, orthogonal)]
    assert found[0].statistic_ == approx(found[1].statistic_, rel=1e-5)


def spoil(column, value, rows=2):
    return pd.Series([value] * rows + column.tolist()[rows:], name=column.name)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"durations": spoil(T, np.nan)}, r"durations \(column 'time'\) has missing .* in 2 of 100 rows"),
        ({"durations": spoil(T, np.inf)}, "infinite values in 2 of"),
        ({"durations": spoil(T, None).astype("Float64")}, "missing"),
        ({"durations": np.ma.masked_less(T.to_numpy(), 3)}, "masked"),
        ({"durations": spoil(T, -1)}, "negative times in 2 of"),
        ({"durations": spoil(T.astype(str), "1,5")}, "'1,5'.*decimal=','"),
        ({"durations": pd.Timestamp("2020-01-01") + pd.to_timedelta(T, unit="D")}, "dates, not elapsed times"),
        ({"durations": spoil(T.astype(str), "2020-01-05")}, "dates"),
        ({"durations": []}, "empty"),
        ({"durations": np.ones((100, 2))}, "one column"),
        ({"durations": "time"}, "no data="),
        ({"durations": "tiem", "data": CLEAN}, "Did you mean 'time'"),
        ({"durations": E, "events": T}, "look like durations"),
        ({"events": spoil(E, np.nan)}, r"events \(column 'event'\) has missing"),
        ({"events": E + 1}, r"data\['event'\] == 2"),
        ({"events": spoil(E, 2)}, r"data\['event'\] == 1"),
        ({"events": E.map({0: "alive", 1: "dead"})}, r"data\['event'\] == 'dead'"),
        ({"events": E * 0}, "no events"),
        ({"events": E[:-1]}, "length 99 but .* length 100"),
        ({"events": E[::-1]}, "different indexes"),
        ({"entry": T}, "entry at or after the exit"),
        ({"entry": spoil(T * 0, np.nextafter(T[0], 0), 1)}, "entry at or after the exit time in 1 of"),
        ({"entry": pd.to_timedelta(T * 0)}, "both be timedeltas"),
        ({"sample_weight": -T}, "negative weights"),
        ({"sample_weight": T * 0}, "zero in every row"),
    ],
)
def test_bad_outcomes(call, change, message):
    arguments = {"durations": T, "events": E} | change
    with pytest.raises(InputError, match=message):
        call(arguments.pop("durations"), arguments.pop("events"), G, **arguments)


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
        (G, {"sample_weight": CLEAN["fraction"]}, "fractional"),
        (G, {"strata": G}, "overlap"),
        (G, {"strata": [], "data": CLEAN}, "empty"),
    ],
)
def test_bad_groups(call, groups, extras, message):
    with pytest.raises(InputError, match=message):
        call(T, E, groups, **extras)


@pytest.mark.parametrize("call", [*GROUP_CALLS, *COX_CALLS])
def test_lookalike_labels_warn(call):
    with pytest.warns(phtests.PHTestsWarning, match="only by case or spaces"):
        call(T, E, G.map({0: "Drug", 1: "drug "}))


@pytest.mark.parametrize("call", COX_CALLS)
@pytest.mark.parametrize(
    ("covariates", "extras", "message"),
    [
        (["x", "one"], {}, "'one' are constant"),
        (["x", "stratum"], {"strata": "stratum"}, "'stratum' are constant within every stratum"),
        (["x", "y", "group", "sum"], {}, "'x', 'y', 'sum' are collinear"),
        (["x", "event"], {}, "'event' separate"),
        (["x", "hole"], {}, "'hole'.* missing"),
        ("x + hole", {}, "'hole'.* missing"),
        ("x + np.log(y)", {}, "formula"),
        ("x + groop", {}, "Did you mean 'group'"),
        ("time ~ x", {}, "left side"),
        (["x", "x"], {}, "twice"),
        (["x", "commas"], {}, "decimal"),
        ("x + text", {}, r"'text'.* looks like numbers"),
        (["x", "y"], {"cluster": "group"}, "2 clusters"),
        (np.zeros((100, 2001)), {}, "limit is 2,000"),
    ],
)
def test_bad_covariates(call, covariates, extras, message):
    d = CLEAN.assign(
        one=0.1,
        text=CLEAN["stratum"].astype(str),
        sum=CLEAN["x"] + CLEAN["y"],
        hole=spoil(G, np.nan),
        commas=[f"{i},5" for i in range(100)],
    )
    with pytest.raises(InputError, match=message):
        call("time", "event", covariates, data=d, **extras)


@pytest.mark.parametrize("origin", [2000, -2000])
def test_baseline_at_zero_collapses(origin):
    with pytest.raises(NotEstimableError, match=r"'x'.*baseline='mean'"):
        phtests.BagdonaviciusLevulieneTest().fit("time", "event", ["x", "y"], data=CLEAN.assign(x=CLEAN["x"] + origin))


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (phtests.WeightedLogRankTest(null="relable"), "Did you mean 'relabel'"),
        (phtests.WeightedLogRankTest(null="bootstrap"), "not an option"),
        (phtests.WeightedLogRankTest("wilcoxen"), "Did you mean 'wilcoxon'"),
        (phtests.WeightedLogRankTest(lambda table: np.ones(3)), "<lambda> returned the wrong length"),
        (phtests.WeightedLogRankTest(lambda table: table.time * np.nan), "NaN"),
        (phtests.WeightedLogRankTest(lambda table: table.time > 1e9), "all zeros"),
        (phtests.WeightedLogRankTest(np.ones(100)), "sample_weight"),
        (phtests.WeightedLogRankTest(weights.FlemingHarrington(-1)), "p must be"),
        (phtests.WeightedLogRankTest(reference="0"), "not one of the groups"),
        (phtests.WeightedLogRankTest(scores=[1, 2, 3]), "one number for each"),
        (phtests.WeightedLogRankTest(tau=0.01), "before the first event"),
        (phtests.PartitionedLogRankTest(n_resamples=10**12), "limit of 10,000,000"),
        (phtests.PartitionedLogRankTest(random_state="a"), "random_state"),
        (phtests.PartitionedLogRankTest(n_jobs=0), "n_jobs"),
        (phtests.RMSTTest(1e4), "beyond follow-up"),
        (phtests.TwoStageTest(trim=0.5), "trim"),
        (phtests.GillSchumacherTest((weights.Kb(), weights.LogRank())), "proportional"),
        (phtests.GillSchumacherTest((weights.Kb(), weights.FlemingHarrington(1, 1)), "increasing"), "not monotone"),
        (phtests.MonotoneHazardRatioTest(theta=2), "theta belongs"),
        (phtests.SchoenfeldTest("groop"), "Did you mean 'group'"),
        (phtests.SchoenfeldTest(transform="logg"), "Did you mean 'log'"),
        (phtests.SchoenfeldTest(transform=weights.LogRank()), "same at every event time"),
        (phtests.ScoreProcessTest(ties="exact"), "not an option"),
    ],
)
def test_bad_options(test, message):
    with pytest.raises(InputError, match=message):
        test.fit(T, E, G)


def test_options_that_do_not_fit_the_data():
    three = CLEAN["stratum"]
    for test, groups, extras, message in [
        (phtests.RMSTTest(), three, {}, "phtests.pairwise"),
        (phtests.WeightedLogRankTest(alternative="less"), three, {}, "needs two groups"),
        (phtests.MonotoneHazardRatioTest(null="exponential"), G, {"strata": three}, "not defined with strata"),
    ]:
        with pytest.raises(InputError, match=message):
            test.fit(T, E, groups, **extras)
    with pytest.raises(InputError, match="limits are 500 groups"):
        phtests.WeightedLogRankTest().fit(np.arange(6000), None, np.arange(6000) % 600)


def test_negative_variance_points_to_relabelling():
    arguments = np.arange(1, 8), None, [1, 0, 1, 1, 1, 1, 1]
    with pytest.raises(NotEstimableError, match=r"negative or zero.*null='relabel'"):
        phtests.GillSchumacherTest().fit(*arguments)
    assert "upper bound" in phtests.GillSchumacherTest(null="relabel", **FEW).fit(*arguments).result_.notes[0]


@pytest.mark.parametrize(
    "test",
    [
        phtests.WeightedLogRankTest(),
        phtests.MaxComboTest(),
        phtests.RMSTTest(),
        phtests.GillSchumacherTest(),
        phtests.CumulativeHazardRatioTest(),
    ],
    ids=name,
)
def test_small_samples_warn_at_the_users_line(test):
    with pytest.warns(phtests.PHTestsWarning, match='null="relabel"') as caught:
        result = run(test, random_frame(3, 20, ties=False))
    assert caught[0].filename.endswith("support.py")
    assert str(caught[0].message) in result.notes
    assert not run(test, random_frame(3, 1000, ties=False).assign(event=1)).notes


def test_age_as_groups_warns(rossi):
    with pytest.warns(phtests.PHTestsWarning, match="may be continuous"):
        phtests.WeightedLogRankTest(null="relabel", **FEW).fit("week", "arrest", "age", data=rossi)


def test_huge_counts_do_not_become_rows():
    result = run(phtests.PartitionedLogRankTest(**FEW), CLEAN, sample_weight=np.full(100, 10**10))
    assert 2 < np.median(result.null_distribution) < 10
