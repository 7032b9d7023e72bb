"""Taking over the data that diskcache left in a directory.

The entries go to a file with another name, which gets the cache's name once it is whole and synced.
So the import has happened just if the cache's file exists. A lock on the directory keeps racers
out, and ends with a process that is killed.
"""

from __future__ import annotations

import contextlib
import fcntl
import io
import os
import re
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from typing import Any

from ringcache._pickles import PicklePolicy
from ringcache._records import PICKLE
from ringcache.diskcache._constants import (
    DBNAME,
    DEFAULT_SETTINGS,
    FILE_NAME,
    MODE_PICKLE,
    MODE_TEXT,
)
from ringcache.diskcache._entries import Entries, Packed

_WORKSHOP = ".ringcache-import"
_ROWS = "SELECT key, raw, expire_time, tag, mode, filename, value FROM Cache ORDER BY rowid"


def sources(directory: str) -> list[str]:
    """The directories of a Cache, and of a FanoutCache's shards, that are yet to be imported."""
    if os.path.exists(os.path.join(directory, FILE_NAME)):
        return []
    shards = sorted(name for name in os.listdir(directory) if re.fullmatch("[0-9]{3,}", name))
    candidates = [directory, *(os.path.join(directory, name) for name in shards)]
    return [it for it in candidates if os.path.isfile(os.path.join(it, DBNAME))]


def import_once(
    directory: str, pickles: PicklePolicy, create: Callable[[str, dict[str, Any]], Entries]
) -> None:
    """`create` makes a cache at a path, given the settings that diskcache had."""
    if not sources(directory):
        return
    with _locked(directory) as descriptor:
        if not (found := sources(directory)):
            return
        workshop = os.path.join(directory, _WORKSHOP)
        shutil.rmtree(workshop, ignore_errors=True)
        os.mkdir(workshop, 0o700)
        try:
            databases = [Database(it, f"{workshop}/{n}", pickles) for n, it in enumerate(found)]
            settings = databases[0].settings()
            if found != [directory] and isinstance(settings.get("size_limit"), int | float):
                settings["size_limit"] *= len(found)
            entries = create(os.path.join(workshop, FILE_NAME), settings)
            for database in databases:
                database.copy_to(entries)
            with entries.records.cache() as cache:
                cache.sync()
            os.rename(os.path.join(workshop, FILE_NAME), os.path.join(directory, FILE_NAME))
            os.fsync(descriptor)
        finally:
            shutil.rmtree(workshop, ignore_errors=True)


@contextlib.contextmanager
def _locked(directory: str) -> Iterator[int]:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield descriptor
    finally:
        # A child that was forked meanwhile would keep the lock after a plain close.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


class Database:
    """A copy of one of diskcache's databases. Even to read the original, SQLite might change it."""

    def __init__(self, directory: str, copy: str, pickles: PicklePolicy) -> None:
        self.directory, self.copy, self.pickles = directory, copy, pickles
        self.origins: list[tuple[str, int, int]] = []
        for suffix in ("", "-wal", "-journal"):
            with contextlib.suppress(FileNotFoundError), self._open(DBNAME + suffix) as file:
                self.origins.append(_origin(file))
                with open(copy + suffix, "xb") as target:
                    shutil.copyfileobj(file, target)

    def settings(self) -> dict[str, Any]:
        is_trusted = not any(self.pickles.distrust(*origin[1:]) for origin in self.origins)
        return {
            name: value
            for name, value in self._select("Settings", "SELECT key, value FROM Settings")
            if (is_trusted if name.startswith("disk_") else name in DEFAULT_SETTINGS)
        }

    def copy_to(self, entries: Entries) -> None:
        for key, raw, expire_time, tag, mode, filename, value in self._select("Cache", _ROWS):
            expire = None if expire_time is None else expire_time - time.time()
            if expire is not None and expire <= 0:
                continue
            if not raw or mode == MODE_PICKLE:
                # Once it is in the new file, nothing would tell where the pickle came from.
                for origin in self.origins:
                    self.pickles.check_load(*origin)
            # diskcache takes an entry whose file is gone for a miss.
            with contextlib.suppress(FileNotFoundError):
                form, payload, notes = self._pack(entries, mode, filename, value)
                stored = entries.records.any_key(key) if raw else _pickled_key(entries, key)
                tagged = notes if tag is None else {**notes, "tag": tag}
                entries.records.put(stored, form, payload, expire, tagged)

    def _pack(self, entries: Entries, mode: int, filename: str | None, value: Any) -> Packed:
        if filename is None:
            return entries.pack_stored(mode, None, value)
        with contextlib.ExitStack() as unless_kept:
            file = unless_kept.enter_context(self._open(filename))
            if mode == MODE_PICKLE:
                self.pickles.check_load(*_origin(file))
            if entries.is_stock and mode == MODE_PICKLE:
                return entries.pack_stored(mode, None, file.read())
            if entries.is_stock and mode == MODE_TEXT:
                return entries.pack(file.read().decode(), False, None, None)
            unless_kept.pop_all()
            return entries.pack_file(mode, file, value)

    def _open(self, name: str) -> io.BufferedReader:
        path, inside = os.path.join(self.directory, name), os.path.realpath(self.directory)
        if not os.path.realpath(path).startswith(inside + os.sep):
            raise ValueError(f"cannot import {self.directory}: {name!r} leads out of it")
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise ValueError(f"cannot import {self.directory}: {name!r} is no plain file")
        return open(path, "rb")

    def _select(self, table: str, query: str) -> Iterator[Any]:
        import sqlite3

        try:
            with contextlib.closing(sqlite3.connect(self.copy)) as connection:
                if connection.execute(f"PRAGMA table_info({table})").fetchall():
                    yield from connection.execute(query)
        except sqlite3.DatabaseError as error:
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
