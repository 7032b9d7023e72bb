"""One process at a time for a change to a directory's files."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator

from ._callers import yielder

# Not the directory itself. On macOS, `flock` collides with the library's fcntl locks there.
_NAME = ".ringcache-lock"


@contextlib.contextmanager
def locked(directory: str) -> Iterator[None]:
    """The lock ends with a process that is killed. Its file is there only while it is held."""
    path = os.path.join(directory, _NAME)
    while True:
        with _opened(path) as descriptor:
            if _try_lock(descriptor) and _is_at(path, descriptor):
                try:
                    yield
                finally:
                    with contextlib.suppress(OSError):
                        os.unlink(path)
                return
        (yielder() or time.sleep)(0.005)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[int]:
    # The umask decides which other users of the directory can wait for it.
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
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


def _is_at(path: str, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(descriptor))
    except FileNotFoundError:
        return False
