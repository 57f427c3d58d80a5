"""Predictions, competing causes and pooling give one answer, however the model is written."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from equivalence import cox_ways
from equivalence.test_cox import CASES

import phtests

LIMITS = ["estimate", "lower", "upper"]


def extended(c, w, **options):
    changing = {w.names.get("age", "age"): "spline", "site": [0.5 * w.time_unit]}
    model = phtests.FlexibleCox(changing, ["marker"], ties=c.ties, penalizer=c.penalizer, smoothing="auto", **options)
    return model.fit_model(w.model, w.data)


def one_cause(c, w):
    model, unit = extended(c, w), w.time_unit
    times, columns = np.array([0.25, 1.0]) * unit, ["survival", "lower", "upper"]
    found = {
        "intervals": model.survival_intervals(w.rows, times, **w.extras)[columns],
        "later": model.predict_survival_function(w.rows, times, conditional_after=0.3 * unit, **w.extras),
        "median": model.predict_median(w.rows, conditional_after=0.3 * unit, **w.extras) / unit,
        "risk": np.diff(model.predict(w.rows, **w.extras)),
        "along": model.predict_along(
            w.rows, np.zeros(5), np.arange(5) * 0.3 * unit, np.arange(1, 6) * 0.3 * unit, times, **w.extras
        ),
    }
    return found | {"pooled": phtests.pool([model, model]).predict_survival_function(w.rows, times, **w.extras)}


def with_causes(c):
    other = np.random.default_rng(0).random(len(c.data)) < 0.35
    return replace(c, data=c.data.assign(event=c.data["event"] * (1 + other)))


def written_for(cause, way, c, monkeypatch):
    def flexible(c, data, covariates=cox_ways.COLUMNS, **roles):
        model = phtests.FlexibleCox(ties=c.ties, penalizer=c.penalizer)
        return model.fit("time", "event", covariates, data=data, cause=cause, **c.roles | roles)

    with monkeypatch.context() as patch:
        patch.setattr(cox_ways, "flexible", flexible)
        return way(c)


def two_causes(c, way, monkeypatch):
    c = with_causes(c)
    written = {cause: written_for(cause, way, c, monkeypatch) for cause in (1, 2)}
    if (w := written[1]) is None:
        return None
    times = np.array([0.25, 1.0]) * w.time_unit
    model = phtests.CompetingRisks({cause: extended(c, own) for cause, own in written.items()})
    found = {"incidence": model.predict_incidence(w.rows, times, cause=2)}
    found["contrast"] = model.contrast("site", w.data, cause=1, times=times, tau=times[1]).summary[LIMITS][:10]
    later = model.contrast("site", w.data, cause=1, tau=times[0], conditional_after=0.3 * w.time_unit)
    found["later contrast"] = later.summary[LIMITS][:5]
    if "entry" not in c.roles and way is not cox_ways.split_rows:
        gray = extended(c, w, hazard="subdistribution")
        found["Fine-Gray"] = gray.incidence_intervals(w.rows, times)[["incidence", "lower", "upper"]]
        found["its test"] = phtests.SchoenfeldTest(["marker"], c.ties).fit_model(gray, w.data).statistic_
    return found


def compare(found, expected, c):
    for name, value in found.items():
        assert np.isfinite(np.asarray(value, float)).any(), f"{name}: {c.about}"
        np.testing.assert_allclose(value, expected[name], 1e-3, 1e-5, equal_nan=False, err_msg=f"{name}: {c.about}")


@functools.cache
def reference(seed):
    c = cox_ways.case(seed)
    with pytest.MonkeyPatch.context() as patch:
        return c, one_cause(c, cox_ways.columns(c)) | two_causes(c, cox_ways.columns, patch)


def pairs(ways):
    some = [(seed, way) for seed in CASES for k, way in enumerate(ways) if (seed + k) % 3 == 0 or len(CASES) > 6]
    return cox_ways.with_rare_ways(some, ways)


@pytest.mark.parametrize(("seed", "way"), pairs(cox_ways.WAYS))
def test_one_cause(seed, way):
    if (written := way(cox_ways.case(seed))) is None:
        pytest.skip("This way cannot write this model.")
    c, expected = reference(seed)
    compare(one_cause(c, written), expected, c)


CODED = ["formula", "summarising_formula", "dummies", "units", "shuffled", "pickled", "without_rows", "before_dropna"]


@pytest.mark.parametrize(
    ("seed", "way"), pairs([getattr(cox_ways, name) for name in [*CODED, "split_rows", "repeated_rows"]])
)
def test_two_causes(seed, way, monkeypatch):
    c, expected = reference(seed)
    if (found := two_causes(c, way, monkeypatch)) is None:
        pytest.skip("This way cannot write this model.")
    compare(found, expected, c)
