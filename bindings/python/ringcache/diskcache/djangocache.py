"""diskcache's Django backend. For a site that needs none of its extras, see `ringcache.django`."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache

from ringcache._native import TooLargeError
from ringcache._pickles import UntrustedPickleError
from ringcache._trouble import opened_afresh, report
from ringcache.diskcache import _memoize, _settings
from ringcache.diskcache._base import FANOUT_FILE, expanded
from ringcache.diskcache._cache import Cache, with_extras
from ringcache.diskcache._constants import DEFAULT_SETTINGS, ENOVAL
from ringcache.diskcache._memoize import Function, Ignored
from ringcache.diskcache.fanout import FanoutCache
from ringcache.diskcache.persistent import Deque, Index

__all__ = ["DjangoCache"]

Version = int | None


class DjangoCache(BaseCache):  # type: ignore[misc]
    """`LOCATION` is the directory of a `FanoutCache`, and `OPTIONS` are its settings."""

    def __init__(self, directory: str, params: dict[str, Any]) -> None:
        super().__init__(params)
        # As in diskcache, `size_limit` decides what is evicted, and Django's two options do not.
        options = dict(params.get("OPTIONS", {}))
        for name in ("MAX_ENTRIES", "CULL_FREQUENCY"):
            options.pop(name, None)
        shards, timeout = params.get("SHARDS", 8), params.get("DATABASE_TIMEOUT", 0.010)
        open_cache = functools.partial(FanoutCache, directory, shards, timeout, **options)
        # A cache that evicts nothing may hold the only copy of its entries.
        if not directory or _settings.shape({**DEFAULT_SETTINGS, **options})["policy"] == "none":
            self._cache = open_cache()
        else:
            self._cache = opened_afresh(os.path.join(expanded(directory), FANOUT_FILE), open_cache)

    @property
    def directory(self) -> str:
        """The directory that the file is in."""
        return self._cache.directory

    def get_backend_timeout(self, timeout: Any = DEFAULT_TIMEOUT) -> Any:
        """Return the seconds until expiry, where Django's own backends return a time."""
        return (
            self.default_timeout if timeout is DEFAULT_TIMEOUT else -1 if timeout == 0 else timeout
        )

    def set(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: Version = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = True,
    ) -> bool:
        expire = self.get_backend_timeout(timeout)
        try:
            return self._cache.set(self.make_key(key, version), value, expire, read, tag, retry)
        except (OSError, TooLargeError) as error:
            report(self.directory, "a value was not stored", error)
        if self.has_key(key, version):
            self.delete(key, version)
        return False

    def add(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: Version = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = True,
    ) -> bool:
        expire = self.get_backend_timeout(timeout)
        try:
            return self._cache.add(self.make_key(key, version), value, expire, read, tag, retry)
        except (OSError, TooLargeError) as error:
            report(self.directory, "a value was not stored", error)
            return False

    def get(
        self,
        key: Any,
        default: Any = None,
        version: Version = None,
        read: bool = False,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        try:
            return self._cache.get(self.make_key(key, version), default, read, expire_time, tag)
        except UntrustedPickleError as error:
            report(self.directory, "a value was taken for missing", error)
            return with_extras(default, None, expire_time, tag)

    def read(self, key: Any, version: Version = None) -> Any:
        """Return the key's value as `get` does with `read`, or raise KeyError."""
        if (file := self.get(key, ENOVAL, version, read=True)) is ENOVAL:
            raise KeyError(self.make_key(key, version))
        return file

    def has_key(self, key: Any, version: Version = None) -> bool:
        return self.make_key(key, version) in self._cache

    def touch(
        self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: Version = None, retry: bool = True
    ) -> bool:
        return self._cache.touch(
            self.make_key(key, version), self.get_backend_timeout(timeout), retry
        )

    def pop(
        self,
        key: Any,
        default: Any = None,
        version: Version = None,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = True,
    ) -> Any:
        """Remove the key and return its value, or `default`."""
        try:
            return self._cache.pop(self.make_key(key, version), default, expire_time, tag, retry)
        except UntrustedPickleError as error:
            report(self.directory, "a value was taken for missing", error)
        self.delete(key, version)
        return with_extras(default, None, expire_time, tag)

    def delete(self, key: Any, version: Version = None, retry: bool = True) -> bool:
        return self._cache.delete(self.make_key(key, version), retry)

    def incr(
        self,
        key: Any,
        delta: Any = 1,
        version: Version = None,
        default: Any = None,
        retry: bool = True,
    ) -> Any:
        try:
            return self._cache.incr(self.make_key(key, version), delta, default, retry)
        except KeyError as missing:
            raise ValueError(f"Key '{missing.args[0]}' not found") from None

    def decr(
        self,
        key: Any,
        delta: Any = 1,
        version: Version = None,
        default: Any = None,
        retry: bool = True,
    ) -> Any:
        return self.incr(key, -delta, version, default, retry)

    async def aincr(self, key: Any, delta: Any = 1, version: Version = None) -> Any:
        """Django's own is a get and a set, between which another process could write."""
        return await sync_to_async(self.incr)(key, delta, version)

    def memoize(
        self,
        name: str | None = None,
        timeout: Any = DEFAULT_TIMEOUT,
        version: Version = None,
        typed: bool = False,
        tag: Any = None,
        ignore: Ignored = (),
    ) -> Callable[[Function], Function]:
        """Decorate a function so that its results are cached."""

        def call(key: _memoize.Key, run: Callable[[], Any]) -> Any:
            if (result := self.get(key, ENOVAL, version)) is ENOVAL:
                result, expire = run(), self.get_backend_timeout(timeout)
                if expire is None or expire > 0:
                    self.set(key, result, timeout, version, tag=tag)
            return result

        return _memoize.decorator(name, typed, ignore, call)

    def cache(self, name: str) -> Cache:
        """Return the Cache of this name, which has a directory of its own within this one."""
        return self._cache.cache(name)

    def deque(self, name: str, maxlen: int | None = None) -> Deque:
        """Return the Deque of this name."""
        return self._cache.deque(name, maxlen)

    def index(self, name: str) -> Index:
        """Return the Index of this name."""
        return self._cache.index(name)

    def stats(self, enable: bool = True, reset: bool = False) -> tuple[int, int]:
        """Return the hits and misses that were counted, and turn counting on or off."""
        return self._cache.stats(enable, reset)

    def create_tag_index(self) -> None:
        """Set `tag_index`. There is no such index: `evict` scans."""
        self._cache.create_tag_index()

    def drop_tag_index(self) -> None:
        """Unset `tag_index`."""
        self._cache.drop_tag_index()

    def expire(self) -> int:
        """Remove the entries that have expired, and count them."""
        return self._cache.expire()

    def evict(self, tag: Any) -> int:
        """Remove the entries with this tag, and count them."""
        return self._cache.evict(tag)

    def cull(self) -> int:
        """Remove what has expired, and then the oldest until `size_limit` holds. Count them."""
        return self._cache.cull()

    def clear(self) -> int:
        return self._cache.clear()

    def close(self, **kwargs: Any) -> None:
        """Do nothing. Django calls this after every request, and an open file costs nothing."""
