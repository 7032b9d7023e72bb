"""The script that this process runs, or that it works for as one of joblib's workers.

Such a worker does not run the script. It gets copies of the script's definitions, and cannot look
them up by name. So the script and its workers both go by what the source says of a name.
"""

import contextlib
import functools
import inspect
import os
import sys
from types import FunctionType

from .source import Source

# Every script is `__main__` to itself, and `__mp_main__` to the workers that it spawns.
MODULES = ("__main__", "__mp_main__")
_NO_SOURCE = Source(b"")


def path(definition: type | FunctionType) -> str | None:
    """None if it was defined in a notebook or at a prompt."""
    if isinstance(definition, FunctionType):
        # A copy of a function has these two of its globals.
        scope = getattr(inspect.unwrap(definition), "__globals__", {})
        if scope.get("__name__") in MODULES:
            return _real(scope.get("__file__"))
    own = getattr(sys.modules.get(definition.__module__), "__file__", None)
    script = _real(_parents_script() if is_joblib_worker() else own)
    # The script may have only started a shell, as that of a notebook's kernel does.
    text = _read(script) if isinstance(definition, type) else None
    return script if text is None or text.classes(definition.__name__) else None


def source(definition: type | FunctionType) -> Source:
    """Empty for a notebook or a prompt."""
    return _read(path(definition)) or _NO_SOURCE


def is_joblib_worker() -> bool:
    spec = getattr(sys.modules.get("__main__"), "__spec__", None)
    return spec is not None and spec.name.endswith(".popen_loky_posix")


def _real(script: str | None) -> str | None:
    return os.path.realpath(script) if script and script != "<stdin>" else None


def _parents_script() -> str | None:
    # The worker is given its parent's arguments and first directory.
    script = os.path.join(sys.modules["multiprocessing.process"].ORIGINAL_DIR or "", sys.argv[0])
    candidates = [script, os.path.join(script, "__main__.py")] if sys.argv[0] else []
    return next(filter(os.path.isfile, candidates), None)


@functools.cache
def _read(script: str | None) -> Source | None:
    with contextlib.suppress(OSError, SyntaxError, ValueError, IndexError):
        if script:
            with open(script, "rb") as file:
                return Source(file.read())
        if sys.argv[0] == "-c":
            return Source(_command_line()[-len(sys.argv)])
    return None


def _command_line() -> list[bytes]:
    if not is_joblib_worker():
        return list(map(os.fsencode, sys.orig_argv))
    with open(f"/proc/{os.getppid()}/cmdline", "rb") as file:
        return file.read().split(b"\0")[:-1]
