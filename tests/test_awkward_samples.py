"""A small, awkward sample gets a finite answer if it has enough events, and otherwise that or one of our own errors.

"Enough" is worked out here from the rows, without the library. Each rule is sufficient and not necessary: a test may
answer with fewer events. `check` must answer whenever `SchoenfeldTest` does. No sample may raise a numpy warning.
"""

import re
import warnings
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from support import COX_TESTS, FEW, TWO_GROUP_TESTS, name

import phtests

VALUES = {
    "time": [0.0, 1e-9, 0.1 + 0.2, 0.3, 1.0, 2.0, 3.0, 4.0, 5.0, 7.5, 1e12],
    "event": [1, 1, 1, 0],
    "group": [0, 1, 2],
    "x": [-1.0, 0.0, 0.5, 2.0, 30.0],
    "strata": [0, 1],
    "sample_weight": [1, 2, 0, 1000],
    "entry": [0.0, 0.5, 0.9],  # as a fraction of the row's time
}
OPTIONAL = ["strata", "sample_weight", "entry"]


class Awkward:
    """Rows of `VALUES`, the optional columns that are passed to `fit`, and facts about their risk sets."""

    def __init__(self, rows, optional, n_groups):
        d = pd.DataFrame(rows, columns=list(VALUES))
        d["time"] += 1e-9 * ("entry" in optional)
        d["entry"] *= d["time"]
        d["group"] %= n_groups
        self.data, self.optional = d, {column: column for column in optional}

        self.rows = d = d[d["sample_weight"] > 0] if "sample_weight" in optional else d
        self.time = d["time"].to_numpy().round(12)  # 0.1 + 0.2 ties with 0.3
        self.event, self.group, self.x = d["event"].to_numpy() == 1, d["group"].to_numpy(), d["x"].to_numpy()
        self.groups = np.unique(self.group)

    def __repr__(self):
        return f"{list(self.optional)}\n{self.data}"

    @cached_property
    def outlives(self):
        """(i, j): row i has an event, and row j is in its risk set and has no event then."""
        time, entry, stratum = self.time, self.rows["entry"].to_numpy().round(12), self.rows["strata"].to_numpy()
        pairs = self.event[:, None] & ((time > time[:, None]) | ((time == time[:, None]) & ~self.event))
        if "entry" in self.optional:
            pairs &= entry < time[:, None]
        if "strata" in self.optional:
            pairs &= stratum == stratum[:, None]
        return pairs

    def n_times(self, rows):
        return len(np.unique(self.time[rows]))

    def groups_overlap(self, times):
        """There are several groups, and each has events at this many times that some row of every group outlives."""
        outlived = np.all([self.outlives[:, self.group == g].any(axis=1) for g in self.groups], axis=0)
        return len(self.groups) > 1 and all(self.n_times(outlived & (self.group == g)) >= times for g in self.groups)

    def x_is_estimable(self, times, pairs=True):
        """Among these pairs, events at this many times are outlived by a higher x, and as many by a lower x."""
        signs = np.sign(self.x - self.x[:, None]) * (self.outlives & pairs)
        return all(self.n_times((signs == sign).any(axis=1)) >= times for sign in (-1, 1))


def groups_can_be_compared(sample):
    return sample.groups_overlap(times=2)


def two_groups_can_be_compared(sample):
    return len(sample.groups) == 2 and sample.groups_overlap(times=2)


def ratio_has_a_shape(sample):
    return len(sample.groups) == 2 and sample.groups_overlap(times=4)


def cumulative_ratio_has_a_shape(sample):
    """The test integrates over time. If two groups last until 1e12, all earlier times are lost to rounding."""
    return ratio_has_a_shape(sample) and len(np.unique(sample.group[sample.time >= 1e12])) < 2


def two_plain_groups_can_be_compared(sample):
    return two_groups_can_be_compared(sample) and not {"strata", "entry"} & set(sample.optional)


def hazard_has_a_shape(sample):
    return sample.n_times(sample.event & (sample.time > 0) & (sample.time < sample.time.max(initial=0))) >= 3


def x_and_group_have_finite_coefficients(sample):
    return sample.x_is_estimable(2, sample.group == sample.group[:, None]) and sample.groups_overlap(times=2)


ANSWER_IS_DUE = {
    phtests.WeightedLogRankTest: groups_can_be_compared,
    phtests.PartitionedLogRankTest: groups_can_be_compared,
    phtests.MaxComboTest: groups_can_be_compared,
    phtests.TwoStageTest: two_groups_can_be_compared,
    phtests.RMSTTest: two_groups_can_be_compared,
    phtests.LinWangTest: two_groups_can_be_compared,
    phtests.SupremumLogRankTest: two_groups_can_be_compared,
    phtests.YangPrenticeTest: two_plain_groups_can_be_compared,
    phtests.GillSchumacherTest: two_groups_can_be_compared,
    phtests.PairsTrendTest: two_groups_can_be_compared,
    phtests.CumulativeHazardRatioTest: cumulative_ratio_has_a_shape,
    phtests.MonotoneHazardRatioTest: ratio_has_a_shape,
}
GROUP_TESTS = [
    *TWO_GROUP_TESTS,
    phtests.MonotoneHazardRatioTest("decreasing", "relative", "isotonic", **FEW),
]


@st.composite
def smallest_samples(draw):
    """Hypothesis favours degenerate samples, most of which may be refused."""
    row = st.tuples(*map(st.sampled_from, VALUES.values()))
    rows = draw(st.lists(row, min_size=draw(st.sampled_from([1, 6, 14])), max_size=20))
    return Awkward(rows, sorted(draw(st.sets(st.sampled_from(OPTIONAL)))), draw(st.sampled_from([2, 2, 3])))


def seeded_sample(seed):
    rng = np.random.default_rng([31, seed])
    size = rng.integers(15, 50)
    rows = {column: rng.choice(values, size) for column, values in VALUES.items()}
    if seed % 2:
        rows["time"] = np.minimum(rows["time"], 10.0)
    return Awkward(rows, [column for column in OPTIONAL if rng.random() < 0.35], rng.choice([2, 2, 2, 3]))


SEEDED = [seeded_sample(seed) for seed in range(50)]
QUIET = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}


def on_awkward_samples(test):
    for sample in SEEDED:
        test = example(sample=sample)(test)
    phases = [Phase.explicit, Phase.generate]  # the samples are too small to be worth shrinking
    return settings(max_examples=70, phases=phases, report_multiple_bugs=False, derandomize=True, **QUIET)(
        given(sample=smallest_samples())(test)
    )


def assert_answers_if_due(compute, due):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", phtests.PHTestsWarning)
        try:
            outcome = compute()
        except phtests.InputError as error:
            assert not due, f"An answer is due, but the sample was refused: {error}"
            assert len(str(error)) > 30
            return
        assert 0 <= outcome.p_value <= 1
        assert np.isfinite(getattr(outcome, "statistic", 0))
        assert len(outcome.summary) and np.isfinite(outcome.summary["p_value"]).all()
        assert getattr(outcome, "null_distribution", None) is None or np.isfinite(outcome.null_distribution).all()
        assert outcome._repr_html_()
        assert outcome.plot_data is not None


RULES = [*ANSWER_IS_DUE.values(), hazard_has_a_shape, x_and_group_have_finite_coefficients]


@pytest.mark.parametrize("is_due", dict.fromkeys(RULES))
def test_each_rule_requires_many_answers(is_due):
    assert sum(map(is_due, SEEDED)) >= 10


@pytest.mark.parametrize("test", GROUP_TESTS, ids=name)
@on_awkward_samples
def test_group_tests(test, sample):
    assert_answers_if_due(
        lambda: clone(test).fit("time", "event", "group", data=sample.data, **sample.optional).result_,
        ANSWER_IS_DUE[type(test)](sample),
    )


@pytest.mark.parametrize("test", COX_TESTS, ids=name)
@on_awkward_samples
def test_cox_tests(test, sample):
    assert_answers_if_due(
        lambda: clone(test).fit("time", "event", ["x", "group"], data=sample.data, **sample.optional).result_,
        x_and_group_have_finite_coefficients(sample),
    )


@on_awkward_samples
def test_one_sample(sample):
    optional = {key: value for key, value in sample.optional.items() if key != "strata"}
    assert_answers_if_due(
        lambda: phtests.IncreasingFailureRateTest(**FEW).fit("time", "event", data=sample.data, **optional).result_,
        hazard_has_a_shape(sample),
    )


@on_awkward_samples
def test_compare(sample):
    assert_answers_if_due(
        lambda: phtests.compare("time", "event", "group", data=sample.data, **sample.optional, **FEW),
        groups_can_be_compared(sample),
    )


def assert_check_answers_if_schoenfeld_does(model, data, **options):
    """Returns the report, if there is one. An error may not name an argument that `check` lacks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phtests.PHTestsWarning)
        try:
            phtests.SchoenfeldTest().fit_model(model, data)
        except phtests.InputError:
            due = False
        else:
            due = True
    reports = []

    def compute():
        try:
            reports.append(phtests.check(model, data, **FEW, **options))
        except phtests.InputError as error:
            assert not re.search("terms=|transform|baseline=|fit_model", str(error))
            raise
        return reports[0]

    assert_answers_if_due(compute, due)
    return reports[0] if reports else None


def flexible_cox(data, covariates, **optional):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phtests.PHTestsWarning)
        return phtests.FlexibleCox().fit("time", "event", covariates, data=data, **optional)


@pytest.mark.parametrize("size", [4, 8, None])
def test_check(size):
    """The high level makes the selection add terms that these few events can hardly bear."""
    answers = 0
    for sample in SEEDED[:12]:
        data = sample.data[:size]
        try:
            model = flexible_cox(data, ["x"], **sample.optional)
        except phtests.InputError:
            continue
        answers += assert_check_answers_if_schoenfeld_does(model, data, alpha=0.5) is not None
    assert answers


def test_check_with_sensors_that_predict_failure_well():
    """The baseline distribution is next to 0 until the last period, which nobody survives."""
    rng, units = np.random.default_rng(0), []
    for life in rng.lognormal(np.log(100), 0.22, 60).astype(int):
        cycle = np.arange(1, life + 1)
        sensors = {name: np.exp((cycle - life) / 20) + rng.normal(0, 0.1, life) for name in "ab"}
        units.append(pd.DataFrame({"start": cycle - 1, "time": cycle, "event": cycle == life, **sensors}))
    data = pd.concat(units, ignore_index=True)
    report = assert_check_answers_if_schoenfeld_does(flexible_cox(data, ["a", "b"], entry="start"), data)
    assert list(report.results) == ["schoenfeld", "bagdonavicius", "score_process"]


def test_check_leaves_out_a_test_that_is_undefined():
    data = pd.DataFrame({"x": [30, 2, 0, 0.5], "time": [1, 2, 3, 4], "event": 1})
    report = assert_check_answers_if_schoenfeld_does(flexible_cox(data, ["x"]), data, ties="grouped")
    assert list(report.results) == ["schoenfeld", "score_process"]
    assert any("Levulienė test is left out" in note for note in report.notes)


def test_check_with_a_product_that_is_constant_in_the_risk_sets():
    """The model is nearly separated, and most strata have one row."""
    b = [-228, -236, 4373, -231, -232, -224, -240, -201, -257, -221, -216, -230, -218, -253, -225, -234]
    d = [953, 968, -1030, 966, 958, 956, -1018, -1040, -1038, -1051, -1038, -1037, 972, 957, 976, 936]
    data = pd.DataFrame({"a": np.arange(16) == 2, "b": b, "c": np.array(d) > 0, "d": d})
    data["time"] = [37, 77, 102, 188, 156, 75, 118, 126, 172, 149, 96, 73, 22, 97, 168, 202]
    data["event"] = np.isin(np.arange(16), [5, 9, 10, 11, 12])
    data["site"] = [3, 5, 4, 10, 3, 13, 4, 0, 7, 3, 13, 0, 13, 5, 14, 6]
    assert_check_answers_if_schoenfeld_does(flexible_cox(data, list("abcd"), strata="site"), data)


def test_check_with_six_rows_and_a_code_of_999():
    data = pd.DataFrame({"bmi": [29.7, 20.5, 20.5, 33.4, 23, 999], "stage": list("CABACB"), "time": [5, 8, 7, 1, 1, 1]})
    data["event"] = 1
    assert assert_check_answers_if_schoenfeld_does(flexible_cox(data, ["bmi", "stage"]), data)


def test_check_keeps_efrons_method_if_the_exact_likelihood_has_one_period():
    """Nobody survives the second period, so it says nothing under the exact likelihood."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = pd.DataFrame({"x": x, "time": 1 + (rng.logistic(size=200) > x), "event": 1})
    report = assert_check_answers_if_schoenfeld_does(flexible_cox(data, ["x"]), data)
    assert report.ties == "efron" and any("Do not rely on the p-values" in note for note in report.notes)


def test_covariates_that_order_the_events_are_refused():
    """The information is then rounding error, and so would be the p-value."""
    data = pd.DataFrame({"x": np.arange(8.0), "time": np.arange(8, 0, -1), "event": 1})
    model = flexible_cox(data, ["x"])
    for run in (phtests.SchoenfeldTest().fit_model, phtests.check):
        with pytest.raises(phtests.NotEstimableError, match="infinite"), warnings.catch_warnings():
            warnings.simplefilter("ignore", phtests.PHTestsWarning)
            run(model, data)
