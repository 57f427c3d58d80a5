import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index, k_fold_cross_validation
from numpy.testing import assert_allclose
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV
from sksurv import metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support import FOLDER, load

from phtests import FlexibleCox, InputError, PHTestsWarning, pool

R = json.loads((FOLDER / "answers.json").read_text())
LUNG, TIMES = load("lung"), [100, 365, 600]
NEW = LUNG.iloc[[0, 59, 84]]
SETTINGS = {
    "efron": ("efron", ["age", "sex"], {}),
    "breslow": ("breslow", ["age", "sex"], {}),
    "strata": ("efron", ["age"], {"strata": "sex"}),
    "weights": ("breslow", ["age", "sex"], {"sample_weight": "w"}),
    "entry": ("efron", ["age", "sex"], {"entry": "entry"}),
}
CHANGING = {"time_varying": {"sex": "spline", "age": [200]}, "nonlinear": ["age"], "smoothing": "auto"}


def fit(covariates=("age", "sex"), options=None, **roles):
    return FlexibleCox(**options or {}).fit("time", "event", list(covariates), data=LUNG, **roles)


@pytest.mark.parametrize("name", SETTINGS)
def test_equals_survfit(name):
    ties, covariates, roles = SETTINGS[name]
    model, expected = fit(covariates, {"ties": ties}, **roles), pd.DataFrame(R["single"][name])
    table = model.survival_intervals(NEW, TIMES)
    assert list(table) == ["subject", "time", "survival", "lower", "upper"]
    assert list(table["subject"]) == list(NEW.index.repeat(3))
    for column in ("survival", "lower", "upper"):
        assert_allclose(table[column], np.ravel(expected[column].tolist()), rtol=1e-6)
    later = model.predict_survival_function(NEW, [100, 300], conditional_after=200.5)
    assert_allclose(later.T, expected["later"].tolist(), rtol=1e-6)
    assert_allclose(
        np.c_[model.predict_percentile(NEW, 0.75), model.predict_median(NEW)], expected["quantiles"].tolist()
    )


def test_intervals_with_periods_equal_survfit():
    table = fit(options={"time_varying": {"sex": [250]}}).survival_intervals(
        pd.DataFrame({"age": [60], "sex": 2}), TIMES
    )
    assert_allclose(table[["survival", "lower", "upper"]], pd.DataFrame(R["periods"]), rtol=1e-6)


@pytest.mark.parametrize("roles", [{}, {"cluster": "inst"}, {"sample_weight": "fraction", "strata": "ecog"}])
@pytest.mark.parametrize("ties", ["efron", "grouped"])
def test_intervals_are_those_of_a_population_of_one(roles, ties):
    model = fit(options=CHANGING | {"ties": ties}, **roles)
    table = model.survival_intervals(NEW, TIMES).set_index("subject")
    for label, row in NEW.iterrows():
        summary = model.contrast("sex", NEW.loc[[label]], times=TIMES).summary
        own = summary[(summary["measure"] == "survival") & (summary["value"] == row["sex"])]
        assert_allclose(
            table.loc[label, ["survival", "lower", "upper"]], own[["estimate", "lower", "upper"]], rtol=1e-4
        )


def test_intervals_need_the_rows():
    model = fit()
    expected, bare = model.survival_intervals(NEW, TIMES), pickle.loads(pickle.dumps(model)).remove_data()
    with pytest.raises(InputError, match="Pass them as data="):
        bare.survival_intervals(NEW, TIMES)
    pd.testing.assert_frame_equal(bare.survival_intervals(NEW, TIMES, data=LUNG[::-1]), expected)


def test_a_level_without_events_has_no_limits():
    data = LUNG.assign(rare=(LUNG["event"] == 0) & (LUNG.index % 9 == 0))
    model = FlexibleCox().fit("time", "event", ["age", "rare"], data=data)
    with pytest.warns(PHTestsWarning, match="For 1 of 2 rows the limits are 0 and 1"):
        table = model.survival_intervals(pd.DataFrame({"age": 60, "rare": [False, True]}), [365])
    assert table["lower"][0] > 0.3 and table.loc[1, ["lower", "upper"]].tolist() == [0, 1]


@pytest.mark.parametrize("p", [0.9, 0.5, 0.1])
def test_percentiles_are_read_off_the_curves(p):
    model, rows = fit(options=CHANGING, strata="ecog"), LUNG[:40].assign(lasted=np.arange(40) * 7.0)
    curves = model.predict_survival_function(rows)
    for label, found in model.predict_percentile(rows, p, conditional_after="lasted").items():
        start, curve = rows.loc[label, "lasted"], curves[label]
        below = curve.index[curve <= p * (curve[:start].iloc[-1] if start >= curve.index[0] else 1)]
        assert found == (below[0] - start if len(below) else np.inf)


def test_medians_equal_those_of_lifelines():
    cox = CoxPHFitter().fit(LUNG, "time", "event", formula="age + sex")
    assert_allclose(fit(options={"ties": "efron"}).predict_median(NEW), cox.predict_median(NEW), atol=3)


def test_along_equals_survfit():
    model = FlexibleCox().fit("time", "event", ["age", "transplant"], entry="start", data=load("heart"))
    path = pd.DataFrame({"who": "a", "from": [50, 0], "to": [1000, 50], "age": -5, "transplant": [1, 0]})
    assert_allclose(model.predict_along(path, "who", "from", "to", [30, 100, 900])["a"], R["along"], rtol=1e-6)


def test_along_a_constant_path_and_a_late_one():
    model, rows = fit(options=CHANGING, strata="ecog"), NEW.assign(id=NEW.index)
    early, late = rows.assign(start=0, stop=180), rows.assign(start=180, stop=400)
    with pytest.warns(PHTestsWarning, match="3 of 3 subjects end before time 600"):
        found = model.predict_along(pd.concat([late, early]), "id", "start", "stop", TIMES)
    assert_allclose(found, model.predict_survival_function(NEW, TIMES))
    found = model.predict_along(late, "id", "start", "stop", [100, 380])
    assert_allclose(found, model.predict_survival_function(NEW, [0, 200], conditional_after=180))


@pytest.mark.parametrize(("start", "words"), [(60, "a gap for id 7"), (40, "an overlap"), (200, "stop must be after")])
def test_along_refuses_broken_paths(start, words):
    path = pd.DataFrame({"id": 7, "start": [0, start], "stop": [50, 100], "age": 60, "sex": 1})
    with pytest.raises(InputError, match=words):
        fit().predict_along(path, "id", "start", "stop")


def test_bad_arguments():
    with pytest.raises(InputError, match="p must be"):
        fit().predict_percentile(NEW, 50)
    with pytest.raises(InputError, match="conditional_after"):
        fit().predict_median(NEW, conditional_after=[1, 2])
    with pytest.raises(InputError, match="negative"):
        fit().predict_median(NEW, conditional_after=-1)
    with pytest.warns(PHTestsWarning, match="past the end of follow-up"):
        fit().predict_survival_function(NEW, [600], conditional_after=600)


X, Y = LUNG[["age", "sex"]].astype(float), Surv.from_arrays(LUNG["event"] == 1, LUNG["time"])


def test_predict_is_the_linear_predictor_or_the_mean_hazard():
    assert_allclose(FlexibleCox().fit(X, Y).predict(X), CoxPHSurvivalAnalysis(ties="efron").fit(X, Y).predict(X), 1e-5)
    model = fit(options=CHANGING)
    hazards = model.predict_cumulative_hazard(LUNG, model._model.training.percentiles).mean()
    assert np.ptp(model.predict(LUNG) - np.log(hazards)) < 1e-9


@pytest.mark.parametrize(
    ("scorer", "options"),
    [
        (metrics.as_concordance_index_ipcw_scorer, {"tau": 600}),
        (metrics.as_cumulative_dynamic_auc_scorer, {"times": TIMES}),
        (metrics.as_integrated_brier_score_scorer, {"times": TIMES}),
    ],
)
def test_the_scorers_of_scikit_survival(scorer, options):
    ours = scorer(FlexibleCox(ties="breslow", output="functions"), **options)
    assert_allclose(ours.fit(X, Y).score(X, Y), scorer(CoxPHSurvivalAnalysis(), **options).fit(X, Y).score(X, Y), 1e-6)
    grid = {"estimator__time_varying": [None, {"sex": "spline"}], "estimator__smoothing": ["auto"]}
    with warnings.catch_warnings(action="ignore"):
        search = GridSearchCV(
            ours.set_params(**dict.fromkeys(options, 300 if "tau" in options else [100, 300])),
            grid,
            cv=[(np.arange(len(X)), np.arange(0, len(X), 2))],
            error_score="raise",
        )
        assert np.isfinite(search.fit(X, Y).best_score_)


def test_permutation_importance():
    rows = X.assign(noise=np.random.default_rng(0).normal(size=len(X)))
    for model in (FlexibleCox(**CHANGING), metrics.as_concordance_index_ipcw_scorer(FlexibleCox(), tau=600)):
        means = permutation_importance(model.fit(rows, Y), rows, Y, random_state=0).importances_mean
        assert means.argmax() == 1


@pytest.mark.parametrize("method", ["log_likelihood", "concordance_index"])
def test_the_cross_validation_of_lifelines(method):
    frame = load("rossi")[["time", "event", "fin", "age", "prio"]]
    state = np.random.get_state()  # noqa: NPY002
    ours, theirs = k_fold_cross_validation([FlexibleCox(), CoxPHFitter()], frame, "time", "event", 3, method, seed=0)
    np.random.set_state(state)  # noqa: NPY002
    assert_allclose(ours, theirs, rtol=1e-4)


def test_concordance_with_strata():
    model = FlexibleCox().fit(
        LUNG[["time", "event", "age", "sex"]], duration_col="time", event_col="event", strata="sex"
    )
    expected = concordance_index(LUNG["time"], -model.predict(LUNG), LUNG["event"])
    assert model.score(LUNG, scoring_method="concordance_index") == pytest.approx(expected)


@pytest.mark.parametrize("start", [100.5, [0, 166, 300.5]])
def test_conditional_functions_jump_at_their_own_times(start):
    model, times = fit(options={"output": "functions"}), np.arange(0, 500, 0.5)
    curves = model.predict_survival_function(NEW, conditional_after=start)
    expected = model.predict_survival_function(NEW, times, conditional_after=start)
    assert_allclose(np.transpose([curve(times) for curve in curves]), expected)


def test_a_step_function_warns_as_a_frame_does():
    (curve,) = fit(options={"output": "functions"}).predict_survival_function(NEW[:1], conditional_after=500)
    with pytest.warns(PHTestsWarning, match="past the end of follow-up"):
        curve(LUNG["time"].max() - 499)
    with pytest.raises(InputError, match="missing"):
        curve([100, np.nan])


def test_warnings_name_what_was_passed():
    with pytest.warns(PHTestsWarning, match="^conditional_after runs past"):
        fit().predict_median(NEW, conditional_after=5000)
    with pytest.warns(PHTestsWarning, match=r"^conditional_after \+ times runs past"):
        fit().predict_survival_function(NEW, [900], conditional_after=500)
    with pytest.warns(PHTestsWarning, match="the stratum 2, which"):
        fit(["age"], strata="sex").predict_survival_function(LUNG, [1000])


@pytest.mark.parametrize("spared", [1, 2])
def test_a_contrast_blames_the_level_without_events_even_if_it_is_the_commonest(spared):
    data = LUNG.assign(event=LUNG["event"] * (LUNG["sex"] != spared))
    with pytest.warns(PHTestsWarning, match="infinite"):
        model = FlexibleCox().fit("time", "event", ["age", "sex"], data=data)
    with pytest.warns(PHTestsWarning, match=f"The effect of sex {spared} is infinite"):
        contrast = model.contrast("sex", data, times=[365])
    survival = contrast.summary.query("measure == 'survival'").set_index("value")
    assert np.isnan(survival["lower"][spared]) and survival["lower"][3 - spared] > 0
    assert contrast.plot_data.query(f"value == {spared}")[["lower", "upper"]].isna().all(axis=None)
    assert repr(contrast).endswith("(no interval)>")


@pytest.mark.parametrize(
    ("hazard", "cause", "available"),
    [
        ("cause-specific", None, {"survival", "contrast"}),
        ("cause-specific", 1, set()),
        ("subdistribution", 1, {"incidence", "contrast"}),
    ],
)
def test_a_model_has_only_the_methods_that_apply_to_it(hazard, cause, available):
    methods = {
        "survival": "predict_percentile predict_median predict_along survival_intervals",
        "incidence": "predict_incidence incidence_intervals",
        "contrast": "contrast",
    }
    data, events = load("mgus").eval("ended = code > 0"), "ended" if cause is None else "code"
    models = [
        FlexibleCox(hazard=hazard).fit("time", events, ["age"], cause=cause, data=data.assign(age=data["age"] * factor))
        for factor in (1, 1.01)
    ]
    for model in (models[0], pool(models)):
        for kind, names in methods.items():
            assert {hasattr(model, name) for name in names.split()} == {kind in available}
    assert all(hasattr(FlexibleCox(), name) for names in methods.values() for name in names.split())


def test_a_method_that_does_not_apply_names_the_fix():
    with pytest.raises(InputError, match=r"^predict_incidence needs hazard='subdistribution'"):
        fit().predict_incidence(NEW)
    with pytest.raises(InputError, match=r"^predict_incidence needs"):
        FlexibleCox.predict_incidence(fit(), NEW)
