import contextlib
import fcntl
import os
import time
from collections.abc import Iterator

from ringcache._callers import yielder


@contextlib.contextmanager
def locked(directory: str) -> Iterator[int]:
    """Locks a directory, and gives its descriptor. The lock ends with a process that is killed."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        while not _try_lock(descriptor):
            (yielder() or time.sleep)(0.005)
        yield descriptor
    finally:
        # A child that was forked meanwhile would keep the lock after a plain close.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
