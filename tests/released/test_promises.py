"""Programs written for a release keep working, and what users stored with it opens whole."""

import gzip
import json
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from released import snapshot

import phtests

API = json.loads((snapshot.FOLDER / "0.1.0.api.json").read_text())
DICTS = json.loads(gzip.decompress((snapshot.FOLDER / "0.1.0.dicts.json.gz").read_bytes()))


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(gzip.decompress((snapshot.FOLDER / "0.1.0.pickle.gz").read_bytes()))


def accepts_every_old_call(old, new):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]

    defaults, names = {name: default for name, _, default in new}, {name for name, _, _ in old}
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(name in defaults and default in ("required", defaults[name]) for name, _, default in old)
        and all(default != "required" for name, default in defaults.items() if name not in names)
    )


def test_names_and_signatures():
    now = snapshot.signatures()
    assert not set(API) - set(now)
    assert not [name for name, old in API.items() if old is not None and not accepts_every_old_call(old, now[name])]


@pytest.mark.parametrize("name", DICTS)
def test_stored_outcomes(name, stored, capsys):
    outcome = getattr(stored[name], "result_", stored[name])
    assert outcome.to_dict() == DICTS[name]
    assert pickle.loads(pickle.dumps(outcome)).to_dict() == DICTS[name]
    outcome.print_summary()
    assert f"{outcome.p_value:.3g}" in capsys.readouterr().out
    assert "<table" in outcome._repr_html_()
    assert "p " in repr(outcome)
    assert len(outcome.plot_data)
    assert np.ravel(outcome.plot())[0].has_data()
    if hasattr(outcome, "to_html"):
        assert "data:image/png" in outcome.to_html()
    pyplot.close("all")


@pytest.mark.parametrize("name", [name for name in DICTS if name.endswith("Test")])
def test_stored_estimators_fit_again(name, stored):
    test, d = pickle.loads(pickle.dumps(stored[name])), phtests.datasets.load_gastric()
    d["x"] = np.random.default_rng(0).normal(size=90).round(2)
    assert name in repr(test)
    if isinstance(test, phtests.CoxTest):
        test.fit_model(test.cox_model_, d)
    else:
        test.fit("time", "event", *["group"] * isinstance(test, phtests.GroupTest), data=d)
    assert (test.statistic_, test.p_value_) == approx((DICTS[name]["statistic"], DICTS[name]["p_value"]))
    assert set(DICTS[name]) <= set(test.result_.to_dict())


def test_new_reports_keep_their_keys():
    fresh = snapshot.stored_objects()
    for name in ("check", "compare", "compare three"):
        now = fresh[name].to_dict()
        assert set(DICTS[name]) <= set(now)
        assert set(DICTS[name]["summary"][0]) <= set(now["summary"][0])
    old, new = DICTS["check"]["findings"]["group"], fresh["check"].to_dict()["findings"]["group"]
    assert set(old) <= set(new)
    assert set(old["periods"][0]) <= set(new["periods"][0])


def test_other_stored_objects(stored):
    assert stored["risk table"].survival_after.tolist() == [0.75, 0.375]
    assert [len(weight(stored["risk table"])) for weight in stored["weights"][:-1]] == [2] * 13
    assert [len(design.sample(0)) for design in stored["scenarios"]] == [60, 200]
    assert stored["power"].plot().has_data()
    assert stored["sample size"].plot().has_data()
    pyplot.close("all")


def test_a_test_written_as_the_released_manual_showed():
    from phtests._core.relabelling import relabel

    from phtests._core.estimator import calibrate
    from phtests.equality import _scores

    @dataclass(eq=False, repr=False)
    class SupremumTest(phtests.GroupTest):
        tau: float | None = None

        _two_groups_only = True

        def _test(self, table, sample, resampler):
            def statistic(counts):
                excess, variance = _scores.increments(counts, table.event_slots)
                running = np.add.reduceat(excess, table.cuts, axis=1).cumsum(axis=1)
                return np.abs(running).max(axis=1) / np.sqrt(variance.sum(axis=1).clip(1e-300))

            observed = float(statistic(table.counts)[0])
            p_value, simulated = calibrate(observed, statistic, relabel(table), table, resampler)
            numbers = {"statistic": observed, "p_value": p_value, "null_distribution": simulated}
            return phtests.GroupResult(method="Supremum", _table=table, **numbers, **_scores.hypotheses(table))

    test = SupremumTest(n_resamples=99).fit("time", "event", "group", data=phtests.datasets.load_gastric())
    assert test.statistic_ == approx(2.1998, abs=5e-5)
