"""Combine the answers of one model fitted to each imputed data set. A single fit passes through unchanged."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._core.confidence import Estimate, rubin
from ..._core.errors import InputError
from ..._input.columns import is_frame
from ..._input.sample import is_xy_pair
from .fitted import Fitted

_OPENING_WORDS = 5  # notes that share this many differ only in their figures


class JointTest(NamedTuple):
    """An F test on `df` and `df_denominator` degrees of freedom; for a single fit, a chi-square on `df`."""

    statistic: float
    df: int
    df_denominator: float
    p_value: float


def complete_df(model: Fitted) -> float:
    """The degrees of freedom that complete data would have: events minus coefficients, as in R's mice."""
    training = model.training
    # Models stored by phtests 0.3.0 know only the weighted count.
    n_events = training.n_observed_events or min(training.n_events, training.n_rows)
    return max(n_events - len(model.estimates.names), 1.0)


def pooled_estimate(estimates: Sequence[Estimate], model: Fitted) -> Estimate:
    return rubin(estimates, complete_df(model))


def joint_test(estimates: Sequence[Estimate], model: Fitted) -> JointTest:
    """Wald's test that k values are all zero. Several fits are pooled by D1 (Li, Raghunathan and Rubin 1991).

    With Q the mean of the m estimates, W their mean covariance and B the covariance between them,

        r = (1 + 1/m) trace(B W⁻¹) / k,    F = Q′ W⁻¹ Q / (k (1 + r)).
    """
    values = np.array([estimate.value for estimate in estimates])  # (fit, value)
    (m, k), mean = values.shape, values.mean(axis=0)
    within = np.array([estimate.covariance for estimate in estimates]).mean(axis=0)
    chi_square = float(mean @ np.linalg.solve(within, mean))
    if m == 1:
        return JointTest(chi_square, k, np.inf, float(special.chdtrc(k, chi_square)))
    between = (values - mean).T @ (values - mean) / (m - 1)
    r = (1 + 1 / m) * float(np.trace(np.linalg.solve(within, between))) / k
    statistic, denominator = chi_square / (k * (1 + r)), _d1_denominator(r, k, m, complete_df(model))
    return JointTest(statistic, k, denominator, float(special.fdtrc(k, denominator, statistic)))


def _d1_denominator(r: float, k: int, m: int, complete: float) -> float:
    """Reiter's (2007) degrees of freedom, which never exceed those of complete data.

    With very few imputations or events they do not exist. The large-sample ones are then used, under the same bound.
    """
    t, most = k * (m - 1), complete * (complete + 1) / (complete + 3)
    if t <= 4:
        return min(t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2, most) if r > 0 else most
    a = r * t / (t - 2)
    less_2, less_4 = most - 2 * (1 + a), most - 4 * (1 + a)
    if less_4 <= 0:
        return min(4 + (t - 4) * (1 + 1 / a) ** 2, most) if r > 0 else most
    ratio = less_2 / less_4
    series = ratio / (1 + a) ** 2 + (8 * ratio + 4) / ((1 + a) * less_4) + (4 / ratio + 16 * ratio + 8) / less_4**2
    return 4 + 1 / (1 / less_4 + a**2 * series / (t - 4))


def pooled_hazards(hazards: Sequence[np.ndarray]) -> np.ndarray:
    """The geometric mean. Where some hazards are zero, as imputed strata can make them, it is the arithmetic mean."""
    if len(hazards) == 1:
        return hazards[0]
    with np.errstate(divide="ignore"):
        mean_log = sum(np.log(np.maximum(hazard, 0.0)) for hazard in hazards) / len(hazards)
    return np.where(np.isneginf(mean_log), sum(hazards) / len(hazards), np.exp(mean_log))


def pooled_notes(notes_by_fit: Sequence[Sequence[str]]) -> list[str]:
    """The notes that every fit has, and one example of each other kind of note."""
    counts = Counter(note for notes in notes_by_fit for note in dict.fromkeys(notes))
    by_opening: dict[tuple[str, ...], list[str]] = {}
    for note in counts:
        by_opening.setdefault(tuple(note.split()[:_OPENING_WORDS]), []).append(note)
    pooled = []
    for similar in by_opening.values():
        in_every_fit = [note for note in similar if counts[note] == len(notes_by_fit)]
        pooled += in_every_fit or [f"In one data set or more: {similar[0]}"]
    return pooled


def per_imputation(data: Any, n_fits: int) -> list[Any]:
    """A table for each fit, from one table for all or a list with one for each."""
    is_tuple_of_tables = isinstance(data, tuple) and all(map(is_frame, data)) and not is_xy_pair(data)
    if n_fits == 1 or not (isinstance(data, list) or is_tuple_of_tables):
        return [data] * n_fits
    if len(data) != n_fits:
        raise InputError(f"data has {len(data)} tables, but {n_fits} fits were pooled. Pass one for each, in order.")
    return list(data)
