"""The overall test of `compare`: four statistics calibrated on the same relabelled samples."""

import numpy as np

from .._core.errors import InputError, NotEstimableError
from .._core.estimator import reliable_result
from .._core.result import Result
from .._counts.risk_table import weigh
from .._counts.table import Counts, Table
from .._input.sample import Sample
from .._nulls.calibration import resample
from .._nulls.relabelling import relabel
from .._nulls.resampling import Replay, Resampler, at_floor, joint_p
from . import _scores
from .logrank import WeightedLogRankTest
from .maxcombo import DEFAULT_WEIGHTS, MaxComboTest, component_z
from .partitioned import PartitionedLogRankTest, partition_process, two_group_process

# The partitioned tests see most of what the first two do, but not the reverse, so they get twice the share.
_HANDICAPS = np.array([2, 2, 1, 1])
_FAR_TAIL_EVENTS = 500  # in each group, before a normal tail is trusted beyond the resamples' reach
_FLAT, _EARLY = 0, 2  # Fleming-Harrington (0, 0) and (1, 0), among the max-combo weights


def any_difference(table: Table, sample: Sample, resampler: Resampler) -> tuple[float, dict[str, Result], str]:
    """The overall p-value, each test's own result, and a sentence on what was done."""
    try:
        weights = _scores.normalised(weigh(list(DEFAULT_WEIGHTS), table))
        for weight in weights:
            _scores.degrees_of_freedom(table, weight)
    except InputError as error:  # the late weights are zero at a first event
        raise NotEstimableError(
            "The groups do not overlap, or have too few events while they do: two event times are needed at which "
            "two groups of one stratum are at risk. Check the strata and entry times, or use WeightedLogRankTest."
        ) from error
    partitioned = weights[[_FLAT]], weights[[_EARLY]]

    def statistics(counts: Counts) -> np.ndarray:
        if table.n_groups == 2:
            increments = _scores.increments(counts, table.event_slots)
            z = _scores.z_scores(*increments, weights)
            suprema = [two_group_process(*increments, table, weight).max(axis=1) for weight in partitioned]
        else:
            z = component_z(counts, table, weights)
            suprema = [partition_process(counts, table, weight).max(axis=1) for weight in partitioned]
        return np.column_stack([np.abs(z[:, _FLAT]), np.abs(z).max(axis=1), *suprema])

    simulated = resample(statistics, relabel(table), table, resampler)
    columns = [simulated[:, 0] ** (1 if table.n_groups == 2 else 2), *simulated.T[1:]]  # as each test holds its own
    tests = {
        "logrank": WeightedLogRankTest(),
        "maxcombo": MaxComboTest(),
        "partitioned": PartitionedLogRankTest(),
        "partitioned_early": PartitionedLogRankTest(DEFAULT_WEIGHTS[_EARLY]),
    }
    results = {
        name: reliable_result(tests[name], table, sample, Replay.of(own))
        for name, own in zip(tests, columns, strict=True)
    }

    p_value = joint_p(np.vstack([statistics(table.counts), simulated]), _HANDICAPS)
    how = f"The overall p-value joins the four tests of equal hazards on {len(simulated):,} relabelled samples."
    smallest = min((result.p_value for result in results.values() if result.null == "asymptotic"), default=1.0)
    bound = float(smallest * _HANDICAPS[0] * np.sum(1 / _HANDICAPS))
    if at_floor(p_value, len(simulated)) and bound < p_value and table.events.sum(axis=1).min() >= _FAR_TAIL_EVENTS:
        return bound, results, f"{how} None was as extreme, so it is the Bonferroni bound from the asymptotic tests."
    return p_value, results, how
