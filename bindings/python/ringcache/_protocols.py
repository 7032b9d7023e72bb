"""The types that callers name in their own code."""

from __future__ import annotations

from collections.abc import Callable
from typing import (
    Any,
    Literal,
    NamedTuple,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypedDict,
    TypeVar,
)

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

Policy: TypeAlias = Literal["lru", "adaptive", "lfu", "gdsf", "fifo", "none"]


class CacheWarning(RuntimeWarning):
    """A memoized function gave its result, but the cache could not keep it for later runs."""


class Codec(Protocol):
    """Turns values into bytes and back. The `pickle` and `json` modules are both codecs."""

    def dumps(self, value: Any, /) -> bytes | str:
        """Return the value's encoding."""

    def loads(self, data: bytes, /) -> Any:
        """Return the value that `dumps` gave these bytes for."""


class CacheInfo(NamedTuple):
    """The calls of one memoized function in this process. A miss is one that ran the function."""

    hits: int
    misses: int


class Memoized(Protocol[P, R_co]):
    """A function whose results are cached."""

    __name__: str

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def cache_key(self, *args: P.args, **kwargs: P.kwargs) -> bytes:
        """Return the key under which this call's result is kept."""

    def cache_clear(self) -> None:
        """Remove all of the function's results, for every process. It walks the whole cache."""

    def cache_refresh(self, *args: P.args, **kwargs: P.kwargs) -> R_co:
        """Run the function now, store its result in place of the old one, and return it."""

    def cache_info(self) -> CacheInfo:
        """Return the function's hits and misses in this process, since the last `cache_clear`."""

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...

    # Loose, since a type checker cannot tell a method from a class method or a static one.
    def __get__(self, instance: object, owner: type, /) -> Memoized[..., R_co]: ...


class Decorator(Protocol):
    def __call__(self, function: Callable[P, R], /) -> Memoized[P, R]: ...


class Stats(TypedDict):
    """What `Cache.stats` returns."""

    policy: str
    entries: int
    max_entries: int
    capacity: int
    max_capacity: int
    growth_error: str | None
    live_bytes: int
    dead_bytes: int
    free_bytes: int
    dirty_bytes: int
    dirty_entries: int
    max_entry_bytes: int
    file_bytes: int
    index_slots: int
    index_load: float
    puts: int
    removals: int
    gets: int
    hits: int
    misses: int
    hit_ratio: float | None
    evicted_for_space: int
    evicted_for_entries: int
    evicted_on_request: int
    expired: int
    copied_bytes: int
    laps: int
    recoveries: int
    damaged_records: int


class Status(TypedDict):
    """What `Backed.status` returns."""

    capacity: int
    available_bytes: int
    dirty_bytes: int
    dirty_entries: int
    in_flight_entries: int
    last_error: str | None
