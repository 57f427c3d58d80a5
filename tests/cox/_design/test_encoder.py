"""From a user's row to the design: thresholds, summaries, dtypes and names."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from pytest import approx
from support import FEW, observed, patients, ratio, survival

import phtests
from phtests import FlexibleCox, InputError


def fitted(covariates, d=None, **extras):
    return FlexibleCox().fit("time", "event", covariates, data=patients() if d is None else d, **extras)


def checked(formula, d):
    return phtests.check(CoxPHFitter().fit(d, "time", "event", formula=formula), d, **FEW)


def passing(effect):
    rng = np.random.default_rng(1)
    x = pd.DataFrame({"age": rng.normal(60, 10, 1200).round(1), "arm": rng.integers(2, size=1200)})
    return observed(rng, x, effect(x["age"]), 0 * x["age"])


@pytest.mark.parametrize("formula", ["I(age > 75)", "age + I(age > 75)"])
def test_a_threshold_is_compared_across_itself(formula):
    model = fitted(formula)
    assert ratio(model, "I(age > 75)") == approx(np.exp(model.params_["I(age > 75)"]))


def test_a_hinge_beyond_the_quartiles_is_compared_where_it_rises():
    model = fitted("np.maximum(age - 72, 0)")
    assert abs(np.log(ratio(model, "age"))) > abs(model.params_.iloc[0])
    assert "one unit" not in fitted("age + np.maximum(age - 72, 0)").hazard_ratio("age").columns.name


def test_check_sizes_a_threshold_as_it_does_the_same_column():
    d = passing(lambda age: 1.6 * (age > 70))
    written, made = checked("I(age > 70) + arm", d), checked("old + arm", d.assign(old=d["age"] > 70))
    ours, theirs = written.findings["I(age > 70)"], made.findings["old"]
    assert (ours.size, ours.survival_gap) == approx((theirs.size, theirs.survival_gap))
    assert ours.size > 3


@pytest.mark.parametrize(
    ("summarising", "column"),
    [
        ("I(age - age.mean())", lambda age: age - age.mean()),
        ("I((age - age.min()) / (age.max() - age.min()))", lambda age: (age - age.min()) / np.ptp(age)),
        ("I(age > np.median(age))", lambda age: age > age.median()),
        ("np.clip(age, *np.quantile(age, [0.1, 0.9]))", lambda age: age.clip(*age.quantile([0.1, 0.9]))),
        ("I(`age` / `age`.std() * arm)", None),
    ],
)
def test_a_summary_keeps_its_training_value(summarising, column):
    d = patients()
    d["made"] = d["age"] / d["age"].std() * d["arm"] if column is None else column(d["age"])
    for model in (
        fitted(summarising),
        FlexibleCox().fit_model(CoxPHFitter().fit(d, "time", "event", formula=summarising), d),
    ):
        assert survival(model, d[:2]) == approx(survival(fitted(["made"], d), d[:2]))


def test_a_rank_is_checked_but_not_predicted():
    d = passing(lambda age: 0.06 * (age - 60))
    report = checked("I(age.rank()) + arm", d)
    assert report.findings["I(age.rank())"].size == approx(
        checked("r + arm", d.assign(r=d["age"].rank())).findings["r"].size
    )
    with pytest.raises(InputError, match=r"center\(\) or scale\(\)"):
        survival(report.repair(), d[:3])


@pytest.mark.parametrize("formula", ["C(flag) + C(arm)", "flag + arm", "I(~flag) + I(arm * 100 * 100)"])
@pytest.mark.parametrize("trained", [bool, object])
@pytest.mark.parametrize("dtype", [bool, object, "category", "int8", float, "Int64"])
def test_flags_mean_the_same_in_any_dtype(formula, trained, dtype):
    d = patients().astype({"flag": trained})
    model, other = fitted(formula, d), patients()[:9].astype({"flag": dtype, "arm": dtype})
    assert survival(model, other) == approx(survival(model, d[:9]))


def test_ordered_categories_keep_their_order():
    d = patients()
    d["grade"] = pd.Categorical.from_codes(d["stage"], ["none", "mild", "bad", "worse", "dire"], ordered=True)
    expected = survival(fitted(["high", "age"], d.assign(high=d["stage"] > 2)), d.assign(high=d["stage"] > 2)[:9])
    for model in (fitted("I(grade > 'bad') + age", d), checked("I(grade > 'bad') + age", d).repair()):
        assert survival(model, d[:9].astype({"grade": str})) == approx(expected, rel=0.01)
