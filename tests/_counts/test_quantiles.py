import numpy as np

from phtests._counts.quantiles import equal_cuts, quantiles, total_tied_fraction


def test_equal_cuts_leave_no_stretch_empty():
    assert equal_cuts(np.full(9, 0.1), 3).tolist() == [2, 5]
    assert equal_cuts(np.array([1, 1, 50, 0]), 3).tolist() == []
    assert equal_cuts(np.array([50, 1, 1]), 3).tolist() == [0]


def test_quantiles_take_counts_as_repeated_rows():
    rng = np.random.default_rng(0)
    values, counts, shares = rng.normal(size=40), rng.integers(1, 4, 40), np.linspace(0, 1, 21)
    assert quantiles(values, shares, counts).tolist() == quantiles(values.repeat(counts), shares).tolist()


def test_tie_load():
    assert total_tied_fraction(np.array([1, 3, 0]), np.array([20, 12, 0])) == 3 * 2 / 12
