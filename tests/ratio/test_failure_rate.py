import numpy as np
import pytest
from support import within_monte_carlo

import phtests


@pytest.mark.parametrize(
    ("scaling", "n", "theta", "cutoff"),
    [
        ("relative", 50, None, 0.9634),
        ("relative", 100, 0.25, 0.8825),
        ("relative", 50, 4, 0.7950),
        ("increment", 100, None, 0.1896),
        ("increment", 50, 2, 0.2152),
        ("increment", 100, 0.25, 0.1315),
    ],
)
def test_sahoo_sengupta_cutoffs(scaling, n, theta, cutoff):
    test = phtests.MonotoneHazardRatioTest(
        scaling=scaling, null="exponential" if theta else "limit", theta=theta, random_state=1
    )
    simulated = test.fit(np.arange(2 * n), None, np.arange(2 * n) % 2).result_.null_distribution
    assert within_monte_carlo(np.mean(simulated > cutoff), 0.05, rounding=0)
    if theta is None:
        one_sample = phtests.IncreasingFailureRateTest(scaling=scaling, random_state=1).fit(np.arange(1, n + 1))
        assert within_monte_carlo(np.mean(one_sample.result_.null_distribution > cutoff), 0.05, rounding=0)
