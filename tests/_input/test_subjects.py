import numpy as np
import pandas as pd
import pytest
from comparing import compared, start_stop, two_arms
from pytest import approx
from support import run

import phtests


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
