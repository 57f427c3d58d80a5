"""The package's exceptions and its one warning."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the fix."""


class NotEstimableError(InputError):
    """The input is well formed, but the statistic does not exist for these data."""


class PHTestsWarning(UserWarning):
    """The result was computed, but there is a reason to doubt it."""


_listeners: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


@contextmanager
def recorded_warnings(mute: bool = False) -> Iterator[list[str]]:
    """Collect the messages given to `warn`. Unlike ``warnings.catch_warnings``, this is safe on threads."""
    messages: list[str] = []
    token = _listeners.set((*_listeners.get(), (messages, mute)))
    try:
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


def listing(values: Iterable[object], most: int = 8) -> str:
    items = [repr(value) for value in values]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """The end of a message about a misspelt name."""
    names = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(wrong).casefold(), list(names), n=1)
    return (f"Did you mean {names[near[0]]!r}? " if near else "") + f"Choose from {listing(names.values(), 15)}."
