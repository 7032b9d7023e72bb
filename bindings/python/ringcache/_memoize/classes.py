"""What tells one class from another of its name: all that its author, not a library, put in it."""

import dataclasses
import enum
import functools
import inspect
import re
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from .._values import objects
from . import names, state

# These make classes, and fill them with what follows from the fields.
_MAKERS = frozenset(
    {"abc", "attr", "attrs", "collections", "dataclasses", "enum"}
    | {"functools", "pydantic", "pydantic_core", "typing", "typing_extensions"}
)
_GENERATED_METHODS = frozenset(
    {"__init__", "__attrs_init__", "__repr__", "__hash__", "__setattr__", "__delattr__"}
    | {"__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__"}
)
_BOOKKEEPING = frozenset(
    {"_field_defaults", "_is_protocol", "_is_runtime_protocol", "_abc_impl"}
    | {"__module__", "__qualname__", "__doc__", "__firstlineno__"}
)
# Python adds these to a class when it first needs them.
_ADDED_ON_USE = frozenset({"__annotations__", "__slotnames__"})
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def members(cls: type) -> Iterator[object]:
    if issubclass(cls, enum.Enum):
        yield [(name, member.value) for name, member in cls.__members__.items()]
    for base in cls.__bases__:
        if base not in (object, tuple) and not (_is_a_makers(base) and names.has_its_name(base)):
            yield base
    fields = [it.name for it in _fields(cls)]
    # A copy of a class has its members in another order.
    for name, member in sorted(vars(cls).items(), key=lambda item: str(item[0])):
        if isinstance(member, property) and (member.fset or member.fdel):
            yield name, member.fset, member.fdel
        member = names.without_descriptor(member)
        if names.is_memoized(member):
            yield name, member.cache_key.__self__.identity.prefix()
        elif isinstance(member, functools.singledispatchmethod):
            yield name, list(member.dispatcher.registry.items())
        elif isinstance(member, FunctionType):
            if not (_is_a_makers(member) or _is_generated(name, member, cls)):
                yield name, member
        elif name not in fields and _is_authors(name, member, cls):
            yield name, member


def defaults(cls: type) -> Iterator[tuple[str, object]]:
    """Those of a dataclass, an attrs class or a named tuple, with the names of their fields."""
    for field in (*_fields(cls), *getattr(cls, "__attrs_attrs__", ())):
        yield field.name, field.default
    if issubclass(cls, tuple):
        yield from getattr(cls, "_field_defaults", {}).items()


def over_fields(cls: type) -> Iterator[object]:
    """The descriptors that govern fields, and the values that hide their defaults."""
    for field in _fields(cls):
        # Bases count, since a copy of a class lacks what it shares with them.
        found = (vars(it)[field.name] for it in cls.__mro__ if field.name in vars(it))
        member = next(found, field.default)
        value = names.without_descriptor(member)
        # A copy of the class has two copies of a number.
        is_equal = isinstance(value, int | float) and repr(value) == repr(field.default)
        is_default = (value is field.default or is_equal) and not inspect.isdatadescriptor(member)
        # `members` gives the functions.
        if not (is_default or isinstance(value, (FunctionType, *state.INCIDENTAL))):
            yield field.name, value


def assigned(cls: type, met: set[type]) -> Iterator[object]:
    """The attributes of a notebook's class, and of those that it extends or has as members."""
    if cls not in met and names.is_in_notebook(cls):
        met.add(cls)
        own = [it for name, it in vars(cls).items() if name not in _ADDED_ON_USE]
        for member in (cls, *cls.__bases__, *own):
            yield member
            if issubclass(type(member), type):
                yield from assigned(member, met)


def field_code(cls: type) -> list[object]:
    """What fills or checks the fields of a dataclass or a pydantic model."""
    code: list[object] = []
    for field in getattr(cls, "__dataclass_fields__", {}).values():
        code.append(None if is_missing(field.default_factory) else field.default_factory)
    code += map(code_of_field, getattr(cls, "__pydantic_fields__", {}).values())
    for name, private in getattr(cls, "__private_attributes__", {}).items():
        default = [] if is_missing(private.default) else [private.default]
        code.append((name, default, private.default_factory))
    return code


def code_of_field(field: Any) -> list[object]:
    """What a pydantic field holds that its repr does not show."""
    held = (getattr(it, "func", it) for it in (field.default, *field.metadata))
    return [field.default_factory, *(it for it in held if callable(it) or shown(it) != repr(it))]


def shown(value: object) -> str:
    return _ADDRESS.sub("", repr(value))


def is_missing(default: object) -> bool:
    """By its type, since a copy of a dataclass has a copy of `MISSING`."""
    return type(default).__name__ in ("_MISSING_TYPE", "PydanticUndefinedType")


def _fields(cls: type) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()


def _is_a_makers(definition: type | FunctionType) -> bool:
    package = objects.package(definition)
    return package in _MAKERS or package.startswith("namedtuple_")


def _is_generated(name: str, method: FunctionType, cls: type) -> bool:
    """A file's name in angle brackets is not enough: a prompt's code has one, as has a copy's."""
    code = getattr(inspect.unwrap(method), "__code__", method.__code__)
    is_record = dataclasses.is_dataclass(cls) or hasattr(cls, "__attrs_attrs__")
    if not (is_record and name in _GENERATED_METHODS and code.co_filename[:1] == "<"):
        return False
    if written_as := getattr(code, "co_qualname", None):
        return written_as in (name, f"__create_fn__.<locals>.{name}")
    # Python 3.10 does not keep that. There, dataclasses starts each method on line 2, inside a
    # function, and names it for the class. An author needs one more line, to start the class.
    is_placed_so = code.co_firstlineno == 2 and code.co_flags & inspect.CO_NESTED != 0
    is_named_so = method.__qualname__.split(".")[-2:] == [cls.__name__, name]
    return (is_placed_so and is_named_so) or "generated by attrs" in (method.__doc__ or "")


def _is_authors(name: str, member: object, cls: type) -> bool:
    if name in _BOOKKEEPING:
        return False
    if cls in type(member).__mro__:
        return names.is_at_the_top(cls) and not issubclass(cls, enum.Enum)
    if name.startswith("__"):
        return type(member) in (str, bytes, int, float) and not name.startswith("__pydantic")
    if issubclass(cls, enum.Enum) and name.startswith("_") and name.endswith("_"):
        return False
    if isinstance(member, state.INCIDENTAL):
        return False
    return name not in getattr(cls, "_fields", ())
