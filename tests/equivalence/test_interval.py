"""Ways of giving the same intervals, which must give the same answer under every pair of options."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import clone
from support import FEW

from phtests import IntervalLogRankTest, weights
from phtests.simulate import Trial, Visits

DESIGNS = {
    "one schedule": Trial([1.0, 1.5], 60, 0.2, end=2, visits=Visits(0.25, 0.1, 0.2), strata=[1, 2]),
    "three schedules": Trial([1.0, 1.5, 0.7], (70, 40, 25), 0.2, end=2, visits=[0.75, 0.25, None], strata=[1, 2] * 4),
}


def renamed(d):
    return d.assign(group="arm " + d["group"].astype(str), stratum="site " + d["stratum"].astype(str))


def in_days(d):
    ends = {name: pd.to_timedelta(d[name].replace(np.inf, np.nan) * 400, unit="D") for name in ("lower", "upper")}
    return d.assign(**ends)


CHANGES = {
    "row order": lambda d: d.sample(frac=1, random_state=0).set_axis(np.arange(len(d)) % 5),
    "time units": lambda d: d.assign(lower=d["lower"] * 30.4, upper=d["upper"] * 30.4),
    "timedeltas": in_days,
    "names": renamed,
    "missing for infinite": lambda d: d.replace(np.inf, np.nan),
    "nullable floats": lambda d: d.replace(np.inf, np.nan).astype({"lower": "Float64", "upper": "Float64"}),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("strata", [None, "stratum"])
@pytest.mark.parametrize("partition", [False, True])
@pytest.mark.parametrize("null", ["auto", "asymptotic", "permutation"])
@pytest.mark.parametrize("weight", [None, weights.Gehan()], ids=repr)
def test_same_answer(design, strata, partition, null, weight):
    d, test = DESIGNS[design].sample(0), IntervalLogRankTest(weight, partition, null=null, **FEW)

    def answer(data, **options):
        fitted = clone(test).set_params(**options).fit("lower", "upper", "group", strata=strata, data=data)
        return fitted.statistic_, fitted.p_value_

    before, expected = d.copy(), approx(answer(d), rel=1e-5)
    assert answer(DESIGNS[design].sample(1)) != expected
    for name, change in CHANGES.items():
        assert answer(change(d)) == expected, name
    assert answer(d, n_jobs=2) == expected
    assert answer(d, weight=lambda table: 1e-6 * (weight or weights.LogRank())(table)) == expected
    assert answer(d, reference=1)[0] == approx(answer(d)[0], rel=1e-5)
    if strata is None:
        assert test.fit(
            d["lower"].tolist(), d["upper"].to_numpy(), d["group"], strata=[7] * len(d)
        ).statistic_ == approx(answer(d)[0])
        assert pickle.loads(pickle.dumps(test)).result_.to_dict() == test.result_.to_dict()
    pd.testing.assert_frame_equal(d, before)
