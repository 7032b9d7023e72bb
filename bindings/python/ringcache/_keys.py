"""Keys for memoized calls, the same in every process and run.

An object is described by its type and content. One whose content is unknown is refused, since
two calls that shared a key would get each other's results.
"""

import dataclasses
import datetime
import decimal
import enum
import hashlib
import inspect
import os
import pathlib
import sys
import uuid
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from ._cache import Cache

# The repr of each of these names its type and all of its content.
_LITERALS = frozenset(
    {type(None), type(...), bool, int, float, complex, str, bytes, bytearray, range}
    | {datetime.date, datetime.timedelta, decimal.Decimal, uuid.UUID}
)


class _UnknownContent(TypeError):
    pass


def prefix(function: Callable[..., Any], name: str | None) -> bytes:
    """What every key of this function starts with."""
    if name is not None:
        return f"memoize:{name}:".encode()
    try:
        identity = _digest(function)
    except _UnknownContent as error:
        raise TypeError(
            f"cannot tell {function!r} from others like it, as it depends on {error}; "
            "give memoize a `name`"
        ) from None
    label = getattr(function, "__name__", type(function).__name__)
    return f"memoize:{label}:{identity}:".encode()


def digest(arguments: object) -> bytes:
    """What stands for a call's arguments in its key."""
    try:
        return _digest(arguments).encode()
    except _UnknownContent as error:
        raise TypeError(
            f"cannot make a lasting key from {error}; give memoize a `key` function"
        ) from None


def _digest(value: object) -> str:
    text = _describe(value, ()).encode(errors="surrogatepass")
    return hashlib.blake2b(text, digest_size=16).hexdigest()


def _describe(value: Any, enclosing: tuple[int, ...]) -> str:
    kind = type(value)
    if kind in _LITERALS:
        # Not repr, whose escapes follow the interpreter's version of Unicode.
        return ascii(value)
    if id(value) in enclosing:
        return f"<enclosing {enclosing.index(id(value))}>"
    enclosing = (*enclosing, id(value))
    parts = [_describe(part, enclosing) for part in _parts(value)]
    if kind in (dict, set, frozenset):
        parts.sort()
    return f"{_full_name(kind)}({','.join(parts)})"


def _parts(value: Any) -> Any:
    kind = type(value)
    if kind in (tuple, list, set, frozenset):
        return value
    if kind is dict:
        return value.items()
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return value
    if isinstance(value, enum.Enum):
        return [value.name or value.value]
    if isinstance(value, pathlib.PurePath):
        return [str(value)]
    if kind in (datetime.datetime, datetime.time):
        return [value.isoformat(), value.fold, value.tzname(), getattr(value.tzinfo, "key", None)]
    if isinstance(value, type) and "<locals>" not in value.__qualname__:
        return [_full_name(value)]
    if dataclasses.is_dataclass(kind):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, Cache):
        return [value.path]
    if kind is ModuleType:
        return [value.__name__]
    if kind is CodeType:
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if kind is CellType:
        # A cell is empty until its variable is assigned, as a recursive function's own name is.
        return [] if value == CellType() else [value.cell_contents]
    if kind is MethodType:
        return [value.__self__, value.__func__]
    if kind is FunctionType:
        return _function_parts(value)
    if inspect.isbuiltin(value):
        return [value.__self__, value.__qualname__]
    raise _UnknownContent(f"an object of type {kind.__qualname__}")


def _function_parts(function: FunctionType) -> list[object]:
    name = _full_name(function)
    if "<" not in name:
        return [name]
    # Many lambdas and nested functions have one name. They differ in code, or in what they capture.
    inner = inspect.unwrap(function)
    if not isinstance(inner, FunctionType):
        return [name, inner]
    return [name, inner.__code__, inner.__closure__, inner.__defaults__, inner.__kwdefaults__]


def _full_name(definition: type | FunctionType) -> str:
    module = definition.__module__
    # Every script is `__main__` to itself, and `__mp_main__` to the workers that it spawns.
    if module in ("__main__", "__mp_main__"):
        script = getattr(sys.modules.get(module), "__file__", None)
        module = os.path.realpath(script) if script and script != "<stdin>" else "<interactive>"
    return f"{module}:{definition.__qualname__}"
