"""Taking over the data that diskcache left in a directory.

The entries go to a file with another name, which gets the cache's name once it is whole and synced.
So the import has happened just if the cache's file exists. A lock on the directory keeps
racers out.
"""

from __future__ import annotations

import contextlib
import io
import os
import shutil
import stat
import struct
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from ringcache._pickles import PicklePolicy
from ringcache._protocols import CacheWarning
from ringcache._records import PICKLE
from ringcache._warning import warn
from ringcache.diskcache._constants import (
    DBNAME,
    DEFAULT_SETTINGS,
    MODE_PICKLE,
    MODE_TEXT,
)
from ringcache.diskcache._disk import Disk
from ringcache.diskcache._entries import Entries, Packed
from ringcache.diskcache._locking import locked

Create = Callable[[str, dict[str, Any]], Entries]

_WORKSHOP = ".ringcache-import"
_ROWS = "SELECT key, raw, expire_time, tag, mode, filename, value FROM Cache ORDER BY rowid"


def import_once(path: str, shards: int | None, pickles: PicklePolicy, create: Create) -> None:
    """Makes the cache at `path` from the data of a Cache or, with `shards`, of a FanoutCache.

    `create` makes a cache at a path, given the settings that diskcache had.
    """
    directory, name = os.path.split(path)
    places = [f"{directory}/{n:03d}" for n in range(shards)] if shards else [directory]
    found = {n: it for n, it in enumerate(places) if os.path.isfile(os.path.join(it, DBNAME))}
    if os.path.exists(path) or not found:
        return
    with locked(directory) as descriptor, contextlib.ExitStack() as cleanup:
        if os.path.exists(path):
            return
        workshop = os.path.join(directory, _WORKSHOP)
        shutil.rmtree(workshop, ignore_errors=True)
        os.mkdir(workshop, 0o700)
        cleanup.callback(shutil.rmtree, workshop, ignore_errors=True)
        databases = {n: Database(place, pickles, cleanup) for n, place in found.items()}
        settings = databases[min(found)].settings()
        if shards and isinstance(settings.get("size_limit"), int | float):
            settings["size_limit"] *= shards
        entries = create(os.path.join(workshop, name), settings)
        for number, database in databases.items():
            database.copy_to(entries, number, shards or 1)
        with entries.records.cache() as cache:
            cache.sync()
        os.rename(os.path.join(workshop, name), path)
        os.fsync(descriptor)


def _hash(key: bytes | str | int | float) -> int:
    """The number by which diskcache picks the shard of a key, as its database has that."""
    if isinstance(key, int):
        return key % 0xFFFFFFFF
    if isinstance(key, float):
        return zlib.adler32(struct.pack(">d", key))
    return zlib.adler32(key.encode() if isinstance(key, str) else key)


class Database:
    """A copy of one of diskcache's databases. Even to read the original, SQLite might change it."""

    def __init__(
        self, directory: str, pickles: PicklePolicy, cleanup: contextlib.ExitStack
    ) -> None:
        import sqlite3

        self.directory, self.pickles = directory, pickles
        self.origins: list[tuple[str, int, int]] = []
        # Not in the cache's directory, where another user might swap it once it has been checked.
        with tempfile.TemporaryDirectory() as private:
            for name in (DBNAME, f"{DBNAME}-wal", f"{DBNAME}-journal"):
                with contextlib.suppress(FileNotFoundError), self._open(name) as file:
                    self.origins.append(_origin(file))
                    with open(os.path.join(private, name), "xb") as copy:
                        shutil.copyfileobj(file, copy)
            self.connection = sqlite3.connect(os.path.join(private, DBNAME))
            cleanup.callback(self.connection.close)
            # After this SQLite needs no file by its name, so a kill leaves no copy behind.
            with self._explained():
                self.connection.execute("PRAGMA journal_mode = MEMORY").fetchall()
                self.connection.execute("PRAGMA locking_mode = EXCLUSIVE").fetchall()

    def settings(self) -> dict[str, Any]:
        is_trusted = not any(self.pickles.distrust(*origin[1:]) for origin in self.origins)
        return {
            name: value
            for name, value in self._select("Settings", "SELECT key, value FROM Settings")
            if (is_trusted if name.startswith("disk_") else name in DEFAULT_SETTINGS)
        }

    def copy_to(self, entries: Entries, shard: int, shards: int) -> None:
        # What was stored under another number of shards may since have been replaced or removed.
        checks_shard = shards > 1 and type(entries.disk).hash is Disk.hash
        for key, raw, expire_time, tag, mode, filename, value in self._select("Cache", _ROWS):
            expire = None if expire_time is None else expire_time - time.time()
            if expire is not None and expire <= 0:
                continue
            if checks_shard and _hash(key) % shards != shard:
                continue
            if not raw or mode == MODE_PICKLE:
                # Once it is in the new file, nothing would tell where the pickle came from.
                for origin in self.origins:
                    self.pickles.check_load(*origin)
            # diskcache takes an entry whose file is gone for a miss.
            with (
                contextlib.suppress(FileNotFoundError),
                self._pack(entries, mode, filename, value) as (form, payload, notes),
            ):
                stored = entries.records.any_key(key) if raw else _pickled_key(entries, key)
                tagged = notes if tag is None else {**notes, "tag": tag}
                self._put(entries, stored, Packed(form, payload, tagged), expire)

    def _put(self, entries: Entries, key: bytes, value: Packed, expire: float | None) -> None:
        try:
            entries.records.put(key, value.form, value.payload, expire, value.notes)
        except ValueError as error:
            if entries.records.cache().stats()["policy"] == "none":
                raise
            cause = f"the entry {key[1:80]!r} of {self.directory} is too large for `size_limit`"
            warn(f"{cause}, and was not imported: {error}", CacheWarning)

    @contextlib.contextmanager
    def _pack(
        self, entries: Entries, mode: int, filename: str | None, value: Any
    ) -> Iterator[Packed]:
        if filename is None:
            yield entries.pack_stored(mode, None, value)
            return
        with self._open(filename) as file:
            if mode == MODE_PICKLE:
                self.pickles.check_load(*_origin(file))
            if entries.is_stock and mode == MODE_PICKLE:
                yield entries.pack_stored(mode, None, file.read())
            elif entries.is_stock and mode == MODE_TEXT:
                yield entries.pack(file.read().decode(), False, None, None)
            else:
                yield entries.pack_file(mode, file, value)

    def _open(self, name: str) -> io.BufferedReader:
        path, inside = os.path.join(self.directory, name), os.path.realpath(self.directory)
        if not os.path.realpath(path).startswith(inside + os.sep):
            raise ValueError(f"cannot import {self.directory}: {name!r} leads out of it")
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise ValueError(f"cannot import {self.directory}: {name!r} is no plain file")
        return open(path, "rb")

    def _select(self, table: str, query: str) -> Iterator[Any]:
        with self._explained():
            if self.connection.execute(f"PRAGMA table_info({table})").fetchall():
                yield from self.connection.execute(query)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self.connection.DatabaseError as error:
            raise OSError(
                f"cannot import {os.path.join(self.directory, DBNAME)}: {error}; "
                "to start with an empty cache, move that file away"
            ) from error


def _origin(file: io.BufferedReader) -> tuple[str, int, int]:
    status = os.fstat(file.fileno())
    return file.name, status.st_uid, status.st_mode


def _pickled_key(entries: Entries, pickled: bytes) -> bytes:
    """A key that diskcache pickled is stored another way here, so it must be loaded."""
    try:
        key = entries.disk.get(pickled, False)
    except Exception:
        # Its class is gone, or the Disk refuses it. It stays as it was.
        return PICKLE + pickled
    return entries.key(key)
