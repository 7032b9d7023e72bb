"""A backend for cachelib."""

from __future__ import annotations

from datetime import timedelta
from typing import Any, TypeAlias

from cachelib import BaseCache

from ._arguments import Path
from ._framework import Backend

__all__ = ["RingCache"]

Timeout: TypeAlias = int | timedelta | None


class RingCache(BaseCache):
    """A cache in the file at `path`. A timeout of zero is for ever.

    The other options are those of `ringcache.Cache`, with `allow_pickle` and `trust_file`. Unless
    they say otherwise, the cache grows up to 1 GiB.
    """

    def __init__(
        self,
        path: Path | None = None,
        default_timeout: int | timedelta = 300,
        ignore_delete_many_errors: bool = True,
        **options: Any,
    ) -> None:
        if path is None:
            raise TypeError(
                'a RingCache needs a path; in Flask-Caching, set CACHE_ARGS=["its path"]'
            )
        # A deletion that fails raises, so there are no errors to ignore.
        super().__init__(default_timeout)
        self._backend = Backend(path, options)

    def _expire(self, timeout: Timeout) -> float | None:
        return self._normalize_timeout(timeout) or None

    def get(self, key: str) -> Any:
        return self._backend.get(self._backend.any_key(key), None)

    def has(self, key: str) -> bool:
        return self._backend.name(key) in self._backend.cache()

    def set(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return self._backend.store(key, value, self._expire(timeout))

    def add(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return self._backend.store(key, value, self._expire(timeout), replaces=False)

    def set_many(self, mapping: dict[str, Any], timeout: Timeout = None) -> list[Any]:
        """Store all of them as one transaction."""
        self._backend.store_all(mapping.items(), self._expire(timeout))
        return list(mapping)

    def delete(self, key: str) -> bool:
        return self._backend.cache().delete(self._backend.name(key))

    def delete_many(self, *keys: str) -> list[Any]:
        self._backend.remove_all(keys)
        return list(keys)

    def clear(self) -> bool:
        self._backend.cache().clear()
        return True

    def inc(self, key: str, delta: int = 1) -> Any:
        """Add to a number atomically. It keeps its timeout, and a new one gets the default."""
        return self._backend.add_to(self._backend.any_key(key), delta, 0, self._expire(None))

    def dec(self, key: str, delta: int = 1) -> Any:
        return self.inc(key, -delta)
