"""Where the key of an array or a table differs from its stored form.

How the data lies in memory is left out, since that changes on the way to a worker or through the
cache. No package is imported for any of this.
"""

import sys
from typing import Any

from .._values import arrays, arrow, objects, standard
from .._values.columns import Columns
from .._values.table import label


def is_scalar(kind: type) -> bool:
    return arrays.family(kind) is not None


@objects.for_each_class
def is_array(kind: type) -> bool:
    return any(label(base) == "numpy.ndarray" for base in kind.__mro__)


def take_apart(value: Any) -> list[Any] | None:
    """For an array, or any type that a cache stores without its being listed."""
    kind = type(value)
    if kind is Columns:
        return ["columns", *value]
    if is_array(kind):
        return _array(value)
    if objects.package(kind) == "pyarrow":
        return [label(kind), *_arrow(value)]
    if objects.package(kind) == "polars":
        # A copy leaves out the bits that lie beyond a slice.
        value = value[sys.modules["polars"].int_range(len(value), eager=True)]
    if is_scalar(kind) and value.dtype.kind in "biuf":
        return ["number", value.dtype.char, value.tobytes()]
    return standard.take_apart(value)


def _array(value: Any) -> list[Any]:
    numpy = sys.modules["numpy"]
    array, dtype = numpy.asarray(value), value.dtype
    # joblib hands a large array to its workers as a memmap.
    if type(value) not in (numpy.ndarray, numpy.memmap):
        return ["array subclass", type(value), array, objects.attributes(value)]
    name = dtype.str if dtype.kind in "biufcmMOSU" else str(dtype)
    data = array.reshape(-1).tolist() if dtype.hasobject else arrays.data_of(array)
    return ["array", name, dict(dtype.metadata or ()), array.shape, data]


def _arrow(value: Any) -> list[Any]:
    pyarrow = arrow.pyarrow()
    if isinstance(value, pyarrow.Table | pyarrow.RecordBatch):
        return [memoryview(value.schema.serialize()), value.num_rows, value.columns]
    chunks = value.chunks if isinstance(value, pyarrow.ChunkedArray) else [value]
    # Joining leaves out what lies beyond a slice.
    column = pyarrow.concat_arrays(chunks) if chunks else pyarrow.array([], value.type)
    # A null's place in the data holds any number.
    if column.null_count and pyarrow.types.is_primitive(column.type):
        return [column.is_null(), column.drop_null()]
    return [arrow.write(pyarrow.table([column], [""]))]
