import numpy as np
import pytest
from inputs import CLEAN, E, G, T

import phtests
from phtests import InputError, weights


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
