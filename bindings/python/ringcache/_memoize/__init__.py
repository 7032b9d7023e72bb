"""The decorator behind `Cache.memoize`.

`keys` makes a call's key from the function's `fingerprint` and the `content` of the arguments, and
`loader` runs a call that has missed.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from .. import _arguments
from .._native import Miss, NativeKeys
from .._protocols import CacheInfo
from .keys import Keys
from .loader import Call, Loader

if TYPE_CHECKING:
    from .._opening import Opening

Function = Callable[..., Any]


def decorator(
    cache: Opening,
    expire: object,
    stale: object,
    name: str | None,
    key: Function | None,
    ignore: Iterable[str],
    cache_if: Function | None,
) -> Callable[[Function], Function]:
    expire, stale = _seconds(expire, "expire"), _seconds(stale, "stale")
    if stale is not None and expire is None:
        raise ValueError("a result with no `expire` is never `stale`; give both")
    ignored = frozenset([ignore] if isinstance(ignore, str) else ignore or ())
    if ignored and key is not None:
        raise ValueError("`key` alone decides what is in a key; give it or `ignore`, not both")
    for option, given in {"key": key, "cache_if": cache_if}.items():
        if given is not None and (not callable(given) or inspect.iscoroutinefunction(given)):
            raise TypeError(f"`{option}` must be a plain function, not {given!r}")

    def decorate(function: Any) -> Any:
        if isinstance(function, classmethod | staticmethod):
            return type(function)(decorate(function.__func__))
        if isinstance(function, property | functools.cached_property):
            raise TypeError(f"put memoize below `@{type(function).__name__}`, not above it")
        if not callable(function):
            raise TypeError("memoize takes its options by keyword, as in memoize(expire=60)")
        keys = Keys(cache, function, name, key, ignored, cache_if)
        return _wrap(keys, Loader(cache, function, expire, stale, cache_if))

    return decorate


def _seconds(duration: object, name: str) -> float | None:
    if duration is None:
        return None
    if math.isnan(seconds := _arguments.seconds(duration)):
        raise ValueError(f"`{name}` must be seconds or None, not NaN")
    return seconds


def _wrap(keys: Keys, loader: Loader) -> Function:
    def settled(miss: Miss, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The result, or a miss that has its key."""
        return miss if miss.key else loader.results.get(*keys.key(args, kwargs))

    def call(*args: Any, **kwargs: Any) -> Any:
        found = loader.results.find(keys.shortcut, args, kwargs)
        if type(found) is Miss and type(found := settled(found, args, kwargs)) is Miss:
            return Call(loader, found.key, found.inputs).run(loader.function, *args, **kwargs)
        return found

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        found = loader.results.find(keys.shortcut, args, kwargs)
        if type(found) is Miss and type(found := settled(found, args, kwargs)) is Miss:
            flight = Call(loader, found.key, found.inputs)
            return await flight.run_async(loader.function, *args, **kwargs)
        return found

    def refresh(*args: Any, **kwargs: Any) -> Any:
        flight = Call(loader, *keys.key(args, kwargs), is_refresh=True)
        return flight.run(loader.function, *args, **kwargs)

    async def refresh_async(*args: Any, **kwargs: Any) -> Any:
        flight = Call(loader, *keys.key(args, kwargs), is_refresh=True)
        return await flight.run_async(loader.function, *args, **kwargs)

    def clear() -> None:
        loader.cache._forget(keys.prefix(), NativeKeys.DIGITS)
        loader.results.forget_counts()

    function = loader.function
    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    wrapper = functools.update_wrapper(call_async if is_async else call, function)
    vars(wrapper).update(
        cache_key=keys.cache_key,
        cache_clear=clear,
        cache_refresh=refresh_async if is_async else refresh,
        cache_info=lambda: CacheInfo(*loader.results.counts()),
    )
    return wrapper
