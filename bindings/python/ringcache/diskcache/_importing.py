"""Taking over the data that diskcache left in a directory.

The entries go to a file with another name, which gets the cache's name once it is whole and synced.
So the import has happened just if the cache's file exists. A lock on the directory keeps
racers out.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import struct
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from ringcache._locking import locked
from ringcache._native import TooLargeError, rights_of
from ringcache._pickles import PicklePolicy
from ringcache._protocols import CacheWarning
from ringcache._records import PICKLE
from ringcache._warning import warn
from ringcache.diskcache._constants import DBNAME, MODE_PICKLE, MODE_TEXT
from ringcache.diskcache._database import Database, Row, TornDatabaseError
from ringcache.diskcache._disk import Disk
from ringcache.diskcache._entries import Entries, Packed

Create = Callable[[str, dict[str, Any]], Entries]

_WORKSHOP = ".ringcache-import"
# So many of the latest writes tell how many shards were in use.
_WITNESSES = 200
_TORN = "what it could not read of these damaged databases"


def import_once(
    path: str, shards: int | None, disk: type[Disk], pickles: PicklePolicy, create: Create
) -> None:
    """Makes the cache at `path` from the data of a Cache or, with `shards`, of a FanoutCache.

    `create` makes a cache at a path, given the settings that diskcache had.
    """
    directory, name = os.path.split(path)
    if os.path.exists(path) or not (places := _places(directory, bool(shards))):
        return
    with locked(directory), contextlib.ExitStack() as cleanup:
        if os.path.exists(path):
            return
        workshop = os.path.join(directory, _WORKSHOP)
        shutil.rmtree(workshop, ignore_errors=True)
        os.mkdir(workshop, 0o700)
        cleanup.callback(shutil.rmtree, workshop, ignore_errors=True)
        job = Import(places, pickles, cleanup)
        settings = job.settings
        if shards:
            # Only diskcache's own hash tells which shard a key belongs in.
            shards = job.choose_shards(shards) if disk.hash is Disk.hash else shards
            if isinstance(settings.get("size_limit"), int | float):
                settings["size_limit"] *= shards
        entries = create(os.path.join(workshop, name), settings)
        job.copy_to(entries)
        with entries.records.cache() as cache:
            cache.sync()
        os.rename(os.path.join(workshop, name), path)
        descriptor = os.open(directory, os.O_RDONLY)
        cleanup.callback(os.close, descriptor)
        os.fsync(descriptor)
    for cause, (count, first) in job.left_out.items():
        warn(f"the import of {directory} left out {cause}: {count}, such as {first}", CacheWarning)


def _places(directory: str, is_fanout: bool) -> dict[int, str]:
    """The directories that have a database, each with the number of its shard."""
    names = filter(re.compile("[0-9]{3,}").fullmatch, os.listdir(directory))
    places = {int(it): os.path.join(directory, it) for it in names} if is_fanout else {0: directory}
    return {n: places[n] for n in sorted(places) if os.path.isfile(os.path.join(places[n], DBNAME))}


def _hash(key: bytes | str | int | float) -> int:
    """The number by which diskcache picks the shard of a key, as its database has that."""
    if isinstance(key, int):
        return key % 0xFFFFFFFF
    if isinstance(key, float):
        return zlib.adler32(struct.pack(">d", key))
    return zlib.adler32(key.encode() if isinstance(key, str) else key)


class Import:
    def __init__(
        self, places: dict[int, str], pickles: PicklePolicy, cleanup: contextlib.ExitStack
    ) -> None:
        self.most_shards = max(places) + 1
        # The numbers of shards whose entries count and, if they are two, when each key was stored.
        self.shards: set[int] = set()
        self.store_times: dict[object, float] = {}
        self.databases: dict[int, Database] = {}
        self.settings: dict[str, Any] = {}
        # For each cause, how many it has cost, and the first of them.
        self.left_out: dict[str, tuple[int, str]] = {}
        for number, place in places.items():
            with self._sparing_the_rest(
                place, is_last_hope=not self.databases and number == max(places)
            ):
                database = Database(place, pickles, cleanup)
                self.settings = self.settings or database.settings()
                self.databases[number] = database
            if len(places) > 1 and os.path.getsize(f"{place}/{DBNAME}") == 0:
                self._leave_out(_TORN, f"{place}/{DBNAME}")

    @contextlib.contextmanager
    def _sparing_the_rest(self, place: str, is_last_hope: bool = False) -> Iterator[None]:
        try:
            yield
        except TornDatabaseError:
            if is_last_hope:
                raise
            self._leave_out(_TORN, f"{place}/{DBNAME}")

    def _leave_out(self, cause: str, example: str) -> None:
        count, first = self.left_out.get(cause, (0, example))
        self.left_out[cause] = count + 1, first

    def choose_shards(self, given: int) -> int:
        """The number of shards that fits the latest writes, which may not be the `given` one."""
        writes: list[tuple[float, int, int]] = []
        for number, database in self.databases.items():
            with contextlib.suppress(TornDatabaseError):
                writes += [(at, _hash(key), number) for at, key in database.newest_keys(_WITNESSES)]
        writes = sorted(writes, reverse=True)[:_WITNESSES]

        def fitting_writes(shards: int) -> int:
            fits = [hashed % shards == number for _, hashed, number in writes]
            return [*fits, False].index(False)

        latest = max([given, *range(self.most_shards, 0, -1)], key=fitting_writes)
        self.shards = {given, latest}
        return latest

    def copy_to(self, entries: Entries) -> None:
        for number, database in self.databases.items():
            with self._sparing_the_rest(database.directory):
                for row in database.rows():
                    if cause := self._copy(entries, database, number, row):
                        self._leave_out(cause, f"{row.key!r:.80}")

    def _copy(self, entries: Entries, database: Database, shard: int, row: Row) -> str | None:
        """Gives the cause, if the entry is left out."""
        # The key NaN is stored as NULL, where diskcache never finds it.
        if row.key is None:
            return None
        if self.shards and all(_hash(row.key) % shards != shard for shards in self.shards):
            # They may since have been replaced or removed.
            return "entries from before a change of the number of shards"
        if len(self.shards) > 1:
            if self.store_times.get((row.raw, row.key), 0) > (store_time := row.store_time or 0):
                return None
            self.store_times[row.raw, row.key] = store_time
        expire = None if row.expire_time is None else row.expire_time - time.time()
        if expire is not None and expire <= 0:
            return None
        if not row.raw or row.mode == MODE_PICKLE:
            database.check_pickle()
        key = entries.records.any_key(row.key) if row.raw else _pickled_key(entries, row.key)
        try:
            with _packed(entries, database, row) as (form, payload, notes):
                tagged = notes if row.tag is None else {**notes, "tag": row.tag}
                entries.records.put(key, form, payload, expire, tagged)
        except (FileNotFoundError, EOFError, UnicodeDecodeError):
            return "entries whose files are missing or torn"
        except TooLargeError:
            if entries.records.cache().stats()["policy"] == "none":
                raise
            return "entries that are too large for `size_limit`"
        return None


@contextlib.contextmanager
def _packed(entries: Entries, database: Database, row: Row) -> Iterator[Packed]:
    if row.filename is None:
        yield entries.pack_stored(row.mode, None, row.value)
        return
    with database.open(row.filename) as file:
        # Another Disk may count the size in a way of its own.
        if type(entries.disk).store is Disk.store and os.fstat(file.fileno()).st_size < (
            row.size or 0
        ):
            raise EOFError
        if row.mode == MODE_PICKLE:
            database.pickles.check_load(file.name, rights_of(file.fileno()))
        if entries.is_stock and row.mode == MODE_PICKLE:
            yield entries.pack_stored(row.mode, None, file.read())
        elif entries.is_stock and row.mode == MODE_TEXT:
            yield entries.pack(file.read().decode(), False, None, None)
        else:
            yield entries.pack_file(row.mode, row.filename, file, row.value)


def _pickled_key(entries: Entries, pickled: bytes) -> bytes:
    """A key that diskcache pickled is stored another way here, so it must be loaded."""
    try:
        key = entries.disk.get(pickled, False)
    except Exception:
        # Its class is gone, or the Disk refuses it. It stays as it was.
        return PICKLE + pickled
    return entries.key(key)
