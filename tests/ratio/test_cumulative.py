import direct
import numpy as np
from pytest import approx
from support import COUNT, random_frame, run

import phtests
from phtests import weights


def test_total_time_decay_keeps_its_precision():
    test = phtests.CumulativeHazardRatioTest((weights.TotalTimeDecay(), weights.Ka()))
    d = random_frame(0).drop(columns=["stratum", "entry"])
    rows = direct.tables(d, every_time=True)
    assert run(test, d).z == approx(
        direct.cumulative_ratio(rows, COUNT, lambda t, y, s: y * np.exp(-t / d["time"].sum()))
    )
    # For a million subjects the pair is collinear to six digits, and tends to (Y, Y t).
    limit = phtests.CumulativeHazardRatioTest((lambda table: table.at_risk * table.time, weights.Ka()))
    many = {"sample_weight": np.full(len(d), 10_000)}
    assert run(test, d, **many).z == approx(run(limit, d, **many).z, rel=1e-5)
