import direct
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import R, load, within_monte_carlo

import phtests


@pytest.mark.parametrize("cluster", [None, "family"])
def test_score_process_and_its_null(design, cluster):
    d, extras = design[0](9), design[1]
    cox, test = (
        direct.Cox(d, ["x", "group"]),
        phtests.ScoreProcessTest(ties="breslow", n_resamples=3000, random_state=0),
    )
    result = test.fit("time", "event", ["x", "group"], cluster=cluster, data=d, **extras).result_
    assert result.summary["statistic"].tolist() == approx(cox.suprema())
    multipliers = np.random.default_rng(0).normal(size=(3000, len(d)))
    expected = (
        cox.null_suprema("by_row", multipliers[:, d[cluster]]) if cluster else cox.null_suprema("by_event", multipliers)
    )
    assert stats.ks_2samp(result.null_distribution, expected.max(axis=1)).pvalue > 0.001


def test_schoenfeld_and_score_process_on_rossi(rossi, rossi_model):
    result = phtests.SchoenfeldTest().fit_model(rossi_model, rossi).result_
    published = [0.06243, 5.97398, 2.06827, 4.22460, 1.01102, 0.01838, 0.52058]
    assert [*result.summary["statistic"], result.statistic] == approx([*published, 17.69442], abs=5e-6)
    # mets reads the path inside runs of tied events, so its p-values move with the order of the rows. Ours cannot
    # equal them; they are nearer than mets is to itself. Without ties the two agree, as test_peers.py shows.
    found = phtests.ScoreProcessTest(random_state=0).fit_model(rossi_model, rossi).result_.summary["p_value"]
    assert R["mets"]["tied"] == approx([0.78, 0.016, 0.23, 0.10, 0.24, 0.78, 0.76], abs=0.006)
    assert np.abs(found - R["mets"]["tied"]).max() < np.abs(np.subtract(R["mets"]["reversed"], R["mets"]["tied"])).max()
    assert within_monte_carlo(found["age"], 0.016, rounding=5e-4)


def test_score_process_equals_mets_without_ties():
    d = load("rossi")
    d["time"] += np.arange(1, 433) / 1000
    found = phtests.ScoreProcessTest(random_state=0).fit("time", "event", list(d.columns[2:]), data=d).result_.summary
    for ours, theirs in zip(found["p_value"], R["mets"]["untied"], strict=True):
        assert within_monte_carlo(ours, theirs, rounding=0)
