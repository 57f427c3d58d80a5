"""Each sign of faulty data is given for the fault, and not for the sound study that resembles it."""

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_stanford_heart_transplants

import phtests
from phtests.cox._causes.suspicions import find_suspicions
from phtests.cox._design.reading import read_cox
from phtests.cox._likelihood.maximum import maximise

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")


def suspicions(data, covariates, entry=None):
    with np.errstate(all="ignore"):
        rows = read_cox("time", "event", covariates, None, entry, None, None, data)
        return find_suspicions(maximise(rows, "efron", limits=True), margin=1.25)


def said(*arguments):
    return " ".join(suspicion.warning for suspicion in suspicions(*arguments))


def followed(life, end, **columns):
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, **columns})


def cohort(n=200):
    rng = np.random.default_rng(0)
    z, arm = rng.normal(60, 10, n), rng.integers(2, size=n)
    return followed(np.ceil(rng.exponential(40, n) * np.exp((60 - z) / 20)), rng.integers(5, 90, n), z=z, arm=arm)


def split(data, cuts):
    edges = np.r_[0, cuts, np.inf]
    rows = data.merge(pd.DataFrame({"start": edges[:-1], "end": edges[1:]}), how="cross").query("start < time")
    return rows.assign(event=rows["event"] & (rows["time"] <= rows["end"]), time=np.minimum(rows["time"], rows["end"]))


PRODUCTS = {
    "plain": lambda d: d["z"] * d["time"],
    "centred": lambda d: (d["z"] - d["z"].mean()) * (d["time"] - d["time"].mean()),
    "logarithm": lambda d: ((d["z"] - 60) * np.log(d["time"])).round(2),
    "binary": lambda d: (d["arm"] - 0.5) * d["time"],
}


@pytest.mark.parametrize("cuts", [[], [20, 50]])
@pytest.mark.parametrize("product", PRODUCTS)
def test_a_covariate_times_the_rows_own_exit(product, cuts):
    rows = split(cohort(), cuts).assign(product=PRODUCTS[product])
    (suspicion,) = suspicions(rows, ["z", "arm", "product"], "start")
    factor = "arm" if product == "binary" else "z"
    assert suspicion.invalidates and f"product looks made from the outcome: it is {factor} times" in suspicion.warning


def test_the_stanford_data_with_age_times_stop():
    rows = load_stanford_heart_transplants().assign(time=lambda d: d["stop"], product=lambda d: d["age"] * d["stop"])
    assert "it is age times" in said(rows, ["age", "transplant", "product"], "start")


@pytest.mark.parametrize("product", PRODUCTS)
def test_the_same_product_is_sound_in_rows_cut_at_every_event_time(product):
    data = cohort()
    rows = split(data, np.unique(data["time"][data["event"]])).assign(product=PRODUCTS[product])
    assert not said(rows, ["z", "arm", "product"], "start")


@pytest.mark.parametrize("cuts", [[20, 50, 90], np.arange(2, 92, 2)])
@pytest.mark.parametrize("edge", ["start", "end"])
def test_a_product_with_a_planned_time_is_sound(edge, cuts):
    rows = split(cohort(), cuts).assign(product=lambda d: d["z"] * d[edge])
    assert not said(rows, ["z", "product"], "start")


@pytest.mark.parametrize("unit", [1, 365.25])
def test_age_as_time_without_entry(unit):
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 80, 400)
    data = followed(age + rng.exponential(15, 400).clip(max=30), age + 8, age=age, x=rng.normal(size=400))
    data[["time", "age"]] *= unit
    (suspicion,) = suspicions(data, ["x", "age"])
    assert "entry=" in suspicion.warning and not suspicion.invalidates
    assert not said(data, ["x"], "age")


def test_wear_with_a_planned_end_is_not_age():
    rng = np.random.default_rng(0)
    assert not said(followed(70 * rng.weibull(8, 300), 80, x=rng.normal(size=300)), ["x"])


@pytest.mark.parametrize(("log_ratios", "is_suggested"), [([0, 1, 0.2], True), ([0, 0.5, 1], False)])
def test_a_category_coded_as_numbers(log_ratios, is_suggested):
    rng = np.random.default_rng(0)
    site = rng.integers(3, size=600)
    data = followed(rng.exponential(size=600) / np.exp(log_ratios)[site], 2, site=site)
    assert ("C(site)" in said(data, ["site"])) == is_suggested
    assert not said(data, "C(site)")


def test_early_protection_is_seldom_taken_for_immortal_time():
    """A hazard ratio of 0.05 for 60 days, and of 0.6 after. Nobody is censored early."""
    arm, alarms = np.arange(6000) % 2, 0
    early, late = 3e-4 * np.where(arm, 0.05, 1), 3e-4 * np.where(arm, 0.6, 1)
    for seed in range(30):
        draw = np.random.default_rng(seed).exponential(size=6000)
        life = np.where(draw < 60 * early, draw / early, 60 + (draw - 60 * early) / late)
        alarms += bool(said(followed(np.ceil(life), 365, arm=arm), ["arm"]))
    assert alarms <= 3


def test_a_lock_in_is_told_from_immortal_time_by_its_censoring():
    rng = np.random.default_rng(0)
    chosen, life, end = rng.random(1000) < 0.4, rng.exponential(30, 1000), rng.uniform(0, 60, 1000)
    assert not said(followed(life + 12 * chosen, end, contract=chosen), ["contract"])
    data = followed(life, end).assign(responder=lambda d: chosen & (d["time"] > 4))
    for rows, entry in [(data, None), (split(data, [2, 10]), "start")]:
        text = said(rows, ["responder"], entry)
        assert "immortal time" in text and "the protection is real" in text


def test_the_warning_reaches_the_user_and_the_report():
    data = cohort().assign(product=PRODUCTS["centred"])
    model = phtests.FlexibleCox().fit("time", "event", ["z", "product"], data=data)
    with pytest.warns(phtests.PHTestsWarning, match="product looks made from the outcome"):
        report = phtests.check(model, data, n_resamples=99, random_state=0)
    assert any("made from the outcome" in note for note in report.notes)
