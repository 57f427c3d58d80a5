import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import COX_TESTS, FEW, patients

import phtests


def with_rare_level(level, time=None):
    d = patients()
    rare = d.index[d["event"] == 0][:4]
    d.loc[rare, "site"] = level
    if time is not None:
        d.loc[rare, "time"] = time
    return d, d.drop(rare)


@pytest.mark.parametrize(("level", "time"), [("z", None), ("0", None), ("z", 1e-9)])  # "0" becomes the reference
@pytest.mark.parametrize("extras", [{}, {"strata": "flag"}, {"cluster": "id"}])
def test_the_limit_is_the_fit_without_those_rows(level, time, extras):
    (d, rest), test = with_rare_level(level, time), phtests.SchoenfeldTest(transform="identity")
    with pytest.warns(phtests.PHTestsWarning, match=f"4 rows with 'site = {level}' have no events"):
        found = test.fit("time", "event", ["age", "site"], data=d, **extras).result_.summary
    expected = test.fit("time", "event", ["age", "site"], data=rest, **extras).result_.summary
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


@pytest.mark.parametrize("test", [*COX_TESTS, phtests.FunctionalFormTest()])
def test_a_dummy_without_events_is_named_and_the_rest_are_tested(test):
    d = pd.get_dummies(with_rare_level("z")[0], drop_first=True)
    result = test.fit("time", "event", ["age", "site_b", "site_c", "site_z"], data=d).result_
    assert "site_z" not in result.summary.index
    rest = test.fit("time", "event", ["age", "site_b", "site_c"], data=d[~d["site_z"]]).result_
    # The Kaplan-Meier transform and the spline's knots still count the four rows, so the two are only close.
    assert result.statistic == approx(rest.statistic, rel=0.05)
    assert any("site_z = 1" in note for note in result.notes)


@pytest.mark.parametrize("dummies", [False, True])
def test_check_carries_on(dummies):
    reports = []
    for d in with_rare_level("z"):
        d = d[["time", "event", "age", "site"]]
        d = pd.get_dummies(d, drop_first=True) if dummies else d
        reports.append(phtests.check(phtests.FlexibleCox().fit("time", "event", list(d.columns[2:]), data=d), d, **FEW))
    assert not reports[0].violations
    assert reports[0].repair().params_["age"] == approx(reports[1].repair().params_["age"])
    assert reports[0].repair().params_.iloc[-1] == -np.inf
    assert "have no events" in reports[0].to_html()


def overfitted(seed):
    d = patients().sample(30, random_state=seed)
    d["code"] = d["event"] * np.where(np.arange(30) % 4 == 0, 2, 1)
    model = phtests.FlexibleCox({"site": "spline"}, hazard="subdistribution", smoothing="auto")
    return model.fit("time", "code", ["age", "site"], cause=1, data=d), d


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_direction_without_residuals_is_not_tested(seed):
    assert 0.05 < phtests.check(*overfitted(seed), **FEW).p_value <= 1


def test_a_smoothed_model_without_a_free_maximum_is_refused_for_that_reason():
    with pytest.raises(phtests.NotEstimableError, match="tested without its shrinkage"):
        phtests.check(*overfitted(0), **FEW)
