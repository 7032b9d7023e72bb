"""What `Cache` and `Shards` have in common."""

from __future__ import annotations

from collections.abc import Callable, ItemsView, Iterable, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, overload

from ._arguments import Duration
from ._protocols import Decorator, Memoized

if TYPE_CHECKING:
    from ._cache import Cache
    from ._native import Key

P = ParamSpec("P")
R = TypeVar("R")


class Entries(MutableMapping[Any, Any]):
    """A mapping in one file or several, which can memoize."""

    if TYPE_CHECKING:

        def _cache_for(self, key: Key) -> Cache: ...
        def _all_caches(self) -> tuple[Cache, ...]: ...
        def _forget(self, prefix: bytes, more: int) -> int: ...
        def _items(self) -> Iterator[tuple[Any, Any]]: ...

    def items(self) -> ItemsView[Any, Any]:
        """Return a view of the keys and values, oldest first."""
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        """Return a view of the values, oldest first."""
        return _Values(self)

    @overload
    def memoize(
        self,
        function: Callable[P, R],
        /,
        *,
        expire: Duration | None = None,
        stale: Duration | None = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
        ignore: Iterable[str] = (),
        cache_if: Callable[[Any], object] | None = None,
    ) -> Memoized[P, R]: ...

    @overload
    def memoize(
        self,
        /,
        *,
        expire: Duration | None = None,
        stale: Duration | None = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
        ignore: Iterable[str] = (),
        cache_if: Callable[[Any], object] | None = None,
    ) -> Decorator: ...

    def memoize(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        expire: Duration | None = None,
        stale: Duration | None = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
        ignore: Iterable[str] = (),
        cache_if: Callable[[Any], object] | None = None,
    ) -> Any:
        """Decorate a function or coroutine function so that its results are cached.

        Of all the tasks, threads and processes that miss the same call, one runs it while the
        others wait. An edit to the function, or to a helper or constant of its module, gives new
        results. The decorated function has `cache_key(...)`, `cache_refresh(...)`, `cache_info()`
        and `cache_clear()`.

        expire: how long a result is fresh.
        stale: how much longer it is given to others while one caller refreshes it.
        name: stands for the function in keys, so that results outlive edits.
        key: is given a call's arguments, and returns what stands for them in its key.
        ignore: the names of parameters that the result does not depend on.
        cache_if: is given each new result, and returns whether to keep it.
        """
        # Imported here because inspect takes far longer to load than this package.
        from ._memoize import decorator

        decorate = decorator(self, expire, stale, name, key, ignore, cache_if)
        return decorate if function is None else decorate(function)

    # A mapping compares by content, which here would read the whole file.
    __eq__ = object.__eq__
    __hash__ = object.__hash__


# The standard views look each key up again, which fails if another process has just removed it.
class _Items(ItemsView[Any, Any]):
    _mapping: Entries

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return self._mapping._items()


class _Values(ValuesView[Any]):
    _mapping: Entries

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in self._mapping._items())

    def __contains__(self, wanted: object) -> bool:
        return any(value == wanted for value in self)
