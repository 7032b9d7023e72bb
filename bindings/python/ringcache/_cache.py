"""The public class. Its hot methods are inherited from Rust, with no Python frame between."""

from __future__ import annotations

from types import EllipsisType
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from . import _arguments
from ._arguments import Duration, Path, Size
from ._entries import Entries
from ._native import NativeFile
from ._protocols import Codec, Policy
from ._transaction import Transaction
from ._values import Listed

if TYPE_CHECKING:
    from typing_extensions import Self


class Options(TypedDict, total=False):
    """The options of `Cache`, for the types of those that pass them on."""

    capacity: Size | None
    max_capacity: Size | None
    policy: Policy | None
    max_entries: Size | None
    reshape: Literal["named", "all", "never"]
    mode: int
    sparse: bool
    read_only: bool
    residence: Literal["memory", "disk"] | None
    allow_network_file_system: bool
    timeout: Duration | EllipsisType | None
    autosync: Duration | None
    autosync_writes: int | None
    types: Listed | None
    codec: Codec | None


# Python makes instances as the first base does, so `NativeFile` must come first.
class Cache(NativeFile, Entries):
    """A cache in one file, opened or else created. Threads and processes may share it.

    Keys are str, bytes, ints, and tuples of simple values. A value comes back as the type that
    went in, or is refused. A size is a number or a str such as "256M", and a duration is seconds
    or a timedelta.

    These are kept in the file. An existing cache takes those that are given, and keeps the rest:

    max_capacity: the cache starts small, and grows up to this many bytes. If no size is given, a
        new one grows up to 1 GiB.
    capacity: the bytes of a fixed cache. With `max_capacity` it is the size to start at.
    policy: what a full cache gives up: "lru", which is the default, "adaptive", "lfu", "gdsf",
        "fifo" or "none".
    max_entries: the most entries. By default there is no limit if the cache grows, and a fixed
        one takes an entry for every 128 bytes.
    reshape: with "never" an existing cache takes none of these, and with "all" those that are not
        given return to their defaults.

    These shape a new file only:

    mode: the file's permission bits.
    sparse: take disk space as it is needed.

    These belong to this object:

    read_only: never create or change the file.
    residence: "memory" or "disk", where the file's pages are expected to be. By default, on disk
        for a capacity of 1 GiB or more.
    allow_network_file_system: accept a file on NFS, sshfs or the like. That is safe only if one
        machine uses it.
    timeout: how long a call waits for a lock or for another's run of a memoized call, or None for
        no limit. By default that is 30 seconds for a lock, and ten minutes for a run.
    autosync: sync each write within this time, or with True before it returns.
    autosync_writes: sync whenever this many writes are unsynced.
    types: your own classes that values may hold, or a dict of them by the names to store.
    codec: stores every value but bytes, str and 64-bit int. With `pickle`, whoever can write to
        the file can run code in this process.
    """

    def __init__(
        self,
        path: Path,
        *,
        capacity: Size | None = None,
        max_capacity: Size | None = None,
        policy: Policy | None = None,
        max_entries: Size | None = None,
        reshape: Literal["named", "all", "never"] = "named",
        mode: int = 0o600,
        sparse: bool = False,
        read_only: bool = False,
        residence: Literal["memory", "disk"] | None = None,
        allow_network_file_system: bool = False,
        timeout: Duration | EllipsisType | None = ...,
        autosync: Duration | None = None,
        autosync_writes: int | None = None,
        types: Listed | None = None,
        codec: Codec | None = None,
    ) -> None:
        settings: dict[str, Any] = {
            "capacity": capacity,
            "max_capacity": max_capacity,
            "policy": policy,
            "max_entries": max_entries,
            "reshape": reshape,
            "mode": mode,
            "sparse": sparse,
            "read_only": read_only,
            "residence": residence,
            "allow_network_file_system": allow_network_file_system,
            "timeout": timeout,
            "autosync": autosync,
            "autosync_writes": autosync_writes,
            "types": types,
            "codec": codec,
        }
        self._open_with(path, settings)

    @staticmethod
    def _package_class() -> type[Cache]:
        return Cache

    def popitem(self) -> tuple[Any, Any]:
        """Remove the oldest entry and return its key and value, atomically."""
        with self.transact():
            for key in self:
                if key in self:
                    return key, self.pop(key)
        raise KeyError("the cache is empty")

    def transact(self) -> Transaction[Self]:
        """Return a context manager that makes the caller's use of the cache one transaction.

        Other writers wait until the block ends. Its writes then appear together, or not at all if
        it raised. Blocks may be nested. A block belongs to its thread, greenlet or task.
        """
        return Transaction(self)

    def resize(self, capacity: Size, max_entries: Size | None = None) -> None:
        """Change the size of the cache, for every process.

        For a cache that grows, `capacity` is the size that it keeps at least.
        """
        entries = _arguments.optional_size(max_entries, "max_entries")
        self._resize(_arguments.size(capacity, "capacity"), entries)

    def set_max_capacity(self, max_capacity: Size | None) -> None:
        """Change the capacity up to which the cache grows, for every process.

        None fixes it at its present size. If the entries do not fit, the policy picks which stay.
        """
        self._set_max_capacity(_arguments.optional_size(max_capacity, "max_capacity"))

    def backup(self, path: Path) -> None:
        """Copy the cache as it was at one instant to a new file, while others go on writing.

        The copy appears whole or not at all, and is on disk when this returns. If a file has that
        name, it raises FileExistsError.
        """
        absolute = _arguments.absolute(path)
        _arguments.make_parent(absolute)
        self._backup(absolute)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({vars(self).get('_path')!r})"
