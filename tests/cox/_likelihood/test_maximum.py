import direct
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from pytest import approx
from support import load, random_frame

import phtests


def test_penalised_model_with_every_dummy():
    d = load("veteran")
    full = pd.get_dummies(d[["time", "event", "karno", "cell"]], dtype=float)
    result = phtests.SchoenfeldTest().fit_model(CoxPHFitter(penalizer=0.1).fit(full, "time", "event"), full).result_
    assert (result.statistic, result.df) == (
        approx(phtests.SchoenfeldTest().fit("time", "event", ["karno", "cell"], data=d).statistic_),
        4,
    )


def test_penalised_model_with_separation():
    d = random_frame(3, ties=False)[["time", "event", "x"]]
    d["early"] = (d["time"] < d["time"].quantile(0.3)).astype(int)
    model = CoxPHFitter(penalizer=0.1).fit(d, "time", "event")
    with pytest.warns(phtests.PHTestsWarning, match="'early' separate"):
        result = phtests.SchoenfeldTest("x", transform="identity").fit_model(model, d).result_
    # The efficient score at the penalised coefficients, where the model's own score is not zero.
    cox = direct.Cox(d, ["x", "early"])
    cox.fitted = list(cox.rows(model.params_.to_numpy()))
    g = np.array([row["time"] for row in cox.fitted])
    score, variance = cox.score_test(g)
    score -= cox.total("information", g) @ np.linalg.solve(cox.total("information"), cox.total("score"))
    assert result.statistic == approx(score[0] ** 2 / variance[0, 0])
