"""Each group's hazard, smoothed over time."""

import numpy as np
import pandas as pd

from .._core.confidence import Z95
from .table import Table

_BINS = 200  # as many points as a plot can show
_FEWEST_AT_RISK = 5  # with fewer, the estimate is mostly noise
_BANDWIDTH = 1.2  # near Silverman's constant, for the spread of the event times and their number to the −1/5


def smoothed_hazards(table: Table, counted: Table, band: bool) -> pd.DataFrame:
    """Kernel-smoothed events over kernel-smoothed time at risk, which needs no boundary correction.

    `counted` is the table without sampling weights.
    """
    table, counted, parts = table.without_strata(), counted.without_strata(), []
    event_cdf = np.cumsum(counted.pooled_events) / counted.pooled_events.sum()
    lower, upper = table.time[np.searchsorted(event_cdf, [0.25, 0.75])]
    spread = (upper - lower) / 1.349 or table.time[-1] / 4
    # Whole periods must not show as spikes.
    bandwidth = max(
        _BANDWIDTH * spread * (counted.events.sum() / table.n_groups) ** -0.2, float(np.median(table.widths))
    )
    for g, label in enumerate(table.labels):
        followed = table.time[counted.at_risk[g] >= _FEWEST_AT_RISK]
        if not len(followed) or not followed[-1] > 0:
            continue
        edges = np.linspace(0, min(followed[-1], table.time[np.searchsorted(event_cdf, 0.99)] + bandwidth), _BINS + 1)
        time, middles = np.append(0.0, table.time), (edges[1:] + edges[:-1]) / 2
        # An event is spread over the interval since the previous slot, as its exposure is.
        events, exposure = (
            np.diff(np.interp(edges[1:], time, np.append(0.0, np.cumsum(part))), prepend=0.0)
            for part in (table.events[g], table.at_risk[g] * table.widths)
        )
        kernel = np.exp(-0.5 * ((middles[:, None] - middles) / bandwidth) ** 2)
        columns = {"time": middles, "hazard": kernel @ events / (kernel @ exposure)}
        if band:
            factor = np.exp(np.minimum(Z95 * np.sqrt(kernel**2 @ events) / (kernel @ events), 50))
            columns |= {"lower": columns["hazard"] / factor, "upper": columns["hazard"] * factor}
        parts.append(pd.DataFrame({"group": [label] * _BINS, **columns}))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["group", "time", "hazard"])
