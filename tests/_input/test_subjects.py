import numpy as np
import pandas as pd
import pytest
from comparing import compared, start_stop, two_arms
from pytest import approx
from support import run

import phtests
from phtests._core.errors import recorded_warnings
from phtests._input.sample import Sample
from phtests._input.subjects import find_subjects, warn_if_events_may_recur
from phtests.cox._design.reading import read_cox


@pytest.mark.parametrize("cluster", [None, "id"])
@pytest.mark.parametrize("extras", [{"covariates": "age"}, {"strata": "old"}], ids=["covariates", "strata"])
def test_curves_average_over_subjects(extras, cluster):
    d = two_arms(1, 400).assign(old=lambda d: d["age"] > 60)
    whole = compared(d, tau=24, cluster=cluster, **extras)
    rows = compared(start_stop(d), tau=24, cluster=cluster, entry="start", **extras)
    pd.testing.assert_frame_equal(rows.effects, whole.effects, rtol=1e-6)
    pd.testing.assert_frame_equal(rows.by_group, whole.by_group)


def test_a_few_split_subjects_are_known_by_their_covariates():
    d = two_arms(2, 400).assign(time=lambda d: np.ceil(d["time"]), start=0.0)
    rows = pd.concat([start_stop(d[:20]), d[20:]], ignore_index=True)
    assert compared(rows, entry="start", covariates="age").by_group["subjects"].tolist() == [200, 200]


def test_changing_covariates_leave_the_tests_and_no_curves():
    rows = start_stop(two_arms(3, 300)).assign(age=lambda d: d["age"] + d["start"] * (d["id"] % 3))
    extras = {"entry": "start", "cluster": "id", "covariates": "age"}
    report = compared(rows, **extras)
    assert (report.rmst, report.effects["measure"].tolist()) == (None, ["hazard ratio"])
    assert report.by_group["subjects"].tolist() == [150, 150]
    with pytest.raises(phtests.NotEstimableError, match="change from row to row"):
        run(phtests.RMSTTest(), rows, **extras)


@pytest.mark.parametrize("covariates", [None, "age"])
def test_late_entrants_who_meet_a_censoring_by_chance_stay_subjects(covariates):
    d, rng = two_arms(4, 1000), np.random.default_rng(0)
    end = rng.uniform(0, 30, 1000)
    d = d.assign(time=np.ceil(np.minimum(d["time"], end) / 3), event=d["event"] & (d["time"] < end))
    d["start"] = (d["time"] > 2) * (d["id"] < 60) * (1 + d["id"] // 2 % 2)
    report = compared(d, entry="start", covariates=covariates)
    assert report.by_group["subjects"].tolist() == [500, 500]
    own = compared(d, entry="start", covariates=covariates, cluster="id")
    assert report.rmst["rmst"].tolist() == approx(own.rmst["rmst"].tolist())


def prevalent_cohort(n=3000):
    """In whole years. More are censored at years 1 and 2 than enter then, so every entry meets a censoring."""
    rng = np.random.default_rng(0)
    start = np.where(rng.random(n) < 0.3, rng.integers(1, 3, n), 0)
    life, end = rng.exponential(10, n), rng.exponential(3, n)
    d = pd.DataFrame({"start": start, "time": start + np.ceil(np.minimum(life, end)), "event": life < end})
    return d.assign(id=d.index, group=d.index % 2, age=rng.normal(size=n), site=rng.integers(2, size=n))


@pytest.mark.parametrize("extras", [{}, {"covariates": "age"}, {"strata": "site"}], ids=str)
def test_a_prevalent_cohort_in_whole_years_is_not_read_as_start_stop_rows(extras):
    d = prevalent_cohort()
    report, known = (compared(d, entry="start", milestones=[4], **extras, cluster=name) for name in (None, "id"))
    pd.testing.assert_frame_equal(report.by_group.iloc[:, :4], known.by_group.iloc[:, :4])
    assert report.by_group["subjects"].tolist() == [1500, 1500]
    assert " ".join(report.notes).count("Rows enter just as others are censored") == 1


@pytest.mark.parametrize("covariates", [None, "age"])
def test_rows_split_at_their_own_whole_months_are_still_linked(covariates):
    d = two_arms(5, 1000).assign(time=lambda d: np.ceil(d["time"]), start=0.0)
    cut = np.floor(d["time"] * np.random.default_rng(0).random(1000))
    rows = pd.concat([d.assign(time=cut, event=False)[cut > 0], d.assign(start=cut)], ignore_index=True)
    assert compared(rows, entry="start", covariates=covariates).by_group["subjects"].tolist() == [500, 500]


def subjects_of(d, *traits):
    sample = Sample(d["time"].to_numpy(float), d["event"].to_numpy(bool), d["start"].to_numpy(float))
    return find_subjects(sample, [d[name].to_numpy() for name in traits])


@pytest.mark.parametrize("traits", [["group"], ["group", "age"]], ids=str)
@pytest.mark.parametrize("follow_up", [[5], [5, 10]], ids=str)
def test_waves_of_strangers_are_never_linked_in_silence(follow_up, traits):
    for seed in range(30):
        rng, n = np.random.default_rng(seed), [60, 400, 2000][seed % 3]
        start, life = rng.choice([50, 55, 60], n, p=rng.dirichlet([6, 3, 2])), rng.exponential(30, n)
        end = rng.choice(follow_up, n)
        d = pd.DataFrame({"start": start, "time": start + np.minimum(life, end), "event": life <= end})
        found = subjects_of(d.assign(group=d.index % 2, age=rng.integers(20, 80, n)), *traits)
        assert found.first.all() or (found.in_doubt and follow_up == [5])


def test_rows_whose_covariates_change_are_linked_by_those_that_do_not():
    d = two_arms(6, 300).assign(time=lambda d: np.ceil(d["time"]))
    d["event"] &= d["id"] % 3 > 0
    rows = start_stop(d).assign(marker=lambda d: np.random.default_rng(0).normal(size=len(d)))
    found = subjects_of(rows, "age", "marker")
    assert not found.in_doubt and rows["id"].to_numpy()[found.code].tolist() == rows["id"].tolist()


def test_cox_data_answers_for_its_subjects():
    rows = start_stop(two_arms(7, 100)).assign(w=3, marker=lambda d: d["start"] * d["age"])

    def read(covariates, **design):
        data = read_cox("time", "event", covariates, entry="start", data=rows, id="id", **design)
        return data.n_subjects, data.events_recur, data.covariates_change, data.sandwich

    assert read(["age"]) == (100, False, False, False)
    assert read(["marker"], sample_weight="w") == (300, False, True, False)
    assert read(["age"], sample_weight="w", weight_type="sampling") == (100, False, False, True)


CALLS = {
    "group": lambda **extras: phtests.WeightedLogRankTest().fit("time", "event", "group", **extras).result_.notes,
    "cox": lambda **extras: phtests.SchoenfeldTest().fit("time", "event", ["age"], **extras).result_.notes,
    "compare": lambda data, **extras: compared(data, **extras).notes,
    "pairwise": lambda **extras: phtests.pairwise(phtests.RMSTTest(), "time", "event", "group", **extras).attrs[
        "notes"
    ],
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"id": "id"}, "id has a row that overlaps another of its subject in time"),
        ({"id": "id", "entry": "start", "cluster": "start"}, "id has a subject in more than one cluster"),
        ({"sample_weight": "age", "weight_type": "frequency"}, "fractional weights.*weight_type='frequency'"),
        ({"id": "id", "entry": "start", "sample_weight": "w", "weight_type": "frequency"}, "changes within a subject"),
        ({"weight_type": "survey"}, "weight_type='survey' is not an option"),
    ],
)
def test_contradictions_are_refused(call, design, message):
    with pytest.raises(phtests.InputError, match=message):
        CALLS[call](data=start_stop(two_arms(8, 60)).assign(w=lambda d: 1 + d["start"]), **design)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("weight_type", "reading"), [("auto", "counts"), ("sampling", "sampling weights")])
def test_a_result_says_how_it_read_the_weights(call, weight_type, reading):
    notes = CALLS[call](data=two_arms(9, 80).assign(w=10), sample_weight="w", weight_type=weight_type)
    assert sum(note.startswith(f"The weights are read as {reading}") for note in notes) == 1


def test_tests_of_one_sample_take_counts_only():
    d = two_arms(10, 80).assign(w=2, cause=lambda d: d["event"] * (1 + d["group"]))
    for fit, events in [
        (phtests.IncreasingFailureRateTest(n_resamples=19).fit, "event"),
        (phtests.GillSchumacherTest().fit_causes, "cause"),
    ]:
        assert "80 rows stand for 160" in fit("time", events, sample_weight="w", id="id", data=d).result_.notes[-1]
        with pytest.raises(phtests.InputError, match="holds sampling weights"):
            fit("time", events, sample_weight="w", weight_type="sampling", data=d)


def _with_changing_marker():
    rows = start_stop(two_arms(3, 300))
    return rows.assign(marker=np.random.default_rng(0).normal(size=len(rows)))


def test_the_sandwich_is_over_subjects_whose_rows_are_linked():
    rows, extras = _with_changing_marker(), {"entry": "start", "covariates": "age + marker"}
    linked, clustered = compared(rows, **extras), compared(rows, cluster="id", **extras)
    assert "The variance is a sandwich over 300 subjects." in linked.notes
    pd.testing.assert_frame_equal(linked.contrasts, clustered.contrasts)


def test_links_that_were_a_choice_leave_the_sandwich_over_rows_and_warn():
    rows = _with_changing_marker()
    report = compared(rows, entry="start", covariates="marker")
    assert f"The variance is a sandwich over {len(rows):,} rows." in report.notes
    assert any("takes each row as independent" in note for note in report.notes)


def test_counted_subjects_with_changing_covariates_equal_repeated_ones():
    rows, extras = _with_changing_marker(), {"entry": "start", "covariates": "age + marker"}
    rows["count"] = 1 + rows["id"] % 3
    repeated = pd.concat([rows[rows["count"] > k].assign(id=lambda d, k=k: d["id"] + 1000 * k) for k in range(3)])
    counted = compared(rows, id="id", sample_weight="count", **extras)
    pd.testing.assert_frame_equal(counted.contrasts, compared(repeated, cluster="id", **extras).contrasts)


@pytest.mark.parametrize("weights", [None, "count"])
def test_those_who_enter_after_tau_are_left_out_with_a_note(weights):
    d = two_arms(5, 400).assign(count=lambda d: 1 + d["id"] % 3, start=np.random.default_rng(1).uniform(0, 30, 400))
    d["time"] += d["start"]
    early, extras = d[d["start"] < 24], {"entry": "start", "tau": 24, "sample_weight": weights}
    n_late = len(d) - len(early) if weights is None else d["count"].sum() - early["count"].sum()
    report, note = compared(d, **extras), f"Left out for entering at or after tau (24): {n_late} subjects."
    assert note in report.notes
    pd.testing.assert_frame_equal(report.by_group, compared(early, **extras).by_group)
    test = phtests.PartitionedLogRankTest(tau=24, n_resamples=19)
    assert note in run(test, d, entry="start", sample_weight=weights).notes


@pytest.mark.parametrize("fraction", [0.0, 0.02])
def test_a_large_cohort_is_searched_for_recurrent_events(fraction):
    rng, n = np.random.default_rng(0), 100_000
    entry, gap, age = rng.integers(0, 1000, n) * 1.0, np.ceil(rng.exponential(500, n)), rng.normal(size=n)
    again = int(fraction * n)
    entry[n - again :], age[n - again :] = (entry + gap)[:again], age[:again]
    with recorded_warnings(mute=True) as warnings:
        warn_if_events_may_recur(Sample(entry + gap, np.arange(n) < 0.6 * n, entry), [age])
    assert len(warnings) == (fraction > 0)


def _with_switches():
    rows = start_stop(two_arms(11, 300))
    rows["group"] = np.where((rows["id"] % 4 == 0) & (rows["start"] > 0), 1, rows["group"])
    return rows, int((rows.groupby("id")["group"].nunique() > 1).sum())


@pytest.mark.parametrize("extras", [{}, {"tau": 24}, {"covariates": "age"}], ids=str)
def test_declared_subjects_who_change_group_have_no_survival(extras):
    rows, n = _with_switches()
    report = compared(rows, entry="start", id="id", **extras)
    assert (report.rmst, report.effects["measure"].tolist()) == (None, ["hazard ratio"])
    assert report.by_group["subjects"].sum() == 300 + n
    assert f"{n} subjects change group. Such a subject is counted in each" in " ".join(report.notes)
    with pytest.raises(phtests.NotEstimableError, match=f"{n} subjects change group"):
        run(phtests.RMSTTest(tau=20), rows, entry="start", id="id")


def test_a_change_of_group_after_tau_leaves_the_means():
    d = two_arms(11, 300)
    rows = start_stop(d)
    tau = rows["start"].max()
    rows["group"] = np.where(rows["start"] == tau, 1, rows["group"])
    report = compared(rows, entry="start", id="id", tau=tau)
    assert report.rmst["rmst"].tolist() == approx(compared(d, tau=tau).rmst["rmst"].tolist())


def test_linked_subjects_who_change_group_draw_a_warning():
    rows, n = _with_switches()
    with pytest.warns(phtests.PHTestsWarning, match=f"{n} subjects seem to change group.*id="):
        phtests.RMSTTest().fit("time", "event", "group", entry="start", cluster="id", data=rows)


def _with_changing_weights():
    rows, rng = start_stop(two_arms(12, 400)), np.random.default_rng(0)
    return rows.assign(w=rng.uniform(1, 9, len(rows)), rare=rows["id"] % 50 == 0, grade=rows["id"] % 7)


def test_changing_weights_are_not_taken_for_changing_covariates():
    rows = _with_changing_weights()
    data = read_cox("time", "event", ["group", "rare", "grade"], entry="start", sample_weight="w", data=rows)
    assert (data.n_subjects, data.covariates_change) == (400, False)
    notes = " ".join(compared(rows, entry="start", sample_weight="w").notes)
    assert "change group" not in notes and "delayed entry" not in notes


@pytest.mark.parametrize("declared", [{}, {"id": "id"}, {"weight_type": "frequency"}], ids=str)
def test_counts_that_change_within_linked_subjects_draw_a_warning(declared):
    rows = _with_changing_weights().assign(w=lambda d: np.ceil(d["w"]))
    extras = {"entry": "start", "sample_weight": "w", "data": rows, **declared}
    for notes in (phtests.FlexibleCox().fit("time", "event", ["age"], **extras).notes_, CALLS["group"](**extras)):
        assert any("read as counts, but they change" in note for note in notes) == (not declared)


@pytest.mark.parametrize(
    ("late", "words"), [(0, "ties and start-stop rows."), (1, "ties, delayed entry and start-stop rows.")]
)
def test_the_methods_text_tells_delayed_entry_from_split_rows(late, words):
    rows = start_stop(two_arms(13, 100))
    rows[["start", "time"]] += late * (rows[["id"]].to_numpy() % 2)
    model = phtests.FlexibleCox().fit("time", "event", ["age"], entry="start", id="id", data=rows)
    assert words in phtests.check(model, rows, random_state=0, n_resamples=199).methods_text
