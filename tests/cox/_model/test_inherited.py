import pickle

import pytest
from comparing import start_stop, two_arms
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import load

from phtests import FlexibleCox, PHTestsWarning, check
from phtests.datasets import load_cirrhosis

DATA = load("veteran")[["time", "event", "karno", "age", "trt"]]
X, Y = DATA.drop(columns=["time", "event"]), DATA[["time", "event"]]


def test_a_clone_of_a_plain_repair_is_the_same_model():
    model = check(CoxPHFitter().fit(DATA, "time", "event"), DATA, random_state=0, n_resamples=199).repair()
    assert model.time_varying or model.nonlinear or model.together
    assert_allclose(*(one.predict_survival_function(X, [100]) for one in (model, clone(model).fit(X, Y))), atol=1e-4)


@pytest.mark.parametrize(
    ("penalizer", "arguments", "words"),
    [
        (0.1, {}, "lacks that model's penalty"),
        (0.0, {"strata": "trt"}, "lacks that model's strata; it adds the columns 'trt'"),
        (0.0, {"formula": "I(karno**2) + age + trt"}, "lacks the columns 'I"),
    ],
)
def test_a_clone_says_what_it_has_lost(penalizer, arguments, words):
    original = CoxPHFitter(penalizer=penalizer).fit(DATA, "time", "event", **arguments)
    model = FlexibleCox({"age": [100]}).fit_model(original, DATA)
    copied = pickle.loads(pickle.dumps(clone(clone(model))))
    with pytest.warns(PHTestsWarning, match=words):
        copied.fit(X, Y)
    assert_allclose(clone(model).fit_model(original, DATA).params_, model.params_)


def test_a_clone_names_the_arguments_that_restore_the_design():
    rows = start_stop(two_arms(0, 100)).assign(w=lambda d: 1 + d["id"] % 3)
    extras, design = {"entry": "start", "sample_weight": "w", "data": rows}, {"id": "id", "weight_type": "sampling"}
    original = FlexibleCox().fit("time", "event", ["age"], **extras, **design)
    model = FlexibleCox().fit_model(original, rows)

    def notes(**given):
        return " ".join(clone(model).fit("time", "event", ["age"], **extras, **given).notes_)

    assert "Pass id= and weight_type='sampling' to fit" in notes() and "clusters" not in notes()
    assert "Pass weight_type='sampling' to fit" in notes(id="id")
    assert "lacks" not in notes(**design)


def test_a_clone_of_a_simple_repair_needs_its_formula():
    data = load_cirrhosis()
    given = FlexibleCox().fit("time", "event", ["age", "bili"], data=data)
    model = check(given, data, random_state=0, n_resamples=199).repair(simple=True)
    with pytest.warns(PHTestsWarning, match="lacks the columns"):
        clone(model).fit("time", "event", ["age", "bili"], data=data)
    assert_allclose(clone(model).fit("time", "event", model.formula_, data=data).params_, model.params_, rtol=1e-6)
