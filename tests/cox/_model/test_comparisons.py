"""A hazard ratio is quoted only where it has rows behind it, and an interval of some use."""

import numpy as np
import pandas as pd
import pytest

from phtests import FlexibleCox, PHTestsWarning
from phtests.cox._model.comparisons import imprecision, log_hazard_ratio, support, supported_setting


def customers(n=3000):
    """Fibre costs 68 or more, and is a third of the contracts."""
    rng = np.random.default_rng(0)
    fibre = (rng.random(n) < 0.3) * 1
    life = rng.exponential(np.exp(-0.5 * fibre))
    fee = np.where(fibre, rng.uniform(68, 110, n), rng.uniform(20, 85, n))
    return pd.DataFrame({"fibre": fibre, "fee": fee, "time": np.minimum(life, 2), "event": life < 2})


def test_a_level_has_support_only_at_values_that_it_takes():
    model = FlexibleCox(interactions=[("fibre", "fee")]).fit("time", "event", ["fibre", "fee"], data=customers())
    model.remove_data()
    with pytest.warns(PHTestsWarning, match="no training row has fibre 1 and fee near 30"):
        model.hazard_ratio("fibre", [1], given={"fee": 30})
    setting = supported_setting(model._models[0], "fibre", [0, 1])
    assert 66 < setting["fee"] < 85
    assert support(model._models[0], "fibre", [0, 1], setting).reason is None


def test_the_counts_and_the_ratio_of_a_period():
    d = customers()
    model = FlexibleCox({"fibre": [0.5]}).fit("time", "event", ["fibre"], data=d)
    periods = [(0, 0.5), (0.5, np.inf)]
    behind = support(model._models[0], "fibre", [0, 1], period=periods[1])
    assert behind.rows == tuple(d.groupby("fibre").size())
    assert behind.events == tuple(d[d["time"] > 0.5].groupby("fibre")["event"].sum())
    estimate = log_hazard_ratio(model._models, "fibre", [0, 1], periods=periods)
    assert estimate.value == pytest.approx(model.params_.to_numpy())
    assert estimate.standard_error == pytest.approx(model.summary["se(coef)"].to_numpy())
    assert support(model._models[0], "fibre", [0, 1], period=(3, 4)).reason


def test_a_near_copy_cannot_be_held_fixed():
    d = customers(300).assign(copy=lambda d: d["fee"] + np.random.default_rng(1).normal(0, 0.2, 300))
    fitted = FlexibleCox().fit("time", "event", ["fee", "copy"], data=d)._models[0]
    assert support(fitted, "fee", [45, 80]).reason == "fee hardly varies with copy held fixed"


def test_precision():
    assert imprecision(0.2, 19) is None
    assert "factor of 100" in imprecision(0.2, 21)
    assert "do not bound" in imprecision(0, np.inf)
