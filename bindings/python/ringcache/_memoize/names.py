"""What a function's or class's name tells about it."""

import functools
import os
import sys
from collections.abc import Iterator
from types import FunctionType
from typing import Any

_SCRIPT = ("__main__", "__mp_main__")
_LRU_CACHE = type(functools.lru_cache(print))
_MOST_WRAPPERS = 100


def full_name(definition: type | FunctionType) -> str:
    module = definition.__module__
    # Every script is `__main__` to itself, and `__mp_main__` to the workers that it spawns.
    if module in _SCRIPT:
        script = _parents_script() if _is_joblib_worker() else _own_script(module)
        module = os.path.realpath(script) if script else "<interactive>"
    return f"{module}:{definition.__qualname__}"


def _own_script(module: str) -> str | None:
    script: str | None = getattr(sys.modules.get(module), "__file__", None)
    return None if script == "<stdin>" else script


def _is_joblib_worker() -> bool:
    """Such a worker does not run the script. It gets copies of the script's definitions."""
    spec = getattr(sys.modules.get("__main__"), "__spec__", None)
    return spec is not None and spec.name.endswith(".popen_loky_posix")


def _parents_script() -> str | None:
    # The worker is given its parent's arguments and first directory.
    script = os.path.join(sys.modules["multiprocessing.process"].ORIGINAL_DIR or "", sys.argv[0])
    if os.path.basename(script) in ("ipykernel_launcher.py", "ipython", "ipython3"):
        return None
    candidates = [script, os.path.join(script, "__main__.py")] if sys.argv[0] else []
    return next(filter(os.path.isfile, candidates), None)


def _look_up(definition: type | FunctionType) -> object:
    found: object = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found


def has_its_name(cls: type) -> bool:
    """False for a class that a function made, of which there may be many with one name."""
    if cls.__module__ in _SCRIPT and _is_joblib_worker():
        return "<" not in cls.__qualname__
    return _look_up(cls) is cls


def is_memoized(function: object) -> bool:
    return (
        isinstance(function, FunctionType) and function.__globals__.get("__name__") == __package__
    )


def without_descriptor(member: Any) -> Any:
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else member


def without_caches(function: Any) -> Any:
    """A cache around a function does not change what it returns."""
    while is_memoized(function) or isinstance(function, _LRU_CACHE):
        function = function.__wrapped__
    return function


def layers(function: Any) -> Iterator[Any]:
    """A function, and each that it wraps."""
    for _ in range(_MOST_WRAPPERS):
        yield function
        if not callable(function) or (function := getattr(function, "__wrapped__", None)) is None:
            return


def depth_under_name(function: FunctionType) -> int | None:
    """Zero if the function's name stands for it alone, and None if it tells nothing.

    Through `functools.wraps`, all the layers of a decorated function have one name, as does any
    wrapper that is made of it later. The name belongs to the layer that is memoized in the
    definition, or else to the outermost. The definition's other layers count from that one.
    """
    if "<" in function.__qualname__:
        return None
    defined = list(layers(without_descriptor(_look_up(function))))
    owner = next(filter(is_memoized, defined), defined[0])
    plain = [id(layer) for layer in defined if without_caches(layer) is layer]
    if id(function) in plain:
        return plain.index(id(function)) - plain.index(id(without_caches(owner)))
    is_wrapper = hasattr(function, "__wrapped__") or function.__code__.co_name != function.__name__
    has_rival = isinstance(defined[-1], FunctionType) and all(
        getattr(defined[-1], it) == getattr(function, it) for it in ("__module__", "__qualname__")
    )
    return None if is_wrapper or has_rival else 0
