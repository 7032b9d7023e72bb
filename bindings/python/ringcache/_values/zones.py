"""Time zones: the standard library's, and those of pytz, dateutil and pydantic."""

import re
from datetime import timedelta, timezone, tzinfo
from importlib import import_module
from typing import Any
from zoneinfo import ZoneInfo

from . import objects
from .table import Kind, label

_ZONE_NAME = re.compile(r"[\w+-]+(/[\w+-]+){0,3}", re.ASCII)


def family(cls: type) -> str | None:
    """pytz makes a class for each zone."""
    is_pytz = objects.package(cls) == "pytz" and issubclass(cls, tzinfo)
    return "pytz zone" if is_pytz else None


def _checked(name: str) -> str:
    if not _ZONE_NAME.fullmatch(name):
        raise ValueError(f"{name!r:.200} is not the name of a time zone")
    return name


def _named(name: str | None) -> list[str]:
    if name is None or not _ZONE_NAME.fullmatch(name):
        raise TypeError("a time zone with no name cannot be stored; use zoneinfo.ZoneInfo(name)")
    return [name]


def _dateutil() -> Any:
    return import_module("dateutil.tz")


def _dateutil_name(zone: Any) -> list[str]:
    name = str(zone._filename).rpartition("zoneinfo/")[2]
    return _named(name if _dateutil().gettz(name) == zone else None)


def _dateutil_zone(name: str) -> object:
    if (zone := _dateutil().gettz(_checked(name))) is None:
        raise ValueError(f"the time zone {name} is unknown here")
    return zone


def _pytz_state(zone: Any) -> list[object]:
    # A zone with summer time has one object for each of its offsets.
    return [*_named(zone.zone), list(zone.__reduce__()[1][1:])]


def _pytz_zone(name: str, offset: list[Any]) -> object:
    return import_module("pytz.tzinfo").unpickler(_checked(name), *offset)


KINDS = [
    Kind(
        "timezone",
        (label(timezone),),
        lambda it: [*it.__getinitargs__(), None][:2],
        (timedelta, str | None),
        lambda offset, name: timezone(offset) if name is None else timezone(offset, name),
    ),
    Kind(
        "zoneinfo",
        (label(ZoneInfo),),
        lambda it: _named(it.key),
        (str,),
        lambda name: ZoneInfo(_checked(name)),
    ),
    Kind("pytz zone", ("pytz zone",), _pytz_state, (str, list), _pytz_zone),
    Kind(
        "pytz offset",
        ("pytz._FixedOffset",),
        lambda it: [it.utcoffset(None) // timedelta(minutes=1)],
        (int,),
        lambda minutes: import_module("pytz").FixedOffset(minutes),
    ),
    Kind("dateutil zone", ("dateutil.tzfile",), _dateutil_name, (str,), _dateutil_zone),
    Kind("dateutil utc", ("dateutil.tzutc",), lambda it: [], (), lambda: _dateutil().tzutc()),
    Kind("dateutil local", ("dateutil.tzlocal",), lambda it: [], (), lambda: _dateutil().tzlocal()),
    Kind(
        "dateutil offset",
        ("dateutil.tzoffset",),
        lambda it: [it.tzname(None), it.utcoffset(None)],
        (str | None, timedelta),
        lambda name, offset: _dateutil().tzoffset(name, offset),
    ),
    Kind(
        "pydantic offset",
        ("pydantic_core.TzInfo",),
        lambda it: [it.utcoffset(None).total_seconds()],
        (float,),
        lambda seconds: import_module("pydantic_core").TzInfo(seconds),
    ),
]
