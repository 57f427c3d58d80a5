"""The ceiling on a smoothed model's predicted risks."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from phtests import FlexibleCox
from phtests._thresholds.design import CEILING_SUBJECTS

NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (300, 3)), columns=NAMES)
    time = rng.exponential(size=300) * np.exp(-x.sum(axis=1))
    return x.assign(time=time, event=True, site=rng.integers(2, size=300), count=rng.integers(1, 3, 300), dose=0.0)


def fit(data, smoothing="auto", **extras):
    model = FlexibleCox(interactions=[("a", "b")], smoothing=smoothing, ties="breslow")
    return model.fit("time", "event", NAMES, data=data, **extras)


def test_the_risk_score_is_the_linear_predictor_up_to_an_order_statistic(data):
    model = fit(data)
    linear = (data.assign(**{"a:b": data["a"] * data["b"]})[model.params_.index] @ model.params_).to_numpy()
    assert model.predict(data) == approx(np.minimum(linear, np.sort(linear)[-CEILING_SUBJECTS]))
    assert any("capped" in note for note in model.notes_)
    assert len(np.unique(fit(data, None).predict(data))) == len(data)


def test_every_prediction_has_the_same_ceiling(data):
    model, times = fit(data, strata="site"), [0.05, 0.2]
    corner = pd.DataFrame({"a": 0.95, "b": 0.95, "c": [0.9, 0.95], "site": 0})
    survival = model.predict_survival_function(corner, times).to_numpy()
    assert survival[:, 0] == approx(survival[:, 1])
    assert model.survival_intervals(corner[:1], times)["survival"].to_numpy() == approx(survival[:, 0])
    table = model.contrast("a", data, values=[0, 0.95], times=times).summary
    standardised = table.query("measure == 'survival' and value == 0.95")["estimate"].to_numpy()
    assert standardised == approx(model.predict_survival_function(data.assign(a=0.95), times).mean(axis=1), abs=1e-4)


def test_an_offset_is_not_capped(data):
    model = fit(data, offset="dose")
    assert model.predict(data.assign(dose=5.0)) == approx(model.predict(data) + 5)


def test_frequency_weights_count_as_subjects(data):
    repeated = fit(data.loc[data.index.repeat(data["count"])].reset_index(drop=True))
    assert fit(data, sample_weight="count").predict(data) == approx(repeated.predict(data), abs=1e-4)
