"""The types that are stored without being listed."""

import collections
import os
import pathlib
import uuid
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any

from . import arrays, arrow, frames, objects, zones
from .table import Kind, label

# Dividing by a longer number takes time out of proportion to its bytes.
_BITS_TO_DIVIDE = 8192


def _path(cls: type[pathlib.PurePath], name: str) -> Kind:
    return Kind(
        name, (label(cls),), lambda it: [os.fsencode(it)], (bytes,), lambda it: cls(os.fsdecode(it))
    )


def _moment(cls: type[datetime | time]) -> Kind:
    return Kind(
        cls.__name__,
        (label(cls),),
        lambda it: [it.replace(tzinfo=None).isoformat(), it.fold, it.tzinfo],
        (str, int, tzinfo | None),
        lambda text, fold, zone: cls.fromisoformat(text).replace(fold=fold, tzinfo=zone),
    )


def _text(name: str, class_label: str, parse: Callable[[str], object]) -> Kind:
    return Kind(name, (class_label,), lambda it: [str(it)], (str,), parse)


def _attributes(name: str, cls: type, **parts: type) -> Kind:
    def take_apart(value: object) -> list[object]:
        return [getattr(value, part) for part in parts]

    return Kind(name, (label(cls),), take_apart, tuple(parts.values()), cls)


def _range_parts(value: range) -> list[int]:
    if value.step.bit_length() > _BITS_TO_DIVIDE:
        raise TypeError("a range with so long a step cannot be stored; use a codec")
    return [value.start, value.stop, value.step]


def _range(start: int, stop: int, step: int) -> range:
    if step.bit_length() > _BITS_TO_DIVIDE:
        raise ValueError("the value holds a range whose step is too long")
    return range(start, stop, step)


def _fraction(numerator: int, denominator: int) -> object:
    if denominator <= 0:
        raise ValueError("the value holds a fraction that is damaged")
    if denominator.bit_length() <= _BITS_TO_DIVIDE:
        return Fraction(numerator, denominator)
    # It was stored in its lowest terms, which the constructor would look for again.
    return objects.make(Fraction, None, {"_numerator": numerator, "_denominator": denominator})


def _items(mapping: dict[Any, Any]) -> list[object]:
    if vars(mapping):
        raise TypeError(f"the attributes of this {type(mapping).__name__} would not come back")
    return [dict(mapping.items())]


def _type_name(cls: type) -> list[str]:
    if _TYPES.get(cls.__name__) is not cls:
        raise TypeError(f"the class {cls.__qualname__} cannot be stored; use a codec")
    return [cls.__name__]


# diskcache's typed keys hold these. They are only ever given back, and never called.
_TYPES = {
    cls.__name__: cls
    for cls in (
        type(None),
        bool,
        int,
        float,
        complex,
        str,
        bytes,
        tuple,
        list,
        dict,
        set,
        frozenset,
    )
}

_KINDS = [
    Kind("type", (label(type),), _type_name, (str,), _TYPES.__getitem__),
    # Only one with a lone surrogate comes here.
    Kind(
        "str",
        (label(str),),
        lambda it: [it.encode(errors="surrogatepass")],
        (bytes,),
        lambda it: it.decode(errors="surrogatepass"),
    ),
    Kind("bytearray", (label(bytearray),), lambda it: [bytes(it)], (bytes,), bytearray),
    _attributes("complex", complex, real=float, imag=float),
    Kind("range", (label(range),), _range_parts, (int, int, int), _range),
    Kind("fraction", (label(Fraction),), Fraction.as_integer_ratio, (int, int), _fraction),
    _attributes("timedelta", timedelta, days=int, seconds=int, microseconds=int),
    _text("decimal", label(Decimal), Decimal),
    _text("date", label(date), date.fromisoformat),
    _moment(datetime),
    _moment(time),
    Kind(
        "uuid", (label(uuid.UUID),), lambda it: [it.bytes], (bytes,), lambda it: uuid.UUID(bytes=it)
    ),
    _path(pathlib.PosixPath, "path"),
    _path(pathlib.PurePosixPath, "posix path"),
    _path(pathlib.PureWindowsPath, "windows path"),
    Kind(
        "ordered dict",
        (label(collections.OrderedDict),),
        _items,
        (dict,),
        collections.OrderedDict,
    ),
    Kind(
        "counter",
        (label(collections.Counter),),
        _items,
        (dict,),
        collections.Counter,
    ),
    Kind(
        "deque",
        (label(collections.deque),),
        lambda it: [list(it), it.maxlen],
        (list, int | None),
        collections.deque,
    ),
    _text("pydantic url", "pydantic_core.Url", lambda it: import_module("pydantic_core").Url(it)),
    *zones.KINDS,
    *arrays.KINDS,
    *arrow.KINDS,
    *frames.KINDS,
]
_BY_NAME = {kind.name: kind for kind in _KINDS}
_BY_CLASS = {name: kind for kind in _KINDS for name in kind.classes}


@objects.for_each_class
def kind_of(cls: type) -> Kind | None:
    for name in (label(cls), *(it.family(cls) for it in (zones, arrays, arrow, frames))):
        if name in _BY_CLASS:
            return _BY_CLASS[name]
    return None


def take_apart(value: object) -> list[Any] | None:
    kind = kind_of(type(value))
    return None if kind is None else [kind.name, *kind.take_apart(value)]


def put_together(stored: list[Any]) -> object:
    name, *parts = stored
    if (kind := _BY_NAME.get(name)) is None:
        raise ValueError(f"the value holds a {name!r:.200}, which this release does not know")
    if len(parts) != len(kind.parts) or not all(map(isinstance, parts, kind.parts)):
        raise ValueError(f"the value holds a {name} that is damaged")
    return kind.put_together(*parts)
