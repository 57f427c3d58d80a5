import numpy as np
from pytest import approx
from scipy import stats
from support import random_frame, run, table_of

import phtests


def test_published_values():
    kidney = run(phtests.LinWangTest(), "kidney")
    assert (kidney.statistic, kidney.p_value) == (approx(2.2516, abs=5e-5), approx(0.0242, abs=2e-4))
    assert run(phtests.LinWangTest(), "gastric").statistic == approx(1.0829, abs=5e-5)


def test_against_the_hypergeometric_law():
    d = random_frame(0, 40).assign(event=1)
    table, excess, variance = table_of(d["time"], d["event"], d["group"]), 0, 0
    for (y0, y1), (d0, d1) in zip(table.at_risk.T.astype(int), table.events.T.astype(int), strict=True):
        counts = np.arange(d0 + d1 + 1)
        chances, squares = stats.hypergeom.pmf(counts, y0 + y1, y1, d0 + d1), (counts - (d0 + d1) * y1 / (y0 + y1)) ** 2
        excess, variance = (
            excess + squares[d1] - chances @ squares,
            variance + chances @ squares**2 - (chances @ squares) ** 2,
        )
    assert run(phtests.LinWangTest(), d).statistic == approx(excess / np.sqrt(variance))
