"""Temporary: the former attributes and keywords of `CoxData` and `Fitted`, until their callers use the parts."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)


def forwarding(**paths: str) -> Callable[[Kind], Kind]:
    """Each former name leads to its path, "part.field", as an attribute and as a keyword of the constructor."""

    def decorate(kind: Any) -> Any:
        construct = kind.__init__

        def __init__(self: Any, *values: Any, **keywords: Any) -> None:
            former = {name: keywords.pop(name) for name in paths if name in keywords}
            construct(self, *values, **keywords)
            for name, value in former.items():
                part, field = paths[name].split(".")
                vars(self)[part] = replace(getattr(self, part), **{field: value})

        kind.__init__ = __init__
        for name, path in paths.items():
            setattr(kind, name, property(attrgetter(path)))
        return kind

    return decorate
