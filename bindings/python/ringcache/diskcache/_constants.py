from __future__ import annotations

import pickle
from typing import Any

# diskcache's own file, which is only ever read.
DBNAME = "cache.db"

MODE_NONE, MODE_RAW, MODE_BINARY, MODE_TEXT, MODE_PICKLE = range(5)

DEFAULT_SETTINGS: dict[str, Any] = {
    "size_limit": 1 << 30,
    "eviction_policy": "least-recently-stored",
    "cull_limit": 10,
    "statistics": 0,
    "tag_index": 0,
    "disk_min_file_size": 32 << 10,
    "disk_pickle_protocol": pickle.HIGHEST_PROTOCOL,
    "sqlite_synchronous": 1,
    "sqlite_auto_vacuum": 1,
    "sqlite_cache_size": 8192,
    "sqlite_journal_mode": "wal",
    "sqlite_mmap_size": 64 << 20,
}
METADATA = dict.fromkeys(("count", "size", "hits", "misses"), 0)
# Each with the policy that ringcache has for it. `fifo` would evict from a cache that has room, so
# the default is `lru` with reads that do not count as uses.
POLICIES = {
    "none": "none",
    "least-recently-stored": "lru",
    "least-recently-used": "lru",
    "least-frequently-used": "lfu",
}
# A policy that a program adds here is refused, since diskcache's are written in SQL.
EVICTION_POLICY: dict[str, Any] = dict(POLICIES)


class Constant(tuple[str]):
    """A marker that prints as its name."""

    def __new__(cls, name: str) -> Constant:
        return super().__new__(cls, [name])

    def __getnewargs__(self) -> tuple[str]:
        return (self[0],)

    def __repr__(self) -> str:
        return self[0]


ENOVAL: Any = Constant("ENOVAL")
UNKNOWN: Any = Constant("UNKNOWN")


class Timeout(Exception):
    """Another writer held the cache for the whole `timeout`."""


class UnknownFileWarning(UserWarning):
    """Never given here, since values have no files of their own."""


class EmptyDirWarning(UserWarning):
    """Never given here, since values have no directories of their own."""
