import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PowerTransformer,
    SplineTransformer,
    StandardScaler,
)
from sksurv import preprocessing
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support import FEW, patients, ratio, survival

import phtests
from phtests import FlexibleCox

D = patients()
Y = Surv.from_arrays(D["event"] == 1, D["time"])


def piped(X, *steps):
    return make_pipeline(*steps, CoxPHSurvivalAnalysis(ties="efron")).fit(X, Y)


def coded():
    one_hot = OneHotEncoder(drop="first"), ["site", "stage"]
    return piped(
        D, make_column_transformer((StandardScaler(), ["age"]), (FunctionTransformer(np.log), ["dose"]), one_hot)
    )


def test_a_scaler_leaves_no_trace():
    X = D[["age", "arm", "dose"]]
    model = FlexibleCox().fit_model(piped(X, StandardScaler()), (X, Y))
    pd.testing.assert_frame_equal(model.summary, FlexibleCox().fit(X, Y).summary, rtol=1e-6)


def test_terms_and_values_are_the_users_own():
    model, plain = FlexibleCox().fit_model(coded(), D), FlexibleCox()
    plain.fit("time", "event", "age + np.log(dose) + site + C(stage)", data=D)
    for name in ("age", "dose", "site", "stage"):
        pd.testing.assert_frame_equal(model.hazard_ratio(name), plain.hazard_ratio(name), rtol=1e-6)
    assert survival(model, D.iloc[0]) == approx(survival(plain, D[:1]))
    report = phtests.check(coded(), D, **FEW)
    assert set(report.summary.index) == {"age", "dose", "site", "stage"}
    assert report.curves("form").query("term == 'age'")["value"].between(30, 90).all()
    assert report.plot_data.query("term == 'age'")["constant"].iloc[0] == approx(plain.params_["age"], rel=0.05)


def test_the_transformed_names_keep_their_meaning():
    pipe = coded()
    name = "standardscaler__age"
    pipe[0].transformers_[1][1].feature_names_out = "one-to-one"
    model = FlexibleCox().fit_model(pipe, D)
    assert model.params_[name] == approx(pipe[-1].coef_[0], rel=1e-4) == np.log(ratio(model, name, at=(0, 1)))
    assert list(phtests.SchoenfeldTest(name).fit_model(pipe, D).result_.summary.index) == [name]
    by_name = [FlexibleCox({term: [0.5]}).fit_model(pipe, D).log_likelihood_ for term in (name, "age")]
    assert by_name[0] == approx(by_name[1])
    dummy, level = (
        model.contrast("onehotencoder__site_c", D, tau=1),
        model.contrast("site", D, values=["a", "c"], tau=1),
    )
    assert dummy.summary["estimate"].tolist() == approx(level.summary["estimate"].tolist())


@pytest.mark.parametrize(
    "steps",
    [
        [SimpleImputer(add_indicator=True), StandardScaler()],
        [SimpleImputer(), PowerTransformer()],
        [SimpleImputer(), StandardScaler(), PCA(2)],
        [SimpleImputer(), SplineTransformer(3, 2, include_bias=False)],
    ],
)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_ratios_equal_the_pipelines_own_predictions(steps, as_matrix):
    X = D[["age", "dose"]].assign(dose=D["dose"].where(D.index % 9 > 0))
    X, name = (X.to_numpy(), "x1") if as_matrix else (X, "dose")
    pipe = piped(X, *steps)
    model = pickle.loads(pickle.dumps(FlexibleCox().fit_model(pipe, (X, Y))))
    rows = pd.DataFrame({"age": 60.0, "dose": [1.0, 2.0]})
    expected = np.exp(np.diff(pipe.predict(rows.to_numpy() if as_matrix else rows)))[0]
    assert ratio(model, name, at=(1, 2)) == approx(expected, rel=1e-4)
    assert "Proportional hazards check" in phtests.check(pipe, (X, Y), **FEW).to_html()


def test_scikit_survivals_own_encoder():
    X = D[["age", "site"]].astype({"site": "category"})
    model = FlexibleCox().fit_model(piped(X, preprocessing.OneHotEncoder()), (X, Y))
    assert survival(model, D[:1]) == approx(survival(FlexibleCox().fit(X, Y), D[:1]))


def test_a_later_fit_of_the_pipeline_changes_nothing():
    pipe = piped(X := D[["age", "dose"]], PowerTransformer())
    model = FlexibleCox().fit_model(pipe, (X, Y))
    before = survival(model, X[:3])
    pipe.fit(X[:50], Y[:50])
    assert survival(model, X[:3]) == approx(before)


@pytest.mark.parametrize("step", [lambda d: d - d.mean(axis=0), lambda d: (d - d.mean(axis=0)) / d.std(axis=0)])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_step_that_centres_by_the_rows_at_hand_keeps_its_training_values(step, as_matrix):
    X, name = (D[["age", "dose"]].to_numpy(), "x0") if as_matrix else (D[["age", "dose"]], "age")
    pipe = piped(X, FunctionTransformer(step))
    model, plain = FlexibleCox().fit_model(pipe, (X, Y)), FlexibleCox().fit(X, Y)
    assert survival(model, X[:1]) == approx(survival(plain, X[:1]))
    ours, theirs = (one.contrast(name, X, values=[50, 70]).summary["estimate"].tolist() for one in (model, plain))
    assert ours == approx(theirs)
    assert name in phtests.check(pipe, (X, Y), **FEW).summary.index


def test_a_step_that_ranks_is_checked_but_not_predicted():
    pipe = piped(X := D[["age", "dose"]], FunctionTransformer(lambda d: d.rank() + 100))
    ranks = X.rank() + 100
    model, plain = FlexibleCox().fit_model(pipe, (X, Y)), FlexibleCox().fit(ranks, Y)
    ours, theirs = phtests.check(pipe, (X, Y), **FEW), phtests.check(plain, (ranks, Y), **FEW)
    assert ours.summary["p_value"].tolist() == approx(theirs.summary["p_value"].tolist())
    assert survival(model, X) == approx(survival(plain, ranks))
    with pytest.raises(phtests.InputError, match="depends on the other rows"):
        survival(model, X[:1])
    with pytest.raises(phtests.InputError, match="scale of the pipeline's output"):
        model.hazard_ratio("age", at=(50, 70))


def test_nearest_neighbours_keep_their_columns_names_and_their_rows():
    X = D[["age", "dose"]].assign(age=D["age"].where(D.index % 9 > 0))
    pipe = piped(X, KNNImputer(), StandardScaler())
    assert set(phtests.check(pipe, (X, Y), **FEW).summary.index) == {"age", "dose"}
    model = FlexibleCox().fit_model(pipe, (X, Y))
    with pytest.warns(phtests.PHTestsWarning, match="'KNNImputer' may hold training rows"):
        model.remove_data()
    model = FlexibleCox().fit_model(piped(X, SimpleImputer(), StandardScaler()), (X, Y))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert X["dose"].to_numpy().tobytes() not in pickle.dumps(model.remove_data())


class Unchanged(TransformerMixin, BaseEstimator):
    """A user's own step, which records no names."""

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X[["age", "dose"]]


@pytest.mark.parametrize(
    "steps",
    [
        lambda last: ["passthrough", StandardScaler(), last],
        lambda last: [StandardScaler(), None, last, "passthrough"],
        lambda last: [make_pipeline("passthrough", StandardScaler()), make_pipeline(StandardScaler(), last)],
        lambda last: ["passthrough", last],
        lambda last: [Unchanged(), StandardScaler(), last],
    ],
)
@pytest.mark.parametrize("last", [lambda: CoxPHSurvivalAnalysis(ties="efron"), FlexibleCox])
def test_however_a_pipeline_is_nested_it_keeps_the_users_units(steps, last):
    X, steps = D[["age", "dose"]], steps(last())
    pipe = make_pipeline(*steps[:-1] if steps[-1] == "passthrough" else steps).fit(X, Y)
    pipe.steps += [("end", "passthrough")] * (steps[-1] == "passthrough")
    model, plain = FlexibleCox().fit_model(pipe, (X, Y)), FlexibleCox().fit(X, Y)
    pd.testing.assert_frame_equal(model.hazard_ratio("age"), plain.hazard_ratio("age"), rtol=1e-6)


@pytest.mark.parametrize("as_pair", [True, False])
def test_a_pipeline_that_ends_in_a_flexible_cox_keeps_its_changes_over_time(as_pair):
    X = D[["age", "site"]]
    scaler = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough").set_output(
        transform="pandas"
    )
    pipe = make_pipeline(scaler, FlexibleCox({"standardscaler__age": [0.5]})).fit(X, Y)
    plain = FlexibleCox({"age": [0.5]}).fit(X, Y)
    ours, theirs = phtests.check(pipe, (X, Y) if as_pair else D, **FEW), phtests.check(plain, (X, Y), **FEW)
    pd.testing.assert_frame_equal(ours.summary, theirs.summary, rtol=1e-5)
    assert survival(pickle.loads(pickle.dumps(ours.repair())), X[:3]) == approx(survival(theirs.repair(), X[:3]))


def test_a_spline_of_a_pipelines_output_stays_in_its_units_with_a_warning():
    X = D[["age", "dose"]]
    pipe = make_pipeline(StandardScaler().set_output(transform="pandas"), FlexibleCox(nonlinear=["age"])).fit(X, Y)
    with pytest.warns(phtests.PHTestsWarning, match="in the outputs' units. That includes 'age', 'dose'"):
        test, model = phtests.SchoenfeldTest().fit_model(pipe, (X, Y)), FlexibleCox().fit_model(pipe, (X, Y))
    assert test.statistic_ == approx(phtests.SchoenfeldTest().fit_model(pipe[-1], (pipe[0].transform(X), Y)).statistic_)
    assert survival(model, X[:3]) == approx(survival(FlexibleCox().fit(X, Y), X[:3]))


@pytest.mark.parametrize("given", ["polars", "pandas"])
def test_a_pipeline_fitted_to_polars_is_given_polars(given):
    X = pl.from_pandas(D[["age", "dose", "site"]])
    step = FunctionTransformer(lambda rows: rows.with_columns(pl.col("dose").log(), pl.col("site") == "b"))
    pipe, plain = piped(X, step), FlexibleCox().fit("time", "event", "age + np.log(dose) + I(site == 'b')", data=D)
    model = FlexibleCox().fit_model(pipe, (X if given == "polars" else X.to_pandas(), Y))
    assert ratio(model, "dose", at=(1, 2)) == approx(ratio(plain, "dose", at=(1, 2)))
    assert survival(model, X[:3]) == approx(survival(plain, D[:3]))


def test_only_a_scaled_columns_penalty_follows_its_outliers():
    X = D[["age"]] / 50
    X.iloc[:3] = 9
    pipe = make_pipeline(CoxPHSurvivalAnalysis(alpha=5)).fit(X, Y)
    model = FlexibleCox(outlying={"age": (0, 3)}).fit_model(pipe, (X, Y))
    others = FlexibleCox().fit_model(pipe.fit(X[3:], Y[3:]), (X[3:], Y[3:]))
    assert model.params_["age"] == approx(others.params_["age"], rel=0.03)
