import datetime
import enum

import cachetools
import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import exactly, hashable


class Colour(enum.Enum):
    TEAL = 1
    OCHRE = 2


@given(keys=st.lists(st.integers() | st.lists(hashable).map(tuple), unique_by=exactly))
def test_unlike_keys_are_kept_apart_and_iterate_as_they_went_in(cache, keys):
    cache.clear()
    cache.set_many(zip(keys, range(len(keys)), strict=True))
    assert [cache[key] for key in keys] == list(range(len(keys)))
    assert exactly(list(cache)) == exactly(keys)


def test_keys_count_by_type(cache):
    keys = [1, "1", 1.0, True, (1,), ("1",), (b"1",), ((1,),), (), None, datetime.date.min]
    keys += [Colour.TEAL, Colour.OCHRE, Colour, frozenset({1, "a"})]
    assert all(cache.add(key, 0) for key in keys)
    assert numpy.int8(1) in cache
    assert all(cache.delete(key) for key in list(cache))


def test_missing_tuple_is_the_argument_of_its_error(cache):
    with pytest.raises(KeyError) as raised:
        cache[1, 2]
    assert raised.value.args == ((1, 2),)


@pytest.mark.parametrize("key", [cachetools.keys.hashkey, cachetools.keys.typedkey])
def test_cachetools_can_use_a_cache(cache, key):
    serial = cachetools.cached(cache, key=key)(lambda *args, **kwargs: cache.incr("calls"))
    assert [serial(1), serial(1), serial(), serial(a=1), serial(a=1), serial("a", 1)] == [
        *(1, 1, 2, 3, 3, 4)
    ]
