"""Checks that given rows are a model's training rows, and the messages for when they are not or it is unknown."""

from typing import Any, NoReturn

import numpy as np

from ..._core.errors import InputError
from ..._input.keys import row_keys

EPS = np.finfo(float).eps


def class_names(model: Any) -> set[str]:
    """Classes are known by name, so that no library is imported just to ask."""
    return {kind.__name__ for kind in type(model).__mro__}


def refuse_data(reason: str) -> NoReturn:
    raise InputError(
        f"data is not the data that the model was fitted on: {reason}. Pass the training rows, in any order, "
        "or refit the model on these."
    )


def unverified_note(what: str) -> str:
    return f"data agrees with all that could be checked, but {what}. It is taken to be the training data."


def check_rows(n_rows: int, expected: int) -> None:
    if n_rows != expected:
        refuse_data(f"it has {n_rows:,} rows and the model had {expected:,}")


def same_rows(columns: dict[str, tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Refuse the data unless each pair of columns, the data's and the model's, makes the same rows in some order.

    Returns a hash of each row of the data, and of each row of the model.
    """
    data_keys: Any = None
    model_keys: Any = None
    for what, (given, stored) in columns.items():
        given = np.asarray(given)
        stored = np.asarray(stored, dtype=bool if given.dtype == bool else float)
        data_keys, model_keys = row_keys([given], data_keys), row_keys([stored], model_keys)
        # The hashes compare values in single precision, and the totals compare the remaining digits.
        same_total = np.isclose(given.sum(), stored.sum(), rtol=0, atol=1e-12 * np.abs(given).sum())
        if data_keys.sum() != model_keys.sum() or not same_total:
            refuse_data(f"its {what} differ")
    return data_keys, model_keys


def alignment(data_keys: np.ndarray, model_keys: np.ndarray) -> np.ndarray:
    """For each row of the data, the position of the model's row with the same key."""
    positions = np.empty(len(data_keys), np.intp)
    positions[np.argsort(data_keys, kind="stable")] = np.argsort(model_keys, kind="stable")
    return positions


def linear_predictor(coefficients: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Xβ, without copying the columns into a matrix."""
    total = np.zeros(len(columns[0]))
    for beta, column in zip(coefficients, columns, strict=True):
        total += beta * column
    return total
