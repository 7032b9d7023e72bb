"""The attributes through which code reads constants, as in `config.RATE` or `args.size`."""

import inspect
from collections.abc import Iterator
from types import MemberDescriptorType, ModuleType
from typing import NamedTuple

from . import content

ABSENT = object()
# `config.model.size` has two.
_MOST_LINKS = 4


class Attribute(NamedTuple):
    path: str
    holder: object
    name: str
    value: object


def is_namespace(value: object) -> bool:
    """Whether its attributes are settings, whatever they are called."""
    return issubclass(type(value), ModuleType | type) or content.is_record(type(value))


def reached(path: str, holder: object, names: list[str], is_open: bool) -> Iterator[Attribute]:
    """What `names` lead to from a holder: constants, and the namespaces on the way to others.

    Unless the holder `is_open`, only names in capitals are looked up.
    """
    pending, seen = [(path, holder, is_open, 1)], {id(holder)}
    for path, holder, is_open, links in pending:
        for name in names:
            if not name.isupper() and not (is_open and _is_plain(holder, name)):
                continue
            value = _value(holder, name)
            leads_on = is_namespace(value) and links < _MOST_LINKS and id(value) not in seen
            if leads_on:
                seen.add(id(value))
                pending.append((f"{path}.{name}", value, True, links + 1))
            if value is not ABSENT and (leads_on or name.isupper() or content.is_constant(value)):
                yield Attribute(f"{path}.{name}", holder, name, value)


def _is_plain(holder: object, name: str) -> bool:
    """Whether the holder has the attribute, and runs no code to give it."""
    found = inspect.getattr_static(holder, name, ABSENT)
    is_computed = hasattr(type(found), "__get__") and type(found) is not MemberDescriptorType
    return found is not ABSENT and not is_computed


def _value(holder: object, name: str) -> object:
    """Settings such as Django's have their attributes only when they are asked for them."""
    try:
        return getattr(holder, name)
    except Exception:
        return ABSENT
