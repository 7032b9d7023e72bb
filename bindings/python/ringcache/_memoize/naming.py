"""What functions and classes are called, and which of them are a memoized function's own."""

import functools
import inspect
import sys
from types import MethodType
from typing import Any

from .._values import objects


def module_of(definition: object) -> str | None:
    return objects.module_name(static(definition, "__module__"))


def static(value: object, name: str) -> Any:
    """An attribute, or None. A proxy's `__getattr__` may raise anything, so none is run."""
    try:
        base = type if issubclass(type(value), type) else object
        return base.__getattribute__(value, name)
    except Exception:
        return None


def is_found_by_name(definition: object, name: str) -> bool:
    """Whether its module has it under this name, so that no other object has the same."""
    module = static(definition, "__module__") or type(definition).__module__
    found: Any = sys.modules.get(module) if isinstance(module, str) else None
    for part in name.split("."):
        found = (static(found, "__dict__") or {}).get(part)
    return found is definition


def has_its_name(definition: Any) -> bool:
    name = static(definition, "__qualname__")
    return isinstance(name, str) and is_found_by_name(definition, name)


def wrapped(wrapper: object) -> Any:
    """What `functools.wraps` was given, or None."""
    return own_attributes(wrapper).get("__wrapped__")


def keys_of(wrapper: object) -> Any:
    """Its `Keys`, if memoize made it. An outer wrapper has a copy of `cache_key` too."""
    keys = static(own_attributes(wrapper).get("cache_key"), "__self__")
    is_ours = module_of(keys) == f"{__package__}.keys"
    return keys if is_ours and vars(keys)["function"] is wrapped(wrapper) else None


def is_lru_cache(wrapper: object) -> bool:
    return type(wrapper) is functools._lru_cache_wrapper


def own_attributes(value: object) -> dict[str, Any]:
    attributes = static(value, "__dict__")
    return attributes if type(attributes) is dict else {}


def innermost(function: Any) -> Any:
    """The function or class that is beneath all wrappers, partials and bound objects."""
    for _ in range(sys.getrecursionlimit()):
        if type(function) is MethodType:
            function = function.__func__
        elif issubclass(type(function), functools.partial):
            function = function.func
        elif (inner := wrapped(function)) is not None:
            function = inner
        elif not static(function, "__qualname__") and inspect.isfunction(type(function).__call__):
            function = type(function).__call__
        else:
            return function
    raise TypeError(f"{function!r} wraps itself")


class Home:
    """The modules whose functions and classes count by their code."""

    def __init__(self, definition: object, cache: object) -> None:
        inner = innermost(definition)
        self.cache = cache
        self.globals: dict[str, Any] = getattr(inner, "__globals__", {})
        # What a script, a notebook or a bare `exec` defines has a name that others have too.
        self.modules = {
            None,
            "__main__",
            module_of(inner),
            objects.module_name(self.globals.get("__name__")),
        }

    def has(self, definition: object) -> bool:
        return module_of(definition) in self.modules
