"""A persistent cache in one fixed-size file that many processes share.

import ringcache

cache = ringcache.Cache("app.cache", capacity=64 << 20)
cache.set("token", "c0ffee", expire=90)
cache["token"]
"""

from ._cache import Cache, Codec
from ._native import CacheFullError, DeadlockError, FormatError, __version__

__all__ = ["Cache", "CacheFullError", "Codec", "DeadlockError", "FormatError", "__version__"]
