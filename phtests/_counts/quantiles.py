"""Weighted quantiles, cuts into equal numbers of events, and a measure of ties."""

import numpy as np

_ROUNDING = 1e-12  # a running total that falls this far short of a quantile has reached it


def quantile_positions(counts: np.ndarray, fractions: np.ndarray | list[float]) -> np.ndarray:
    """The first positions at which the running total of `counts` reaches these fractions of the whole."""
    cumulative = np.cumsum(counts)
    return np.searchsorted(cumulative, cumulative[-1] * (np.asarray(fractions) - _ROUNDING))


def equal_cuts(counts: np.ndarray, parts: int) -> np.ndarray:
    """The positions after which to cut, for at most `parts` intervals with about equal totals. None is empty."""
    cuts = np.unique(quantile_positions(counts, np.arange(1, parts) / parts))
    return cuts[cuts < np.flatnonzero(counts).max(initial=0)]


def quantiles(values: np.ndarray, fractions: np.ndarray | list[float], weight: np.ndarray | None = None) -> np.ndarray:
    """The inverse of the empirical distribution function, under which a frequency weight equals repeated rows."""
    if weight is None:
        ranks = np.maximum(np.ceil((np.asarray(fractions) - _ROUNDING) * len(values)).astype(int) - 1, 0)
        return (np.partition(values, ranks) if len(ranks) < 10 else np.sort(values))[ranks]
    order = np.argsort(values)
    return values[order[quantile_positions(weight[order], fractions)]]


def total_tied_fraction(events: np.ndarray, at_risk: np.ndarray) -> float:
    """Σ d (d − 1) / Y over the times: the sum over events of the fraction of the risk set that is tied with it."""
    return float(events @ ((events - 1) / np.maximum(at_risk, 1)))
