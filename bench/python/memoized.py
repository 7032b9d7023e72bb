"""Times memoized hits whose arguments or results are data, beside joblib's and diskcache's."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import diskcache
import joblib
import numpy
import pandas

import ringcache
from figures import medians, rounded
from objects import micros_each
from stores import WrongValue

ROWS = 500_000


@dataclasses.dataclass
class Job:
    name: str
    size: int


def size_of(argument: Any) -> int:
    return argument.size if isinstance(argument, Job) else len(argument)


def frame_of(rows: int) -> pandas.DataFrame:
    numbers = numpy.arange(rows)
    return pandas.DataFrame({"id": numbers, "x": numbers / 8, "name": numbers.astype(str)})


# Each with its function, its argument and the number of hits that are timed.
CALLS: dict[str, tuple[Callable[[Any], Any], Any, int]] = {
    "Given a dataclass": (size_of, Job("report", 7), 200),
    "Given a frame of 5 rows": (size_of, frame_of(5), 50),
    "Given a frame of 500,000 rows with strings": (size_of, frame_of(ROWS), 3),
    "The same with the strings as objects": (size_of, frame_of(ROWS).astype({"name": object}), 1),
    "Returning a frame of 5 rows": (frame_of, 5, 50),
    "Returning a frame of 500,000 rows with strings": (frame_of, ROWS, 5),
}
DECORATORS: dict[str, Callable[[Path], Any]] = {
    "ringcache": lambda directory: ringcache.Cache(directory / "cache").memoize,
    "joblib": lambda directory: joblib.Memory(directory, verbose=0).cache,
    "diskcache": lambda directory: diskcache.Cache(directory).memoize(),
}


def time_hits(memoized: Callable[[Any], Any], argument: Any, count: int) -> float:
    def call_each() -> None:
        for _ in range(count):
            memoized(argument)

    if repr(memoized(argument)) != repr(memoized(argument)):
        raise WrongValue(argument)
    return micros_each(count, call_each)


def measure(name: str, parent: Path | None) -> Iterator[tuple[str, float]]:
    with tempfile.TemporaryDirectory(dir=parent) as directory:
        decorate = DECORATORS[name](Path(directory))
        for workload, (function, argument, count) in CALLS.items():
            yield workload, time_hits(decorate(function), argument, count)


def compare(rounds: int, parent: Path | None) -> None:
    names = list(DECORATORS)
    table = medians(names, rounds, lambda name: measure(name, parent))
    print("| A memoized hit |", " | ".join(names), "|")
    print("|---|" + "--:|" * len(names))
    for workload, row in table.items():
        print(f"| {workload} |", " | ".join(rounded(row[name]) for name in names), "|")
