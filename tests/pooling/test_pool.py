import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support import FOLDER, load

import phtests
from phtests import FlexibleCox, InputError, PHTestsWarning, pool

R = json.loads((FOLDER / "answers.json").read_text())["mice"]
LUNG, TIMES = load("lung"), [100, 365]


def filled(k):
    """As in the R script, a third of the rows get the age of another."""
    age, rows = LUNG["age"].to_numpy().copy(), np.arange(0, len(LUNG), 3)
    age[rows] = age[(rows + 7 * k) % len(LUNG)]
    return LUNG.assign(age=age)


SETS = [filled(k) for k in range(1, 6)]


def fits(covariates=("age", "sex"), sets=SETS, **options):
    covariates = covariates if isinstance(covariates, str) else list(covariates)
    return [FlexibleCox(**options).fit("time", "event", covariates, data=one) for one in sets]


def test_equals_mice():
    model = pool(fits())
    names = {"coef": "coef", "se": "se(coef)", "df": "df", "p": "p", "lower": "coef lower 95%", "fmi": "fmi"}
    for theirs, ours in names.items():
        assert_allclose(model.summary[ours], R[theirs], rtol=1e-5, err_msg=ours)
    assert_allclose(model.standard_errors_, R["se"], rtol=1e-6)
    assert_allclose(np.log(model.hazard_ratio("age", [1])["lower"]), R["lower"][0], rtol=1e-5)


def test_anova_equals_mices_d1():
    """mice 3.15: D1 of coxph fits with and without cut(age, c(0, 55, 65, 70, 99)), beside sex."""
    sets = [one.assign(band=pd.cut(one["age"], [0, 55, 65, 70, 99], labels=list("abcd"))) for one in SETS]
    model = pool(fits(["band", "sex"], sets))
    row = model.anova().loc["band"]
    assert_allclose(row[["statistic", "df", "p_value"]].astype(float), [0.611781289, 3, 0.610920440], rtol=1e-5)
    assert model.plot(kind="forest").get_xscale() == "log"


def test_predictions_pool_on_the_log_minus_log_scale():
    each, rows = fits(time_varying={"sex": [200]}), LUNG[:4]
    model = pool(each)
    tables = [one.survival_intervals(rows, TIMES) for one in each]
    logs, lows = (np.log(-np.log([table[name] for table in tables])) for name in ("survival", "lower"))
    within, between = np.mean(((lows - logs) / stats.norm.ppf(0.975)) ** 2, axis=0), 1.2 * logs.var(axis=0, ddof=1)
    found = model.survival_intervals(rows, TIMES)
    assert_allclose(found["survival"], np.exp(-np.exp(logs.mean(axis=0))))
    assert_allclose(found["survival"], model.predict_survival_function(rows, TIMES).T.to_numpy().ravel())
    critical = (np.log(-np.log(found["lower"])) - logs.mean(axis=0)) / np.sqrt(within + between)
    assert ((critical > 1.97) & (critical < 2.2)).all()  # Student's t
    curves = model.predict_survival_function(rows)
    assert list(model.predict_median(rows)) == list((curves <= 0.5).idxmax())
    assert_allclose(model.predict(rows), np.mean([one.predict(rows) for one in each], axis=0))
    path = rows.assign(id=rows.index, start=0, stop=400)
    assert_allclose(
        model.predict_along(path, "id", "start", "stop", TIMES), model.predict_survival_function(rows, TIMES)
    )


def test_contrast():
    each = fits()
    found = pool(each).contrast("age", SETS, values=[50, 70], times=TIMES, tau=500).summary
    tables = [
        m.contrast("age", d, values=[50, 70], times=TIMES, tau=500).summary for m, d in zip(each, SETS, strict=True)
    ]
    assert_allclose(found["estimate"], np.mean([table["estimate"] for table in tables], axis=0))
    widths = np.mean([table["upper"] - table["lower"] for table in tables], axis=0)
    assert ((found["upper"] - found["lower"]) / widths).between(1, 1.6).all()


def test_a_pooled_difference_follows_rubins_rules():
    options = {"values": [50, 70], "tau": 500}
    each = [model.contrast("age", d, **options).summary.iloc[-1] for model, d in zip(fits(), SETS, strict=True)]
    estimates, uppers = np.array([[row["estimate"], row["upper"]] for row in each]).T
    between = 1.2 * estimates.var(ddof=1)
    total = np.mean(((uppers - estimates) / stats.norm.ppf(0.975)) ** 2) + between
    complete = LUNG["event"].sum() - 2
    large_sample, observed = (
        4 * (total / between) ** 2,
        (complete + 1) / (complete + 3) * complete * (1 - between / total),
    )
    df = large_sample * observed / (large_sample + observed)
    pooled = pool(fits()).contrast("age", SETS, **options).summary.iloc[-1]
    assert pooled["measure"] == "rmst difference"
    assert_allclose([pooled["lower"], pooled["upper"]], stats.t.interval(0.95, df, estimates.mean(), np.sqrt(total)))


def test_a_hazard_ratio_warns_of_a_combination_that_any_data_set_lacks():
    data = LUNG.assign(arm=np.array(list("abc"))[LUNG.index % 3])
    sparse = data.assign(arm=data["arm"].mask((data["arm"] == "c") & (data["sex"] == 2), "b"))
    model = pool(fits(["arm", "sex"], [data, sparse], interactions=[("arm", "sex")], penalizer=0.01))
    with pytest.warns(PHTestsWarning, match="beyond the data"):
        model.hazard_ratio("sex", [100], given={"arm": "c"})


def test_a_pooled_hazard_ratio_too_large_for_a_float_keeps_its_lower_limit():
    model = pool(fits())
    with pytest.warns(PHTestsWarning, match="beyond the data"):
        ratio = model.hazard_ratio("age", [100], at=(0, 40_000)).iloc[0]
    assert ratio["upper"] == np.inf
    assert np.log(ratio["lower"]) == pytest.approx(40_000 * model.summary.loc["age", "coef lower 95%"])


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("age + sex", {"nonlinear": ["age"]}),
        ("scale(age) + sex", {}),
        ("age + sex", {"together": "spline", "smoothing": "auto"}),
    ],
)
def test_coefficients_get_one_meaning(covariates, options):
    """The pooled coefficients must give the pooled hazard ratio, which they would not with each data set's knots."""
    each = fits(covariates, **options)
    before = [model.params_.copy() for model in each]
    model = pool(each)
    first = model.models_[0]._model
    row = (
        first.differences("age", [50, 75], {}, "at")[0][first.estimates.column] * first.functions(np.array([100.0]))[0]
    )
    assert_allclose(np.exp(row @ model.params_), model.hazard_ratio("age", [100], at=(50, 75))["hazard_ratio"])
    assert "those of the first" in model.notes_[0]
    assert all(one.params_.equals(old) for one, old in zip(each, before, strict=True))
    with pytest.raises(InputError, match="before remove_data"):
        pool([one.remove_data() for one in each])


def test_a_scale_changes_no_prediction():
    plain, scaled = (
        pool(fits(formula)).survival_intervals(LUNG[:3], TIMES) for formula in ("age + sex", "scale(age) + sex")
    )
    assert_allclose(plain, scaled, rtol=1e-6)


def test_d2():
    tests = [phtests.SchoenfeldTest().fit("time", "event", ["age", "sex"], data=one) for one in SETS]
    result, d = pool(tests), np.array([test.statistic_ for test in tests])
    r = 1.2 * np.sqrt(d).var(ddof=1)
    f = (d.mean() / 2 - 1.5 * r) / (1 + r)
    assert result.p_value == pytest.approx(stats.f.sf(f, 2, 2**-0.6 * 4 * (1 + 1 / r) ** 2))
    assert list(result.summary.index) == ["age", "sex"] and "weakens" in result.notes[0]
    assert json.dumps(result.to_dict()) and result.plot().get_xlabel() == "p-value"
    assert pickle.loads(pickle.dumps(result)).p_value_ == result.p_value


@pytest.mark.parametrize(
    "test",
    [phtests.ScoreProcessTest(n_resamples=99, random_state=0), phtests.WeightedLogRankTest(), phtests.MaxComboTest()],
)
def test_equal_tests_keep_their_p_value(test):
    test.fit("time", "event", "sex", data=LUNG)
    assert pool([test] * 3).p_value == pytest.approx(test.p_value_)


def test_reports():
    data, rng = phtests.datasets.load_cirrhosis(), np.random.default_rng(0)
    gaps = rng.random(len(data)) < 0.1
    sets = [data.assign(bili=data["bili"] * np.exp(gaps * rng.normal(0, 0.3, len(data)))) for _ in range(4)]
    reports = [phtests.check(CoxPHFitter().fit(d, "time", "event"), d, random_state=0, alpha=0.1) for d in sets]
    report = pool(reports)
    assert report.violations == ["protime"] and report.nonlinear == ["bili"]
    assert {(c.kind, c.terms, c.found) for c in report.causes if c.confirmed} == {
        ("curve", ("bili",), 4),
        ("time", ("protime",), 4),
    }
    assert "A curve in bili was found in 4 of 4 data sets." in report._text()
    model = report.repair()
    assert len({repr(one.get_params()) for one in model.models_}) == 1
    assert model.models_[0].nonlinear == ("bili",) and list(model.models_[0].time_varying) == ["protime"]
    assert model.survival_intervals(data[:2], [1000]).notna().all().all()
    assert json.dumps(report.to_dict()) and len(report.plot().get_yticklabels()) == 5
    assert "<img" in report.to_html() and "A curve in bili" in report.to_html()
    with pytest.raises(InputError, match="training rows"):
        pickle.loads(pickle.dumps(report)).repair()


@pytest.mark.parametrize("fault", ["interaction", "together", "rows", "time", None])
def test_every_kind_of_cause_is_repaired_alike(fault):
    rng, n = np.random.default_rng(1), 900
    x, z, site = rng.normal(size=n), rng.normal(size=n), rng.integers(3, size=n)
    risk = 0.8 * x + 0.8 * z + 0.4 * (site == 1) + 0.7 * x * z * (fault == "interaction")
    life = rng.exponential(np.exp(-risk)) ** np.where((site == 2) & (fault == "time"), 2.5, 1)
    if fault == "together":
        life = np.exp(rng.logistic(size=n) / 2 - risk)
    x[:3] = 99 if fault == "rows" else x[:3]
    flags = {"site_b": site == 1, "site_c": site == 2}
    data = pd.DataFrame({"time": np.minimum(life, 8), "event": life < 8, "x": x, "z": z, **flags})
    sets = [data.assign(z=z + (np.arange(n) % 5 == 0) * rng.normal(0, 0.2, n)) for _ in range(3)]
    models = fits(["x", "z", *flags], sets)
    report = pool(phtests.check(*pair, random_state=0, n_resamples=199) for pair in zip(models, sets, strict=True))
    kinds = {cause.kind for cause in report.causes if cause.confirmed}
    in_all = set.intersection(*({cause.kind for cause in own.causes} for own in report.reports))
    assert kinds == in_all and (fault in kinds if fault else not kinds)
    repaired = report.repair().models_[-1]
    options = {"interaction": "interactions", "together": "together", "rows": "outlying", "time": "time_varying"}
    assert {kind for kind, name in options.items() if getattr(repaired, name)} == kinds


def test_fine_gray_models():
    data = load("mgus")
    sets = [data.assign(hgb=data["hgb"].mask(data.index % 5 == 0, 12 + k)) for k in range(3)]
    each = [FlexibleCox(hazard="subdistribution").fit("time", "code", ["age", "hgb"], cause=2, data=d) for d in sets]
    table = pool(each).incidence_intervals(data[:2], [100])
    assert_allclose(table["incidence"], np.mean([m.predict_incidence(data[:2], [100]).iloc[0] for m in each], 0), 0.01)
    summary = pool(each).contrast("hgb", sets, times=[100], tau=100).summary
    assert ((summary["lower"] < summary["estimate"]) & (summary["estimate"] < summary["upper"])).all()


def test_identical_data_sets_get_a_warning():
    with pytest.warns(PHTestsWarning, match="same data"):
        model = pool(fits(sets=[LUNG, LUNG]))
    assert_allclose(model.standard_errors_, model.models_[0].standard_errors_)


def schoenfeld(data, **options):
    return phtests.SchoenfeldTest(**options).fit("time", "event", ["age", "sex"], data=data)


OTHER = LUNG.assign(time=LUNG["time"] + (LUNG.index == 3))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fits()[:1], "two or more"),
        (lambda: fits()[0], "must be a list"),
        (lambda: [FlexibleCox(), FlexibleCox()], "not fitted"),
        (lambda: [fits()[0], schoenfeld(LUNG)], "mixes"),
        (lambda: [CoxPHFitter(), CoxPHFitter()], "fit_model"),
        (lambda: fits(sets=[LUNG, LUNG[1:]]), "number of rows"),
        (lambda: fits(sets=[LUNG, OTHER]), "times or events"),
        (lambda: [fits()[0], fits(["age"])[1]], "their columns"),
        (lambda: [fits()[0], fits(ties="breslow")[1]], "differ in ties"),
        (lambda: [schoenfeld(LUNG), schoenfeld(OTHER)], "times or events"),
        (lambda: [schoenfeld(LUNG), schoenfeld(LUNG, transform="log")], "differ in transform"),
        (
            lambda: [phtests.WeightedLogRankTest().fit("time", "event", "sex", data=d) for d in (LUNG, OTHER)],
            "times or",
        ),
    ],
)
def test_fits_that_do_not_belong_together(make, words):
    with pytest.raises(InputError, match=words):
        pool(make())


def test_a_missing_covariate_points_here():
    with pytest.raises(InputError, match=r"phtests\.pool"):
        fits(sets=[LUNG.assign(age=LUNG["age"].mask(LUNG.index == 3))])


def with_roles(index, options=None, **roles):
    data = SETS[index].assign(half=LUNG.index % 2 + 1, ward=LUNG.index // 3, bed=LUNG.index % 70)
    return FlexibleCox(**options or {}).fit("time", "event", ["age"], data=data, **roles), data


def step_at(cut):
    return {"time_varying": {"age": lambda t: 1.0 * (t > cut)}}


@pytest.mark.parametrize("kind", ["model", "test", "report"])
@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"strata": "sex"}, {"strata": "half"}, "differ in strata"),
        ({}, {"strata": "half"}, "arguments of fit"),
        ({"cluster": "ward"}, {"cluster": "bed"}, "differ in cluster"),
        ({}, {"options": {"nonlinear": ["age"]}}, "nonlinear|additions"),
    ],
)
def test_other_models_are_refused_at_every_level(kind, first, second, words):
    analyse = {
        "model": lambda model, data: model,
        "test": lambda model, data: phtests.SchoenfeldTest().fit_model(model, data),
        "report": lambda model, data: phtests.check(model, data, random_state=0, n_resamples=99),
    }[kind]
    with pytest.raises(InputError, match=words):
        pool([analyse(*with_roles(0, **first)), analyse(*with_roles(1, **second))])


def test_functions_of_time_are_compared_with_what_they_hold():
    assert len(pool([with_roles(k, step_at(200))[0] for k in (0, 1)]).params_) == 2
    with pytest.raises(InputError, match="differ in time_varying"):
        pool([with_roles(k, step_at(cut))[0] for k, cut in enumerate((200, 400))])


@pytest.mark.parametrize("order", [1, -1])
def test_outlying_rows_in_only_some_data_sets_are_refused(order):
    with_outliers = [one.assign(age=one["age"].mask(one.index < 6, 300)) for one in SETS]
    options = {"outlying": {"age": (0, 120)}}
    assert pool(fits(sets=with_outliers, **options)).params_["age"] == pytest.approx(
        np.mean([model.params_["age"] for model in fits(sets=with_outliers, **options)]), rel=1e-2
    )
    with pytest.raises(phtests.NotEstimableError, match="Only 1 of 2 data sets have outlying rows with 'age' above"):
        pool(fits(sets=[SETS[0], with_outliers[1]][::order], **options))


def test_a_formula_spline_needs_bounds_that_cover_every_data_set():
    sets = [LUNG, LUNG.assign(age=LUNG["age"].mask(LUNG.index == 0, 90))]
    with pytest.raises(InputError, match="lower_bound"):
        pool(fits("bs(age, df=3)", sets))
    # Without inner knots the spline is a cubic, whatever its bounds.
    cubic = pool(fits("age + I(age**2) + I(age**3)", sets)).predict_survival_function(LUNG[:3], TIMES)
    for model in pool(fits("bs(age, df=3)", sets[::-1])), pool(fits("bs(age, df=3, upper_bound=99)", sets)):
        assert_allclose(model.predict_survival_function(LUNG[:3], TIMES), cubic, rtol=1e-5)


def test_evidence_that_pooling_loses_is_pointed_out():
    result = schoenfeld(LUNG).result_
    each = [replace(result, statistic=d, p_value=stats.chi2.sf(d, 2)) for d in (10.0, 40.0, 14.0)]
    pooled = pool(each)
    assert max(pooled.p_values) < 0.01 and pooled.p_value > 0.05
    assert any("every data set has p ≤ 0.05" in note and "20 or more" in note for note in pooled.notes)
    assert not any("every data set" in note for note in pool(each[:1] * 3).notes)


def test_the_verdict_does_not_clear_a_model_that_needs_repair():
    rng, n = np.random.default_rng(0), 500
    x = rng.normal(size=n)
    data = pd.DataFrame({"time": rng.exponential(np.exp(-0.6 * x**2)), "code": rng.choice([1, 2], n, p=[0.9, 0.1])})
    sets = [data.assign(x=x + (data.index % 9 == 0) * rng.normal(0, 0.1, n)) for _ in range(2)]
    models = [FlexibleCox().fit("time", "code", ["x"], cause=1, data=one) for one in sets]
    report = pool(phtests.check(*pair, random_state=0, n_resamples=199) for pair in zip(models, sets, strict=True))
    assert report.nonlinear == ["x"] and "once the misfit below is allowed for" in report.verdict
    assert report.global_p_value >= min(one.global_p_value for one in report.reports)
    assert "global test rejects" in replace(report, global_p_value=0.01).verdict
    assert "weak evidence" in replace(report, global_p_value=0.07).verdict
    assert any("those of cause 1" in note for note in report.notes)
    slight = replace(report.causes[0], kind="time", negligible=True)
    assert "close to proportional" in replace(report, violations=["x"], causes=[slight]).verdict


def test_a_pooled_model_keeps_its_output_and_takes_a_tuple_of_data_sets():
    model = pool(fits(output="functions"))
    curve = model.predict_survival_function(LUNG[:1])[0]
    assert_allclose(curve(TIMES), model.predict_survival_function(LUNG[:1], TIMES).iloc[:, 0])
    assert repr(model.contrast("sex", tuple(SETS))) == repr(model.contrast("sex", SETS))


def test_competing_risks_pool_by_either_route():
    data = load("mgus")
    sets = [data.assign(hgb=data["hgb"].mask(data.index % 5 == 0, 12 + k)) for k in range(3)]
    each = [{k: FlexibleCox().fit("time", "code", ["hgb"], cause=k, data=one) for k in (1, 2)} for one in sets]
    joined, by_cause = list(map(phtests.CompetingRisks, each)), {k: pool(one[k] for one in each) for k in (1, 2)}
    options = {"cause": 2, "values": [11, 14], "times": [60], "tau": 120, "conditional_after": 12}
    expected = pool(one.contrast("hgb", d, **options) for one, d in zip(joined, sets, strict=True)).summary
    for risks in pool(joined), phtests.CompetingRisks(by_cause):
        mean = np.mean([one.predict_incidence(data[:2], [100], cause=2) for one in joined], axis=0)
        assert_allclose(risks.predict_incidence(data[:2], [100], cause=2), mean)
        assert "fmi" in risks.summary and "pooled over 3" in risks._text()
        pd.testing.assert_frame_equal(risks.remove_data().contrast("hgb", sets, **options).summary, expected)
    assert by_cause[1].models_[0]._rows is not None
    with pytest.raises(InputError, match="different numbers of data sets"):
        phtests.CompetingRisks({1: by_cause[1], 2: each[0][2]})


def test_stored_contrasts_pool_as_the_models_do():
    options, models = {"values": [50, 70], "times": TIMES, "tau": 500}, fits()
    each = [pickle.loads(pickle.dumps(m.contrast("age", d, **options))) for m, d in zip(models, SETS, strict=True)]
    pd.testing.assert_frame_equal(pool(each).summary, pool(models).contrast("age", SETS, **options).summary)
    with pytest.raises(InputError, match="the same values="):
        pool([each[0], models[1].contrast("age", SETS[1], times=TIMES, tau=500)])
    with pytest.raises(InputError, match="pooled already"):
        pool([pool(each)] * 2)


def test_comparisons_follow_rubins_rules():
    options = {"covariates": ["age"], "random_state": 0, "n_resamples": 199, "milestones": [365]}
    reports = [phtests.compare("time", "event", "sex", data=one, **options) for one in SETS[:3]]
    pooled = pickle.loads(pickle.dumps(pool(reports)))
    for measure in ("hazard ratio", "survival difference", "rmst ratio"):
        scale = np.log if measure.endswith("ratio") else np.asarray
        rows = [r.effects.set_index("measure").loc[measure] for r in (*reports, pooled)]
        *each, (value, upper) = scale([[row["estimate"], row["upper"]] for row in rows])
        values, uppers = np.transpose(each)
        between = 4 / 3 * values.var(ddof=1)
        total = np.mean(((uppers - values) / stats.norm.ppf(0.975)) ** 2) + between
        assert value == pytest.approx(values.mean())
        assert upper == pytest.approx(value + stats.t.ppf(0.975, 2 * (total / between) ** 2) * np.sqrt(total))
    assert json.dumps(pooled.to_dict()) and "<img" in pooled.to_html()
    with pytest.raises(InputError, match="their covariates"):
        pool([reports[0], phtests.compare("time", "event", "sex", data=SETS[1], **options | {"covariates": None})])


def test_the_scale_of_sampling_weights_does_not_matter():
    def summary(scale, **declared):
        each = [
            FlexibleCox().fit("time", "event", ["age"], sample_weight=d["w"] * scale, data=d, **declared) for d in SETS
        ]
        return pool(each).summary

    assert_allclose(summary(1e-3), summary(100, weight_type="sampling"), rtol=1e-6)


def test_each_pipeline_keeps_its_own_imputation():
    X, y = (
        LUNG[["age", "sex"]].assign(age=LUNG["age"].mask(LUNG.index % 3 == 0)),
        Surv.from_dataframe("event", "time", LUNG),
    )

    def models(*steps):
        imputers = [SimpleImputer(strategy="constant", fill_value=age) for age in (50.0, 75.0)]
        pipelines = [
            make_pipeline(
                make_column_transformer((make_pipeline(one, *map(clone, steps)), list(X))), CoxPHSurvivalAnalysis()
            )
            for one in imputers
        ]
        return [
            FlexibleCox({"sex": [200]}, smoothing="auto", nonlinear=["age"]).fit_model(one.fit(X, y), (X, y))
            for one in pipelines
        ]

    pooled = pool(models())
    assert "those of the first" in pooled.notes_[0]
    assert [model._rows.design.columns[0][0] for model in pooled.models_] == [50, 75]
    with pytest.raises(InputError, match="Impute first"):
        pool(models(StandardScaler()))


def test_a_pooled_report_says_how_the_weights_were_read():
    sets = [one.assign(w=1 + np.arange(len(one)) % 3) for one in SETS[:2]]
    models = [FlexibleCox().fit("time", "event", ["age", "sex"], sample_weight="w", data=one) for one in sets]
    reports = [phtests.check(m, one, n_resamples=99, random_state=0) for m, one in zip(models, sets, strict=True)]
    assert sum(note.startswith("The weights are read as counts") for note in pool(reports).notes) == 1
