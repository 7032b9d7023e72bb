"""The public class. Its hot methods are inherited from Rust, with no Python frame between."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, ItemsView, Iterator, MutableMapping, ValuesView
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, overload

from ._native import NativeCache

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._memoize import Decorator, Memoized

P = ParamSpec("P")
R = TypeVar("R")


class _Default(int):
    """A default that can be told from the same number given as an argument."""


_DEFAULT_CAPACITY = _Default(64 << 20)


class Codec(Protocol):
    """Turns values into bytes and back. The `pickle` and `json` modules are both codecs."""

    def dumps(self, value: Any, /) -> bytes | str: ...

    def loads(self, data: bytes, /) -> Any: ...


class Cache(NativeCache, MutableMapping[str | bytes, Any]):
    """A cache in one file, opened or else created. Threads and processes may share it.

    Keys are str or bytes, and a str is the same key as its UTF-8. Values are bytes, str, int,
    float, bool, None, and lists and dicts that JSON holds exactly.

    These shape a new file, and an existing one keeps its own:

    capacity: the bytes for entries. With `max_capacity` it is the size to start at, and the
        default is then 1 MiB.
    max_capacity: makes the cache grow as it fills, up to this many bytes.
    policy: what a full cache gives up: "lru", "lfu", "gdsf", "fifo" or "none".
    max_entries: the most entries. By default, one for every 128 bytes of capacity, or no limit
        if the cache grows.
    mode: the file's permission bits.
    sparse: take disk space as it is needed.

    These belong to this object:

    read_only: never create or change the file.
    residence: "memory" or "disk", where the file's pages are expected to be. By default, on disk
        for a capacity of 1 GiB or more.
    allow_network_file_system: accept a file on NFS, sshfs or the like. That is safe only if one
        machine uses it.
    timeout: the seconds that a call waits for a lock, or None for no limit.
    codec: stores every value but bytes, str and 64-bit int. With `pickle`, whoever can write to
        the file can run code in this process.
    """

    _path: str
    _settings: dict[str, Any]

    def __new__(
        cls,
        path: str | bytes | os.PathLike[str] | os.PathLike[bytes],
        *,
        capacity: int = _DEFAULT_CAPACITY,
        max_capacity: int | None = None,
        policy: str = "lru",
        max_entries: int | None = None,
        mode: int = 0o600,
        sparse: bool = False,
        read_only: bool = False,
        residence: str | None = None,
        allow_network_file_system: bool = False,
        timeout: float | None = 30.0,
        codec: Codec | None = None,
    ) -> Self:
        if codec is not None and not (hasattr(codec, "dumps") and hasattr(codec, "loads")):
            raise TypeError("a codec must have `dumps` and `loads`, as the pickle module does")
        settings: dict[str, Any] = {
            "capacity": None if capacity is _DEFAULT_CAPACITY else capacity,
            "max_capacity": max_capacity,
            "policy": policy,
            "max_entries": max_entries,
            "mode": mode,
            "sparse": sparse,
            "read_only": read_only,
            "residence": residence,
            "allow_network_file_system": allow_network_file_system,
            "timeout": timeout,
            "codec": codec,
        }
        # Absolute, because a process that unpickles this may be in another directory.
        name = os.fsdecode(path)
        absolute = name if os.path.isabs(name) else os.path.join(os.getcwd(), name)
        self = super().__new__(cls, absolute, **settings)
        self._path, self._settings = absolute, settings
        return self

    @property
    def path(self) -> str:
        """The file's absolute path."""
        return self._path

    @property
    def timeout(self) -> float | None:
        """The seconds that a call waits for a lock, or None for no limit."""
        timeout: float | None = self._settings["timeout"]
        return timeout

    def decr(self, key: str | bytes, delta: int = 1, default: int | None = 0) -> int:
        """Subtract `delta` from a counter, as `incr` adds."""
        return self.incr(key, -delta, default)

    def setdefault(self, key: str | bytes, default: Any = None) -> Any:
        """Return the key's value, first storing `default` if it has none, atomically."""
        with self.transact():
            return default if self.add(key, default) else self.get(key, default)

    def popitem(self) -> tuple[str | bytes, Any]:
        """Remove the oldest entry and return its key and value, atomically."""
        with self.transact():
            for key in self:
                if key in self:
                    return key, self.pop(key)
        raise KeyError("the cache is empty")

    def backup(self, path: str | bytes | os.PathLike[str] | os.PathLike[bytes]) -> None:
        """Copy the cache as it was at one instant to a new file, while others go on writing.

        The copy appears whole or not at all, and is on disk when this returns. If a file has that
        name, it raises FileExistsError.
        """
        self._backup(os.fsdecode(path))

    def items(self) -> ItemsView[str | bytes, Any]:
        """Return a view of the keys and values, oldest first."""
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        """Return a view of the values, oldest first."""
        return _Values(self)

    @overload
    def memoize(self, function: Callable[P, R], /) -> Memoized[P, R]: ...

    @overload
    def memoize(
        self,
        /,
        *,
        expire: float | None = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
    ) -> Decorator: ...

    def memoize(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        expire: float | None = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
    ) -> Any:
        """Decorate a function or coroutine function so that its results are cached.

        Of all the tasks, threads and processes that miss the same call, one runs it while the
        others wait. The decorated function's `cache_key(...)` gives the key of a call.

        expire: the seconds that a result is kept.
        name: stands for the function in keys. Change it to disown earlier results.
        key: is given a call's arguments, and returns what stands for them in its key.
        """
        # Imported here because asyncio and inspect take far longer to load than this package.
        from ._memoize import Decorator

        decorator = Decorator(self, expire, name, key)
        return decorator if function is None else decorator(function)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # A mapping compares by content, which here would read the whole file.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._path!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        settings = dict(self._settings)
        # What was not asked for is left out, since a subclass need not take every option.
        for name in ("capacity", "max_capacity", "residence", "allow_network_file_system"):
            if settings[name] is None or settings[name] is False:
                del settings[name]
        # A module cannot be pickled, so its name goes instead.
        if isinstance(settings["codec"], ModuleType):
            settings["codec"] = settings["codec"].__name__
        return _reopen, (type(self), self._path, settings)


def _reopen(cls: type[Cache], path: str, settings: dict[str, Any]) -> Cache:
    if isinstance(settings["codec"], str):
        settings = {**settings, "codec": importlib.import_module(settings["codec"])}
    return cls(path, **settings)


# The standard views look each key up again, which fails if another process has just removed it.
class _Items(ItemsView[str | bytes, Any]):
    _mapping: Cache

    def __iter__(self) -> Iterator[tuple[str | bytes, Any]]:
        return self._mapping._items()


class _Values(ValuesView[Any]):
    _mapping: Cache

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in self._mapping._items())

    def __contains__(self, wanted: object) -> bool:
        return any(value == wanted for value in self)
