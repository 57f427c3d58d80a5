"""The sum of the chi-squares before and after a cut, for every cut."""

import numpy as np

from .._core.compiled import kernel
from .._counts.table import Counts, Table
from . import _scores
from ._scores import add_slot, quadratic_form


def partition_process(counts: Counts, table: Table, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """(replicate, cut). Each side's weights have one row, or one for each replicate."""
    if table.n_groups == 2:
        return two_group_process(*_scores.increments(counts, table.event_slots), table, early, late)
    process = np.zeros((len(counts.events), len(table.cuts)))
    _many_groups(*counts, table.event_slots, table.cuts, early, late, process)
    return process


def two_group_process(
    excess: np.ndarray, variance: np.ndarray, table: Table, early: np.ndarray, late: np.ndarray
) -> np.ndarray:
    process = np.empty_like(excess)
    _two_groups(excess, variance, early, late, process)
    return process if len(table.cuts) == process.shape[1] else process[:, table.cuts]


@kernel
def _two_groups(
    excess: np.ndarray, variance: np.ndarray, early: np.ndarray, late: np.ndarray, process: np.ndarray
) -> None:
    for b in range(len(excess)):
        w = early[b % len(early)]
        lower = lower_variance = upper = upper_variance = 0.0
        for e in range(len(w)):
            process[b, e] = lower * lower / lower_variance if lower_variance > 0 else 0.0
            lower += w[e] * excess[b, e]
            lower_variance += w[e] * w[e] * variance[b, e]
        w = late[b % len(late)]
        for e in range(len(w) - 1, -1, -1):  # from the right, because total minus lower cancels badly
            upper += w[e] * excess[b, e]
            upper_variance += w[e] * w[e] * variance[b, e]
            process[b, e] += upper * upper / upper_variance if upper_variance > 0 else 0.0


@kernel
def _many_groups(
    at_risk: np.ndarray,
    events: np.ndarray,
    slots: np.ndarray,
    cuts: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    process: np.ndarray,
) -> None:
    k = events.shape[1] - 1
    work = np.empty((k + 1, k))
    for b in range(len(events)):
        w = early[b % len(early)]
        excess, covariance, e = np.zeros(k), np.zeros((k, k)), 0
        for c in range(len(cuts)):
            while e < cuts[c]:
                add_slot(at_risk, events, b, slots[e], w[e], w[e] * w[e], excess, covariance)
                e += 1
            process[b, c] = quadratic_form(excess, covariance, work)
        excess, covariance, e = np.zeros(k), np.zeros((k, k)), len(slots)
        w = late[b % len(late)]
        for c in range(len(cuts) - 1, -1, -1):
            while e > cuts[c]:
                e -= 1
                add_slot(at_risk, events, b, slots[e], w[e], w[e] * w[e], excess, covariance)
            process[b, c] += quadratic_form(excess, covariance, work)
