"""The content of objects, for the writer that makes digests.

What a cache can store is taken apart as it is stored. Any other object counts by its class and all
of its state, and is refused if some of that is hidden.
"""

import argparse
import datetime
import enum
import functools
import logging
import numbers
import pathlib
import re
import sys
import threading
import types
import typing
import uuid
import weakref
from collections.abc import Callable
from typing import Any

from .._native import NativeCache, digest
from .._values import arrays, objects
from . import naming, stored
from .naming import Home
from .stored import Reader


class Depth(enum.IntEnum):
    """Which objects count by their type alone."""

    # None does.
    WHOLE = 0
    # Locks and markers do. A decorator or a class keeps them for its own workings.
    BUT_WORKINGS = 1
    # Markers do, and so does any object with a hidden part. That is state, as a database is.
    GLOBAL = 2


_CONSTANTS = (
    *(types.NoneType, numbers.Number, str, bytes, tuple, frozenset, range, slice, enum.Enum),
    *(datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo),
    *(pathlib.PurePath, uuid.UUID, re.Pattern),
)
_WORKINGS = (type(threading.Lock()), type(threading.RLock()), threading.local)
# Their compiled classes give all of their content to pickle, and no call changes it unseen.
_PACKAGES_THAT_REDUCE = {
    *("array", "collections", "datetime", "decimal", "functools", "operator", "types", "zoneinfo"),
    *("_collections", "numpy", "pandas", "pyarrow", "pydantic_core"),
}
_BUILT_INS_THAT_REDUCE = (
    *(slice, types.EllipsisType, types.NotImplementedType, BaseException),
    *(types.MethodDescriptorType, types.WrapperDescriptorType, types.MethodWrapperType),
)
_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))

_PARTS: list[tuple[Any, Callable[[Any], list[object]]]] = [
    (enum.Enum, lambda it: [it._name_, it._value_]),
    (types.MethodType, lambda it: [it.__func__, it.__self__]),
    (types.BuiltinFunctionType, lambda it: [it.__module__, it.__qualname__, it.__self__]),
    ((staticmethod, classmethod), lambda it: [it.__func__]),
    (property, lambda it: [it.fget, it.fset, it.fdel]),
    (functools.partial, lambda it: [it.func, it.args, it.keywords]),
    (re.Pattern, lambda it: [it.pattern, int(it.flags)]),
    (logging.Logger, lambda it: [it.name]),
    (weakref.ref, lambda it: [it()]),
    (types.MappingProxyType, lambda it: [dict(it)]),
    (_VIEWS, lambda it: [list(it)]),
]


def is_definition(value: object) -> bool:
    return type(value) is types.FunctionType or issubclass(type(value), type)


def is_constant(value: object) -> bool:
    kind = type(value)
    return issubclass(kind, _CONSTANTS) or arrays.family(kind) is not None


def is_record(kind: type) -> bool:
    marks = ("__dataclass_fields__", "__attrs_attrs__", "__pydantic_fields__")
    is_declared = any(mark in vars(base) for base in kind.__mro__ for mark in marks)
    return is_declared or issubclass(kind, types.SimpleNamespace | argparse.Namespace)


def is_marker(value: object) -> bool:
    """Whether it is an object such as `MISSING`, which has nothing but its identity."""
    return _is_bare(type(value)) and not objects.attributes(value)


@objects.for_each_class
def _is_bare(kind: type) -> bool:
    names = {name for base in kind.__mro__[:-1] for name in vars(base)}
    is_plain = objects.core(kind) is object and not names & {"__eq__", "__call__"}
    return is_plain and all(name.startswith("__") for name in names)


class Parts(typing.NamedTuple):
    """Stands for an object that has been taken apart already."""

    parts: list[object]


def marker(value: object, home: Home) -> Parts:
    names = sorted(name for name, it in list(home.globals.items()) if it is value)
    return Parts(["marker", type(value), names])


def take_apart(value: Any, depth: Depth, home: Home) -> list[object]:
    """A name and parts for anything but a function or a class."""
    kind = type(value)
    if (read := _reader(kind)) is not None and (parts := read(value)) is not None:
        return parts
    # The function's own cache is the same one wherever the project is moved to.
    if issubclass(kind, NativeCache):
        return ["cache", None if value is home.cache else value.path, value._own_state()]
    if callable(value) and not home.has(value) and naming.has_its_name(value):
        return ["named", objects.name_of(value)]
    if is_marker(value):
        if depth is Depth.WHOLE:
            raise TypeError(f"nothing tells one {kind.__qualname__} from another")
        return marker(value, home).parts
    if naming.is_lru_cache(value) or (depth is Depth.BUT_WORKINGS and kind in _WORKINGS):
        return as_state(value)
    if (parts := _state(value)) is None:
        raise TypeError(f"the content of a {kind.__qualname__} cannot be seen")
    return parts


def as_state(value: object) -> list[object]:
    """Its type, and what it calls if it is a decorator's object, such as a lazy property."""
    kind = type(value)
    attributes = naming.own_attributes(value) if callable(value) or hasattr(kind, "__get__") else {}
    functions = {
        name: it
        for name, it in attributes.items()
        if name == "__wrapped__" or (type(it) is types.FunctionType and not name.startswith("__"))
    }
    return ["state", kind, functions]


class StateFinder:
    """Tells which of the objects that a global leads to are state.

    A container or a record is never state, though its items may be. Any other object is state as a
    whole if it has a hidden part, since the rest of a client or a pool changes as it is used.
    """

    def __init__(self, home: Home) -> None:
        # By id, with the object, so that no other gets that id.
        self._home, self._visible = home, dict[int, object]()

    def is_state(self, value: object) -> bool:
        if id(value) in self._visible:
            return False
        met: dict[int, object] = {}

        def look(part: object) -> list[object]:
            if is_definition(part):
                return []
            if _makes_its_content(type(part)):
                raise TypeError
            met[id(part)] = part
            parts = take_apart(part, Depth.GLOBAL, self._home)
            return [] if is_open and part is value else parts

        is_open = _reader(type(value)) is not None or is_record(type(value))
        try:
            digest(value, look)
        except Exception:
            return True
        self._visible |= met
        return False


@objects.for_each_class
def _makes_its_content(kind: type) -> bool:
    """Whether it is a proxy or a descriptor, whose attributes are filled in as it is used."""
    hooks = {name for base in kind.__mro__ for name in vars(base)} & {"__getattr__", "__get__"}
    return bool(hooks) and _reader(kind) is None and not is_record(kind)


@objects.for_each_class
def _reader(kind: type) -> Reader | None:
    """For the types whose content is known. It gives None for an object that is an exception."""
    if kind is Parts:
        return lambda it: list(it.parts)
    if (read := stored.reader(kind)) is not None:
        return read
    if objects.package(kind) in ("typing", "typing_extensions", "annotationlib"):
        return _annotation
    if issubclass(kind, types.GenericAlias | types.UnionType):
        return _annotation
    if issubclass(kind, types.ModuleType):
        return _module
    parts = next((parts for classes, parts in _PARTS if issubclass(kind, classes)), None)
    return parts and (lambda it: ["built in", kind, *parts(it)])


def _annotation(hint: object) -> list[object]:
    if (origin := typing.get_origin(hint)) in (None, hint):
        return ["annotation", repr(hint)]
    return ["generic", origin, typing.get_args(hint)]


def is_imported_module(value: Any) -> bool:
    is_module = issubclass(type(value), types.ModuleType)
    return is_module and sys.modules.get(naming.static(value, "__name__")) is value


def _module(module: types.ModuleType) -> list[object] | None:
    return ["module", objects.module_name(module.__name__)] if is_imported_module(module) else None


def _state(value: Any) -> list[object] | None:
    """None if some of it is hidden."""
    kind = type(value)
    if objects.core(kind) is not None:
        content = objects.content(value)
    elif _reduces(objects.compiled_base(kind)):
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return ["named", kind, reduced] if naming.is_found_by_name(value, reduced) else None
        # The fourth and fifth parts are iterators over a container's items.
        content = [list(it or ()) if n in (3, 4) else it for n, it in enumerate(reduced)]
    else:
        return None
    attributes = objects.attributes(value)
    if "__wrapped__" in attributes or objects.package(kind) == "functools":
        attributes.pop("__doc__", None)
    return ["object", kind, content, attributes]


def _reduces(base: type) -> bool:
    # A hit would not advance a generator of random numbers, as the call itself does.
    is_random = str(base.__module__).startswith("numpy.random")
    is_listed = objects.package(base) in _PACKAGES_THAT_REDUCE and not is_random
    return is_listed or issubclass(base, _BUILT_INS_THAT_REDUCE)
