from __future__ import annotations

from types import TracebackType
from typing import TYPE_CHECKING, Generic, TypeVar

from ._callers import event_loop
from ._native import DeadlockError, NativeTransaction, Waiter, is_held_by_another
from ._opening import Opening

C = TypeVar("C", bound=Opening)


class Transaction(NativeTransaction, Generic[C]):
    """What `Cache.transact` returns. With `async with`, the wait for the lock blocks no task."""

    _cache: C

    if TYPE_CHECKING:

        def __enter__(self) -> C: ...

    async def __aenter__(self) -> C:
        waiter = Waiter(self._cache.timeout)
        while True:
            try:
                self._enter_now()
                return self._cache
            except TimeoutError:
                pass
            except DeadlockError:
                if not is_held_by_another():
                    raise
            if (pause := waiter.next_pause()) is None:
                raise TimeoutError(
                    f"{self._cache.path}: gave up after {self._cache.timeout}s waiting for the "
                    "holder of the writer lock; raise `timeout`"
                )
            if (loop := event_loop()) is None:
                raise RuntimeError("only asyncio and trio can wait for a transaction; use `with`")
            await loop.library.sleep(pause)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.__exit__(kind, error, trace)
