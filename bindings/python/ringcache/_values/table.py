"""The form of the tables of types."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from . import objects


class Kind(NamedTuple):
    """How one type is stored."""

    name: str
    # The exact types that it is for, each as `module.name`, with only the top of the module's path.
    classes: tuple[str, ...]
    take_apart: Callable[[Any], Iterable[object]]
    # The type of each part. Checking them keeps a part such as `range(10**12)` from a constructor.
    parts: tuple[Any, ...]
    put_together: Callable[..., object]


def label(cls: type) -> str:
    """What `Kind.classes` has for a class. The rest of a module's path changes between versions."""
    return f"{objects.package(cls)}.{cls.__qualname__}"
