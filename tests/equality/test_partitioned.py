import direct
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import random_frame, run, within_monte_carlo

import phtests
from phtests import weights
from phtests.weights import Gehan, LogRank, PetoPeto

WEIGHTS = [LogRank(), Gehan(), PetoPeto()]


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
    values = [run(phtests.PartitionedLogRankTest(w, n_resamples=1), data).statistic for w in WEIGHTS]
    assert values == approx(partitioned, abs=5e-5)


@pytest.mark.parametrize(("weight", "printed"), list(zip(WEIGHTS, [10.2389, 9.0278, 9.9972], strict=True)))
def test_kidney_values_in_the_paper_are_not_the_supremum(weight, printed):
    result = run(phtests.PartitionedLogRankTest(weight, n_resamples=1), "kidney")
    assert result.plot_data.set_index("time").loc[8.5, "statistic"] == approx(printed, abs=5e-5)
    assert result.partition_time == 4.5


@pytest.mark.parametrize(("weight", "printed"), list(zip(WEIGHTS, [0.0030, 0.0060, 0.0058], strict=True)))
def test_gastric_bootstrap(weight, printed):
    result = run(phtests.PartitionedLogRankTest(weight, null="bootstrap", random_state=0), "gastric")
    assert within_monte_carlo(result.p_value, printed, resamples=1000, rounding=0)


@pytest.mark.parametrize("groups", [2, 3])
def test_limit_is_conservative(groups):
    d = random_frame(2, groups=groups)
    limit, walk = (
        run(phtests.PartitionedLogRankTest(null=n, n_resamples=400, random_state=0), d) for n in ("limit", "relabel")
    )
    assert 1.1 < np.median(limit.null_distribution) / np.median(walk.null_distribution) < 2


def test_liu_and_yins_rats():
    rats, functions = phtests.datasets.load_rats("liu-yin"), ["logrank", "wilcoxon", phtests.weights.PetoPeto()]
    tests = [
        kind(w, n_resamples=1)
        for kind in (phtests.WeightedLogRankTest, phtests.PartitionedLogRankTest)
        for w in functions
    ]
    assert [run(test, rats).statistic for test in tests] == approx(
        [8.5945, 4.9284, 6.9018, 20.5099, 20.6351, 20.3867], abs=1e-4
    )


@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("extras", [{}, {"cluster": "family"}])
def test_a_fixed_cut_adds_two_weighted_tests(groups, extras):
    d = random_frame(0, 200, groups)
    sides = [lambda table: table.at_risk * (table.time < 0.5), lambda table: table.time >= 0.5]
    total = sum(run(phtests.WeightedLogRankTest(weight), d, **extras).statistic for weight in sides)
    result = run(phtests.PartitionedLogRankTest("wilcoxon", "asymptotic", cut=0.5, late_weight="logrank"), d, **extras)
    assert (result.statistic, result.df) == (approx(total), 2 * (groups - 1))
    assert result.p_value == approx(stats.chi2.sf(total, result.df))


def test_the_cut_of_the_papers_kidney_values():
    assert run(phtests.PartitionedLogRankTest(cut=8.5, n_resamples=9), "kidney").statistic == approx(10.2389, abs=5e-5)
    assert run(phtests.TwoStageTest(n_resamples=9), "kidney").plot_data.query("time == 8.5")[
        "statistic"
    ].item() == approx(7.71, abs=5e-3)
    values = [run(phtests.TwoStageTest(n_resamples=9), d).statistic for d in ("rats", "kidney", "gastric")]
    assert values == approx([11.91, 10.47, 17.08], abs=5e-3)
    with pytest.raises(phtests.InputError, match="no events on one side"):
        run(phtests.PartitionedLogRankTest(cut=99), "kidney")
