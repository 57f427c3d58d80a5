import pickle

import numpy as np
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from matplotlib import pyplot
from pytest import approx
from support import FEW, awkward, drawn_text, load, random_frame

import phtests
from phtests.simulate import Trial


def test_log_log_curves_are_breslows_with_the_other_terms_as_offsets():
    d = random_frame(0, 200, groups=3, ties=False).astype({"group": "category"})
    model = phtests.FlexibleCox().fit("time", "event", ["group", "x"], data=d)
    curves = phtests.check(model, d, **FEW).curves("log-log", "group")
    risk = np.exp(model.params_["x"] * (d["x"] - d["x"].mean()))
    assert curves["group"].nunique() == 3
    for level, rows in d.groupby("group", observed=True):
        hazard = sum(1 / risk[rows.index][rows["time"] >= time].sum() for time in rows["time"][rows["event"] == 1])
        assert curves[curves["group"] == str(level)]["log_minus_log"].iloc[-1] == approx(np.log(hazard))


def test_observed_is_kaplan_meier_and_predicted_is_the_models():
    d = load("gastric")
    curves = phtests.compare("time", "event", "group", data=d, **FEW).curves("fit").query("group == 1 and time < 900")
    ours = d[d["group"] == 1]
    assert len(curves) > 30
    assert curves["observed"].tolist() == approx(
        KaplanMeierFitter().fit(ours["time"], ours["event"]).predict(curves["time"]).tolist()
    )
    predicted = CoxPHFitter().fit(d, "time", "event").predict_survival_function(ours[:1], curves["time"])
    assert curves["predicted"].tolist() == approx(predicted.iloc[:, 0].tolist(), abs=0.01)


def test_with_a_cause_observed_is_aalen_johansen():
    report = phtests.compare("time", "code", "group", data=load("mgus"), cause=1, **FEW)
    drawn, own = (report.curves(kind).query("group == 1 and time <= 200").iloc[-1] for kind in ("fit", "summary"))
    assert drawn["observed"] == approx(own["incidence"])


@pytest.mark.parametrize("design", [{"strata": [0.2, 1, 5]}, {"resolution": 0.5}])
def test_curves_are_parallel_and_agree_when_the_model_holds(design):
    d = Trial([1.0, 2.0], 10_000, 0.3, **design).sample(0)
    model = phtests.FlexibleCox().fit("time", "event", ["group"], strata=d.get("stratum"), data=d)
    curves = phtests.check(model, d, **FEW).curves("fit").query("0.3 < time < 1.6")
    first, second = (part for _, part in curves.groupby("group"))
    gaps = second["log_minus_log"] - np.interp(second["time"], first["time"], first["log_minus_log"])
    assert len(gaps) > 1
    assert gaps.to_numpy() == approx(np.log(2), abs=0.06)
    assert curves["observed"].to_numpy() == approx(curves["predicted"].to_numpy(), abs=0.01)


def test_residuals_are_lifelines_scaled_ones_plus_the_coefficient():
    d = random_frame(1, 100, ties=False)[["time", "event", "x", "y"]]
    model = CoxPHFitter().fit(d, "time", "event")
    expected = model.compute_residuals(d, "scaled_schoenfeld")["x"] + model.params_["x"]
    found = phtests.SchoenfeldTest().fit_model(model, d).result_.residuals.query("term == 'x'")
    assert found["residual"].tolist() == approx(expected.tolist(), abs=1e-3)


def test_smoothed_hazards_recover_the_truth():
    d = Trial([1.0, lambda t: 0.5 + t], 8000, 0.3).sample(0)
    first, second = (
        part
        for _, part in phtests.compare("time", "event", "group", data=d, **FEW)
        .curves("hazard")
        .query("time < 1.5")
        .groupby("group")
    )
    assert first["hazard"].to_numpy() == approx(1, rel=0.1)
    assert second["hazard"][30:].to_numpy() == approx(0.5 + second["time"][30:].to_numpy(), rel=0.1)


def test_every_kind_is_drawn_from_a_stored_report():
    d = awkward()
    model = phtests.FlexibleCox().fit("$t_$", "event", ["group", "<b>$x_$</b>"], data=d)
    for report, kinds in [
        (phtests.check(model, d, **FEW), ["effects", "form", "residuals", "log-log", "fit"]),
        (phtests.compare("$t_$", "event", "group", data=d, **FEW), ["rmst", "hazard", "log-log", "fit"]),
    ]:
        stored = pickle.loads(pickle.dumps(report))
        assert all("_$" in drawn_text(stored.plot(kind=kind)) for kind in kinds)
        with pytest.raises(phtests.InputError, match="kind"):
            stored.plot(kind="loglog")
    pyplot.close("all")
