import numpy as np
import pytest
from pytest import approx
from sklearn.base import clone
from statsmodels.duration.hazard_regression import PHReg
from support import COX_TESTS, name, random_frame, raw, shuffled, statistics

import phtests


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
def test_statsmodels(test):
    d = random_frame(5)
    d["entry"] = np.where(d["entry"] > 0, d["entry"] + 1 / 16, 0)  # PHReg is at risk at its entry time
    arrays = PHReg(d["time"], d[["x", "y", "group"]], d["event"], strata=d["stratum"], entry=d["entry"]).fit(
        groups=d["family"]
    )
    formula = PHReg.from_formula("time ~ C(stratum) + x", d, status="event", ties="efron").fit()
    earlier = d.assign(entry=np.maximum(d["entry"] - 0.01, 0), stratum=d["stratum"].astype("category"))
    assert statistics(clone(test).fit_model(arrays, shuffled(d))) == raw(
        test, earlier, strata="stratum", entry="entry", cluster="family"
    )
    assert statistics(clone(test).fit_model(formula, shuffled(d))) == raw(test, earlier, ["stratum", "x"])
    for results in (arrays, formula):
        with pytest.raises(phtests.InputError, match="not the data"):
            clone(test).fit_model(results, d.assign(x=d["x"].to_numpy()[::-1]))


def test_statsmodels_offset_and_penalty():
    d, test = random_frame(6), phtests.SchoenfeldTest()
    shifted = PHReg(d["time"], d[["x", "y"]], d["event"], offset=0.5 * d["x"]).fit()
    penalised = PHReg(d["time"], d[["x", "y"]], d["event"]).fit_regularized(alpha=0.05, L1_wt=0.5)
    for results in (shifted, penalised):
        assert statistics(clone(test).fit_model(results, d)) == raw(test, d, ["x", "y"])
    moved = test.fit_model(shifted, d).result_.effects["constant"].iloc[0]
    assert moved == approx(test.fit_model(penalised, d).result_.effects["constant"].iloc[0] - 0.5)


def test_rows_that_it_dropped_as_missing():
    d = random_frame(7)
    d.loc[[3, 50], "y"] = np.nan
    model, test = PHReg.from_formula("time ~ x + y", d, status="event").fit(), phtests.SchoenfeldTest()
    for data in (d, d.dropna()):
        assert statistics(clone(test).fit_model(model, data)) == raw(test, d.dropna(), ["x", "y"])
    assert "left out 2 rows" in test.fit_model(model, d).result_.notes[0]


def test_state_that_changes_after_the_fit():
    d, test = random_frame(8), phtests.SchoenfeldTest()
    model, kept = PHReg.from_formula("time ~ x + y", d, status="event"), d.copy()
    plain, before = model.fit(), raw(test, d, ["x", "y"])
    model.fit(groups=d["family"])
    d.loc[d["time"] > 1, "event"] = 0
    assert statistics(clone(test).fit_model(plain, kept)) == before
    with pytest.raises(phtests.InputError, match="not the data"):
        test.fit_model(plain, d)


@pytest.mark.parametrize("wild", [np.nan, 4e7])
def test_a_diverged_fit_is_estimated_afresh(wild):
    d = random_frame(5)
    results = PHReg.from_formula("time ~ x + y", d, status="event", ties="efron").fit()
    expected = phtests.SchoenfeldTest().fit_model(results, d).statistic_
    results.params[0] = wild
    with pytest.warns(phtests.PHTestsWarning, match="diverged"):
        assert phtests.SchoenfeldTest().fit_model(results, d).statistic_ == approx(expected)


@pytest.mark.parametrize("by_formula", [True, False])
def test_a_refit_after_a_lasso_keeps_its_dropped_terms_out(by_formula):
    d = random_frame(3, n=300).assign(noise=np.random.default_rng(0).normal(size=300))
    model = PHReg(d["time"], d[["noise", "x"]], d["event"])
    model = PHReg.from_formula("time ~ noise + x", d, status="event") if by_formula else model
    results = model.fit_regularized(alpha=0.1, refit=True)
    flexible = phtests.FlexibleCox(ties="breslow").fit_model(results, d)
    assert flexible.params_.to_dict() == approx({"x": results.params[1]})
    assert flexible.standard_errors_["x"] == approx(results.bse[1])
    assert any("dropped 'noise'" in note for note in flexible.notes_)
    assert list(phtests.check(results, d, n_resamples=19).summary.index) == ["x"]


def test_a_penalty_that_is_not_recorded_is_named_once_it_matters():
    d = random_frame(3)
    results = PHReg(d["time"], d[["x", "y"]], d["event"]).fit_regularized(alpha=0.02)
    assert not any("penalizer=" in note for note in phtests.FlexibleCox().fit_model(results, d).notes_)
    with pytest.warns(phtests.PHTestsWarning, match="does not record its penalty"):
        phtests.FlexibleCox({"x": [0.5]}).fit_model(results, d)
