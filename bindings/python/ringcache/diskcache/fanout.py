"""diskcache's `FanoutCache`. One file is fast enough here, so it has no shards."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from ringcache._protocols import CacheWarning
from ringcache._warning import warn
from ringcache.diskcache import _settings
from ringcache.diskcache._base import Directory
from ringcache.diskcache._cache import Cache
from ringcache.diskcache._constants import DEFAULT_SETTINGS, ENOVAL, Timeout
from ringcache.diskcache._disk import Disk
from ringcache.diskcache.persistent import Deque, Index

if TYPE_CHECKING:
    from typing_extensions import Self

__all__ = ["FanoutCache"]

_DEFAULT_TIMEOUT = 0.010


class FanoutCache:
    """A `Cache` whose writes, if they time out, give a warning and a result that says so.

    At the default `timeout` a write waits for a minute, as that of a `Cache` does. `size_limit` is
    given for the whole, and read and reset for one of the `shards`.
    """

    def __init__(
        self,
        directory: Directory = None,
        shards: int = 8,
        timeout: float = _DEFAULT_TIMEOUT,
        disk: type[Disk] = Disk,
        **settings: Any,
    ) -> None:
        if shards < 1:
            raise ValueError(f"`shards` must be at least 1, not {shards}")
        self._cache = Cache.__new__(Cache)
        self._cache._shards = shards
        Cache.__init__(
            self._cache, directory, 60 if timeout == _DEFAULT_TIMEOUT else timeout, disk, **settings
        )
        self._count, self.timeout = shards, timeout
        self._children: dict[tuple[str, str], Any] = {}

    @property
    def directory(self) -> str:
        """The directory that the file is in."""
        return self._cache.directory

    def __getattr__(self, name: str) -> Any:
        if name not in DEFAULT_SETTINGS and name != "disk":
            raise AttributeError(f"a FanoutCache has no attribute {name!r}")
        return self._per_shard(name, getattr(self._cache, name))

    def _per_shard(self, name: str, value: Any) -> Any:
        is_size = name == "size_limit" and isinstance(value, int | float)
        return value / self._count if is_size else value

    def _or_else(self, result: Any, call: Callable[..., Any], *args: Any) -> Any:
        try:
            return call(*args)
        except Timeout as error:
            warn(f"a write was not made: {error}", CacheWarning)
            return result

    def set(
        self,
        key: Any,
        value: Any,
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> bool:
        """Store a value, and return True, or False after a timeout."""
        return bool(self._or_else(False, self._cache.set, key, value, expire, read, tag, retry))

    def add(
        self,
        key: Any,
        value: Any,
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> bool:
        """Store a value unless the key has one, and return whether it was stored."""
        return bool(self._or_else(False, self._cache.add, key, value, expire, read, tag, retry))

    def touch(self, key: Any, expire: float | None = None, retry: bool = False) -> bool:
        """Give the key a new expiry, and return whether it had a value."""
        return bool(self._or_else(False, self._cache.touch, key, expire, retry))

    def delete(self, key: Any, retry: bool = False) -> bool:
        """Remove the key, and return whether it had a value."""
        return bool(self._or_else(False, self._cache.delete, key, retry))

    def incr(self, key: Any, delta: Any = 1, default: Any = 0, retry: bool = False) -> Any:
        """Add atomically, and return the sum, or None after a timeout."""
        return self._or_else(None, self._cache.incr, key, delta, default, retry)

    def decr(self, key: Any, delta: Any = 1, default: Any = 0, retry: bool = False) -> Any:
        """Subtract `delta`, as `incr` adds."""
        return self._or_else(None, self._cache.decr, key, delta, default, retry)

    def pop(
        self,
        key: Any,
        default: Any = None,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Remove the key and return its value, or `default`."""
        return self._or_else(default, self._cache.pop, key, default, expire_time, tag, retry)

    def get(
        self,
        key: Any,
        default: Any = None,
        read: bool = False,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Return the key's value, or `default`, as `Cache.get` does."""
        return self._cache.get(key, default, read, expire_time, tag)

    def read(self, key: Any) -> Any:
        """Return the key's value as `get` does with `read`, or raise KeyError."""
        return self._cache.read(key)

    memoize = Cache.memoize

    def transact(self, retry: bool = True) -> AbstractContextManager[None]:
        """Keep other writers out for a block, whose writes appear together or not at all."""
        return self._cache.transact(retry)

    def check(self, fix: bool = False, retry: bool = False) -> list[warnings.WarningMessage]:
        """Return a warning for each piece of damage. With `fix`, drop what is damaged."""
        return self._cache.check(fix, retry)

    def expire(self, retry: bool = False) -> int:
        """Remove the entries that have expired, and count them."""
        return self._cache.expire(retry=True)

    def evict(self, tag: Any, retry: bool = False) -> int:
        """Remove the entries with this tag, and count them."""
        return self._cache.evict(tag, retry=True)

    def cull(self, retry: bool = False) -> int:
        """Remove what has expired, and then the oldest until `size_limit` holds. Count them."""
        return self._cache.cull(retry=True)

    def clear(self, retry: bool = False) -> int:
        """Remove every entry, and return how many there were."""
        return self._cache.clear(retry=True)

    def create_tag_index(self) -> None:
        """Set `tag_index`. There is no such index: `evict` scans."""
        self._cache.create_tag_index()

    def drop_tag_index(self) -> None:
        """Unset `tag_index`."""
        self._cache.drop_tag_index()

    def stats(self, enable: bool = True, reset: bool = False) -> tuple[int, int]:
        """Return the hits and misses that were counted, and turn counting on or off."""
        return self._cache.stats(enable, reset)

    def volume(self) -> int:
        """Return the bytes that the entries take."""
        return self._cache.volume()

    def reset(self, key: str, value: Any = ENOVAL) -> Any:
        """Change a setting, or without a value read it afresh. Return its value."""
        if key == "size_limit" and value is not ENOVAL:
            value = _settings.size_limit({key: value}) * self._count
        return self._per_shard(key, self._cache.reset(key, value))

    def cache(
        self, name: str, timeout: float = 60, disk: type[Disk] | None = None, **settings: Any
    ) -> Cache:
        """Return the Cache of this name, which has a directory of its own within this one."""
        child: Cache = self._child("cache", name, lambda it: it, timeout, disk, settings)
        return child

    def deque(self, name: str, maxlen: int | None = None) -> Deque:
        """Return the Deque of this name."""
        child: Deque = self._child("deque", name, lambda it: Deque.fromcache(it, maxlen=maxlen))
        return child

    def index(self, name: str) -> Index:
        """Return the Index of this name."""
        child: Index = self._child("index", name, Index.fromcache)
        return child

    def _child(
        self,
        kind: str,
        name: str,
        wrap: Callable[[Cache], object],
        timeout: float = 60,
        disk: type[Disk] | None = None,
        settings: dict[str, Any] | None = None,
    ) -> Any:
        if (kind, name) not in self._children:
            # What restricts this cache's pickles holds for it too.
            inherited = {**(self._cache._given if disk is None else {}), **self._cache._own}
            chosen = {"eviction_policy": "none"} if settings is None else settings
            directory = os.path.join(self.directory, kind, *name.split("/"))
            cache = Cache(directory, timeout, disk or type(self.disk), **{**inherited, **chosen})
            self._children[kind, name] = wrap(cache)
        return self._children[kind, name]

    def close(self) -> None:
        """Let go of the file. The next call opens it again."""
        self._cache.close()
        self._children.clear()

    def __getitem__(self, key: Any) -> Any:
        return self._cache[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._cache[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._cache[key]

    def __contains__(self, key: Any) -> bool:
        return key in self._cache

    def __iter__(self) -> Iterator[Any]:
        return iter(self._cache)

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self._cache)

    def __len__(self) -> int:
        return len(self._cache)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> tuple[Any, ...]:
        directory, _, disk, options = self._cache.__getstate__()
        return directory, self._count, self.timeout, disk, options

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        FanoutCache.__init__(self, *state[:4], **(state[4] if len(state) > 4 else {}))
