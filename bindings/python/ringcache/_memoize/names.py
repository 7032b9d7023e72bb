"""What a function's or class's name tells about it."""

import functools
import sys
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from . import script

_LRU_CACHE = type(functools.lru_cache(print))
_MOST_WRAPPERS = 100


def full_name(definition: type | FunctionType) -> str:
    module, name = definition.__module__, definition.__qualname__
    if isinstance(definition, type) and _is_copy(definition):
        name = script.qualified_name(name)
    if module in script.MODULES:
        module = script.path(module) or "<interactive>"
    return f"{module}:{name}"


def _is_copy(definition: type | FunctionType) -> bool:
    return definition.__module__ in script.MODULES and script.is_joblib_worker()


def _look_up(definition: type | FunctionType) -> object:
    found: object = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found


def has_its_name(cls: type) -> bool:
    """False for a class that a function made, of which there may be many with one name."""
    if _is_copy(cls):
        has_namesake = any(full_name(base) == full_name(cls) for base in cls.__mro__[1:])
        return script.defines_once(cls.__qualname__) and not has_namesake
    return _look_up(cls) is cls


def is_memoized(function: object) -> bool:
    return (
        isinstance(function, FunctionType) and function.__globals__.get("__name__") == __package__
    )


def without_descriptor(member: Any) -> Any:
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else member


def without_caches(function: Any) -> Any:
    """A cache around a function does not change what it returns."""
    while is_memoized(function) or isinstance(function, _LRU_CACHE):
        function = function.__wrapped__
    return function


def layers(function: Any) -> Iterator[Any]:
    """A function, and each that it wraps."""
    for _ in range(_MOST_WRAPPERS):
        yield function
        if not callable(function) or (function := getattr(function, "__wrapped__", None)) is None:
            return


def depth_under_name(function: FunctionType) -> int | None:
    """Zero if the function's name stands for it alone, and None if it tells nothing.

    Through `functools.wraps`, all the layers of a decorated function have one name, as does any
    wrapper that is made of it later. The name belongs to the layer that is memoized in the
    definition, or else to the outermost. The definition's other layers count from that one.
    """
    if "<" in function.__qualname__:
        return None
    defined = list(layers(without_descriptor(_look_up(function))))
    owner = next(filter(is_memoized, defined), defined[0])
    plain = [id(layer) for layer in defined if without_caches(layer) is layer]
    if id(function) in plain:
        return plain.index(id(function)) - plain.index(id(without_caches(owner)))
    is_wrapper = hasattr(function, "__wrapped__") or function.__code__.co_name != function.__name__
    has_rival = isinstance(defined[-1], FunctionType) and all(
        getattr(defined[-1], it) == getattr(function, it) for it in ("__module__", "__qualname__")
    )
    # A notebook's functions are known by their code anyway.
    if _is_copy(function) and script.path(function.__module__):
        has_rival = not script.defines_once(function.__qualname__)
    return None if is_wrapper or has_rival else 0
