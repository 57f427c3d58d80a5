"""Descriptive curves for plots."""

import numpy as np
import pandas as pd

from .table import Table


def hazard_increments(at_risk: np.ndarray, events: np.ndarray) -> np.ndarray:
    return np.divide(events, at_risk, out=np.zeros(events.shape), where=at_risk > 0)


def survival_curves(table: Table) -> pd.DataFrame:
    """A row for each group and time at which it has an exit, and one for time zero."""
    table = table.without_strata()
    survival = np.cumprod(1 - hazard_increments(table.at_risk, table.events), axis=1)
    parts = []
    for g, label in enumerate(table.labels):
        exits = table.events[g] + table.censored[g] > 0
        part = {
            "time": np.r_[0.0, table.time[exits]],
            "survival": np.r_[1.0, survival[g, exits]],
            "at_risk": np.r_[table.at_risk[g, 0], table.at_risk[g, exits]],
            "events": np.r_[0.0, table.events[g, exits]],
        }
        parts.append(pd.DataFrame({"group": [label] * len(part["time"]), **part}))
    return pd.concat(parts, ignore_index=True)


def numbers_at_risk(table: Table, times: np.ndarray) -> np.ndarray:
    """(group, time)"""
    table = table.without_strata()
    return np.pad(table.at_risk, ((0, 0), (0, 1)))[:, np.searchsorted(table.time, times)]
