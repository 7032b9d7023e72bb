"""What functions and classes are called, and which of them are a memoized function's own."""

import functools
import inspect
import sys
from types import MethodType
from typing import Any


def module_of(definition: object) -> str | None:
    return module_name(getattr(definition, "__module__", None))


def module_name(name: object) -> str | None:
    # A script is `__main__` to itself, and `__mp_main__` to the workers that it spawns.
    return name.replace("__mp_main__", "__main__") if isinstance(name, str) else None


def full_name(definition: Any) -> str:
    return f"{module_of(definition)}.{definition.__qualname__}"


def is_found_by_name(definition: object, name: str) -> bool:
    """Whether its module has it under this name, so that no other object has the same."""
    module = getattr(definition, "__module__", type(definition).__module__)
    found: Any = sys.modules.get(module) if isinstance(module, str) else None
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found is definition


def has_its_name(definition: Any) -> bool:
    name = getattr(definition, "__qualname__", None)
    return isinstance(name, str) and is_found_by_name(definition, name)


def wrapped(wrapper: object) -> Any:
    """What `functools.wraps` was given, or None. No proxy's `__getattr__` is run to learn it."""
    return None if isinstance(wrapper, type) else own_attributes(wrapper).get("__wrapped__")


def keys_of(wrapper: object) -> Any:
    """Its `Keys`, if memoize made it. An outer wrapper has a copy of `cache_key` too."""
    keys = getattr(own_attributes(wrapper).get("cache_key"), "__self__", None)
    is_ours = module_of(keys) == f"{__package__}.keys"
    return keys if is_ours and vars(keys)["function"] is wrapped(wrapper) else None


def is_lru_cache(wrapper: object) -> bool:
    return type(wrapper) is functools._lru_cache_wrapper


def own_attributes(value: object) -> dict[str, Any]:
    try:
        attributes: dict[str, Any] = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}
    return attributes


def innermost(function: Any) -> Any:
    """The function or class that is beneath all wrappers, partials and bound objects."""
    for _ in range(sys.getrecursionlimit()):
        if isinstance(function, MethodType):
            function = function.__func__
        elif isinstance(function, functools.partial):
            function = function.func
        elif (inner := wrapped(function)) is not None:
            function = inner
        elif not hasattr(function, "__qualname__") and inspect.isfunction(type(function).__call__):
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
            module_name(self.globals.get("__name__")),
        }

    def has(self, definition: object) -> bool:
        return module_of(definition) in self.modules
