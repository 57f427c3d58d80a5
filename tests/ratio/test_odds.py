import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import FEW, drawn_text, random_frame, run, table_of

import phtests

TESTS = [phtests.GillSchumacherTest, phtests.CumulativeHazardRatioTest]


def proportional_odds(seed, n=3000):
    rng, group = np.random.default_rng(seed), np.arange(n) % 2
    life, end = np.exp(rng.logistic(size=n) / 2) / 2**group, rng.uniform(0, 8, n)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "group": group})


@pytest.mark.parametrize("kind", TESTS)
def test_proportional_odds_pass_where_hazards_fail(kind):
    d = proportional_odds(0)
    result = run(kind(scale="odds"), d)
    assert run(kind(), d).p_value < 1e-6 < 0.05 < result.p_value
    assert result.odds_ratio == approx(4, rel=0.12)
    assert run(kind(scale="odds"), d, cluster=np.arange(3000)).z == approx(result.z, rel=0.1)
    assert run(kind(scale="odds", null="relabel", **FEW), d).null_distribution.std() == approx(1, abs=0.2)
    assert result.curve("relative-difference")["y"].median() == approx(3, rel=0.2)
    assert "Proportional odds" in drawn_text(result.plot())


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_odds_ratio_is_that_of_the_weighted_kaplan_meier_odds(cumulative):
    d = random_frame(1, 80).assign(event=lambda d: d["event"] * (d["time"] < 1))
    table = table_of(d["time"], d["event"], d["group"])
    y, events = table.at_risk[:, table.at_risk.all(axis=0)], table.events[:, table.at_risk.all(axis=0)]
    survival = np.pad(np.cumprod(1 - events / y, axis=1), ((0, 0), (1, 0)), constant_values=1)
    odds, k = 1 / survival - 1, y.prod(axis=0) / y.sum(axis=0)
    if cumulative:
        first, second = odds[:, :-1] @ (k * survival[:, :-1].prod(axis=0) * table.widths[: len(k)])
    else:
        first, second = np.diff(odds) @ (k * survival[:, 1:].prod(axis=0))
    result = run(TESTS[cumulative](["wilcoxon", "logrank"], scale="odds"), d)
    end = result.curve("integrated" if cumulative else "weighted-lee-pirie", "logrank").iloc[-1]
    assert [result.odds_ratio, end["y"] / end["x"]] == approx([second / first] * 2)


def test_weighted_difference_plots():
    result = run(phtests.GillSchumacherTest(), "gastric")
    against = result.curve("weighted-lee-pirie", "wilcoxon").query("x > 0 and y > 0")
    assert result.curve("log-difference", "wilcoxon")["y"].tolist() == approx(
        np.log(against["y"] / against["x"]).tolist()
    )
    assert result.curve("relative-difference", "wilcoxon")["y"].iloc[-1] == approx(
        (against["y"] / against["x"]).iloc[-1] - 1
    )
