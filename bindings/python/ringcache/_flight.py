"""Single flight for coroutines.

The tasks of one event loop queue behind a leader. The leader competes with other processes for
the key's lock, which belongs to a thread for the length of a blocking call. So a thread waits for
it and holds it, while the coroutine runs in the task that called it. The thread is a new one,
because in a pool the flights that nest would wait for threads that their callers hold.
"""

import asyncio
import contextlib
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any

from ._cache import Cache
from ._native import DeadlockError

Loader = Callable[[], Awaitable[Any]]

# Each lock costs a thread and a file descriptor. Further flights go without one, because making
# them wait could deadlock those that nest.
_MOST_LOCKS = 128
_MISSING = object()

_flights: dict[tuple[asyncio.AbstractEventLoop, str, bytes], asyncio.Event] = {}
_enclosing: ContextVar[tuple[asyncio.Event, ...]] = ContextVar("ringcache_flights", default=())

os.register_at_fork(after_in_child=_flights.clear)


async def get_or_load(cache: Cache, key: bytes, loader: Loader, expire: float | None) -> Any:
    place = (asyncio.get_running_loop(), cache.path, key)
    while (value := cache.get(key, _MISSING)) is _MISSING and place in _flights:
        await _follow(cache, _flights[place])
    if value is not _MISSING:
        return value

    landed = _flights[place] = asyncio.Event()
    token = _enclosing.set((*_enclosing.get(), landed))
    try:
        if len(_flights) <= _MOST_LOCKS:
            return await _load_under_lock(cache, key, loader, expire)
        value = await loader()
        await asyncio.to_thread(cache._offer, key, value, expire)
        return value
    finally:
        _flights.pop(place, None)
        landed.set()
        _enclosing.reset(token)


async def _follow(cache: Cache, landed: asyncio.Event) -> None:
    if landed in _enclosing.get():
        raise DeadlockError(f"{cache.path}: a memoized coroutine awaits its own result")
    try:
        await asyncio.wait_for(landed.wait(), cache.timeout)
    except asyncio.TimeoutError:
        raise TimeoutError(
            f"{cache.path}: gave up after {cache.timeout}s waiting for the loader of this key; "
            "raise `timeout`"
        ) from None


async def _load_under_lock(cache: Cache, key: bytes, loader: Loader, expire: float | None) -> Any:
    loop, woken = asyncio.get_running_loop(), asyncio.Event()
    loaded: Future[Any] = Future()
    outcome: Future[Any] = Future()

    def wake() -> None:
        # The task may have been cancelled, and its loop closed.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(woken.set)

    def ask_task() -> Any:
        wake()
        return loaded.result()

    def hold_lock() -> None:
        try:
            outcome.set_result(cache._load(key, ask_task, expire))
        except BaseException as error:
            outcome.set_exception(error)
        wake()

    threading.Thread(target=hold_lock, name="ringcache-flight", daemon=True).start()
    try:
        await woken.wait()
        if not outcome.done():
            woken.clear()
            loaded.set_result(await loader())
            await woken.wait()
        return outcome.result()
    finally:
        # If the coroutine raised or was cancelled, this makes the thread give up the lock.
        loaded.cancel()
