"""Several caches that act as one, so that as many processes can write at once."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from ._arguments import Path
from ._cache import Cache, Options
from ._entries import Entries
from ._native import route

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._native import Key


class Shards(Entries):
    """Cache files in one directory, each of which has the keys that a hash gives it.

    The options are those of `Cache`, and the sizes are for all shards together. A directory that
    has another number of shards is a ValueError. No transaction spans shards, and the largest entry
    is that of one.
    """

    _OUR_STATE = Entries._OUR_STATE | {"caches"}

    def __init__(self, path: Path, count: int, **options: Unpack[Options]) -> None:
        if unknown := options.keys() - (defaults := Cache.__init__.__kwdefaults__ or {}).keys():
            raise TypeError(f"Shards has no option {min(unknown)!r}")
        if not isinstance(count, int):
            raise TypeError(f"the number of shards must be an int, not {count!r}")
        if not os.fspath(path):
            raise ValueError("the name of the directory is empty")
        if count < 1:
            raise ValueError(f"there must be at least one shard, not {count}")
        self._open_with(path, {**defaults, **options, "count": count})
        self.caches = tuple(self._shard(number) for number in range(self._settings["count"]))

    @staticmethod
    def _package_class() -> type[Shards]:
        return Shards

    def cache_for(self, key: Key) -> Cache:
        """Return the key's own cache, as for a transaction. Store no other's key in it."""
        return self.caches[route(key, len(self.caches))]

    def _shard(self, number: int) -> Cache:
        """A `Cache` for one of the open files."""
        cache = Cache.__new__(Cache)
        path = cache._open_shard(self, number)
        settings = {name: value for name, value in self._settings.items() if name != "count"}
        # A shard can be pickled alone, and the sizes that were given are for all shards together.
        stats = cache.stats()
        for name in ("capacity", "max_capacity", "max_entries"):
            if settings[name] is not None:
                settings[name] = stats[name]
        cache._path, cache._settings, cache._types = str(path), settings, self._types
        return cache

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.path!r}, {len(self.caches)})"
