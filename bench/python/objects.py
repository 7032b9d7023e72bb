"""Times the values that Python programs store, and a memoized hit.

Each key is set once before the timing, so every store has taken its disk. Each value is checked
after it, since comparing a large one would take as long as the get.
"""

import gc
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy
import warp_cache

from figures import medians, rounded
from stores import CACHES, WrongValue

CALLS = 100
MEMOIZED = "A memoized hit with two ints"


def record(number: int) -> dict[str, object]:
    return {"id": number, "name": f"user {number}", "score": number / 8, "active": number % 2 == 0}


# Each with the number of keys that hold it, and how often each is set and got.
VALUES: dict[str, tuple[Any, int, int]] = {
    "A dict of four fields": (record(12345), 1000, 3),
    "A list of 1,000 such dicts": ([record(number) for number in range(1000)], 100, 3),
    "An array of 10 MB": (numpy.random.default_rng(0).random(1_250_000), 4, 8),
}


def add(a: int, b: int) -> int:
    return a + b


def micros_each(count: int, action: Callable[[], None]) -> float:
    gc.collect()
    started = time.perf_counter()
    action()
    return (time.perf_counter() - started) / count * 1e6


def time_value(cache: Any, value: Any, key_count: int, laps: int) -> tuple[float, float]:
    keys = [f"key {number}" for number in range(key_count)]
    repeated = keys * laps

    def set_each() -> None:
        for key in repeated:
            cache.set(key, value)

    def get_each() -> None:
        for key in repeated:
            cache.get(key)

    set_each()
    times = micros_each(len(repeated), set_each), micros_each(len(repeated), get_each)
    for key in keys:
        if not numpy.all(cache.get(key) == value):
            raise WrongValue(key)
    return times


def time_hit(memoized: Callable[[int, int], int]) -> float:
    numbers = list(range(CALLS)) * 100

    def call_each() -> None:
        for number in numbers:
            if memoized(number, 7) != number + 7:
                raise WrongValue(number)

    call_each()
    return micros_each(len(numbers), call_each)


def measure(name: str, parent: Path | None) -> Iterator[tuple[str, float]]:
    if name == "warp-cache":
        yield MEMOIZED, time_hit(warp_cache.cache(max_size=4 * CALLS, backend="shared")(add))
        return
    with (
        tempfile.TemporaryDirectory(dir=parent) as directory,
        CACHES[name](Path(directory), 256 << 20) as cache,
    ):
        yield MEMOIZED, time_hit(cache.memoize()(add))
        for workload, shape in VALUES.items():
            times = time_value(cache, *shape)
            yield from zip((f"{workload}, set", f"{workload}, get"), times, strict=True)


def compare(rounds: int, parent: Path | None) -> None:
    names = [*CACHES, "warp-cache"]
    table = medians(names, rounds, lambda name: measure(name, parent))
    print("| |", " | ".join(names), "| Times as fast as diskcache |")
    print("|---|" + "--:|" * (len(names) + 1))
    for workload, row in table.items():
        cells = (rounded(row[name]) if name in row else "" for name in names)
        lead = row["diskcache"] / row["ringcache"]
        print(f"| {workload} |", " | ".join(cells), f"| {rounded(lead)} |")
