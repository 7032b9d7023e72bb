"""The interface of diskcache 5.6.3, over ringcache.

import ringcache.diskcache as diskcache
"""

# Every import in this package is absolute, so that it also works under the name `diskcache`.
import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from ringcache._pickles import UntrustedPickleError
from ringcache.diskcache.core import (
    DEFAULT_SETTINGS,
    ENOVAL,
    EVICTION_POLICY,
    UNKNOWN,
    Cache,
    Disk,
    EmptyDirWarning,
    JSONDisk,
    Timeout,
    UnknownFileWarning,
)
from ringcache.diskcache.fanout import FanoutCache
from ringcache.diskcache.persistent import Deque, Index
from ringcache.diskcache.recipes import (
    Averager,
    BoundedSemaphore,
    Lock,
    RLock,
    barrier,
    memoize_stampede,
    throttle,
)

if TYPE_CHECKING:
    from ringcache.diskcache.djangocache import DjangoCache as DjangoCache

__all__ = [
    "DEFAULT_SETTINGS",
    "ENOVAL",
    "EVICTION_POLICY",
    "UNKNOWN",
    "Averager",
    "BoundedSemaphore",
    "Cache",
    "Deque",
    "Disk",
    "EmptyDirWarning",
    "FanoutCache",
    "Index",
    "JSONDisk",
    "Lock",
    "RLock",
    "Timeout",
    "UnknownFileWarning",
    "UntrustedPickleError",
    "barrier",
    "install",
    "memoize_stampede",
    "throttle",
]

# Those of the release whose interface this is, since programs test them.
__title__, __version__, __build__ = "diskcache", "5.6.3", 0x050603


def install() -> None:
    """Make `import diskcache` give this package, for libraries that you cannot edit.

    It also holds in the workers that multiprocessing and joblib start from now on.
    """
    ours = sys.modules[__name__]
    if sys.modules.setdefault("diskcache", ours) is not ours:
        raise ImportError("diskcache has been imported already; call `install` before that")
    for name in ("core", "fanout", "persistent", "recipes"):
        sys.modules[f"diskcache.{name}"] = sys.modules[f"{__name__}.{name}"]
    if (for_workers := os.path.join(os.path.dirname(__file__), "_installed")) not in sys.path:
        sys.path.insert(0, for_workers)


def __getattr__(name: str) -> Any:
    if name not in ("DjangoCache", "djangocache"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = importlib.import_module(f"{__name__}.djangocache")
    except ImportError as error:
        raise AttributeError(f"{name} needs Django") from error
    return module if name == "djangocache" else module.DjangoCache
