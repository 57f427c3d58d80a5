"""The one engine of standardised curves, against direct sums over rows and event times."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from phtests import CompetingRisks, FlexibleCox
from phtests.cox._model import subject_curves, time_grid
from phtests.cox._model.subject_curves import CauseHazard, ProductLimitCurves, SubjectCurves

pytestmark = pytest.mark.filterwarnings("ignore:.*past the follow-up of the stratum")
PERIODS = {"time_varying": {"arm": [0.4]}}


def cohort(n=300):
    """Strata of very different sizes. Stratum 2 has no events."""
    rng = np.random.default_rng(0)
    x, arm, site = rng.normal(size=n), rng.integers(2, size=n), rng.geometric(0.1, n)
    failure, censoring = rng.exponential(np.exp(-0.5 * x - 0.3 * arm)), rng.exponential(3, n)
    code = (failure < censoring) * rng.integers(1, 3, n) * (site != 2)
    columns = {"time": np.minimum(failure, censoring), "code": code, "event": code > 0, "x": x, "arm": arm}
    return pd.DataFrame(columns).assign(site=site, sex=rng.integers(2, size=n))


def one_cause(data, options=PERIODS):
    return FlexibleCox(**options).fit("time", "event", ["arm", "x"], strata="site", data=data)


def two_causes(data):
    """The models' strata cross."""
    models = {
        cause: FlexibleCox(ties="breslow", **PERIODS).fit(
            "time", "code", ["arm", "x"], cause=cause, strata=strata, data=data
        )
        for cause, strata in ((1, "site"), (2, "sex"))
    }
    return CompetingRisks(models)


def direct_estimates(data, curves_of):
    """Each arm's mean curve at time 1, and then its area to 1.5."""
    times = np.union1d([0, 1], data["time"][data["time"] < 1.5])
    curves = np.array([np.mean(curves_of(data.assign(arm=arm), times), axis=1) for arm in (0, 1)])
    return np.append(curves[:, times == 1], curves @ np.diff(times, append=1.5))


def estimates(contrast):
    return contrast.summary["estimate"][~contrast.summary["measure"].str.endswith("difference")].to_numpy()


def test_survival_over_many_strata_is_the_mean_of_the_predictions():
    model = one_cause(data := cohort())
    expected = direct_estimates(data, model.predict_survival_function)
    assert_allclose(estimates(model.contrast("arm", data, times=[1], tau=1.5)), expected, rtol=1e-12)


def test_incidence_over_crossed_strata_is_the_aalen_johansen_sum():
    model = two_causes(data := cohort())

    def incidence(rows, times):
        cumulative = [model.models[cause].predict_cumulative_hazard(rows, times) for cause in (1, 2)]
        first, second = np.diff(cumulative, axis=1, prepend=0.0)
        survival, total, curves = 1.0, 0.0, []
        for this, any_cause in zip(first, first + second, strict=True):
            total = total + survival * this / np.maximum(any_cause, 1)
            survival = survival * np.maximum(1 - any_cause, 0)
            curves.append(total)
        return curves

    contrast = model.contrast("arm", data, cause=1, times=[1], tau=1.5)
    assert_allclose(estimates(contrast), direct_estimates(data, incidence), rtol=1e-10)


@pytest.mark.parametrize(("fit", "options"), [(one_cause, {}), (two_causes, {"cause": 1})])
def test_batches_and_sparse_products_do_not_matter(monkeypatch, fit, options):
    model = fit(data := cohort())

    def table():
        return model.contrast("arm", data, times=[1], tau=1.5, **options).summary.iloc[:, 3:]

    expected = table()
    with monkeypatch.context() as patch:
        patch.setattr(subject_curves, "_FEW_BLOCKS", 0)
        assert_allclose(table(), expected, rtol=1e-9)
    monkeypatch.setattr(time_grid, "_BATCH", 1)
    monkeypatch.setattr(time_grid, "_BATCH_ROWS", 7)
    assert_allclose(table(), expected, rtol=1e-9)


def test_binning_keeps_survival_exact_and_the_area_close(monkeypatch):
    data = cohort().assign(site=0)
    model = one_cause(data)
    exact = model.contrast("arm", data, times=[1, 2], tau=1.5).summary
    monkeypatch.setattr(time_grid, "_AREA_EDGES", (20, 20))
    binned = model.contrast("arm", data, times=[1, 2], tau=1.5).summary
    is_area = exact["measure"].str.startswith("rmst")
    assert_allclose(binned[~is_area].iloc[:, 3:], exact[~is_area].iloc[:, 3:], rtol=1e-9)
    assert 0 < np.abs(binned[is_area].iloc[:, 3:] - exact[is_area].iloc[:, 3:]).max(axis=None) < 1e-4


@pytest.mark.parametrize("cause", [None, 0, 1])
@pytest.mark.parametrize("is_breslow", [None, [True, False]])
def test_derivatives_equal_finite_differences(cause, is_breslow):
    rng = np.random.default_rng(1)
    risks, baselines = rng.lognormal(0, 0.3, (2, 4)), rng.uniform(0, 0.2, (2, 6))

    def curves(baselines):
        hazards = list(map(CauseHazard.proportional, risks, baselines))
        return SubjectCurves(hazards, cause) if is_breslow is None else ProductLimitCurves(hazards, cause, is_breslow)

    for j, node in np.ndindex(baselines.shape):
        step = np.zeros_like(baselines)
        step[j, node] = 1e-6
        expected = (curves(baselines + step).curve - curves(baselines - step).curve)[0, :, node:] / 2e-6
        a, b = curves(baselines).derivative(j)
        a, b = 0 if a is None else a[0, :, [node]].T, 1 if b is None else b[0, :, [node]].T
        assert_allclose(risks[j, :, None] * (a - b * curves(baselines).curve[0, :, node:]), expected, atol=1e-8)


def test_a_contrast_carries_its_covariance_but_stores_only_tables():
    contrast = one_cause(data := cohort()).contrast("arm", data, tau=1.5)
    (first, between), (_, second) = contrast._estimate.covariance[-1]
    last = contrast.summary.iloc[-1]
    assert last["upper"] - last["estimate"] == pytest.approx(1.959964 * np.sqrt(first + second - 2 * between))
    stored = pickle.dumps(contrast)
    assert b"confidence" not in stored
    pd.testing.assert_frame_equal(pickle.loads(stored).summary, contrast.summary)
