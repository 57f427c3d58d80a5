"""A numba decorator that imports numba only when the function is first called."""

import functools
from collections.abc import Callable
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
