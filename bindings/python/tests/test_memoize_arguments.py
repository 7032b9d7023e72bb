"""An argument counts by its type and all of its content, or is refused."""

import argparse
import collections
import contextlib
import dataclasses
import datetime
import enum
import functools
import operator
import os
import random
import sys
import threading
import types
import typing

import numpy
import pandas
import pydantic
import pytest
import pytz
from dateutil import tz


@pytest.fixture
def key(cache):
    return cache.memoize(lambda *args, **kwargs: None).cache_key


def assert_distinct(keys):
    places = collections.defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    assert [shared for shared in places.values() if len(shared) > 1] == []


def test_shapes_of_a_call_and_orders_of_items_differ(key):
    ab, ba = {"a": 1, "b": 2}, {"b": 2, "a": 1}
    calls = [key(), key(1), key(1, 1), key("1,1"), key(x=1), key(("x", 1)), key(**ab), key(**ba)]
    ordered = [it for d in (ab, ba) for it in (d, [d], {1: d}, collections.OrderedDict(d))]
    assert_distinct([*calls, *map(key, ordered), key(2**20000), key(2**20000 + 1)])


def test_slices_namespaces_views_and_getters_count_by_their_content(key):
    def samples():
        for name in "ab":
            items = {name: name}
            yield from (slice(name), slice(name, None), items.keys(), items.values(), items.items())
            yield from (types.SimpleNamespace(**items), argparse.Namespace(**items))
            yield from (operator.itemgetter(name), operator.attrgetter(name))
            yield from (operator.methodcaller(name), operator.methodcaller("get", key=name))

    assert_distinct(map(key, samples()))
    assert list(map(key, samples())) == list(map(key, samples()))


def test_order_of_keywords_counts_only_if_the_function_can_see_it(cache):
    named = cache.memoize(lambda a, b, **others: cache.incr("calls"))
    assert named(a=1, b=2, c=3) == named(c=3, b=2, a=1)
    listing = cache.memoize(lambda **keywords: list(keywords))
    assert [listing(a=1, b=1), listing(b=1, a=1)] == [["a", "b"], ["b", "a"]]


def scaled(factor):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args):
            return factor * function(*args)

        return wrapper

    return decorate


def price(n):
    return n


@scaled(2)
def doubled(n):
    return n


def test_wrappers_of_one_function_differ(cache):
    def local(n):
        return n

    apply = cache.memoize(lambda function, n: function(n))
    for function in (price, local, doubled.__wrapped__, lambda n: n, abs, functools.cache(price)):
        wrappers = [function, *(scaled(factor)(function) for factor in (3, 5))]
        wrappers += [scaled(7)(wrappers[1]), scaled(7)(wrappers[2]), doubled, scaled(2)(doubled)]
        expected = [1, 3, 5, 21, 35, 2, 4]
        assert [cache.memoize(wrapper)(1) for wrapper in wrappers] == expected
        assert [apply(wrapper, 1) for wrapper in wrappers] == expected


@dataclasses.dataclass
class Client:
    host: dataclasses.InitVar[object]

    def __post_init__(self, host):
        self.url = host


class Slotted(Client):
    __slots__ = ("more",)

    def __init__(self, more):
        self.more = more


@dataclasses.dataclass
class Rows(list):
    title: str = ""


class Tagged(collections.namedtuple("Tagged", "x")):
    def __init__(self, x):
        self.tag = None


class User(pydantic.BaseModel, extra="allow"):
    name: str = ""
    site: pydantic.HttpUrl | None = None
    secret: pydantic.SecretStr | None = None
    _token: int = 0


def changed(value, **attributes):
    for name, attribute in attributes.items():
        setattr(value, name, attribute)
    return value


def made_class(factor):
    @dataclasses.dataclass
    class Scaler:
        def apply(self, n):
            return n * factor

    return Scaler


def test_state_outside_fields_counts(key):
    filled = Rows()
    filled.append(1)
    records = [Client("a"), Client("b"), Slotted(1), Slotted(2), Rows(), filled, Tagged(1)]
    records += [changed(Tagged(1), tag=1), User(), User(name=""), User(name="a"), User(more=1)]
    records += [changed(User(), _token=1), User(secret="a"), User(secret="b")]
    records += [User(site="http://a.example"), User(site="http://b.example")]
    assert_distinct(map(key, records))
    assert key(User(name="a")) == key(User(name="a"))
    with pytest.raises(TypeError, match="lock"):
        key(Client(threading.Lock()))


def test_classes_with_one_name_differ(key):
    rows = [collections.namedtuple("Row", fields)(1, 2) for fields in ("a b", "b a")]
    members = [enum.Enum("Level", {"LOW": value}).LOW for value in (1, 2)]
    assert_distinct(map(key, [*rows, *members, made_class(2)(), made_class(3)(), made_class(4)]))
    assert key(made_class(2)()) == key(made_class(2)())


def test_schemas_and_other_callables_differ(key):
    fields = [{"a": (str, ...)}, {"b": (str, ...)}, {"a": (int, ...)}, {"a": (int, 1)}]
    fields += [{"a": (typing.Literal[choice], ...)} for choice in "xy"]
    made = [pydantic.create_model("Row", **it) for it in fields]
    made += [dataclasses.make_dataclass("Row", it) for it in ("a", "bc", [("a", int, 1)])]
    made += [typing.TypedDict("Row", {"a": it}) for it in (int, str, made[0], made[1])]
    made += [list[int], list[str], int | None, typing.Any, numpy.mean, numpy.sin, str.upper]
    made += [eval("lambda: k", {"k": k}) for k in (1, 2)]
    bounded = [typing.Annotated[int, pydantic.Field(gt=it)] | None for it in (0, 1)]
    made += [pydantic.create_model("Row", a=(it, None)) for it in bounded]
    pairs = [(0, 1, 0), (0, 1, 1), (1, 0, 0)]
    made += [pydantic.create_model("Row", a=made[a], b=made[b], c=made[c]) for a, b, c in pairs]
    made += [type("Row", (), {"a": property(None, lambda *_, k=k: k)}) for k in (1, 2)]
    assert_distinct(map(key, made))


def test_models_that_all_refer_to_each_other_are_each_described_once(key):
    models = [pydantic.create_model("Leaf")]
    for _ in range(40):
        models.append(pydantic.create_model("Node", a=models[-1], b=models[-1]))
    assert key(models[-1]) != key(models[-2])


def test_zones_with_one_offset_differ(key):
    noon, names = datetime.datetime(2020, 1, 1, 12), ["Europe/Oslo", "Africa/Tunis"]
    times = [pytz.timezone(name).localize(noon) for name in names]
    assert_distinct(map(key, times + [noon.replace(tzinfo=tz.gettz(name)) for name in names]))


def arrays_and_scalars():
    zeros, long = numpy.zeros(6), numpy.arange(5000)
    day = pandas.Timestamp("2020-01-01")
    return [
        *(zeros, zeros.reshape(2, 3), zeros.view("i8"), zeros[:0], zeros[0], numpy.array(0.0), 0.0),
        *(long, numpy.where(long == 2500, 0, long), long.reshape(50, 100), long.reshape(100, 50).T),
        *(numpy.array([it], object) for it in (1, "1", 1.0)),
        *(numpy.ma.array([1, 2], mask=mask) for mask in ([0, 0], [0, 1])),
        *(numpy.zeros(1, [(name, "i4")]) for name in "ab"),
        *(day, day + pandas.Timedelta(1), day.tz_localize("UTC"), pandas.NaT, pandas.NA),
        *(numpy.dtype("i4"), numpy.dtype("i8"), numpy.int32(1), numpy.int64(1), numpy.eye(2)[::-1]),
    ]


def test_arrays_and_scalars_count_by_all_of_their_content(key):
    keys = list(map(key, arrays_and_scalars()))
    assert_distinct(keys)
    assert keys == list(map(key, arrays_and_scalars()))


def test_functions_with_one_name_have_different_keys(cache):
    def adder(amount):
        return lambda x: x + amount

    functions = [adder(1), adder(2), lambda x: x * 3, lambda x: x * 4, abs]
    assert [cache.memoize(function)(10) for function in functions] == [11, 12, 30, 40, 10]


class Node:
    def __init__(self, size, parent=None):
        self.size, self.parent, self.children, self.measure = size, parent, [], self.total
        if parent:
            parent.children.append(self)

    def total(self): ...

    def __getstate__(self):
        return {}


def test_plain_objects_count_by_all_attributes_though_they_refer_to_each_other(key):
    def trees():
        looped = Node(1, Node(2))
        looped.parent.parent = looped
        return [
            Node(1),
            Node(2),
            Node(1, Node(2)),
            Node(1, Node(3)),
            Node(1, Node(2)).parent,
            looped,
        ]

    assert_distinct(map(key, trees()))
    assert list(map(key, trees())) == list(map(key, trees()))


def test_what_is_held_many_times_is_read_once(key):
    def shared(leaf):
        for _ in range(100):
            leaf = [leaf, leaf]
        return leaf

    assert key(shared(1)) == key(shared(1)) != key(shared(2))
    assert key([["a" * 10**7] * 10**5]) != key([["b" * 10**7] * 10**5])


def test_a_function_in_an_argument_counts_by_what_it_captures_at_each_call(cache):
    items, apply = [1], cache.memoize(lambda function: function())

    def total():
        return sum(items)

    assert [apply(total), items.append(2), apply(total)] == [1, None, 3]


class Marker: ...


def holding_itself():
    items = []
    items.append(items)
    return items


UNKNOWN = [object(), Marker(), threading.Lock(), sys.stdout, iter([1]), holding_itself()]
UNKNOWN += [random.Random(0), numpy.random.default_rng(0), numpy.frompyfunc(abs, 1, 1)]
UNKNOWN += [list(os.scandir("/")).pop()]
# It has no build for free-threaded Python.
with contextlib.suppress(ImportError):
    import polars

    UNKNOWN += [polars.LazyFrame({"a": [1]}), polars.col("a")]


@pytest.mark.parametrize("unknown", UNKNOWN, ids=type)
def test_object_of_unknown_content_is_refused_with_the_cure(cache, unknown):
    def fetch(page, client):
        return [page, cache.incr("calls")]

    with pytest.raises(TypeError, match=r"`client` of fetch.*ignore=\['client'\].*`key`"):
        cache.memoize(fetch)(7, [unknown])
    for options in [{"ignore": ["client"]}, {"key": lambda page, client: page}]:
        memoized = cache.memoize(fetch, **options)
        assert memoized(7, unknown) == memoized(7, None) != memoized(8, None)
