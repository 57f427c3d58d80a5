"""Programs written for a release keep working, and what users stored with it opens whole."""

import functools
import gzip
import io
import json
import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from released import snapshot

import phtests

RELEASES = ("0.1.0", "0.2.0", "0.3.0")


def read(name):
    return gzip.decompress((snapshot.FOLDER / name).read_bytes())


DICTS = {release: json.loads(read(f"{release}.dicts.json.gz")) for release in RELEASES}
OUTCOMES = [(release, name) for release in RELEASES for name in DICTS[release]]
ANSWERS = {release: json.loads(read(f"{release}.answers.json.gz")) for release in RELEASES[1:]}
MODELS = [(release, name) for release in ANSWERS for name in ANSWERS[release]]


@functools.cache
def stored(release):
    return pickle.loads(read(f"{release}.pickle.gz"))


@pytest.fixture(scope="module")
def fresh():
    return snapshot.stored_objects()


def holds(new, old):
    """Whether everything in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def keys(value, path=()):
    """The keys of a `to_dict()` at every depth, but for those that name terms or groups."""
    if isinstance(value, list):
        return keys(value[0], path) if value else set()
    if not isinstance(value, dict):
        return set()
    if path[-1:] in [("findings",), ("form_findings",)]:
        return set().union(*(keys(finding, (*path, "any term")) for finding in value.values()))
    return set().union(*({(*path, key)} | keys(item, (*path, key)) for key, item in value.items()))


def accepts_every_old_call(old, new):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]

    defaults, names = {name: default for name, _, default in new}, {name for name, _, _ in old}
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(name in defaults and default in ("required", defaults[name]) for name, _, default in old)
        and all(default != "required" for name, default in defaults.items() if name not in names)
    )


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures(release):
    now, then = snapshot.signatures(), json.loads((snapshot.FOLDER / f"{release}.api.json").read_text())
    assert not set(then) - set(now)
    assert not [name for name, old in then.items() if old is not None and not accepts_every_old_call(old, now[name])]


@pytest.mark.parametrize(("release", "name"), OUTCOMES)
def test_stored_outcomes(release, name, capsys):
    outcome = getattr(stored(release)[name], "result_", stored(release)[name])
    assert holds(outcome.to_dict(), DICTS[release][name])
    assert pickle.loads(pickle.dumps(outcome)).to_dict() == outcome.to_dict()
    outcome.print_summary()
    printed = capsys.readouterr().out
    if hasattr(outcome, "p_value"):
        assert f"{outcome.p_value:.3g}" in printed
        assert "p " in repr(outcome)
    assert "<table" in outcome._repr_html_()
    assert len(outcome.plot_data)
    assert np.ravel(outcome.plot())[0].has_data()
    if hasattr(outcome, "to_html"):
        assert "data:image/png" in outcome.to_html()
    pyplot.close("all")


@pytest.mark.parametrize(("release", "name"), [pair for pair in OUTCOMES if pair[1].endswith("Test")])
def test_stored_estimators_fit_again(release, name):
    test, d = pickle.loads(pickle.dumps(stored(release)[name])), phtests.datasets.load_gastric()
    d["x"], then = np.random.default_rng(0).normal(size=90).round(2), DICTS[release][name]
    assert name in repr(test)
    if isinstance(test, phtests.CoxTest):
        test.fit_model(test.cox_model_, d)
    else:
        test.fit("time", "event", *["group"] * isinstance(test, phtests.GroupTest), data=d)
    assert (test.statistic_, test.p_value_) == approx((then["statistic"], then["p_value"]))
    assert set(then) <= set(test.result_.to_dict())


@pytest.mark.parametrize(("release", "name"), MODELS)
def test_stored_models_predict_as_they_did(release, name):
    model = snapshot.models_among(stored(release))[name]
    for copy in (model, pickle.loads(pickle.dumps(model))):
        for what, now in snapshot.answers(copy).items():
            np.testing.assert_allclose(now, ANSWERS[release][name][what], rtol=1e-9, atol=1e-9, err_msg=what)
    assert "<table" in model._repr_html_()
    if not isinstance(model, phtests.FlexibleCox):
        return
    assert ("Fine-Gray" if "Fine-Gray" in name else "Flexible Cox model") in model._repr_html_()
    assert np.ravel(model.plot())[0].has_data()
    pyplot.close("all")
    rows = snapshot.cohort()[["age", "bili"]] if name == "grouped" else snapshot.cohort()  # it had rounded times
    assert 0 < phtests.check(model, rows, n_resamples=99, random_state=0).p_value <= 1


@pytest.mark.parametrize(
    ("name", "kind"),
    [("check with causes", kind) for kind in ("form", "residuals", "fit")]
    + [("adjusted compare", kind) for kind in ("rmst", "hazard", "log-log", "fit")],
)
@pytest.mark.parametrize("release", RELEASES[1:])
def test_stored_reports_draw_every_plot(release, name, kind):
    assert np.ravel(stored(release)[name].plot(kind=kind))[0].has_data()
    pyplot.close("all")


def test_new_outcomes_keep_their_keys(fresh):
    for release, name in OUTCOMES:
        now = getattr(fresh[name], "result_", fresh[name]).to_dict()
        assert not keys(DICTS[release][name]) - keys(now), (release, name)


@pytest.mark.parametrize("release", RELEASES)
def test_other_stored_objects(release):
    objects = stored(release)
    assert objects["risk table"].survival_after.tolist() == [0.75, 0.375]
    assert [len(weight(objects["risk table"])) for weight in objects["weights"][:-1]] == [2] * 13
    assert [len(design.sample(0)) for design in objects["scenarios"]] == [60, 200]
    assert objects["power"].plot().has_data()
    assert objects["sample size"].plot().has_data()
    pyplot.close("all")


def test_a_test_written_as_the_released_manual_showed():
    from phtests._core.estimator import calibrate
    from phtests._core.relabelling import relabel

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


def test_new_pickles_name_no_class_that_could_move(fresh):
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps([fresh, *map(stored, RELEASES)]))).load()
    ours = {name for name in named if name.startswith("phtests") and not name.startswith("phtests.weights.")}
    assert ours == {"phtests._stored.blank", "phtests.simulate.power.PowerTable"}


@pytest.mark.parametrize("release", RELEASES)
def test_old_pickles_open_before_phtests_is_imported(release):
    path = str(snapshot.FOLDER / f"{release}.pickle.gz")
    code = f"import gzip, pickle; print(pickle.load(gzip.open({path!r}))['check'])"
    assert "violations: 'group'" in subprocess.check_output([sys.executable, "-c", code], text=True)
