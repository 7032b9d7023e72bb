"""The content of objects, for the writer that makes digests.

What a cache can store is taken apart as it is stored. Any other object counts by its class and all
of its state, and is refused if some of that is hidden.
"""

import argparse
import datetime
import enum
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

from .._native import NativeCache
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
    # All do but data and code. They are state, as a database is, and nothing is refused.
    DATA = 2


_CONSTANTS = (
    *(types.NoneType, numbers.Number, str, bytes, tuple, frozenset, range, slice, enum.Enum),
    *(datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo),
    *(pathlib.PurePath, uuid.UUID, re.Pattern),
)
_WORKINGS = (type(threading.Lock()), type(threading.RLock()), threading.local)
# Their classes are data, or hold the settings of fields.
_MODULES_OF_DATA = {
    *("array", "collections", "dataclasses", "functools", "operator", "string"),
    *("pydantic.fields", "pydantic.networks", "pydantic.types", "pydantic._internal._fields"),
}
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
    (re.Pattern, lambda it: [it.pattern, int(it.flags)]),
    (logging.Logger, lambda it: [it.name]),
    (weakref.ref, lambda it: [it()]),
    (types.MappingProxyType, lambda it: [dict(it)]),
    (_VIEWS, lambda it: [list(it)]),
]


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
    if value is home.cache:
        return ["cache"]
    if callable(value) and not home.has(value) and naming.has_its_name(value):
        return ["named", naming.full_name(value)]
    if is_marker(value):
        if depth is Depth.WHOLE:
            raise TypeError(f"nothing tells one {kind.__qualname__} from another")
        return marker(value, home).parts
    is_state = depth is Depth.DATA and not _is_data(value, home)
    if not is_state and (parts := _state(value)) is not None:
        return parts
    is_working = depth is Depth.BUT_WORKINGS and kind in _WORKINGS
    if depth is Depth.DATA or is_working or naming.is_lru_cache(value):
        return ["state", kind, _functions_of(value)]
    raise TypeError(f"the content of a {kind.__qualname__} cannot be seen")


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


def _module(module: types.ModuleType) -> list[object] | None:
    is_imported = sys.modules.get(module.__name__) is module
    return ["module", naming.module_name(module.__name__)] if is_imported else None


def _is_data(value: object, home: Home) -> bool:
    kind = type(value)
    is_listed = kind.__module__ in _MODULES_OF_DATA or kind is types.EllipsisType
    return is_listed or is_constant(value) or is_record(kind) or home.has(kind)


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


def _functions_of(value: object) -> dict[str, object]:
    """What a decorator's object calls, such as a compiled function or a lazy property."""
    if not (callable(value) or hasattr(type(value), "__get__")):
        return {}
    attributes = naming.own_attributes(value).items()
    return {
        name: it
        for name, it in attributes
        if name == "__wrapped__" or (type(it) is types.FunctionType and not name.startswith("__"))
    }
