"""Evidence that some rows are a model's training rows. Each piece proves, refutes, or cannot say."""

from typing import Any, NoReturn

import numpy as np

from ..._core.errors import InputError
from ..._input.keys import row_keys

EPS = np.finfo(float).eps


def refuse_data(reason: str) -> NoReturn:
    raise InputError(
        f"data is not the data that the model was fitted on: {reason}. Pass the training rows, in any order, "
        "or refit the model on these."
    )


def unproved(what: str) -> str:
    return f"data agrees with all that could be checked, but {what}. It is taken to be the training data."


def check_rows(found: int, expected: int) -> None:
    if found != expected:
        refuse_data(f"it has {found:,} rows and the model had {expected:,}")


def same_rows(columns: dict[str, tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Refuse unless our columns and the model's make the same rows in some order; returns each side's keys."""
    ours: Any = None
    theirs: Any = None
    for what, (own, stored) in columns.items():
        own, stored = np.asarray(own), np.asarray(stored, dtype=bool if np.asarray(own).dtype == bool else float)
        ours, theirs = row_keys([own], ours), row_keys([stored], theirs)
        # The keys see single precision, and the totals the rest.
        if ours.sum() != theirs.sum() or not np.isclose(
            own.sum(), stored.sum(), rtol=0, atol=1e-12 * np.abs(own).sum()
        ):
            refuse_data(f"its {what} differ")
    return ours, theirs


def alignment(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For each of our rows, the position of the model's row with the same key."""
    positions = np.empty(len(ours), np.intp)
    positions[np.argsort(ours, kind="stable")] = np.argsort(theirs, kind="stable")
    return positions


def predictor(coefficients: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    total = np.zeros(len(columns[0]))
    for beta, column in zip(coefficients, columns, strict=True):
        total += beta * column
    return total
