"""Progress messages, on standard error, for long calls."""

import sys
import time
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds


class Activity:
    """The context of a public call. Inside it, `tick` reports progress once `DELAY` seconds have passed.

    If calls are nested, the outermost one's name and `progress` apply.
    """

    def __init__(self, name: str, progress: Any = "auto") -> None:
        self.name, self.quiet, self.start, self.steps = name, progress is False, time.monotonic(), 0
        self.line: Any = None

    def __enter__(self) -> None:
        self.token = _current.set(_current.get() or self)

    def __exit__(self, *_: object) -> None:
        _current.reset(self.token)
        if self.line is not None:
            self.line.close()


_current: ContextVar[Activity | None] = ContextVar("activity", default=None)


def tick(doing: str) -> None:
    """One step of work whose length is not known beforehand."""
    if (activity := _current.get()) is None or activity.quiet or sys.stderr is None:
        return
    activity.steps += 1
    if (elapsed := time.monotonic() - activity.start) > DELAY:
        text = f"{activity.name}: {doing}, step {activity.steps:,} after {elapsed:.0f} s"
        if activity.line is None:
            from tqdm import tqdm

            activity.line = tqdm(bar_format="{desc}", desc=text, leave=False)
        activity.line.set_description_str(text, refresh=False)
        activity.line.update()


def announce(message: str) -> bool:
    """Print the message unless the current call has ``progress=False``. Returns whether it was printed."""
    activity = _current.get()
    if printed := sys.stderr is not None and (activity is None or not activity.quiet):
        print(message, file=sys.stderr, flush=True)
    return printed
