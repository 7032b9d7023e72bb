"""Memoizing, with the keys that diskcache makes, so that imported results are found."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container
from typing import Any

from ringcache._native import TooLargeError
from ringcache._protocols import CacheWarning
from ringcache._warning import warn

Function = Callable[..., Any]
Key = tuple[Any, ...]
Ignored = Container[int | str]


def full_name(func: Function) -> str:
    return f"{func.__module__}.{func.__qualname__}"


def args_to_key(base: Key, args: Key, kwargs: dict[str, Any], typed: bool, ignore: Ignored) -> Key:
    """`base`, the arguments, None, each keyword and its value, and with `typed` their types."""
    values = [value for place, value in enumerate(args) if place not in ignore]
    key = [*base, *values, None]
    for name in sorted(kwargs):
        if name not in ignore:
            key += name, kwargs[name]
            values.append(kwargs[name])
    return (*key, *map(type, values if typed else ()))


def decorator(
    name: str | None, typed: bool, ignore: Ignored, call: Callable[[Key, Callable[[], Any]], Any]
) -> Callable[[Function], Function]:
    """`call` is given a call's key and a way to run it, and returns the result."""
    if callable(name):
        raise TypeError("name cannot be callable; write `@cache.memoize()`, with the parentheses")

    def decorate(function: Function) -> Function:
        base = (full_name(function) if name is None else name,)

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            # Through the attribute, which programs replace.
            key = vars(wrapper)["__cache_key__"](*args, **kwargs)
            results = []

            def run() -> Any:
                results.append(function(*args, **kwargs))
                return results[-1]

            try:
                return call(key, run)
            except TooLargeError as error:
                if not results:
                    raise
                warn(f"a result of {base[0]} was not cached: {error}", CacheWarning)
                return results[0]

        def cache_key(*args: Any, **kwargs: Any) -> Key:
            return args_to_key(base, args, kwargs, typed, ignore)

        vars(wrapper)["__cache_key__"] = cache_key
        return wrapper

    return decorate
