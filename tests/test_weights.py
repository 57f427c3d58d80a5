import numpy as np
import pytest
from support import ALL_WEIGHTS, FEW, answer, random_frame, table_of

import phtests
from phtests import weights
from phtests._counts.risk_table import weigh


class Counting(weights.Weight):
    calls = 0

    def __call__(self, table):
        Counting.calls += 1
        assert not any(
            getattr(table, a).flags.writeable for a in ("time", "at_risk", "events", "survival", "survival_after")
        )
        return table.survival


@pytest.mark.parametrize("weight", ALL_WEIGHTS, ids=repr)
def test_counts_are_repeated_rows_for_every_weight(weight):
    d, test = random_frame(2), phtests.WeightedLogRankTest(weight)
    assert answer(test, d, sample_weight="count") == answer(test, d.loc[d.index.repeat(d["count"])]).expected


TIME, AT_RISK = np.array([1.0, 2, 4]), np.array([6.0, 5, 2])
BEFORE, AFTER = np.array([1, 5 / 6, 1 / 2]), np.array([5 / 6, 1 / 2, 1 / 4])


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (weights.LogRank(), [1, 1, 1]),
        (weights.Gehan(), AT_RISK),
        (weights.TaroneWare(), AT_RISK**0.5),
        (weights.PetoPeto(), AFTER),
        (weights.Prentice(), [6 / 7, 4 / 7, 8 / 21]),
        (weights.FlemingHarrington(2, 1), BEFORE**2 * (1 - BEFORE)),
        (weights.InverseGaussianFrailty(2), 0.5 + 8 / (4 - np.log(BEFORE)) ** 2),
        (weights.ModestlyWeighted(0.6), [1, 1.2, 1 / 0.6]),
        (weights.TotalTimeDecay(), AT_RISK * np.exp(-TIME / 17)),
        (weights.Kc(), BEFORE),
        (weights.Kd(), BEFORE**0.5),
    ],
)
def test_weights_by_hand(weight, expected):
    table = table_of([1, 2, 2, 3, 4, 5], [1, 1, 1, 0, 1, 0], [0, 1, 0, 1, 0, 1])
    values = weigh([weight], table)[0]
    assert values / values[1] == pytest.approx(np.divide(expected, expected[1]))  # a weight's scale has no effect


def test_nested_parameters():
    test = phtests.WeightedLogRankTest(weights.FlemingHarrington()).set_params(weight__p=1)
    assert answer(test, random_frame(9)) == answer(phtests.WeightedLogRankTest(weights.Kc()), random_frame(9)).expected


@pytest.mark.parametrize(
    "make",
    [
        lambda w: phtests.WeightedLogRankTest(w, null="relabel", **FEW),
        lambda w: phtests.PartitionedLogRankTest(w, null="permutation", **FEW),
        lambda w: phtests.MaxComboTest(["logrank", w], null="relabel", **FEW),
        lambda w: phtests.GillSchumacherTest(("logrank", w), null="relabel", **FEW),
        lambda w: phtests.CumulativeHazardRatioTest((w, "logrank"), null="relabel", **FEW),
        lambda w: phtests.SchoenfeldTest(transform=w),
    ],
)
def test_a_users_weight_works_everywhere_and_is_evaluated_once(make):
    d, before = random_frame(10), Counting.calls
    expected = answer(make(weights.Kc()), d).expected
    assert answer(make(Counting()), d) == expected
    assert Counting.calls == before + 1
    assert answer(make(lambda table: 1e200 * table.survival), d) == expected
