import direct
import numpy as np
import pytest
from pytest import approx
from support import KM, ONE, random_frame

import phtests
from phtests import weights


def test_competing_risks():
    d = random_frame(5, 200).drop(columns=["stratum", "entry"])
    d["group"] = np.arange(200) % 3
    causes = d["event"] * (d["group"] + 1)
    for test, formula, every in [
        (phtests.GillSchumacherTest(), direct.gill_schumacher, False),
        (phtests.CumulativeHazardRatioTest((weights.Kb, weights.Kc)), direct.cumulative_ratio, True),
    ]:
        rows = [(t, np.full(2, y.sum()), e[[2, 0]], s) for t, y, e, s in next(direct.tables(d, every))]
        result = test.fit_causes(d["time"], causes, compare=(3, 1)).result_
        assert (result.z, result.groups) == (approx(formula([rows], ONE, KM)), (3, 1))
        relabelled = test.set_params(null="relabel", random_state=0).fit_causes(d["time"], causes, compare=(3, 1))
        assert relabelled.p_value_ == approx(result.p_value, abs=0.06)
    with pytest.raises(phtests.InputError, match="compare="):
        test.fit_causes(d["time"], causes)
