"""The encoder gives each training row the columns that the model had, or says why it cannot."""

import pickle
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from packaging.version import Version
from pytest import approx
from support import FEW, patients, ratio, survival

import phtests
from phtests import FlexibleCox, InputError, PHTestsWarning

D = patients().assign(
    x=lambda d: (d.index % 7 / 10).astype("float32"),
    small=lambda d: d["age"].astype("int8"),
    dx=lambda d: pd.Timestamp("2000-01-01") + pd.to_timedelta(d.index * 37 % 2000, "D"),
    wait=lambda d: pd.to_timedelta(d.index % 50, "D"),
    gaps=lambda d: d["dose"].where(d.index % 9 > 0),
)


def lifelines(formula):
    return CoxPHFitter().fit(D, "time", "event", formula=formula)


def statsmodels(formula):
    depth = {"eval_env": 2} if Version(version("statsmodels")) < Version("0.15") else {}  # it looked in the wrong frame
    return sm.PHReg.from_formula(f"time ~ {formula}", D, D.event, **depth).fit()


def fitted(covariates, d=D):
    return FlexibleCox().fit("time", "event", covariates, data=d)


@pytest.mark.parametrize(
    ("factor", "column"),
    [
        ("I(x > 0.3)", D.index % 7 > 3),
        ("I(dx.dt.year)", D["dx"].dt.year),
        ("I(dx > '2003-01-01')", D["dx"] > "2003-01-01"),
        ("C(dx.dt.quarter)", D["dx"].dt.quarter.astype("category")),
        ("I((dx - dx.min()).dt.days)", (D["dx"] - D["dx"].min()).dt.days),
        ("I(wait.dt.days)", D["wait"].dt.days),
        ("I(wait / np.timedelta64(1, 'D'))", D["wait"].dt.days),
        ("I(gaps.fillna(0))", D["gaps"].fillna(0)),
        ("I(gaps.isna())", D["gaps"].isna()),
        ("I(gaps.fillna(gaps.median()))", D["gaps"].fillna(D["gaps"].median())),
        ("I(site.map({'a': 0, 'b': 1, 'c': 1}))", D["site"] != "a"),
        ("I(dose - dose.iloc[0])", D["dose"]),
    ],
)
def test_a_formula_predicts_as_its_column_does(factor, column):
    if ").dt" in factor and Version(version("formulaic")) < Version("1.2"):
        pytest.skip("This formulaic cannot read an attribute of an expression.")
    d, source = D.assign(made=column), lifelines(f"{factor} + arm")
    expected = fitted(["made", "arm"], d)
    for model in (FlexibleCox().fit_model(source, D), fitted(f"{factor} + arm")):
        model = pickle.loads(pickle.dumps(model))
        for rows in (slice(3, 4), slice(12)):
            assert survival(model, D[rows]) == approx(survival(expected, d[rows]), rel=1e-5)
    ours, theirs = phtests.check(source, D, **FEW), phtests.check(expected, d, **FEW)
    assert sorted(ours.summary["p_value"]) == approx(sorted(theirs.summary["p_value"]), abs=0.02)


def test_a_piece_of_a_date_is_a_variable():
    model = fitted("I(dx.dt.year) + site")
    assert ratio(model, "dx.dt.year", at=(2001, 2003)) == approx(np.exp(2 * model.params_["I(dx.dt.year)"]))
    with pytest.warns(PHTestsWarning, match="same column as 'gaps.isna"):
        fitted("I(gaps.fillna(0)) + I(gaps.isna())").hazard_ratio("I(gaps.fillna(0))")


def test_a_gap_that_the_formula_does_not_fill_is_refused():
    with pytest.raises(InputError, match="missing"):
        fitted("I(gaps > 1)")


def test_an_overflow_is_named():
    with pytest.warns(PHTestsWarning, match=r"overflowed the integers of 'small' \(int8\)"):
        model = FlexibleCox().fit_model(lifelines("I(small**2) + arm"), D)
    with pytest.raises(InputError, match="overflowed"):
        survival(model, D[:2])


def test_a_statsmodels_formula_that_cuts():
    model = FlexibleCox().fit_model(statsmodels("pd.cut(age, [0, 55, 65, 120])"), D)
    d = D.assign(band=pd.cut(D["age"], [0, 55, 65, 120]).astype(str))
    assert survival(model, D[:4]) == approx(survival(fitted(["band"], d), d[:4]))


def halved(values):
    return values / 2


def test_a_statsmodels_formula_with_the_users_function():
    model = FlexibleCox().fit_model(statsmodels("halved(age)"), D)
    with pytest.raises(InputError, match="cannot be evaluated outside statsmodels"):
        survival(model, D[:4])


@pytest.mark.parametrize("covariates", [[np.log(D["age"]), "arm"], D[["age", "arm"]].assign(age=np.log(D["age"]))])
def test_a_transformed_covariate_is_not_read_back_by_name(covariates):
    model = fitted(covariates)
    for call in (
        lambda: survival(model, D[:1]),
        lambda: model.contrast("arm", D),
        lambda: model.hazard_ratio("age", at=(60, 70)),
    ):
        with pytest.raises(InputError, match="is not the column 'age'"):
            call()
    with warnings.catch_warnings():
        warnings.simplefilter("error", PHTestsWarning)
        found = survival(model, D.assign(age=np.log(D["age"]))[:3])
    assert found == approx(survival(fitted("np.log(age) + arm"), D[:3]))


def test_values_that_could_be_on_either_scale_warn():
    with pytest.warns(PHTestsWarning, match="taken to be on the model's scale"):
        survival(fitted([D["age"] - 1]), pd.DataFrame({"age": [60.0]}))


def test_the_frame_before_dropna_serves_after_remove_data():
    model = FlexibleCox().fit_model(CoxPHFitter().fit(D.dropna(), "time", "event", formula="gaps + arm"), D)
    before = model.contrast("arm", D, tau=1).summary
    pd.testing.assert_frame_equal(model.remove_data().contrast("arm", D, tau=1).summary, before)


def test_a_threshold_takes_flags_as_values():
    model = fitted("I(age > 70) + arm")
    assert ratio(model, "I(age > 70)", at=(0, 1)) == approx(np.exp(model.params_["I(age > 70)"]))
    flags, ages = (model.contrast("I(age > 70)", D, values=v).summary["estimate"] for v in ([False, True], [60, 80]))
    assert flags.tolist() == approx(ages.tolist())
    with pytest.warns(PHTestsWarning, match="one effect"):
        model.hazard_ratio("age", at=(50, 60))
