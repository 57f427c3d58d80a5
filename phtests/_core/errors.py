"""The package's exceptions and its one warning."""

import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the fix."""


class NotEstimableError(InputError):
    """The input is well formed, but the statistic does not exist for these data."""


class PHTestsWarning(UserWarning):
    """The result was computed, but there is a reason to doubt it."""


_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


class _WarningFilterGuard:
    """Puts the process's warning filters back once the last thread has left.

    The libraries that we call add filters on import, and swap them in ways that race on threads.
    """

    def __init__(self) -> None:
        self.lock, self.n_inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.original, self.saved = warnings.filters, list(warnings.filters)
            self.n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside and (warnings.filters is not self.original or list(self.original) != self.saved):
                warnings.filters = self.original
                warnings.resetwarnings()  # also tells Python that the filters have changed
                self.original.extend(self.saved)  # type: ignore[attr-defined]


_filters = _WarningFilterGuard()


@contextmanager
def recorded_warnings(mute: bool = False) -> Iterator[list[str]]:
    """Collect the messages given to `warn`, and with `mute` do not issue them.

    This is safe on threads, and leaves the warning filters as they were.
    """
    messages: list[str] = []
    token = _listeners.set((*_listeners.get(), (messages, mute)))
    try:
        with _filters:
            yield messages
    finally:
        _listeners.reset(token)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    for messages, mute in reversed(_listeners.get()):
        if message in messages:
            return
        messages.append(message)
        if mute:
            return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "phtests":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PHTestsWarning, stacklevel=level)


def quoted(value: object) -> str:
    """Its repr, but with NumPy's scalars as the user would type them: 1, and not np.int64(1)."""
    if type(value) is tuple:
        return f"({', '.join(map(quoted, value))}{',' if len(value) == 1 else ''})"
    if isinstance(value, np.str_):
        return repr(str(value))
    return str(value) if isinstance(value, np.generic) else repr(value)


def listing(values: Iterable[object], most: int = 8) -> str:
    items = [quoted(value) for value in values]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """The end of a message about a misspelt name."""
    names = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(wrong).casefold(), list(names), n=1)
    return (f"Did you mean {names[near[0]]!r}? " if near else "") + f"Choose from {listing(names.values(), 15)}."
