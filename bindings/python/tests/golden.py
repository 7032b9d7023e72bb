"""The content of the files in fixtures/version-1. `python golden.py DIRECTORY` writes them."""

import datetime
import json
import pathlib
import pickle
import sys
from typing import Any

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


if __name__ == "__main__":
    write(pathlib.Path(sys.argv[1]))
