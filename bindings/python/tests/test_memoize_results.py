"""The classes that a return annotation leads to need not be listed."""

from __future__ import annotations

import asyncio
import dataclasses
import enum
import textwrap
import typing

import attrs
import pydantic
import pytest

import ringcache

if typing.TYPE_CHECKING:
    from decimal import Context

T = typing.TypeVar("T")


class Role(enum.Enum):
    ADMIN = 1


class Reply(pydantic.BaseModel, typing.Generic[T]):
    messages: list[Message]
    site: pydantic.HttpUrl | None = None
    extra: T | None = None


class Message(pydantic.BaseModel):
    role: typing.Literal[Role.ADMIN]


class Point(typing.NamedTuple):
    x: int


class Corner(typing.TypedDict):
    point: Point


@attrs.frozen
class Shape:
    corners: tuple[Corner, ...]


@dataclasses.dataclass
class Base:
    shape: typing.Annotated[Shape, "a note"]


@dataclasses.dataclass
class Tree(Base):
    children: dict[str, Tree]
    context: Context | None = None


class Plain:
    def __init__(self, point: Point):
        self.point = point

    def __eq__(self, other):
        return (type(self), vars(self)) == (type(other), vars(other))


class Labelled(Plain): ...


Place = typing.NewType("Place", Point)
SHAPE = Shape(({"point": Point(1)},))
RESULTS = {
    "Reply[Point]": Reply[Point](
        messages=[{"role": Role.ADMIN}], site="http://a.example", extra=[1]
    ),
    "list[Tree] | None": [Tree(SHAPE, {"a": Tree(SHAPE, {})})],
    "typing.Sequence[Place]": [Point(1)],
    "Plain": Labelled(Point(1)),
    "tuple[Plain, Role]": (Plain(Point(1)), Role.ADMIN),
}


@pytest.mark.parametrize("annotation", RESULTS)
def test_annotated_result_is_kept(cache, annotation):
    def job(context: Context | None = None):
        return RESULTS[annotation]

    job.__annotations__ = {**job.__annotations__, "return": annotation}
    first, second = cache.memoize(job), cache.memoize(job)
    assert first() == second() == RESULTS[annotation]
    assert second.cache_info() == (1, 0)


def test_classes_of_one_name_come_back_as_their_own(tmp_path):
    shards = ringcache.Shards(tmp_path, 2)

    def make(size):
        @dataclasses.dataclass
        class Local:
            n: int = size

        @shards.memoize
        async def job() -> Local:
            return Local()

        return job, Local

    for job, cls in map(make, (1, 2, 1)):
        assert [type(asyncio.run(job())) for _ in range(2)] == [cls, cls]
        assert job.cache_info().hits


def test_a_class_that_is_defined_again_comes_back_as_the_new_one(run):
    source = """
        import dataclasses
        define = "@dataclasses.dataclass\\nclass Row: n: int"
        exec(define)

        @cache.memoize
        def job() -> Row:
            return Row(1)

        job()
        exec(define)
        print(type(job()) is type(job()) is Row, job.cache_info().hits > 0)"""
    assert run(textwrap.dedent(source)) == "True True"


def test_an_annotation_lists_its_classes_for_that_function_alone(cache):
    @cache.memoize
    def job() -> Point:
        return Point(1)

    job()
    with pytest.raises(ValueError, match="`types`"):
        cache[job.cache_key()]
    with pytest.warns(ringcache.CacheWarning, match="return annotation"):
        assert cache.memoize(lambda: Point(1))() == (1,)
    cache.register(Point)
    assert (cache[job.cache_key()], job(), job.cache_info()) == (Point(1), Point(1), (1, 1))
