"""One model gives one answer, however it is written. PHTESTS_CASES=200 runs the long mode."""

import functools
import os

import numpy as np
import pytest
from equivalence import cox_ways

import phtests

CASES = range(int(os.environ.get("PHTESTS_FIRST", 0)), int(os.environ.get("PHTESTS_CASES", 6)))
ALPHA = 0.02
VARIABLES = ["age", "arm", "site", "marker"]


def variable(term):
    return next(name for name in VARIABLES if name in term)


def model_answers(model, w):
    times, ages = np.array([0.25, 1.0]) * w.time_unit, [w.age(55), w.age(70)]
    table = w.data[0] if isinstance(w.data, tuple) else w.data
    ratios = ["hazard_ratio", "lower", "upper"]
    found = {
        "ratio of age": model.hazard_ratio("age", times, at=ages)[ratios],
        "ratio of marker": model.hazard_ratio("marker", times, at=(1, 5))[ratios],
        **{f"ratio of {name}": model.hazard_ratio(name, times)[ratios] for name in ("arm", "site")},
        "survival": model.predict_survival_function(w.rows, times, **w.extras),
    }
    for name, values in [("site", None), ("age", ages)]:
        summary = model.contrast(name, table, values=values, tau=times[1]).summary
        scale = np.where(summary["measure"].str.startswith("rmst"), w.time_unit, 1.0)
        found[f"contrast of {name}"] = summary[["estimate", "lower", "upper"]].div(scale, axis=0)
    return found


def answers(c, w):
    """Every public number, by a name that does not depend on how the model was written."""
    age, found = w.names.get("age", "age"), {}
    for test in (phtests.SchoenfeldTest(ties=c.ties), phtests.BagdonaviciusLevulieneTest(None, c.ties, "mean")):
        result = test.fit_model(w.model, w.data).result_
        found[result.method] = [result.statistic, *result.summary.loc[[age, "marker"], "statistic"]]
    found["form"] = phtests.FunctionalFormTest(ties=c.ties).fit_model(w.model, w.data).statistic_

    additions = {"time_varying": {"site": [0.5 * w.time_unit], age: "spline"}, "nonlinear": ["marker"]}
    additions["interactions"] = [(age, w.names.get("arm", "arm"))]
    shrunk = {"smoothing": "auto", "together": "spline", "outlying": {"marker": (0, 12)}, "nonlinear": [age]}
    shrunk["time_varying"] = {f"curve({age})": [0.5 * w.time_unit]}
    if "strata" in c.roles:
        shrunk["interactions"] = [("marker", "centre")]
    models = [("plain", {}), ("extended", additions)]
    for name, options in models if c.penalizer else [*models, ("shrunk", shrunk)]:
        model = phtests.FlexibleCox(ties=c.ties, penalizer=c.penalizer, **options).fit_model(w.model, w.data)
        found |= {f"{name} {what}": value for what, value in model_answers(model, w).items()}
        found[f"{name} anova"] = sorted(model.anova()["statistic"])
    return found | (check_answers(c, w) if c.ties != "breslow" else {})


def check_answers(c, w):
    report = phtests.check(w.model, w.data, n_resamples=399, random_state=0, alpha=ALPHA)
    findings = {variable(term): finding for term, finding in report.findings.items()}
    found = {
        "findings": sorted(findings) + sorted(map(variable, report.nonlinear)),
        "interactions": sorted({tuple(sorted(map(variable, pair))) for pair in report.interactions}),
        "p-value": report.p_value,
    }
    for name in set(findings) - {"site"}:  # a dummy's finding is about its own level
        found[f"finding of {name}"] = [findings[name].size, *findings[name].ratios["hazard_ratio"]]
        found[f"gap of {name}"] = findings[name].survival_gap
    if not c.penalizer or isinstance(w.model, phtests.FlexibleCox):  # others' penalties leave the additions free
        found |= {f"repaired {what}": value for what, value in model_answers(report.repair(), w).items()}
    else:
        found = {name: found[name] for name in ("findings", "interactions", "p-value")}
    return found


@functools.cache
def reference(seed):
    c = cox_ways.case(seed)
    return c, answers(c, cox_ways.columns(c))


def numbers(found):
    """The answers that must be numbers. `assert_allclose` takes two NaNs, or two empty arrays, to be equal."""
    optional = ("findings", "interactions", "gap")
    return [np.asarray(value, float) for name, value in found.items() if not name.startswith(optional)]


def test_the_cases_have_findings_to_compare():
    assert any(name.startswith("finding of") for seed in range(6) for name in reference(seed)[1])
    assert any("repaired survival" in reference(seed)[1] for seed in range(6))


def applies(seed, way):
    return (seed + cox_ways.WAYS.index(way)) % 2 == 0 or len(CASES) > 6 or cox_ways.WAYS.index(way) > 9


PAIRS = [(seed, way) for seed in CASES for way in cox_ways.WAYS if applies(seed, way)]


@pytest.mark.parametrize(("way", "seed"), cox_ways.CAN_WRITE.items())
def test_a_rare_way_can_write_its_own_case(way, seed):
    assert way(cox_ways.case(seed)) is not None


@pytest.mark.parametrize(("seed", "way"), cox_ways.with_rare_ways(PAIRS, cox_ways.WAYS))
def test_every_way_gives_the_same_answers(seed, way):
    if (written := way(cox_ways.case(seed))) is None:
        pytest.skip("This way cannot write this model.")
    c, expected = reference(seed)
    found = answers(c, written)
    assert all(np.size(value) and not np.isnan(value).any() for value in numbers(found)), c.about
    if not written.same_draws:
        ours, theirs = found.pop("p-value", 1), expected.get("p-value", 1)
        assert ours == pytest.approx(theirs, abs=0.1), c.about
        if any(ALPHA / 2 < p < 2 * ALPHA for p in (ours, theirs)):  # other draws may fall on the level's other side
            found = {name: value for name, value in found.items() if not name.startswith(("finding", "gap", "repair"))}
    for name, value in found.items():
        if name in ("findings", "interactions"):
            assert value == expected[name], f"{name}: {c.about}"
        else:
            slack = 0.003 if name.startswith("gap") else 1e-6  # a gap is read from a sample of the rows
            np.testing.assert_allclose(value, expected[name], 1e-4, slack, err_msg=f"{name}: {c.about}")


def test_smoothing_with_clusters_and_grouped_times_ignores_split_rows():
    c = cox_ways.case(70)
    assert c.ties == "grouped" and "cluster" in c.roles
    model = phtests.FlexibleCox(nonlinear=["age", "marker"], ties=c.ties, smoothing="auto", together="spline")
    whole, split = (model.fit_model(w.model, w.data).params_ for w in (cox_ways.columns(c), cox_ways.split_rows(c)))
    np.testing.assert_allclose(split, whole, atol=1e-6)
