"""What can be learnt of an object of unknown content that a definition holds.

Such an object is not refused, since the definition also has a name. But a notebook may define that
name again with another object, so the two must be told apart.
"""

import logging
import sys
import threading
import uuid
import weakref
from types import GetSetDescriptorType, MappingProxyType, MemberDescriptorType
from typing import Any

from .._protocols import CacheWarning
from .._warning import warn

# A result cannot depend on which of these a definition has.
INCIDENTAL = (
    *(MemberDescriptorType, GetSetDescriptorType, logging.Logger),
    *(type(threading.Lock()), type(threading.RLock())),
)

# Each object is kept, so that no other gets its id.
_tokens: dict[int, tuple[object, str]] = {}


def parts(value: Any) -> list[object]:
    """What a copy would be made of, and so the same for a worker's copy. Raises if none can be."""
    # What a thread or a standard stream holds is no more in a key than a global is.
    is_stream = any(value is it for it in (sys.stdin, sys.stdout, sys.stderr))
    if is_stream or type(value) is threading.local or isinstance(value, INCIDENTAL):
        return []
    if isinstance(value, MappingProxyType):
        return [dict(value)]
    if isinstance(value, weakref.ref):
        return [value()]
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    # The fourth and fifth parts are iterators over a container's items.
    return [list(it or ()) if n in (3, 4) else it for n, it in enumerate(reduced)]


def is_globals(value: object) -> bool:
    """A decorator may keep a module's globals, which are in no key."""
    name = value.get("__name__") if type(value) is dict else None
    return isinstance(name, str) and getattr(sys.modules.get(name), "__dict__", None) is value


def token(value: object) -> str:
    """Stands for this very object, in this process and those that it forks."""
    warn(
        f"no other run will find this result, as an object of type {type(value).__qualname__} has "
        "state that is hidden or too deeply nested; give memoize a `name` if a decorator holds it, "
        "or else a `key`",
        CacheWarning,
    )
    return _tokens.setdefault(id(value), (value, uuid.uuid4().hex))[1]
