"""The decorator behind `Cache.memoize`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, cast, overload

from . import _flight, _keys

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._cache import Cache

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_MISSING = object()


class Memoized(Protocol[P, R_co]):
    """A function whose results are cached."""

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def cache_key(self, *args: P.args, **kwargs: P.kwargs) -> bytes: ...

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...

    @overload
    def __get__(self, instance: None, owner: type, /) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type, /) -> Callable[..., R_co]: ...


@dataclass(frozen=True)
class Decorator:
    """The arguments of `Cache.memoize`, waiting for a function."""

    cache: Cache
    expire: float | None
    name: str | None
    key: Callable[..., object] | None

    def __call__(self, function: Callable[P, R]) -> Memoized[P, R]:
        if not callable(function):
            raise TypeError("memoize takes its options by keyword, as in memoize(expire=60)")
        cache, expire, chosen = self.cache, self.expire, self.key
        prefix = _keys.prefix(function, self.name)

        def cache_key(*args: Any, **kwargs: Any) -> bytes:
            return prefix + _keys.digest(chosen(*args, **kwargs) if chosen else (args, kwargs))

        def call(*args: Any, **kwargs: Any) -> Any:
            key = cache_key(*args, **kwargs)
            value = cache.get(key, _MISSING)
            if value is _MISSING:
                value = cache._load(key, functools.partial(function, *args, **kwargs), expire)
            return value

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            loader: Any = functools.partial(function, *args, **kwargs)
            return await _flight.get_or_load(cache, cache_key(*args, **kwargs), loader, expire)

        wrapper = call_async if inspect.iscoroutinefunction(function) else call
        functools.update_wrapper(wrapper, function)
        vars(wrapper)["cache_key"] = cache_key
        return cast("Memoized[P, R]", wrapper)
