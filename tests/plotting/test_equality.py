import pytest
from matplotlib import pyplot
from pytest import approx
from sklearn.base import clone
from support import TWO_GROUP_TESTS, awkward, drawn_text, name, random_frame, run

import phtests


@pytest.mark.parametrize("test", TWO_GROUP_TESTS, ids=name)
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_group_plots(test, strata):
    strata = None if isinstance(test, phtests.YangPrenticeTest) else strata
    result = clone(test).fit("$t_$", "event", "group", strata=strata, data=awkward()).result_
    text = drawn_text(result.plot())
    assert "_control" in text
    assert "$5_$" in text
    ax = pyplot.subplots()[1]
    assert result.plot(ax) is ax
    assert ax.has_data()


def test_running_z_ends_at_z():
    result = run(phtests.WeightedLogRankTest("peto"), random_frame(2), strata="stratum")
    assert result.plot_data["z"].iloc[-1] == approx(result.z)
