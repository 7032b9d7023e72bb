"""Any objects under keys of any length, for the diskcache, Django and cachelib layers.

A key is stored as a letter and then its bytes: `s` a str, `b` bytes, `c` CBOR, `p` a pickle. If
that is long, the entry's key is `h` and its SHA-256. The code calls an entry's key its *name*.

A value is a letter, four bytes of length (little-endian), notes of that length and the payload. The
letter says what the payload is: `c` CBOR, `b` bytes, `p` a pickle, `f` the content of a file. The
notes are nothing, or a CBOR map that may have the `tag`, the long `key`, and the `mode`, `value`
and file's `name` that a diskcache Disk gave.
"""

from __future__ import annotations

import hashlib
import io
import os
import pickle
import threading
import weakref
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

from ._arguments import Duration, Path
from ._cache import Cache
from ._native import Overtaken, Reader, dump_cbor, load_cbor
from ._pickles import PicklePolicy
from ._reader import RawValue
from ._values import Listed, Types

CBOR, BYTES, PICKLE, FILE = b"c", b"b", b"p", b"f"
_TEXT, _HASHED = b"s", b"h"
_LONGEST_NAME = 1024
_PREFIX_LEN = 5
_FIRST_READ = 4096
_NO_NOTES = bytes(4)

T = TypeVar("T")
Payload = bytes | Callable[[int], bytes]

_publishing = threading.Lock()
os.register_at_fork(
    before=_publishing.acquire,
    after_in_parent=_publishing.release,
    after_in_child=_publishing.release,
)


class Record:
    """One stored value, not yet decoded. A large one is read when its payload is asked for.

    That raises `Overtaken` if writers have used its space again. In a transaction none can.
    """

    __slots__ = ("form", "notes", "reader", "small_payload", "start")

    def __init__(self, reader: Reader, types: Types) -> None:
        self.reader, first = reader, reader.read_at(0, _FIRST_READ)
        self.form, self.start = first[:1], _PREFIX_LEN
        self.notes: dict[str, Any] = {}
        if first[1:_PREFIX_LEN] != _NO_NOTES:
            length = int.from_bytes(first[1:_PREFIX_LEN], "little")
            self.notes = load_cbor(reader.read_at(_PREFIX_LEN, length), types.put_together)
            self.start += length
            if type(self.notes) is not dict:
                raise ValueError("the stored value is damaged, or another program wrote it")
        self.small_payload = first[self.start :] if len(first) < _FIRST_READ else None

    def payload(self) -> bytes:
        return self.small_payload or self.reader.read_at(self.start, self.reader.size)

    def open(self) -> BinaryIO:
        return io.BufferedReader(RawValue(self.reader, self.start))


class Records:
    """The file is opened on first use, and again after `close`."""

    def __init__(
        self,
        path: Path,
        *,
        allow_pickle: bool = True,
        trust_file: bool = False,
        types: Listed | None = None,
        **options: Any,
    ) -> None:
        self.path, self.options = path, options
        self.pickles = PicklePolicy(allow_pickle, trust_file)
        # Files have keys such as a `Timestamp` as pickles, and must go on finding them.
        self.types = Types(types, takes_frames=False)
        self._cache: Cache | None = None
        self._last: Callable[[], Cache | None] = lambda: None

    def cache(self) -> Cache:
        if (cache := self._cache) is None:
            if (opened := self._last()) is None:
                opened = self._open()
            # A transaction goes with its handle, so a `close` or a race must not bring in another.
            with _publishing:
                cache = opened if (last := self._last()) is None else last
                self._cache, self._last, self.path = cache, weakref.ref(cache), cache.path
        return cache

    def _open(self) -> Cache:
        return Cache(self.path, **self.options)

    def close(self) -> None:
        self._cache = None

    def reopen(self, options: dict[str, Any]) -> None:
        self.options.update(options)
        self._cache, self._last = None, lambda: None
        self.cache()

    def encode(self, value: object, is_key: bool = False) -> tuple[bytes, bytes] | None:
        """A form and a payload, or None if that would take a pickle."""
        if type(value) is bytes:
            return BYTES, value
        try:
            return CBOR, dump_cbor(value, self.types.take_apart, is_key)
        except (TypeError, ValueError):
            return None

    def encode_any(
        self, value: object, protocol: int = pickle.HIGHEST_PROTOCOL
    ) -> tuple[bytes, bytes]:
        if encoded := self.encode(value):
            return encoded
        self.pickles.check_dump(value)
        return PICKLE, pickle.dumps(value, protocol)

    def value(self, record: Record) -> Any:
        if record.small_payload is None and record.form == CBOR:
            return record.reader.load_cbor(record.start, self.types.put_together)
        return self.decode(record.form, record.payload(), record)

    def decode(self, form: bytes, payload: bytes, record: Record) -> Any:
        if form == CBOR:
            return load_cbor(payload, self.types.put_together)
        if form in (BYTES, FILE):
            return payload
        if form == _TEXT:
            return payload.decode(errors="surrogatepass")
        if form != PICKLE:
            raise ValueError("the stored value is damaged, or another program wrote it")
        self.check_pickle(record)
        return pickle.loads(payload)

    def check_pickle(self, record: Record) -> None:
        self.pickles.check_load(str(self.path), record.reader.rights())

    def key(self, key: object) -> bytes | None:
        """The key's bytes, or None if they would take a pickle."""
        if type(key) is str:
            return _TEXT + key.encode(errors="surrogatepass")
        encoded = self.encode(key, is_key=True)
        return b"".join(encoded) if encoded else None

    def any_key(self, key: object, protocol: int = pickle.HIGHEST_PROTOCOL) -> bytes:
        if encoded := self.key(key):
            return encoded
        self.pickles.check_dump(key)
        return PICKLE + pickle_key(key, protocol)

    def find(self, key: bytes, is_use: bool = False) -> Record | None:
        """With `is_use`, it counts as a get."""
        cache, name = self.cache(), name_of(key)
        while (reader := cache._find(name, is_use)) is not None:
            try:
                return Record(reader, self.types)
            except Overtaken:
                is_use = False
        return None

    def read(
        self, key: bytes, decode: Callable[[Record], T], is_use: bool
    ) -> tuple[T, Record] | None:
        while (record := self.find(key, is_use)) is not None:
            try:
                return decode(record), record
            except Overtaken:
                is_use = False
        return None

    def put(
        self,
        key: bytes,
        form: bytes,
        payload: Payload,
        expire: Duration | None,
        notes: dict[str, Any] | None = None,
        replaces: bool = True,
        keeps_expiry: bool = False,
    ) -> bool:
        start = self.start_of(key, form, notes)
        source = start + payload if isinstance(payload, bytes) else _chained(start, payload)
        return self.cache()._place(name_of(key), source, expire, replaces, keeps_expiry)

    def start_of(self, key: bytes, form: bytes, notes: dict[str, Any] | None = None) -> bytes:
        """What comes before a payload."""
        if len(key) > _LONGEST_NAME:
            notes = {**(notes or {}), "key": key}
        if not notes:
            return form + _NO_NOTES
        encoded = dump_cbor(notes, self.types.take_apart)
        return form + len(encoded).to_bytes(4, "little") + encoded

    def add_to(self, key: bytes, delta: Any, start: Any, expire: Duration | None) -> Any:
        """Adds atomically. A missing key starts from `start`, or is a KeyError if that is None."""
        with self.cache().transact():
            if (record := self.find(key)) is not None:
                start = self.value(record)
            elif start is None:
                raise KeyError(key)
            total = start + delta
            self.put(key, *self.encode_any(total), expire, keeps_expiry=True)
        return total


def name_of(key: bytes) -> bytes:
    return key if len(key) <= _LONGEST_NAME else _HASHED + hashlib.sha256(key).digest()


def key_of(name: bytes, record: Record) -> bytes:
    key: bytes = record.notes["key"] if name.startswith(_HASHED) else name
    return key


def pickle_key(key: object, protocol: int) -> bytes:
    """Without the memo, which would make two equal keys differ by the objects that they share."""
    file = io.BytesIO()
    pickler = pickle.Pickler(file, protocol)
    pickler.fast = True
    try:
        pickler.dump(key)
    except (ValueError, RecursionError):
        # It holds itself.
        return pickle.dumps(key, protocol)
    return file.getvalue()


def _chained(start: bytes, read: Callable[[int], bytes]) -> Callable[[int], bytes]:
    first = io.BytesIO(start)
    return lambda size: first.read(size) or read(size)
