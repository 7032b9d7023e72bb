from __future__ import annotations

import io
from typing import Any

from ._native import Reader


class RawValue(io.RawIOBase):
    """One value, from `start` on, as a file that can be read and sought."""

    name = "<a value in a cache>"

    def __init__(self, reader: Reader, start: int = 0) -> None:
        self._reader: Reader | None = reader
        self._start, self._size = start, reader.size - start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any, /) -> int:
        view = memoryview(buffer).cast("B")
        data = self._take(len(view))
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._size)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        if whence not in origins or origins[whence] + offset < 0:
            raise ValueError("cannot seek there")
        self._position = origins[whence] + offset
        return self._position

    def close(self) -> None:
        self._reader = None
        super().close()

    def _take(self, most: int) -> bytes:
        data = self._open().read_at(self._start + self._position, most)
        self._position += len(data)
        return data

    def _open(self) -> Reader:
        if self._reader is None:
            raise ValueError("the reader is closed")
        return self._reader
