import pytest
from support import ALL_WEIGHTS, FEW, answer, random_frame

import phtests
from phtests import weights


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
