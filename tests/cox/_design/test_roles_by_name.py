"""A Series keeps its column's name through a transformation, so that name must be proven or come with a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from support import patients, survival

from phtests import FlexibleCox, InputError, PHTestsWarning

pytestmark = pytest.mark.filterwarnings("error:.*(came as a Series|kept as a covariate)")
D = patients()
OUTCOME = D["time"], D["event"], D[["age", "arm"]]


@pytest.mark.parametrize("column", [D["dose"], D["dose"].copy(), D[["dose"]], pl.Series("dose", D["dose"].to_numpy())])
def test_a_frame_proves_that_a_series_is_its_column(column):
    model = FlexibleCox().fit(*OUTCOME, offset=column, data=D)
    assert survival(model, D[:3]) == approx(survival(model, D[:3], offset=D["dose"][:3]))


def test_a_frame_proves_that_a_series_is_not_its_column():
    model = FlexibleCox().fit(*OUTCOME, offset=np.log(D["dose"]), data=D)
    with pytest.raises(InputError, match="Pass offset="):
        survival(model, D[:3])
    given = model.contrast("arm", D, tau=1, offset=np.log(D["dose"]))
    pd.testing.assert_frame_equal(model.contrast("arm", D, tau=1).summary, given.summary)


@pytest.mark.parametrize(("role", "name"), [("offset", "dose"), ("strata", "flag")])
def test_without_a_frame_only_the_training_values_are_read_in_silence(role, name):
    own, made = (FlexibleCox().fit(*OUTCOME, **{role: column}) for column in (D[name], (1 - D[[name]])[name]))
    expected = survival(own, D, **{role: D[name]})
    assert survival(own, D) == approx(expected)
    with pytest.warns(PHTestsWarning, match=f"fit with data=, or pass {role}="):
        assert survival(own, D[:3]) == approx(survival(own, D[:3], **{role: D[name][:3]}))
    for read in (made.predict_survival_function, made.score):
        with pytest.warns(PHTestsWarning, match="wrong if the Series was transformed"):
            read(D)
    with pytest.warns(PHTestsWarning, match="the Series' own are used"):
        found = made.contrast("arm", D, tau=1).summary
    pd.testing.assert_frame_equal(found, made.contrast("arm", D, tau=1, **{role: 1 - D[name]}).summary)


def test_transformed_outcomes_are_not_scored_in_silence_and_can_be_refitted():
    model = FlexibleCox().fit(D["time"] * 12, *OUTCOME[1:])
    with pytest.warns(PHTestsWarning, match="durations came as a Series named 'time'"):
        model.score(D)
    assert FlexibleCox().fit_model(model, D[::-1]).params_.tolist() == approx(model.params_.tolist())


def test_an_offset_made_from_a_covariate_is_not_that_covariate():
    model = FlexibleCox().fit(D["time"], D["event"], [D["age"], D["dose"]], offset=np.log(D["dose"]))
    with pytest.raises(InputError, match="Pass offset="):
        survival(model, D[:3])


@pytest.mark.parametrize("role", ["sample_weight", "offset"])
def test_a_column_in_another_role_is_no_covariate(role):
    d = D[["time", "event", "age", "dose"]]

    def covariates(value):
        return list(FlexibleCox().fit(d, duration_col="time", event_col="event", **{role: value}).params_.index)

    for value in ("dose", d["dose"], d[["dose"]], d["dose"].to_numpy()):
        assert covariates(value) == ["age"]
    with pytest.warns(PHTestsWarning, match="Pass covariates="):
        assert covariates(np.sqrt(d["dose"])) == ["age", "dose"]
