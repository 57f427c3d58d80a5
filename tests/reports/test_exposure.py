"""`check(exposure=)` and `methods_text`, against lifelines and on each design that needs its own answer."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

import phtests

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")

FIGURES = ["estimate", "lower", "upper"]


def study(log_hazard=lambda d: 0.5 * d.arm + 0.5 * d.x, n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    data = pd.DataFrame({"x": x, "arm": (rng.random(n) < np.where(abs(x) > 1, 0.8, 0.3)) * 1})
    data["site"] = pd.Categorical(rng.choice(list("abc"), n))
    life, end = rng.exponential(size=n) / np.exp(log_hazard(data)), rng.uniform(0.5, 3, n)
    return data.assign(time=np.minimum(life, end), event=life <= end)


def checked(data, exposure="arm", formula="arm + x", penalizer=0.0, **fit):
    model = CoxPHFitter(penalizer=penalizer).fit(data, "time", "event", formula=formula, **fit)
    return phtests.check(model, data, exposure=exposure, n_resamples=199, random_state=7)


def figures(report, measure):
    return report.exposure.summary.query("measure == @measure")[FIGURES].to_numpy()


def ratios(model, names):
    return model.summary.loc[names].filter(like="exp(coef)").to_numpy()


@pytest.mark.parametrize("penalizer", [0.0, 0.5])
def test_a_sound_model_has_lifelines_unpenalised_figures(penalizer):
    data = study()
    report, plain = checked(data, penalizer=penalizer), CoxPHFitter().fit(data, "time", "event", formula="arm + x")
    assert report.exposure.p_value == report.summary.loc["arm", "p_unadjusted"]
    for measure in ("hazard ratio as given", "hazard ratio repaired"):
        assert figures(report, measure) == pytest.approx(ratios(plain, ["arm"]), rel=1e-3)
    end = report.exposure.records["end"].iloc[-1]
    times = np.append(np.sort(data["time"][data["time"] < end]), end)
    treated, untreated = (plain.predict_survival_function(data.assign(arm=arm), times).mean(axis=1) for arm in (1, 0))
    gap = (treated - untreated).to_numpy()
    assert figures(report, "survival difference")[0, 0] == pytest.approx(gap[-1], abs=2e-3)
    assert figures(report, "rmst difference")[0, 0] == pytest.approx(gap[:-1] @ np.diff(times), abs=2e-3)
    assert "stands" in report.verdict and "added nothing" in report.methods_text
    assert ("penalised" in report.methods_text) == bool(penalizer)


@pytest.mark.parametrize("design", ["strata", "entry", "sample_weight", "cluster", "Fine-Gray"])
def test_differences_are_those_of_contrast(design):
    data = study(n=300).assign(start=np.linspace(0.01, 0.3, 300), weight=np.linspace(0.5, 2, 300))
    data = data.assign(family=data.index // 2, code=data["event"] * (1 + data.index % 2)).query("start < time")
    column = {"strata": "site", "entry": "start", "sample_weight": "weight", "cluster": "family"}.get(design)
    if column:
        model = phtests.FlexibleCox().fit("time", "event", ["arm"], data=data, **{design: column})
    else:
        model = phtests.FlexibleCox(hazard="subdistribution").fit("time", "code", ["arm"], data=data, cause=1)
    records = phtests.check(model, data, exposure="arm", alpha=0.001, n_resamples=199, random_state=0).exposure.records
    start, end = records[["start", "end"]].iloc[-1]
    expected = model.contrast("arm", data, tau=end - start, conditional_after=start or None).summary
    expected = expected[expected["measure"].str.endswith("difference")]
    assert records["measure"].iloc[-2:].tolist() == expected["measure"].tolist()
    assert records[FIGURES].iloc[-2:].to_numpy() == pytest.approx(expected[FIGURES].to_numpy(), rel=1e-5)


def test_ratios_by_period_are_those_of_split_rows():
    data = phtests.datasets.load_gastric()
    report = checked(data, "group", "group")
    periods = report.exposure.records.query("measure == 'hazard ratio by period'")
    assert len(periods) > 1 and "single hazard ratio does not" in report.verdict
    for one in periods.itertuples():
        rows = data[data["time"] > one.start]
        rows = rows.assign(event=rows["event"] * (rows["time"] <= one.end))
        expected = ratios(CoxPHFitter().fit(rows, "time", "event", formula="group"), ["group"])[0]
        assert [one.estimate, one.lower, one.upper] == pytest.approx(expected, rel=1e-3)


def test_a_misfitted_confounder_overturns_the_conclusion():
    report = checked(study(lambda d: 0.6 * d.x**2, n=600))
    assert figures(report, "hazard ratio as given")[0, 1] > 1 > figures(report, "hazard ratio repaired")[0, 1]
    assert "does not survive" in report.verdict and "a curve in x" in report.methods_text
    assert "only adjust for x" in report.causes[0].advice
    assert json.dumps(report.to_dict())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(report)).exposure.summary, report.exposure.summary)
    page = report.to_html()
    assert page.index("exposure, arm") < page.index("The whole model") < page.index("Methods")
    assert all(f"<span>{fact}" in page for fact in ("Cox model with", "600 subjects", phtests.__version__, "7<"))


def test_levels_numbers_and_an_interaction_that_is_found():
    data = study()
    plain = CoxPHFitter().fit(data, "time", "event", formula="site + arm + x")
    expected = ratios(plain, ["site[T.b]", "site[T.c]"])
    dummies = pd.get_dummies(data, drop_first=True, dtype=float)
    for report in (checked(data, "site", "site + arm + x"), checked(dummies, "site", None)):
        assert figures(report, "hazard ratio repaired") == pytest.approx(expected, rel=1e-3)
    one = checked(data, "x", "site + arm + x").exposure.records.iloc[0]
    assert one.estimate == pytest.approx(np.exp(plain.params_["x"] * (one.value - one.reference)), rel=1e-3)
    report = checked(study(lambda d: d.arm * d.x))
    assert "depends on x" in report.exposure.verdict and len(figures(report, "hazard ratio repaired")) == 2


def test_a_curve_changes_by_period_as_a_whole():
    early, late = study(lambda d: 0.7 * d.x**2, n=800), study(lambda d: 0 * d.x, n=800)
    data = early.copy()
    data.loc[early["time"] > 0.3, ["time", "event"]] = late.assign(time=late["time"].to_numpy()[::-1] + 0.3, event=True)
    records = checked(data, "x", "x").exposure.records.query("measure == 'hazard ratio by period'")
    for _, side in records.groupby("value"):
        assert side["lower"].iloc[0] > side["estimate"].iloc[-1]
    assert records["value"].nunique() == 2


def test_effects_that_change_together_give_the_exposure_its_own():
    frailty = np.log(np.random.default_rng(1).gamma(0.5, 2, 1000))
    report = checked(study(lambda d: 1.5 * d.arm + 1.2 * d.x + frailty, n=1000))
    assert report.causes[0].kind == "together"
    by_period = figures(report, "hazard ratio by period")[:, 0]
    assert by_period[0] > by_period[-1]


def test_survival_needs_a_population():
    data = study()
    matched = checked(data.assign(pair=np.arange(400) // 8), strata="pair").exposure
    assert not matched.summary["measure"].str.contains("difference").any() and "matched sets" in matched.notes[-1]
    late = checked(data.assign(start=np.linspace(0.05, 0.4, 400)).query("start < time"), entry_col="start")
    assert late.exposure.summary["period"].iloc[-2:].str.contains("if event-free at").all()
    data["event"] = data["event"] * (1 + np.arange(400) % 2)
    for hazard, last in (("subdistribution", "time lost difference"), ("cause-specific", "hazard ratio repaired")):
        model = phtests.FlexibleCox(hazard=hazard).fit("time", "event", ["arm", "x"], data=data, cause=1)
        report = phtests.check(model, data, exposure="arm", n_resamples=199, random_state=0)
        assert report.exposure.summary["measure"].iloc[-1] == last
        assert ("Fine-Gray" in report.methods_text) == (hazard == "subdistribution")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exposure": "site", "strata": "site"}, "is a stratum"),
        ({"exposure": "arn"}, "not one of"),
        ({"exposure": ["arm"]}, "one variable"),
        ({"formula": "arm * x"}, "in an interaction"),
        ({"exposure": "x", "formula": "x + I(x**2)"}, "several terms"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(phtests.InputError, match=f"exposure.*{words}"):
        checked(study(n=100), **options)


def test_pooling_follows_rubins_rules():
    data, rng = study(), np.random.default_rng(0)
    filled = [data.assign(x=data["x"].mask(data.index < 40, rng.normal(size=400))) for _ in range(3)]
    reports = [checked(one) for one in filled]
    pooled = phtests.pool(reports)
    models = phtests.pool(phtests.FlexibleCox().fit("time", "event", ["arm", "x"], data=one) for one in filled)
    expected = models.hazard_ratios().loc[:0, ["hazard_ratio", "lower", "upper"]].to_numpy()
    assert figures(pooled, "hazard ratio repaired") == pytest.approx(expected)
    each = [figures(report, "rmst difference")[0, 0] for report in reports]
    assert figures(pooled, "rmst difference")[0, 0] == pytest.approx(np.mean(each))
    assert pooled.verdict.startswith(pooled.exposure.verdict) and "each of 3 imputed" in pooled.to_html()
    with pytest.raises(phtests.InputError, match="exposure"):
        phtests.pool([reports[0], checked(filled[1], None)])
