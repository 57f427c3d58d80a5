"""FlexibleCox(smoothing="auto")."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from support import observed

import phtests
from phtests import FlexibleCox
from phtests._thresholds.cox import SMOOTHING_PRIOR_SCALE
from phtests._thresholds.design import LEVEL_SPREAD
from phtests.cox._likelihood.evidence import MarginalLikelihood

ADDITIONS = {"time_varying": {"arm": "spline"}, "nonlinear": ["age"], "interactions": [("arm", "age")]}
TIMES = [0.05, 0.3, 1.0]


def trial(early=0.0, bend=0.0, n=900, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"arm": rng.integers(2, size=n), "age": rng.normal(size=n)})
    steady = 0.5 * x["age"] + bend * x["age"] ** 2 - 0.3 * x["arm"]
    return observed(rng, x, steady + early * x["arm"], steady).assign(count=rng.integers(1, 3, n))


def fit(d, extras=None, **options):
    return FlexibleCox(**options).fit("time", "event", ["arm", "age"], data=d, **extras or {})


def test_the_evidence_is_that_of_a_normal_model():
    rng = np.random.default_rng(0)
    root, score = rng.normal(size=(3, 3)) * 6, np.array([30.0, -12.0, 4.0])
    information = root @ root.T
    estimate, noise = np.linalg.solve(information, score), np.linalg.inv(information)

    def log_factor(size):
        with_addition = stats.multivariate_normal.logpdf(estimate, cov=noise + size**2 * np.eye(3))
        return with_addition - stats.multivariate_normal.logpdf(estimate, cov=noise)

    prior, support = stats.t(3, scale=SMOOTHING_PRIOR_SCALE), MarginalLikelihood(score, information)
    best = optimize.minimize_scalar(lambda size: -log_factor(size) - prior.logpdf(size), bounds=(0.05, 5))
    assert support.best_variance() == approx(best.x**2, rel=1e-3)
    sizes = np.arange(0.005, 10, 0.01)
    mean = 0.02 * sum(np.exp(log_factor(size)) * prior.pdf(size) for size in sizes)
    assert support.log_bayes_factor == approx(np.log(mean), abs=0.01)


def test_one_step_is_shrunk_as_a_normal_mean_would_be():
    d = trial(early=0.5, n=1500)
    free, smoothed = (fit(d, time_varying={"arm": [0.5]}, smoothing=one) for one in (None, "auto"))
    jump = np.array([-1.0, 1.0, 0.0])
    estimate, noise = jump @ free.params_, jump @ free.variance_matrix_ @ jump
    unit = LEVEL_SPREAD**2  # the jump of a difference between two levels, for σ = 1
    variance = (
        MarginalLikelihood(np.array([estimate * unit / noise]), np.array([[unit**2 / noise]])).best_variance() * unit**2
    )
    assert jump @ smoothed.params_ == approx(estimate * variance / (variance + noise), rel=0.01)


def test_needless_additions_shrink_towards_the_plain_model():
    distances = {None: [], "auto": []}
    for d in (trial(seed=seed) for seed in range(8)):
        plain = fit(d).predict_survival_function(d, TIMES)
        for smoothing, own in distances.items():
            survival = fit(d, smoothing=smoothing, **ADDITIONS).predict_survival_function(d, TIMES)
            own.append(np.sqrt(np.square(survival - plain).to_numpy().mean()))
    assert np.mean(distances["auto"]) < np.mean(distances[None]) / 2


def test_clear_additions_are_kept():
    model = fit(trial(early=1.2, bend=0.4, n=3000), smoothing="auto", **ADDITIONS)
    assert np.log(model.hazard_ratio("arm", [0.1, 1.5])["hazard_ratio"]).tolist() == approx([0.9, -0.3], abs=0.2)
    assert np.log(model.hazard_ratio("age", [1], at=(0, 1.5))["hazard_ratio"][0]) == approx(1.65, abs=0.25)


def test_a_band_does_not_vanish_with_its_addition():
    d = trial(seed=1)
    plain, smoothed = (fit(d, **own).hazard_ratio("arm", [0.01]) for own in ({}, {"smoothing": "auto", **ADDITIONS}))
    assert (smoothed["upper"] / smoothed["lower"])[0] > 1.05 * (plain["upper"] / plain["lower"])[0]


def answers(model):
    return pd.concat([model.hazard_ratio("arm", TIMES), model.hazard_ratio("age", [1], at=(0, 2))]).to_numpy()


def test_counts_equal_repeated_rows_and_weights_have_no_unit():
    d, options = trial(1.0, 0.3, 400), {"smoothing": "auto", "ties": "breslow", "together": "spline", **ADDITIONS}
    counted, repeated = fit(d, {"sample_weight": "count"}, **options), fit(d.loc[d.index.repeat(d["count"])], **options)
    assert answers(counted) == approx(answers(repeated), rel=1e-4)
    small, large = (fit(d, {"sample_weight": d["count"] * unit}, **options) for unit in (0.01, 70.1))
    assert answers(small) == approx(answers(large), rel=1e-4)


def test_copies_in_a_cluster_are_no_more_evidence():
    d, options = trial(0.6, 0.1, 500).reset_index(), {"smoothing": "auto", "ties": "breslow", **ADDITIONS}
    once, copied = (fit(pd.concat([d] * copies), {"cluster": "index"}, **options) for copies in (1, 5))
    assert answers(copied) == approx(answers(once), rel=0.05)


@pytest.mark.parametrize("smoothing", [None, "auto"])
def test_every_finite_row_gets_a_finite_prediction(smoothing):
    d = trial(1.0).assign(age=lambda d: np.exp(d["age"]))
    model = fit(d, smoothing=smoothing, **ADDITIONS)
    with pytest.warns(phtests.PHTestsWarning, match="far outside the training range"):
        survival = model.predict_survival_function(pd.DataFrame({"arm": 1, "age": [-1e9, -5, 0, 1e3, 1e100]}), TIMES)
    assert ((survival >= 0) & (survival <= 1)).all(axis=None)
    assert survival[2].is_monotonic_decreasing and 0 < survival[2].iloc[-1] < survival[2].iloc[0] < 1
    if smoothing:
        assert survival[3].tolist() == approx(survival[4].tolist(), rel=1e-12)


def test_one_outlier_does_not_turn_a_curve_over():
    d = trial(n=1300).assign(age=lambda d: np.exp(d["age"] / 2))
    d.loc[0, ["time", "event", "age"]] = 2.0, 1, 22.0
    assert fit(d, nonlinear=["age"], smoothing="auto").hazard_ratio("age", [1], at=(1, 22))["hazard_ratio"][0] > 1.5


def test_a_period_without_events_has_a_finite_ratio():
    d = trial(n=200)
    d.loc[(d["arm"] == 1) & (d["time"] > 1), "event"] = 0
    assert np.isfinite(fit(d, time_varying={"arm": [1]}, smoothing="auto").summary).all(axis=None)


def test_a_step_after_surgery_is_kept_and_a_smooth_change_stays_smooth():
    rng = np.random.default_rng(0)
    arm, total, end = rng.integers(2, size=2000), rng.exponential(size=2000), rng.uniform(1, 3, 2000)
    surgery, fading = np.where(total < 0.3, total / 6, 0.05 + (total - 0.3) / 0.7), total**1.6
    timings = []
    for treated in (surgery, fading):
        life = np.where(arm, treated, total)
        d = pd.DataFrame({"arm": arm, "time": np.minimum(life, end), "event": life < end})
        model = FlexibleCox().fit("time", "event", ["arm"], data=d)
        timings.append(phtests.check(model, d, n_resamples=199, random_state=0).repair().time_varying["arm"])
    assert timings[0] == approx([0.05], abs=0.005)
    assert timings[1] in ("spline", ("spline", 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": True}, "smoothing must be None or 'auto'"),
        ({"together": "wiggly"}, "together must be a list of cuts"),
        ({"outlying": {"arm": (0, 1)}}, "not a number of the model"),
        ({"outlying": {"age": (1, 0)}}, "lowest and the highest"),
        ({"nonlinear": ["age"], "time_varying": {"age": [1], "curve(age)": [1]}}, "share a column"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(phtests.InputError, match=message):
        fit(trial(), **options)


def test_together_equals_a_score_made_by_hand():
    d = trial(1.0, 0.3).assign(other=lambda d: np.cos(d.index))
    columns = ["arm", "age", "other"]
    model = FlexibleCox(together=[0.5]).fit("time", "event", columns, data=d)
    score = d[columns] @ FlexibleCox().fit("time", "event", columns, data=d).params_
    d["score"] = score
    # The score takes the place of one of its columns, which leaves the span as it was.
    by_hand = FlexibleCox({"score": [0.5]}, {"score": 4}).fit("time", "event", ["arm", "score", "other"], data=d)
    assert model.log_likelihood_ == approx(by_hand.log_likelihood_)
    own, theirs = (one.predict_survival_function(d[:5], TIMES).to_numpy() for one in (model, by_hand))
    assert own == approx(theirs)


def test_a_change_in_the_risk_score_is_held_level_beyond_the_training_scores():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (1500, 6)), columns=list("abcdef"))
    d = observed(rng, x, x.sum(axis=1), 0.3 * x.sum(axis=1))
    model = FlexibleCox(together=[0.5], smoothing="auto").fit("time", "event", list(x), data=d)
    # Each value is within its own range, but no training row has them all so high.
    rows = pd.DataFrame(np.outer([0.0, 0.3, 0.9, 0.99], np.ones(6)), columns=list(x))
    early, late = np.diff(model.predict_cumulative_hazard(rows, [0.5, 1.0]).to_numpy(), axis=0, prepend=0)
    fading = np.log(early / late)
    assert fading[1] > fading[0] + 0.5
    assert fading[3] == approx(fading[2])


def test_scores_are_those_of_the_predictions_beyond_the_training_scores():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (1500, 6)), columns=list("abcdef"))
    d = observed(rng, x, x.sum(axis=1), 0.3 * x.sum(axis=1))
    model = FlexibleCox(together=[0.5], smoothing="auto").fit("time", "event", list(x), data=d)
    new = pd.DataFrame(np.outer([0.99, 0.9, 0.3, -0.9], np.ones(6)), columns=list(x))
    new = new.assign(time=[0.4, 0.2, 0.8, 1.0], event=[True, True, True, False])

    hazards = model.predict_cumulative_hazard(new, [0.5, 1.0]).to_numpy()
    early, late = np.diff(hazards, axis=0, prepend=0)  # within a period, proportional to the rows' risks
    chances = [early[1] / early.sum(), early[0] / early[[0, 2, 3]].sum(), late[2] / late[2:].sum()]
    assert model.score(new) == approx(np.log(chances).sum() / 4)


def test_an_interaction_that_rests_on_one_row_is_shrunk_away():
    """There is no interaction, but the row at the highest risk outlives all others."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    x.iloc[0] = 2.0
    data = x.assign(time=rng.exponential(size=200) * np.exp(-x.sum(axis=1)), event=True)
    data.loc[0, ["time", "event"]] = data["time"].quantile(0.9), False

    def product(smoothing):
        model = FlexibleCox(interactions=[("a", "b")], smoothing=smoothing)
        return model.fit("time", "event", ["a", "b"], data=data).summary.loc["a:b"]

    assert product(None)["p"] < 1e-4
    assert abs(product("auto")["coef"]) < 0.25 * abs(product(None)["coef"])


def test_splitting_rows_does_not_change_the_shrinkage_or_the_ceiling():
    d = trial(early=1.0, bend=0.3, n=300).assign(entry=0.0)
    long = d[d["time"] > 0.2]
    split = pd.concat([d[d["time"] <= 0.2], long.assign(time=0.2, event=False), long.assign(entry=0.2)])
    whole, parts = (fit(rows, {"entry": "entry"}, smoothing="auto", **ADDITIONS) for rows in (d, split))
    assert parts.params_.to_numpy() == approx(whole.params_.to_numpy(), rel=1e-4, abs=1e-6)
    expected = whole.predict_cumulative_hazard(d, TIMES).to_numpy()
    assert parts.predict_cumulative_hazard(d, TIMES).to_numpy() == approx(expected, rel=1e-4)
