import numpy as np
import pytest
from sklearn.base import clone
from support import COX_TESTS, random_frame, raw, shuffled, statistics

import phtests


@pytest.mark.parametrize("alpha", [0, 5])
def test_scikit_survival(alpha):
    linear_model = pytest.importorskip("sksurv.linear_model")
    d, columns = random_frame(7), ["x", "y", "group"]
    y = np.rec.fromarrays([d["event"] == 1, d["time"]], names=["dead", "days"]).view(np.ndarray)
    named, bare = (
        linear_model.CoxPHSurvivalAnalysis(alpha=alpha).fit(x, y) for x in (d[columns], d[columns].to_numpy())
    )
    for test in COX_TESTS:
        for model, data in [(named, shuffled(d)), (named, (d[columns], y)), (bare, (d[columns].to_numpy(), y))]:
            assert statistics(clone(test).fit_model(model, data)) == raw(test, d)
    with pytest.raises(phtests.InputError, match="not the data"):
        phtests.SchoenfeldTest().fit_model(named, d.assign(x=d["x"].to_numpy()[::-1]))
    with pytest.raises(phtests.InputError, match="not fitted"):
        phtests.SchoenfeldTest().fit_model(linear_model.CoxPHSurvivalAnalysis(), d)


def test_strong_predictors_and_selected_terms():
    from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    d, test = random_frame(8, 400, ties=False), phtests.SchoenfeldTest()
    d["time"] *= np.exp(-6 * d["x"])
    x, y = d[["x", "y", "group"]], Surv.from_arrays(d["event"] == 1, d["time"])
    assert statistics(clone(test).fit_model(CoxPHSurvivalAnalysis().fit(x, y), (x, y))) == raw(test, d)
    result = test.fit_model(CoxnetSurvivalAnalysis(alphas=[0.3]).fit(x, y), (x, y)).result_
    assert list(result.summary.index) == ["x"]
    assert any("selected on these data is ignored" in note for note in result.notes)
