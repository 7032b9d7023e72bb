"""The content of what a cache can store. It is the stored form, but for arrays and tables.

For those, how the data lies in memory is left out, since that changes on the way to a worker or
through the cache. No package is imported for any of this.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

from .._values import arrays, arrow, objects, standard
from .._values.columns import Columns
from .._values.table import Kind, label

Reader = Callable[[Any], list[Any] | None]


def reader(cls: type) -> Reader | None:
    if cls is Columns:
        return lambda it: ["columns", *it]
    if any(label(base) == "numpy.ndarray" for base in cls.__mro__):
        return _array
    if (kind := standard.kind_of(cls)) is None:
        return None
    if arrays.family(cls) and sys.modules["numpy"].dtype(cls).kind in "biuf":
        return lambda it: ["number", it.dtype.char, it.tobytes()]
    readers = {"pyarrow": _arrow, "polars": _polars}
    return functools.partial(readers.get(objects.package(cls), _as_stored), kind)


def _as_stored(kind: Kind, value: object) -> list[Any] | None:
    try:
        return [kind.name, *kind.take_apart(value)]
    except TypeError:
        return None


def _array(value: Any) -> list[Any]:
    numpy = sys.modules["numpy"]
    array, dtype = numpy.asarray(value), value.dtype
    # joblib hands a large array to its workers as a memmap.
    if type(value) not in (numpy.ndarray, numpy.memmap):
        return ["array subclass", type(value), array, objects.attributes(value)]
    name = dtype.str if dtype.kind in "biufcmMOSU" else str(dtype)
    data = array.reshape(-1).tolist() if dtype.hasobject else arrays.data_of(array)
    return ["array", name, dict(dtype.metadata or ()), array.shape, data]


def _arrow(kind: Kind, value: Any) -> list[Any]:
    pyarrow = arrow.pyarrow()
    if isinstance(value, pyarrow.Table | pyarrow.RecordBatch):
        return [kind.name, memoryview(value.schema.serialize()), value.num_rows, value.columns]
    chunks = value.chunks if isinstance(value, pyarrow.ChunkedArray) else [value]
    # Joining leaves out what lies beyond a slice.
    column = pyarrow.concat_arrays(chunks) if chunks else pyarrow.array([], value.type)
    # A null's place in the data holds any number.
    if column.null_count and pyarrow.types.is_primitive(column.type):
        return [kind.name, column.is_null(), column.drop_null()]
    return [kind.name, arrow.write_column(column)]


def _polars(kind: Kind, value: Any) -> list[Any]:
    polars = sys.modules["polars"]
    frame = value.to_frame() if isinstance(value, polars.Series) else value
    # A copy leaves out the bits that lie beyond a slice. The oldest level of the format has no
    # views of strings, whose bytes depend on how the frame was made.
    copy = frame[polars.int_range(len(frame), eager=True)]
    return [kind.name, arrow.write_polars(copy, polars.CompatLevel.oldest())]
