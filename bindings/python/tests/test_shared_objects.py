"""What a value holds several times is stored once, and no value takes room out of proportion."""

import collections
import dataclasses
import datetime
import fractions
import itertools
import json
import pickle
import random

import numpy
import pytest
from conftest import EFFORT, SEED

import ringcache
from ringcache import diskcache
from ringcache.django import RingCache

Pair = collections.namedtuple("Pair", "left right")


@dataclasses.dataclass(eq=False)
class Node:
    links: list


CODEC = ringcache.CborCodec([Node, Pair])
SHARED = {
    "list": [],
    "dict": {"a": 1},
    "set": {1},
    "tuple": (1, 2),
    "str": "x" * 64,
    "bytes": bytes(100_000),
    "int": 7**200,
    "object": Node([]),
    "datetime": datetime.datetime(2020, 1, 2),
    "array": numpy.zeros(20_000),
}


@pytest.fixture(params=["native", "drop-in", "django"])
def any_cache(request, path, tmp_path):
    types = [Node, Pair]
    if request.param == "native":
        return ringcache.Cache(path, capacity="4M", types=types)
    if request.param == "django":
        return RingCache(path, {"OPTIONS": {"capacity": "4M", "types": types}})
    return diskcache.Cache(tmp_path, size_limit=4 << 20, types=types, allow_pickle=False)


@pytest.mark.parametrize("name", SHARED)
def test_an_object_that_comes_again_comes_back_as_one(any_cache, name):
    any_cache.set("k", [{"n": n, "same": SHARED[name]} for n in range(2000)])
    back = [row["same"] for row in any_cache.get("k")]
    assert (len(back), len(set(map(id, back))), type(back[0])) == (2000, 1, type(SHARED[name]))


@pytest.mark.parametrize("double", [lambda it: [it, it], lambda it: Pair(it, it)])
def test_a_value_that_doubles_at_each_level_is_small(any_cache, double):
    value = ["leaf"]
    for _ in range(200):
        value = double(value)
    any_cache.set("k", value)
    back = any_cache.get("k")
    for _ in range(200):
        assert back[0] is back[1]
        back = back[0]
    assert back == ["leaf"]


def test_keys_and_items_of_sets_keep_their_identity():
    node, text = Node([]), "t" * 100_000
    nodes, weights, rows = CODEC.loads(
        CODEC.dumps([[node], {node: 5}, [{text: n} for n in range(3000)]])
    )
    assert (weights[nodes[0]], len({id(key) for row in rows for key in row})) == (5, 1)


def shape(value, seen):
    """The value's content, with a number for each container that has been met before."""
    if not isinstance(value, list | dict | tuple | Node) or value == ():
        return value.tobytes() if isinstance(value, numpy.ndarray) else value
    if id(value) in seen:
        return "again", seen[id(value)]
    seen[id(value)] = len(seen)
    items = [value.links] if isinstance(value, Node) else value
    items = items.values() if isinstance(items, dict) else items
    return type(value), [shape(item, seen) for item in items]


def test_random_graphs_come_back_with_the_same_sharing(path):
    source, cache = random.Random(SEED), ringcache.Cache(path, types=[Node])
    makers = [list, list, tuple, Node, lambda items: {str(n): it for n, it in enumerate(items)}]
    for _ in range(300 * EFFORT):
        pool = [1, 0.5, "long" * 20, *[numpy.arange(9000.0)] * source.randrange(2)]
        for _ in range(source.randint(1, 12)):
            pool.append(source.choice(makers)(source.choices(pool, k=source.randrange(4))))
        value = pool[-1]
        # Only the value's own references are left, so that a miscount of them would show.
        del pool
        cache["k"] = value
        assert shape(cache["k"], {}) == shape(value, {})


def test_large_arrays_stay_aligned_and_writable_among_references():
    row = [1]
    back = CODEC.loads(CODEC.dumps([row, numpy.zeros(9000), row, numpy.ones(9000), row]))
    back[1] += 2
    assert [(it.ctypes.data % 16, it.sum()) for it in back[1::2]] == [(0, 18_000), (0, 9000)]


def test_equal_keys_of_the_drop_in_are_one_whatever_they_share(tmp_path):
    cache, text = diskcache.Cache(tmp_path), "k" * 100
    cache[text, text] = 1
    assert cache[text, "".join(["k"] * 100)] == 1


def test_a_value_that_holds_itself_is_refused_or_else_pickled(cache, tmp_path):
    value = [{"a": []}]
    value[0]["a"].append(value)
    with pytest.raises(ValueError, match="holds itself"):
        cache["k"] = value
    drop_in = diskcache.Cache(tmp_path / "drop-in")
    drop_in["k"] = value
    back = drop_in["k"]
    assert back[0]["a"][0] is back


@pytest.mark.parametrize("width", [1536, 3])
def test_many_floats_take_little_more_than_their_pickle(cache, width):
    source = random.Random(SEED)
    value = {
        "note": "n" * 3000,
        "rows": [[source.random() for _ in range(width)] for _ in range(500 // width + 1)],
    }
    cache["k"] = value
    assert cache["k"] == value
    assert len(cache.reader("k").read()) < 1.4 * len(pickle.dumps(value))


@pytest.mark.parametrize("value", [[0.1 + 0.2] * 31, [0.5] * 1000, ["short"] * 1000], ids=len)
def test_values_that_gain_little_from_cbor_are_json(cache, value):
    cache["k"] = value
    assert json.load(cache.reader("k")) == value


@pytest.mark.parametrize("item", ["'x' * 60", "b'x' * 60"])
@pytest.mark.parametrize("as_key", [False, True])
def test_encoding_stops_at_the_limit(run, item, as_key):
    program = f"""
import resource
value = ({item},) * 20_000_000 if {as_key} else [{item}] * 20_000_000
most = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize() + (100 << 20)
resource.setrlimit(resource.RLIMIT_AS, (most, most))
try:
    cache.set(value, 1) if {as_key} else cache.set(1, value)
except ValueError as error:
    print("exceeds the limit" in str(error))
"""
    assert run(program) == "True"


def test_keys_whose_hashes_collide_are_refused_when_written_if_they_would_be_when_read(cache):
    powers = {2**n for n in range(3000)}
    cache["powers"] = powers
    assert cache["powers"] == powers
    colliding = [n * (2**61 - 1) for n in range(5, 6500)]
    with pytest.raises(ValueError, match="collide"):
        cache["k"] = set(colliding)


HEAVY_KEYS = {
    "frozen set": lambda same=frozenset(range(2000)): {(same, n): n for n in range(10_000)},
    "tuple": lambda same=tuple(range(1000)): [{same: n} for n in range(20_000)],
    "string": lambda same="x" * 2_000_000: {(same, n): n for n in range(50_000)},
    "small negatives": lambda: set(itertools.product((-2, -1, 0), repeat=9)),
}


@pytest.mark.parametrize("name", HEAVY_KEYS)
def test_keys_that_are_heavy_but_ordinary_come_back(name):
    value = HEAVY_KEYS[name]()
    assert len(CODEC.loads(CODEC.dumps(value))) == len(value)


def test_what_two_views_of_an_array_hold_comes_back_as_one():
    array = numpy.fromiter([[1], [2]], object)
    whole, part = CODEC.loads(CODEC.dumps([array, array[:1]]))
    assert whole[0] is part[0]


def test_a_huge_fraction_is_not_reduced_again(cache, monkeypatch):
    cache["k"] = value = fractions.Fraction(3**20_000, 2**30_000)
    monkeypatch.delattr("math.gcd")
    assert (cache["k"], hash(cache["k"])) == (value, hash(value))
