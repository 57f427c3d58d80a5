"""One batch of simulated runs: the unit of work that joblib sends to a worker."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import InputError, recorded_warnings
from .._nulls.resampling import generator

_KEYWORDS = {"entry": "entry", "stratum": "strata", "weight": "sample_weight", "cluster": "cluster"}


class BatchResult(NamedTuple):
    p_values: np.ndarray  # (test, run); NaN where the fit failed
    warned: np.ndarray  # (test, run)
    errors: list[str]  # each test's first error message
    sample_summaries: np.ndarray  # (run, 4), in the order of `_sample_summary`


def run_batch(tests: list[Any], scenario: Any, seed: int, runs: range) -> BatchResult:
    """A run's sample and seeds depend on `seed` and its number alone, and not on who computes it."""
    callers = [_caller(copy.deepcopy(test)) for test in tests]
    shape = (len(tests), len(runs))
    result = BatchResult(np.full(shape, np.nan), np.zeros(shape, bool), [""] * len(tests), np.empty((len(runs), 4)))
    for column, run in enumerate(runs):
        rng = generator(seed, run)
        test_seed = int(rng.integers(2**32))
        with recorded_warnings(mute=True):  # the study itself counts the trials that fall short
            sample = scenario.draw(rng) if hasattr(scenario, "draw") else scenario(rng)
        arguments, intervals, keywords = _fit_arguments(sample)
        result.sample_summaries[column] = _sample_summary(arguments[1], getattr(sample, "attrs", {}))
        for row, call in enumerate(callers):
            try:
                with recorded_warnings(mute=True) as messages:
                    p_value = float(call(arguments, intervals, keywords, test_seed))
                if not 0 <= p_value <= 1:
                    raise ValueError(f"the p-value was {p_value}")
            except Exception as error:
                result.errors[row] = result.errors[row] or f"{type(error).__name__}: {error}"
            else:
                result.p_values[row, column], result.warned[row, column] = p_value, bool(messages)
    return result


def _sample_summary(events: Any, attrs: dict[str, Any]) -> list[float]:
    """A sample's rows, events and duration, and whether it fell short of its count of events."""
    return [len(events), int(np.count_nonzero(events)), attrs.get("duration", np.nan), attrs.get("short", False)]


def _fit_arguments(sample: Any) -> tuple[list[Any], list[Any], dict[str, Any]]:
    """The positional arguments; the intervals' ends, if the sample has them; and the keywords."""
    columns = dict(sample.items()) if hasattr(sample, "items") else {}
    if "time" not in columns or "event" not in columns:
        raise InputError("A scenario must return a frame with the columns time, event, and group or covariates.")
    keywords = {keyword: columns.pop(name) for name, keyword in _KEYWORDS.items() if name in columns}
    arguments = [columns.pop("time"), columns.pop("event")]
    intervals = [columns.pop("lower"), columns.pop("upper")] if {"lower", "upper", "group"} <= set(columns) else []
    if columns:
        arguments.append(columns["group"] if "group" in columns else pd.DataFrame(columns))
    return arguments, intervals, keywords


def _caller(test: Any) -> Callable[[list[Any], list[Any], dict[str, Any], int], Any]:
    """A function that fits `test` to a sample and returns its p-value.

    Each test gets its own copy of the sample, so that none can change what the others see.
    """
    fit = test.fit if hasattr(test, "fit") else test
    parameters = inspect.signature(fit).parameters
    positional = [p for p in parameters.values() if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    one_sample = len(positional) == 2 and positional[-1].kind != inspect.Parameter.VAR_POSITIONAL
    takes_intervals = [p.name for p in positional[:2]] == ["lower", "upper"]
    if hasattr(test, "progress"):
        test.progress = False

    def call(arguments: list[Any], intervals: list[Any], keywords: dict[str, Any], seed: int) -> Any:
        if takes_intervals:
            time, event, *others = arguments
            arguments = (intervals or [time, np.where(event, time, np.inf)]) + others
        if one_sample and len(arguments) > 2:
            if np.ndim(arguments[2]) > 1 or len(pd.unique(arguments[2])) > 1:
                raise InputError("This test takes one sample, but the scenario has groups or covariates.")
            arguments = arguments[:2]
        keywords = {name: copy.copy(values) for name, values in keywords.items()}
        if "random_state" in parameters:
            keywords["random_state"] = seed
        elif hasattr(test, "random_state"):
            test.random_state = seed
        returned = fit(*[values.copy() for values in arguments], **keywords)
        if fit is test:
            return getattr(returned, "p_value", returned)
        return test.p_value_ if hasattr(test, "p_value_") else test.result_.p_value

    return call
