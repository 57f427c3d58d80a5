"""The overall test of `compare`: the smallest p-value of four tests, calibrated on the same resamples."""

from typing import Any, NamedTuple

import numpy as np

from .._bases.estimator import calibrated_result, run_on
from .._bases.result import Result
from .._core.errors import InputError, NotEstimableError
from .._counts.table import Counts, Table
from .._influence.marginal import Marginal
from .._influence.study import Study
from .._input.sample import Sample
from .._nulls.calibration import resample
from .._nulls.relabelling import relabel
from .._nulls.resampling import Replay, Resampler, is_smallest_p_value, joint_is_bound, joint_p
from .._thresholds.groups import CUT_EVENTS, NORMAL_EVENTS, OVERALL_P_MULTIPLIERS
from . import _scores
from ._partitions import Trimming, partition_process, two_group_process
from ._sandwich import BlockScores, PartitionStatistic, RobustScores, ScoreStandardiser
from .logrank import WeightedLogRankTest
from .maxcombo import DEFAULT_WEIGHTS, MaxComboTest, component_z
from .partitioned import PartitionedLogRankTest

_LOGRANK, _EARLY = 0, 2  # Fleming-Harrington (0, 0) and (1, 0), among the max-combo weights


class Overall(NamedTuple):
    p_value: float
    is_bound: bool  # no resample was as extreme, so the p-value is an upper bound
    results: dict[str, Result]  # of the four single tests
    how: str  # the sentences that say how the p-value was computed


def overall_by_relabelling(table: Table, sample: Sample, resampler: Resampler) -> Overall:
    """The overall test for independent subjects, by relabelling."""
    weights, notes = _weights(table, table)
    partitioned, trim = _partition_weights(table, weights, notes), Trimming(table, CUT_EVENTS)

    def statistics(counts: Counts) -> np.ndarray:
        if table.n_groups == 2:
            increments = _scores.increments(counts, table.event_slots)
            z = _scores.z_scores(*increments, weights)
            processes = [two_group_process(*increments, table, weight, weight) for weight in partitioned]
        else:
            z = component_z(counts, table, weights)
            processes = [partition_process(counts, table, weight, weight) for weight in partitioned]
        suprema = [trim(counts, process).max(axis=1) for process in processes]
        return np.column_stack([np.abs(z[:, _LOGRANK]), np.abs(z).max(axis=1), *suprema])

    simulated = resample(statistics, relabel(table), table, resampler)
    columns = [simulated[:, 0] ** (1 if table.n_groups == 2 else 2), *simulated.T[1:]]  # on each test's scale
    results = {
        name: calibrated_result(test, table, sample, Replay.of(column))
        for (name, test), column in zip(_tests().items(), columns, strict=True)
    }
    return _min_p_test(table, statistics(table.counts), simulated, results, "relabelled samples", notes)


def overall_by_normal_draws(study: Study, resampler: Resampler) -> Overall:
    """The overall test by normal draws of the scores: for sampling weights, clusters, covariates or many rows."""
    table, n_scores = study.table, study.table.n_groups - 1
    weights, notes = _weights(table, study.counted)
    scores = RobustScores(study, CUT_EVENTS) if study.robust else BlockScores(table)
    partition_weights = np.vstack(_partition_weights(table, weights, notes))
    limit = scores.with_periods(weights, partition_weights)
    size, first = len(scores.periods) * n_scores, len(weights) * n_scores
    parts = [slice(first), slice(first, first + size), slice(first + size, None)]
    standardiser = ScoreStandardiser(limit.covariance[parts[0], parts[0]], n_scores)
    partitions = [PartitionStatistic(limit.covariance[part, part], n_scores) for part in parts[1:]]

    def statistics(draws: np.ndarray, processes: list[np.ndarray] | None = None) -> np.ndarray:
        z = np.abs(standardiser.z(draws[:, parts[0]]))
        if processes is None:
            processes = [
                partition.process(draws[:, part]) for partition, part in zip(partitions, parts[1:], strict=True)
            ]
        return np.column_stack([z[:, _LOGRANK], z.max(axis=1), *(process.max(axis=1) for process in processes)])

    expected = scores.expected_covariances(partition_weights)
    observed = [
        partition.observed(limit.observed[parts[1 + k]], None if expected is None else expected[k])[None]
        for k, partition in enumerate(partitions)
    ]
    simulated, tests = limit.simulate(statistics, resampler), list(_tests().items())
    results: dict[str, Result] = {
        name: test.on_study(study, resampler) if study.robust else run_on(test, table, study.sample, resampler)
        for name, test in tests[:2]
    }
    for (name, test), process, column in zip(tests[2:], observed, simulated.T[2:], strict=True):
        fields = {"null": "multiplier", "_marginal": Marginal(study) if study.robust else None}
        results[name] = test.result_at(table, scores.periods, process[0], None, column, **fields)
    cuts = f"The partitioned tests try {len(scores.periods) - 1} cuts."
    observed_row = statistics(limit.observed[None], observed)
    return _min_p_test(study.counted, observed_row, simulated, results, "normal draws", (cuts, *notes))


def _tests() -> dict[str, Any]:
    return {
        "logrank": WeightedLogRankTest(),
        "maxcombo": MaxComboTest(),
        "partitioned": PartitionedLogRankTest(min_events=CUT_EVENTS),
        "partitioned_early": PartitionedLogRankTest(DEFAULT_WEIGHTS[_EARLY], min_events=CUT_EVENTS),
    }


def _partition_weights(table: Table, weights: np.ndarray, pooling_notes: tuple[str, ...]) -> list[np.ndarray]:
    """The weights of the two partitioned tests, as each would compute them when run alone.

    If any of the four `weights` had to be computed with the strata pooled, all were, so these are computed again.
    """
    if not pooling_notes:
        return [weights[[_LOGRANK]], weights[[_EARLY]]]
    return [_scores.scaled_weights([DEFAULT_WEIGHTS[k]], table)[0] for k in (_LOGRANK, _EARLY)]


def _weights(table: Table, counted: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    try:
        weights, notes = _scores.scaled_weights(list(DEFAULT_WEIGHTS), table)
        for weight in weights:
            _scores.degrees_of_freedom(counted, weight)
    except InputError as error:  # the late weights are zero at a first event
        raise NotEstimableError(
            "The groups do not overlap, or have too few events while they do: two event times are needed at which "
            "two groups of one stratum are at risk. Check the strata and entry times, or use WeightedLogRankTest."
        ) from error
    return weights, notes


def _min_p_test(
    table: Table,
    observed: np.ndarray,
    simulated: np.ndarray,
    results: dict[str, Result],
    draws_name: str,
    notes: tuple[str, ...],
) -> Overall:
    """Combine the `observed` statistics, shaped (1, test), given their `simulated` values (draw, test)."""
    rows = np.vstack([observed, simulated])
    p_value, is_bound = joint_p(rows, OVERALL_P_MULTIPLIERS), joint_is_bound(rows)
    sentences = [f"The overall p-value joins the four tests of equal hazards on {len(simulated):,} {draws_name}."]
    smallest = min((result.p_value for result in results.values() if result.null == "asymptotic"), default=1.0)
    bound = float(smallest * OVERALL_P_MULTIPLIERS[0] * np.sum(1 / OVERALL_P_MULTIPLIERS))
    if is_bound and bound < p_value and table.events.sum(axis=1).min() >= NORMAL_EVENTS:
        p_value = bound
        sentences.append("None was as extreme, so it is the Bonferroni bound from the asymptotic tests.")
    elif is_bound and not is_smallest_p_value(p_value, len(simulated)):
        sentences.append(
            f"None was as extreme in one of the tests, so it is an upper bound. It is above 1/{len(rows):,} because "
            "some were as extreme in another. Raise n_resamples to sharpen it."
        )
    return Overall(p_value, is_bound, results, " ".join([*sentences, *notes]))
