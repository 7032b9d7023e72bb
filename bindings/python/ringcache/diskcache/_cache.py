"""The calls on a cache's entries."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

from ringcache._pickles import UntrustedPickleError
from ringcache._records import Record, key_of, name_of
from ringcache.diskcache import _memoize, _queues
from ringcache.diskcache._base import Base, patiently
from ringcache.diskcache._constants import ENOVAL, UNKNOWN
from ringcache.diskcache._memoize import Function, Ignored


def with_extras(result: Any, record: Record | None, expire_time: bool, tag: bool) -> Any:
    if not (expire_time or tag):
        return result
    extras = [record and record.reader.expiry] if expire_time else []
    return result, *extras, *([record and record.notes.get("tag")] if tag else [])


class Cache(Base):
    """diskcache's `Cache`, in one file in `directory`. It also takes these options:

    allow_pickle: with False, what would need a pickle is refused, and none is loaded.
    trust_file: load pickles even if other users can write to the file.
    types: classes to store without pickle, as for `ringcache.Cache`.

    A write raises `Timeout` if another holds the cache for `timeout` seconds, unless it may
    `retry`. With `expire_time` or `tag`, a read gives a tuple of its result and those.
    """

    def set(
        self,
        key: Any,
        value: Any,
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> bool:
        """Store a value, or with `read` what a binary file holds, and return True."""
        return self._put(key, value, expire, read, tag, retry, True)

    def add(
        self,
        key: Any,
        value: Any,
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> bool:
        """Store a value unless the key has one, and return whether it was stored."""
        return self._put(key, value, expire, read, tag, retry, False)

    def _put(
        self, key: Any, value: Any, expire: Any, read: bool, tag: Any, retry: bool, replaces: bool
    ) -> bool:
        stored, put = self._entries.key(key), self._records.put
        form, payload, notes = self._entries.pack(value, read, key, tag)
        self._note_write(stored, payload)
        # A file can be read only once, so it must not be read again for another try.
        if (is_item := _queues.may_be_item(stored)) or (retry and not isinstance(payload, bytes)):
            with self.transact(retry):
                is_stored = put(stored, form, payload, expire, notes, replaces)
                if is_item:
                    _queues.include(self._records, stored)
                return is_stored
        return patiently(retry, put, stored, form, payload, expire, notes, replaces)

    def get(
        self,
        key: Any,
        default: Any = None,
        read: bool = False,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Return the key's value, or `default`. With `read`, large bytes come as an open file."""
        decode = functools.partial(self._entries.value, read=True) if read else self._entries.value
        is_use = bool(self.statistics) or self.eviction_policy != "least-recently-stored"
        stored = self._entries.key(key)
        value, record = self._records.read(stored, decode, is_use) or (default, None)
        if record is None and self.eviction_policy == "none":
            self._require_sound(name_of(stored))
        return with_extras(value, record, expire_time, tag) if expire_time or tag else value

    def _require_sound(self, name: bytes) -> None:
        """For a key that reads as missing, where that would be a loss."""
        if name in self._records.cache() and _queues.is_damaged(self._records, name):
            raise self._damage()

    def read(self, key: Any, retry: bool = False) -> Any:
        """Return the key's value as `get` does with `read`, or raise KeyError."""
        return _found(self.get(key, ENOVAL, read=True), key)

    def touch(self, key: Any, expire: float | None = None, retry: bool = False) -> bool:
        """Give the key a new expiry, and return whether it had a value."""
        return patiently(retry, self._records.cache().touch, self._name(key), expire)

    def incr(self, key: Any, delta: Any = 1, default: Any = 0, retry: bool = False) -> Any:
        """Add atomically. A missing key starts from `default`, or is a KeyError if that is None."""
        stored = self._entries.key(key)
        with self.transact(retry):
            if (record := self._records.find(stored)) is None and default is None:
                raise KeyError(key)
            total = (default if record is None else self._entries.value(record)) + delta
            tag = record and record.notes.get("tag")
            form, payload, notes = self._entries.pack(total, False, key, tag)
            self._note_write(stored, payload)
            self._records.put(stored, form, payload, None, notes, keeps_expiry=True)
        return total

    def decr(self, key: Any, delta: Any = 1, default: Any = 0, retry: bool = False) -> Any:
        """Subtract `delta`, as `incr` adds."""
        return self.incr(key, -delta, default, retry)

    def pop(
        self,
        key: Any,
        default: Any = None,
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Remove the key and return its value, or `default`."""
        name = self._name(key)
        with self.transact(retry):
            if (record := self._records.find(name)) is None:
                return with_extras(default, None, expire_time, tag)
            self._records.cache().delete(name)
            value = self._decode_for_later(record)
        return with_extras(value(), record, expire_time, tag)

    def _decode_for_later(self, record: Record) -> Callable[[], Any]:
        """Keeps an error until its entry's removal is committed, so that it is raised only once."""
        try:
            value = self._entries.value(record)
        except (UntrustedPickleError, MemoryError):
            # These are no fault of the entry's.
            raise
        except Exception as error:
            return functools.partial(_raise, error)
        return lambda: value

    def delete(self, key: Any, retry: bool = False) -> bool:
        """Remove the key, and return whether it had a value."""
        return patiently(retry, self._records.cache().delete, self._name(key))

    def push(
        self,
        value: Any,
        prefix: str | None = None,
        side: str = "back",
        expire: float | None = None,
        read: bool = False,
        tag: Any = None,
        retry: bool = False,
    ) -> str | int:
        """Add an item to the queue that `prefix` names, and return its key."""
        form, payload, notes = self._entries.pack(value, read, UNKNOWN, tag)
        with self.transact(retry), _queues.Queue(self._records, prefix, side) as queue:
            number = queue.lengthen()
            self._note_write(stored := queue.key(number), payload)
            self._records.put(stored, form, payload, expire, notes)
        return _queues.item_key(prefix, number)

    def pull(
        self,
        prefix: str | None = None,
        default: Any = (None, None),
        side: str = "front",
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Remove the item at one side of a queue, and return its key and value, or `default`."""
        item, record = self._outermost(prefix, side, retry, removes=True) or (default, None)
        return with_extras(item, record, expire_time, tag)

    def peek(
        self,
        prefix: str | None = None,
        default: Any = (None, None),
        side: str = "front",
        expire_time: bool = False,
        tag: bool = False,
        retry: bool = False,
    ) -> Any:
        """Return what `pull` would, and leave the item."""
        item, record = self._outermost(prefix, side, retry, removes=False) or (default, None)
        return with_extras(item, record, expire_time, tag)

    def _outermost(
        self, prefix: str | None, side: str, retry: bool, removes: bool, is_wanted: bool = True
    ) -> tuple[Any, Record] | None:
        with self.transact(retry), _queues.Queue(self._records, prefix, side) as queue:
            if (found := queue.outermost()) is None:
                return None
            number, record = found
            if removes:
                self._records.cache().delete(name_of(queue.key(number)))
                queue.shorten()
            if record is None:
                damage = self._damage()
            elif is_wanted:
                value = self._decode_for_later(record)
        if not is_wanted:
            return None
        if record is None:
            raise damage
        return (_queues.item_key(prefix, number), value()), record

    def peekitem(
        self, last: bool = True, expire_time: bool = False, tag: bool = False, retry: bool = False
    ) -> Any:
        """Return the key that was added last, or first, and its value."""
        while names := self._records.cache()._ordered(bool(last)):
            if found := self._records.read(names[0], self._entries.value, False):
                value, record = found
                item = self._entries.key_object(names[0], record), value
                return with_extras(item, record, expire_time, tag)
            self._require_sound(names[0])
        raise KeyError("dictionary is empty")

    def memoize(
        self,
        name: str | None = None,
        typed: bool = False,
        expire: float | None = None,
        tag: Any = None,
        ignore: Ignored = (),
    ) -> Callable[[Function], Function]:
        """Decorate a function so that its results are cached. It gets a `__cache_key__`."""

        def call(key: _memoize.Key, run: Callable[[], Any]) -> Any:
            if (result := self.get(key, ENOVAL, retry=True)) is ENOVAL:
                result = run()
                if expire is None or expire > 0:
                    self.set(key, result, expire, tag=tag, retry=True)
            return result

        return _memoize.decorator(name, typed, ignore, call)

    def iterkeys(self, reverse: bool = False) -> Iterator[Any]:
        """Iterate over the keys in sorted order: numbers, strings, bytes and then the rest."""
        names = self._records.cache()._ordered(None)
        yield from self._keys(sorted(names, key=self._rank, reverse=reverse))

    def _keys(self, names: Iterable[bytes]) -> Iterator[Any]:
        """Those that are still there."""
        for name in names:
            if (record := self._records.find(name)) is not None:
                yield self._entries.key_object(name, record)
            elif self.eviction_policy == "none":
                self._require_sound(name)

    def _rank(self, name: bytes) -> tuple[int, Any]:
        if (record := self._records.find(name)) is None:
            return 3, name
        key = key_of(name, record)
        if key.startswith(b"c"):
            number = self._records.decode(b"c", key[1:], record)
            if type(number) in (int, float):
                return 0, number
        return {b"s": 1, b"b": 2}.get(key[:1], 3), key

    def _name(self, key: Any) -> bytes:
        return name_of(self._entries.key(key))

    def __getitem__(self, key: Any) -> Any:
        return _found(self.get(key, ENOVAL), key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.set(key, value, retry=True)

    def __delitem__(self, key: Any, retry: bool = True) -> None:
        if not Cache.delete(self, key, retry):
            raise KeyError(key)

    def __contains__(self, key: Any) -> bool:
        return self._name(key) in self._records.cache()

    def __iter__(self) -> Iterator[Any]:
        return self._keys(self._records.cache()._ordered(None))

    def __reversed__(self) -> Iterator[Any]:
        return self._keys(reversed(self._records.cache()._ordered(None)))


def _raise(error: Exception) -> NoReturn:
    raise error


def _found(value: Any, key: Any) -> Any:
    if value is ENOVAL:
        raise KeyError(key)
    return value
