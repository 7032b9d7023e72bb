"""The content of the files in fixtures/version-1. `python golden.py DIRECTORY` writes them.

The keys of memoized calls hold this module's name, the names that it defines, and the code of its
lambda and nested function. Changing any of those disowns the results in the files.
"""

import asyncio
import contextlib
import dataclasses
import datetime
import decimal
import enum
import importlib
import json
import os
import pathlib
import pickle
import sys
import tempfile
import typing
import uuid
import zoneinfo
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import ringcache

CAPACITY = 1 << 16

VALUES: dict[str | bytes, Any] = {
    "bytes": b"\xff\0",
    "empty bytes": b"",
    "bytes like a number": b"12",
    "str": "é\0🙂",
    "empty str": "",
    "str like a number": "12",
    "int": 12,
    "least int of 64 bits": -(2**63),
    "long int": 2**200,
    "float": 0.1,
    "whole float": 1.0,
    "negative zero": -0.0,
    "nan": float("nan"),
    "infinity": float("inf"),
    "negative infinity": float("-inf"),
    "true": True,
    "false": False,
    "none": None,
    "empty list": [],
    "list": [1, True, 1.0, None, "é", [2**70]],
    "empty dict": {},
    "dict": {"b": [1], "a": {"": "1"}},
    "clé": "under a key that is not ASCII",
    b"\xff\0": "under a key that is not UTF-8",
}

# The first three bypass the codec.
PICKLED: dict[str, Any] = {"bytes": b"a", "str": "a", "int": 1, "long int": 2**200, "none": None}
PICKLED |= {"tuple": (1, b"a"), "set": {1}, "date": datetime.date(2001, 2, 3)}


class Point(typing.NamedTuple):
    x: int
    y: int


@dataclasses.dataclass
class Page:
    number: int
    tags: list[str]

    def render(self) -> None: ...


class Colour(enum.Enum):
    TEAL = 1


class Access(enum.Flag):
    READ = 1
    WRITE = 2


def list_that_holds_itself() -> list[object]:
    cycle: list[object] = [1]
    cycle.append(cycle)
    return cycle


ARGUMENTS: dict[str, object] = {
    "none": None,
    "ellipsis": ...,
    "bool": True,
    "int": 1,
    "long int": 2**200,
    "float": 1.0,
    "nan": float("nan"),
    "complex": 1 + 2j,
    "str": "1é🙂\ud800",
    "bytes": b"1\xff",
    "bytearray": bytearray(b"1\xff"),
    "range": range(1, 9, 2),
    "date": datetime.date(2001, 2, 3),
    "timedelta": datetime.timedelta(days=1, microseconds=2),
    "datetime": datetime.datetime(2001, 2, 3, 4, 5, 6, 7),
    "datetime in UTC": datetime.datetime(2001, 2, 3, tzinfo=datetime.timezone.utc),
    "datetime in a zone": datetime.datetime(2001, 2, 3, tzinfo=zoneinfo.ZoneInfo("Europe/Oslo")),
    "time": datetime.time(4, 5, fold=1),
    "decimal": decimal.Decimal("1.50"),
    "uuid": uuid.UUID(int=1),
    "tuple": (1, "a"),
    "list": [1, "a"],
    "set": {1, "a", "b"},
    "frozenset": frozenset({1, "a", "b"}),
    "dict": {"b": 1, (2,): [{3}]},
    "cycle": list_that_holds_itself(),
    "named tuple": Point(1, 2),
    "dataclass": Page(1, ["a"]),
    "enum": Colour.TEAL,
    "flag with no name": Access(0),
    "class": Page,
    "module": json,
    "function": list_that_holds_itself,
    "method": Page(1, []).render,
    "built-in function": len,
    "built-in method": "a".upper,
}

# Their keys hold bytecode, or the module in which the interpreter defines a class.
WRITTEN_BY = (3, 11)
ARGUMENTS_OF_ONE_INTERPRETER: dict[str, object] = {
    "pure path": pathlib.PurePosixPath("a/b"),
    "path": pathlib.Path("a/b"),
    "lambda": lambda x, y=1, *, z=2: x + y + z,
}

# A function takes its result from here, so that a test can tell whether it ran.
results: list[str] = []


def plain(*args: object, **kwargs: object) -> str:
    return results.pop()


async def coroutine(*args: object, **kwargs: object) -> str:
    return results.pop()


def nested(captured: int) -> Callable[[], str]:
    def inner() -> str:
        return results.pop() * captured

    return inner


def in_script() -> str:
    return results.pop()


in_script.__module__ = "__main__"

Calls = Iterator[tuple[str, Callable[[], object]]]


def calls_with(cache: ringcache.Cache, arguments: dict[str, object]) -> Calls:
    sync, asynchronous = cache.memoize(plain), cache.memoize(coroutine)
    for name, argument in arguments.items():
        yield f"sync {name}", lambda it=argument: sync(it)
        yield f"async {name}", lambda it=argument: asyncio.run(asynchronous(it))


def calls(cache: ringcache.Cache) -> Calls:
    """Each memoized call, after the result that the file has for it."""
    yield from calls_with(cache, ARGUMENTS)
    with cache_at_a_fixed_path() as other:
        yield from calls_with(cache, {"cache": other})
    yield "no arguments", cache.memoize(plain)
    yield "keywords", lambda: cache.memoize(plain)(1, b=2, a=3)
    yield "named", lambda: cache.memoize(name="report-v2")(plain)(1)
    yield "keyed", lambda: cache.memoize(key=lambda _, page: page)(plain)(object(), 7)
    yield "expiring", lambda: cache.memoize(expire=1 << 32)(plain)("expiring")
    with mock.patch.object(sys.modules["__main__"], "__file__", "/app/report.py", create=True):
        memoized = cache.memoize(in_script)
    yield "in a script", memoized


def calls_of_one_interpreter(cache: ringcache.Cache) -> Calls:
    yield from calls_with(cache, ARGUMENTS_OF_ONE_INTERPRETER)
    yield "nested", cache.memoize(nested(1))


@contextlib.contextmanager
def cache_at_a_fixed_path() -> Iterator[ringcache.Cache]:
    """A cache is known by its absolute path, and this one's is the same on every machine."""
    start = os.getcwd()
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        try:
            with ringcache.Cache("/proc/self/cwd/argument.cache", capacity=CAPACITY) as cache:
                yield cache
        finally:
            os.chdir(start)


def write(directory: pathlib.Path) -> None:
    with ringcache.Cache(directory / "values.cache", capacity=CAPACITY) as cache:
        cache.update(VALUES)
        cache.incr("counter", 41)
        cache.set("expiring", "kept", expire=1 << 32)
        cache.set("expired", "gone", expire=0)
        cache.sync()
    with ringcache.Cache(directory / "codecs.cache", capacity=CAPACITY, codec=pickle) as cache:
        cache.update(PICKLED)
        with ringcache.Cache(cache.path, codec=json) as textual:
            textual["from a codec that dumps text"] = (1, "é")
        cache.sync()
    with ringcache.Cache(directory / "memoized.cache", capacity=CAPACITY) as cache:
        for group in (calls, calls_of_one_interpreter):
            for result, call in group(cache):
                results.append(result)
                assert call() == result
        cache.sync()


if __name__ == "__main__":
    # Through an import, so that the keys name this module and not the script's path.
    importlib.import_module("golden").write(pathlib.Path(sys.argv[1]))
