"""Sizes, durations and paths as people write them."""

from __future__ import annotations

import os
import re
import stat
from datetime import timedelta
from typing import SupportsFloat, SupportsIndex, TypeAlias

from ._warning import warn

Duration: TypeAlias = float | timedelta
Size: TypeAlias = int | float | str
Path: TypeAlias = "str | bytes | os.PathLike[str] | os.PathLike[bytes]"

_SIZE = r"(?i)\s*(\d+(?:\.\d+)?(?:e\d\d?)?)\s*(?:([kmgt])i?)?b?\s*"


def size(value: Size, name: str) -> int:
    """A number, or a str such as "256M" or "1.5 GiB". K, M, G and T are powers of 1,024."""
    number: float
    if isinstance(value, str):
        if not (match := re.fullmatch(_SIZE, value.replace("_", ""))):
            raise ValueError(f'`{name}` cannot be {value!r}; write a size like "256M" or 1e9')
        digits, unit = match.groups(" ")
        number = int(digits) if digits.isdigit() else float(digits)
        number *= 1024 ** " kmgt".index(unit.lower())
    elif isinstance(value, SupportsIndex):
        number = value.__index__()
    elif isinstance(value, SupportsFloat):
        number = float(value)
    else:
        raise TypeError(f'`{name}` must be a number or a str like "256M", not {_type(value)}')
    if not 0 <= number < 1 << 64:
        raise ValueError(f"`{name}` is out of range: {value!r}")
    return int(number)


def optional_size(value: Size | None, name: str) -> int | None:
    return None if value is None else size(value, name)


def seconds(value: object) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    # As a float, numpy's timedelta would be a count of whatever unit it has.
    if _type(value) != "timedelta64" and isinstance(value, SupportsFloat | SupportsIndex):
        return float(value)
    raise TypeError(f"a duration must be seconds or a datetime.timedelta, not {_type(value)}")


def check_mode(mode: object) -> None:
    """It only warns, since a program that runs as root works with any mode."""
    if isinstance(mode, int) and re.fullmatch("[67][0-7][0-7]", str(mode)):
        cause = f"`mode={mode}` is decimal, and gives {stat.filemode(mode)[1:]}; write 0o{mode}"
        warn(cause, RuntimeWarning)


def absolute(path: Path) -> str:
    """The path with `~` expanded, unless something already has that very name."""
    name = os.fsdecode(path)
    if not os.path.lexists(name):
        name = os.path.expanduser(name)
    return name if os.path.isabs(name) else os.path.join(os.getcwd(), name)


def make_parent(path: str) -> None:
    parent = os.path.dirname(path)
    if not os.path.lexists(parent):
        os.makedirs(parent, exist_ok=True)


def _type(value: object) -> str:
    return type(value).__name__
