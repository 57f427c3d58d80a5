"""Collinear dummies under a penalty."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import FEW, observed

import phtests


def checked(d):
    model = phtests.FlexibleCox(penalizer=1e-7).fit("time", "event", list(d.columns.drop(["time", "event"])), data=d)
    return phtests.check(model, d, **FEW)


def customers(changing, drop_first=True):
    """Two services that need a connection, and so share the level "offline"."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"net": rng.choice(["dsl", "fibre", "offline"], 1200), "z": rng.normal(size=1200)})
    for service in ("backup", "tv"):
        x[service] = np.where(x["net"] == "offline", "offline", rng.choice(["no", "yes"], 1200))
    flag = pd.get_dummies(x)[changing]
    return pd.get_dummies(observed(rng, x, 1.2 * flag, -0.6 * flag), drop_first=drop_first)


@pytest.mark.parametrize("drop_first", [True, False])
@pytest.mark.parametrize("changing", ["net_offline", "tv_yes"])
def test_a_repeated_column_is_tested_once(changing, drop_first):
    copies = ["backup_offline", "tv_offline"]
    report, without = checked(customers(changing, drop_first)), checked(customers(changing).drop(columns=copies))
    p_values = report.summary["p_value"]
    assert p_values[copies].tolist() == [p_values["net_offline"]] * 2
    assert len(report.causes) == len(without.causes) == 1
    assert report.causes[0].p_value == approx(without.causes[0].p_value, rel=1e-3)
    assert [term for term in without.summary.index if p_values[term] <= 0.05] == without.violations == [changing]
    assert any(
        "'net_offline' is repeated" in note and "'backup_offline', 'tv_offline'" in note for note in report.notes
    )


def test_a_number_or_a_complement_is_a_copy_too():
    d = customers("tv_yes")[["time", "event", "z", "tv_yes"]].eval("again = z").assign(none=lambda d: ~d["tv_yes"])
    p_values = checked(d).summary["p_value"]
    assert p_values["again"] == p_values["z"] > 0.05 > p_values["none"] == p_values["tv_yes"]


def test_the_risk_score_has_a_repeated_columns_whole_effect():
    d = customers("net_offline")

    def log_likelihood(d, tv):
        model = phtests.FlexibleCox(together={("net", "z", tv): [0.5]}, penalizer=1e-9)
        return model.fit("time", "event", list(d.columns.drop(["time", "event"])), data=d).log_likelihood_

    assert log_likelihood(d, "tv") == approx(log_likelihood(d.drop(columns=["backup_offline", "tv_offline"]), "tv_yes"))


def test_with_a_dummy_for_every_level_each_p_value_is_of_the_plotted_comparison():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"site": rng.choice(list("abc"), 1200)})
    step = x["site"].map({"a": 0.0, "b": 2.0, "c": 1.0})  # c does not change against the mean of the rest
    raw = observed(rng, x, 0.7 * step, -0.5 * step)
    dropped, every = (checked(pd.get_dummies(raw, drop_first=first)).summary["p_value"] for first in (True, False))
    assert np.log(every["site_c"]) == approx(np.log(dropped["site_c"]), rel=1e-3)
    assert every["site_a"] == every["site_b"] < every["site_c"] < 0.05


def test_the_simple_repairs_refusal_names_the_columns_to_drop():
    d = customers("tv_yes", drop_first=False)
    redundant = ["net_offline", "backup_offline", "backup_yes", "tv_offline", "tv_yes"]
    with pytest.raises(phtests.InputError, match=", ".join(map(repr, redundant))):
        checked(d).repair(simple=True)
    x = d.drop(columns=["time", "event", *redundant]).assign(constant=1).to_numpy(float)
    assert np.linalg.matrix_rank(x) == x.shape[1]


def test_an_empty_panel_claims_nothing_and_colours_are_for_levels():
    report = checked(customers("net_offline"))
    empty, flagged = report.plot(terms=["net_offline"]), checked(customers("tv_yes")).plot(terms=["tv_yes", "z"])
    assert "net_offline" in report.violations
    assert "p " not in empty.get_title()
    assert empty.title.get_fontweight() == "normal"
    assert len({panel.lines[1].get_color() for panel in flagged}) == 1
