"""What the Django and cachelib backends share."""

from collections.abc import Iterable, Iterator
from typing import Any

from . import _arguments
from ._flight import MISSING, Flight
from ._records import Records, name_of


class Backend(Records):
    """It opens its file at once. The options are the whole truth, so a limit that is taken out of
    them is lifted."""

    def __init__(self, path: _arguments.Path, options: dict[str, Any]) -> None:
        super().__init__(path, **{"reshape": "all", **options})
        self.cache()

    def name(self, key: object) -> bytes:
        return name_of(self.any_key(key))

    def store(
        self, key: object, value: object, expire: float | None, replaces: bool = True
    ) -> bool:
        return self.put(self.any_key(key), *self.encode_any(value), expire, replaces=replaces)

    def store_all(self, pairs: Iterable[tuple[object, object]], expire: float | None) -> None:
        # Encoded first, since pickling can be slow, or even query a database.
        encoded = [(self.any_key(key), *self.encode_any(value)) for key, value in pairs]
        with self.cache().transact():
            for key, form, payload in encoded:
                self.put(key, form, payload, expire)

    def remove_all(self, keys: Iterable[object]) -> None:
        names = list(map(self.name, keys))
        with self.cache().transact() as cache:
            for name in names:
                cache.delete(name)


class Fill(Flight):
    """Computes a value that a backend lacks, once for all who ask. Errors are the caller's."""

    def __init__(self, backend: Backend, key: object, expire: float | None) -> None:
        self.backend, self.stored_key, self.expire = backend, backend.any_key(key), expire
        super().__init__(backend.cache(), name_of(self.stored_key))

    def poll(self) -> Any:
        found = self.native.poll() and self.backend.read(self.stored_key, self.backend.value, False)
        return found[0] if found else MISSING

    def until_stored(self, result: object) -> Iterator[float]:
        form, payload = self.backend.encode_any(result)
        record = self.backend.start_of(self.stored_key, form) + payload

        def land() -> bool:
            self.native.land(record, self.expire)
            return True

        return self.repeat(land)

    def on_trouble(self, error: Exception) -> None:
        raise error
