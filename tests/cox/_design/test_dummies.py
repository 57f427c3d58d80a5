import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import FEW, observed, patients, ratio, survival

import phtests
from phtests import FlexibleCox, InputError


def fitted(d, **options):
    return FlexibleCox(**options).fit("time", "event", list(d.columns.drop(["time", "event"])), data=d)


def coded(**options):
    return pd.get_dummies(patients()[["time", "event", "age", "flag", "site"]], **{"drop_first": True} | options)


@pytest.mark.parametrize("options", [{}, {"prefix": "", "prefix_sep": ""}, {"prefix_sep": "="}, {"dtype": float}])
def test_a_contrast_on_one_dummy_is_that_of_its_level(options):
    d, whole = coded(**options), FlexibleCox().fit("time", "event", ["age", "flag", "site"], data=patients())
    expected = whole.contrast("site", patients(), values=["a", "c"], tau=1).summary["estimate"]
    assert fitted(d).contrast(d.columns[-1], d, tau=1).summary["estimate"].tolist() == approx(expected.tolist())


def test_a_complete_set_has_no_row_outside_it():
    model = fitted(d := coded(drop_first=False), penalizer=0.01)
    assert ratio(model, "site_c") == approx(np.exp(model.params_["site_c"] - model.params_["site_a"]))
    with pytest.warns(phtests.PHTestsWarning, match="exactly one level"):
        survival(model, d[:5].assign(site_a=True, site_b=True))


def test_flags_that_overlap_are_no_set():
    d = patients()
    model = fitted(d[["time", "event"]].assign(had_a=d["flag"], had_b=d["arm"]))
    assert not any("dummies" in note for note in model.notes_)


def test_the_user_can_say_so():
    d = patients()[["time", "event", "age"]].assign(one=lambda d: d.index < 9, other=lambda d: d.index > 380)
    assert not any("dummies" in note for note in fitted(d).notes_)
    model = fitted(d, dummies={"kind": ["one", "other"]})
    assert model.hazard_ratio("kind", [1])["level"].tolist() == ["one", "other"]
    with pytest.raises(InputError, match="levels of one variable"):
        model.hazard_ratio("age", given={"one": 1, "other": 1})
    for option in (False, {"b": ["site_b"]}):
        assert not any("dummies" in note for note in fitted(coded(), dummies=option).notes_)


@pytest.mark.parametrize(
    ("option", "message"),
    [({"x": ["age", "site_b"]}, "zeros and ones"), ({"x": ["flag", "site_b"]}, "a 1 in two"), (["site_b"], "a dict")],
)
def test_bad_sets(option, message):
    with pytest.raises(InputError, match=message):
        fitted(coded(), dummies=option)


def test_only_the_dummies_that_change_are_violations():
    rng = np.random.default_rng(0)
    x = pd.get_dummies(pd.DataFrame({"site": rng.choice(list("abcd"), 1500)}), drop_first=True)
    d = observed(rng, x, 1.2 * x["site_c"], 0.0 * x["site_c"])
    report = phtests.check(fitted(d), d, **FEW)
    assert (report.violations, sorted(report.summary.index)) == (["site_c"], ["site_b", "site_c", "site_d"])
    assert list(report.repair().time_varying) == ["site"]


def test_a_dummy_that_is_a_stratum_leaves_its_level_in_a_contrast():
    d = coded(dtype=int)
    model = FlexibleCox().fit("time", "event", ["age", "site_c"], strata="site_b", data=d)
    found = model.contrast("site_c", d, times=[1], tau=1).summary["estimate"][:2]
    expected = [model.predict_survival_function(d.assign(site_b=0, site_c=c), [1]).mean(axis=None) for c in (0, 1)]
    assert found.tolist() == approx(expected)
    assert any("'site_b' is a stratum" in note for note in model.notes_)
    assert "site_c" in phtests.check(model, d, **FEW).summary.index
    with pytest.warns(phtests.PHTestsWarning, match="exactly one level"):
        survival(model, d[:5].assign(site_b=1, site_c=1))


def test_products_made_by_hand_follow_a_contrast():
    d = coded(dtype=int).assign(
        flag_x_b=lambda d: d.flag * d.site_b, flag_x_c=lambda d: d.flag * d.site_c, square=lambda d: d.age**2
    )
    model, whole = fitted(d), FlexibleCox().fit("time", "event", "age + I(age**2) + flag * site", data=patients())
    for term in ("site", "flag", "age"):
        ours, theirs = model.contrast(term, d, tau=1), whole.contrast(term, patients(), tau=1)
        assert ours.summary[["estimate", "lower"]].to_numpy() == approx(
            theirs.summary[["estimate", "lower"]].to_numpy()
        )
    assert not any("'flag_x'" in note for note in model.notes_)
    with pytest.warns(phtests.PHTestsWarning, match="holds them fixed"):
        model.hazard_ratio("site")


@pytest.mark.parametrize("levels", [("0.5", "0.75"), ("grade 2", "grade 3"), ("[1, 2)", "[2, 3)"), ("b", "c")])
def test_a_set_is_named_after_its_variable_and_its_levels_after_theirs(levels):
    columns = [f"my_site_{level}" for level in levels]
    model = fitted(coded().rename(columns=dict(zip(["site_b", "site_c"], columns, strict=True))))
    model = pickle.loads(pickle.dumps(model))
    for at in (("reference", columns[1]), ("reference", levels[1])):
        assert model.hazard_ratio("my_site", at=at).columns.name == f"my_site: {levels[1]} against the reference"
    assert model.hazard_ratio("my_site", [1])["level"].tolist() == columns


def test_a_dummy_of_a_complete_set_says_what_it_is_compared_with():
    model = fitted(d := coded(drop_first=False), penalizer=0.01)
    labels = [model.hazard_ratio(term).columns.name for term in ("site_a", "site_c")]
    assert labels == ["site: a against b", "site: c against a"]
    assert "This compares site a with b." in model.contrast("site_a", d, tau=1).notes


def test_flags_that_only_exclude_each_other_are_not_called_one_variable():
    d = patients()
    model = fitted(d[["time", "event"]].assign(young=d["age"] < 50, retired=d["age"] > 65))
    assert ["never 1 together" in note for note in model.notes_] == [True]


def rare_flags(first, second):
    d = patients()
    return d[["time", "event", "age"]].assign(**{first: d.index % 20 == 0, second: d.index % 20 == 1})


@pytest.mark.filterwarnings("error:.*dummies=")
@pytest.mark.parametrize("names", [("stroke", "cancer"), ("hx_stroke", "hx_cancer")])
def test_rare_flags_that_may_or_may_not_be_one_variable_warn_until_declared(names):
    d = rare_flags(*names)
    model = fitted(d)
    model.hazard_ratio(names[0]), model.contrast("age", d, tau=1)  # the same under either reading
    with pytest.warns(phtests.PHTestsWarning, match="dummies="):
        model.contrast(names[0], d, tau=1)
    for option, also in [(False, {}), ({"x": [names[0]]}, {}), ({"x": list(names)}, {names[1]: 0})]:
        found = fitted(d, dummies=option).contrast(names[0], d, times=[1]).summary["estimate"][1]
        assert found == approx(model.predict_survival_function(d.assign(**{names[0]: 1}, **also), [1]).mean(axis=None))


@pytest.mark.filterwarnings("error:.*dummies=")
def test_only_a_set_that_rests_on_names_warns_in_check():
    d = rare_flags("hx_stroke", "hx_cancer")
    with pytest.warns(phtests.PHTestsWarning, match="dummies={'hx': \\['hx_stroke', 'hx_cancer'\\]}"):
        phtests.check(fitted(d), d, **FEW)
    phtests.check(fitted(d), d, dummies={"hx": ["hx_stroke", "hx_cancer"]}, **FEW)
    phtests.check(fitted(d := coded()), d, **FEW).repair().contrast("site_c", d, tau=1)


@pytest.mark.parametrize("levels", ["ab", "abc"])
def test_a_dummy_for_every_level_is_checked_and_repaired_as_if_one_were_dropped(levels):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"site": rng.choice(list(levels), 800), "z": rng.normal(size=800)})
    raw, found = observed(rng, x, 1.5 * (x["site"] == "b"), -0.5 * (x["site"] == "b")), []
    for drop_first in (True, False):
        d = pd.get_dummies(raw, drop_first=drop_first)
        model = fitted(d, penalizer=1e-7)
        repair = phtests.check(model, d, **FEW).repair()
        assert repair.time_varying
        ratios = repair.hazard_ratio("site_b", [0.1, 1])[["hazard_ratio", "lower"]].to_numpy().ravel()
        contrast = repair.contrast("site_b", d, tau=1).summary[["estimate", "lower"]].to_numpy().ravel()
        found.append([phtests.SchoenfeldTest().fit_model(model, d).statistic_, *ratios, *contrast])
    assert found[1] == approx(found[0], rel=1e-3, abs=1e-4)


def test_a_dummy_for_every_level_keeps_the_risk_scores_spline():
    dropped, every = (fitted(coded(drop_first=first), together=[0.5], penalizer=1e-9) for first in (True, False))
    assert every.log_likelihood_ == approx(dropped.log_likelihood_)
    assert ratio(every, "site_c") == approx(ratio(dropped, "site_c"), rel=1e-4)
