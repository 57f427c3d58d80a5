import numpy as np
import pytest
from pytest import approx
from support import load, random_frame, table_of

import phtests
from phtests._nulls.relabelling import relabel


@pytest.mark.parametrize("scale", [1, 5000])
def test_relabelling_censors_each_group_at_its_own_hazard(scale):
    table = table_of(
        [1, 1, 2, 2, 2], [0, 0, 1, 1, 0], [0, 1, 0, 1, 0], sample_weight=scale * np.array([30, 2, 5, 18, 5])
    )
    at_risk = relabel(table)(np.random.default_rng(0), 4000).at_risk[:, :, 1]
    assert at_risk.mean(axis=0) == approx([10 * scale, 18 * scale], rel=0.02)
    assert at_risk.var(axis=0) == approx([40 * scale * 0.25 * 0.75, 20 * scale * 0.9 * 0.1], rel=0.1)


@pytest.mark.parametrize("extras", [{}, {"strata": "stratum", "entry": "entry"}, {"sample_weight": "thousands"}])
@pytest.mark.parametrize("ties", [False, True])
def test_in_step_replicates_follow_the_total_at_risk(ties, extras):
    d = random_frame(0, 600, ties=ties).assign(thousands=lambda d: 1000 * d["count"])
    table = table_of("time", "event", "group", data=d, **extras)
    free, held = (relabel(table, 1.5, match_at_risk)(np.random.default_rng(0), 200) for match_at_risk in (False, True))
    assert ((held.events >= 0) & (held.events <= held.at_risk) & (held.at_risk % 1 == 0)).all()
    change = held.events.sum(axis=1) - np.minimum(table.pooled_events, held.at_risk.sum(axis=1))
    assert (change**2 <= np.maximum(table.pooled_events, 1)).all()
    assert (held.events.sum(axis=1)[:, table.pooled_events <= 1] <= 1).all()  # no new ties
    drift = [np.abs(counts.at_risk.sum(axis=1) - table.at_risk.sum(axis=0)).mean() for counts in (free, held)]
    assert drift[1] < 0.9 * drift[0]


def test_in_step_adds_no_event_after_the_last():
    d = load("gastric")  # censored only after the last event
    table = table_of(d["time"], d["event"], d["group"])
    events = relabel(table, match_at_risk=True)(np.random.default_rng(0), 200).events
    assert (events.sum(axis=1) == table.pooled_events).all()


def test_relabel_holds_its_level_where_permutation_does_not():
    tests = {null: phtests.PartitionedLogRankTest(null=null, n_resamples=39) for null in ("relabel", "permutation")}
    trial = phtests.simulate.Trial([1.0, 1.0], 50, censoring=[0.1, 2.0])
    rates = phtests.power_study(tests, trial, n_runs=600, random_state=0)["rate"]
    assert 0.025 < rates[0] < 0.08 < 0.15 < rates[1]
