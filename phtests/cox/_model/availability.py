"""Methods that apply to only some models."""

from collections.abc import Callable
from functools import update_wrapper, wraps
from types import MethodType
from typing import Any, TypeVar, cast

from ..._core.errors import InputError

Method = TypeVar("Method", bound=Callable[..., Any])
Requirement = Callable[[Any], str | None]  # says what an instance lacks, or None if it lacks nothing


class UnavailableMethodError(InputError, AttributeError):
    """The method does not apply to this model. Being an AttributeError, it makes `hasattr` false."""


class _ConditionalMethod:
    def __init__(self, method: Any, requirement: Requirement) -> None:
        self.fn, self.requirement = method, requirement
        update_wrapper(self, method)  # type: ignore[arg-type]

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., Any]:
        if instance is None:
            return wraps(self.fn)(lambda instance, *args, **kwargs: self.__get__(instance)(*args, **kwargs))
        if problem := self.requirement(instance):
            raise UnavailableMethodError(f"{self.fn.__name__} {problem}")
        return MethodType(self.fn, instance)


def available_if(requirement: Requirement) -> Callable[[Method], Method]:
    """Hide a method from the instances that do not meet the requirement, as scikit-learn's `available_if` does.

    scikit-learn's own raises a bare AttributeError, which would not name the fix or be caught as an `InputError`.
    """

    def decorate(method: Method) -> Method:
        return cast(Method, _ConditionalMethod(method, requirement))

    return decorate
