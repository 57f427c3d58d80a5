"""The one engine of standardised curves, against direct sums over rows and event times."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from phtests import CompetingRisks, FlexibleCox, InputError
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


def direct_conditional(data, model, causes, start, times, tau):
    """Standardised survival (one cause) or incidence of the first, and its area, with errors by finite differences.

    The model is Breslow's: the jumps d / Σ r of each baseline have variance d / (Σ r)², independent of β.
    """
    x, time, entry = data[["arm", "x"]].to_numpy(float), data["time"].to_numpy(), data["entry"].to_numpy()
    grid = np.sort(time[(data["code"] > 0) & (time > start) & (time <= start + tau)])
    at_risk = (entry < grid[:, None]) & (time >= grid[:, None])
    jumps = np.array([np.isin(grid, time[data["code"].isin(codes)]) for codes in causes], float)
    betas = np.array([one.params_ for one in model])

    def by_row(betas, jumps):
        results = []
        for arm in (0, 1):
            risks = np.exp(np.column_stack([np.full(len(x), arm), x[:, 1]]) @ betas.T).T
            hazards = (jumps / (np.exp(betas @ x.T) @ at_risk.T))[:, :, None] * risks[:, None]  # (cause, time, row)
            curve = np.vstack([np.ones(len(x)), np.exp(-hazards[0].cumsum(axis=0))])
            if len(causes) > 1:
                before = np.vstack([np.ones(len(x)), np.cumprod(1 - hazards.sum(axis=0), axis=0)[:-1]])
                curve = np.vstack([np.zeros(len(x)), (before * hazards[0]).cumsum(axis=0)])
            area = np.diff(np.r_[start, grid, start + tau]) @ curve
            results.append([curve[np.searchsorted(grid, start + times)], area])
        return np.subtract(results[1], results[0])

    rows = by_row(betas, jumps)
    value, variance = rows.mean(axis=1), rows.var(axis=1) / len(x)
    for k, one in enumerate(model):
        steps = [np.outer(np.arange(len(causes)) == k, step) * 1e-6 for step in np.eye(2)]
        gradient = np.array([by_row(betas + step, jumps).mean(axis=1) - value for step in steps]) / 1e-6
        variance += np.diag(gradient.T @ one.variance_matrix_.to_numpy() @ gradient)
    for place in np.argwhere(jumps):
        moved = jumps.copy()
        moved[tuple(place)] += 1e-6
        variance += ((by_row(betas, moved).mean(axis=1) - value) / 1e-6) ** 2
    return value, np.sqrt(variance)


def on_an_age_scale():
    data = cohort(200).assign(entry=lambda d: 50 + np.random.default_rng(1).uniform(0, 0.5, len(d)))
    return data.assign(time=data["entry"] + data["time"])


@pytest.mark.parametrize("causes", [[(1, 2)], [(1,), (2,)]])
def test_a_conditional_contrast_equals_a_direct_computation(causes):
    data, fit = (
        on_an_age_scale(),
        lambda events, **more: FlexibleCox(ties="breslow").fit(
            "time", events, ["arm", "x"], entry="entry", data=data, **more
        ),
    )
    options = {"times": [0.3], "tau": 0.5, "conditional_after": 50.4}
    if len(causes) == 1:
        models = [fit("event")]
        contrast = models[0].contrast("arm", data, **options)
    else:
        models = [fit("code", cause=cause) for cause in (1, 2)]
        contrast = CompetingRisks(dict(enumerate(models, 1))).contrast("arm", data, cause=1, **options)
    value, error = direct_conditional(data, models, causes, 50.4, 0.3, 0.5)
    differences = contrast.summary[contrast.summary["measure"].str.endswith("difference")]
    assert_allclose(differences["estimate"], value, rtol=1e-8)
    assert_allclose((differences["upper"] - differences["estimate"]) / 1.959964, error, rtol=1e-4)
    assert list(differences["time"]) == [0.3, 0.5] and "given no event by 50.4" in repr(contrast)
    assert pickle.loads(pickle.dumps(contrast)).to_dict()["conditional_after"] == 50.4


def test_with_late_entry_a_contrast_names_its_condition():
    data = on_an_age_scale()
    model = FlexibleCox().fit("time", "event", ["arm", "x"], entry="entry", strata="sex", data=data)
    text = " ".join(model.contrast("arm", data, tau=51)._text().split())
    assert f"given no event by {data['entry'].min():g}" in text and "In some stratum" in text
    for wrong, words in (("entry", "one time"), (99, "leaves no events")):
        with pytest.raises(InputError, match=words):
            model.contrast("arm", data, conditional_after=wrong)
    with pytest.raises(InputError, match="counts from conditional_after=51"):
        model.contrast("arm", data, conditional_after=51, tau=52)
