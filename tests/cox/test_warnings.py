import numpy as np
import pandas as pd
import pytest
from support import observed

import phtests

RNG = np.random.default_rng(0)
COVARIATES = {
    "rare": np.column_stack([RNG.permutation(np.arange(400) < 10) for _ in range(8)]),
    "many": RNG.normal(size=(400, 30)),
    "skewed": np.exp(1.5 * RNG.normal(size=(400, 5))),
    "plain": RNG.normal(size=(400, 5)),
}


@pytest.mark.parametrize("test", [phtests.SchoenfeldTest(), phtests.BagdonaviciusLevulieneTest(baseline="mean")])
@pytest.mark.parametrize("kind", COVARIATES)
def test_a_warning_where_the_chi_square_is_off(kind, test):
    d = observed(np.random.default_rng(1), x := pd.DataFrame(COVARIATES[kind]), np.zeros(400))
    notes = test.fit(d["time"], d["event"], x).result_.notes
    assert any("the joint test" in note for note in notes) == (kind != "plain")


def test_rossi_needs_none(rossi, rossi_model):
    assert not phtests.SchoenfeldTest().fit_model(rossi_model, rossi).result_.notes
