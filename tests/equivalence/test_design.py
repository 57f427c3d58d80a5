"""A design gives one answer whether it is declared or inferred, and that answer is the one computed directly."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from comparing import compared, effect, start_stop
from pytest import approx

import phtests

AT = 8.0


@cache
def cohort(design):
    """Different people, in waves or all from time zero. `w` is a whole-number survey weight."""
    rng, n = np.random.default_rng(0), 400
    start = rng.choice([0.0, 5.0, 10.0], n, p=[0.6, 0.25, 0.15]) * (design == "waves")
    d = pd.DataFrame({"start": start, "group": rng.integers(2, size=n), "x": rng.normal(size=n) + start / 5})
    life, end = start + rng.exponential(20 * np.exp(0.4 * d["group"] - 0.7 * d["x"])), start + rng.choice([5, 10], n)
    return d.assign(time=np.minimum(life, end), event=life <= end, id=d.index, w=rng.integers(1, 6, n))


def rows_of(design):
    d = cohort(design)
    return start_stop(d, 3).sample(frac=1, random_state=0) if design == "split" else d


def scores(d, x, beta, w):
    """Breslow's score residuals by (row, column), the information, and the baseline hazard's steps."""
    time, start, event = (d[name].to_numpy() for name in ("time", "start", "event"))
    risk, residuals, information, steps = np.exp(x @ beta), np.zeros(x.shape), 0, {}
    for t in np.unique(time[event]):
        at_risk, failing = risk * (start < t) * (time >= t), event & (time == t)
        centred = x - np.average(x, axis=0, weights=w * at_risk)
        steps[t] = w @ failing / (w @ at_risk)
        residuals += centred * (failing - at_risk * steps[t])[:, None]
        information += steps[t] * (centred.T * w * at_risk) @ centred
    return residuals, information, pd.Series(steps)


def sandwich_meat(d, residuals, w):
    by_subject = pd.DataFrame(residuals * w[:, None]).groupby(d["id"].to_numpy()).sum().to_numpy()
    return by_subject.T @ by_subject


def direct_cox(d, w, robust):
    x, beta = d[["group", "x"]].to_numpy(float), np.zeros(2)
    for _ in range(7):
        residuals, information, steps = scores(d, x, beta, w)
        beta = beta + np.linalg.solve(information, w @ residuals)
    inverse = np.linalg.inv(information)
    variance = inverse @ sandwich_meat(d, residuals, w) @ inverse if robust else inverse
    return beta, np.sqrt(np.diag(variance)), steps


@cache
def expected(design, weighted):
    d = cohort(design)
    w = d["w"].to_numpy(float) if weighted else np.ones(len(d))
    beta, errors, steps = direct_cox(d, w, robust=weighted)
    survival = np.average(np.exp(-steps[:AT].sum() * np.exp(beta[1] * d["x"])), weights=w)  # were all in group 0
    return beta, errors, survival


def model_answers(d, group="group", x="x", **design):
    model = phtests.FlexibleCox(ties="breslow").fit("time", "event", [group, x], entry="start", data=d, **design)
    return model.params_, model.standard_errors_, model.contrast(group, d, times=[AT]).summary["estimate"].iloc[0]


def assert_same(found, wanted):
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("declared", [{}, {"id": "id"}], ids=["inferred", "declared"])
@pytest.mark.parametrize("design", ["waves", "split"])
def test_subjects(design, declared):
    d = rows_of(design)
    assert_same(model_answers(d, **declared), expected(design, False))
    report, people = compared(d, entry="start", milestones=[AT], **declared), cohort(design)
    assert report.by_group["subjects"].tolist() == people["group"].value_counts().sort_index().tolist()
    treated = people[people["group"] == 1]
    steps = scores(treated, np.zeros((len(treated), 1)), np.zeros(1), np.ones(len(treated)))[2]
    assert effect(report, "survival")["estimate"] == approx((1 - steps[:AT]).prod())


@pytest.mark.parametrize(("scale", "weight_type"), [(1, "sampling"), (1000, "sampling"), (1 / 977, "auto")])
@pytest.mark.parametrize("design", ["waves", "split"])
def test_the_scale_of_sampling_weights(design, scale, weight_type):
    d = rows_of(design).assign(w=lambda d: d["w"] * scale)
    declared = {"sample_weight": "w", "weight_type": weight_type, "id": "id"}
    assert_same(model_answers(d, **declared), expected(design, True))

    people = cohort(design)
    w = people["w"].to_numpy(float)
    test = phtests.WeightedLogRankTest().fit("time", "event", "group", entry="start", data=d, **declared)
    residuals = scores(people, people[["group"]].to_numpy(float), np.zeros(1), w)[0]
    direct = (w @ residuals).item() ** 2 / sandwich_meat(people, residuals, w).item()
    assert test.statistic_ == approx(direct, rel=0.03)  # the test corrects its sandwich for small samples
    usual = phtests.WeightedLogRankTest().fit("time", "event", "group", entry="start", sample_weight=w / 7, data=people)
    assert test.statistic_ == approx(usual.statistic_)

    def schoenfeld(rows, **design):
        return phtests.SchoenfeldTest().fit("time", "event", ["group", "x"], entry="start", data=rows, **design)

    assert schoenfeld(d, **declared).statistic_ == approx(schoenfeld(people, sample_weight=w / 7).statistic_)


@pytest.mark.parametrize("weight_type", ["auto", "frequency"])
def test_frequency_weights_with_split_rows(weight_type):
    d, people = rows_of("split"), cohort("split")
    declared = {"sample_weight": "w", "weight_type": weight_type, "id": "id"}
    assert_same(model_answers(d, **declared)[:2], direct_cox(people, people["w"].to_numpy(float), robust=False)[:2])
    subjects = compared(d, entry="start", **declared).by_group["subjects"]
    assert subjects.tolist() == people.groupby("group")["w"].sum().tolist()


def test_frequency_weights_in_clusters_are_repeated_rows():
    d = cohort("split").assign(family=lambda d: d["id"] // 4)
    found = compared(d, sample_weight="w", weight_type="frequency", cluster="family")
    repeated = compared(d.loc[d.index.repeat(d["w"])], cluster="family")
    pd.testing.assert_frame_equal(found.effects, repeated.effects)
    assert found.by_group["subjects"].sum() == d["w"].sum()


def test_recurrent_events_make_the_subject_the_independent_unit():
    first = cohort("split")
    again = first[first["event"]].assign(start=lambda d: d["time"], time=lambda d: d["time"] * 1.7)
    d = pd.concat([first, again], ignore_index=True)
    model = phtests.FlexibleCox(ties="breslow").fit("time", "event", ["group", "x"], entry="start", id="id", data=d)
    assert_same((model.params_, model.standard_errors_), direct_cox(d, np.ones(len(d)), robust=True)[:2])
    by_id, by_cluster = (compared(d, entry="start", **{name: "id"}) for name in ("id", "cluster"))
    assert by_id.results["logrank"].statistic == approx(by_cluster.results["logrank"].statistic)
    assert by_id.by_group["subjects"].sum() == len(first)
    assert by_id.effects["measure"].tolist() == ["hazard ratio"]
    for test, third in [(phtests.SchoenfeldTest(), ["x"]), (phtests.WeightedLogRankTest(), "group")]:
        with pytest.warns(phtests.PHTestsWarning, match="as if events recur.*id="):
            test.fit("time", "event", third, entry="start", data=d)


@pytest.mark.parametrize("names", [("arm_1", "arm_2"), ("weight", "subject"), ("x", "group")], ids=str)
def test_renamed_columns(names):
    d = rows_of("split").rename(columns=dict(zip(("group", "x"), names, strict=True)))
    assert_same(model_answers(d, *names), expected("split", False))
