"""A cache's keys and values, as they pass through its Disk to its records."""

from __future__ import annotations

import io
import os
from typing import Any, NamedTuple

from ringcache._native import rights_of
from ringcache._records import BYTES, FILE, PICKLE, Payload, Record, Records, key_of
from ringcache.diskcache import _files
from ringcache.diskcache._constants import MODE_BINARY, MODE_PICKLE, MODE_RAW
from ringcache.diskcache._disk import Disk, is_stream, plain

_MODES = {PICKLE: MODE_PICKLE, FILE: MODE_BINARY}


class Packed(NamedTuple):
    form: bytes
    payload: Payload
    notes: dict[str, Any]


class Entries:
    """The stock Disk is not called, since what it would do is known."""

    def __init__(self, records: Records, disk: Disk, directory: str) -> None:
        self.records, self.disk, self.directory = records, disk, directory
        self.is_stock = type(disk) is Disk
        disk._records = records

    def key(self, key: Any) -> bytes:
        if self.is_stock:
            return self.records.any_key(key, self.disk.pickle_protocol)
        stored, is_raw = self.disk.put(key)
        if is_raw:
            return self.records.any_key(plain(stored))
        self.records.pickles.check_dump(key)
        return PICKLE + bytes(stored)

    def key_object(self, name: bytes, record: Record) -> Any:
        key = key_of(name, record)
        form, payload = key[:1], key[1:]
        if form == PICKLE:
            self.records.check_pickle(record)
            return self.disk.get(payload, False)
        return self.disk.get(self.records.decode(form, payload, record), True)

    def pack(self, value: Any, read: bool, key: Any, tag: Any) -> Packed:
        if not self.is_stock:
            _, mode, filename, stored = self.disk.store(value, read, key=key)
            packed = self.pack_stored(mode, filename, plain(stored))
            if filename is not None:
                self.disk.remove(filename)
        elif read and is_stream(value, read):
            packed = Packed(FILE, value.read, {})
        else:
            packed = Packed(*self.records.encode_any(value, self.disk.pickle_protocol), {})
        if tag is not None:
            packed.notes["tag"] = tag
        return packed

    def pack_stored(self, mode: int, filename: str | None, stored: Any) -> Packed:
        """Packs what a Disk's `store` gave."""
        if mode == MODE_PICKLE:
            self.records.pickles.check_dump(stored)
        if filename is not None:
            file = open(os.path.join(self.directory, filename), "rb")  # noqa: SIM115
            # Another user may have swapped or changed it.
            if mode == MODE_PICKLE:
                self.records.pickles.check_load(file.name, rights_of(file.fileno()))
            return self.pack_file(mode, filename, file, stored)
        if mode == MODE_BINARY and hasattr(stored, "read"):
            return Packed(FILE, stored.read, {})
        if mode == MODE_PICKLE:
            return Packed(PICKLE, bytes(stored), {})
        return Packed(*self.records.encode_any(stored), {} if mode == MODE_RAW else {"mode": mode})

    def pack_file(self, mode: int, name: str, file: io.BufferedReader, stored: Any) -> Packed:
        """The file is closed once it has been read."""

        def read(size: int) -> bytes:
            if file.closed or not (data := file.read(size)):
                file.close()
                return b""
            return data

        is_plain = mode == MODE_BINARY and stored is None
        notes = {} if is_plain else {"mode": mode, "value": stored}
        return Packed(FILE, read, notes if self.is_stock else {**notes, "name": os.fspath(name)})

    def value(self, record: Record, read: bool = False) -> Any:
        form = record.form
        if self.is_stock and "mode" not in record.notes:
            if not read or form not in (BYTES, FILE):
                return self.records.value(record)
            is_small = form == BYTES and record.reader.size - record.start < self.disk.min_file_size
            return record.payload() if is_small else _files.copied(record, self.directory)
        mode = record.notes.get("mode", _MODES.get(form, MODE_RAW))
        if mode == MODE_PICKLE:
            self.records.check_pickle(record)
        if form == FILE:
            with _files.laid_out(record, self.disk) as (disk, filename):
                return disk.fetch(mode, filename, record.notes.get("value"), read)
        stored = record.payload() if form == PICKLE else self.records.value(record)
        value = self.disk.fetch(mode, None, stored, read)
        is_large = type(value) is bytes and len(value) >= self.disk.min_file_size
        return io.BytesIO(value) if read and is_large else value
