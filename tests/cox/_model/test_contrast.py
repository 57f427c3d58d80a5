"""What a contrast averages over, and when it warns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from phtests import CompetingRisks, FlexibleCox, PHTestsWarning


def cohort(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(n), "arm": rng.integers(2, size=n), "x": rng.normal(size=n)})
    data["time"] = rng.exponential(np.exp(-0.5 * data["x"]))
    data["code"], data["w"] = rng.integers(3, size=n), rng.integers(1, 5, n)
    return data.assign(event=data["code"] > 0)


def split(data):
    """Long survivors get a second row, and the rows are shuffled."""
    later = data["time"] > 0.5
    first = data.assign(start=0.0, time=data["time"].clip(upper=0.5), code=data["code"] * ~later)
    rows = pd.concat([first, data[later].assign(start=0.5)]).sample(frac=1, random_state=0, ignore_index=True)
    return rows.assign(event=rows["code"] > 0)


def numbers(data, competing, **design):
    options = {"times": [0.7], "tau": 1}
    if not competing:
        model = FlexibleCox().fit("time", "event", ["arm", "x"], data=data, **design)
    else:
        fits = {k: FlexibleCox().fit("time", "code", ["arm", "x"], cause=k, data=data, **design) for k in (1, 2)}
        model, options["cause"] = CompetingRisks(fits), 1
    held = model.contrast("arm", data, **options).summary.iloc[:, 3:]
    assert_allclose(model.remove_data().contrast("arm", data, **options).summary.iloc[:, 3:], held)
    return held


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
def test_a_subject_counts_once(competing, weight_type):
    weights = {"sample_weight": "w", "weight_type": weight_type}
    expected = numbers(cohort(), competing, **weights)
    assert_allclose(numbers(split(cohort()), competing, entry="start", id="id", **weights), expected, rtol=1e-5)


def test_declared_sampling_weights_are_read_as_fractional_ones_are():
    data = cohort()
    fractional = numbers(data.assign(w=data["w"] / 7), False, sample_weight="w")
    assert_allclose(numbers(data, False, sample_weight="w", weight_type="sampling"), fractional, rtol=1e-5)


@pytest.mark.parametrize(("weight_type", "words"), [("auto", "read as counts"), ("sampling", "read as sampling")])
def test_the_reading_of_weights_is_stated(weight_type, words):
    data = cohort()
    model = FlexibleCox().fit("time", "event", ["arm"], sample_weight="w", weight_type=weight_type, data=data)
    assert any(words in note for note in model.notes_) and words in model.contrast("arm", data).notes[0]


def test_id_names_the_subjects_of_another_population():
    model, rows = FlexibleCox().fit("time", "event", ["arm", "x"], data=cohort()), split(cohort())
    assert_allclose(*(model.contrast("arm", d, id="id").summary.iloc[:, 3:] for d in (rows, cohort())), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "design", "words"),
    [
        (lambda d: d.assign(x=d["x"] + d["start"] * d["arm"]), {"entry": "start", "id": "id"}, "change with time"),
        (lambda d: d.assign(event=d["event"] | (d["id"] < 50)), {"entry": "start", "id": "id"}, "events recur"),
        (lambda d: cohort().assign(set=np.arange(300) // 3), {"strata": "set"}, "matched sets"),
        (lambda d: cohort().eval("arm = x + arm / 100"), {}, "hardly varies with x held fixed"),
        (lambda d: cohort().eval("x = arm + x / 100"), {}, "is not estimable"),
    ],
)
@pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")
def test_a_contrast_warns_by_the_rules_of_a_report(change, design, words):
    data = change(split(cohort()))
    model = FlexibleCox().fit("time", "event", ["arm", "x"], data=data, **design)
    with pytest.warns(PHTestsWarning, match=words):
        assert words in " ".join(model.contrast("arm", data, tau=1).notes)


def test_a_value_needs_support_across_an_interacting_number():
    data = cohort().eval("x = 5 * arm + x")
    model = FlexibleCox(interactions=[("arm", "x")]).fit("time", "event", ["arm", "x"], data=data)
    with pytest.warns(PHTestsWarning, match="training row has arm . and x near"):
        model.contrast("arm", data, tau=1)
