"""The curves of Sengupta, Bhattacharjee and Rajeev (1998, section 4)."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .._counts.curves import hazard_increments
from .._counts.risk_table import weigh
from .._counts.table import Table
from ..weights import as_weight
from ._strata import standardised_table

UNWEIGHTED = ("lee-pirie", "relative-difference", "log-difference")
KINDS = (*UNWEIGHTED, "weighted-lee-pirie", "integrated-ratio", "integrated")


def diagnostic_curve(table: Table, pooled: Table, kind: str, weight: Any) -> pd.DataFrame:
    """The curve while both groups are at risk, and the line through its end that a constant ratio would follow."""
    if kind in UNWEIGHTED and weight is not None:
        raise InputError(f"kind={kind!r} takes no weight. Leave weight out, or use kind='weighted-lee-pirie'.")
    table = standardised_table(table)
    shared = table.at_risk.all(axis=0)
    hazard = hazard_increments(table.at_risk, table.events) * shared
    if kind in UNWEIGHTED:
        curves = hazard.cumsum(axis=1)
    else:
        share = table.at_risk.prod(axis=0) / np.maximum(table.at_risk.sum(axis=0), 1)
        k = weigh([as_weight(weight)], pooled.without_strata(), every_time=True)[0] * share
        steps = hazard if kind == "weighted-lee-pirie" else (hazard.cumsum(axis=1) - hazard) * table.widths
        curves = (k * steps).cumsum(axis=1)

    time, (first, second) = table.time[shared], curves[:, shared]
    with np.errstate(all="ignore"):
        ratio = second / first
        if kind.endswith("lee-pirie") or kind == "integrated":
            time, x, y = (np.r_[0.0, values] for values in (time, first, second))
            reference = x * ratio[-1]
        else:
            x, y = time, {"relative-difference": ratio - 1, "log-difference": np.log(ratio)}.get(kind, ratio)
            reference = np.full(len(y), y[-1])
    frame = pd.DataFrame({"time": time, "x": x, "y": y, "reference": reference})
    return frame[np.isfinite(y)].reset_index(drop=True)  # a ratio starts at the first events
