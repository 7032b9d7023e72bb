"""A call that has missed, of which one runs for all who miss the same key.

The native half has the steps, and none of them waits. Here they are repeated, with a pause between
that suits the caller: a thread's, a greenlet's or a task's. So the function runs in its caller's
own frame, with no Rust beneath it and no thread beside it.
"""

from __future__ import annotations

import os
import time
import weakref
from collections.abc import Awaitable, Callable, Iterator
from contextvars import ContextVar
from typing import Any

from ._callers import event_loop, yielder
from ._native import DeadlockError, NativeFlight, Waiter, is_held_by_another
from ._opening import Opening

MISSING = object()
# A block in this thread that lasts longer may well be waiting for this very call.
_SECONDS_FOR_A_BLOCK = 1
# By name, since their libraries may not be imported. Any other exception is the function's failure.
_CANCELLATIONS = (
    "CancelledError",
    "Cancelled",
    "BaseExceptionGroup",
    "GreenletExit",
    "GeneratorExit",
    "KeyboardInterrupt",
)

# The flights whose functions the caller is inside, innermost first.
_enclosing: ContextVar[Flight | None] = ContextVar("ringcache_flight", default=None)
# A lock for each event loop, cache and key. One task polls, and the loop's others wait behind it.
_lines: weakref.WeakValueDictionary[tuple[object, int, bytes], Any] = weakref.WeakValueDictionary()


class Flight:
    """Each of its generators gives the pauses to make until that step is done."""

    def __init__(self, cache: Opening, key: bytes) -> None:
        self.cache, self.key, self.native = cache, key, NativeFlight(cache, key)
        self.outer, self.process, self.can_yield = _enclosing.get(), os.getpid(), True

    def poll(self) -> Any:
        """The key's value, or else `MISSING`, in which case the key may have been claimed."""
        raise NotImplementedError

    def until_stored(self, result: object) -> Iterator[float]:
        """Is given the function's result, whether or not the key is claimed."""
        raise NotImplementedError

    def on_trouble(self, error: Exception) -> None:
        """Hears why a step has failed. Unless this raises, the call goes on to the next."""
        raise NotImplementedError

    def on_miss(self) -> None:
        """The function is about to run."""

    def on_needing_itself(self) -> None:
        """The function has asked for its own key. Unless this raises, it runs once more."""

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        sleep = yielder()
        self.can_yield, sleep = sleep is not None, sleep or time.sleep
        with self:
            for pause in self._until_settled():
                sleep(pause)
            if self.found is not MISSING:
                return self.found
            self.on_miss()
            result = function(*args, **kwargs)
            for pause in self.until_stored(result):
                sleep(pause)
            return result

    async def run_async(
        self, function: Callable[..., Awaitable[Any]], /, *args: Any, **kwargs: Any
    ) -> Any:
        with self:
            pauses = self._until_settled()
            if (pause := next(pauses, None)) is not None:
                await self._wait_in_line(pause, pauses)
            if self.found is not MISSING:
                return self.found
            self.on_miss()
            result = await function(*args, **kwargs)
            for pause in self.until_stored(result):
                if (loop := event_loop()) is None:
                    time.sleep(pause)
                else:
                    await loop.library.sleep(pause)
            return result

    def __enter__(self) -> None:
        self.found: Any = MISSING
        _enclosing.set(self)

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.native.release(was_cancelled=kind is not None and kind.__name__ in _CANCELLATIONS)
        # The tasks that the function started keep this object, and should not keep the result.
        self.found = MISSING
        # An abandoned coroutine is closed in whatever context the garbage collector has.
        if _enclosing.get() is self:
            _enclosing.set(self.outer)

    def repeat(self, step: Callable[[], bool]) -> Iterator[float]:
        """Ends once `step` gives True, or has failed, or has waited too long for a lock."""
        waiter: Waiter | None = None
        while True:
            try:
                if step():
                    return
                waiter, pause = None, self.native.next_pause()
            except Exception as error:
                if not self._may_pass(error):
                    return self.on_trouble(error)
                waiter = waiter or Waiter(self._patience_for(error))
                if (left := waiter.next_pause()) is None:
                    return self.on_trouble(self._explained(error))
                pause = left
            yield pause

    def _may_pass(self, error: Exception) -> bool:
        if isinstance(error, DeadlockError):
            return self.can_yield and is_held_by_another()
        return isinstance(error, TimeoutError)

    def _patience_for(self, error: Exception) -> float | None:
        timeout = self.cache.timeout
        if isinstance(error, TimeoutError):
            return timeout
        return _SECONDS_FOR_A_BLOCK if timeout is None else min(timeout, _SECONDS_FOR_A_BLOCK)

    def _explained(self, error: Exception) -> Exception:
        if isinstance(error, TimeoutError):
            return TimeoutError(f"{self.cache.path}: `timeout` ran out in the wait for a lock")
        return DeadlockError("another task or greenlet of this thread is inside a transaction")

    def _until_settled(self) -> Iterator[float]:
        """Ends with a value, or with the function to be run: claimed, unless there was trouble."""
        for pause in self.repeat(self._is_settled):
            if self._is_inside_itself():
                return self.on_needing_itself()
            yield pause

    def _is_settled(self) -> bool:
        self.found = self.poll()
        return self.found is not MISSING or self.native.is_claimed

    async def _wait_in_line(self, first_pause: float, pauses: Iterator[float]) -> None:
        """Under an event loop that is not known there is no way to wait, so the function runs."""
        if (loop := event_loop()) is None:
            return
        line = _lines.setdefault((loop.token, id(self.cache), self.key), loop.library.Lock())
        is_first = not line.locked()
        async with line:
            if is_first:
                await loop.library.sleep(first_pause)
            for pause in pauses:
                await loop.library.sleep(pause)

    def _is_inside_itself(self) -> bool:
        outer, path = self.outer, self.cache.path
        while outer is not None:
            is_same = outer.key == self.key and outer.cache.path == path
            if is_same and outer.process == self.process and outer.native.is_claimed:
                return True
            outer = outer.outer
        return False
