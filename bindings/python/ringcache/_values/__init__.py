"""The objects that CBOR has no type for, each as a list of a name and parts.

A name only ever picks from this package's own tables or from the classes that the caller listed.
So nothing in a file can name code to run or a module to import. The tables are imported on first
use, since most programs need none of them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from types import AsyncGeneratorType, CoroutineType, FunctionType, GeneratorType, ModuleType
from typing import Any, TypeAlias

from .. import _native
from .._protocols import Codec
from . import listed, objects
from .objects import name_of

Listed: TypeAlias = Iterable[type] | Mapping[str, type]


@functools.cache
def _standard() -> ModuleType:
    from . import standard

    return standard


class Types:
    """The classes that one cache's values may hold, beside the standard ones."""

    _how_to_list = "list its class in `types`"

    def __init__(self, classes: Listed | None, takes_frames: bool = True) -> None:
        self._takes_frames = takes_frames
        self.by_name: dict[str, type] = {}
        self._names: dict[type, str] = {}
        if isinstance(classes, type):
            raise TypeError(f"`types` takes several classes, as in types=[{classes.__name__}]")
        if isinstance(classes, Mapping):
            for name, cls in classes.items():
                self.add(cls, name)
        else:
            for cls in classes or ():
                self.add(cls, None)

    def add(self, cls: type, name: str | None) -> None:
        listed.require_storable(cls)
        name = name_of(cls) if name is None else name
        known = self.by_name.get(name, cls)
        # A notebook may define a class again, and the old one's objects are then refused.
        if name_of(known) != name_of(cls) or ("<locals>" in name and known is not cls):
            raise ValueError(f"two classes have the name {name!r}; give one of them another")
        self._names.pop(known, None)
        self.by_name[name], self._names[cls] = cls, name

    def codec(self, custom: Codec | None) -> _native.NativeCodec:
        methods = None if custom is None else (custom.dumps, custom.loads)
        return _native.NativeCodec(self.take_apart, self.put_together, methods)

    def name_for(self, cls: type) -> str | None:
        return self._names.get(cls)

    def class_for(self, name: str) -> type | None:
        return self.by_name.get(name)

    def take_apart(self, value: object) -> list[Any]:
        if (name := self.name_for(type(value))) is not None:
            return ["listed", name, *listed.take_apart(value)]
        is_taken = self._takes_frames or not _is_of_frames(type(value))
        parts: list[Any] | None = _standard().take_apart(value) if is_taken else None
        if parts is None:
            raise TypeError(
                f"a value of type {type(value).__qualname__} would not come back as it went in; "
                + self._advice(value)
            )
        return parts

    def put_together(self, parts: list[Any]) -> object:
        _require_name(parts[0])
        if parts[0] != "listed":
            return _standard().put_together(parts)
        _, name, *state = parts
        if (cls := self.class_for(_require_name(name))) is None:
            raise ValueError(f"the value holds a {name!r:.200}; list that class in `types`")
        return listed.put_together(cls, state)

    def _advice(self, value: object) -> str:
        if isinstance(value, GeneratorType | CoroutineType | AsyncGeneratorType):
            return "it has yet to run, so store what it gives"
        can_be_listed = listed.is_storable(type(value)) and not _is_of_frames(type(value))
        listing = f"{self._how_to_list}, " if can_be_listed else ""
        return f"{listing}convert it, or open the cache with a codec, such as codec=pickle"


class ResultTypes(Types):
    """A cache's classes, and those that one function's return annotation leads to."""

    _how_to_list = "name its class in the function's return annotation or in `types`"

    def __init__(self, of_cache: Types, find_function: Callable[[], object]) -> None:
        super().__init__(None)
        # The annotation may name classes that are defined after the function, so it is read on use.
        self._of_cache, self._find_function = of_cache, find_function

    def name_for(self, cls: type) -> str | None:
        name = self._of_cache.name_for(cls) or self._names.get(cls)
        if name is None and listed.is_storable(cls) and not _standard().kind_of(cls):
            self._read_annotation(name_of(cls))
            return self._names.get(cls)
        return name

    def class_for(self, name: str) -> type | None:
        if (cls := self._of_cache.class_for(name)) is not None:
            return cls
        if name not in self.by_name or objects.latest(self.by_name[name]) is not self.by_name[name]:
            self._read_annotation(name)
        return self.by_name.get(name)

    def _read_annotation(self, wanted: str) -> None:
        from . import annotated

        function, by_name = self._find_function(), dict[str, type]()
        subclasses = {wanted, *self.by_name}
        for cls in (
            annotated.classes(function, subclasses) if type(function) is FunctionType else ()
        ):
            name = name_of(cls)
            while name in by_name or self._of_cache.class_for(name) not in (None, cls):
                name += "'"
            by_name[name] = cls
        self.by_name, self._names = by_name, {cls: name for name, cls in by_name.items()}


class CborCodec:
    """A codec for all the values that a `Cache` takes without one. `types` is as for a cache."""

    def __init__(self, types: Listed | None = None) -> None:
        self._types = Types(types)

    def dumps(self, value: Any, /) -> bytes:
        """Return the value's encoding."""
        return _native.dump_cbor(value, self._types.take_apart)

    def loads(self, data: bytes, /) -> Any:
        """Return the value that `dumps` gave these bytes for."""
        return _native.load_cbor(data, self._types.put_together)


def _require_name(name: object) -> str:
    """Anything else might take for ever to hash or to print."""
    if type(name) is not str:
        raise ValueError("the value holds an object with no name")
    return name


def _is_of_frames(cls: type) -> bool:
    return objects.package(cls) in ("pandas", "polars", "pyarrow")


def take_key_apart(key: Any) -> object:
    """Like `Types.take_apart` for what is immutable. It may give a plain value that is equal."""
    cls = key if issubclass(type(key), type) else type(key)
    if (key is cls or isinstance(key, Enum)) and "<locals>" not in cls.__qualname__:
        # The keys of cachetools hold classes.
        return ["class", name_of(cls), *([] if key is cls else listed.take_apart(key))]
    if isinstance(key, frozenset):
        return ["frozenset", *sorted(key, key=lambda item: _native.encode_key((item,)))]
    if cls.__module__ == "numpy" and not hasattr(key, "__len__") and key.dtype.kind in "biuf":
        if type(plain := key.item()) is not cls:
            return plain
    elif cls.__hash__ and not _is_of_frames(cls) and (parts := _standard().take_apart(key)):
        return parts
    raise TypeError(
        f"a key must be str, bytes, a number or a tuple of simple values, not {cls.__qualname__}"
    )


def put_key_together(parts: list[Any]) -> object:
    _require_name(parts[0])
    return _standard().put_together(parts)
