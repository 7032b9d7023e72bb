"""Whatever bytes a file holds, reading gives a value or a ValueError, in bounded memory.

`RINGCACHE_EFFORT` makes the fuzzing that many times as long.
"""

import datetime
import random
import resource
import sys
import warnings

import numpy
import pytest
import test_values
from conftest import EFFORT, SEED

import ringcache
from ringcache import _native

CODEC = ringcache.CborCodec(test_values.CLASSES)
HUGE = range(10**12)


def named(*parts):
    """The CBOR of an object with this name and these parts."""
    return b"\xd8\x1b" + CODEC.dumps(list(parts))


def levels(start, again):
    """A list of 2,000 items, each of which refers to the one before. The last is in a set too."""
    items = [b"\xd8\x1c\x00"]
    items += [b"\xd8\x1c" + start + (b"\xd8\x1d" + CODEC.dumps(n)) * again for n in range(1999)]
    return b"\x99\x07\xd1" + b"".join(items) + b"\xd9\x01\x02\x81\xd8\x1d" + CODEC.dumps(1999)


COLLIDING = CODEC.dumps([n * (2**61 - 1) for n in range(5, 100_005)])
HOSTILE = {
    "a set of one hash": b"\xd9\x01\x02" + COLLIDING,
    "a dict of one hash": b"\xba" + (50_000).to_bytes(4, "big") + COLLIDING[5:],
    "a key that doubles at each level": levels(b"\xd8\x1b\x83\x65tuple", 2),
    "a key that is deep by reference": levels(b"\xd8\x1b\x82\x65tuple", 1),
    "strings that would be copied": CODEC.dumps(numpy.fromiter(["x" * 99] * 9, object)).replace(
        b"b|O", b"aT"
    ),
    "a reference to nothing": b"\xd8\x1d\x00",
    "a reference to itself": b"\xd8\x1c\x81\xd8\x1d\x00",
    "a reference that would be copied": b"\x82\xd8\x1c\x41x\xd8\x1b\x82\x69bytearray\xd8\x1d\x00",
    "a range with a long step": named("range", 0, 7**400_000, 3**300_000),
    "nothing": b"",
    "a long array": b"\x9b" + b"\x7f" * 8,
    "a long map": b"\xbb" + b"\xff" * 8,
    "long bytes": b"\x5b" + b"\x7f" * 8,
    "deep arrays": b"\x81" * 1_000_000,
    "deep tuples in a set": b"\xd9\x01\x02\x81" + b"\xd8\x1b\x82\x65tuple" * 100_000 + b"\0",
    "endless padding": b"\xd9\xd9\xf7" * 100_000,
    "a list as a key": b"\xa1\x80\x00",
    "two values": b"\0\0",
    "no name": named(),
    "a function": named("os.system", "true"),
    "an unlisted class": named("listed", "antigravity.Fly", "", None, {}),
    "a large bytearray": named("bytearray", 10**12),
    "a large deque": named("deque", HUGE, None),
    "a large fraction": named("fraction", "1e999999999", 1),
    "a path as a zone": named("zoneinfo", "../../etc/passwd"),
    "a file as a zone": named("dateutil zone", "/dev/zero"),
    "a large array": named("ndarray", "<f8", [10**12], False, bytearray(8)),
    "an array from a range": named("ndarray", "<i8", [10**12], False, HUGE),
    "sizes that overflow": named("numpy scalar", "V2147483647,V2147483647,V10", bytes(8)),
    "fields that overflow": named(
        "numpy scalar", [("a", "|V2147483647"), ("b", "|V2147483647"), ("c", "|V10")], bytes(8)
    ),
    "a unit divided by zero": named("numpy scalar", "<M8[s/0]", bytes(8)),
    "a unit of zero": named("numpy scalar", "<M8[0s]", bytes(8)),
    "an array of pointers": named("ndarray", "|O", [1], False, bytearray(b"A" * 8)),
    "a field of pointers": named("numpy scalar", [("a", "|O")], b"A" * 8),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_cbor_is_a_value_error(name):
    with pytest.raises(ValueError):
        CODEC.loads(HOSTILE[name])
    assert "antigravity" not in sys.modules


@pytest.mark.parametrize(
    "text", [b"[" * 1_000_000, b'{"a":' * 100_000, b"9" * 100_000, b"1 1"], ids=len
)
def test_hostile_json_is_a_value_error(text):
    with pytest.raises(ValueError):
        _native.load_json(text)


def mutated(source, corpus):
    data = bytearray(source.choice(corpus))
    for _ in range(source.randint(1, 3)):
        at, other = source.randrange(len(data) + 1), source.choice(corpus)
        start = source.randrange(len(other))
        pieces = [b"", source.randbytes(1), b"\x1b\x7f" + bytes(7), other, other[start : start + 9]]
        data[at : at + source.choice([0, 1, 1, 9])] = source.choice(pieces)
    return bytes(data)


def test_fuzzed_values_decode_or_are_value_errors(fork):
    values = [it for it in test_values.RARE if not isinstance(it, int | tuple)]
    values += [
        {1: {2.0}, (b"", None): frozenset({1j})},
        [[values[0]] * 2] * 2,
        numpy.eye(2),
        datetime.time(1),
        2**70,
    ]
    values += [
        test_values.User(seen=0),
        test_values.Frozen(test_values.Point(test_values.Access(3))),
    ]
    targets = {
        CODEC.loads: [CODEC.dumps(value) for value in values],
        _native.load_json: [
            b'{"a":[1,-2.5e3,NaN,true,null,{}],"\\u00e9":"\\n"}',
            b"[[]," + b"9" * 30 + b"]",
        ],
    }

    def fuzz():
        source, before = random.Random(SEED), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        warnings.simplefilter("ignore")
        for decode, corpus in targets.items():
            decoded = 0
            for _ in range(30_000 * EFFORT):
                try:
                    decode(mutated(source, corpus))
                    decoded += 1
                except ValueError:
                    pass
            assert decoded > 300
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 200_000

    child = fork(fuzz)
    child.join()
    assert child.exitcode == 0
