"""Observed minus expected events and their variance, from which all the log-rank tests are built.

At one event time, group g has Y_g at risk and d_g events, with totals Y and d. Under equal hazards the d_g are
hypergeometric, so the excess d_g − d Y_g / Y has mean zero, and two groups' excesses have the covariance

    d (Y − d) / (Y − 1) × (Y_g / Y) (δ_gh − Y_h / Y).

In the kernels, `at_risk` and `events` are shaped (replicate b, group g, slot j), and e indexes the event `slots`.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._core.compiled import helper, kernel
from .._core.errors import NotEstimableError, listing, warn
from .._counts.risk_table import weigh_informatively
from .._counts.table import Counts, Table, group_text, hazard_text, in_strata
from .._nulls.asymptotics import warn_about_asymptotics
from .._thresholds.groups import FEW_EVENTS_FOR_A_MAXIMUM, FEW_SCORE_EVENTS, ONE_SIDED_FACTOR

ALTERNATIVES = ("two-sided", "greater", "less")
SECOND_GROUP = np.array([0.0, 1.0])
_TIMES_SAMPLED = 20_000  # event times; a subsample this large shows whether a group has few effective events
PIVOT_TOLERANCE = 1e-11  # a Cholesky pivot below this fraction of its variance is rounding error
NO_VARIANCE = (
    "The statistic has no variance: the groups do not overlap. It needs an event with a non-zero weight at which two "
    "groups of one stratum are at risk and someone survives. Check the strata, entry times and weight, or add events."
)


def scaled_weights(functions: list[Any], table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """The normalised weights at the event slots, and any note on them."""
    weights, notes = weigh_informatively(functions, table)
    return normalised(weights), notes


def normalised(weights: np.ndarray) -> np.ndarray:
    """Scale each row to a maximum of 1. No statistic depends on the scale, and squares then cannot overflow."""
    return weights / np.abs(weights).max(axis=1, keepdims=True, initial=5e-324)


def cut_times(table: Table) -> np.ndarray:
    """The distinct event times of all strata. A cut lies just before each."""
    return table.time[table.event_slots[table.cuts]]


def running_sum(values: np.ndarray, table: Table) -> np.ndarray:
    """The cumulative sum of `values`, shaped (..., event slot), at each of the `cut_times`."""
    return np.add.reduceat(values, table.cuts, axis=-1).cumsum(axis=-1)


def increments(counts: Counts, slots: np.ndarray, scores: np.ndarray = SECOND_GROUP) -> tuple[np.ndarray, np.ndarray]:
    """The contrast `scores` of observed minus expected events, and its variance, by (replicate, event slot)."""
    excess, variance = np.empty((2, len(counts.events), len(slots)))
    if scores is SECOND_GROUP:
        _second_group(*counts, slots, excess, variance)
    else:
        _contrast(*counts, slots, scores, excess, variance)
    return excess, variance


def z_scores(excess: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted log-rank z by (replicate, weight); 0 where there is no variance."""
    total = np.einsum("be,we->bw", excess, weights)
    sd = np.sqrt(np.einsum("be,we->bw", variance, weights**2))
    sd[sd == 0] = np.inf
    return total / sd


def moments(counts: Counts, slots: np.ndarray, weight: np.ndarray, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted excess, shaped (replicate, group − 1), and its covariance, which `square` weights.

    Pass w² as `square` for the variance under one weight w, and w₁ w₂ for the covariance between two weights.
    """
    size, k, _ = counts.events.shape
    excess, covariance = np.zeros((size, k - 1)), np.zeros((size, k - 1, k - 1))
    _moments(*counts, slots, weight, square, excess, covariance)
    return excess, covariance + np.tril(covariance, -1).swapaxes(1, 2)


def chi_squares(counts: Counts, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted log-rank chi-square of any number of groups, by (replicate, weight)."""
    return np.column_stack([_quadratic_forms(*moments(counts, slots, w, w**2)) for w in weights])


def degrees_of_freedom(table: Table, weight: np.ndarray) -> int:
    """The rank of the log-rank covariance, found without rounding error.

    It is the number of groups minus the number of connected sets, where groups that share a risk set are connected.
    """
    slots = table.event_slots
    at_risk = table.at_risk.take(slots, axis=1)
    informative = (weight != 0) & (at_risk.sum(axis=0) > table.pooled_events[slots])
    compared = (at_risk > 0) & informative
    if compared.all(axis=0).any():
        return table.n_groups - 1
    n_components, components = connected_components(compared.astype(np.float32) @ compared.T.astype(np.float32) > 0)
    if n_components == table.n_groups:
        raise NotEstimableError(NO_VARIANCE)
    if n_components > 1:
        isolated = [
            label
            for label, component in zip(table.labels, components, strict=True)
            if component != np.bincount(components).argmax()
        ]
        warn(f"groups {listing(isolated)} never share a risk set with the rest, so they are not compared with them.")
    return table.n_groups - int(n_components)


def warn_if_small_sample(table: Table, weights: np.ndarray, one_sided: bool) -> None:
    """Warn if, under some weight, some group's score rests on few events."""
    needed = FEW_SCORE_EVENTS if len(weights) == 1 else FEW_EVENTS_FOR_A_MAXIMUM
    needed *= ONE_SIDED_FACTOR if one_sided else 1
    step = 1 + len(table.event_slots) // _TIMES_SAMPLED
    if _min_effective_events(table.at_risk, table.events, table.event_slots, weights, step) < needed:
        warn_about_asymptotics("a group has few expected events under the weight")


def hypotheses(table: Table, alternative: str = "two-sided") -> dict[str, Any]:
    """The null and alternative hypotheses in words, as fields of a result."""
    other, reference = group_text(table, 1), group_text(table, 0)
    who = f"{other} and {reference}" if table.n_groups == 2 else f"all {table.n_groups} levels of {table.group_name}"
    if alternative == "two-sided":
        differ = "the hazards differ" if table.cause is None else "these cause-specific hazards differ"
    else:
        differ = (
            f"{other} has a {'higher' if alternative == 'greater' else 'lower'} {hazard_text(table)} than {reference}"
        )
    return {
        "null_hypothesis": f"{who} have the same {hazard_text(table)}{in_strata(table)}",
        "alternative_hypothesis": differ,
    }


@kernel
def _second_group(
    at_risk: np.ndarray, events: np.ndarray, slots: np.ndarray, excess: np.ndarray, variance: np.ndarray
) -> None:
    """`_contrast` for the scores (0, 1), which is faster written out."""
    for b in range(len(events)):
        for e in range(len(slots)):
            j = slots[e]
            y0, y1, d0, d1 = at_risk[b, 0, j], at_risk[b, 1, j], events[b, 0, j], events[b, 1, j]
            y, d = max(y0 + y1, 2.0), d0 + d1  # with fewer than two at risk, both numerators are 0
            scale = 1 / (y * y * (y - 1))
            excess[b, e] = (d1 * y0 - d0 * y1) * (y * (y - 1) * scale)
            variance[b, e] = y0 * y1 * d * (y - d) * scale


@kernel
def _contrast(
    at_risk: np.ndarray,
    events: np.ndarray,
    slots: np.ndarray,
    scores: np.ndarray,
    excess: np.ndarray,
    variance: np.ndarray,
) -> None:
    """For group scores x, the excess is Σ x_g (d_g − d Y_g / Y), with variance d (Y − d) / (Y − 1) × var(x)."""
    for b in range(len(events)):
        for e in range(len(slots)):
            j = slots[e]
            origin = scores[np.argmax(at_risk[b, :, j])]  # so that equal scores give exactly no variance
            y = d = observed = first = second = 0.0
            for g in range(len(scores)):
                x = scores[g] - origin
                y, d, observed = y + at_risk[b, g, j], d + events[b, g, j], observed + x * events[b, g, j]
                first, second = first + x * at_risk[b, g, j], second + x * x * at_risk[b, g, j]
            excess[b, e] = observed - d * first / y if y > 1 else 0.0
            variance[b, e] = d * (y - d) / (y - 1) * (second / y - (first / y) * (first / y)) if y > 1 else 0.0


@helper
def _add_slot(
    at_risk: np.ndarray,
    events: np.ndarray,
    b: int,
    j: int,
    weight: float,
    square: float,
    excess: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Add slot `j` of replicate `b` to the sums; only the lower triangle of `covariance` is kept."""
    y = d = 0.0
    for g in range(events.shape[1]):
        y, d = y + at_risk[b, g, j], d + events[b, g, j]
    if d == 0 or d == y:
        return
    scale = square * d * (y - d) / (y * y * (y - 1))
    for g in range(len(excess)):
        y_g = at_risk[b, g + 1, j]
        excess[g] += weight * (events[b, g + 1, j] - d * y_g / y)
        covariance[g, g] += scale * y_g * (y - y_g)
        for h in range(g):
            covariance[g, h] -= scale * y_g * at_risk[b, h + 1, j]


@kernel
def _moments(
    at_risk: np.ndarray,
    events: np.ndarray,
    slots: np.ndarray,
    weight: np.ndarray,
    square: np.ndarray,
    excess: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Accumulate `excess`, shaped (replicate, group − 1), and the lower triangle of its `covariance`."""
    for b in range(len(events)):
        u, v = excess[b], covariance[b]
        for e in range(len(slots)):
            _add_slot(at_risk, events, b, slots[e], weight[e], square[e], u, v)


@kernel
def _quadratic_forms(excess: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """U′ V⁻ U by replicate, from a Cholesky factor of V that skips the directions with no variance."""
    size, k = excess.shape
    factor, forms = np.empty((k + 1, k)), np.zeros(size)  # the factor's diagonal is stored inverted
    for b in range(size):
        for g in range(k + 1):  # the last row solves for the excess
            for h in range(min(g + 1, k)):
                value = covariance[b, g, h] if g < k else excess[b, h]
                for i in range(h):
                    value -= factor[g, i] * factor[h, i]
                if h == g:
                    factor[g, g] = 1 / np.sqrt(value) if value > PIVOT_TOLERANCE * covariance[b, g, g] else 0.0
                else:
                    factor[g, h] = value * factor[h, h]
        for h in range(k):
            forms[b] += factor[k, h] * factor[k, h]
    return forms


@kernel
def _min_effective_events(
    at_risk: np.ndarray, events: np.ndarray, slots: np.ndarray, weights: np.ndarray, step: int
) -> float:
    """The smallest (Σ w² v)² / Σ w⁴ v over groups and weights, for variances v at every `step`-th event time."""
    k = len(events)
    second, fourth, minimum = np.zeros((len(weights), k)), np.zeros((len(weights), k)), np.inf
    for e in range(0, len(slots), step):
        j, y, d = slots[e], 0.0, 0.0
        for g in range(k):
            y, d = y + at_risk[g, j], d + events[g, j]
        scale = d * (y - d) / (y * y * max(y - 1, 1.0))
        for w in range(len(weights)):
            square = weights[w, e] * weights[w, e]
            for g in range(k):
                variance = square * at_risk[g, j] * (y - at_risk[g, j]) * scale
                second[w, g] += variance
                fourth[w, g] += variance * square
    for w in range(len(weights)):
        for g in range(k):
            if fourth[w, g] > 0:
                minimum = min(minimum, step * second[w, g] * second[w, g] / fourth[w, g])
    return minimum
