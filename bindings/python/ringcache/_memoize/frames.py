"""Arrays and data frames as arguments. Neither numpy nor any other package is imported for them.

How the data lies in memory is left out, since that changes on the way to a worker.
"""

import hashlib
import sys
from typing import Any

from .._values import arrays, objects

Description = tuple[str, list[object]]


def describe(value: Any) -> Description | None:
    """A name and parts, or None if the value is no array or frame of a type that is known."""
    describer = _DESCRIBERS.get(objects.package(type(value)))
    return describer(value) if describer and not isinstance(value, type) else None


def _numpy(value: Any) -> Description | None:
    numpy, kind = sys.modules["numpy"], type(value)
    # joblib hands a large array to its workers as a memmap.
    if kind in (numpy.ndarray, numpy.memmap):
        return "numpy:ndarray", _array(numpy.asarray(value))
    if kind in (numpy.matrix, numpy.recarray):
        return f"numpy:{kind.__name__}", _array(numpy.asarray(value))
    if kind.__name__ == "MaskedArray":
        mask = sys.modules["numpy.ma"].getmaskarray(value)
        return "numpy:MaskedArray", [value.data, mask, value.fill_value, value.hardmask]
    if isinstance(value, numpy.dtype):
        return "numpy:dtype", _dtype(value)
    module, name = getattr(value, "__module__", "numpy"), getattr(value, "__name__", "")
    if callable(value) and getattr(sys.modules.get(module), name, None) is value:
        return "numpy:function", [module, name]
    return None


def _dtype(dtype: Any) -> list[object]:
    return [str(dtype), dict(dtype.metadata or ())]


def _array(array: Any) -> list[object]:
    if array.dtype.hasobject:
        return [*_dtype(array.dtype), array.shape, array.reshape(-1).tolist()]
    return [*_dtype(array.dtype), array.shape, hashlib.sha256(arrays.data_of(array)).hexdigest()]


def _pandas(value: Any) -> Description | None:
    pandas, kind = sys.modules["pandas"], type(value)
    parts: list[object]
    if kind is pandas.DataFrame:
        parts = [value.columns, value.index, value.attrs, *(_column(it) for _, it in value.items())]
    elif kind is pandas.Series:
        parts = [value.name, value.index, value.attrs, _column(value)]
    elif isinstance(value, pandas.MultiIndex):
        parts = [list(value.names), list(value.levels), list(value.codes)]
    elif isinstance(value, pandas.RangeIndex):
        parts = [value.name, range(value.start, value.stop, value.step)]
    elif isinstance(value, pandas.Index):
        parts = [value.name, repr(getattr(value, "freq", None)), _column(value)]
    elif isinstance(value, pandas.Categorical):
        parts = [value.categories, value.codes, value.ordered]
    elif isinstance(value, pandas.arrays.DatetimeArray):
        parts = [str(value.dtype), value.tz, value.asi8]
    elif isinstance(value, pandas.api.extensions.ExtensionArray):
        parts = [repr(value.dtype), value.tolist()]
    elif value is pandas.NA or value is pandas.NaT:
        parts = []
    elif kind in (pandas.Timestamp, pandas.Timedelta):
        parts = [value.asm8, getattr(value, "tz", None)]
    elif kind is pandas.Period:
        parts = [value.ordinal, value.freqstr]
    elif kind is pandas.Interval:
        parts = [value.left, value.right, value.closed]
    else:
        return None
    return f"pandas:{kind.__name__}", parts


def _column(column: Any) -> object:
    return (
        column.to_numpy() if isinstance(column.dtype, sys.modules["numpy"].dtype) else column.array
    )


def _polars(value: Any) -> Description | None:
    polars, kind = sys.modules["polars"], type(value)
    if kind not in (polars.DataFrame, polars.Series):
        return None
    frame = value.to_frame() if kind is polars.Series else value
    # Such a column would be written as the addresses of its objects.
    if polars.Object in frame.dtypes:
        return None
    data = frame.rechunk().write_ipc_stream(None, compression="uncompressed").getbuffer()
    return f"polars:{kind.__name__}", [hashlib.sha256(data).hexdigest()]


_DESCRIBERS = {"numpy": _numpy, "pandas": _pandas, "polars": _polars}
