import json
import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from support import FOLDER, load

from phtests import CompetingRisks, FlexibleCox, InputError
from phtests.cox._model import time_grid

R = json.loads((FOLDER / "answers.json").read_text())["causes"]
MGUS, TIMES, COLUMNS = load("mgus"), [24, 100, 200], ["age", "hgb", "group"]
NEW = MGUS.iloc[[0, 59, 84]]
CHANGING = {"time_varying": {"group": "spline", "age": [50]}, "nonlinear": ["age"], "smoothing": "auto"}


def fit(cause, columns=COLUMNS, options=None, data=MGUS, **roles):
    return FlexibleCox(**options or {}).fit("time", "code", columns, cause=cause, data=data, **roles)


def both(options=None, **roles):
    return CompetingRisks({cause: fit(cause, options=options, **roles) for cause in (1, 2)})


def joined(name):
    if name != "strata":
        return both({"ties": name})
    breslow = {"ties": "breslow"}
    return CompetingRisks(
        {1: fit(1, ["age", "group"], breslow), 2: fit(2, ["hgb", "group"], breslow, strata="stratum")}
    )


@pytest.mark.parametrize(("name", "slack"), [("breslow", 1e-6), ("strata", 1e-6), ("efron", 0.015)])
def test_equals_csc_and_ate(name, slack):
    """riskRegression takes Efron's step as a chance, which overstates it."""
    model, expected = joined(name), R[name]
    for cause, curves in zip((1, 2), expected["incidence"], strict=True):
        assert_allclose(model.predict_incidence(NEW, TIMES, cause=cause).T, curves, atol=slack)
    table = model.contrast("group", MGUS, cause=2, times=TIMES).summary.set_index("measure")
    assert_allclose(table.loc["incidence", "estimate"], expected["mean"], atol=slack)
    difference = table.loc["incidence difference"]
    assert_allclose(difference["estimate"], expected["difference"], atol=slack)
    # R's errors come from influence functions, and ours from the models.
    assert_allclose((difference["upper"] - difference["lower"]) / 3.92, expected["error"], rtol=0.1)


def test_sandwich_errors_equal_those_of_ate():
    data = MGUS.assign(row=MGUS.index, time=MGUS["time"] + (MGUS.index + 1) / 1000)
    model = both({"ties": "breslow"}, data=data, cluster="row")
    table = model.contrast("group", data, cause=2, times=TIMES).summary.set_index("measure").loc["incidence difference"]
    assert_allclose((table["upper"] - table["lower"]) / 3.92, R["untied"]["error"], rtol=0.02)


@pytest.mark.parametrize("ties", ["efron", "breslow", "grouped"])
def test_the_curves_add_up_to_one(ties):
    model, rows = both(CHANGING | {"ties": ties}, strata="stratum"), pd.concat([MGUS[:20], NEW.assign(hgb=-40)])
    for after in (None, np.arange(23.0)):
        curves = [model.predict_incidence(rows, cause=k, conditional_after=after) for k in (1, 2)]
        survival = model.predict_survival_function(rows, conditional_after=after)
        assert_allclose(sum(curves) + survival, 1)
        assert all((np.diff(curve, axis=0) >= 0).all() for curve in curves) and (survival >= 0).all().all()


def test_conditional_incidence():
    model = both(CHANGING)
    curve, free = model.predict_incidence(NEW, [24, 100], cause=1), model.predict_survival_function(NEW, [24])
    found = model.predict_incidence(NEW, [76], cause=1, conditional_after=24)
    assert_allclose(found.iloc[0], (curve.loc[100] - curve.loc[24]) / free.iloc[0])


def test_slopes_are_those_of_the_estimates():
    """Each cluster's pull on the contrast is its slope in that cluster's weight, so a jackknife nearly matches."""
    data = MGUS.assign(part=MGUS.index % 40)
    options = {"time_varying": {"group": [60]}}

    def table(rows):
        model = both(options, data=rows, cluster="part", strata="stratum")
        return model.contrast("group", MGUS.iloc[[59]], cause=2, times=[100], tau=150).summary

    whole, left_out = table(data), np.array([table(data[data["part"] != k])["estimate"] for k in range(40)])
    assert_allclose((whole["upper"] - whole["lower"]) / 3.92, np.sqrt(39 * left_out.var(axis=0)), rtol=0.07)


def test_merged_windows_change_little(monkeypatch):
    data = MGUS.assign(time=MGUS["time"] + np.random.default_rng(0).random(len(MGUS)))
    model = both({"time_varying": {"group": [60]}}, data=data)
    exact = model.contrast("group", data, cause=1, times=TIMES, tau=200).summary.iloc[:, 3:]
    monkeypatch.setattr(time_grid, "EXACT_TIMES", 100)
    monkeypatch.setattr(time_grid, "MERGED_WINDOWS", 50)
    assert_allclose(model.contrast("group", data, cause=1, times=TIMES, tau=200).summary.iloc[:, 3:], exact, 0.02, 2e-3)


def test_time_lost_is_the_area():
    model = both(CHANGING)
    found = model.contrast("group", MGUS, cause=1, tau=100).summary.set_index(["measure", "value"])["estimate"]
    curve = model.predict_incidence(MGUS.assign(group=1), np.arange(100), cause=1)
    assert found["time lost", 1] == pytest.approx(curve.mean(axis=1).sum())


def test_a_term_may_be_a_stratum_or_absent_in_one_model():
    for other in (fit(1, ["age"], strata="group"), fit(1, ["age"])):
        model = CompetingRisks({1: other, 2: fit(2)})
        for cause in (1, 2):
            found = model.contrast("group", MGUS, cause=cause, times=[100], tau=100).summary["estimate"][:2]
            means = [model.predict_incidence(MGUS.assign(group=k), [100], cause=cause).mean(axis=None) for k in (0, 1)]
            assert_allclose(found, means)


def test_models_from_lifelines():
    frames = {k: MGUS[["time", *COLUMNS]].assign(code=MGUS["code"] == k) for k in (1, 2)}
    models = {k: CoxPHFitter().fit(frame, "time", "code") for k, frame in frames.items()}
    expected = both().predict_incidence(NEW, TIMES, cause=1)
    for data in (frames, MGUS):
        assert_allclose(CompetingRisks(models, data).predict_incidence(NEW, TIMES, cause=1), expected, rtol=1e-6)
    with pytest.raises(InputError, match="Pass the training frame"):
        CompetingRisks(models)


def test_it_is_stored_and_shown():
    model = both()
    contrast = model.contrast("group", MGUS, cause=2, tau=100)
    bare = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model)).remove_data()))
    pd.testing.assert_frame_equal(bare.contrast("group", MGUS, cause=2, tau=100).summary, contrast.summary)
    assert "time lost to cause 2 by 100" in repr(contrast) and contrast.to_dict()["cause"] == 2
    assert contrast.plot()[0].get_title() == "Standardised incidence of cause 2 by group"
    assert "Cause 2" in model._repr_html_() and model.summary.shape[0] == 6


THREE = MGUS.assign(code=MGUS["code"].mask((MGUS["code"] == 2) & (MGUS.index % 2 == 0), 3))


@pytest.mark.parametrize(
    ("models", "words"),
    [
        (lambda: {1: fit(1)}, "two or more"),
        (lambda: {1: fit(2), 2: fit(1)}, "fitted with cause=2"),
        (lambda: {1: fit(1), 2: FlexibleCox()}, "not fitted"),
        (lambda: {1: fit(1), 2: fit(2, data=MGUS[5:])}, "same subjects"),
        (lambda: {1: fit(1), 2: fit(2, options={"hazard": "subdistribution"})}, "Fine-Gray"),
        (lambda: {1: fit(1, data=THREE), 2: fit(2, data=THREE)}, "a model for every cause"),
        (lambda: {1: fit(1), 2: FlexibleCox().fit(MGUS["time"], MGUS["code"] > 0, MGUS[COLUMNS])}, "share events"),
    ],
)
def test_models_that_do_not_belong_together(models, words):
    with pytest.raises(InputError, match=words):
        CompetingRisks(models())


def test_other_refusals():
    with pytest.raises(InputError, match="cause=3 has no model"):
        both().predict_incidence(NEW, cause=3)
    with pytest.raises(InputError, match="same clusters"):
        CompetingRisks({1: fit(1), 2: fit(2, cluster="family")}).contrast("group", MGUS, cause=1)
    with pytest.raises(InputError, match="CompetingRisks"):
        fit(1).predict_median(NEW)


def test_a_term_may_be_a_stratum_in_every_model():
    """With no effect of age, each stratum's incidence is its own Aalen-Johansen curve."""
    flat = {"ties": "breslow", "penalizer": 1e8}
    model = CompetingRisks({k: fit(k, ["age"], flat, strata="group") for k in (1, 2)})
    table = model.contrast("group", MGUS, cause=2, times=[100], tau=100).summary
    for value, own in MGUS.groupby("group"):
        free, expected = 1.0, 0.0
        for time in np.unique(own["time"][own["time"] <= 100]):
            at_risk, codes = (own["time"] >= time).sum(), own["code"][own["time"] == time]
            expected += free * (codes == 2).sum() / at_risk
            free *= 1 - (codes > 0).sum() / at_risk
        assert table["estimate"][value] == pytest.approx(expected, rel=1e-6)
    turned = model.contrast("group", MGUS, cause=2, values=[1, 0], times=[100], tau=100).summary
    assert turned["upper"][2] == pytest.approx(-table["lower"][2])
    with pytest.raises(InputError, match="the strata of 'group' are 0, 1"):
        model.contrast("group", MGUS, cause=2, values=[0, 7])


def test_errors_offer_only_what_it_takes():
    with pytest.raises(InputError, match="Fit it with strata= the name of a column"):
        both(strata=MGUS["stratum"].to_numpy()).predict_incidence(NEW, TIMES, cause=1)
    with pytest.raises(InputError, match=r"Add 'stratum'\.$"):
        both(strata="stratum").predict_incidence(NEW[COLUMNS], TIMES, cause=1)
    with pytest.raises(InputError, match="Choose from 'age', 'hgb'"):
        CompetingRisks({1: fit(1, ["age"]), 2: fit(2, ["hgb"])}).contrast("size", MGUS, cause=1)
    first = CoxPHFitter().fit(MGUS[["time", "age"]].assign(code=MGUS["code"] == 1), "time", "code")
    with pytest.raises(InputError, match="no row of data has that code in 'code'"):
        CompetingRisks({"relapse": first, "death": first}, MGUS)
    assert repr(CompetingRisks({k: fit(k) for k in np.array([1, 2])})) == "<Competing risks: causes 1, 2>"


@pytest.mark.parametrize("weights", [None, "count"])
def test_a_cause_without_a_model_is_noticed_in_every_form(weights):
    data = THREE[["time", "code", "age"]].assign(**{weights: 1 + THREE.index % 3} if weights else {})
    ours = {k: fit(k, ["age"], data=data, sample_weight=weights).remove_data() for k in (1, 2, 3)}
    theirs = {
        k: CoxPHFitter().fit(data.assign(code=data["code"] == k), "time", "code", weights_col=weights) for k in ours
    }
    for models in (ours, theirs):
        with pytest.raises(InputError, match="a model for every cause"):
            CompetingRisks({k: models[k] for k in (1, 2)}, data)
    curves = [CompetingRisks(one, data[::-1]).predict_incidence(NEW, TIMES, cause=3) for one in (ours, theirs)]
    assert_allclose(*curves, rtol=1e-5)


def test_lifelines_models_contrast_after_remove_data():
    data = load("mgus")
    models = {k: CoxPHFitter().fit(data.assign(code=data["code"] == k), "time", "code", formula="age") for k in (1, 2)}
    risks = CompetingRisks(models, data)
    before = risks.contrast("age", data, cause=1, times=[100]).summary
    pd.testing.assert_frame_equal(risks.remove_data().contrast("age", data, cause=1, times=[100]).summary, before)


@pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")
def test_causes_with_equal_counts_at_every_time_do_not_share_events():
    data = pd.DataFrame({"time": np.repeat([1, 2, 3], 6), "code": [1, 2, 0, 2, 1, 0] * 3, "x": np.sin(np.arange(18))})
    coded = {k: FlexibleCox().fit("time", "code", ["x"], cause=k, data=data) for k in (1, 2)}
    flagged = {k: FlexibleCox().fit("time", data["code"] == k, ["x"], data=data) for k in (1, 2)}
    assert_allclose(*(CompetingRisks(models).predict_incidence(data, [2], cause=1) for models in (coded, flagged)))
    with pytest.raises(InputError, match="share events"):
        CompetingRisks({1: flagged[1], 2: flagged[1]})
