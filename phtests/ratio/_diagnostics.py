"""The curves of Sengupta, Bhattacharjee and Rajeev (1998, section 4)."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .._counts.kaplan_meier import hazard_increments, product_limit
from .._counts.risk_table import weigh
from .._counts.table import Table
from ..weights import as_weight
from ._strata import standardised_table

DiagnosticKind: TypeAlias = Literal[
    "lee-pirie", "relative-difference", "log-difference", "weighted-lee-pirie", "integrated-ratio", "integrated"
]
KINDS = get_args(DiagnosticKind)
_UNWEIGHTED = KINDS[:3]  # unless a weight is given


def _odds(table: Table, kind: str, weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the two groups' odds of failure (2, time). Their weighted sums add over the strata."""
    hazard = hazard_increments(table.at_risk, table.events)
    curves = product_limit(hazard, table.starts)
    before, survival = curves.before, curves.after
    shared = table.at_risk.all(axis=0)
    if weight is None and kind in _UNWEIGHTED:
        if table.stratified:
            raise InputError(f"kind={kind!r} has no one curve of odds under strata. Use a weighted or integrated kind.")
        shared &= survival.all(axis=0)
        return table.time[shared], 1 / survival[:, shared] - 1
    overlap = hazard_increments(table.at_risk.sum(axis=0), table.at_risk.prod(axis=0))
    k = weigh([as_weight(weight)], table, every_time=True)[0] * overlap
    steps = (1 - before) * before[::-1] * table.widths if kind.startswith("integrated") else hazard * survival[::-1]
    times, index = np.unique(table.time[shared], return_inverse=True)
    return times, np.array([np.bincount(index, row[shared]) for row in k * steps]).cumsum(axis=1)


def _hazards(table: Table, pooled: Table, kind: str, weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the two groups' cumulative hazards (2, time), weighted or integrated as `kind` asks."""
    table = standardised_table(table)
    shared = table.at_risk.all(axis=0)
    steps = hazard = hazard_increments(table.at_risk, table.events) * shared
    if weight is not None or kind not in _UNWEIGHTED:
        overlap = table.at_risk.prod(axis=0) / np.maximum(table.at_risk.sum(axis=0), 1)
        k = weigh([as_weight(weight)], pooled.without_strata(), every_time=True)[0] * overlap
        steps = k * ((hazard.cumsum(axis=1) - hazard) * table.widths if kind.startswith("integrated") else hazard)
    return table.time[shared], steps.cumsum(axis=1)[:, shared]


def diagnostic_curve(table: Table, pooled: Table, kind: str, weight: Any, scale: str) -> pd.DataFrame:
    """The curve while both groups are at risk, and the line through its end that a constant ratio would follow."""
    if kind == "lee-pirie" and weight is not None:
        raise InputError(f"kind={kind!r} takes no weight. Leave weight out, or use kind='weighted-lee-pirie'.")
    time, (first, second) = _odds(table, kind, weight) if scale == "odds" else _hazards(table, pooled, kind, weight)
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
