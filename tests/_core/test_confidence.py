import numpy as np
import pytest
from pytest import approx
from scipy import stats

from phtests._core.confidence import Estimate, rubin


def random_estimate(seed, shape=(4, 3)):
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 0.03, (*shape, 5))
    return Estimate.from_covariance(rng.uniform(0.3, 0.7, shape), roots @ roots.swapaxes(-1, -2))


def test_log_log_limits_equal_scipy_for_kaplan_meier():
    curve = stats.ecdf(np.arange(1.0, 21)).sf
    survival = curve.probabilities[:-1]
    with pytest.warns(RuntimeWarning, match="undefined"):  # at the last time, where the curve is zero
        expected = [end.probabilities[:-1] for end in curve.confidence_interval(0.9, method="log-log")]
    variance = survival * (1 - survival) / 20
    assert np.array(Estimate(survival, variance, "log-log").limits(0.9)) == approx(np.array(expected))
    assert np.array(Estimate(1 - survival, variance, "cloglog").limits(0.9)) == approx(1 - np.array(expected)[::-1])


@pytest.mark.parametrize("df", [5, np.inf])
def test_limits_and_p_value_follow_the_t_distribution(df):
    estimate = Estimate(np.array([1.0]), np.array([0.25]), df=df)
    assert np.ravel(estimate.limits(0.8)) == approx(stats.t.interval(0.8, df, 1.0, 0.5))
    assert estimate.p_value == approx(2 * stats.t.sf(2, df))


def test_the_log_scale_is_the_identity_scale_of_the_logarithm():
    estimate = random_estimate(0)
    expected = estimate.log().columns(exponentiate=True)
    for name, column in estimate.on_scale("log").columns().items():
        assert column == approx(expected[name])


def test_differences_use_the_covariance():
    estimate, contrasts = random_estimate(1), np.array([[-1, 1, 0], [-1, 0, 1]])
    differences = estimate[1:].differences()
    assert differences.value == approx(estimate.value[1:] @ contrasts.T)
    assert differences.variance == approx(np.einsum("aj,tjk,ak->ta", contrasts, estimate.covariance[1:], contrasts))


def test_unbounded_and_undefined_variances():
    estimate = Estimate(np.array([np.inf, np.nan, 1.0]), np.array([np.inf, np.inf, np.nan]))
    np.testing.assert_equal(estimate.limits(), ([-np.inf, -np.inf, np.nan], [np.inf, np.inf, np.nan]))
    assert np.isnan(estimate.p_value).all()
    probabilities = Estimate(np.array([0.0, 1.0, 1.0, 0.5]), np.array([0.0, 0.0, np.nan, np.inf]), "log-log")
    np.testing.assert_equal(probabilities.limits(), ([0, 1, np.nan, 0], [0, 1, np.nan, 1]))


def test_a_pooled_difference_has_its_own_degrees_of_freedom():
    estimates = [random_estimate(seed) for seed in range(5)]
    pooled = rubin(estimates)[2].differences()
    values = np.array([estimate.value[2, 1:] - estimate.value[2, 0] for estimate in estimates])
    within = np.mean([estimate.differences().variance[2] for estimate in estimates], axis=0)
    between = 1.2 * values.var(axis=0, ddof=1)
    assert pooled.variance == approx(within + between)
    assert pooled.df == approx(4 * (1 + within / between) ** 2)
    from_matrix = Estimate.from_covariance(rubin(estimates).value, rubin(estimates).covariance)
    assert from_matrix[2].differences().variance == approx(pooled.variance)


def test_pooled_probabilities_at_the_boundary():
    """At time zero the values differ only by rounding. In the second column, one imputation has no events yet."""
    values, variances = np.array([[1.0, 1.0], [1 - 2e-16, 0.99], [1.0, 0.98]]), np.array([[0, 0], [0, 1e-4], [0, 2e-4]])
    pooled = rubin([Estimate(*pair, "log-log") for pair in zip(values, variances, strict=True)], complete_df=100)
    lower, upper = pooled.limits()
    assert lower == approx([1, stats.t.ppf(0.025, pooled.df[1], 0.99, pooled.standard_error[1])])
    assert upper == approx([1, 1])
