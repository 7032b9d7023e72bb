"""A memoized call that has missed.

The native half has the steps, and none of them waits. Here they are repeated, with a pause between
that suits the caller: a thread's, a greenlet's or a task's. So the function runs in its caller's
own frame, with no Rust beneath it and no thread beside it.
"""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._callers import yielder
from .._native import DeadlockError, NativeFlight, Results, Watches, is_held_by_another, pause_after
from .._protocols import CacheWarning
from .._values import ResultTypes
from .._warning import warn
from . import naming

if TYPE_CHECKING:
    import asyncio

    from .._opening import Opening

Arguments = tuple[Any, ...]
Keywords = dict[str, Any]

_MISSING = object()
# A block in this thread that lasts longer may well be waiting for this very call.
_SECONDS_FOR_A_BLOCK = 1

# The flights whose functions the caller is inside, innermost first.
_enclosing: ContextVar[Flight | None] = ContextVar("ringcache_flight", default=None)
# What each event loop is loading, so that its other tasks wake at once and need not poll.
_landings: dict[tuple[object, str, bytes], asyncio.Event] = {}

os.register_at_fork(after_in_child=_landings.clear)


@dataclass
class Loader:
    """Runs one function's calls that miss."""

    cache: Opening
    function: Callable[..., Any]
    expire: float | None
    stale: float | None
    cache_if: Callable[[Any], object] | None
    has_warned: bool = False
    misses: int = 0

    def __post_init__(self) -> None:
        cache = self.cache
        types = ResultTypes(cache._types, functools.partial(naming.innermost, self.function))
        self.results = Results(cache, types.codec(cache._settings["codec"]), self.stale)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is sent the function makes its own codec, and has its own counts."""
        return Loader, (self.cache, self.function, self.expire, self.stale, self.cache_if)

    def load(
        self,
        key: bytes,
        inputs: Watches,
        args: Arguments,
        kwargs: Keywords,
        is_refresh: bool = False,
    ) -> Any:
        sleep = yielder()
        with Flight(self, key, inputs, is_refresh, can_yield=sleep is not None) as flight:
            for pause in flight.until_settled():
                (sleep or time.sleep)(pause)
            if flight.result is _MISSING:
                flight.result = self.function(*args, **kwargs)
                for pause in flight.until_stored():
                    (sleep or time.sleep)(pause)
            return flight.result

    async def load_async(
        self,
        key: bytes,
        inputs: Watches,
        args: Arguments,
        kwargs: Keywords,
        is_refresh: bool = False,
    ) -> Any:
        import asyncio

        with Flight(self, key, inputs, is_refresh, can_yield=True) as flight:
            place, ours = (asyncio.get_running_loop(), flight.cache.path, key), asyncio.Event()
            for pause in flight.until_settled():
                if (landing := _landings.get(place)) is None:
                    await asyncio.sleep(pause)
                else:
                    await _wait(landing, flight.time_left())
            if flight.result is _MISSING:
                try:
                    _landings.setdefault(place, ours)
                    flight.result = await self.function(*args, **kwargs)
                    for pause in flight.until_stored():
                        await asyncio.sleep(pause)
                finally:
                    if _landings.get(place) is ours:
                        del _landings[place]
                    ours.set()
            return flight.result

    def warn(self, cause: object) -> None:
        if not self.has_warned:
            self.has_warned = True
            name = getattr(self.function, "__qualname__", self.function)
            warn(f"a result of {name} was not cached: {cause}", CacheWarning)


async def _wait(event: asyncio.Event, seconds: float | None) -> None:
    import asyncio

    # Not `wait_for`, which before Python 3.12 can swallow a cancellation.
    waiter = asyncio.ensure_future(event.wait())
    try:
        await asyncio.wait([waiter], timeout=seconds)
    finally:
        waiter.cancel()


class Flight:
    """One call. Each of its generators gives the pauses to make until that step is done."""

    def __init__(
        self, loader: Loader, key: bytes, inputs: Watches, is_refresh: bool, can_yield: bool
    ) -> None:
        self.loader, self.key, self.inputs = loader, key, inputs
        self.is_refresh, self.can_yield, self.has_landed = is_refresh, can_yield, False
        self.cache = loader.cache
        self.native = NativeFlight(loader.results, key, is_refresh)
        self.result: Any = _MISSING
        self.outer = _enclosing.get()
        self.process, self.started = os.getpid(), time.monotonic()

    def __enter__(self) -> Flight:
        _enclosing.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self.native.release()
        # The tasks that the function started keep this object, and should not keep the result.
        self.result = _MISSING
        # An abandoned coroutine is closed in whatever context the garbage collector has.
        if _enclosing.get() is self:
            _enclosing.set(self.outer)

    def until_settled(self) -> Iterator[float]:
        """Ends with a result, or with the call to be run: claimed, unless there was trouble."""
        for pause in self._repeat(self._poll, "the caller that was computing it"):
            if self._is_inside_itself():
                raise DeadlockError(f"{self.cache.path}: a memoized function needs its own result")
            yield pause
        if self.result is _MISSING and not self.is_refresh:
            self.loader.misses += 1

    def until_stored(self) -> Iterator[float]:
        is_wanted = self.loader.cache_if is None or self.loader.cache_if(self.result)
        # If a variable in the key has been assigned meanwhile, this may be the result for another.
        if self.native.is_claimed and is_wanted and self.inputs.hold():
            self.started = time.monotonic()
            yield from self._repeat(self._land, "the holder of the writer lock")
        if self.is_refresh and not self.has_landed:
            # The caller has said that the old result is out of date.
            self.cache.delete(self.key)

    def time_left(self) -> float | None:
        timeout = self.cache.timeout
        return None if timeout is None else self.started + timeout - time.monotonic()

    def _poll(self) -> bool:
        self.result = self.native.poll(_MISSING)
        return self.result is not _MISSING or self.native.is_claimed

    def _land(self) -> bool:
        try:
            self.native.land(self.result, self.loader.expire)
            self.has_landed = True
        except PermissionError:
            if not self.cache._settings["read_only"]:
                raise
        return True

    def _repeat(self, step: Callable[[], bool], holder: str) -> Iterator[float]:
        """A cache's trouble is not the caller's, so whatever goes wrong only ends the step."""
        unblocked = time.monotonic()
        while True:
            cause = f"`timeout` ran out in the wait for {holder}"
            try:
                if step():
                    return
                unblocked = time.monotonic()
            except TimeoutError:
                cause = "`timeout` ran out in the wait for the writer lock"
            except Exception as error:
                if not (
                    isinstance(error, DeadlockError) and self.can_yield and is_held_by_another()
                ):
                    return self.loader.warn(error)
                cause = "another task or greenlet of this thread is inside a transaction"
                if time.monotonic() - unblocked > _SECONDS_FOR_A_BLOCK:
                    return self.loader.warn(cause)
            if (left := self.time_left()) is not None and left <= 0:
                return self.loader.warn(cause)
            yield pause_after(time.monotonic() - self.started)

    def _is_inside_itself(self) -> bool:
        outer, path = self.outer, self.cache.path
        while outer is not None:
            is_same = outer.key == self.key and outer.cache.path == path
            if is_same and outer.process == self.process and outer.native.is_claimed:
                return True
            outer = outer.outer
        return False
