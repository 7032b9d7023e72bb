"""Several caches that act as one, so that as many processes can write at once."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, BinaryIO

from . import _arguments
from ._arguments import Duration, Path
from ._cache import Cache, Class
from ._entries import Entries
from ._native import open_shards, route
from ._opening import normalize
from ._protocols import Stats

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._native import Key


class Shards(Entries):
    """Cache files in one directory, each of which has the keys that a hash gives it.

    The options are those of `Cache`, and the sizes are for all shards together. A directory that
    has another number of shards is a ValueError. No transaction spans shards, and the largest entry
    is that of one.
    """

    def __init__(self, path: Path, count: int, **options: Any) -> None:
        if unknown := options.keys() - (defaults := Cache.__init__.__kwdefaults__ or {}).keys():
            raise TypeError(f"Shards has no option {min(unknown)!r}")
        if not isinstance(count, int):
            raise TypeError(f"the number of shards must be an int, not {count!r}")
        if not os.fspath(path):
            raise ValueError("the name of the directory is empty")
        if count < 1:
            raise ValueError(f"there must be at least one shard, not {count}")
        self.path = _arguments.absolute(path)
        normalize(settings := {**defaults, **options})
        paths = open_shards(self.path, count, settings)
        sizes = {name: settings[name] for name in ("capacity", "max_capacity", "max_entries")}
        # The shards have their shape by now. These are in case one has been deleted meanwhile.
        shares = {name: -(-size // count) for name, size in sizes.items() if size is not None}
        self.caches = tuple(Cache(it, **{**options, **shares, "reshape": "never"}) for it in paths)

    def cache_for(self, key: Key) -> Cache:
        """Return the key's own cache, as for a transaction. Store no other's key in it."""
        return self.caches[route(key, len(self.caches))]

    _cache_for = cache_for

    def register(self, cls: Class, name: str | None = None) -> Class:
        """Let values of this class be stored, as `Cache.register` does."""
        for cache in self.caches:
            cache.register(cls, name)
        return cls

    def get(self, key: Key, default: Any = None) -> Any:
        return self.cache_for(key).get(key, default)

    def set(self, key: Key, value: Any, expire: Duration | None = None) -> bool:
        return self.cache_for(key).set(key, value, expire)

    def add(self, key: Key, value: Any, expire: Duration | None = None) -> bool:
        return self.cache_for(key).add(key, value, expire)

    def delete(self, key: Key) -> bool:
        return self.cache_for(key).delete(key)

    def pop(self, key: Key, default: Any = None) -> Any:
        """Remove the key and return its value, or else the default."""
        return self.cache_for(key).pop(key, default)

    def setdefault(self, key: Key, default: Any = None) -> Any:
        return self.cache_for(key).setdefault(key, default)

    def touch(self, key: Key, expire: Duration | None = None) -> bool:
        return self.cache_for(key).touch(key, expire)

    def expiry(self, key: Key) -> float | None:
        return self.cache_for(key).expiry(key)

    def incr(
        self, key: Key, delta: int = 1, default: int | None = 0, *, expire: Duration | None = None
    ) -> int:
        return self.cache_for(key).incr(key, delta, default, expire=expire)

    def decr(
        self, key: Key, delta: int = 1, default: int | None = 0, *, expire: Duration | None = None
    ) -> int:
        return self.incr(key, -delta, default, expire=expire)

    def compare_and_swap(
        self, key: Key, expected: Any, value: Any, expire: Duration | None = None
    ) -> bool:
        return self.cache_for(key).compare_and_swap(key, expected, value, expire)

    def set_from(self, key: Key, file: BinaryIO, expire: Duration | None = None) -> None:
        self.cache_for(key).set_from(key, file, expire)

    def reader(self, key: Key) -> BinaryIO:
        return self.cache_for(key).reader(key)

    def get_many(self, keys: Iterable[Key]) -> dict[Any, Any]:
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes several keys; for one, use get")
        found = ((key, self.get(key, self)) for key in keys)
        return {key: value for key, value in found if value is not self}

    def remove_prefix(self, prefix: str | bytes) -> int:
        return sum(cache.remove_prefix(prefix) for cache in self.caches)

    def clear(self) -> None:
        """Clear one shard after another."""
        self._each(Cache.clear)

    def sync(self) -> None:
        self._each(Cache.sync)

    def close(self) -> None:
        self._each(Cache.close)

    def stats(self) -> Stats:
        """Return the sums of the shards' figures, with the least of their largest entries."""
        each: list[Any] = [cache.stats() for cache in self.caches]
        total = each[0]
        for name, first in total.items():
            figures = [stats[name] for stats in each]
            if isinstance(first, int):
                total[name] = min(figures) if name == "max_entry_bytes" else sum(figures)
            else:
                total[name] = next(filter(None, figures), None)
        stats: Stats = total
        return stats

    def _each(self, call: Callable[[Cache], None]) -> None:
        for cache in self.caches:
            call(cache)

    def _all_caches(self) -> tuple[Cache, ...]:
        return self.caches

    def _forget(self, prefix: bytes, more: int) -> int:
        return sum(cache._forget(prefix, more) for cache in self.caches)

    def _items(self) -> Iterator[tuple[Any, Any]]:
        return itertools.chain.from_iterable(cache._items() for cache in self.caches)

    def __getitem__(self, key: Key) -> Any:
        return self.cache_for(key)[key]

    def __setitem__(self, key: Key, value: Any) -> None:
        self.cache_for(key)[key] = value

    def __delitem__(self, key: Key) -> None:
        del self.cache_for(key)[key]

    def __contains__(self, key: Any) -> bool:
        return key in self.cache_for(key)

    def __len__(self) -> int:
        return sum(map(len, self.caches))

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(self.caches)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.path!r}, {len(self.caches)})"
