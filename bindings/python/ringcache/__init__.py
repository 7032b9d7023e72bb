"""A persistent cache in one file that many processes share.

import ringcache

cache = ringcache.Cache("app.cache")
cache.set("token", "c0ffee", expire=90)
cache["token"]
"""

from . import _arguments, _callers, _native, _values
from ._backed import Backed, DirectoryStore, RedisStore, Store
from ._cache import Cache
from ._native import CacheFullError, DeadlockError, FormatError, StoreError, __version__
from ._pickles import UntrustedPickleError
from ._protocols import CacheInfo, CacheWarning, Codec, Memoized, Stats
from ._shards import Shards
from ._values import CborCodec

__all__ = [
    "Backed",
    "Cache",
    "CacheFullError",
    "CacheInfo",
    "CacheWarning",
    "CborCodec",
    "Codec",
    "DeadlockError",
    "DirectoryStore",
    "FormatError",
    "Memoized",
    "RedisStore",
    "Shards",
    "Stats",
    "Store",
    "StoreError",
    "UntrustedPickleError",
    "__version__",
]

_native.install(
    _callers.caller,
    _callers.yielder,
    _arguments.seconds,
    _values.take_key_apart,
    _values.put_key_together,
)
