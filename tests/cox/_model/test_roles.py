"""A column with two roles, such as a stratum that a formula reads, must change in both or be refused."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support import observed

import phtests
from phtests import CompetingRisks, FlexibleCox


def sites(late_slope=0.05, n=900):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"x": rng.normal(60, 10, n), "g": rng.integers(2, size=n)})
    risks = [(0.02 + slope * x["g"]) * (x["x"] - 60) - 0.5 * x["g"] for slope in (0.05, late_slope)]
    d = observed(rng, x, *risks)
    return d.assign(xg=d["x"] * d["g"], code=d["event"] * rng.choice([1, 1, 2], n))


def standardised(model, term, d, **options):
    return model.contrast(term, d, tau=0.5, **options).summary["estimate"][:2].to_numpy()


def test_a_stratum_that_the_formula_reads_has_no_hazard_ratio():
    d = sites(late_slope=-0.05)
    model = FlexibleCox().fit("time", "event", "x + x:g", strata="g", data=d)
    for call in (lambda: model.hazard_ratio("g"), lambda: model.contrast("g", d)):
        with pytest.raises(phtests.InputError, match="is a stratum"):
            call()
    assert (model.hazard_ratios()["term"] == "x").all()
    finding = phtests.check(model, d, n_resamples=199, random_state=0).findings["x:g"]
    assert "against 0" not in finding.description


@pytest.mark.parametrize("covariates", ["x + x:g", ["x", "xg"]])
def test_a_product_with_a_stratum_follows_either_factor(covariates):
    d = sites()
    model = FlexibleCox().fit("time", "event", covariates, strata="g", data=d)
    means = [model.predict_survival_function(d.assign(x=v, xg=v * d["g"]), [0.5]).to_numpy().mean() for v in (50, 70)]
    assert standardised(model, "x", d, values=[50, 70]) == approx(means, rel=1e-5)

    both = CompetingRisks(
        {k: FlexibleCox().fit("time", "code", covariates, strata="g", cause=k, data=d) for k in (1, 2)}
    )
    means = [both.predict_incidence(d.assign(g=v, xg=v * d["x"]), [0.5], cause=1).to_numpy().mean() for v in (0, 1)]
    assert standardised(both, "g", d, cause=1) == approx(means, rel=1e-5)


def test_a_covariate_that_is_also_the_offset_changes_in_both():
    d = sites().assign(dose=lambda d: (d["x"] - 60) / 20)
    model = FlexibleCox().fit("time", "event", ["dose"], offset="dose", data=d)
    means = [model.predict_survival_function(d.assign(dose=v), [0.5]).to_numpy().mean() for v in (-0.5, 0.5)]
    assert standardised(model, "dose", d, values=[-0.5, 0.5]) == approx(means, rel=1e-5)


def visits(whole=False, n=300):
    """Subjects who enter at their own times, with a row for each year and a value that changes."""
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=n), rng.integers(0, 3, n) if whole else rng.uniform(0, 1, n)
    life = rng.exponential(4 / np.exp(x))
    end = entry + np.minimum(np.ceil(life) if whole else life, 8)
    rows = [
        (k, start, min(start + 1, end[k]), life[k] < 8 and start + 1 >= end[k], x[k], rng.normal())
        for k in range(n)
        for start in np.cumsum([entry[k], *[1.0] * 8])
        if start < end[k] - 1e-9
    ]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x", "lab"])


def test_start_stop_rows_with_staggered_entry_are_averaged_over_subjects():
    def contrast(d, **extras):
        return FlexibleCox().fit("stop", "event", ["x", "lab"], entry="start", data=d, **extras).contrast("x", d, tau=5)

    assert contrast(visits()).summary["estimate"].to_numpy() == approx(
        contrast(visits(), cluster="id").summary["estimate"].to_numpy()
    )
    assert "300 subjects" in contrast(visits(whole=True)).notes[0]  # x tells them apart
    assert "300 subjects" in contrast(visits(whole=True), cluster="id").notes[0]


def piped(d, alpha=1e-9):
    rows = d[["x", "g"]], Surv.from_arrays(d["event"] == 1, d["time"])
    scaler = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough")
    return make_pipeline(scaler, CoxPHSurvivalAnalysis(alpha=alpha)).fit(*rows), rows


@pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")
def test_outlying_values_do_not_strengthen_the_ridge_on_one_scaled_column():
    d = sites()
    d.loc[:4, "x"] = 9999
    model = FlexibleCox(outlying={"x": (0, 120)}).fit_model(*piped(d, alpha=1))
    others = FlexibleCox().fit_model(*piped(d[5:], alpha=1))
    found, expected = (one.hazard_ratio("x", [1], at=(50, 70))["hazard_ratio"][0] for one in (model, others))
    assert found == approx(expected, rel=0.02)


@pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")
def test_a_pipeline_is_named_by_its_inputs_when_joined_and_takes_its_rows_when_pooled():
    d = sites()
    pipeline, rows = piped(d.assign(event=d["code"] == 1))
    first = FlexibleCox().fit_model(pipeline, rows)
    both = CompetingRisks({1: first, 2: FlexibleCox().fit("time", "code", ["x", "g"], cause=2, data=d)})
    with pytest.raises(phtests.InputError, match="pipeline's output"):
        both.contrast("standardscaler__x", d, cause=1)
    assert standardised(phtests.pool([first] * 3), "x", rows) == approx(standardised(first, "x", rows))


@pytest.mark.parametrize("smoothing", [None, "auto"])
def test_a_penalised_interaction_that_changes_does_not_depend_on_the_origin(smoothing):
    def ratios(shift):
        model = FlexibleCox({"x*g": [0.4]}, interactions=[("x", "g")], penalizer=0.01, smoothing=smoothing)
        model.fit("time", "event", ["x", "g"], data=sites(-0.05).assign(x=lambda d: d["x"] + shift))
        return model.hazard_ratio("g", [0.2, 1], given={"x": 70 + shift})["hazard_ratio"].to_numpy()

    assert ratios(2000) == approx(ratios(-60), rel=1e-4)
