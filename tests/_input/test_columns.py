import numpy as np
import pandas as pd
import polars as pl
import pytest
from inputs import CALLS, CLEAN, E, G, T
from pytest import approx

import phtests


def frozen(column):
    values = column.to_numpy().copy()
    values.flags.writeable = False
    return values


CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "read-only": frozen,
    "column": lambda c: c.to_numpy()[:, None],
    "one-column frame": lambda c: c.to_frame(),
    "strided": lambda c: np.repeat(c.to_numpy(), 2)[::2],
    **{
        kind: lambda c, kind=kind: c.to_numpy().astype(kind)
        for kind in ("uint8", "int16", "uint64", "float16", ">f8", "longdouble", "object")
    },
    **{
        kind: lambda c, kind=kind: c.astype(kind)
        for kind in ("Int64", "Float64", "int64[pyarrow]", "double[pyarrow]", "category")
    },
    "text": lambda c: c.astype(int).astype(str),
    "arrow text": lambda c: c.astype(int).astype("string[pyarrow]"),
    "duplicate index": lambda c: c.set_axis(np.arange(len(c))[::-1] % 3),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("call", CALLS)
def test_same_answer(call):
    expected = approx(call(T, E, G))
    for kind, convert in CONTAINERS.items():
        assert call(convert(T), convert(E), convert(G)) == expected, kind
    days = pd.to_timedelta(T, unit="D")
    rounded = T / 10 + np.arange(100) % 3 * 0.1 - np.arange(100) % 3 * 0.1
    assert rounded.nunique() > T.nunique()
    for durations in [
        days,
        list(days),
        days.dt.to_pytimedelta(),
        days.astype("duration[ns][pyarrow]"),
        pl.from_pandas(days),
        rounded,
    ]:
        assert call(durations, E, G) == expected
    for yes, no in [(True, False), ("Yes", " no"), ("TRUE", "false"), (1.0, 0.0)]:
        assert call(T, E.map({1: yes, 0: no}), G) == expected
    assert call(T, (E == 1).astype("boolean"), G) == expected
    assert call(np.array(list(zip(E, T, strict=True)), dtype=[("status", bool), ("days", float)]), None, G) == expected
    odd = CLEAN.rename(columns={"time": "durée (jours)", "group": "bras d'étude"})
    for frame in (odd, pl.from_pandas(odd), odd.to_dict("list")):
        assert call("durée (jours)", "event", "bras d'étude", data=frame) == expected
    assert call(T, None, G) == approx(call(T, np.ones(100), G))
    assert call(T, E, G, entry=np.zeros(100)) == expected
    assert ((T == 1) & (E == 1)).any()
    assert call(T - 1, E, G) == expected  # events at time zero


def test_structured_y_lets_the_groups_come_second():
    y = np.array(list(zip(E, T, strict=True)), dtype=[("event", bool), ("time", float)])
    assert phtests.WeightedLogRankTest().fit(y, G).statistic_ == phtests.WeightedLogRankTest().fit(T, E, G).statistic_


def test_polars_enum_keeps_its_order():
    groups = pl.Series("arm", np.where(G, "a", "z"), dtype=pl.Enum(["z", "unused", "a"]))
    assert phtests.WeightedLogRankTest().fit(T, E, groups).result_.groups == ("z", "a")
