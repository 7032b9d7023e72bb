"""The one entry in which a cache keeps what is about itself: settings, counts and its queues' ends.

Writers rewrite it now and then to keep it. But it can be evicted like any other entry, so nothing
may depend on it that cannot be found again.
"""

from __future__ import annotations

import contextlib
from typing import Any

from ringcache._native import Overtaken
from ringcache._records import Records
from ringcache._values import CborCodec

NAME = b"m"

_CODEC = CborCodec()


def read(records: Records) -> dict[str, Any]:
    with contextlib.suppress(Overtaken):
        if ledger := _read_once(records):
            return ledger
    # A `clear` takes it away for a moment, under the lock.
    with records.cache().transact():
        return _read_once(records)


def _read_once(records: Records) -> dict[str, Any]:
    reader = records.cache()._find(NAME, False)
    ledger = {} if reader is None else _CODEC.loads(reader.read_at(0, reader.size))
    if type(ledger) is not dict:
        raise ValueError(f"{records.path!r} is damaged, or another program wrote it")
    return ledger


def is_trusted(records: Records) -> bool:
    with records.cache().transact() as cache:
        reader = cache._find(NAME, False)
    return reader is not None and not records.pickles.distrust(*reader.origin())


def write(records: Records, ledger: dict[str, Any]) -> None:
    records.cache().set(NAME, _CODEC.dumps(ledger))


def update(records: Records, section: str, changes: dict[str, Any]) -> None:
    with records.cache().transact():
        ledger = read(records)
        ledger.setdefault(section, {}).update(changes)
        write(records, ledger)
