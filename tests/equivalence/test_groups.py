"""Ways of writing one comparison of groups that must give the same answers, alone and in pairs."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import clone

import phtests

STEP, TAU, MILESTONES = 0.25, 1.5, [0.5, 1.0]
DESIGNS = {
    "plain": {},
    "strata": {"strata": ["site"]},
    "entry": {"entry": "start"},
    "covariates": {"covariates": ["age"]},
    "three groups, a cause": {"cause": 1},
}
NAMES = {0: "placebo", 1: "high dose", 2: "a low dose"}  # sorted, they run the other way


def subjects(design):
    """Entries and censorings fall on visits, so that rounding up to visits loses nothing about survival at them."""
    rng, n = np.random.default_rng([25, list(DESIGNS).index(design)]), 360
    d = pd.DataFrame({"arm": np.arange(n) % (3 if "three" in design else 2), "site": rng.integers(2, size=n)})
    d["age"], d["noise"] = rng.normal(size=(2, n))
    life = rng.exponential(np.exp(0.3 * d["arm"] - 0.5 * d["age"] - 0.4 * d["site"]))
    end = STEP * rng.integers(3, 13, n)
    d["time"], d["event"] = np.minimum(life, end), (life <= end) * 1
    if "cause" in design:
        d["event"] *= 1 + (rng.random(n) < 0.3)
    d["start"] = STEP * rng.integers(3, size=n) * (rng.random(n) < 0.3) * (design == "entry")
    d = d[d["start"] < d["time"]].assign(original=lambda d: d.index)
    d = d.loc[d.index.repeat(1 + (rng.random(len(d)) < 0.2))]
    return d.assign(id=np.arange(len(d))).reset_index(drop=True)


# Each way takes and returns the rows and the keywords. They are applied in the order in which they stand.
def coarse_times(d, options):
    return d.assign(time=np.ceil(d["time"] / STEP) * STEP), options


def counts(d, options):
    d = d.assign(weight=d.groupby("original")["id"].transform("size")).drop_duplicates("original")
    return d, options | {"sample_weight": "weight"}


def constant_weight(d, options):
    return d.assign(weight=0.37 * d.get("weight", 1)), options | {"sample_weight": "weight"}


def noise_covariate(d, options):
    return d, options | {"covariates": [*options.get("covariates", []), "noise"]}


def one_stratum(d, options):
    return d.assign(study="all"), options | {"strata": [*options.get("strata", []), "study"]}


def own_clusters(d, options):
    return d, options | {"cluster": "id"}


def renamed_groups(d, options):
    return d.assign(arm=d["arm"].map(NAMES)), options | {"reference": NAMES[0]}


def split_rows(d, options):
    pieces = [
        d.assign(start=d["start"].clip(lower=a), time=d["time"].clip(upper=b), event=d["event"] * (d["time"] <= b))
        for a, b in [(0, 0.3), (0.3, 0.75), (0.75, 1.3), (1.3, np.inf)]
    ]
    rows = pd.concat(pieces).query("start < time").sample(frac=1, random_state=0)
    return rows.reset_index(drop=True), options | {"entry": "start"}


WAYS = [coarse_times, counts, constant_weight, noise_covariate, one_stratum, own_clusters, renamed_groups, split_rows]
SANDWICH = {constant_weight, noise_covariate, own_clusters}  # these change the estimate of the variance


def written(design, ways):
    d, options = subjects(design), DESIGNS[design]
    for way in ways:
        d, options = way(d, options)
    return d, options


@cache
def report(design, ways):
    d, options = written(design, ways)
    settings = {"tau": TAU, "milestones": MILESTONES, "n_resamples": 19, "random_state": 0}
    return phtests.compare("time", "event", "arm", data=d, **options, **settings)


def effects(found):
    """Estimates and the widths of their intervals, on the scale on which those are normal."""
    table = found.effects.assign(group=found.effects["group"].map(lambda label: NAMES.get(label, label)))
    table = table.fillna({"time": 0}).set_index(["measure", "group", "time"]).sort_index()
    ratios = table.index.get_level_values("measure").str.endswith("ratio")
    table[ratios] = np.log(table[ratios])
    return table.assign(width=table["upper"] - table["lower"])


def names(value):
    return "+".join(way.__name__ for way in value) if isinstance(value, tuple) else value


def assert_close(found, expected, fraction):
    """Within this fraction of the expected interval's width, which is about four standard errors."""
    assert found.index.equals(expected.index)
    gaps = (found["estimate"] - expected["estimate"]).abs() / expected["width"]
    assert gaps.notna().all()  # the maximum would skip a NaN
    assert gaps.max() <= fraction, gaps.idxmax()


@pytest.mark.parametrize("ways", [*combinations(WAYS[1:], 1), *combinations(WAYS, 2)], ids=names)
@pytest.mark.parametrize("design", DESIGNS)
def test_compare(design, ways):
    found, expected = report(design, ways), report(design, ways[:1] if coarse_times in ways else ())
    ours, theirs = effects(found), effects(expected)
    assert np.isfinite(ours[~ours.index.get_level_values("measure").str.startswith("median")]).all(axis=None)
    table = ["subjects", "events", "median_follow_up"]
    if design == "entry" and split_rows in ways and own_clusters not in ways:
        table.pop()  # without an identifier, nothing tells which entry goes with which exit
    reweighted = counts in ways and bool({constant_weight, own_clusters} & set(ways))  # the counts are then weights
    if not reweighted:
        assert found.by_group[table].sort_values(table).to_numpy() == approx(
            expected.by_group[table].sort_values(table).to_numpy()
        )
    # As in R, Efron's method takes a weighted row as one event. So under a sandwich it is not two tied rows.
    if counts in ways and (SANDWICH & set(ways) or design == "covariates"):
        assert_close(ours.loc[["hazard ratio"]], theirs.loc[["hazard ratio"]], 0.1)
        ours, theirs = ours.drop("hazard ratio"), theirs.drop("hazard ratio")

    if not SANDWICH & set(ways):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-8)
        assert found.summary["statistic"].to_numpy() == approx(expected.summary["statistic"].to_numpy(), rel=1e-5)
        return
    # Under strata, plain counts average each stratum's own mean, and a sandwich pools weighted curves.
    exact = noise_covariate not in ways and design != "strata"
    smooth = ~theirs.index.get_level_values("measure").str.startswith("median")  # a median moves in steps
    assert_close(ours[smooth], theirs[smooth], 1e-5 if exact else 0.1)
    if not reweighted:
        assert ours["width"][smooth].to_numpy() == approx(theirs["width"][smooth].to_numpy(), rel=0.1)
        z, usual = (np.sqrt(own.results["logrank"].statistic) for own in (found, expected))
        assert z == approx(usual, rel=0.1, abs=0.3)


@pytest.mark.parametrize("others", [(), *combinations(WAYS[1:], 1)], ids=names)
@pytest.mark.parametrize("design", DESIGNS)
def test_coarse_times_keep_the_curves_at_the_visits(design, others):
    measure = "incidence" if "cause" in design else "survival"
    found, expected = (effects(report(design, ways)).loc[[measure]] for ways in ((coarse_times, *others), others))
    modelled = noise_covariate in others or design == "covariates"
    assert_close(found, expected, 0.05 if modelled else 1e-6)


SINGLE = [
    phtests.WeightedLogRankTest(phtests.weights.FlemingHarrington(1, 1)),
    phtests.MaxComboTest(),
    phtests.PartitionedLogRankTest(n_resamples=19, random_state=0),
    phtests.RMSTTest(TAU),
    phtests.GillSchumacherTest(),
]


def pairwise_statistics(test, design, ways):
    d, options = written(design, ways)
    options = dict(options)
    test = clone(test).set_params(reference=options.pop("reference", None))
    table = phtests.pairwise(test, "time", "event", "arm", data=d, **options)
    if len(table) == 1:
        assert test.fit("time", "event", "arm", data=d, **options).statistic_ == approx(table["statistic"][0])
    return np.sort(table["statistic"].abs())


@pytest.mark.parametrize("test", SINGLE, ids=lambda test: type(test).__name__)
@pytest.mark.parametrize("design", DESIGNS)
def test_single_tests_and_pairwise(design, test):
    expected = pairwise_statistics(test, design, ())
    assert len(expected) == (3 if "three" in design else 1) and (expected > 0).all()
    for way in (counts, one_stratum, renamed_groups, split_rows):
        assert pairwise_statistics(test, design, (way,)) == approx(expected, rel=1e-5), way.__name__
    sandwich = pairwise_statistics(test, design, (own_clusters,))
    for ways in ((constant_weight,), (own_clusters, split_rows)):
        assert pairwise_statistics(test, design, ways) == approx(sandwich, rel=1e-5), names(ways)
    if design == "entry":
        with pytest.warns(phtests.PHTestsWarning, match="which belong together"):
            pairwise_statistics(test, design, (constant_weight, split_rows))
    else:
        assert pairwise_statistics(test, design, (constant_weight, split_rows)) == approx(sandwich, rel=1e-5)
