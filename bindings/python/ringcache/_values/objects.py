"""The whole state of an object whose class is written in Python."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from types import BuiltinFunctionType, CellType, FunctionType, MemberDescriptorType
from typing import Any, TypeVar, cast

T = TypeVar("T")

# Among a type's flags. A class that is written in Python has the last two of these alone.
_HAS_NO_CONSTRUCTOR, _IS_IMMUTABLE, _IS_ON_HEAP, _CAN_BE_EXTENDED = (1 << it for it in range(7, 11))

# The built-in types whose subclasses hold nothing else that is hidden.
_COPIERS: dict[type, Any] = {
    object: lambda value: None,
    int: int.__int__,
    float: float.__float__,
    str: str.__str__,
    bytes: lambda value: bytes(memoryview(value)),
    tuple: lambda value: tuple(tuple.__iter__(value)),
    list: list.copy,
    dict: lambda value: dict(dict.items(value)),
    set: lambda value: set(set.__iter__(value)),
    frozenset: lambda value: frozenset(frozenset.__iter__(value)),
}


def package(definition: Any) -> str:
    """The first part of its module's name. For the type of Cython's functions that is no str."""
    return str(definition.__module__).partition(".")[0]


def module_name(name: object) -> str | None:
    # A script is `__main__` to itself, and `__mp_main__` to the workers that it spawns.
    return name.replace("__mp_main__", "__main__") if isinstance(name, str) else None


def name_of(definition: Any) -> str:
    """That of a class or a function, with its module's."""
    return f"{module_name(definition.__module__)}.{definition.__qualname__}"


def latest(cls: type) -> type:
    """The class that has taken this one's name, as when a notebook's cell is run again."""
    found = getattr(sys.modules.get(cls.__module__), "__dict__", {}).get(cls.__qualname__)
    return found if isinstance(found, type) and found.__qualname__ == cls.__qualname__ else cls


def for_each_class(function: Callable[[Any], T]) -> Callable[[type], T]:
    """Keeps a function's answers about the classes seen lately."""
    return cast("Callable[[type], T]", functools.lru_cache(maxsize=256)(function))


def is_written_in_python(cls: type) -> bool:
    required, forbidden = _IS_ON_HEAP | _CAN_BE_EXTENDED, _HAS_NO_CONSTRUCTOR | _IS_IMMUTABLE
    if cls.__flags__ & (required | forbidden) != required:
        return False
    return not isinstance(vars(cls).get("__new__"), BuiltinFunctionType)


@for_each_class
def core(cls: type) -> type | None:
    """The built-in type that the class extends, or None if that has state that cannot be seen."""
    base = compiled_base(cls)
    return base if base in _COPIERS else None


def compiled_base(cls: type) -> type:
    # `Generic` is built in since Python 3.12, and holds nothing.
    bases = (it for it in cls.__mro__ if it.__module__ != "typing")
    return next(it for it in bases if not is_written_in_python(it))


def cells(function: FunctionType) -> Iterator[tuple[str, CellType]]:
    """The variables that it captures."""
    return zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)


def held(cell: CellType, if_unassigned: object = None) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return if_unassigned


def annotations(definition: Any) -> dict[str, Any]:
    """Those of a function, or a class's own. Names that are not defined stay unresolved."""
    if sys.version_info >= (3, 14) and callable(definition):
        library = import_module("annotationlib")
        return dict(library.get_annotations(definition, format=library.Format.FORWARDREF))
    if isinstance(definition, type):
        return dict(vars(definition).get("__annotations__", ()))
    return dict(getattr(definition, "__annotations__", ()))


def complete(cls: Any) -> None:
    """Has pydantic resolve a model's forward references now, as it would on first use."""
    if vars(cls).get("__pydantic_complete__") is False:
        with contextlib.suppress(Exception):
            cls.model_rebuild(raise_errors=False)


def content(value: object) -> object:
    """What the object holds as its `core`."""
    return _COPIERS[core(type(value)) or object](value)


def attributes(value: object) -> dict[str, Any]:
    """Its `__dict__` and its slots."""
    found = dict(getattr(value, "__dict__", ()))
    for name, slot in _slots(type(value)).items():
        try:
            found[name] = slot.__get__(value)
        except AttributeError:
            continue
    return found


def make(cls: type, content: object, attributes: dict[str, Any]) -> object:
    """The inverse. No `__init__`, validator or property of the class runs."""
    base: Any = core(cls)
    if type(content) is not (type(None) if base is object else base):
        raise ValueError(f"the stored {cls.__qualname__} has another base class")
    if base in (list, dict, set):
        value = base.__new__(cls)
        base.__init__(value, content)
    else:
        value = base.__new__(cls) if base is object else base.__new__(cls, content)
    slots = _slots(cls)
    for name, attribute in attributes.items():
        if name in slots:
            slots[name].__set__(value, attribute)
        else:
            vars(value)[name] = attribute
    return value


@for_each_class
def _slots(cls: type) -> dict[str, Any]:
    return {
        name: member
        for base in reversed(cls.__mro__)
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
    }
