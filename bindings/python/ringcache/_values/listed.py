"""Objects of the classes that the caller lists.

An enum's member is stored by its name. Any other object is stored with all of its state, and with
the names of its class's fields, so that it is refused once those have changed.
"""

import sys
from enum import Enum, Flag
from typing import Any

from . import objects


def is_storable(cls: type) -> bool:
    is_plain = objects.is_written_in_python(cls) and objects.core(cls) is not None
    return is_plain or issubclass(cls, Enum)


def require_storable(cls: object) -> None:
    if not isinstance(cls, type):
        raise TypeError(f"`types` takes classes, not {cls!r}")
    if not is_storable(cls):
        raise TypeError(
            f"{cls.__qualname__} cannot be listed, since it is built in or extends a class whose "
            "state is hidden"
        )


def take_apart(value: object) -> list[Any]:
    if isinstance(value, Enum):
        return [value.value if isinstance(value, Flag) else value.name]
    attributes = objects.attributes(value)
    # What `Box[int](1)` adds is an annotation, and no data.
    attributes.pop("__orig_class__", None)
    return [_fields(type(value)), objects.content(value), attributes]


def put_together(cls: type, state: list[Any]) -> object:
    if issubclass(cls, Enum):
        (member,) = state
        if issubclass(cls, Flag) and type(member) is int:
            return cls(member)
        if type(member) is not str or member not in cls.__members__:
            raise ValueError(f"the value holds a member that {cls.__qualname__} no longer has")
        return cls[member]
    fields, content, attributes = state
    if fields != _fields(cls):
        raise ValueError(f"the value holds a {cls.__qualname__} whose fields have since changed")
    if type(attributes) is not dict or not all(type(name) is str for name in attributes):
        raise ValueError(f"the value holds a {cls.__qualname__} that is damaged")
    return objects.make(cls, content, attributes)


@objects.for_each_class
def _fields(cls: Any) -> str:
    """The fields that a named tuple, dataclass, attrs class or pydantic model declares."""
    if issubclass(cls, tuple):
        return " ".join(getattr(cls, "_fields", ()))
    if hasattr(cls, "__dataclass_fields__"):
        names = [field.name for field in sys.modules["dataclasses"].fields(cls)]
    elif hasattr(cls, "__attrs_attrs__"):
        names = [field.name for field in cls.__attrs_attrs__]
    else:
        names = getattr(cls, "model_fields", None) or getattr(cls, "__fields__", [])
    return " ".join(sorted(names))
