import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx
from sksurv import metrics
from sksurv.util import Surv
from support import drawn_text, observed

import phtests
from phtests._nulls.resampling import generator
from phtests.cox._model import accuracy
from phtests.reports._folds import folds, units
from phtests.reports.validation import _hazards

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")


def cohort(n=600, bend=0.6):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"arm": rng.integers(2, size=n), "age": rng.normal(size=n)})
    steady = 0.4 * x["age"] + bend * x["age"] ** 2
    d = observed(rng, x, steady + 2 * bend * x["arm"], steady)
    return d.assign(time=np.ceil(d["time"] * 40) / 40, family=rng.integers(n // 3, size=n))


def checked(d, **extras):
    model = phtests.FlexibleCox().fit("time", "event", ["arm", "age"], data=d, **extras)
    return phtests.check(model, d, n_resamples=199, random_state=0)


@pytest.fixture(scope="module")
def result():
    return checked(cohort()).validate()


def test_the_measures_equal_those_of_scikit_survival_on_the_same_folds(result):
    d, rows = cohort(), checked(cohort())._rows
    fold, times = folds(rows, units(rows), 5, generator(0, 1)), result.brier["time"].to_numpy()
    y, survival, pairs = Surv.from_arrays(d["event"] == 1, d["time"]), np.empty((len(d), len(times))), np.zeros(3)
    for held in (fold == k for k in range(5)):
        survival[held] = checked(d[~held]).repair().predict_survival_function(d[held], times).T
        pairs += metrics.concordance_index_censored(y["event"][held], y["time"][held], -survival[held].mean(axis=1))[
            1:4
        ]
    assert result.brier["repaired"].to_numpy() == approx(metrics.brier_score(y, y, survival, times)[1], rel=1e-5)
    repaired = result.summary["repaired"]
    assert repaired["Brier score"] == approx(metrics.integrated_brier_score(y, y, survival, times), rel=1e-5)
    assert repaired["concordance"] == approx((pairs[0] + pairs[2] / 2) / pairs.sum(), rel=1e-4)

    steps, score = np.diff(-np.log(survival), axis=1, prepend=0), 0.0
    for own, time, event in zip(steps, d["time"], d["event"], strict=True):
        for step, start, end in zip(own, np.r_[0, times[:-1]], times, strict=True):
            if time > start:
                score += (
                    np.log(1 - np.exp(-step))
                    if event and time <= end
                    else -step * min((time - start) / (end - start), 1)
                )
    assert repaired["log score"] == approx(100 * score / d["event"].sum(), rel=1e-5)


def test_a_repair_that_helps_is_said_to(result):
    assert result.verdict.startswith("The repair predicts new rows better")
    assert result.summary.loc["Brier score", "upper"] < 0 < result.summary.loc["concordance", "lower"]
    errors = (result.calibration["predicted"] - result.calibration["observed"]).abs()
    assert errors.groupby(result.calibration["model"]).mean().idxmin() == "repaired"
    assert "Observed in held-out rows" in drawn_text(result.plot())
    pyplot.close("all")
    assert json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict()))["n_repaired"] == 5


def test_a_right_model_is_not_bettered():
    assert "better than" not in checked(cohort(bend=0.0)).validate(3).verdict


def test_row_order_workers_and_units_do_not_matter(result):
    d = cohort().sample(frac=1, random_state=0)
    again = checked(d.assign(time=d["time"] * 365, age=d["age"] * 12 + 5)).validate(n_jobs=2)
    pd.testing.assert_frame_equal(again.summary, result.summary, rtol=1e-4)


def test_clusters_stay_together_and_a_lone_level_stays_in():
    d = cohort().assign(
        site=lambda d: np.where(d.index == 7, "lone", "rest"), event=lambda d: d["event"] | (d.index == 7)
    )
    rows = checked(d, cluster="family", strata="site")._rows
    fold = pd.Series(folds(rows, units(rows), 5, np.random.default_rng(0)))
    assert fold.groupby(d["family"]).nunique().max() == 1
    assert ((fold < 0) == (d["family"] == d["family"][7])).all()


def test_split_rows_need_their_subjects():
    d = cohort(300).assign(start=0.0, subject=range(300))
    late = d[d["time"] > 0.5]
    d = pd.concat([d.drop(late.index), late.assign(time=0.5, event=0), late.assign(start=0.5)], ignore_index=True)
    with pytest.raises(phtests.InputError, match="id= set to the subjects' identifier"):
        checked(d, entry="start").validate()
    report = checked(d.assign(w=2.5), entry="start", id="subject", sample_weight="w")
    result, rows = report.validate(3), checked(d, entry="start", id="subject")._rows
    assert result.summary.loc["log score", "difference"] > 0 and "read as sampling weights" in result.notes[-1]
    fold = pd.Series(folds(rows, units(rows), 3, generator(0, 1)))
    assert (fold.groupby(d["subject"].to_numpy()).nunique() == 1).all()


def test_weighted_pairs_equal_a_count_of_all_pairs():
    rng = np.random.default_rng(0)
    risk, time, event, weight = (
        rng.integers(6, size=40) * 1.0,
        rng.integers(8, size=40),
        rng.random(40) < 0.6,
        rng.random(40),
    )
    comparable = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    comparable = comparable * np.outer(weight, weight)
    concordant = comparable * (np.sign(risk[:, None] - risk) + 1) / 2
    expected = [own.sum(axis=0) + own.sum(axis=1) for own in (concordant, comparable)]
    assert accuracy.concordant_pairs(risk, time, event, weight) == approx(np.array(expected))


def test_bad_input():
    report = checked(cohort(100))
    with pytest.raises(phtests.InputError, match="n_folds"):
        report.validate(90)
    with pytest.raises(phtests.InputError, match="needs the training rows"):
        pickle.loads(pickle.dumps(report)).validate()


def test_held_out_rows_get_the_hazards_that_prediction_gives_beyond_the_training_scores():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (1500, 6)), columns=list("abcdef"))
    x.iloc[-2:] = [[0.95], [-0.95]]  # ordinary in each variable, and extreme in their sum
    d = observed(rng, x, x.sum(axis=1), 0.3 * x.sum(axis=1))
    model = phtests.FlexibleCox(together=[0.5], smoothing="auto").fit("time", "event", list(x), data=d[:-2])
    rows = phtests.FlexibleCox().fit("time", "event", list(x), data=d)._training_rows(d).take(np.arange(1498, 1500))
    hazards = _hazards(model._model, rows, np.ones((1, 2)))
    assert hazards == approx(model.predict_cumulative_hazard(d[-2:], [1.0]).to_numpy())
