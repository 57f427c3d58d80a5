from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from sklearn.base import clone
from support import FEW, drawn_text, random_frame, run

import phtests
from phtests import extend


@dataclass(eq=False, repr=False)
class OwnLogRank(extend.CustomGroupTest):
    weight: str = "wilcoxon"

    two_groups_only = True

    def statistic(self, tables):
        excess, variance = tables.logrank()
        at_risk, events, weight = tables.at_risk, tables.events, tables.weight(self.weight)
        assert excess == approx(events[:, 1] - events.sum(1) * at_risk[:, 1] / at_risk.sum(1).clip(1))
        assert (np.diff(tables.time) >= 0).all()
        return tables.running(weight * excess)[:, -1] ** 2 / (variance @ weight**2)


class OwnSupremum(extend.CustomCoxTest):
    def statistic(self, path, share):
        assert share.sum() == approx(1)
        return np.linalg.norm(path, axis=2).max(axis=1)


@pytest.mark.parametrize("null", ["relabel", "permutation"])
def test_a_users_group_test_equals_the_built_in(null):
    d, extras = random_frame(0), {"strata": "stratum", "entry": "entry", "sample_weight": "count"}
    own = run(clone(OwnLogRank(null=null, tau=1, **FEW)), d, **extras)
    built_in = run(phtests.WeightedLogRankTest("wilcoxon", null=null, tau=1, **FEW), d, **extras)
    assert own.null_distribution == approx(built_in.null_distribution)
    assert (own.statistic, own.p_value) == approx((built_in.statistic, built_in.p_value))
    assert "Under the null" in drawn_text(own.plot())
    pyplot.close("all")
    with pytest.raises(phtests.InputError, match="two groups"):
        run(OwnLogRank(), random_frame(0, groups=3))


def test_a_users_cox_test_equals_the_built_in():
    own, built_in = (
        kind(**FEW).fit("time", "event", "x + C(stratum)", data=random_frame(1)).result_
        for kind in (OwnSupremum, phtests.ScoreProcessTest)
    )
    assert own.summary.fillna(0).to_numpy() == approx(built_in.summary.fillna(0).to_numpy())
    assert (own.method, len(own.plot())) == ("OwnSupremum", 2)
    pyplot.close("all")


def test_a_statistic_of_the_wrong_shape_is_named():
    class Wrong(extend.CustomGroupTest):
        def statistic(self, tables):
            return tables.logrank()[0]

    with pytest.raises(phtests.InputError, match="statistic returned shape"):
        run(Wrong(), "gastric")
