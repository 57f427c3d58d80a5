import numpy as np
import pytest
from pytest import approx
from scipy import stats

from phtests import simulate
from phtests.simulate import Trial


@pytest.mark.parametrize(
    ("distribution", "cumulative"),
    [
        (simulate.Weibull(2, 3), lambda t: 2 * t**3),
        (simulate.Hazard(lambda t: 0.3 + t), lambda t: 0.3 * t + t**2 / 2),
        (simulate.Hazard(lambda t: 0.5 / np.sqrt(t)), np.sqrt),
        (simulate.Hazard(lambda t: 2e-7), lambda t: 2e-7 * t),
        (simulate.Hazard(lambda t: 1 if t < 0.5 else 3), lambda t: np.maximum(t, 3 * t - 1)),
        (simulate.PiecewiseExponential([1, 0, 3], [0.5, 1]), lambda t: np.minimum(t, 0.5) + 3 * np.maximum(t - 1, 0)),
        (Trial([stats.gamma(2)]).arms[0], lambda t: -stats.gamma.logsf(t, 2)),
    ],
)
def test_inverse_cumulative_hazards(distribution, cumulative):
    hazard = np.geomspace(1e-3, 20, 50)
    assert cumulative(distribution.time_at(hazard)) == approx(hazard, rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "frailty"),
    [
        (simulate.GammaFrailty, stats.gamma(1 / 2, scale=2)),
        (simulate.InverseGaussianFrailty, stats.invgauss(2, scale=1 / 2)),
    ],
)
def test_frailty_against_explicit_frailties(kind, frailty):
    assert frailty.stats() == approx((1, 2))
    rng = np.random.default_rng(0)
    explicit = np.sqrt(rng.exponential(size=20_000) / (3 * frailty.rvs(20_000, random_state=rng)))
    assert stats.ks_2samp(kind(simulate.Weibull(1, 2), 2, 3).sample(20_000, 1), explicit).pvalue > 0.001
