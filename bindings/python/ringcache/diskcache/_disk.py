"""The classes that a program extends to choose how its keys and values are stored."""

from __future__ import annotations

import contextlib
import functools
import io
import json
import os
import pickle
import zlib
from collections.abc import Iterable
from typing import Any

from ringcache._records import Records, pickle_key
from ringcache.diskcache._constants import MODE_BINARY, MODE_PICKLE, MODE_RAW, MODE_TEXT, UNKNOWN

Stored = tuple[int, int, str | None, Any]


class Disk:
    """Turns keys and values into what the cache stores, and back.

    All that ringcache can store by itself passes through as raw, and only the rest is pickled. A
    subclass may write a file in `store`. The cache takes that in, and puts it back for `fetch`.
    """

    # A cache replaces this with its own, which knows its `types` and whether it may pickle.
    _records = Records("")

    def __init__(self, directory: str, min_file_size: int = 0, pickle_protocol: int = 0) -> None:
        self._directory = directory
        self.min_file_size, self.pickle_protocol = min_file_size, pickle_protocol

    def hash(self, key: Any) -> int:
        """A number of 32 bits that is the same in every process."""
        stored, _ = self.put(key)
        return zlib.crc32(self._records.any_key(plain(stored)))

    def put(self, key: Any) -> tuple[Any, bool]:
        """Return the key as it is stored, and whether that is raw and not a pickle."""
        if self._records.key(key):
            return key, True
        self._records.pickles.check_dump(key)
        return pickle_key(key, self.pickle_protocol), False

    def get(self, key: Any, raw: bool) -> Any:
        """The inverse of `put`."""
        return plain(key) if raw else pickle.loads(key)

    def store(self, value: Any, read: bool, key: Any = UNKNOWN) -> Stored:
        """Return a size, a mode, the name of a file if one was written, and what to store."""
        if is_stream(value, read):
            return 0, MODE_BINARY, None, value
        if self._records.encode(value):
            return 0, MODE_RAW, None, value
        self._records.pickles.check_dump(value)
        return 0, MODE_PICKLE, None, pickle.dumps(value, self.pickle_protocol)

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        """The inverse of `store`. With `read`, a binary file is returned open."""
        if mode not in (MODE_BINARY, MODE_TEXT, MODE_PICKLE):
            return plain(value)
        file = io.BytesIO(value) if filename is None else open(self._path(filename), "rb")  # noqa: SIM115
        if read and mode == MODE_BINARY:
            return file
        with file:
            if mode == MODE_PICKLE:
                return pickle.load(file)
            return file.read().decode() if mode == MODE_TEXT else file.read()

    def filename(self, key: Any = UNKNOWN, value: Any = UNKNOWN) -> tuple[str, str]:
        """Return a new name for a file, within the directory and in full."""
        path = self._path(name := new_filename())
        # Another process may remove the outer of its two directories, while that is empty.
        with contextlib.suppress(FileNotFoundError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return name, path

    def remove(self, file_path: str) -> None:
        """Remove a file if it is there, and the directories that it leaves empty."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path(file_path))
        with contextlib.suppress(OSError):
            os.removedirs(os.path.dirname(self._path(file_path)))

    def _write(
        self, full_path: str, iterator: Iterable[Any], mode: str, encoding: str | None = None
    ) -> int:
        """Write a file and return its length. Subclasses call it, though it is private."""
        os.makedirs(os.path.dirname(full_path), exist_ok=True)
        opener = functools.partial(os.open, mode=0o600)
        with open(full_path, mode, encoding=encoding, opener=opener) as file:
            return sum(map(file.write, iterator))

    def _path(self, filename: str) -> str:
        return os.path.join(self._directory, filename)


class JSONDisk(Disk):
    """Stores keys and values as compressed JSON."""

    def __init__(self, directory: str, compress_level: int = 1, **kwargs: Any) -> None:
        super().__init__(directory, **kwargs)
        self.compress_level = compress_level

    def put(self, key: Any) -> tuple[Any, bool]:
        return super().put(self._pack(key))

    def get(self, key: Any, raw: bool) -> Any:
        return self._unpack(super().get(key, raw))

    def store(self, value: Any, read: bool, key: Any = UNKNOWN) -> Stored:
        return super().store(value if read else self._pack(value), read, key)

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        fetched = super().fetch(mode, filename, value, read)
        return fetched if read else self._unpack(fetched)

    def _pack(self, value: Any) -> bytes:
        return zlib.compress(json.dumps(value).encode(), self.compress_level)

    def _unpack(self, data: bytes) -> Any:
        return json.loads(zlib.decompress(data))


def new_filename() -> str:
    """It has the form of diskcache's, which some subclasses insist on."""
    digits = os.urandom(16).hex()
    return os.path.join(digits[:2], digits[2:4], f"{digits[4:]}.val")


def is_stream(value: object, read: bool) -> bool:
    return read and not isinstance(value, str | bytes | int | float)


def plain(stored: Any) -> Any:
    """A subclass may wrap its bytes in `sqlite3.Binary`, which is a memoryview."""
    return bytes(stored) if isinstance(stored, memoryview) else stored
