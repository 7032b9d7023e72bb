"""How a `Cache` comes to be open: by a call, through a subclass, or from a pickle."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from . import _arguments
from ._native import NativeCache
from ._values import Types

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")

_OUR_STATE = {"_constructed", "_is_as_constructed", "_is_unpickled", "_path", "_settings", "_types"}
# A subclass's constructor is given only these when it is unpickled, and others that were chosen.
_ALWAYS_PICKLED = {"policy", "max_entries", "mode", "sparse", "read_only", "timeout", "codec"}


class _SetByOpening(Generic[T]):
    """Stands for an attribute until the cache is open, and opens it if that is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, cache: Opening | None, owner: type) -> T:
        if cache is None:
            raise AttributeError(self.name)
        cache._open_as_constructed()
        value: T = vars(cache)[self.name]
        return value


class Opening(NativeCache):
    """The base of `Cache`.

    A subclass may choose the path and options in `__init__` or in `__new__`. If its `__init__`
    does not pass them on, the cache opens on first use with those that `__new__` was given.
    """

    _constructed: tuple[tuple[Any, ...], dict[str, Any]]
    _is_as_constructed = False
    _is_unpickled = False
    _path: _SetByOpening[str] = _SetByOpening()
    _settings: _SetByOpening[dict[str, Any]] = _SetByOpening()
    _types: _SetByOpening[Types] = _SetByOpening()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._constructed = args, kwargs
        return self

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Python would give `__init__` the caller's arguments, and not those that `__new__` chose.
        if "__new__" in vars(cls) and cls.__init__.__module__ == "ringcache._cache":
            setattr(cls, "__init__", _init_as_constructed)  # noqa: B010

    def _open_as_constructed(self) -> None:
        from ._cache import Cache

        args, kwargs = self._constructed
        if not args and "path" not in kwargs:
            raise TypeError("a Cache needs a path")
        Cache.__init__(self, *args, **kwargs)  # type: ignore[arg-type]
        self._is_as_constructed = True

    def _open_with(self, path: _arguments.Path, settings: dict[str, Any]) -> None:
        if "_path" in vars(self):
            return
        codec, types = settings["codec"], Types(settings["types"])
        if codec is not None and not (hasattr(codec, "dumps") and hasattr(codec, "loads")):
            raise TypeError("a codec must have `dumps` and `loads`, as the pickle module does")
        normalize(settings)
        if self._is_unpickled:
            # The size and the policy may have changed since, so they shape only a missing file.
            settings["reshape"] = "never"
        # Absolute, because a process that unpickles this may be in another directory.
        absolute = _arguments.absolute(path)
        if not settings["read_only"]:
            _arguments.make_parent(absolute)
        self._open(absolute, settings, types.codec(codec))
        vars(self).update(_path=absolute, _settings=settings, _types=types)

    def __reduce__(self) -> tuple[Any, ...]:
        chosen = {**self._settings, "types": self._types.by_name or None, "reshape": None}
        settings = {
            name: value
            for name, value in chosen.items()
            if name in _ALWAYS_PICKLED or not (value is None or value is False)
        }
        # A module cannot be pickled, so its name goes instead.
        if isinstance(settings["codec"], ModuleType):
            settings["codec"] = settings["codec"].__name__
        if self._is_as_constructed:
            return reopen, (type(self), self._path, settings)
        return _restore, (type(self), self._path, settings), self._own_state() or None

    def _own_state(self) -> dict[str, Any]:
        """The attributes that a subclass has added."""
        return {name: value for name, value in vars(self).items() if name not in _OUR_STATE}


def normalize(settings: dict[str, Any]) -> None:
    """Turns sizes and durations into plain numbers."""
    _arguments.check_mode(settings["mode"])
    if isinstance(settings["autosync"], bool):
        settings["autosync"] = 0 if settings["autosync"] else None
    for name in ("capacity", "max_capacity", "max_entries", "autosync_writes"):
        settings[name] = _arguments.optional_size(settings[name], name)
    for name in ("timeout", "autosync"):
        if not isinstance(settings[name], int | float | None):
            settings[name] = _arguments.seconds(settings[name])


def _init_as_constructed(self: Opening, /, *args: Any, **kwargs: Any) -> None:
    if self._constructed == ((), {}):
        self._constructed = args, kwargs
    self._open_as_constructed()


def reopen(cls: type[Opening], path: str, settings: dict[str, Any]) -> Opening:
    settings = _with_codec(settings)
    self = cls.__new__(cls, path, **settings)
    self._is_unpickled = True
    self.__init__(path, **settings)  # type: ignore[misc]
    return self


def _restore(cls: type[Opening], path: str, settings: dict[str, Any]) -> Opening:
    """Opens it without the subclass's constructor, whose arguments may be anything."""
    self = Opening.__new__(cls, path, **_with_codec(settings))
    self._is_unpickled = True
    self._open_as_constructed()
    self._is_as_constructed = False
    return self


def _with_codec(settings: dict[str, Any]) -> dict[str, Any]:
    if isinstance(settings["codec"], str):
        return {**settings, "codec": importlib.import_module(settings["codec"])}
    return settings
