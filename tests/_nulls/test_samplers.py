import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import random_frame, run, table_of

import phtests
from phtests._nulls.relabelling import relabel
from phtests._nulls.samplers import bootstrap, permutation


@pytest.mark.parametrize(
    ("null", "censored", "entry"),
    [("permutation", True, True), ("permutation", True, False), ("relabel", False, False)],
)
def test_against_full_enumeration(null, censored, entry):
    time, group = np.array([1, 2, 2, 3, 4, 4, 5, 6, 7]), np.array([1, 1, 0, 1, 0, 1, 0, 0, 0])
    event = np.array([1, 1, 0, 1, 1, 1, 0, 1, 1]) if censored else None
    extras = {"entry": np.array([0, 0, 1, 0, 2, 0, 0, 3, 0])} if entry else {}
    labellings = [np.isin(np.arange(9), chosen) for chosen in itertools.combinations(range(9), 4)]
    exact = np.array([phtests.WeightedLogRankTest().fit(time, event, g, **extras).statistic_ for g in labellings])
    result = (
        phtests.WeightedLogRankTest(null=null, n_resamples=50_000, random_state=0)
        .fit(time, event, group, **extras)
        .result_
    )
    for value in np.unique(exact):
        assert np.mean(result.null_distribution >= value - 1e-9) == approx(np.mean(exact >= value - 1e-9), abs=0.009)


@pytest.mark.parametrize("scale", [10, 100_000])
@pytest.mark.parametrize(("sampler", "ratio"), [(permutation, 1), (relabel, 1), (lambda t: relabel(t, 3.0), 3)])
def test_tied_events_follow_wallenius(sampler, ratio, scale):
    table = table_of([1, 1, 2, 2], None, [0, 1, 0, 1], sample_weight=scale * np.array([2, 1, 4, 3]))
    drawn = sampler(table)(np.random.default_rng(0), 4000).events[:, 1, 0]
    expected = stats.nchypergeom_wallenius.rvs(10 * scale, 4 * scale, 3 * scale, ratio, size=4000, random_state=0)
    assert stats.ks_2samp(drawn, expected).pvalue > 0.001


@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("sampler", [relabel, permutation, bootstrap])
def test_replicates_are_possible_tables(sampler, groups):
    d = random_frame(0, groups=groups)
    table = table_of(d["time"], d["event"], d["group"], strata=d["stratum"], entry=d["entry"], sample_weight=d["count"])
    at_risk, events = sampler(table)(np.random.default_rng(0), 200)
    assert ((events >= 0) & (events <= at_risk) & (at_risk % 1 == 0)).all()
    if sampler is not bootstrap:
        assert np.array_equal(events.sum(axis=1), np.minimum(table.pooled_events, at_risk.sum(axis=1)))
    if sampler is permutation:
        assert (at_risk.sum(axis=1) == table.at_risk.sum(axis=0)).all()


def test_bootstrap_against_resampled_rows():
    d, rng = random_frame(1, 40), np.random.default_rng(0)
    test = phtests.PartitionedLogRankTest(phtests.weights.PetoPeto(), null="bootstrap", n_resamples=1)
    rows = rng.integers(40, size=(600, 40))
    expected = [
        test.fit(d["time"].to_numpy()[i], d["event"].to_numpy()[i], d["group"].to_numpy()).statistic_ for i in rows
    ]
    assert (
        stats.ks_2samp(run(test.set_params(n_resamples=3000, random_state=0), d).null_distribution, expected).pvalue
        > 0.001
    )
