import itertools

import numpy as np
from pytest import approx
from support import FEW, random_frame, run, table_of

import phtests
from phtests.ratio.pairs import pair_difference


def test_published_data():
    test = phtests.PairsTrendTest("decreasing", random_state=0)
    assert run(test, "gastric").p_value == approx(0.0016, abs=5e-4)
    assert run(test, "pbc").p_value < 1e-4


def test_the_statistic_is_the_sum_over_pairs_of_times():
    d = random_frame(0, 60)
    table, total = table_of(d["time"], d["event"], d["group"], strata=d["stratum"]), 0
    y, events = table.at_risk, table.events
    for s, t in itertools.combinations(range(len(table.time)), 2):
        for g in (0, 1) if table.stratum[s] == table.stratum[t] else ():
            total += (
                (-1) ** g
                * events[g, s]
                * (y[1 - g, s] - events[1 - g, s] - 1)
                * events[1 - g, t]
                * (y[g, t] - events[g, t])
            )
    assert pair_difference(table, table.counts)[0] == total
    assert np.sign(run(phtests.PairsTrendTest(**FEW), d, strata="stratum").z) == np.sign(total)
