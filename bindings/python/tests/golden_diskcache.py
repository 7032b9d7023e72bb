"""The content of fixtures/version-1/diskcache. `python golden_diskcache.py DIRECTORY` writes it."""

import argparse
import io
import sys
import time
from pathlib import Path

import ringcache
from ringcache import diskcache

# None of these is a default, so a setting that was lost cannot pass for one that was kept.
SETTINGS = {
    "size_limit": 48 << 20,
    "eviction_policy": "least-frequently-used",
    "cull_limit": 3,
    "statistics": 1,
    "tag_index": 1,
    "disk_pickle_protocol": 4,
}
FANOUT_SHARDS, FANOUT_SIZE_LIMIT = 4, 32 << 20

VALUES = {
    "str": "é",
    "bytes": b"\xff\0",
    "dict": {"roles": ("admin",), "visits": 3},
    b"\xff": "under bytes",
    7: "under an int",
    2.5: "under a float",
    ("user", 7): "under a tuple",
}
# ringcache stores an instance of this class only through pickle.
PICKLED = argparse.Namespace(name="Ada")
FILE = bytes(range(256)) * 160
FAR_FUTURE = 1 << 33
DEQUE = ["front", 1, (2, 3), "back"]
INDEX = {"b": 1, "a": [2], 3: "c"}


def start_small(path: Path, policy: str, max_capacity: int) -> None:
    """The drop-in would start its file at over a megabyte, but it keeps one that it finds."""
    path.parent.mkdir(parents=True)
    ringcache.Cache(path, capacity=16 << 10, max_capacity=max_capacity, policy=policy).close()


def write_cache(directory: Path) -> None:
    start_small(directory / "cache.ring", "lfu", SETTINGS["size_limit"])
    with diskcache.Cache(directory, **SETTINGS) as cache:
        for key, value in VALUES.items():
            cache[key] = value
        cache["pickled"] = PICKLED
        cache.set("file", io.BytesIO(FILE), read=True)
        cache.set("tagged", "kept", tag="users")
        cache.set("expiring", "kept", expire=FAR_FUTURE - time.time(), tag=7)
        cache.set("expired", "gone", expire=0)
        cache.incr("counter", 41)
        for job in ("pulled", "second", "third"):
            cache.push(job, prefix="jobs")
        cache.pull(prefix="jobs")
        cache.push("first", prefix="jobs", side="front")
        cache.push("no prefix")
        cache.reset("hits", 5)
        cache.reset("misses", 2)


def write(directory: Path) -> None:
    write_cache(directory / "cache")

    start_small(directory / "fanout/fanout.ring", "lru", FANOUT_SIZE_LIMIT)
    with diskcache.FanoutCache(
        directory / "fanout", FANOUT_SHARDS, size_limit=FANOUT_SIZE_LIMIT
    ) as fanout:
        for key, value in VALUES.items():
            fanout[key] = value

    start_small(directory / "deque/cache.ring", "none", 1 << 40)
    diskcache.Deque(DEQUE[1:], directory / "deque").appendleft(DEQUE[0])

    start_small(directory / "index/cache.ring", "none", 1 << 40)
    diskcache.Index(directory / "index", INDEX)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
