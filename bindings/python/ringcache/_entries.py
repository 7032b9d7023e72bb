"""What `Cache` and `Shards` have in common. The native half sends each key to its own file."""

from __future__ import annotations

import io
from collections.abc import Callable, ItemsView, Iterable, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, BinaryIO, ParamSpec, TypeVar, overload

from ._arguments import Duration
from ._native import NativeTransaction
from ._opening import Opening
from ._protocols import Decorator, Memoized
from ._reader import RawValue

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._native import Key

P = ParamSpec("P")
R = TypeVar("R")
Class = TypeVar("Class", bound=type)

_MISSING = object()


class Entries(Opening, MutableMapping[Any, Any]):
    """A mapping in one file or several, which can memoize."""

    def register(self, cls: Class, name: str | None = None) -> Class:
        """Add a class to the cache's `types`. It returns the class, to serve as a decorator."""
        self._types.add(cls, name)
        return cls

    def decr(
        self, key: Key, delta: int = 1, default: int | None = 0, *, expire: Duration | None = None
    ) -> int:
        """Subtract `delta` from a counter, as `incr` adds."""
        return self.incr(key, -delta, default, expire=expire)

    def setdefault(self, key: Key, default: Any = None) -> Any:
        """Return the key's value, first storing `default` if it has none, atomically."""
        with NativeTransaction.for_key(self, key):
            return default if self.add(key, default) else self.get(key, default)

    def compare_and_swap(
        self, key: Key, expected: Any, value: Any, expire: Duration | None = None
    ) -> bool:
        """Store `value` if the key's value equals `expected`, and return whether it did.

        A missing key equals nothing. To store only then, use `add`.
        """
        with NativeTransaction.for_key(self, key):
            current = self.get(key, _MISSING)
            return (
                current is not _MISSING
                and bool(current == expected)
                and self.set(key, value, expire)
            )

    def reader(self, key: Key) -> BinaryIO:
        """Return a file that reads the key's stored bytes, without holding them in memory.

        A missing key raises KeyError. If the value is evicted or replaced and its space used
        again, reading raises RuntimeError. It never gives other bytes.
        """
        if (found := self._find(key, True)) is None:
            raise KeyError(key)
        return io.BufferedReader(RawValue(found))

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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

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
