"""The stores under test, each driven as its own manual shows.

Every loop is written out, so that no store pays for a wrapper that its users would not have. None
of them syncs on a write, and all keep a finished write if the process is killed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import diskcache
import diskcache_rs
import lmdb

import ringcache
import ringcache.diskcache

# Each store gets its keys as the type that it takes.
Pairs = Sequence[tuple[Any, bytes]]


class WrongValue(Exception):
    """A get did not give what was set under this key."""


@dataclass(frozen=True)
class Store:
    set_each: Callable[[Pairs], None]
    get_each: Callable[[Pairs], None]


def _from_mapping(cache: Any) -> Store:
    def set_each(pairs: Pairs) -> None:
        for key, value in pairs:
            cache.set(key, value)

    def get_each(pairs: Pairs) -> None:
        for key, value in pairs:
            if cache.get(key) != value:
                raise WrongValue(key)

    return Store(set_each, get_each)


def _open_ringcache(directory: Path, size: int) -> Any:
    return ringcache.Cache(directory / "cache", capacity=size)


def _open_diskcache(directory: Path, size: int) -> Any:
    # Its defaults: a limit of 1 GiB, and a policy under which a get writes nothing.
    return diskcache.Cache(directory, size_limit=max(size, 1 << 30))


def _open_stand_in(directory: Path, size: int) -> Any:
    return ringcache.diskcache.Cache(directory, size_limit=max(size, 1 << 30))


def _open_diskcache_rs(directory: Path, size: int) -> Any:
    return diskcache_rs.Cache(directory, size_limit=max(size, 1 << 30), count_limit=1 << 24)


# Those that take any object, and can memoize.
CACHES: dict[str, Callable[[Path, int], Any]] = {
    "ringcache": _open_ringcache,
    "ringcache.diskcache": _open_stand_in,
    "diskcache": _open_diskcache,
    "diskcache-rs": _open_diskcache_rs,
}


@contextmanager
def _cache(name: str, directory: Path, size: int) -> Iterator[Store]:
    with CACHES[name](directory, size) as cache:
        yield _from_mapping(cache)


def _open_lmdb(directory: Path, size: int) -> Any:
    # Its fastest settings.
    return lmdb.open(str(directory), map_size=size, sync=False, metasync=False, writemap=True)


@contextmanager
def _lmdb(directory: Path, size: int) -> Iterator[Store]:
    """A transaction for each call, so that each is seen by, and sees, other processes."""
    with _open_lmdb(directory, size) as environment:

        def set_each(pairs: Pairs) -> None:
            for key, value in pairs:
                with environment.begin(write=True) as transaction:
                    transaction.put(key, value)

        def get_each(pairs: Pairs) -> None:
            for key, value in pairs:
                with environment.begin() as transaction:
                    if transaction.get(key) != value:
                        raise WrongValue(key)

        yield Store(set_each, get_each)


@contextmanager
def _lmdb_batched(directory: Path, size: int) -> Iterator[Store]:
    """One transaction for a whole pass. That is not sharing, but it is LMDB at its best."""
    with _open_lmdb(directory, size) as environment:

        def set_each(pairs: Pairs) -> None:
            with environment.begin(write=True) as transaction:
                for key, value in pairs:
                    transaction.put(key, value)

        def get_each(pairs: Pairs) -> None:
            with environment.begin() as transaction:
                for key, value in pairs:
                    if transaction.get(key) != value:
                        raise WrongValue(key)

        yield Store(set_each, get_each)


STORES: dict[str, Callable[[Path, int], AbstractContextManager[Store]]] = {
    **{name: partial(_cache, name) for name in CACHES},
    "py-lmdb": _lmdb,
    "py-lmdb, one transaction": _lmdb_batched,
}
