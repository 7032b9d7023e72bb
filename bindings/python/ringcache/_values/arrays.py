"""The arrays and scalars of numpy."""

import contextlib
import functools
import math
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .table import Kind

_DAMAGED_DTYPE = "the value holds an array whose dtype is damaged"
_SIMPLE_DTYPE = re.compile(
    r"[qQT]|\|O|[<>|](?:[biufcSUV](?P<size>[0-9]{1,10})|[mM]8(?:\[(?:[1-9][0-9]{0,5})?[A-Za-z]+])?)"
)


@functools.cache
def _numpy() -> Any:
    return import_module("numpy")


def family(cls: type) -> str | None:
    is_scalar = cls.__module__ == "numpy" and issubclass(cls, _numpy().generic)
    return "numpy scalar" if is_scalar else None


def data_of(array: Any) -> memoryview:
    """The bytes of an array that holds no objects, in C order. Only scattered ones are copied."""
    flat = _numpy().ascontiguousarray(array).reshape(-1)
    return memoryview(flat.view("u1") if array.nbytes else b"")


def require_buffer(part: object) -> None:
    """A part that was written as a memoryview is read as one of two types."""
    if not isinstance(part, bytearray) and type(part).__module__ != "ringcache._native":
        raise ValueError("the value holds an array with no data")


def _describe(dtype: Any) -> object:
    """As the NPY format does. Two dtypes have that of `int64`, so one goes by its letter."""
    if dtype.kind == "T" and dtype == _numpy().dtype("T"):
        return "T"
    if dtype.kind != "T" and dtype.metadata is None:
        is_twin = dtype.char in "qQ" and dtype.isnative
        description = dtype.char if is_twin else _numpy().lib.format.dtype_to_descr(dtype)
        with contextlib.suppress(ValueError):
            if _dtype(description) == dtype and (dtype.kind == "O" or not dtype.hasobject):
                return description
    raise TypeError(f"an array of {dtype!r} would not come back as it went in; use a codec")


def _dtype(description: object) -> Any:
    _bound_size(description, set())
    return _numpy().lib.format.descr_to_dtype(description)


def _bound_size(description: object, seen: set[int]) -> int:
    """At least an item's bytes. numpy's own parser takes descriptions that then crash it."""
    if type(description) is str and (match := _SIMPLE_DTYPE.fullmatch(description)):
        size = int(match["size"] or 16) * (4 if "U" in description else 1)
    elif type(description) is list and id(description) not in seen:
        # A list that came again could double the work at each level.
        seen.add(id(description))
        if not all(map(_is_field, description)):
            raise ValueError(_DAMAGED_DTYPE)
        size = sum(
            _bound_size(inner, seen) * math.prod(max(length, 1) for length in (*shape, ())[0])
            for _, inner, *shape in description
        )
    else:
        raise ValueError(_DAMAGED_DTYPE)
    if size > 1 << 30:
        raise ValueError("the value holds an array whose items are too large")
    return size


def _is_field(field: Any) -> bool:
    is_tuple = type(field) is tuple and len(field) in (2, 3)
    return is_tuple and all(type(it) is tuple and _is_shape(it) for it in field[2:])


def _is_shape(shape: Sequence[object]) -> bool:
    return len(shape) <= 64 and all(type(it) is int and 0 <= it < 1 << 63 for it in shape)


def _take_apart(array: Any) -> list[object]:
    is_fortran = bool(array.flags.fnc)
    description, ordered = _describe(array.dtype), array.T if is_fortran else array
    data = ordered.reshape(-1).tolist() if array.dtype.hasobject else data_of(ordered)
    return [description, list(array.shape), is_fortran, data]


def _put_together(description: object, shape: list[int], is_fortran: bool, data: Any) -> Any:
    numpy, dtype, order = _numpy(), _dtype(description), "F" if is_fortran else "C"
    if not _is_shape(shape):
        raise ValueError("the value holds an array whose shape is damaged")
    # Such an array holds pointers, which must never come from the file.
    if dtype.hasobject:
        if (
            dtype.kind not in "OT"
            or type(data) is not list
            or (dtype.kind == "T" and not _are_strings(data))
        ):
            raise ValueError("the value holds an array whose items are damaged")
        return numpy.fromiter(data, dtype, len(data)).reshape(shape, order=order)
    require_buffer(data)
    memory = numpy.asarray(data)
    if math.prod(shape) * dtype.itemsize != memory.nbytes:
        raise ValueError("the value holds an array whose data has the wrong length")
    return numpy.ndarray(shape, dtype, memory, order=order)


def _are_strings(items: list[Any]) -> bool:
    """numpy copies each, so no long one may come again. None does in an array that was stored."""
    long = [id(it) for it in items if type(it) is str and len(it) >= 64]
    return all(type(it) is str for it in items) and len(set(long)) == len(long)


def _take_scalar_apart(scalar: Any) -> list[object]:
    # An array would drop the zeros at the end of these.
    if isinstance(scalar, str | bytes):
        return ["", str.__str__(scalar) if isinstance(scalar, str) else b"".join([scalar, b""])]
    array = _numpy().asarray(scalar)
    if array.dtype.hasobject or type(array[()]) is not type(scalar):
        raise TypeError(f"a {type(scalar).__name__} would not come back as it went in; use a codec")
    return [_describe(array.dtype), array.tobytes()]


def _put_scalar_together(description: object, data: str | bytes) -> object:
    if isinstance(data, str):
        return _numpy().str_(data)
    if description == "":
        return _numpy().bytes_(data)
    return _put_together(description, [], False, bytearray(data))[()]


KINDS = [
    Kind(
        "ndarray", ("numpy.ndarray",), _take_apart, (str | list, list, bool, object), _put_together
    ),
    Kind(
        "numpy scalar",
        ("numpy scalar",),
        _take_scalar_apart,
        (str | list, str | bytes),
        _put_scalar_together,
    ),
]
