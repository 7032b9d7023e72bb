"""Queues, whose items are entries under consecutive numbers.

A page has the first and last number of every queue of its share that may have items, so work at the
ends takes constant time. The ledger says which pages there are. If one of them or the ledger is
gone, one scan of the keys finds the ends again.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from ringcache._records import Record, Records, key_of, name_of
from ringcache.diskcache import _ledger

MIDDLE = 500_000_000_000_000
# A key further from the middle than this was not pushed.
_REACH = 10**13
# After so many items in a row that have expired or gone, a scan is quicker.
_MOST_GAPS = 1000
_FEW_QUEUES = 8
_PREFIXED = re.compile(r"(.*)-([0-9]{15})", re.DOTALL)

# For each prefix, the first number, the last, and how many between them are known to be missing.
Ends = dict[str | None, list[int]]


def item_key(prefix: str | None, number: int) -> str | int:
    return number if prefix is None else f"{prefix}-{number:015d}"


class Queue:
    """One queue, within a transaction."""

    def __init__(self, records: Records, prefix: str | None, side: str) -> None:
        if side not in ("front", "back"):
            raise ValueError(f'`side` must be "front" or "back", not {side!r}')
        if not isinstance(prefix, str | None):
            raise TypeError(f"`prefix` must be a str or None, not {type(prefix).__name__}")
        self.records, self.prefix, self.page = records, prefix, _page_of(prefix)
        self.end, self.outwards = (0, -1) if side == "front" else (1, 1)
        self.ledger, self.has_met_damage = _ledger.read(records), False
        self.ends: Ends = self._read_page()
        self.stored = list(self.ends.get(prefix, ()))

    def _read_page(self) -> Ends:
        # Release 0.2.0 keeps all ends under "queues", and leaves the pages out of date.
        if "pages" not in self.ledger or "queues" in self.ledger:
            return self._scan()
        if not self.ledger["pages"] >> self.page & 1:
            return {}
        ends = _ledger.read_entry(self.records, _ledger.page_name(self.page))
        # A queue whose items have all expired is forgotten only by a scan.
        return self._scan() if ends is None or len(ends) > self.ledger["fullest page"] else ends

    def _scan(self) -> Ends:
        """Writes all pages afresh, and gives this queue's."""
        queues: dict[str | None, list[int]] = {}
        for prefix, number in _places(self.records):
            queues.setdefault(prefix, []).append(number)
        pages: dict[int, Ends] = {}
        for prefix, numbers in queues.items():
            pages.setdefault(_page_of(prefix), {})[prefix] = _ends_of(numbers)
        for page in range(_ledger.PAGES):
            if page in pages:
                _ledger.write(self.records, pages[page], _ledger.page_name(page))
            elif _ledger.page_name(page) in self.records.cache():
                self.records.cache().delete(_ledger.page_name(page))
        self.ledger.pop("queues", None)
        self.ledger["pages"] = sum(1 << page for page in pages)
        self.ledger["fullest page"] = 2 * max(map(len, pages.values()), default=0) + _FEW_QUEUES
        _ledger.write(self.records, self.ledger)
        return pages.get(self.page, {})

    def __enter__(self) -> Queue:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None and self.ends.get(self.prefix, []) != self.stored:
            _ledger.write(self.records, self.ends, _ledger.page_name(self.page))
            if not self.ledger["pages"] >> self.page & 1:
                self.ledger["pages"] |= 1 << self.page
                _ledger.write(self.records, self.ledger)

    def outermost(self) -> tuple[int, Record | None] | None:
        """The item at this side, with its number. A damaged one has no record."""
        while self.prefix in self.ends:
            for _ in range(_MOST_GAPS):
                if self.prefix not in self.ends:
                    return None
                number = self.ends[self.prefix][self.end]
                record = self.records.find(self.key(number))
                if record is not None or is_damaged(self.records, self.key(number)):
                    return number, record
                self.shorten()
            self.ends = self._scan()
            self.stored = list(self.ends.get(self.prefix, ()))
        return None

    def shorten(self) -> None:
        ends = self.ends[self.prefix]
        ends[self.end] -= self.outwards
        if ends[0] > ends[1]:
            del self.ends[self.prefix]

    def lengthen(self) -> int:
        """Returns the number for a new item."""
        found = self.outermost()
        number = MIDDLE if found is None else found[0] + self.outwards
        # The program may have stored something under that key by itself.
        while self._has(number):
            number += self.outwards
        self.ends.setdefault(self.prefix, [number, number, 0])[self.end] = number
        return number

    def numbers(self, count: int) -> Sequence[int]:
        """Those of all of its items. It scans unless they are `count` with no gaps."""
        first, last, gaps = self.ends.get(self.prefix, (1, 0, 0))
        span = range(first, last + 1)
        # The ends outlive a `clear`.
        if len(span) == count and not gaps:
            if not span:
                return span
            if self._has(first) and self._has(last):
                return span
        damage = _damage_met(self.records)
        numbers = [number for prefix, number in _places(self.records) if prefix == self.prefix]
        self.has_met_damage = _damage_met(self.records) > damage
        if numbers:
            self.ends[self.prefix] = _ends_of(numbers)
        return sorted(numbers)

    def remove(self, key: bytes) -> None:
        """Removes an item from anywhere."""
        self.records.cache().delete(name_of(key))
        if self.prefix in self.ends:
            self.ends[self.prefix][2] += 1

    def _has(self, number: int) -> bool:
        return name_of(self.key(number)) in self.records.cache()

    def key(self, number: int) -> bytes:
        return self.records.any_key(item_key(self.prefix, number))


def may_be_item(key: bytes) -> bool:
    """A quick test, which most keys fail."""
    return key[-16:-15] == b"-" or key[:2] == b"c\x1b"


def include(records: Records, key: bytes) -> None:
    """Tells a queue of an item that was stored under its key, as when a job is put back."""
    # Without pages, the first use of any queue scans.
    if (place := _place_of(records, key)) is None or "pages" not in _ledger.read(records):
        return
    prefix, number = place
    with Queue(records, prefix, "back") as queue:
        first, last, gaps = queue.ends.get(prefix, (number, number, 0))
        beyond = max(first - number, number - last, 1)
        queue.ends[prefix] = [min(first, number), max(last, number), gaps + beyond - 1]


def is_damaged(records: Records, key: bytes) -> bool:
    """Whether a key that reads as missing does so because its entry fails a checksum."""
    before = _damage_met(records)
    return records.find(key) is None and _damage_met(records) > before


def _damage_met(records: Records) -> int:
    return records.cache().stats()["damaged_records"]


def _page_of(prefix: str | None) -> int:
    return zlib.crc32((prefix or "").encode(errors="surrogatepass")) % _ledger.PAGES


def _ends_of(numbers: list[int]) -> list[int]:
    first, last = min(numbers), max(numbers)
    return [first, last, last - first + 1 - len(numbers)]


def _places(records: Records) -> Iterator[tuple[str | None, int]]:
    return filter(None, (_place_of(records, name) for name in records.cache()._ordered(None)))


def _place_of(records: Records, name: bytes) -> tuple[str | None, int] | None:
    """A key's prefix and number, if it is one that `push` could have made."""
    if name.startswith(b"h") and (record := records.find(name)):
        name = key_of(name, record)
    place: tuple[Any, int]
    # That is CBOR's integer of eight bytes.
    if name.startswith(b"c\x1b"):
        place = None, int.from_bytes(name[2:], "big")
    elif name.startswith(b"s") and (
        match := _PREFIXED.fullmatch(name[1:].decode(errors="surrogatepass"))
    ):
        place = match[1], int(match[2])
    else:
        return None
    return place if abs(place[1] - MIDDLE) < _REACH else None
