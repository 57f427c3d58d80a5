"""A numba decorator that imports numba only when the function is first called."""

import functools
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar


class kernel:
    """Compile a loop on first use: cached on disk, and free of the GIL so that threads share the work."""

    options: ClassVar[dict[str, Any]] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        functools.update_wrapper(self, function)

    @functools.cached_property
    def compiled(self) -> Any:
        import numba

        # numba's cache watches this function's file only, so the files of the kernels it calls go into its name.
        called = [self.function.__globals__.get(name) for name in self.function.__code__.co_names]
        files = sorted({inspect.getfile(other.function) for other in called if isinstance(other, kernel)})
        self.function.__qualname__ += "".join(f"_{zlib.crc32(Path(file).read_bytes()):x}" for file in files)
        try:
            return numba.njit(cache=True, **self.options)(self.function)
        except RuntimeError:  # no writable cache folder anywhere
            return numba.njit(**self.options)(self.function)

    @property
    def _numba_type_(self) -> Any:
        # numba reads this attribute, which lets one kernel call another.
        return self.compiled._numba_type_

    def __call__(self, *args: Any) -> Any:
        return self.compiled(*args)


class helper(kernel):
    """A kernel that other kernels call in their inner loops. It must not allocate arrays.

    That lets numba leave out the reference counting of its arguments, which costs more than the arithmetic.
    """

    options: ClassVar[dict[str, Any]] = kernel.options | {"_nrt": False, "forceinline": True}
