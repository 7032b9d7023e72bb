"""Opening a cache's directory, and the calls that concern all of it."""

from __future__ import annotations

import contextlib
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from ringcache._native import DamagedError, DeadlockError, TooLargeError, encode_key
from ringcache._records import Payload, Records
from ringcache._trouble import report
from ringcache.diskcache import _importing, _ledger, _settings
from ringcache.diskcache._constants import DEFAULT_SETTINGS, ENOVAL, METADATA, Timeout
from ringcache.diskcache._disk import Disk
from ringcache.diskcache._entries import Entries

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")
Directory = str | os.PathLike[str] | None

# However short a cache's timeout is, opening waits this long.
_SECONDS_TO_OPEN = 60
FANOUT_FILE = "fanout.ring"


def expanded(directory: str | os.PathLike[str]) -> str:
    return os.path.expandvars(os.path.expanduser(os.fsdecode(directory)))


def patiently(retry: bool, call: Callable[..., T], *args: Any) -> T:
    """Turns a wait that ran out into `Timeout`, or with `retry` waits again."""
    while True:
        try:
            return call(*args)
        except TimeoutError as error:
            # Any other is from the caller's own file or socket.
            if "raise `timeout`" not in str(error):
                raise
            if not retry:
                raise Timeout(str(error)) from None
        except TooLargeError as error:
            raise _in_our_terms(error) from None


def _in_our_terms(error: TooLargeError) -> TooLargeError:
    cause = str(error).rpartition("; ")[0]
    cure = "raise `size_limit`, which bounds a transaction, and is four times the largest entry"
    return TooLargeError(f"{cause}; {cure}")


class Base:
    """The base of `Cache`. Each setting is an attribute."""

    statistics: int
    tag_index: int
    eviction_policy: str
    size_limit: float
    cull_limit: int
    # Only a FanoutCache's has any. It has a file of its own, as it has databases of its own.
    _shards: int | None = None
    # The file has damage, or values that a clear within a transaction has left in it.
    _needs_repair = False

    def __init__(
        self,
        directory: Directory = None,
        timeout: float = 60,
        disk: type[Disk] = Disk,
        **settings: Any,
    ) -> None:
        if not (isinstance(disk, type) and issubclass(disk, Disk)):
            raise ValueError("disk must subclass diskcache.Disk, as ringcache.diskcache has it")
        own = {name: settings.pop(name) for name in _settings.OWN_OPTIONS if name in settings}
        _settings.check(settings)
        if directory is None:
            directory = tempfile.mkdtemp(prefix="diskcache-")
        self._directory = expanded(directory)
        self._timeout, self._own = timeout, own
        # What no file can hold, such as the list of what a Disk may unpickle.
        self._given = {name: value for name, value in settings.items() if name.startswith("disk_")}
        absolute = os.path.abspath(self._directory)
        if not os.path.isdir(absolute):
            os.makedirs(absolute, 0o755, exist_ok=True)

        def create(path: str, inherited: dict[str, Any]) -> Entries:
            chosen = {**inherited, **settings}
            shape = _settings.shape({**DEFAULT_SETTINGS, **chosen})
            # An existing file has settings of its own, to which `save` adds the chosen ones.
            patience = max(timeout, _SECONDS_TO_OPEN)
            records = Records(path, timeout=patience, reshape="never", **shape, **own)
            self._chosen = _settings.save(records, chosen)
            arguments = {k[5:]: v for k, v in self._chosen.items() if k.startswith("disk_")}
            return Entries(records, disk(self._directory, **arguments), absolute)

        path = os.path.join(absolute, FANOUT_FILE if self._shards else "cache.ring")
        _importing.import_once(path, self._shards, disk, Records("", **own).pickles, create)
        self._entries = patiently(False, create, path, {})
        self._due = [0]
        self._records, self._disk = self._entries.records, self._entries.disk
        vars(self).update(METADATA, **self._chosen)
        self._reopen()

    def _reopen(self) -> None:
        syncs = _settings.syncs_each_write(self._chosen)
        options = {"timeout": self._timeout, "autosync": syncs, **_settings.shape(self._chosen)}
        self._records.reopen(options)

    def _note_write(self, key: bytes, payload: Payload) -> None:
        """Keeps the ledger young, by rewriting it after every 64th of a cacheful."""
        self._due[0] -= len(key) + len(payload) + 64 if isinstance(payload, bytes) else 1 << 40
        if self._due[0] < 0:
            self._due[0] = self._records.options["max_capacity"] // 64
            with contextlib.suppress(TimeoutError):
                self._records.cache().touch(_ledger.NAME)

    def __setattr__(self, name: str, value: Any) -> None:
        # diskcache goes by an object's own attributes. Here only the file can.
        if name in _settings.SHAPING and "_records" in vars(self):
            self.reset(name, value)
        else:
            super().__setattr__(name, value)

    @property
    def _sql(self) -> Any:
        raise AttributeError("this program uses diskcache's SQL, which ringcache.diskcache lacks")

    _con = _sql_retry = _sql

    @property
    def directory(self) -> str:
        """The directory that the file is in."""
        return self._directory

    @property
    def timeout(self) -> float:
        """The seconds that a write waits for another."""
        return self._timeout

    @property
    def disk(self) -> Disk:
        """The `Disk` that keys and values pass through."""
        return self._disk

    @contextlib.contextmanager
    def transact(self, retry: bool = False) -> Iterator[None]:
        """Keep other writers out for a block, whose writes appear together or not at all."""
        try:
            with contextlib.ExitStack() as block:
                patiently(retry, block.enter_context, self._records.cache().transact())
                yield
        except TooLargeError as error:
            raise _in_our_terms(error) from None
        finally:
            if self._needs_repair:
                self._repair()

    def _repair(self) -> None:
        # It makes a new file, which only the outermost block can do.
        try:
            patiently(True, self._records.cache().repair)
        except DeadlockError:
            return
        except OSError as error:
            # The caller's writes are committed, so its call must not fail.
            report(self._records.path, "a repair, which `check(fix=True)` repeats, failed", error)
        self._needs_repair = False

    def _damage(self) -> DamagedError:
        """Has all damage dropped, since `len` counts it, and gives the error that says so."""
        count = max(len(self._records.cache().check()), 1)
        self._needs_repair = True
        self._repair()
        return DamagedError(
            f"{self._records.cache().path}: an item is damaged, and is lost; the other items can "
            f"be read (pieces of damage that were dropped: {count})"
        )

    def reset(self, key: str, value: Any = ENOVAL, update: bool = True) -> Any:
        """Change a setting, or without a value read it afresh. Return its value."""
        if value is ENOVAL:
            value = self._read_setting(key)
        elif update and key in ("hits", "misses"):
            with self.transact(retry=True):
                counts = {**_settings.counts(self._records), key: value}
                _settings.set_counts(self._records, counts, self._read_setting("statistics"))
        elif key in _settings.SHAPING or (update and key not in METADATA):
            _settings.check({key: value})
            patiently(True, _settings.save, self._records, {key: value})
            self._chosen[key] = value
            if key == "sqlite_synchronous":
                self._reopen()
        if key.startswith("disk_"):
            setattr(self.disk, key.removeprefix("disk_"), value)
        vars(self)[key] = value
        return value

    def _read_setting(self, key: str) -> Any:
        if key in ("hits", "misses"):
            return _settings.counts(self._records)[key]
        if key in ("count", "size"):
            return len(self) if key == "count" else self.volume()
        return {**self._chosen, **_settings.load(self._records)}[key]

    def stats(self, enable: bool = True, reset: bool = False) -> tuple[int, int]:
        """Return the hits and misses that were counted, and turn counting on or off."""
        counts = self.reset("hits"), self.reset("misses")
        for name in ("hits", "misses") if reset else ():
            self.reset(name, 0)
        self.reset("statistics", enable)
        return counts

    def create_tag_index(self) -> None:
        """Set `tag_index`. There is no such index: `evict` scans."""
        self.reset("tag_index", 1)

    def drop_tag_index(self) -> None:
        """Unset `tag_index`."""
        self.reset("tag_index", 0)

    def volume(self) -> int:
        """Return the bytes that the entries take, which is what `size_limit` limits."""
        return self._records.cache().stats()["live_bytes"]

    def check(self, fix: bool = False, retry: bool = False) -> list[warnings.WarningMessage]:
        """Return a warning for each piece of damage. With `fix`, drop what is damaged."""
        cache = self._records.cache()
        problems = cache.check()
        if problems and fix:
            patiently(retry, cache.repair)
        return [
            warnings.WarningMessage(UserWarning(it), UserWarning, __file__, 0) for it in problems
        ]

    def clear(self, retry: bool = False) -> int:
        """Remove every entry, and return how many there were."""
        count = len(self)
        was_wiped = patiently(retry, self._records.cache()._clear_but, _ledger.NAME)
        self._needs_repair = not was_wiped
        return count

    def expire(self, now: float | None = None, retry: bool = False) -> int:
        """Remove the entries that have expired, or will have at `now`, and count them."""
        cache, count = self._records.cache(), 0
        # A transaction cannot free them, but nothing can see them either.
        with contextlib.suppress(DeadlockError):
            count = patiently(retry, cache.purge_expired)
        if now is None:
            return count
        return count + self._remove_where(lambda it: (it.reader.expiry or now) < now, retry)

    def evict(self, tag: Any, retry: bool = False) -> int:
        """Remove the entries with this tag, and count them."""
        return self._remove_where(lambda it: tag is not None and it.notes.get("tag") == tag, retry)

    def cull(self, retry: bool = False) -> int:
        """Remove what has expired, and then the oldest until `size_limit` holds. Count them."""
        count, settings = self.expire(retry=retry), _settings.load(self._records)
        if settings["eviction_policy"] != "none":
            cache, limit = self._records.cache(), _settings.size_limit(settings)
            for name in cache:
                if self.volume() <= limit:
                    break
                if not encode_key(name).startswith(_ledger.NAME):
                    count += patiently(retry, cache.delete, name)
        return count

    def _remove_where(self, is_chosen: Callable[[Any], bool], retry: bool) -> int:
        def is_to_go(name: bytes) -> bool:
            record = self._records.find(name)
            return record is not None and is_chosen(record)

        cache, count = self._records.cache(), 0
        for name in filter(is_to_go, cache._ordered(None)):
            try:
                with self.transact(retry):
                    count += is_to_go(name) and cache.delete(name)
            except Timeout:
                raise Timeout(count) from None
        return count

    def close(self) -> None:
        """Let go of the file. The next call opens it again."""
        self._records.close()

    def __len__(self) -> int:
        cache = self._records.cache()
        while True:
            before = patiently(True, len, cache)
            own = _ledger.count_entries(self._records)
            count = patiently(True, len, cache)
            # The second look is slow, and is needed only while others write.
            if count == before or own == _ledger.count_entries(self._records):
                return max(count - own, 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> tuple[Any, ...]:
        return self.directory, self.timeout, type(self.disk), {**self._given, **self._own}

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        # diskcache's own pickles have no options.
        Base.__init__(self, *state[:3], **(state[3] if len(state) > 3 else {}))
