import numpy as np
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal

from phtests._counts.kaplan_meier import kaplan_meier, kaplan_meier_at, product_limit


def test_weighted_tied_rows_match_lifelines():
    rng = np.random.default_rng(0)
    time, event, weight = rng.integers(1, 20, 200).astype(float), rng.random(200) < 0.6, rng.integers(1, 4, 200)
    wanted = np.array([0.0, 1.0, 4.5, 19.0, 30.0])
    expected = KaplanMeierFitter().fit(time, event, weights=weight).survival_function_at_times(wanted)
    assert_allclose(kaplan_meier_at(wanted, time, event, weight), expected)


def test_failures_can_leave_before_tied_censorings():
    time, failed = np.array([1.0, 1.0, 2.0]), np.array([True, False, False])
    assert_allclose(kaplan_meier_at(1.0, time, ~failed, np.ones(3)), 2 / 3)
    assert_allclose(kaplan_meier_at(1.0, time, ~failed, np.ones(3), leaves_first=failed), 1 / 2)


def test_a_batch_begins_again_in_each_stratum():
    hazard = np.random.default_rng(1).random((9, 3, 2)).T  # not contiguous
    curves = product_limit(hazard, np.array([0, 4, 4, 5, 9, 9]))  # two strata are empty
    for part in (slice(0, 4), slice(4, 5), slice(5, 9)):
        expected = np.cumprod(1 - hazard[..., part], axis=-1)
        assert_array_equal(curves.after[..., part], expected)
        assert_allclose(curves.before[..., part], expected / (1 - hazard[..., part]))


def test_survival_ignores_empty_risk_sets_and_is_never_negative():
    curve = kaplan_meier(np.array([0.0, 4.0, 1.0]), np.array([0.0, 1.0, 1.5]))
    assert_array_equal(curve.after, [1, 0.75, 0])
    assert_array_equal(curve.before, [1, 1, 0.75])
