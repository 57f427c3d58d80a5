from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from phtests._counts.curves import Curves
from phtests._counts.table import tabulate
from phtests._input.groups import read_groups


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    time, cause = rng.integers(1, 9, 300), rng.integers(0, 3, 300)
    return tabulate(read_groups(time, cause, np.arange(300) % 2, cause=1))


@pytest.mark.parametrize(("row", "counts"), [(0, "events"), (1, "competing")])
def test_the_gradient_equals_finite_differences(table, row, counts):
    a, b = np.random.default_rng(1).normal(size=(2, 8))

    def measure(slot, step):
        curves = Curves(replace(table, **{counts: getattr(table, counts) + step * np.eye(8)[slot]}))
        return curves.incidence[1] @ a + curves.survival[1] @ b

    expected = [(measure(slot, 1e-4) - measure(slot, -1e-4)) / 2e-4 for slot in range(8)]
    assert Curves(table).gradient(1, a, b)[row] == approx(expected)


def test_standard_errors_are_the_norms_of_the_influence(table):
    curves = Curves(table)
    norms = [np.linalg.norm(curves.influence(0, curves.point_weights(time))) for time in range(1, 9)]
    assert min(norms) > 0
    assert curves.standard_errors(0) == approx(norms)
