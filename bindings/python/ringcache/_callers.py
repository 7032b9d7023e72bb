"""The greenlets and tasks that share a thread. Nothing is imported that the program has not."""

import contextlib
import itertools
import sys
import time
import weakref
from collections.abc import Callable
from types import BuiltinFunctionType, ModuleType
from typing import Any, NamedTuple

from ._native import is_held_by_another

# Not their addresses, which a new task may get while an old one's block is still open.
_serials: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
_next_serial = itertools.count(1).__next__


def caller() -> tuple[int, int]:
    """Numbers for the running greenlet and task. Zero is a thread's first greenlet, or no task."""
    greenlet, task = _greenlet(), _task()
    return (
        0 if greenlet is None or greenlet.parent is None else _serial(greenlet),
        0 if task is None else _serial(task),
    )


def _serial(runner: object) -> int:
    return _serials.get(runner) or _serials.setdefault(runner, _next_serial())


def yielder() -> Callable[[float], object] | None:
    """A `sleep` that lets the thread's other greenlets run, if there may be any."""
    if (current := _greenlet()) is None:
        return None
    hub = getattr(sys.modules.get("gevent.hub"), "Hub", ())
    if isinstance(current, hub):
        return None
    if not isinstance(time.sleep, BuiltinFunctionType):
        return time.sleep
    if not hub or _task() is not None:
        return None
    if isinstance(current.parent, hub) or is_held_by_another():
        sleep: Callable[[float], object] = sys.modules["gevent.hub"].sleep
        return sleep
    return None


class EventLoop(NamedTuple):
    # asyncio or trio, which both have `sleep` and `Lock`.
    library: ModuleType
    token: object


def event_loop() -> EventLoop | None:
    """The one that runs this task, if its library is known."""
    # trio comes first, since it may be running as a guest in a loop of asyncio.
    if trio := sys.modules.get("trio"):
        with contextlib.suppress(RuntimeError):
            trio.lowlevel.current_task()
            return EventLoop(trio, trio.lowlevel.current_trio_token())
    if (asyncio := sys.modules.get("asyncio")) and (loop := asyncio._get_running_loop()):
        return EventLoop(asyncio, loop)
    return None


def _greenlet() -> Any:
    current = getattr(sys.modules.get("greenlet"), "getcurrent", None)
    return current and current()


def _task() -> object:
    # Cheaper than the exception that `current_task` raises outside a loop.
    asyncio = sys.modules.get("asyncio")
    if hasattr(asyncio, "current_task") and asyncio and asyncio._get_running_loop():
        return asyncio.current_task()
    if current := getattr(sys.modules.get("trio.lowlevel"), "current_task", None):
        with contextlib.suppress(RuntimeError):
            return current()
    return None
