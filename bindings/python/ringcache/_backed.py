"""A cache in front of something slower."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING, Any, Literal, Protocol

from . import _arguments
from ._arguments import Duration, Path
from ._cache import Cache
from ._native import NativeBacked, NativeStore
from ._protocols import Codec, Status

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._native import Key

_MISSING = object()


class Store(Protocol):
    """Something slower and larger than the cache, which holds the truth.

    It may also have `sync()`, which makes every earlier write durable. Without one, a write must
    be durable when it returns. Calls may come from several threads at once, and a write may be
    repeated. A store that is only read needs only `fetch`.
    """

    def fetch(self, key: bytes, /) -> bytes | None:
        """Return the key's value, or None if it has none."""


class DirectoryStore:
    """A directory with one file for each key. `mode` is the permission bits of those."""

    def __init__(self, path: Path, *, mode: int = 0o600) -> None:
        _arguments.check_mode(mode)
        self._native = NativeStore.directory(_arguments.absolute(path), mode)


class RedisStore:
    """A Redis or Valkey server, at a URL such as "redis://127.0.0.1:6379/0".

    prefix: goes before every key.
    timeout: how long to wait to connect, to send and for each reply.
    """

    def __init__(self, url: str, *, prefix: str | bytes = b"", timeout: Duration = 5.0) -> None:
        self._native = NativeStore.redis(url, _to_bytes(prefix), timeout)


class Backed:
    """A cache with a store behind it. A get that misses fetches from the store, once for all.

    Every process that attaches a store to one cache file must attach the same one.

    mode: what a write does. "read-through" refuses it. "write-through" returns once the store has
        it. "write-back" returns once the cache has it, and writes it to the store later.
    codec: turns values into the bytes that the store holds. Without one, values are bytes.
    expire: how long a cached copy is served, for when others write to the store.
    watermarks: write-back starts by itself when the second percentage of the cache is unwritten,
        and goes on down to the first.
    max_in_flight: the most entries that are written back as one batch.
    evict_clean_first: evict what the store has before writing anything back to make room.
    """

    def __init__(
        self,
        cache: Cache,
        store: Store | DirectoryStore | RedisStore,
        mode: Literal["read-through", "write-through", "write-back"],
        *,
        codec: Codec | None = None,
        expire: Duration | None = None,
        watermarks: tuple[int, int] = (45, 50),
        max_in_flight: int = 256,
        evict_clean_first: bool = False,
    ) -> None:
        self.cache, self.store, self._codec = cache, store, codec
        self._drains = mode == "write-back"
        if isinstance(store, DirectoryStore | RedisStore):
            native = store._native
        else:
            self._methods = _Methods(store, is_written=mode in ("write-through", "write-back"))
            native = NativeStore.python(weakref.proxy(self._methods))
        self._backed: NativeBacked | None = NativeBacked(
            cache, native, mode, expire, watermarks, max_in_flight, evict_clean_first
        )

    def get(self, key: Key, default: Any = None) -> Any:
        """Return the key's value from the cache, or else from the store, or else `default`."""
        if (data := self._open().get(key)) is None:
            return default
        return data if self._codec is None else self._codec.loads(data)

    def set(self, key: Key, value: Any) -> None:
        """Store a value, as the mode says."""
        if self._codec is not None:
            value = _to_bytes(self._codec.dumps(value))
        elif not isinstance(value, bytes):
            raise TypeError(
                f"a store holds bytes, not {type(value).__name__}; give Backed a `codec`, "
                "such as json or ringcache.CborCodec()"
            )
        self._open().write(key, value)

    def delete(self, key: Key) -> None:
        """Remove the key from both cache and store, as the mode says."""
        self._open().write(key, None)

    def write_back(self) -> None:
        """Write to the store all that it lacks now."""
        self._open().write_back()

    def drain(self) -> None:
        """Write back until nothing is left. It retries a failing store for the cache's timeout."""
        self._open().drain()

    def status(self) -> Status:
        """Return how much the store lacks, and why the last write-back failed, if it did."""
        return self._open().status()

    def close(self) -> None:
        """Write back, and let go of the store. What fails stays in the cache for its next user."""
        backed, self._backed = self._backed, None
        if backed is not None and self._drains:
            backed.write_back()

    def __getitem__(self, key: Key) -> Any:
        if (value := self.get(key, _MISSING)) is _MISSING:
            raise KeyError(key)
        return value

    def __contains__(self, key: Key) -> bool:
        return self._open().get(key) is not None

    __setitem__ = set
    __delitem__ = delete
    # A store cannot be listed, and Python would otherwise try the keys 0, 1 and so on.
    __iter__ = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self) -> NativeBacked:
        if self._backed is None:
            raise ValueError("the backed cache is closed")
        return self._backed


class _Methods:
    """The caller's store, as the library calls it."""

    def __init__(self, store: Any, is_written: bool) -> None:
        for name in ("fetch", "store", "delete") if is_written else ("fetch",):
            if not callable(getattr(store, name, None)):
                raise TypeError(f"a store of type {type(store).__name__} needs a method `{name}`")
        self._store = store

    def fetch(self, key: bytes) -> bytes | None:
        value = self._store.fetch(key)
        if not isinstance(value, bytes | bytearray | memoryview | None):
            raise TypeError(f"`fetch` must give bytes or None, not {type(value).__name__}")
        return None if value is None else bytes(value)

    def store(self, key: bytes, value: bytes) -> None:
        _require_done(self._store.store(key, value))

    def delete(self, key: bytes) -> None:
        _require_done(self._store.delete(key))

    def sync(self) -> None:
        if hasattr(self._store, "sync"):
            _require_done(self._store.sync())


def _require_done(result: object) -> None:
    if hasattr(result, "__await__"):
        raise TypeError("a store's methods must not be async")


def _to_bytes(data: str | bytes) -> bytes:
    return data.encode() if isinstance(data, str) else data
