import collections
import enum
import json
import pickle

import pytest

import ringcache


class Text(str):
    pass


class Number(enum.IntEnum):
    ONE = 1


EXACT = [b"", b"\xff\0", "", "é\0🙂", "1", 1, -(2**63), 2**200, True, None, 1.0, -0.0, 0.1]
EXACT += [float("nan"), float("-inf"), [], {"b": [1, True, 1.0, None], "a": {"": "1"}}]
INEXACT = [(1,), [(1,)], {1: 2}, {"a": b"b"}, {1}, 1j, bytearray(b"a"), Text("a"), Number.ONE]
INEXACT += [collections.OrderedDict(a=1), {Text("a"): 1}]


@pytest.mark.parametrize("value", EXACT, ids=ascii)
def test_value_comes_back_as_it_went_in(cache, value):
    cache["k"] = value
    assert (type(cache["k"]), repr(cache["k"])) == (type(value), repr(value))


def test_large_value_comes_back_whole(cache):
    value = bytes(range(256)) * 2048
    cache["k"] = value
    assert cache["k"] == value
    assert cache.touch("k")
    assert cache.pop("k") == value


@pytest.mark.parametrize("value", INEXACT, ids=ascii)
def test_value_that_would_change_needs_a_codec(cache, path, value):
    with pytest.raises(TypeError, match="codec"):
        cache["k"] = value
    assert "k" not in cache
    pickling = ringcache.Cache(path, codec=pickle)
    pickling["k"] = value
    assert (type(pickling["k"]), pickling["k"]) == (type(value), value)


def test_lone_surrogates_and_cycles_are_refused(cache):
    cycle = []
    cycle.append(cycle)
    for value in ["\ud83d", ["\ud83d\ude42"], cycle]:
        with pytest.raises(ValueError, match=r"surrogate|Circular"):
            cache["k"] = value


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
