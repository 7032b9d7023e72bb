"""A backend for cachelib."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeAlias

from cachelib import BaseCache

from ._arguments import Path
from ._cache import Options
from ._framework import Backend

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["RingCache"]

Timeout: TypeAlias = int | timedelta | None


class _Options(Options, total=False):
    allow_pickle: bool
    trust_file: bool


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
        **options: Unpack[_Options],
    ) -> None:
        if path is None:
            raise TypeError(
                'a RingCache needs a path; in Flask-Caching, set CACHE_ARGS=["its path"]'
            )
        # A deletion that fails raises, so there are no errors to ignore.
        super().__init__(default_timeout)
        self._backend = Backend(path, dict(options))

    def _expire(self, timeout: Timeout) -> float | None:
        return self._normalize_timeout(timeout) or None

    def get(self, key: str) -> Any:
        return self._backend.load(key, None)

    def has(self, key: str) -> bool:
        return self._backend.has(key)

    def set(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return self._backend.store(key, value, self._expire(timeout))

    def add(self, key: str, value: Any, timeout: Timeout = None) -> bool:
        return self._backend.store(key, value, self._expire(timeout), replaces=False)

    def set_many(self, mapping: dict[str, Any], timeout: Timeout = None) -> list[Any]:
        """Store all of them as one transaction, and return the keys that were stored."""
        stored = self._backend.store_all(mapping.items(), self._expire(timeout))
        return [key for key, is_stored in zip(mapping, stored, strict=True) if is_stored]

    def delete(self, key: str) -> bool:
        return bool(self._backend.remove_all([key]))

    def delete_many(self, *keys: str) -> list[Any]:
        self._backend.remove_all(keys)
        return list(keys)

    def clear(self) -> bool:
        self._backend.clear()
        return True

    def inc(self, key: str, delta: int = 1) -> Any:
        """Add to a number atomically. It keeps its timeout, and a new one gets the default."""
        return self._backend.add_if_possible(key, delta, 0, self._expire(None))

    def dec(self, key: str, delta: int = 1) -> Any:
        return self.inc(key, -delta)
