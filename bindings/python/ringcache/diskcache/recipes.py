"""Locks, limits and averages that processes share through a cache.

Each keeps its state in one entry, in the form that diskcache gives it. So use a cache that never
evicts, or a held lock may be forgotten.
"""

from __future__ import annotations

import functools
import os
import random
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from ringcache.diskcache import _memoize
from ringcache.diskcache._constants import ENOVAL
from ringcache.diskcache._memoize import Function, Ignored, full_name

__all__ = [
    "Averager",
    "BoundedSemaphore",
    "Lock",
    "RLock",
    "barrier",
    "memoize_stampede",
    "throttle",
]

_PAUSE = 0.001


class _Shared:
    """One entry of a `Cache` or `FanoutCache`."""

    def __init__(self, cache: Any, key: Any, expire: float | None = None, tag: Any = None) -> None:
        self._cache, self._key, self._expire, self._tag = cache, key, expire, tag

    def _change(self, default: Any, change: Callable[[Any], Any]) -> bool:
        """Replaces the state atomically, unless `change` gives None. Says whether it did."""
        with self._cache.transact(retry=True):
            state = change(self._cache.get(self._key, default=default))
            if state is not None:
                self._cache.set(self._key, state, expire=self._expire, tag=self._tag)
        return state is not None


class _Held(_Shared):
    def _try_acquire(self) -> bool:
        raise NotImplementedError

    def release(self) -> None:
        raise NotImplementedError

    def acquire(self) -> None:
        """Wait until it can be had, and take it."""
        while not self._try_acquire():
            time.sleep(_PAUSE)

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exc_info: object) -> None:
        self.release()


class Averager(_Shared):
    """A running mean."""

    def add(self, value: float) -> None:
        """Count one more value in the average."""
        self._change((0.0, 0), lambda state: (state[0] + value, state[1] + 1))

    def get(self) -> float | None:
        """Return the mean, or None if nothing was added."""
        return self._mean(self._cache.get(self._key))

    def pop(self) -> float | None:
        """Return the mean, and start afresh."""
        return self._mean(self._cache.pop(self._key, retry=True))

    @staticmethod
    def _mean(state: tuple[float, int] | None) -> float | None:
        return state[0] / state[1] if state else None


class Lock(_Held):
    """A lock that anyone may release. If its holder dies, only `expire` ends it."""

    def _try_acquire(self) -> bool:
        return bool(
            self._cache.add(self._key, None, expire=self._expire, tag=self._tag, retry=True)
        )

    def release(self) -> None:
        """Free the lock, whoever holds it."""
        self._cache.delete(self._key, retry=True)

    def locked(self) -> bool:
        """Return whether anyone holds the lock."""
        return self._key in self._cache


class RLock(_Held):
    """A lock that the thread which holds it may take again."""

    def _step(self, step: int) -> bool:
        caller = f"{os.getpid()}-{threading.get_ident()}"

        def change(state: tuple[str | None, int]) -> tuple[str, int] | None:
            holder, depth = state
            may = holder == caller if depth else step > 0
            return (caller, depth + step) if may else None

        return self._change((None, 0), change)

    def _try_acquire(self) -> bool:
        return self._step(1)

    def release(self) -> None:
        """Undo one `acquire` of this thread."""
        if not self._step(-1):
            raise AssertionError("cannot release un-acquired lock")


class BoundedSemaphore(_Held):
    """Lets `value` holders in at once."""

    def __init__(
        self, cache: Any, key: Any, value: int = 1, expire: float | None = None, tag: Any = None
    ) -> None:
        super().__init__(cache, key, expire, tag)
        self._value = value

    def _try_acquire(self) -> bool:
        return self._change(self._value, lambda free: free - 1 if free > 0 else None)

    def release(self) -> None:
        """Give a place back."""
        if not self._change(self._value, lambda free: free + 1 if free < self._value else None):
            raise AssertionError("cannot release un-acquired semaphore")


def throttle(
    cache: Any,
    count: int,
    seconds: float,
    name: Any = None,
    expire: float | None = None,
    tag: Any = None,
    time_func: Callable[[], float] = time.time,
    sleep_func: Callable[[float], object] = time.sleep,
) -> Callable[[Function], Function]:
    """Decorate a function so that its callers wait, to make at most `count` calls in `seconds`."""
    rate = count / seconds

    def decorate(function: Function) -> Function:
        bucket = _Shared(cache, full_name(function) if name is None else name, expire, tag)
        bucket._change(None, lambda _: (time_func(), count))

        def wait_for_token() -> float:
            """Takes a token, or returns how long it will be until there is one."""
            delay = 0.0

            def take(state: tuple[float, float] | None) -> tuple[float, float] | None:
                nonlocal delay
                now = time_func()
                tokens = count if state is None else state[1] + (now - state[0]) * rate
                if tokens < 1 and tokens <= count:
                    delay = (1 - tokens) / rate
                return None if delay else (now, min(tokens, count) - 1)

            bucket._change(None, take)
            return delay

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            while delay := wait_for_token():
                sleep_func(delay)
            return function(*args, **kwargs)

        return wrapper

    return decorate


def barrier(
    cache: Any,
    lock_factory: Callable[..., AbstractContextManager[Any]],
    name: Any = None,
    expire: float | None = None,
    tag: Any = None,
) -> Callable[[Function], Function]:
    """Decorate a function so that it runs under a `Lock`, an `RLock` or a `BoundedSemaphore`."""

    def decorate(function: Function) -> Function:
        lock = lock_factory(
            cache, full_name(function) if name is None else name, expire=expire, tag=tag
        )

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            with lock:
                return function(*args, **kwargs)

        return wrapper

    return decorate


def memoize_stampede(
    cache: Any,
    expire: float,
    name: str | None = None,
    typed: bool = False,
    tag: Any = None,
    beta: float = 1,
    ignore: Ignored = (),
) -> Callable[[Function], Function]:
    """Memoize, and refresh a result in a thread shortly before it expires.

    Each call picks a random lead, whose mean is `beta` times as long as the function took. One that
    finds less time than that left starts the refresh.
    """

    def refresh(key: _memoize.Key, run: Callable[[], Any]) -> Any:
        started = time.time()
        result = run()
        cache.set(key, (result, time.time() - started), expire=expire, tag=tag, retry=True)
        return result

    def call(key: _memoize.Key, run: Callable[[], Any]) -> Any:
        stored, expires = cache.get(key, default=ENOVAL, expire_time=True, retry=True)
        if stored is ENOVAL:
            return refresh(key, run)
        result, took = stored
        is_due = (
            expires is not None and took * beta * random.expovariate(1) >= expires - time.time()
        )
        if is_due and cache.add(("refreshing", key), None, expire=took, retry=True):
            threading.Thread(target=refresh, args=(key, run), daemon=True).start()
        return result

    return _memoize.decorator(name, typed, ignore, call)
