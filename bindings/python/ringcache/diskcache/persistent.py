"""A deque and an ordered mapping that last, and never evict."""

from __future__ import annotations

import itertools
import math
import operator
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from ringcache._records import Record
from ringcache.diskcache import _queues
from ringcache.diskcache._base import Directory
from ringcache.diskcache._cache import Cache
from ringcache.diskcache._constants import ENOVAL
from ringcache.diskcache._memoize import Function, Ignored

if TYPE_CHECKING:
    from typing_extensions import Self

__all__ = ["Deque", "Index"]


def _cache_of(state: Cache | Directory) -> Cache:
    """diskcache's own pickles have a directory where these have the cache, with its options."""
    return state if isinstance(state, Cache) else Cache(state, eviction_policy="none")


class _OnCache:
    _cache: Cache

    @property
    def cache(self) -> Cache:
        """The `Cache` that holds the items."""
        return self._cache

    @property
    def directory(self) -> str:
        """The directory that the file is in."""
        return self._cache.directory

    def transact(self) -> AbstractContextManager[None]:
        """Keep other writers out for a block, whose writes appear together or not at all."""
        return self._cache.transact(retry=True)

    def clear(self) -> None:
        """Remove every item."""
        self._cache.clear(retry=True)

    def __len__(self) -> int:
        return len(self._cache)


class Deque(_OnCache, Sequence[Any]):
    """A double-ended queue in a directory. For options, make a `Cache` and use `fromcache`."""

    def __init__(
        self, iterable: Iterable[Any] = (), directory: Directory = None, maxlen: float | None = None
    ) -> None:
        self.__setstate__((directory, maxlen))
        Deque.extend(self, iterable)

    @classmethod
    def fromcache(
        cls, cache: Cache, iterable: Iterable[Any] = (), maxlen: float | None = None
    ) -> Self:
        """Return a deque in this cache, with the items of `iterable` added."""
        self = cls.__new__(cls)
        self.__setstate__((cache, maxlen))
        Deque.extend(self, iterable)
        return self

    @property
    def maxlen(self) -> float:
        """The most items. Adding one beyond that drops one at the other end."""
        return self._maxlen

    @maxlen.setter
    def maxlen(self, value: float | None) -> None:
        self._maxlen = math.inf if value is None else value
        with self.transact():
            self._trim("front")

    def _push(self, value: Any, side: str) -> None:
        with self.transact():
            self._cache.push(value, side=side)
            self._trim("front" if side == "back" else "back")

    def _trim(self, side: str) -> None:
        for _ in range(0 if self._maxlen == math.inf else len(self) - int(self._maxlen)):
            self._cache._outermost(None, side, True, removes=True, is_wanted=False)

    def _end(self, call: Callable[..., Any], side: str, verb: str) -> Any:
        if (item := call(default=None, side=side, retry=True)) is None:
            raise IndexError(f"{verb} from an empty deque")
        return item[1]

    def append(self, value: Any) -> None:
        """Add an item at the back."""
        self._push(value, "back")

    def appendleft(self, value: Any) -> None:
        """Add an item at the front."""
        self._push(value, "front")

    def extend(self, iterable: Iterable[Any]) -> None:
        """Add each item at the back."""
        for value in iterable:
            self._push(value, "back")

    def extendleft(self, iterable: Iterable[Any]) -> None:
        """Add each item at the front, which reverses them."""
        for value in iterable:
            self._push(value, "front")

    def pop(self) -> Any:
        """Remove and return the item at the back, or raise IndexError."""
        return self._end(self._cache.pull, "back", "pop")

    def popleft(self) -> Any:
        """Remove and return the item at the front, or raise IndexError."""
        return self._end(self._cache.pull, "front", "pop")

    def peek(self) -> Any:
        """Return the item at the back, or raise IndexError."""
        return self._end(self._cache.peek, "back", "peek")

    def peekleft(self) -> Any:
        """Return the item at the front, or raise IndexError."""
        return self._end(self._cache.peek, "front", "peek")

    def copy(self) -> Self:
        """Return another object for the same deque, as diskcache does."""
        return self.fromcache(self._cache, maxlen=self._maxlen)

    def count(self, value: Any) -> int:
        return operator.countOf(self, value)

    def remove(self, value: Any) -> None:
        """Remove the first item that equals `value`, or raise ValueError."""
        with self.transact():
            for key, record in self._items():
                if self._cache._entries.value(record) == value:
                    self._remove(key)
                    return
        raise ValueError("deque.remove(value): value not in deque")

    def reverse(self) -> None:
        """Reverse the items in place, as one transaction."""
        with self.transact():
            for (key, _), value in list(zip(self._items(), reversed(self), strict=False)):
                self._replace(key, value)

    def rotate(self, steps: int = 1) -> None:
        """Move so many items from the back to the front, or the other way if negative."""
        if not isinstance(steps, int):
            raise TypeError(f"integer argument expected, got {type(steps).__name__}")
        source, target = ("back", "front") if steps >= 0 else ("front", "back")
        with self.transact():
            for _ in range(abs(steps) % max(len(self), 1)):
                self._cache.push(self._end(self._cache.pull, source, "pop"), side=target)

    def _numbers(self) -> Sequence[int]:
        with self.transact(), _queues.Queue(self._cache._records, None, "front") as queue:
            numbers = queue.numbers(len(self._cache))
        if queue.has_met_damage:
            raise self._cache._damage()
        return numbers

    def __len__(self) -> int:
        # A cache of the caller's may hold other entries too.
        return len(self._cache) if self._has_own_cache else len(self._numbers())

    def _items(self, numbers: Iterable[int] | None = None) -> Iterator[tuple[bytes, Record]]:
        records = self._cache._records
        for key in map(records.any_key, self._numbers() if numbers is None else numbers):
            if (record := records.find(key)) is not None:
                yield key, record
            elif _queues.is_damaged(records, key):
                raise self._cache._damage()

    def _item(self, index: int) -> tuple[bytes, Record]:
        """The caller is in a transaction."""
        numbers = self._numbers()
        if -len(numbers) <= operator.index(index) < len(numbers):
            for item in self._items([numbers[index]]):
                return item
        raise IndexError("deque index out of range")

    def _remove(self, key: bytes) -> None:
        with _queues.Queue(self._cache._records, None, "front") as queue:
            queue.remove(key)

    def _replace(self, key: bytes, value: Any) -> None:
        form, payload, notes = self._cache._entries.pack(value, False, None, None)
        self._cache._records.put(key, form, payload, None, notes)

    def __getitem__(self, index: Any) -> Any:
        with self.transact():
            return self._cache._entries.value(self._item(index)[1])

    def __setitem__(self, index: int, value: Any) -> None:
        with self.transact():
            self._replace(self._item(index)[0], value)

    def __delitem__(self, index: int) -> None:
        with self.transact():
            self._remove(self._item(index)[0])

    def _values(self, numbers: Iterable[int]) -> Iterator[Any]:
        records = self._cache._records
        for key in map(records.any_key, numbers):
            if found := records.read(key, self._cache._entries.value, False):
                yield found[0]
            elif _queues.is_damaged(records, key):
                raise self._cache._damage()

    def __iter__(self) -> Iterator[Any]:
        return self._values(self._numbers())

    def __reversed__(self) -> Iterator[Any]:
        return self._values(reversed(self._numbers()))

    def __iadd__(self, iterable: Iterable[Any]) -> Self:
        Deque.extend(self, iterable)
        return self

    def _compare(self, other: object, holds: Callable[[Any, Any], Any]) -> Any:
        """As lists are compared."""
        if not isinstance(other, Sequence):
            return NotImplemented
        differences = ((a, b) for a, b in zip(self, other, strict=False) if a != b)
        return holds(*next(differences, (len(self), len(other))))

    def __eq__(self, other: object) -> Any:
        return self._compare(other, operator.eq)

    def __lt__(self, other: object) -> Any:
        return self._compare(other, operator.lt)

    def __le__(self, other: object) -> Any:
        return self._compare(other, operator.le)

    def __gt__(self, other: object) -> Any:
        return self._compare(other, operator.gt)

    def __ge__(self, other: object) -> Any:
        return self._compare(other, operator.ge)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(directory={self.directory!r})"

    def __getstate__(self) -> tuple[Cache, float]:
        return self._cache, self._maxlen

    def __setstate__(self, state: tuple[Cache | Directory, float | None]) -> None:
        self._has_own_cache = not isinstance(state[0], Cache)
        self._cache, self._maxlen = _cache_of(state[0]), math.inf if state[1] is None else state[1]


class Index(_OnCache, MutableMapping[Any, Any]):
    """A mapping in a directory, which keeps its keys in the order in which they were added.

    The first argument may be the directory, and the rest are as for `dict`. For options, make a
    `Cache` and use `fromcache`.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        has_directory = bool(args) and isinstance(args[0], str | bytes | os.PathLike | None)
        self._cache = _cache_of(args[0] if has_directory else None)
        MutableMapping.update(self, *args[has_directory:], **kwargs)

    @classmethod
    def fromcache(cls, cache: Cache, /, *args: Any, **kwargs: Any) -> Self:
        """Return an index in this cache, updated with the other arguments as a dict is."""
        self = cls.__new__(cls)
        self._cache = cache
        MutableMapping.update(self, *args, **kwargs)
        return self

    def setdefault(self, key: Any, default: Any = None) -> Any:
        if (value := self._cache.get(key, ENOVAL)) is not ENOVAL:
            return value
        with self.transact():
            self._cache.add(key, default)
            return self._cache[key]

    def pop(self, key: Any, default: Any = ENOVAL) -> Any:
        if (value := self._cache.pop(key, default, retry=True)) is ENOVAL:
            raise KeyError(key)
        return value

    def peekitem(self, last: bool = True) -> Any:
        """Return the key that was added last, or first, and its value."""
        return self._cache.peekitem(last)

    def popitem(self, last: bool = True) -> Any:
        with self.transact():
            item = self._cache.peekitem(last)
            del self._cache[item[0]]
        return item

    def push(self, value: Any, prefix: str | None = None, side: str = "back") -> str | int:
        """Add an item to the queue that `prefix` names, and return its key."""
        return self._cache.push(value, prefix, side, retry=True)

    def pull(
        self, prefix: str | None = None, default: Any = (None, None), side: str = "front"
    ) -> Any:
        """Remove the item at one side of a queue, and return its key and value, or `default`."""
        return self._cache.pull(prefix, default, side, retry=True)

    def memoize(
        self, name: str | None = None, typed: bool = False, ignore: Ignored = ()
    ) -> Callable[[Function], Function]:
        """Decorate a function so that its results are kept for good."""
        return self._cache.memoize(name, typed, ignore=ignore)

    def __getitem__(self, key: Any) -> Any:
        return self._cache[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._cache[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._cache[key]

    def __contains__(self, key: object) -> bool:
        return key in self._cache

    def __iter__(self) -> Iterator[Any]:
        return iter(self._cache)

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self._cache)

    def __eq__(self, other: object) -> Any:
        """Order counts only against another ordered mapping."""
        if not isinstance(other, Mapping):
            return NotImplemented
        if isinstance(other, Index | OrderedDict):
            return all(a == b for a, b in itertools.zip_longest(self.items(), other.items()))
        return len(self) == len(other) and all(other.get(k, ENOVAL) == v for k, v in self.items())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.directory!r})"

    def __getstate__(self) -> tuple[Cache]:
        return (self._cache,)

    def __setstate__(self, state: tuple[Cache] | str) -> None:
        self._cache = _cache_of(state[0] if isinstance(state, tuple) else state)
