"""Round times at which to compare the groups' curves."""

import numpy as np

from .._thresholds.curves import MILESTONE_QUANTILES, MILESTONE_TOLERANCE
from .quantiles import quantile_positions
from .table import Table

_MAX_DIGITS = 6  # decimal digits that are tried, from the leading one


def default_milestones(table: Table, end: float) -> list[float]:
    """Two round times among the events up to `end`, after every group's first. The table has no strata."""
    inside = table.time <= end
    events = table.pooled_events * inside
    if not events.any():
        return []
    earliest = max(table.time[np.argmax(row * inside > 0)] for row in table.events)
    times = set()
    for q in MILESTONE_QUANTILES:
        slots = quantile_positions(events, [q - MILESTONE_TOLERANCE, q, q + MILESTONE_TOLERANCE])
        low, middle, high = np.maximum(table.time[slots], earliest).tolist()
        if middle > 0:
            times.add(_roundest(low, middle, high))
    return sorted(times)


def _roundest(low: float, middle: float, high: float) -> float:
    """The positive number from `low` to `high` with the fewest digits; among those, the nearest to `middle`."""
    leading = int(np.floor(np.log10(high)))
    for power in range(leading, leading - _MAX_DIGITS, -1):
        near = [float(f"{int(middle / 10.0**power) + step}e{power}") for step in (0, 1)]
        if inside := [time for time in near if low <= time <= high and time > 0]:
            return min(inside, key=lambda time: abs(time - middle))
    return middle
