import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import FOLDER, load

import phtests
from phtests import FlexibleCox, InputError, PHTestsWarning
from phtests.cox._model.training_rows import likelihood_of
from phtests.cox._scores.grid import TimeGrid
from phtests.cox._scores.paths import _UnitMultipliers

R = json.loads((FOLDER / "answers.json").read_text())
MGUS, TIMES, COLUMNS = load("mgus"), [24, 100, 200], ["age", "hgb", "group"]
APART = MGUS.assign(time=MGUS["time"] + 0.5 * (MGUS["code"] == 0))  # no censoring ties with an event


def fit(data=MGUS, roles=None, cause=2, **options):
    model = FlexibleCox(hazard="subdistribution", **options)
    return model.fit("time", "code", COLUMNS, cause=cause, data=data, **roles or {})


def expanded(data, cause):
    """A start-stop row for each subject and event time, with the weights written out."""
    time, code, parts = data["time"].to_numpy(), data["code"].to_numpy(), []

    def followed(until):
        lost = np.unique(time[(code == 0) & (time < until)])
        return np.prod(
            [1 - np.sum((time == u) & (code == 0)) / np.sum((time > u) | ((time == u) & (code == 0))) for u in lost]
        )

    own = np.array([followed(t) for t in time])
    for t in np.unique(time[code == cause]):
        weight = np.where(time >= t, 1.0, np.where((code != 0) & (code != cause), followed(t) / own, 0.0))
        parts.append(data.assign(start=t - 1e-3, stop=t, failed=(time == t) & (code == cause), wt=weight)[weight > 0])
    return pd.concat(parts, ignore_index=True)


def test_equals_crr():
    model = fit(APART, ties="breslow")
    assert_allclose(model.params_, R["crr"]["plain"]["coef"], rtol=1e-6)
    assert_allclose(model.standard_errors_, R["crr"]["plain"]["se"], rtol=1e-6)
    assert_allclose(model.predict_incidence(APART.iloc[[0, 59, 84]], TIMES), R["crr"]["incidence"], rtol=1e-6)
    changing = fit(APART, ties="breslow", time_varying={"hgb": np.log})
    assert_allclose(changing.params_.iloc[[0, 1, 3, 2]], R["crr"]["log"]["coef"], rtol=1e-6)
    assert_allclose(changing.standard_errors_.iloc[[0, 1, 3, 2]], R["crr"]["log"]["se"], rtol=1e-6)


@pytest.mark.parametrize("name", ["efron", "breslow", "strata"])
def test_equals_finegray(name):
    model = fit(roles={"strata": "stratum"}) if name == "strata" else fit(ties=name)
    assert_allclose(model.params_, R["finegray"][name], rtol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "grouped"])
@pytest.mark.parametrize("cause", [1, 2])
def test_equals_the_weighted_rows(ties, cause):
    data = MGUS.assign(time=np.ceil(MGUS["time"] / 24))
    options = {"ties": ties, "time_varying": {"age": [3]}}
    long = FlexibleCox(**options).fit(
        "stop", "failed", COLUMNS, entry="start", sample_weight="wt", data=expanded(data, cause)
    )
    model = fit(data, cause=cause, **options)
    assert_allclose(model.params_, long.params_, rtol=1e-6)
    assert_allclose(model.predict_cumulative_hazard(data[:3]), long.predict_cumulative_hazard(data[:3]), rtol=1e-6)
    assert model.score(data) * len(data) == pytest.approx(model.log_likelihood_)


def test_strata_without_events_or_without_competing_events():
    data = MGUS.assign(time=np.ceil(MGUS["time"] / 24), part=MGUS.index % 4)
    data = data.assign(code=data["code"].mask((data["part"] == data["code"]) & (data["part"] > 0), 0))
    rows = pd.concat([expanded(own, 1) for part, own in data.groupby("part") if part != 1], ignore_index=True)
    roles, options = {"strata": "part"}, {"time_varying": {"age": np.log}}
    long = FlexibleCox(**options).fit("stop", "failed", COLUMNS, entry="start", sample_weight="wt", data=rows, **roles)
    assert_allclose(fit(data, roles, cause=1, **options).params_, long.params_, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"time_varying": {"age": "spline"}}, {"ties": "grouped"}])
def test_blocks_and_paths_agree_with_the_whole(options):
    model = fit(roles={"strata": "stratum", "cluster": "family", "sample_weight": "w"}, cause=1, **options)
    likelihood = likelihood_of(model._model, model._rows)
    grid = TimeGrid(likelihood, 10)
    assert_allclose(grid.information.sum(axis=0), likelihood.block_information.sum(axis=0), atol=1e-8)
    drawn = _UnitMultipliers(grid).draw(np.random.default_rng(0), 1).sum(axis=0)[:, 0]
    score_residuals = likelihood.column_influence
    assert_allclose(
        drawn, score_residuals @ np.random.default_rng(0).standard_normal(score_residuals.shape[1]), rtol=1e-7
    )


def test_weights_are_repeated_rows_in_any_order():
    data = MGUS.assign(n=1 + MGUS.index % 3)
    repeated = data.loc[data.index.repeat(data["n"])].sample(frac=1, random_state=0)
    first, second = fit(data, {"sample_weight": "n"}, ties="breslow"), fit(repeated, ties="breslow")
    assert_allclose(first.summary, second.summary, rtol=1e-6)
    assert_allclose(first.incidence_intervals(data[:2], TIMES), second.incidence_intervals(data[:2], TIMES), rtol=1e-6)


def test_without_competing_events_it_is_the_cox_model():
    data = MGUS.assign(code=MGUS["code"].replace(1, 0), row=MGUS.index)
    cox = FlexibleCox().fit("time", "code", COLUMNS, cause=2, cluster="row", data=data)
    assert_allclose(fit(data).summary, cox.summary)


def test_contrast_is_of_incidence():
    model = fit(time_varying={"group": "spline"}, smoothing="auto")
    table = model.contrast("group", MGUS, times=[100], tau=100).summary.set_index(["measure", "value"])["estimate"]
    curve = model.predict_incidence(MGUS.assign(group=1), np.arange(101)).mean(axis=1)
    assert_allclose(table[[("incidence", 1), ("time lost", 1)]], [curve[100], curve.iloc[:100].sum()])


def reversing(n=1500):
    """The effect of x on the subdistribution hazard is 1 up to time 0.5, and −0.5 after it."""
    rng = np.random.default_rng(3)
    x, z, unit = rng.integers(2, size=n), rng.normal(size=n), rng.exponential(size=n)
    early, late = 0.4 * np.exp(x + 0.3 * z), 0.4 * np.exp(-0.5 * x + 0.3 * z)
    life = np.where(unit < early / 2, unit / early, 0.5 + (unit - early / 2) / late)
    code, end = np.where(life < 2, 1, 2), rng.uniform(0, 4, n)
    life = np.where(code == 1, life, rng.exponential(size=n))
    return pd.DataFrame({"time": np.minimum(life, end), "code": code * (life <= end), "x": x, "z": z})


def test_check_and_repair():
    data = reversing()
    model = FlexibleCox(hazard="subdistribution").fit("time", "code", ["x", "z"], cause=1, data=data)
    report = phtests.check(model, data, random_state=0, n_resamples=199)
    assert report.violations == ["x"] and "incidence" in report.causes[0].description
    assert "survival to" not in report._text() and "CoxPHFitter" not in report.findings["x"].code
    repaired = report.repair()
    assert_allclose(np.log(repaired.hazard_ratio("x", [0.25, 1.2])["hazard_ratio"]), [1, -0.5], atol=0.3)
    assert_allclose(clone(repaired).fit_model(model, data).params_, repaired.params_, atol=1e-4)
    exec(report.findings["x"].code, namespace := {"model": model, "data": data})
    assert namespace["repaired"].hazard == "subdistribution"
    assert report.influence().shape == (len(data), 2)
    curves = report.curves("fit", "z")
    assert (curves["observed"] - curves["predicted"]).abs().max() < 0.08
    with pytest.raises(InputError, match="Fine-Gray"):
        report.validate()


@pytest.mark.parametrize(
    "test",
    [phtests.SchoenfeldTest(), phtests.FunctionalFormTest(), phtests.ScoreProcessTest(n_resamples=99, random_state=0)],
)
def test_the_tests_keep_the_hazard(test):
    model = fit()
    result = clone(test).fit_model(model, MGUS).result_
    assert result.variance == "sandwich" and any("Fine and Gray" in note for note in result.notes)
    bare = pickle.loads(pickle.dumps(model)).remove_data()
    for own in (model, bare):
        again = clone(test).fit_model(own, MGUS.sample(frac=1, random_state=0)).result_
        assert_allclose([again.statistic, again.p_value], [result.statistic, result.p_value])


def test_censoring_that_depends_on_a_covariate_is_warned_of():
    data = reversing()
    end = np.random.default_rng(0).exponential(np.where(data["x"], 0.7, 5))
    data = data.assign(code=data["code"] * (data["time"] <= end), time=np.minimum(data["time"], end))
    with pytest.warns(PHTestsWarning, match="Censoring depends on the covariates, most on 'x'"):
        FlexibleCox(hazard="subdistribution").fit("time", "code", ["x", "z"], cause=1, data=data)
    model = FlexibleCox(hazard="subdistribution").fit("time", "code", ["z"], strata="x", cause=1, data=data)
    assert not any("Censoring" in note for note in model.notes_)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(roles={"entry": "entry"}), "takes no entry"),
        (lambda: fit(MGUS.assign(code=MGUS["code"] > 0), cause=None), "cause= in fit"),
        (lambda: fit().predict_survival_function(MGUS), "predict_incidence"),
        (lambda: fit().predict_cumulative_hazard(MGUS, conditional_after=3), "CompetingRisks"),
        (lambda: FlexibleCox().fit_model(fit(), MGUS), "hazard='subdistribution' here too"),
        (lambda: phtests.model_frame(fit(), MGUS), "lifelines cannot fit"),
        (lambda: phtests.SchoenfeldTest().fit_model(fit(), MGUS.assign(code=MGUS["code"].replace(1, 0))), "competing"),
        (lambda: FlexibleCox().fit("time", "code", COLUMNS, cause=1, data=MGUS).predict_incidence(MGUS), "hazard="),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()
