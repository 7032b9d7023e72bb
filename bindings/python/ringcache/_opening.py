"""How a cache comes to be open: by a call, or from a pickle."""

from __future__ import annotations

import importlib
from types import EllipsisType, ModuleType
from typing import Any

from . import _arguments
from ._native import NativeCache
from ._values import Types

_SECONDS_FOR_A_LOCK = 30.0


class Opening(NativeCache):
    """The base of `Cache` and `Shards`. It keeps their path and options, and pickles as those."""

    _OUR_STATE = frozenset({"_path", "_settings", "_types"})

    _path: str
    _settings: dict[str, Any]
    _types: Types

    @property
    def path(self) -> str:
        """The absolute path of the file, or of the directory of shards."""
        return self._path

    @property
    def timeout(self) -> float | None:
        """The seconds that a call waits for a lock, or None for no limit."""
        timeout: float | EllipsisType | None = self._settings["timeout"]
        return _SECONDS_FOR_A_LOCK if isinstance(timeout, EllipsisType) else timeout

    @staticmethod
    def _package_class() -> type[Opening]:
        """`Cache` or `Shards`, whichever this class is or derives from."""
        raise NotImplementedError

    def _open_with(self, path: _arguments.Path, settings: dict[str, Any]) -> None:
        # Python calls `__init__` again if a subclass's `__new__` gives an object that it has kept.
        if "_path" in vars(self):
            if self._path != _arguments.absolute(path):
                raise ValueError(f"this object is for {self._path}; make another for {path!r}")
            return
        codec, types = settings["codec"], Types(settings["types"])
        if codec is not None and not (hasattr(codec, "dumps") and hasattr(codec, "loads")):
            raise TypeError("a codec must have `dumps` and `loads`, as the pickle module does")
        _normalize(settings)
        # Absolute, because a process that unpickles this may be in another directory.
        absolute = _arguments.absolute(path)
        # Only `Shards` gives a count, and the library makes its directory with the right mode.
        count = settings.get("count")
        if count is None and not settings["read_only"]:
            _arguments.make_parent(absolute)
        has_timeout = settings["timeout"] is not ...
        timeout = settings["timeout"] if has_timeout else _SECONDS_FOR_A_LOCK
        native = {**settings, "timeout": timeout, "has_timeout": has_timeout}
        self._open(absolute, count, native, types.codec(codec))
        self._path, self._settings, self._types = absolute, settings, types

    def __reduce__(self) -> tuple[Any, ...]:
        settings = {**self._settings, "types": self._types.by_name}
        # A module cannot be pickled, so its name goes instead.
        if isinstance(settings["codec"], ModuleType):
            settings["codec"] = settings["codec"].__name__
        return _restore, (type(self), self._path, settings), self._own_state() or None

    def _own_state(self) -> dict[str, Any]:
        """The attributes that a subclass has added."""
        return {name: value for name, value in vars(self).items() if name not in self._OUR_STATE}


def _normalize(settings: dict[str, Any]) -> None:
    """Turns sizes and durations into plain numbers."""
    _arguments.check_mode(settings["mode"])
    if isinstance(settings["autosync"], bool):
        settings["autosync"] = 0 if settings["autosync"] else None
    for name in ("capacity", "max_capacity", "max_entries", "autosync_writes"):
        settings[name] = _arguments.optional_size(settings[name], name)
    for name in ("timeout", "autosync"):
        if not isinstance(settings[name], int | float | EllipsisType | None):
            settings[name] = _arguments.seconds(settings[name])


def _restore(cls: type[Opening], path: str, settings: dict[str, Any]) -> Opening:
    # The size and the policy may have changed meanwhile, so they shape only a missing file.
    settings = {**settings, "reshape": "never"}
    if isinstance(settings["codec"], str):
        settings["codec"] = importlib.import_module(settings["codec"])
    # A subclass's constructor is passed over, since its arguments may be anything.
    base = cls._package_class()
    self = base.__new__(cls)
    base.__init__(self, path, **settings)  # type: ignore[call-arg]
    return self
