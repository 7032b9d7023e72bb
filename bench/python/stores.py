"""The stores under test, each driven as its own manual shows.

Every loop is written out, so that no store pays for a wrapper that its users would not have. None
of them syncs on a write, and all keep a finished write if the process is killed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import diskcache
import lmdb

import ringcache

Pairs = Sequence[tuple[bytes, bytes]]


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


@contextmanager
def _ringcache(directory: Path, size: int) -> Iterator[Store]:
    with ringcache.Cache(directory / "cache", capacity=size) as cache:
        yield _from_mapping(cache)


@contextmanager
def _diskcache(directory: Path, size: int) -> Iterator[Store]:
    # Its defaults: a limit of 1 GiB, and a policy under which a get writes nothing.
    with diskcache.Cache(directory, size_limit=max(size, 1 << 30)) as cache:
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
    "ringcache": _ringcache,
    "diskcache": _diskcache,
    "py-lmdb": _lmdb,
    "py-lmdb, one transaction": _lmdb_batched,
}
