"""What the Django and cachelib backends share."""

from collections.abc import Iterable
from typing import Any

from . import _arguments
from ._records import Records, name_of

DEFAULT_MAX_CAPACITY = 1 << 30


class Backend(Records):
    """It opens its file at once. A limit or policy that is given also changes an existing file."""

    def __init__(self, path: _arguments.Path, options: dict[str, Any]) -> None:
        grows = {} if "capacity" in options else {"max_capacity": DEFAULT_MAX_CAPACITY}
        super().__init__(path, **{**grows, **options})
        cache, limit = self.cache(), options.get("max_capacity")
        stats = cache.stats()
        if limit is not None and _arguments.size(limit, "max_capacity") != stats["max_capacity"]:
            cache.set_max_capacity(limit)
        if options.get("policy", stats["policy"]) != stats["policy"]:
            cache.set_policy(options["policy"])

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
