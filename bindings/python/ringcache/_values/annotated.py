"""The classes that a function's return annotation leads to."""

import collections
import contextlib
import enum
import sys
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeGuard

from . import listed, objects, standard

Scope = Mapping[str, Any]


def classes(function: types.FunctionType, subclasses: set[str]) -> list[type]:
    """Those that can be stored and need listing, in an order that is the same in every run.

    An annotation leads to a class's subclasses too. They may be thousands, so only those with the
    names in `subclasses` are followed.
    """
    captured = {name: objects.held(cell) for name, cell in objects.cells(function)}
    scope = function.__globals__ | captured
    # By identity, since not every annotation can be hashed.
    seen: dict[int, Any] = {}
    pending = list(_resolved(objects.annotations(function).get("return"), scope))
    for hint in pending:
        hint = objects.latest(hint) if _is_class(hint) else hint
        if id(hint) not in seen:
            seen[id(hint)] = hint
            pending += _leads(hint, scope)
            if _needs_listing(hint):
                pending += _only_subclasses_named(hint, subclasses)
    return list(filter(_needs_listing, seen.values()))


def _is_class(hint: object) -> TypeGuard[type]:
    return isinstance(hint, type) and typing.get_origin(hint) is None


def _needs_listing(hint: object) -> TypeGuard[type]:
    return _is_class(hint) and listed.is_storable(hint) and not standard.kind_of(hint)


def _only_subclasses_named(cls: type, names: set[str]) -> list[type]:
    """A name that two subclasses have says nothing of which was stored, so it finds neither."""
    found = collections.defaultdict[str, set[type]](set)
    pending: list[type] = type.__subclasses__(cls)
    for subclass in pending:
        pending += type.__subclasses__(subclass)
        if (name := objects.name_of(subclass)) in names:
            found[name].add(objects.latest(subclass))
    return [it.pop() for it in found.values() if len(it) == 1]


def _leads(hint: Any, scope: Scope) -> Iterator[object]:
    if (origin := typing.get_origin(hint)) is not None:
        yield origin
        yield from typing.get_args(hint)
    elif isinstance(hint, enum.Enum):
        yield type(hint)
    elif isinstance(hint, type):
        if objects.is_written_in_python(hint) and not standard.kind_of(hint):
            yield from _fields(hint, scope)
    elif objects.package(type(hint)) in ("typing", "typing_extensions"):
        # An alias, a `NewType` or a type variable.
        for name in ("__value__", "__supertype__", "__bound__"):
            yield from _resolved(getattr(hint, name, None), scope)


def _fields(cls: type, scope: Scope) -> Iterator[object]:
    objects.complete(cls)
    if (fields := vars(cls).get("__pydantic_fields__")) is not None:
        yield from (field.annotation for field in fields.values())
        # `Page[Item]` is a subclass of `Page`, as is every other way to fill that in.
        yield vars(cls).get("__pydantic_generic_metadata__", {}).get("origin")
        return
    for base in filter(objects.is_written_in_python, cls.__mro__):
        # A worker's copy of a class has no module, so the function's names count too.
        module = getattr(sys.modules.get(base.__module__), "__dict__", {})
        names = {**scope, **module, **vars(base), base.__name__: base}
        declared = [base, vars(base).get("__init__")]
        for hint in (it for holder in declared for it in objects.annotations(holder).values()):
            yield from _resolved(hint, names)
        yield from vars(base).get("__orig_bases__", ())


def _resolved(hint: object, scope: Scope) -> Iterator[object]:
    """Nothing for a name that only a type checker knows, which must not hide the other fields."""
    holder = types.SimpleNamespace(__annotations__={"hint": hint})
    with contextlib.suppress(Exception):
        yield typing.get_type_hints(holder, {}, scope)["hint"]
