"""What the Django and cachelib backends share."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from . import _arguments
from ._cache import Cache
from ._flight import MISSING, Flight
from ._native import TooLargeError
from ._records import Records, name_of
from ._trouble import opened_afresh, report

T = TypeVar("T")

_TROUBLE = (OSError, TooLargeError)
# These keep one worker from a file that others may be serving from.
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_NOT_STORED = "a value was not stored"
_NOT_READ = "a value was taken for missing"


class Backend(Records):
    """It opens its file at once. The options are the whole truth, so a limit that is taken out of
    them is lifted.

    Trouble is logged and not raised, unless it leaves a value that the caller has outdated.
    """

    def __init__(self, path: _arguments.Path, options: dict[str, Any]) -> None:
        super().__init__(_arguments.absolute(path), **{"reshape": "all", **options})
        self.is_usable()

    def _open(self) -> Cache:
        # A cache that evicts nothing may hold the only copy of its entries.
        if self.options.get("policy") == "none" or self.options.get("read_only"):
            return super()._open()
        return opened_afresh(str(self.path), super()._open)

    def _attempt(self, call: Callable[[], T], otherwise: T) -> T:
        try:
            return call()
        except _TROUBLE as error:
            self._report(error, "a call was left out")
            return otherwise

    def _report(self, error: Exception, outcome: str) -> None:
        report(self.path, "nothing is cached" if self._cache is None else outcome, error)

    def is_usable(self) -> bool:
        return self._attempt(self.cache, None) is not None

    def name(self, key: object) -> bytes:
        return name_of(self.any_key(key))

    def load(self, key: object, default: Any) -> Any:
        stored = self.any_key(key)
        try:
            found = self.read(stored, self.value, True)
        # Unpickling can raise anything, as when a class has been renamed.
        except Exception as error:
            self._report(error, _NOT_READ)
            return default
        return default if found is None else found[0]

    def has(self, key: object) -> bool:
        name = self.name(key)
        return self._attempt(lambda: name in self.cache(), False)

    def change(self, names: list[bytes], call: Callable[[], T], if_absent: T) -> T:
        """Runs a call whose failure does no harm, unless one of these has a value."""
        try:
            return call()
        except _TROUBLE as error:
            if self._present(names):
                raise
            self._report(error, "a call was left out")
            return if_absent

    def touch(self, key: object, expire: float | None) -> bool:
        name = self.name(key)
        return self.change([name], lambda: self.cache().touch(name, expire), False)

    def add_if_possible(self, key: object, delta: Any, start: Any, expire: float | None) -> Any:
        """Gives the sum, or None if the key has no value and can be given none."""
        stored = self.any_key(key)
        return self.change(
            [name_of(stored)], lambda: self.add_to(stored, delta, start, expire), None
        )

    def store(
        self, key: object, value: object, expire: float | None, replaces: bool = True
    ) -> bool:
        return self._store(self.any_key(key), *self.encode_any(value), expire, replaces)

    def _store(
        self, key: bytes, form: bytes, payload: bytes, expire: float | None, replaces: bool = True
    ) -> bool:
        try:
            return self.put(key, form, payload, expire, replaces=replaces)
        except _TROUBLE as error:
            self._report(error, _NOT_STORED)
        if replaces:
            self._remove_outdated([name_of(key)])
        return False

    def store_all(self, pairs: Iterable[tuple[object, object]], expire: float | None) -> list[bool]:
        """Says of each whether it was stored."""
        # Encoded first, since pickling can be slow, or even query a database.
        encoded = [(self.any_key(key), *self.encode_any(value)) for key, value in pairs]
        try:
            with self.cache().transact():
                return [self._store(*entry, expire) for entry in encoded]
        except _TROUBLE as error:
            self._report(error, _NOT_STORED)
        self._remove_outdated([name_of(key) for key, _, _ in encoded])
        return [False] * len(encoded)

    def _remove_outdated(self, names: list[bytes]) -> None:
        for name in self._present(names):
            self.cache().delete(name)

    def _present(self, names: list[bytes]) -> list[bytes]:
        return list(filter(self.cache().__contains__, names)) if self._may_be_served() else []

    def _may_be_served(self) -> bool:
        try:
            self.cache()
        except OSError as error:
            if error.errno in _SHORTAGES or isinstance(error, TimeoutError):
                raise
            self._report(error, "nothing is cached")
            return False
        return True

    def remove_all(self, keys: Iterable[object]) -> int:
        """Removes them as one transaction, and counts those that had a value."""
        names = list(map(self.name, keys))

        def remove() -> int:
            if len(names) == 1:
                return self.cache().delete(names[0])
            with self.cache().transact() as cache:
                return sum(map(cache.delete, names))

        return self.change(names, remove, 0)

    def clear(self) -> None:
        if self._may_be_served():
            self.cache().clear()


class Fill(Flight):
    """Computes a value that a backend lacks, once for all who ask."""

    def __init__(self, backend: Backend, key: object, expire: float | None) -> None:
        self.backend, self.stored_key, self.expire = backend, backend.any_key(key), expire
        self.is_unreadable = False
        super().__init__(backend.cache(), name_of(self.stored_key))

    def poll(self) -> Any:
        if not self.native.poll():
            return MISSING
        self.is_unreadable = True
        found = self.backend.read(self.stored_key, self.backend.value, False)
        self.is_unreadable = False
        return found[0] if found else MISSING

    def until_stored(self, result: object) -> Iterator[float]:
        form, payload = self.backend.encode_any(result)
        record = self.backend.start_of(self.stored_key, form) + payload

        def land() -> bool:
            self.native.land(record, self.expire)
            return True

        if self.is_unreadable:
            self.backend._store(self.stored_key, form, payload, self.expire)
        return self.repeat(land)

    def on_trouble(self, error: Exception) -> None:
        self.backend._report(error, _NOT_READ if self.is_unreadable else _NOT_STORED)
