from __future__ import annotations

import time
from types import TracebackType
from typing import TYPE_CHECKING, Generic, TypeVar

from ._native import DeadlockError, NativeTransaction, is_held_by_another, pause_after
from ._opening import Opening

C = TypeVar("C", bound=Opening)


class Transaction(NativeTransaction, Generic[C]):
    """What `Cache.transact` returns. With `async with`, the wait for the lock blocks no task."""

    _cache: C

    if TYPE_CHECKING:

        def __enter__(self) -> C: ...

    async def __aenter__(self) -> C:
        import asyncio

        started, timeout = time.monotonic(), self._cache.timeout
        while True:
            try:
                self._enter_now()
                return self._cache
            except TimeoutError:
                pass
            except DeadlockError:
                if not is_held_by_another():
                    raise
            waited = time.monotonic() - started
            if timeout is not None and waited >= timeout:
                raise TimeoutError(
                    f"{self._cache.path}: gave up after {timeout}s waiting for the holder of the "
                    "writer lock; raise `timeout`"
                )
            await asyncio.sleep(pause_after(waited))

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.__exit__(kind, error, trace)
