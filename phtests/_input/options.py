"""Checks of constructor parameters, and the limits on problem size."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from .._core.errors import InputError, suggestion

MAX_GROUPS = 500
MAX_COVARIATES = 2_000
MAX_RESAMPLES = 10_000_000
MAX_REPEATED_ROWS = 10_000_000
MAX_TABLE_CELLS = 500_000_000  # rows × groups; 8 GB


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name}={value!r} is not an option here. {suggestion(value, allowed)}")
    return value


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False) -> float:
    """`value` as a finite float above `low` (or equal to it, if `closed`) and below `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if math.isfinite(x) and (low <= x if closed else low < x) and x < high:
            return x
    lower = "" if low == -math.inf else f" {'of at least' if closed else 'above'} {low:g}"
    upper = "" if high == math.inf else f" and below {high:g}"
    raise InputError(f"{name} must be a finite number{lower}{upper}; got {value!r}.")


def whole(name: str, value: Any, low: int = 1, high: int = MAX_RESAMPLES) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{name} must be a whole number from {low:,} to the limit of {high:,}; got {value!r}.")
