"""Reading one of diskcache's databases, and the files beside it."""

from __future__ import annotations

import contextlib
import io
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from ringcache._native import rights_of
from ringcache._pickles import PicklePolicy, Rights
from ringcache.diskcache._constants import DBNAME, DEFAULT_SETTINGS


class Row(NamedTuple):
    rowid: int
    key: Any
    raw: int
    store_time: float | None
    expire_time: float | None
    tag: Any
    mode: int
    filename: str | None
    size: int | None
    value: Any


class TornDatabaseError(OSError):
    """SQLite cannot read it, or cannot read it to its end."""


class Database:
    """A copy of one of diskcache's databases. Even to read the original, SQLite might change it."""

    def __init__(
        self, directory: str, pickles: PicklePolicy, cleanup: contextlib.ExitStack
    ) -> None:
        import sqlite3

        self.directory, self.pickles = directory, pickles
        self.origins: list[tuple[str, Rights]] = []
        # Not in the cache's directory, where another user might swap it once it has been checked.
        with tempfile.TemporaryDirectory() as private:
            for name in (DBNAME, f"{DBNAME}-wal", f"{DBNAME}-journal"):
                with contextlib.suppress(FileNotFoundError), self.open(name) as file:
                    self.origins.append((file.name, rights_of(file.fileno())))
                    with open(os.path.join(private, name), "xb") as copy:
                        shutil.copyfileobj(file, copy)
            self.connection = sqlite3.connect(os.path.join(private, DBNAME))
            cleanup.callback(self.connection.close)
            # After this SQLite needs no file by its name, so a kill leaves no copy behind.
            with self._explained():
                self.connection.execute("PRAGMA journal_mode = MEMORY").fetchall()
                self.connection.execute("PRAGMA locking_mode = EXCLUSIVE").fetchall()

    def settings(self) -> dict[str, Any]:
        is_trusted = not any(self.pickles.distrust(rights) for _, rights in self.origins)
        return {
            name: value
            for name, value in self._select("Settings", "SELECT key, value FROM Settings")
            if (is_trusted if name.startswith("disk_") else name in DEFAULT_SETTINGS)
        }

    def rows(self) -> Iterator[Row]:
        """It goes on past a torn page, and raises the error for that only at the end."""
        last, skipped, failure = 0, 0, None
        while skipped < 1 << 62:
            query = f"SELECT {', '.join(Row._fields)} FROM Cache WHERE rowid > {last + skipped}"
            try:
                for row in map(Row._make, self._select("Cache", f"{query} ORDER BY rowid")):
                    last, skipped = row.rowid, 0
                    yield row
                break
            except TornDatabaseError as error:
                skipped, failure = skipped + 1 + skipped // 16, error
        if failure:
            raise failure

    def newest_keys(self, count: int) -> list[tuple[float, Any]]:
        """Each with the time at which it was stored."""
        query = "SELECT ifnull(store_time, 0), key FROM Cache WHERE key IS NOT NULL"
        return list(self._select("Cache", f"{query} ORDER BY store_time DESC LIMIT {count}"))

    def check_pickle(self) -> None:
        """Once it is in the new file, nothing would tell where a pickle came from."""
        for origin in self.origins:
            self.pickles.check_load(*origin)

    def open(self, name: str) -> io.BufferedReader:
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
            raise TornDatabaseError(
                f"cannot import {os.path.join(self.directory, DBNAME)}: {error}; "
                "to start with an empty cache, move that file away"
            ) from error
