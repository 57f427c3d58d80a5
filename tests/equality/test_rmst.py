import numpy as np
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from pytest import approx
from scipy import stats
from support import R, load, random_frame, run

import phtests


def test_rmst_equals_survfit():
    test = phtests.RMSTTest(600)
    result = test.fit("time", "event", "sex", data=load("lung")).result_
    mean, error = np.array(R["rmst"]["mean"]), np.array(R["rmst"]["se"])
    assert result.rmst[["rmst", "se"]].to_numpy() == approx(np.column_stack([mean, error]))
    assert result.difference_interval == approx(stats.norm.interval(0.95, mean[1] - mean[0], np.hypot(*error)))
    assert np.log(result.ratio_interval) == approx(
        stats.norm.interval(0.95, np.log(mean[1] / mean[0]), np.hypot(*error / mean))
    )
    assert test.fit("time", "event", "sex", entry="entry", data=load("lung")).result_.rmst["rmst"].tolist() == approx(
        R["rmst"]["late_mean"]
    )


def test_stratified_rmst_averages_lifelines_means():
    data = random_frame(0, 300)
    means = data.groupby(["stratum", "group"])[["time", "event"]].apply(
        lambda part: restricted_mean_survival_time(KaplanMeierFitter().fit(part["time"], part["event"]), 1.0)
    )
    expected = data["stratum"].value_counts(normalize=True).sort_index() @ means.unstack()
    assert run(phtests.RMSTTest(1.0), data, strata="stratum").rmst["rmst"].tolist() == approx(
        expected.tolist(), rel=1e-6
    )
