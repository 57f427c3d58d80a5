"""Clean columns, and every call that reads them."""

import pandas as pd
import pytest
from sklearn.base import clone
from support import COX_TESTS, FEW, TWO_GROUP_TESTS, name, random_frame

import phtests

CLEAN = random_frame(0, 100).assign(time=lambda d: 16 * d["time"], entry=lambda d: 16 * d["entry"])


T, E, G = (CLEAN[column] for column in ("time", "event", "group"))


def caller(test):
    def call(durations, events, third, **extras):
        if isinstance(test, phtests.IncreasingFailureRateTest):
            return clone(test).fit(durations, events, **extras).p_value_
        return clone(test).fit(durations, events, third, **extras).p_value_

    return pytest.param(call, id=name(test))


GROUP_CALLS = [
    *map(caller, TWO_GROUP_TESTS),
    pytest.param(lambda *arguments, **extras: phtests.compare(*arguments, **extras, **FEW).p_value, id="compare"),
    pytest.param(
        lambda *arguments, **extras: phtests.pairwise(TWO_GROUP_TESTS[0], *arguments, **extras)["p_value"][0],
        id="pairwise",
    ),
]


COX_CALLS = list(map(caller, COX_TESTS))


CALLS = [*GROUP_CALLS, *COX_CALLS, caller(phtests.IncreasingFailureRateTest(**FEW))]


def spoil(column, value, rows=2):
    return pd.Series([value] * rows + column.tolist()[rows:], name=column.name)
