"""Steps in time, own baselines, and the misfit that a repair leaves."""

import numpy as np
import pandas as pd
import pytest

import phtests
from phtests import FlexibleCox
from phtests.cox._causes.misfit import remaining_misfit
from phtests.cox._causes.repair import refit
from phtests.cox._causes.selection import select
from phtests.cox._causes.time_shapes import is_own_baseline
from phtests.cox._design.reading import read_cox
from phtests.cox._design.time_functions import TimeSpline
from phtests.reports._options import Options

pytestmark = pytest.mark.filterwarnings("ignore::phtests.PHTestsWarning")


def check(data, covariates):
    model = FlexibleCox().fit("time", "event", covariates, data=data)
    return phtests.check(model, data, random_state=0, n_resamples=199, progress=False)


def selected(data, covariates):
    options = Options(0.05, 1.25, 199, 0, None, False)
    with np.errstate(all="ignore"):
        return select(read_cox("time", "event", covariates, data=data), 0.05, 1.25, options.resampler_for)


def renewals(n, by_day=False):
    """Monthly customers leave at 3.9% a month. Yearly ones leave at 0.5%, but at 22% when their contract ends."""
    rng, month = np.random.default_rng(0), np.arange(1, 67)
    yearly = (rng.random(n) < 0.4) * 1
    hazard = np.where(yearly[:, None], np.where(month % 12 == 0, 0.25, 0.005), 0.04)
    life, end = 1 + (hazard.cumsum(axis=1) < rng.exponential(size=(n, 1))).sum(axis=1), rng.integers(30, 67, n)
    if by_day:
        life = life - np.where((yearly == 1) & (life % 12 == 0), 0, rng.integers(0, 30, n) / 30)
    return pd.DataFrame(
        {"yearly": yearly, "z": rng.normal(size=n), "time": np.minimum(life, end), "event": life <= end}
    )


def with_step(n=1500):
    """A hazard ratio of 8 up to time 0.05, as after surgery, and then of 0.7."""
    rng = np.random.default_rng(1)
    arm, total = np.arange(n) % 2, rng.exponential(size=n)
    early, late = 8.0**arm, 0.7**arm
    time = np.where(total < 0.05 * early, total / early, 0.05 + (total - 0.05 * early) / late)
    return pd.DataFrame({"arm": arm, "z": rng.normal(size=n), "time": time, "event": 1})


def test_a_few_extreme_values_make_no_period():
    """Between days 370 and 383, some of the 22 relapses have very high pgr."""
    data = phtests.datasets.load_rotterdam().assign(event=lambda rows: rows["event"] > 0)
    settings = selected(data, "age + meno + size + grade + nodes + pgr + er + chemo").settings
    assert isinstance(settings["time", "pgr"], TimeSpline)


def test_a_real_step_is_kept_and_leaves_no_misfit():
    selection = selected(with_step(), ["arm", "z"])
    (setting,) = selection.settings.values()
    assert setting.cuts == pytest.approx([0.05], abs=0.01)
    assert not is_own_baseline(setting)
    assert remaining_misfit(selection, refit(selection).fit) == []


def test_a_model_without_its_step_misfits():
    selection = selected(with_step(), ["arm", "z"])
    (misfit,) = remaining_misfit(selection, refit(selection).given)
    assert (misfit.kind, misfit.terms) == ("time", ("arm",))
    assert misfit.p_value < 1e-10


@pytest.mark.parametrize("by_day", [False, True])
def test_renewals_get_their_own_baseline(by_day):
    repair = check(renewals(8000, by_day), ["yearly", "z"]).repair()
    survival = repair.predict_survival_function(pd.DataFrame({"yearly": [0, 1], "z": 0.0}), [46, 47, 48]).to_numpy()
    leaving = 1 - survival[1:] / survival[:-1]  # (month, contract)
    assert leaving[:, 0] == pytest.approx(0.039, abs=0.02)
    assert leaving[0, 1] < 0.02
    assert leaving[1, 1] == pytest.approx(0.22, abs=0.04)


def test_an_own_baseline_agrees_with_strata_and_is_validated():
    data = renewals(2000)
    report, times = check(data, ["yearly", "z"]), [11, 12, 35, 36]
    stratified = FlexibleCox(ties=report.ties).fit("time", "event", ["z"], strata="yearly", data=data)
    expected = [stratified.predict_survival_function(data.assign(yearly=level), times).mean(axis=1) for level in (0, 1)]
    table = report.repair().contrast("yearly", data, times=times).summary.query("measure == 'survival'")
    assert table.sort_values(["value", "time"])["estimate"].to_numpy() == pytest.approx(np.ravel(expected), abs=0.01)
    assert report.validate(2, progress=False).summary.loc["log score", "lower"] > 0


def test_renewals_of_a_continuous_term_are_admitted_as_misfit():
    data = renewals(4000)
    selection = selected(data, ["yearly", "z"])
    assert remaining_misfit(selection, refit(selection).fit) == []

    selection = selected(data.assign(yearly=data["yearly"] + data["z"] / 10), ["yearly"])
    misfit = remaining_misfit(selection, refit(selection).fit)[0]
    assert (misfit.kind, misfit.terms) == ("time", ("yearly",))
    assert misfit.p_value < 1e-6
