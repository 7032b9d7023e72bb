"""A cache backend for Django.

CACHES = {"default": {"BACKEND": "ringcache.django.RingCache", "LOCATION": "/var/cache/site.cache"}}
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from ._framework import Backend, Fill

__all__ = ["RingCache"]

_MISSING = object()

# Django makes a backend for each thread, and under ASGI for each request. They share one handle.
_backends: dict[str, tuple[dict[str, Any], Backend]] = {}


class RingCache(BaseCache):  # type: ignore[misc]
    """`LOCATION` is the file. `OPTIONS` are those of `ringcache.Cache`, with `allow_pickle` and
    `trust_file`. Unless they say otherwise, the cache grows up to 1 GiB."""

    def __init__(self, location: str | os.PathLike[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        path = os.path.abspath(os.path.expanduser(location))
        if not location or os.path.isdir(path):
            raise ImproperlyConfigured(f"a RingCache's LOCATION must name a file, not {location!r}")
        options = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
        # One entry goes at a time, so there is no share of them to choose.
        options.pop("cull_frequency", None)
        if path not in _backends or _backends[path][0] != options or not os.path.exists(path):
            _backends[path] = options, Backend(path, options)
        self._backend = _backends[path][1]

    def _key(self, key: Any, version: int | None) -> Any:
        return self.make_and_validate_key(key, version=version)

    def _expire(self, timeout: Any) -> float | None:
        expire: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return expire

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._backend.load(self._key(key, version), default)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        found = ((key, RingCache.get(self, key, _MISSING, version)) for key in keys)
        return {key: value for key, value in found if value is not _MISSING}

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._backend.has(self._key(key, version))

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        self._backend.store(self._key(key, version), value, self._expire(timeout))

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        expire = self._expire(timeout)
        return self._backend.store(self._key(key, version), value, expire, replaces=False)

    def get_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        """Of all who miss the key, one calls `default`, and the others wait for its value."""
        if not (callable(default) and self._backend.is_usable()):
            return super().get_or_set(key, default, timeout, version)
        if (value := self.get(key, _MISSING, version)) is not _MISSING:
            return value
        fill = Fill(self._backend, self._key(key, version), self._expire(timeout))
        # As in Django's own method, a value that another has stored meanwhile wins.
        return self.get(key, fill.run(default), version)

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Store all of them as one transaction, and return the keys that were left out."""
        pairs = ((self._key(key, version), value) for key, value in data.items())
        stored = self._backend.store_all(pairs, self._expire(timeout))
        return [key for key, is_stored in zip(data, stored, strict=True) if not is_stored]

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._backend.touch(self._key(key, version), self._expire(timeout))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        """Add to a number atomically. It keeps its expiry."""
        with contextlib.suppress(KeyError):
            total = self._backend.add_if_possible(self._key(key, version), delta, None, None)
            if total is not None:
                return total
        raise ValueError(f"Key '{key}' not found")

    def delete(self, key: Any, version: int | None = None) -> bool:
        return bool(self._backend.remove_all([self._key(key, version)]))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._backend.remove_all(self._key(key, version) for key in keys)

    def clear(self) -> None:
        self._backend.clear()

    # A read never waits, so it needs no thread. A write may, and Django's own methods give it one.
    # Those below would split a write into several.

    async def aget(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        """The async form of `get`."""
        return self.get(key, default, version)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return self.get_many(keys, version)

    async def ahas_key(self, key: Any, version: int | None = None) -> bool:
        """The async form of `has_key`."""
        return self.has_key(key, version)

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        if (value := self.get(key, _MISSING, version)) is not _MISSING:
            return value
        # In a thread, since pickling a result may query a database.
        return await sync_to_async(self.get_or_set)(key, default, timeout, version)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """The async form of `set_many`."""
        return await sync_to_async(self.set_many)(data, timeout, version)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        """The async form of `delete_many`."""
        await sync_to_async(self.delete_many)(keys, version)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        return await sync_to_async(self.incr)(key, delta, version)
