import numpy as np
import pytest

from phtests._input.ordering import sort_times


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.exponential(size=300_000),
        lambda rng: rng.integers(50, size=20_000) * 1.0,
        lambda rng: np.append([0.0, -0.0, 5e-324, 1e300], 1e12 + rng.permutation(20_000)),
        lambda rng: np.zeros(9000),
        lambda rng: rng.random(40_000)[::2],
    ],
)
def test_sort_is_exact_and_merges_no_distinct_times(make):
    times = make(np.random.default_rng(0))
    order, ordered = sort_times(times)
    assert np.array_equal(ordered, np.sort(times))
    assert np.array_equal(times[order], ordered)
    assert np.array_equal(np.sort(order), np.arange(len(times)))
