"""Two calls that can differ never share a key, and one call has the same key everywhere."""

import argparse
import collections
import dataclasses
import datetime
import enum
import functools
import operator
import os
import subprocess
import sys
import threading
import types
import typing

import numpy
import pandas
import polars
import pydantic
import pytest
import pytz
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st
from samples import exactly, nested, plain, values

from ringcache import _native
from ringcache._memoize import describe


@pytest.fixture
def key(cache):
    return cache.memoize(lambda *args, **kwargs: None).cache_key


def assert_distinct(keys):
    places = collections.defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    assert [shared for shared in places.values() if len(shared) > 1] == []


@given(st.lists(values | nested(st.sampled_from([0, 1, True, 1.0, "", "1", b"1", None]))))
def test_arguments_have_one_key_just_if_nothing_tells_them_apart(arguments):
    keys = [describe.call((argument,), {}, None) for argument in arguments]
    exact = list(map(exactly, arguments))
    assert len(set(keys)) == len(set(exact)) == len(set(zip(keys, exact, strict=True)))


@given(st.lists(plain), st.dictionaries(st.text(), plain))
def test_native_keys_are_those_that_python_makes(args, kwargs):
    native = _native.plain_key(b"", tuple(args), kwargs, True)
    assert native in (None, describe.call(tuple(args), kwargs, None))
    assert _native.plain_key(b"", (1, "a"), {"b": 2.0}, False) is not None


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


DECORATED = """
import functools, sys, threading, ringcache
cache = ringcache.Cache(sys.argv[1])

def locked(function):
    lock = threading.Lock()
    @functools.wraps(function)
    def wrapper():
        with lock:
            return function()
    return wrapper

@cache.memoize
{decorator}
def serial():
    return cache.incr("calls")

looped = []
for n in (1, 2):
    @cache.memoize
    def constant(n=n):
        return n
    looped.append(constant)

print(serial(), [function() for function in looped])
"""


def test_decorated_definition_is_known_by_its_name_and_an_earlier_one_is_not(cache, tmp_path):
    for decorator in ("", "@locked"):
        (tmp_path / "app.py").write_text(DECORATED.format(decorator=decorator))
        output = subprocess.check_output([sys.executable, tmp_path / "app.py", cache.path])
        assert output == b"1 [1, 2]\n"


def test_wrapper_that_cannot_be_told_from_others_is_refused(cache):
    with pytest.raises(TypeError, match="`name`"):
        cache.memoize(scaled(threading.Lock())(price))(1)


def test_variable_that_is_assigned_after_the_definition_counts(cache):
    def make(factor):
        times = cache.memoize(lambda n: n * late)
        late = factor
        return times

    assert [make(2)(1), make(3)(1)] == [2, 3]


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


def test_made_model_that_holds_an_object_of_unknown_content_is_refused(key):
    unknown = type("Unit", (), {})()
    for field in [(typing.Annotated[int, unknown], 0), (object, unknown)]:
        with pytest.raises(TypeError, match="Unit"):
            key(pydantic.create_model("Row", a=field))


def test_models_that_all_refer_to_each_other_are_each_described_once(key):
    models = [pydantic.create_model("Leaf")]
    for _ in range(40):
        models.append(pydantic.create_model("Node", a=models[-1], b=models[-1]))
    assert key(models[-1]) != key(models[-2])


def test_bound_method_follows_its_object_and_decorators_go_in_either_order(cache):
    @dataclasses.dataclass
    class Shop:
        name: str

        def title(self):
            return self.name

        @cache.memoize
        @staticmethod
        def double(n):
            return 2 * n

    title = cache.memoize((shop := Shop("a")).title)
    assert [title(), changed(shop, name="b") and title(), shop.double(1)] == ["a", "b", 2]


def test_zones_with_one_offset_differ(key):
    noon, names = datetime.datetime(2020, 1, 1, 12), ["Europe/Oslo", "Africa/Tunis"]
    times = [pytz.timezone(name).localize(noon) for name in names]
    assert_distinct(map(key, times + [noon.replace(tzinfo=tz.gettz(name)) for name in names]))


def arrays_and_frames():
    zeros, long = numpy.zeros(6), numpy.arange(5000)
    frame = pandas.DataFrame({"a": [1, 2], "b": ["x", None]})
    days = pandas.date_range("2020-01-01", periods=2)
    return [
        *(zeros, zeros.reshape(2, 3), zeros.view("i8"), zeros[:0], zeros[0], numpy.array(0.0), 0.0),
        *(long, numpy.where(long == 2500, 0, long), long.reshape(50, 100), long.reshape(100, 50).T),
        *(numpy.array([it], object) for it in (1, "1", 1.0)),
        *(numpy.ma.array([1, 2], mask=mask) for mask in ([0, 0], [0, 1])),
        *(numpy.zeros(1, [(name, "i4")]) for name in "ab"),
        *(frame, frame[["b", "a"]], frame.set_axis([1, 0]), frame.rename_axis("n"), frame["a"]),
        *(frame.astype({"a": dtype}) for dtype in ("float", "Int64", "category", "object")),
        *(frame.set_index(["a", "b"]), changed(frame.copy(), attrs={"unit": "m"}), frame.T),
        *(days, pandas.DatetimeIndex(list(days)), days.tz_localize("UTC"), days.to_period()),
        *(days[0], days[0] + pandas.Timedelta(1), pandas.NaT, pandas.NA, pandas.cut([1, 2], 2)),
        *(polars.DataFrame({name: [number]}) for name in "ab" for number in (1, 2, 1.0)),
    ]


def test_arrays_and_frames_count_by_all_of_their_content(key):
    keys = list(map(key, arrays_and_frames()))
    assert_distinct(keys)
    assert keys == list(map(key, arrays_and_frames()))


def test_functions_with_one_name_have_different_keys(cache):
    def adder(amount):
        return lambda x: x + amount

    functions = [adder(1), adder(2), lambda x: x * 3, lambda x: x * 4, abs]
    assert [cache.memoize(function)(10) for function in functions] == [11, 12, 30, 40, 10]


def test_object_of_unknown_content_needs_a_key_or_a_name(cache):
    opaque = object()
    with pytest.raises(TypeError, match="`key`"):
        cache.memoize(lambda x: 1)(opaque)
    with pytest.raises(TypeError, match="`name`"):
        cache.memoize(lambda: opaque)

    class Client:
        @cache.memoize(name="fetch", key=lambda self, page: page)
        def fetch(self, page):
            return [page, cache.incr("calls")]

    assert [Client().fetch(7), Client().fetch(7)] == [[7, 1], [7, 1]]


SCRIPT = """
import multiprocessing, sys, pydantic, ringcache
cache = ringcache.Cache(sys.argv[1])

class Options(pydantic.BaseModel):
    tags: set[str] = {"a", "b", "c", "d", "e"}

@cache.memoize
def serial(*args, **kwargs):
    return cache.incr("calls")

def ask():
    nested = cache.memoize(lambda word: word in {"p", "q", "r"} and serial(word))
    print(serial({"a", "b", "c"}, Options(), x=1.5), nested("p"), len(cache), flush=True)

if __name__ == "__main__":
    ask()
    multiprocessing.get_context("spawn").Process(target=ask).start()
"""


def test_keys_are_the_same_in_every_run_of_a_script_but_not_in_another_script(cache, tmp_path):
    def run(name, seed):
        (tmp_path / name).write_text(SCRIPT)
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        command = [sys.executable, tmp_path / name, cache.path]
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    assert run("one.py", "1") == run("one.py", "2") == ["1 2 4"] * 2
    assert run("two.py", "1") == ["3 4 7"] * 2
