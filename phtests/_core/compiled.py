"""Loops that are written once, in Python. Small work runs as it is, and numba compiles them when that pays."""

import functools
import inspect
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .progress import announce

_MOST_INTERPRETED_VALUES = 150_000  # values in a call's arrays: 1,000 rows of a few dozen covariates
_INTERPRETER_BUDGET = 2.0  # seconds of interpreting in a process, about what the first compilation costs
_FITS_BEFORE_COMPILING = 3  # fits of one estimator, which mean that a program is looping
# Interpreted, these could differ in their last digit, or would draw random numbers too slowly.
_INEXACT = frozenset({"exp", "expm1", "log", "log1p", "sum", "random", "standard_exponential", "binomial"})

_inside = ContextVar("inside an interpreted kernel", default=False)
_repeating = ContextVar("inside a simulation", default=False)


@contextmanager
def repeating() -> Iterator[None]:
    """The kernels called here are about to be called many times, so they compile at once."""
    token = _repeating.set(True)
    try:
        yield
    finally:
        _repeating.reset(token)


class Interpreter:
    """Decides, for the process, whether small calls still skip the compiler. Either way gives the same bits."""

    def __init__(self) -> None:
        self.seconds_left = _INTERPRETER_BUDGET
        self.fits: Counter[str] = Counter()

    def note_fit(self, estimator: object) -> None:
        """Count a fit. Repeated fits of one estimator suggest a loop, in which compiling pays."""
        if self.seconds_left > 0:
            key = f"{type(estimator)}{vars(estimator)}"
            self.fits[key] += 1
            if self.fits[key] >= _FITS_BEFORE_COMPILING:
                self.seconds_left = 0.0

    def run(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        start, token = time.perf_counter(), _inside.set(True)
        try:
            with np.errstate(all="ignore"):  # numpy's scalars divide by zero as compiled code does
                return function(*(np.float64(arg) if isinstance(arg, float) else arg for arg in args))
        finally:
            _inside.reset(token)
            self.seconds_left -= time.perf_counter() - start


interpreter = Interpreter()


def _size(args: tuple[Any, ...]) -> int:
    return sum(_size(arg) if isinstance(arg, tuple) else getattr(arg, "size", 1) for arg in args)


@functools.cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class CompilationNotice(event.Listener):
        given = False

        def on_start(self, started: Any) -> None:
            if not self.given and started.data["dispatcher"].py_func.__module__.startswith("phtests."):
                self.given = announce(
                    "phtests is compiling its loops. That takes some seconds, and is saved for next time."
                )

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", CompilationNotice())
    return numba


class kernel:
    """Decorates a loop for numba. The compiled code is cached on disk, and releases the GIL."""

    options: ClassVar[dict[str, Any]] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        functools.update_wrapper(self, function)

    @functools.cached_property
    def _called(self) -> list["kernel"]:
        referenced = (self.function.__globals__.get(name) for name in self.function.__code__.co_names)
        return [other for other in referenced if isinstance(other, kernel)]

    @functools.cached_property
    def exact(self) -> bool:
        """Whether the interpreted function gives the same bits as the compiled one."""
        return _INEXACT.isdisjoint(self.function.__code__.co_names) and all(other.exact for other in self._called)

    @functools.cached_property
    def compiled(self) -> Any:
        # numba's cache watches this function's file only, so the files of the kernels it calls go into its name.
        files = sorted({inspect.getfile(other.function) for other in self._called})
        self.function.__qualname__ += "".join(f"_{zlib.crc32(Path(file).read_bytes()):x}" for file in files)
        try:
            return _numba().njit(cache=True, **self.options)(self.function)
        except RuntimeError:  # no writable cache folder anywhere
            return _numba().njit(**self.options)(self.function)

    @property
    def _numba_type_(self) -> Any:
        # numba reads this attribute, which lets one kernel call another.
        return self.compiled._numba_type_

    def __call__(self, *args: Any) -> Any:
        if _inside.get():
            return self.function(*args)
        may_interpret = interpreter.seconds_left > 0 and not _repeating.get()
        if may_interpret and "compiled" not in vars(self) and self.exact and _size(args) <= _MOST_INTERPRETED_VALUES:
            return interpreter.run(self.function, args)
        return self.compiled(*args)


class helper(kernel):
    """A kernel that other kernels call in their inner loops. It must not allocate arrays.

    That lets numba leave out the reference counting of its arguments, which costs more than the arithmetic.
    """

    options: ClassVar[dict[str, Any]] = kernel.options | {"_nrt": False, "forceinline": True}
