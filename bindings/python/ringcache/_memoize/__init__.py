"""The decorator behind `Cache.memoize`.

`identity` and `describe` make a call's key, and `flight` runs a call that has missed.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .. import _arguments
from .._native import plain_key
from . import describe, flight
from .identity import Identity

if TYPE_CHECKING:
    from .._entries import Entries

Function = Callable[..., Any]


def decorator(
    cache: Entries, expire: object, stale: object, name: str | None, key: Function | None
) -> Callable[[Function], Function]:
    expire, stale = _seconds(expire, "expire"), _seconds(stale, "stale")
    if stale is not None and expire is None:
        raise ValueError("a result with no `expire` is never `stale`; give both")

    def decorate(function: Any) -> Any:
        if isinstance(function, classmethod | staticmethod):
            return type(function)(decorate(function.__func__))
        if isinstance(function, property | functools.cached_property):
            raise TypeError(f"put memoize below `@{type(function).__name__}`, not above it")
        if not callable(function):
            raise TypeError("memoize takes its options by keyword, as in memoize(expire=60)")
        return _wrap(Memo(flight.Loader(cache, function, expire, stale), name, key))

    return decorate


def _seconds(duration: object, name: str) -> float | None:
    if duration is None:
        return None
    if math.isnan(seconds := _arguments.seconds(duration)):
        raise ValueError(f"`{name}` must be seconds or None, not NaN")
    return seconds


class Memo:
    """The keys of one memoized function."""

    def __init__(self, loader: flight.Loader, name: str | None, key: Function | None) -> None:
        self.loader, self.key = loader, key
        self.identity = Identity(loader.function, name)
        self.named_keywords = _named_keywords(loader.function)
        # Set once it is known, if `plain_key` may be given it.
        self.plain_prefix: bytes | None = None

    def cache_key(self, /, *args: Any, **kwargs: Any) -> bytes:
        prefix = self.identity.prefix()
        if self.key is not None:
            return prefix + describe.arguments(self.key(*args, **kwargs))
        self.plain_prefix, named = prefix if self.identity.is_fixed else None, self.named_keywords
        # A function can see the order of the keywords that `**kwargs` takes, and of no others.
        order = [] if named is None else [name for name in kwargs if name not in named]
        return prefix + describe.call(args, kwargs, None if order == sorted(order) else order)

    def cache_clear(self) -> None:
        self.loader.cache._forget(self.identity.prefix(), describe.DIGEST_LEN)


def _named_keywords(function: Function) -> frozenset[str] | None:
    """The keywords that do not go to `**kwargs`, or None if the function takes no others."""
    try:
        # Decorators pass keywords on, so it is the function beneath that can see their order.
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return frozenset()
    if all(it.kind is not it.VAR_KEYWORD for it in parameters):
        return None
    return frozenset(
        it.name for it in parameters if it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY)
    )


def _wrap(memo: Memo) -> Function:
    # joblib copies a wrapper with what it captures, so what stands for no result is among that.
    loader, missing = memo.loader, object()
    recall, stale, may_sort = loader.cache._recall, loader.stale, memo.named_keywords is None

    def call(*args: Any, **kwargs: Any) -> Any:
        key = plain_key(memo.plain_prefix, args, kwargs, may_sort) or memo.cache_key(
            *args, **kwargs
        )
        result = recall(key, stale, missing)
        return loader.load(key, args, kwargs) if result is missing else result

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        key = plain_key(memo.plain_prefix, args, kwargs, may_sort) or memo.cache_key(
            *args, **kwargs
        )
        result = recall(key, stale, missing)
        return await loader.load_async(key, args, kwargs) if result is missing else result

    function = loader.function
    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    wrapper = functools.update_wrapper(call_async if is_async else call, function)
    vars(wrapper).update(cache_key=memo.cache_key, cache_clear=memo.cache_clear)
    return wrapper
