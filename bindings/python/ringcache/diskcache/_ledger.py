"""The entries in which a cache keeps what is about itself.

The ledger has its settings and counts, and writers rewrite it now and then to keep it. Pages have
the ends of its queues. Each can be evicted like any other entry, so nothing may depend on one that
cannot be found again.
"""

from __future__ import annotations

import contextlib
from typing import Any

from ringcache._native import Overtaken
from ringcache._records import Records
from ringcache._values import CborCodec

NAME = b"m"
# With more, a queue among thousands is quicker, and `len`, which looks for each, is slower.
PAGES = 128

_CODEC = CborCodec()


def read(records: Records) -> dict[str, Any]:
    with contextlib.suppress(Overtaken):
        if ledger := _read_once(records):
            return ledger
    # A `clear` takes it away for a moment, under the lock.
    with records.cache().transact():
        return _read_once(records)


def _read_once(records: Records) -> dict[str, Any]:
    return read_entry(records, NAME) or {}


def page_name(number: int) -> bytes:
    return NAME + bytes([number])


def read_entry(records: Records, name: bytes) -> dict[Any, Any] | None:
    if (reader := records.cache()._find(name, False)) is None:
        return None
    if type(content := _CODEC.loads(reader.read_at(0, reader.size))) is not dict:
        raise ValueError(f"{records.path!r} is damaged, or another program wrote it")
    return content


def count_entries(records: Records) -> int:
    cache = records.cache()
    return (NAME in cache) + cache._count_range(NAME, PAGES)


def is_trusted(records: Records) -> bool:
    with records.cache().transact() as cache:
        reader = cache._find(NAME, False)
    return reader is not None and not records.pickles.distrust(reader.rights())


def write(records: Records, content: dict[Any, Any], name: bytes = NAME) -> None:
    records.cache().set(name, _CODEC.dumps(content))


def update(records: Records, section: str, changes: dict[str, Any]) -> None:
    with records.cache().transact():
        ledger = read(records)
        ledger.setdefault(section, {}).update(changes)
        write(records, ledger)
