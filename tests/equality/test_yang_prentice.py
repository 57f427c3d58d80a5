import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import random_frame, run

import phtests


def test_published_values():
    with pytest.warns(phtests.PHTestsWarning, match="too small"):
        result = run(phtests.YangPrenticeTest("asymptotic"), "gastric")
    values = [*np.log([result.short_term, result.long_term]), *result.z, result.correlation, result.p_value]
    assert values == approx([1.6002, -0.9060, 2.4122, -1.4432, 0.4196, 0.0304], abs=5e-5)
    assert run(phtests.YangPrenticeTest("asymptotic", reference=1), "gastric").p_value == approx(0.080, abs=5e-4)


@pytest.mark.parametrize("extra", [{"strata": "stratum"}, {"entry": "entry"}])
def test_strata_and_entry_are_refused(extra):
    with pytest.raises(phtests.InputError, match="strata or late entry"):
        run(phtests.YangPrenticeTest(), random_frame(0), **extra)


def test_tied_twins_do_not_differ():
    d = random_frame(0).assign(time=lambda d: np.ceil(d["time"]))
    result = run(phtests.YangPrenticeTest("asymptotic"), pd.concat([d.assign(group=0), d.assign(group=1)]))
    assert result.z == approx((0, 0), abs=1e-9)
