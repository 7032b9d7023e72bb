import collections
import dataclasses
import datetime
import enum
import json
import pathlib
import pickle
import typing

import attrs
import numpy
import pydantic
import pytest
import pytz
from dateutil import tz
from hypothesis import given
from samples import exactly, json_values, values

import ringcache


class Text(str):
    pass


class Number(enum.IntEnum):
    ONE = 1


class Access(enum.Flag):
    READ = 1
    WRITE = 2


class Point(typing.NamedTuple):
    x: object


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    x: object


@dataclasses.dataclass
class Client(typing.Generic[typing.AnyStr]):
    host: dataclasses.InitVar[str]

    def __post_init__(self, host):
        self.url = f"https://{host}"


@attrs.define
class Defined:
    x: object


class User(pydantic.BaseModel, extra="allow"):
    name: str = "unset"
    seen: datetime.datetime
    _token: int = 0


NOON = datetime.datetime(2020, 7, 1, 12)
RARE = [2**20000, -(2**64), -(2**64) - 1, (2**64 - 1, 2**64, -(2**20000)), "\ud83d\ude42"]
RARE += [collections.OrderedDict(b=1, a=2), collections.Counter("aab"), collections.deque([1], 3)]
RARE += [range(1, 9, 2), pathlib.PureWindowsPath("C:/a"), pathlib.Path("\udcff")]
RARE += [pytz.timezone("Europe/Oslo").localize(NOON), pytz.utc, pytz.FixedOffset(-90)]
RARE += [NOON.replace(tzinfo=it) for it in (tz.gettz("Asia/Tokyo"), tz.UTC, tz.tzoffset("A", 5))]
RARE += [numpy.array([[(1,), None]], object), numpy.array(["a", "bc"], "T"), numpy.longlong(1)]
RARE += [numpy.ones(2, [("a", ">i2"), ("b", "U2", 2)]), numpy.zeros(2, []), numpy.arange(9)[::2]]
RARE += [numpy.str_("a\0"), numpy.bytes_(b""), numpy.bytes_(b"a\0"), numpy.longdouble(1) / 3]
UNLISTED = [Text("a"), Number.ONE, {Text("a"): 1}, [Point(1)], collections.defaultdict(list)]
UNLISTED += [numpy.ma.array([1], mask=[True]), numpy.zeros(1, [("a", "O")])]
CLASSES = [Text, Number, Access, Point, Frozen, Client, Defined, User]


@given(value=values)
def test_value_comes_back_as_it_went_in(cache, value):
    cache["k"] = value
    assert exactly(cache["k"]) == exactly(value)


@pytest.mark.parametrize("value", RARE, ids=lambda it: type(it).__name__)
def test_rarer_value_comes_back_as_it_went_in(cache, value):
    cache["k"] = value
    assert exactly(cache["k"]) == exactly(value)


@given(value=json_values.filter(lambda it: type(it) is not str))
def test_what_json_holds_is_stored_as_json(cache, value):
    cache["k"] = value
    assert exactly(json.load(cache.reader("k"))) == exactly(cache["k"]) == exactly(value)


def test_long_list_of_records_keeps_its_keys_apart(cache):
    for last in (None, ()):
        cache["k"] = records = [
            {str(n % 700): n, f"{n % 9}: a long key": n, 'a"\n': last} for n in range(3000)
        ]
        assert cache["k"] == records


def test_large_arrays_come_back_aligned_writable_and_unshared(cache):
    arrays = [numpy.arange(20_001, dtype="c16"), numpy.asfortranarray(numpy.eye(200))]
    for padding in range(17):
        cache["k"] = [bytes(padding), *arrays]
        for got, given_array in zip(cache["k"][1:], arrays, strict=True):
            assert exactly(got) == exactly(given_array)
            assert (got.ctypes.data % 16, got.flags.fnc) == (0, given_array.flags.fnc)
            got[:] = -1
        assert exactly(cache["k"][1:]) == exactly(arrays)


def test_listed_classes_come_back_with_all_of_their_state(path):
    cache = ringcache.Cache(path, capacity="1M", types=CLASSES)
    user = User(seen="2020-01-01T00:00+02:00", more=Point(1))
    user._token = 7
    value = [Text("a"), Number.ONE, Access.READ | Access.WRITE, {Frozen(Point(b"")): Defined(1)}]
    cache["k"] = [value, Client[str]("a"), user]
    got, client, got_user = pickle.loads(pickle.dumps(cache))["k"]
    assert (exactly(got), client.url) == (exactly(value), "https://a")
    assert (got_user, got_user._token, got_user.model_fields_set) == (user, 7, {"seen", "more"})


def test_class_must_be_listed_and_unchanged_to_be_read(cache, path):
    ringcache.Cache(path, types={"shape": Frozen, "level": Number}).update(
        a=Frozen(1), b=Number.ONE
    )
    with pytest.raises(ValueError, match=r"shape.*`types`"):
        cache["a"]
    cache.register(dataclasses.make_dataclass("Frozen", ["x", "y"]), "shape")
    cache.register(enum.Enum("Number", "TWO"), "level")
    for key, cause in (("a", "changed"), ("b", "no longer")):
        with pytest.raises(ValueError, match=cause):
            cache[key]


@pytest.mark.parametrize("base", [collections.defaultdict, Exception, datetime.date])
def test_class_with_hidden_state_cannot_be_listed(cache, base):
    with pytest.raises(TypeError, match="hidden"):
        cache.register(type("Derived", (base,), {}))


def test_type_whose_module_is_no_str_is_refused_like_any_other(cache):
    value = type("CythonFunction", (), {"__module__": property(lambda _: "numpy")})()
    with pytest.raises(TypeError, match="codec"):
        cache["k"] = value
    with pytest.raises(TypeError, match="key"):
        cache[value] = 1
    with pytest.raises(TypeError, match="cannot be in a key"):
        cache.memoize(lambda it: 1)(value)


def test_large_value_comes_back_whole(cache):
    value = bytes(range(256)) * 2048
    cache["k"] = value
    assert cache["k"] == value
    assert cache.touch("k")
    assert cache.pop("k") == value


@pytest.mark.parametrize("value", UNLISTED, ids=lambda it: type(it).__name__)
def test_value_that_would_change_needs_a_codec(cache, path, value):
    with pytest.raises(TypeError, match="codec"):
        cache["k"] = value
    assert "k" not in cache
    pickling = ringcache.Cache(path, codec=pickle)
    pickling["k"] = value
    assert repr(pickling["k"]) == repr(value)


@pytest.mark.parametrize("other", [1, ()])
def test_cycles_are_refused(cache, other):
    cycle = [other]
    cycle += [cycle, cycle]
    with pytest.raises(ValueError, match="Circular"):
        cache["k"] = cycle


@pytest.mark.parametrize(("innermost", "limit"), [([], 20_000), ((), 1000)])
def test_depth_has_one_limit_for_writing_and_reading(cache, innermost, limit):
    value = innermost
    for _ in range(limit - 1):
        value = [value]
    cache["k"] = value
    got, depth = cache["k"], 1
    while got:
        got, depth = got[0], depth + 1
    assert (got, depth) == (innermost, limit)
    with pytest.raises(ValueError, match="deep"):
        cache["k"] = [value]


def test_file_cannot_select_a_codec(cache, path, tmp_path):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    ringcache.Cache(path, codec=pickle)["k"] = Witness()
    for read in (cache.get, cache.pop):
        with pytest.raises(ValueError, match="codec"):
            read("k")
    assert "k" in cache
    assert not (tmp_path / "unpickled").exists()


def test_codec_is_not_used_for_text_bytes_or_counters(cache, path):
    values = {"text": "a", "bytes": pickle.dumps(1), "counter": 3}
    pickling = ringcache.Cache(path, codec=pickle)
    pickling.set_many(values)
    assert dict(cache) == dict(pickling) == values


def test_codec_may_dump_text(path):
    cache = ringcache.Cache(path, codec=json)
    cache["k"] = (1, 2)
    assert cache["k"] == [1, 2]
