"""What a function's or class's name tells about it."""

import enum
import functools
import sys
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from . import script

_LRU_CACHE = type(functools.lru_cache(print))
_MOST_WRAPPERS = 100
# These decorators add no layer that a description shows.
_TRANSPARENT = {"memoize", "lru_cache", "cache", "staticmethod", "classmethod"}


def full_name(definition: type | FunctionType) -> str:
    module = definition.__module__
    if module in script.MODULES:
        module = script.path(definition) or "<interactive>"
    return f"{module}:{_qualified_name(definition)}"


def _qualified_name(definition: type | FunctionType) -> str:
    name = definition.__qualname__
    if isinstance(definition, type) and _may_have_lost_its_name(definition):
        return _name_in_methods(definition) or _name_in_source(definition) or name
    return name


def _may_have_lost_its_name(cls: type) -> bool:
    """joblib's copy of a script's or a function's class keeps only the last part of its name."""
    is_copy = script.is_joblib_worker() and _look_up(cls) is not cls
    return is_copy and "." not in cls.__qualname__ and not issubclass(cls, enum.Enum)


def _name_in_source(cls: type) -> str | None:
    is_scripts = cls.__module__ in script.MODULES
    names = set(script.source(cls).classes(cls.__name__) if is_scripts else ())
    return names.pop() if len(names) == 1 else None


def _name_in_methods(cls: type) -> str | None:
    methods = (it for it in map(without_descriptor, vars(cls).values()) if type(it) is FunctionType)
    # The methods that a named tuple is given know only the last part of its name.
    owners = (
        it.__qualname__.rpartition(".")[0] for it in methods if it.__module__ == cls.__module__
    )
    return next((it for it in owners if it.rpartition(".")[2] == cls.__name__), None)


def _look_up(definition: type | FunctionType) -> object:
    found: object = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found


def is_at_the_top(cls: type) -> bool:
    """Whether a script or notebook has defined it outside any function, by what its name says."""
    return cls.__module__ in script.MODULES and "<" not in _qualified_name(cls)


def has_its_name(cls: type) -> bool:
    """False if there may be many of its name, as where a function makes it or a notebook has it."""
    if cls.__module__ not in script.MODULES:
        return _look_up(cls) is cls
    # `class Pair(namedtuple("Pair", ...))` has a namesake that nobody else uses.
    bases = (it for it in cls.__mro__[1:] if it.__module__ in script.MODULES)
    if any(it.__name__ == cls.__name__ and tuple not in it.__bases__ for it in bases):
        return False
    found = script.source(cls).classes(cls.__name__)
    if len(found) != 1 or "<" in found[0]:
        return False
    return script.is_joblib_worker() or _look_up(cls) is cls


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
    has_rival = isinstance(defined[-1], FunctionType) and all(
        getattr(defined[-1], it) == getattr(function, it) for it in ("__module__", "__qualname__")
    )
    is_wrapper = hasattr(function, "__wrapped__") or function.__code__.co_name != function.__name__
    return None if has_rival or (is_wrapper and not _is_copy_of_definition(function)) else 0


def is_out_of_reach(function: FunctionType) -> bool:
    """Whether it has a name that cannot be looked up, as in a worker or under a profiler."""
    return "<" not in function.__qualname__ and _look_up(function) is None


def _is_copy_of_definition(function: FunctionType) -> bool:
    """Whether a worker's copy has the wrappers that the decorators in the source make."""
    if function.__module__ not in script.MODULES or not script.is_joblib_worker():
        return False
    *wrappers, _ = (it for it in layers(function) if without_caches(it) is it)
    codes = (getattr(it, "__code__", None) for it in wrappers)
    makers = [getattr(it, "co_qualname", "").partition(".")[0] for it in codes]
    found = script.source(function).functions(function.__qualname__)
    written = [[it for it in decorators if it not in _TRANSPARENT] for decorators in found]
    return bool(makers) and written == [makers]


def may_be_redefined(function: FunctionType) -> bool:
    """True in a notebook, and unless a script's source shows one definition of the name."""
    module, name = function.__module__, function.__qualname__
    return module in script.MODULES and len(script.source(function).functions(name)) != 1


def is_redefined(function: FunctionType) -> bool:
    module, name = function.__module__, function.__qualname__
    return module in script.MODULES and len(script.source(function).functions(name)) > 1


def is_in_notebook(cls: type) -> bool:
    """Whether a notebook has defined it, outside any function."""
    return is_at_the_top(cls) and script.path(cls) is None


def is_decorated_in_notebook(function: FunctionType) -> bool:
    return "<" in full_name(function) and hasattr(function, "__wrapped__")
