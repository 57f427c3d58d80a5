"""On any small sample, a finite answer or one of our own errors, and no numpy warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from support import COX_TESTS, FEW, TWO_GROUP_TESTS, name

import phtests

ROW = st.tuples(
    st.sampled_from([0.0, 1e-9, 0.1 + 0.2, 0.3, 1.0, 2.0, 3.0, 4.0, 5.0, 7.5, 1e12]),
    st.sampled_from([1, 1, 1, 0]),
    st.integers(0, 2),
    st.sampled_from([-1.0, 0.0, 0.5, 2.0, 30.0]),
    st.integers(0, 1),
    st.sampled_from([1, 2, 0, 1000]),
    st.sampled_from([0.0, 0.5, 0.9]),
)
SETTINGS = settings(
    max_examples=120, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def samples(draw):
    d = pd.DataFrame(
        draw(st.lists(ROW, min_size=draw(st.sampled_from([1, 6, 14])), max_size=20)),
        columns=["time", "event", "group", "x", "strata", "sample_weight", "entry"],
    )
    extras = draw(st.sets(st.sampled_from(["strata", "sample_weight", "entry"])))
    d["time"] += 1e-9 * ("entry" in extras)
    d["entry"] *= d["time"]
    d["group"] %= draw(st.sampled_from([2, 2, 3]))
    return d, {extra: extra for extra in extras}


def attempt(compute):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", phtests.PHTestsWarning)
        try:
            outcome = compute()
        except phtests.InputError as error:
            assert len(str(error)) > 30
            return
        assert 0 <= outcome.p_value <= 1
        assert np.isfinite(getattr(outcome, "statistic", 0))
        assert np.isfinite(outcome.summary["p_value"]).all()
        assert getattr(outcome, "null_distribution", None) is None or np.isfinite(outcome.null_distribution).all()
        assert outcome._repr_html_()
        assert outcome.plot_data is not None


@pytest.mark.parametrize(
    "test", [*TWO_GROUP_TESTS, phtests.MonotoneHazardRatioTest("decreasing", "relative", "isotonic", **FEW)], ids=name
)
@SETTINGS
@given(samples())
def test_group_tests(test, sample):
    attempt(lambda: clone(test).fit("time", "event", "group", data=sample[0], **sample[1]).result_)


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
@SETTINGS
@given(samples())
def test_cox_tests(test, sample):
    attempt(lambda: clone(test).fit("time", "event", ["x", "group"], data=sample[0], **sample[1]).result_)


@SETTINGS
@given(samples())
def test_one_sample(sample):
    extras = {key: value for key, value in sample[1].items() if key != "strata"}
    attempt(lambda: phtests.IncreasingFailureRateTest(**FEW).fit("time", "event", data=sample[0], **extras).result_)


@SETTINGS
@given(samples())
def test_compare(sample):
    attempt(lambda: phtests.compare("time", "event", "group", data=sample[0], **sample[1], **FEW))


@SETTINGS
@given(samples())
def test_check(sample):
    def compute():
        fitted = phtests.SchoenfeldTest().fit("time", "event", ["x"], data=sample[0], **sample[1])
        return phtests.check(fitted.cox_model_, sample[0], alpha=0.5, **FEW)

    attempt(compute)
