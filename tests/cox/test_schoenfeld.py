import direct
import numpy as np
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from pytest import approx
from support import FEW, R, load, random_frame

import phtests
from phtests import weights


def test_weight_as_a_transform(design):
    d, extras = design[0](10), design[1]
    cox = direct.Cox(d, ["x", "y"])
    u, v = cox.score_test(np.array([s for rows in direct.tables(d) for *_, s in rows]))
    test = phtests.SchoenfeldTest(ties="breslow", transform=weights.Kc()).fit(
        "time", "event", ["x", "y"], data=d, **extras
    )
    assert test.statistic_ == approx(u @ np.linalg.solve(v, u))


@pytest.mark.parametrize("case", R["zph"], ids=lambda c: f"{c['set']}-{c['transform']}")
def test_schoenfeld_equals_cox_zph(case):
    data, options = load(case["set"]), case["options"] or {}
    common = {"formula": case["formula"], "strata": options.get("strata"), "weights_col": options.get("weights")}
    if options.get("entry") == "start":
        model = CoxTimeVaryingFitter().fit(data, "event", "start", "time", **common)  # R is given no id either
    else:
        model = CoxPHFitter().fit(data, options.get("time", "time"), "event", entry_col=options.get("entry"), **common)
    test = phtests.SchoenfeldTest(ties=options.get("ties", "efron"), transform=case["transform"])
    result = test.fit_model(model, data).result_
    summary = result.summary.loc[case["terms"][:-1]]
    assert [*summary["statistic"], result.statistic] == approx(case["chisq"], abs=1e-6, rel=0)
    assert [*summary["p_value"], result.p_value] == approx(case["p"], rel=1e-6)
    assert [*summary["df"], result.df] == case["df"]


def test_kaplan_meier_that_ends_early():
    d = random_frame(10)[["time", "event", "x"]].assign(time=lambda d: d["time"] + 1, entry=1.0)
    d.loc[0] = 0.5, 1, 0.0, 0.0  # alone at risk
    model = CoxPHFitter().fit(d, "time", "event", entry_col="entry")
    with pytest.raises(phtests.NotEstimableError, match="transform='rank'"):
        phtests.SchoenfeldTest().fit_model(model, d)
    assert "rank" in phtests.check(model, d, **FEW).results["schoenfeld"].method
