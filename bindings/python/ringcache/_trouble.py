"""A cache's trouble, where a call must go on in spite of it, as a site's request must."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

from ._cache import Cache
from ._locking import locked
from ._native import DamagedError

T = TypeVar("T")

_reported: dict[tuple[str, str, type], object] = {}


def report(path: object, outcome: str, error: BaseException) -> None:
    """Logs a warning, unless this process has had that outcome from that kind of error."""
    if _reported.setdefault((str(path), outcome, type(error)), token := object()) is token:
        import logging  # It takes longer to load than the drop-in does.

        cause = f"{type(error).__name__}: {error}"
        logging.getLogger("ringcache").warning("%s in %s (%s)", outcome, path, cause)


def opened_afresh(path: str, open_cache: Callable[[], T]) -> T:
    """Opens a cache, with an empty one in the place of a damaged one. That is kept beside it.

    A file that is no cache at all, or is of a later release, stays where it is.
    """
    try:
        return open_cache()
    except DamagedError:
        path = os.path.realpath(path)
    # Every worker comes here, and only the first may move a file.
    with locked(os.path.dirname(path)):
        try:
            Cache(path, read_only=True, allow_network_file_system=True).close()
        except DamagedError as error:
            aside, mode = f"{path}.damaged-{time.time_ns()}", os.stat(path).st_mode & 0o777
            os.rename(path, aside)
            Cache(path, mode=mode, allow_network_file_system=True).close()
            report(aside, "a damaged cache was set aside, which you may delete,", error)
    return open_cache()
