"""The design and the method for ties that `check` is given reach its tests, its repair and its validation."""

import numpy as np
import pandas as pd
import pytest

import phtests
from phtests.datasets import load_gastric

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")

MONTHS = load_gastric().assign(time=lambda d: np.ceil(d["time"] / 30), weight=np.arange(90) % 3 + 1)


def fitted(data=MONTHS, ties="efron", **optional):
    return phtests.FlexibleCox(ties=ties).fit("time", "event", ["group"], data=data, **optional)


def checked(model, data=MONTHS, **options):
    return phtests.check(model, data, n_resamples=199, random_state=0, **options)


@pytest.mark.parametrize("ties", ["efron", "breslow", "grouped"])
def test_ties(ties, monkeypatch):
    report = checked(fitted(), ties=ties)
    assert report.ties == report.repair().ties == ties
    alone = phtests.SchoenfeldTest(ties=ties).fit_model(fitted(), MONTHS)
    assert report.results["schoenfeld"].statistic == pytest.approx(alone.statistic_)

    from phtests.cox._causes import selection

    used, fit = [], selection.unpenalised_fit
    monkeypatch.setattr(selection, "unpenalised_fit", lambda rows, ties: used.append(ties) or fit(rows, ties))
    report.validate(2)
    assert used == [ties, ties]


def test_whole_number_sampling_weights_have_no_scale():
    reports = []
    for data in (MONTHS, MONTHS.assign(weight=MONTHS["weight"] * 100)):
        reports.append(checked(fitted(data, sample_weight="weight"), data, weight_type="sampling"))
    small, large = reports
    assert small.results["schoenfeld"].variance == "sandwich"
    assert small.p_value == pytest.approx(large.p_value)
    pd.testing.assert_series_equal(small.repair().standard_errors_, large.repair().standard_errors_, rtol=1e-3)
    pd.testing.assert_frame_equal(small.validate(2).summary, large.validate(2).summary, rtol=1e-3)


def test_with_id_split_rows_give_the_report_of_whole_ones():
    whole = MONTHS.assign(subject=np.arange(90), start=0.0)
    early = whole.assign(time=whole["time"].clip(upper=6), event=whole["event"] * (whole["time"] <= 6))
    rows = pd.concat([early, whole.query("time > 6").assign(start=6.0)], ignore_index=True)
    split, unsplit = checked(fitted(rows, entry="start"), rows, id="subject"), checked(fitted())
    assert split.results["schoenfeld"].p_value == pytest.approx(unsplit.results["schoenfeld"].p_value)
    assert split.repair().params_.to_numpy() == pytest.approx(unsplit.repair().params_.to_numpy(), rel=1e-4)
    with pytest.raises(phtests.InputError, match="overlaps"):
        checked(fitted(rows, entry="start"), rows, id="group")


@pytest.mark.parametrize("options", [{"ties": "exact"}, {"time_unit": 7}, {"time_unit": ""}, {"weight_type": "case"}])
def test_a_bad_argument_is_named(options):
    with pytest.raises(phtests.InputError, match=next(iter(options))):
        checked(fitted(), **options)
