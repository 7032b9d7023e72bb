"""What the Django and cachelib backends share."""

from collections.abc import Iterable
from typing import Any

from . import _arguments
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
