"""Each fast statistic against its direct transcription, on random data with ties and censoring."""

import direct
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import random_frame, run

import phtests
from phtests import weights

ONE, COUNT, KM = (lambda t, y, s: 1), (lambda t, y, s: y), (lambda t, y, s: s)


@pytest.fixture(
    params=[(), ("stratum",), ("entry",), ("stratum", "entry")], ids=lambda extras: "+".join(extras) or "plain"
)
def design(request):
    """A maker of frames with just these optional columns, and the keywords that name them."""

    def make(seed, **settings):
        return random_frame(seed, **settings).drop(columns=list({"stratum", "entry"} - set(request.param)))

    return make, {{"stratum": "strata"}.get(name, name): name for name in request.param}


@pytest.mark.parametrize("groups", [2, 4])
@pytest.mark.parametrize(
    ("weight", "formula"),
    [
        (weights.FlemingHarrington(0.5, 2), lambda t, y, s: s**0.5 * (1 - s) ** 2),
        (weights.InverseGaussianFrailty(0.7), lambda t, y, s: 0.5 + 2 * 0.7**2 / (1.4 - np.log(s)) ** 2),
        (weights.ModestlyWeighted(0.4), lambda t, y, s: 1 / max(s, 0.4)),
        (weights.Kd(), lambda t, y, s: s**0.5),
        (lambda table: table.time - 0.7, lambda t, y, s: t - 0.7),
    ],
)
def test_logrank_and_partitioned(design, groups, weight, formula):
    d, extras = design[0](groups, groups=groups), design[1]
    assert run(phtests.WeightedLogRankTest(weight), d, **extras).statistic == approx(direct.logrank(d, formula))
    assert run(phtests.PartitionedLogRankTest(weight, n_resamples=1), d, **extras).statistic == approx(
        direct.partitioned(d, formula)
    )


@pytest.mark.parametrize("seed", range(2))
def test_two_group_statistics(design, seed):
    d, extras = design[0](seed), design[1]
    assert run(phtests.TwoStageTest(n_resamples=1), d, **extras).statistic == approx(direct.two_stage(d))
    assert run(phtests.GillSchumacherTest(), d, **extras).z == approx(direct.gill_schumacher(direct.tables(d), ONE, KM))
    expected = direct.cumulative_ratio(direct.tables(d, every_time=True), ONE, KM)
    assert run(phtests.CumulativeHazardRatioTest((weights.Kb, weights.Kc)), d, **extras).z == approx(expected)
    squares = [direct.logrank(d, lambda t, y, s, p=p, q=q: s**p * (1 - s) ** q) for p in (0, 1) for q in (0, 1)]
    assert run(phtests.MaxComboTest(), d, **extras).statistic == approx(np.sqrt(max(squares)))


def test_total_time_decay_keeps_its_precision():
    test = phtests.CumulativeHazardRatioTest((weights.TotalTimeDecay(), weights.Ka()))
    d = random_frame(0).drop(columns=["stratum", "entry"])
    rows = direct.tables(d, every_time=True)
    assert run(test, d).z == approx(
        direct.cumulative_ratio(rows, COUNT, lambda t, y, s: y * np.exp(-t / d["time"].sum()))
    )
    # For a million subjects the pair is collinear to six digits, and tends to (Y, Y t).
    limit = phtests.CumulativeHazardRatioTest((lambda table: table.at_risk * table.time, weights.Ka()))
    many = {"sample_weight": np.full(len(d), 10_000)}
    assert run(test, d, **many).z == approx(run(limit, d, **many).z, rel=1e-5)


def test_competing_risks():
    d = random_frame(5, 200).drop(columns=["stratum", "entry"])
    d["group"] = np.arange(200) % 3
    causes = d["event"] * (d["group"] + 1)
    for test, formula, every in [
        (phtests.GillSchumacherTest(), direct.gill_schumacher, False),
        (phtests.CumulativeHazardRatioTest((weights.Kb, weights.Kc)), direct.cumulative_ratio, True),
    ]:
        rows = [(t, np.full(2, y.sum()), e[[2, 0]], s) for t, y, e, s in next(direct.tables(d, every))]
        result = test.fit_causes(d["time"], causes, compare=(3, 1)).result_
        assert (result.z, result.groups) == (approx(formula([rows], ONE, KM)), (3, 1))
        relabelled = test.set_params(null="relabel", random_state=0).fit_causes(d["time"], causes, compare=(3, 1))
        assert relabelled.p_value_ == approx(result.p_value, abs=0.06)
    with pytest.raises(phtests.InputError, match="compare="):
        test.fit_causes(d["time"], causes)


@pytest.mark.parametrize("scaling", ["increment", "relative"])
@pytest.mark.parametrize("seed", range(6))
def test_minorant(seed, scaling):
    d = random_frame(seed, 70, ties=seed % 2)
    for x, direction in enumerate(["increasing", "decreasing"]):
        result = run(phtests.MonotoneHazardRatioTest(direction, scaling, n_resamples=1), d)
        assert result.statistic == approx(direct.monotone(d, x, scaling))
    one = phtests.IncreasingFailureRateTest(np.square, scaling, n_resamples=1).fit("time", "event", data=d)
    assert one.statistic_ == approx(
        direct.minorant_distance(d["time"].to_numpy() ** 2, d["event"].to_numpy() == 1, scaling)
    )


def test_monotone_on_copies_of_one_stratum():
    d = random_frame(1)
    d["event"] *= d["time"] < 1  # so that both groups are at risk at every event
    copies = d.loc[d.index.repeat(3)].assign(stratum=[0, 1, 2] * len(d))
    test = phtests.MonotoneHazardRatioTest("decreasing", "relative", n_resamples=1)
    assert run(test, copies, strata="stratum").statistic == approx(run(test, d).statistic)


@pytest.mark.parametrize("weight", [None, "count"])
@pytest.mark.parametrize("baseline", ["zero", "mean"])
def test_bagdonavicius_levuliene_and_its_power(design, baseline, weight):
    d, extras, columns = design[0](7), design[1], ["x", "y", "group"]
    cox = direct.Cox(d, columns, weight)
    u, v = cox.score_test(-cox.baseline(np.average(cox.x, axis=0, weights=cox.w) * (baseline == "mean")))
    test = phtests.BagdonaviciusLevulieneTest(["group", "x"], baseline=baseline)
    result, both = test.fit("time", "event", columns, sample_weight=weight, data=d, **extras).result_, [2, 0]
    assert result.summary["z"].tolist() == approx((u / np.sqrt(np.diag(v)))[both])
    assert result.statistic == approx(u[both] @ np.linalg.solve(v[np.ix_(both, both)], u[both]))
    mu, z = 0.4 * np.sqrt(2 * v[0, 0]), stats.norm.isf(0.025)
    assert result.power(0.4, term="x", n=2 * cox.w.sum()) == approx(2 - stats.norm.cdf(z - mu) - stats.norm.cdf(z + mu))
    assert result.power([0, 0]) == 0.05


@pytest.mark.parametrize(("weight", "cluster"), [("fraction", None), (None, "family"), ("count", "family")])
def test_sandwich(design, weight, cluster):
    d, extras = design[0](8), design[1]
    cox = direct.Cox(d, ["x", "group"], weight)
    u, v = cox.score_test(np.log([row["time"] for row in cox.fitted]), d[cluster] if cluster else d.index)
    test = phtests.SchoenfeldTest(ties="breslow", transform="log")
    result = test.fit("time", "event", ["x", "group"], sample_weight=weight, cluster=cluster, data=d, **extras).result_
    assert (result.statistic, result.variance) == (approx(u @ np.linalg.solve(v, u)), "sandwich")


@pytest.mark.parametrize("cluster", [None, "family"])
def test_score_process_and_its_null(design, cluster):
    d, extras = design[0](9), design[1]
    cox, test = (
        direct.Cox(d, ["x", "group"]),
        phtests.ScoreProcessTest(ties="breslow", n_resamples=3000, random_state=0),
    )
    result = test.fit("time", "event", ["x", "group"], cluster=cluster, data=d, **extras).result_
    assert result.summary["statistic"].tolist() == approx(cox.suprema())
    multipliers = np.random.default_rng(0).normal(size=(3000, len(d)))
    expected = (
        cox.null_suprema("by_row", multipliers[:, d[cluster]]) if cluster else cox.null_suprema("by_event", multipliers)
    )
    assert stats.ks_2samp(result.null_distribution, expected.max(axis=1)).pvalue > 0.001


def test_weight_as_a_transform(design):
    d, extras = design[0](10), design[1]
    cox = direct.Cox(d, ["x", "y"])
    u, v = cox.score_test(np.array([s for rows in direct.tables(d) for *_, s in rows]))
    test = phtests.SchoenfeldTest(ties="breslow", transform=weights.Kc()).fit(
        "time", "event", ["x", "y"], data=d, **extras
    )
    assert test.statistic_ == approx(u @ np.linalg.solve(v, u))
