"""Random values of every type that needs no codec."""

import collections
import datetime
import pathlib

import numpy
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays


def nested(leaves, hashable=None):
    keys = st.recursive(leaves if hashable is None else hashable, _frozen, max_leaves=3)
    return st.recursive(
        leaves,
        lambda inner: (
            st.lists(inner)
            | st.lists(inner).map(tuple)
            | st.sets(keys)
            | st.frozensets(keys)
            | st.dictionaries(keys, inner)
            | st.dictionaries(st.text(max_size=3), inner)
        ),
        max_leaves=8,
    )


def _frozen(inner):
    return st.lists(inner).map(tuple) | st.frozensets(inner)


_zones = st.none() | st.timezones() | st.just(datetime.timezone(datetime.timedelta(hours=1), "A"))
plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
hashable = st.one_of(
    plain.filter(lambda it: it == it),
    st.integers(-(2**200), 2**200),
    st.text(st.characters(exclude_categories=()), max_size=3).map(lambda it: it + "\udc80"),
    st.complex_numbers(allow_nan=False),
    st.decimals(allow_nan=False),
    st.fractions(),
    st.uuids(),
    st.text(max_size=5).map(pathlib.Path),
    st.dates(),
    st.times(timezones=_zones),
    st.datetimes(datetime.datetime(2, 1, 1), datetime.datetime(9998, 1, 1), timezones=_zones),
    st.timedeltas(),
)
_arrays = arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0))
values = nested(
    st.one_of(
        plain,
        hashable,
        st.decimals(),
        st.binary().map(bytearray),
        _arrays,
        _arrays.map(numpy.transpose),
        arrays.scalar_dtypes().flatmap(arrays.from_dtype),
    ),
    hashable,
)
json_values = st.recursive(
    plain.filter(lambda it: type(it) is not bytes) | st.integers(-(2**200), 2**200),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
)


def exactly(value):
    """Tells apart all that a program could, such as 1, 1.0 and True, and lets NaN equal itself."""
    kind = type(value)
    # The padding of a long double has any bytes.
    if isinstance(value, numpy.ndarray | numpy.generic) and kind is not numpy.longdouble:
        content = exactly(value.tolist()) if value.dtype.hasobject else value.tobytes()
        return kind, str(value.dtype), value.shape, content
    if kind in (set, frozenset):
        return kind, frozenset(map(exactly, value))
    if isinstance(value, dict):
        return kind, tuple(map(exactly, value.items()))
    if isinstance(value, list | tuple | collections.deque):
        return kind, tuple(map(exactly, value))
    return kind, hex(value) if kind is int else repr(value)
