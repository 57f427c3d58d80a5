import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter, WeibullAFTFitter
from pytest import approx
from support import COX_TESTS, FORMULA, load, random_frame, raw, statistics

import phtests


def test_fit_keeps_the_model_that_lifelines_would_fit():
    d = random_frame(2)
    kept = phtests.BagdonaviciusLevulieneTest().fit("time", "event", "x + C(stratum)", entry="entry", data=d).cox_model_
    own = CoxPHFitter().fit(d, "time", "event", formula="x + C(stratum)", entry_col="entry")
    assert isinstance(kept, CoxPHFitter)
    assert kept.params_.to_dict() == approx(own.params_.to_dict(), abs=1e-3)
    assert kept.log_likelihood_ratio_test().p_value == approx(own.log_likelihood_ratio_test().p_value, rel=1e-4)


@pytest.mark.parametrize("covariates", [["karno", "cell"], "C(cell) + bs(karno, df=3)"])
@pytest.mark.parametrize(
    "extras", [{}, {"strata": ["trt"], "sample_weight": "w"}, {"cluster": "age", "sample_weight": "fraction"}]
)
def test_the_kept_model_takes_the_users_own_frame(covariates, extras):
    d = load("veteran").rename(columns={"event": "died"})
    d["died"] = d["died"].map({0: "no", 1: "yes"})
    fitted = phtests.SchoenfeldTest().fit("time", "died", covariates, data=d, **extras)
    again = phtests.SchoenfeldTest().fit_model(fitted.cox_model_, d[::-1])
    pd.testing.assert_frame_equal(again.result_.summary, fitted.result_.summary, rtol=1e-6)
    with pytest.raises(phtests.InputError, match="not the data that the model was fitted on"):
        again.fit_model(fitted.cox_model_, d.assign(karno=d["karno"].to_numpy()[::-1]))


def test_misplaced_frames_and_models_name_the_fix():
    d, test = random_frame(2).rename(columns={"event": "died"}), phtests.SchoenfeldTest()
    model = test.fit(d["time"], d["died"], d[["x"]]).cox_model_
    for call, fix in [
        (lambda: phtests.check(model, d), "Fit again with column names"),
        (lambda: test.fit(d, "time", "died"), "pass the frame as data="),
        (lambda: test.fit(model, d), "call fit_model"),
    ]:
        with pytest.raises(phtests.InputError, match=fix):
            call()


def test_the_kept_model_can_be_refitted():
    d = random_frame(2)
    model = phtests.SchoenfeldTest().fit("time", "event", ["x"], data=d).cox_model_
    model.fit(d, "time", "event", formula="y")
    assert list(phtests.SchoenfeldTest().fit_model(model, d).result_.summary.index) == ["y"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CoxPHFitter(), "not fitted"),
        (CoxTimeVaryingFitter(), "not fitted"),
        (WeibullAFTFitter(), "not a fitted Cox model"),
        (None, "not a fitted Cox"),
    ],
)
def test_other_models_are_refused(model, message, rossi):
    for call in [test.fit_model for test in COX_TESTS] + [phtests.check]:
        with pytest.raises(phtests.InputError, match=message):
            call(model, rossi)


def test_breslow_warns_of_heavy_ties(rossi, rossi_model):
    with pytest.warns(phtests.PHTestsWarning, match="ties='efron'"):
        phtests.BagdonaviciusLevulieneTest().fit("coarse", "event", ["karno"], data=load("veteran"))
    assert not phtests.BagdonaviciusLevulieneTest().fit_model(rossi_model, rossi).result_.notes


def test_robust_with_whole_weights_says_how_they_are_read():
    d = random_frame(9)
    model = CoxPHFitter().fit(d, "time", "event", weights_col="count", robust=True, **FORMULA)
    test, expanded = phtests.SchoenfeldTest(ties="breslow"), d.loc[d.index.repeat(d["count"])]
    with pytest.warns(phtests.PHTestsWarning, match="sampling weights"):
        assert statistics(test.fit_model(model, d)) == raw(test, expanded, cluster=np.arange(len(expanded)))
