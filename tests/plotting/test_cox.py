import pytest
from matplotlib import pyplot
from sklearn.base import clone
from support import COX_TESTS, awkward, drawn_text, name

import phtests


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
def test_cox_plots(test):
    result = clone(test).fit("$t_$", "event", ["<b>$x_$</b>", "group", "y"], data=awkward()).result_
    for ax in (None, pyplot.subplots()[1], pyplot.subplots(3)[1]):
        axes = result.plot(ax)
        assert len(axes) == 3
        assert "<b>$x_$</b>" in drawn_text(axes)
    with pytest.raises(phtests.InputError, match="3 of them"):
        result.plot(pyplot.subplots(2)[1])
