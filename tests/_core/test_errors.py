import pytest
from support import name, random_frame, run

import phtests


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
