"""What a pickle holds: for each object, the name of its kind, a format number, and a plain dict of its fields.

A pickle names one function of this package, `blank`, which must stay here. Classes are free to move. A class that is
renamed lists its `_former_names`, one whose fields are renamed lists its `_former_fields`, and one whose fields change
in any other way overrides `_upgraded`. The first such change after a release raises `FORMAT`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, TypeVar

from .._core.errors import InputError
from . import migration

FORMAT = 4
_FORMAT_KEY = "_format"
KINDS: dict[str, Any] = {}

Kind = TypeVar("Kind", bound=type)


def blank(kind: str, *items: Any) -> Any:
    """An object of this kind, before its fields are set. A tuple takes its `items` here."""
    if kind not in KINDS:
        raise InputError(f"This pickle holds a {kind}, which a later phtests made. Upgrade phtests to open it.")
    return KINDS[kind].__new__(KINDS[kind], *items)


def register(kind: Kind) -> Kind:
    for name in (kind.__name__, *vars(kind).get("_former_names", ())):
        if KINDS.get(name, kind).__module__ != kind.__module__:
            raise TypeError(f"Two stored kinds are called {name}. A pickle could not tell them apart.")
        KINDS[name] = kind
    return kind


class Stored:
    """The base of everything that a user's pickle can hold. A user's own subclass is stored under its own path."""

    _former_names: ClassVar[tuple[str, ...]] = ()
    _former_fields: ClassVar[Mapping[str, str]] = {}  # from the name in a release to today's

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("phtests."):
            register(cls)

    def _stored_fields(self) -> dict[str, Any]:
        """By default all but those that are worked out on demand."""
        derived = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in derived}

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """The fields of an object that an earlier release stored, as today's format has them."""
        return {cls._former_fields.get(name, name): value for name, value in fields.items()}

    def __getstate__(self) -> dict[str, Any]:
        return self._stored_fields() | {_FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        written = fields.pop(_FORMAT_KEY, 2)  # formats 1 and 2 had no number
        if written > FORMAT:
            raise InputError(f"This pickle has format {written}, which a later phtests wrote. Upgrade phtests.")
        vars(self).update(migration.with_defaults(type(self), fields if written == FORMAT else self._upgraded(fields)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        if KINDS.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return blank, (name,), self.__getstate__()
