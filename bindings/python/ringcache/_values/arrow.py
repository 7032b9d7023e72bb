"""The tables of pyarrow and polars, each stored as a stream of Arrow's IPC format."""

import functools
from collections.abc import Callable
from importlib import import_module
from typing import Any

from . import objects
from .arrays import require_buffer
from .table import Kind


@functools.cache
def pyarrow() -> Any:
    try:
        module = import_module("pyarrow")
    except ImportError:
        raise TypeError("a data frame of pandas is stored through pyarrow; install that") from None
    # Earlier releases unpickle what a stream tells them to.
    if int(module.__version__.partition(".")[0]) < 15:
        raise TypeError(f"pyarrow {module.__version__} is too old; install release 15 or later")
    return module


def family(cls: type) -> str | None:
    """pyarrow has a class of array for each type of item."""
    is_array = objects.package(cls) == "pyarrow" and issubclass(cls, import_module("pyarrow").Array)
    return "pyarrow.Array" if is_array else None


def write(table: Any) -> memoryview:
    sink = pyarrow().BufferOutputStream()
    with pyarrow().ipc.new_stream(sink, table.schema) as stream:
        stream.write(table)
    return memoryview(sink.getvalue())


def read(data: Any) -> Any:
    """The table refers to `data`, and copies none of it."""
    require_buffer(data)
    if not isinstance(data, bytearray):
        memory = data.__array_interface__
        data = pyarrow().foreign_buffer(memory["data"][0], memory["shape"][0], data)
    table = pyarrow().ipc.open_stream(data).read_all()
    # Arrow would otherwise follow a forged offset out of the buffer.
    table.validate(full=True)
    return table


def _read_batch(data: Any) -> Any:
    table = read(data)
    return next(iter(table.to_batches()), None) or pyarrow().RecordBatch.from_pylist(
        [], table.schema
    )


def write_column(column: Any) -> memoryview:
    return write(pyarrow().table([column], [""]))


def write_polars(frame: Any, level: object = None) -> memoryview:
    polars = import_module("polars")
    # A column of objects would be written as their addresses, and come back as bytes.
    empty = frame.clear().write_ipc_stream(None).getvalue()
    if polars.Object in frame.dtypes or polars.read_ipc_stream(empty).schema != frame.schema:
        raise TypeError(f"columns of {frame.dtypes} would not come back as they went in")
    return memoryview(frame.rechunk().write_ipc_stream(None, compat_level=level).getbuffer())


def _read_polars(data: Any) -> Any:
    require_buffer(data)
    polars = import_module("polars")
    try:
        return polars.read_ipc_stream(bytes(data))
    except polars.exceptions.PanicException as error:
        raise ValueError(f"the value holds a data frame that is damaged: {error}") from None


def _stream(label: str, write: Callable[[Any], memoryview], read: Callable[[Any], object]) -> Kind:
    return Kind(label, (label,), lambda it: [write(it)], (object,), read)


KINDS = [
    _stream("pyarrow.Table", write, read),
    _stream("pyarrow.RecordBatch", write, _read_batch),
    _stream("pyarrow.ChunkedArray", write_column, lambda it: read(it)[0]),
    _stream("pyarrow.Array", write_column, lambda it: read(it)[0].combine_chunks()),
    _stream("polars.DataFrame", write_polars, _read_polars),
    _stream(
        "polars.Series",
        lambda it: write_polars(it.to_frame()),
        lambda it: _read_polars(it).to_series(),
    ),
]
