"""Running a memoized call that has missed, and keeping its result."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from .._flight import MISSING, Flight
from .._native import DeadlockError, Results, Watches
from .._opening import Opening
from .._protocols import CacheWarning
from .._values import ResultTypes
from .._warning import warn
from . import naming


@dataclass
class Loader:
    """What the calls of one function share."""

    cache: Opening
    function: Callable[..., Any]
    expire: float | None
    stale: float | None
    cache_if: Callable[[Any], object] | None
    has_warned: bool = False

    def __post_init__(self) -> None:
        cache = self.cache
        types = ResultTypes(cache._types, functools.partial(naming.innermost, self.function))
        self.results = Results(cache, types.codec(cache._settings["codec"]), self.stale)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is sent the function makes its own codec, and has its own counts."""
        return Loader, (self.cache, self.function, self.expire, self.stale, self.cache_if)

    def warn(self, cause: object) -> None:
        if not self.has_warned:
            self.has_warned = True
            name = getattr(self.function, "__qualname__", self.function)
            warn(f"a result of {name} was not cached: {cause}", CacheWarning)


class Call(Flight):
    """A cache's trouble is not the caller's, so whatever goes wrong only gives a warning."""

    def __init__(
        self, loader: Loader, key: bytes, inputs: Watches, is_refresh: bool = False
    ) -> None:
        super().__init__(loader.cache, key)
        self.loader, self.inputs = loader, inputs
        self.is_refresh, self.has_landed = is_refresh, False

    def poll(self) -> Any:
        return self.loader.results.poll(self.native, self.is_refresh, MISSING)

    def on_miss(self) -> None:
        if not self.is_refresh:
            self.loader.results.count_miss()

    def until_stored(self, result: object) -> Iterator[float]:
        is_wanted = self.loader.cache_if is None or self.loader.cache_if(result)
        # If a variable in the key has been assigned meanwhile, this may be the result for another.
        if self.native.is_claimed and is_wanted and self.inputs.hold():
            yield from self.repeat(functools.partial(self._land, result))
        if self.is_refresh and not self.has_landed:
            # The caller has said that the old result is out of date.
            self.cache.delete(self.key)

    def on_trouble(self, error: Exception) -> None:
        self.loader.warn(error)

    def on_needing_itself(self) -> None:
        raise DeadlockError(f"{self.cache.path}: a memoized function needs its own result")

    def _land(self, result: object) -> bool:
        try:
            self.has_landed = self.loader.results.land(self.native, result, self.loader.expire)
        except PermissionError:
            if not self.cache._settings["read_only"]:
                raise
        return True
