"""A program that `test_memoize_scripts.py` runs, moves and edits."""

import dataclasses
import enum
import os
import typing

import attrs
import joblib
import numpy
import pandas
import pydantic
import tenacity

import ringcache

cache = ringcache.Cache("app.cache")

FACTOR = 2
COLUMNS = {"a", "b", "c", "d"}


class Level(enum.Enum):
    LOW = 1


class Span(typing.NamedTuple):
    start: int


@attrs.frozen
class Source:
    name: str = "file"


@dataclasses.dataclass
class Job:
    """A docstring."""

    size: int
    tags: frozenset = frozenset({"x", "y", "z", Level.LOW})
    span: Span = Span(0)  # noqa: RUF009
    source: Source = dataclasses.field(default_factory=Source)


class Part(pydantic.BaseModel):
    total: int = pydantic.Field(ge=0)


class Reply(pydantic.BaseModel):
    parts: "list[Part]"


def note(name):
    with open("runs.log", "a") as log:
        print(name, file=log)


def weighted(numbers):
    return numbers * FACTOR


@cache.memoize
def load(job) -> pandas.DataFrame:
    """A docstring."""
    note("load")
    frame = pandas.DataFrame({name: numpy.arange(9) for name in sorted(COLUMNS)})
    return frame.assign(text="row", when=pandas.Timestamp(0, tz="UTC")).head(job.size)


@cache.memoize
@tenacity.retry(stop=tenacity.stop_after_attempt(2))
def score(frame, column="a"):
    note("score")
    return int(weighted(frame[column]).sum())


@cache.memoize
def tell(total, how=lambda it: it in {"p", "q", "r"}) -> Reply:
    note("tell")
    return Reply(parts=[{"total": total}])


def work(job):
    return tell(score(load(job))).parts[0].total


def main():
    workers = joblib.Parallel(int(os.environ["WORKERS"]))
    print(workers(joblib.delayed(work)(Job(size)) for size in (2, 3)))


if __name__ == "__main__":
    main()
