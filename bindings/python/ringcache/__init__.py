"""A persistent cache in one file that many processes share.

import ringcache

cache = ringcache.Cache("app.cache")
cache.set("token", "c0ffee", expire=90)
cache["token"]
"""

# It comes first, to explain a failure to load the native part.
from . import _interpreters  # isort: split

from . import _arguments, _callers, _native, _values
from ._backed import Backed, DirectoryStore, RedisStore, Store
from ._cache import Cache
from ._native import CacheFullError, DeadlockError, FormatError, StoreError, __version__
from ._pickles import UntrustedPickleError
from ._protocols import CacheInfo, CacheWarning, Codec, Memoized, Policy, Stats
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
    "Policy",
    "RedisStore",
    "Shards",
    "Stats",
    "Store",
    "StoreError",
    "UntrustedPickleError",
    "__version__",
]

if not _native.install(
    _callers.caller,
    _callers.yielder,
    _arguments.seconds,
    _values.take_key_apart,
    _values.put_key_together,
):
    raise ImportError(_interpreters.ONLY_ONE)
