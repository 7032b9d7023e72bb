"""The columns of pandas, as one Arrow table.

pyarrow's own conversion changes what Arrow has no type for: lists come back as arrays, and objects
as strings. So each column is first split into its *form*, which says what its dtype is, and flat
arrays that Arrow holds exactly. An array of objects or complex numbers stays beside the table.
"""

import functools
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, NamedTuple

from . import arrow
from .table import Kind, label


@functools.cache
def pandas() -> Any:
    return import_module("pandas")


class Columns(NamedTuple):
    # For each column, the name of its form, the number of its arrays, and the form's own parts.
    forms: list[list[Any]]
    # Those of numpy, or chunked ones of pyarrow.
    arrays: list[Any]


def split(columns: Iterable[Any]) -> Columns:
    """Takes series or indexes."""
    whole = Columns([], [])
    for column in columns:
        name, arrays, parts = _split(column)
        whole.forms.append([name, len(arrays), *parts])
        whole.arrays.extend(arrays)
    return whole


def _split(column: Any) -> tuple[str, list[Any], list[object]]:
    dtype, pd = column.dtype, pandas()
    if not isinstance(dtype, pd.api.extensions.ExtensionDtype):
        return "numpy", [column.to_numpy()], []
    array, kind = column.array, type(dtype)
    if kind is pd.StringDtype:
        is_python = dtype.storage == "python"
        data = array.to_numpy(object, na_value=None) if is_python else array.__arrow_array__()
        return "string", [data], [dtype.storage, dtype.na_value]
    if kind is pd.ArrowDtype:
        return "arrow", [array.__arrow_array__()], []
    if kind is pd.CategoricalDtype:
        return "category", [array.codes], [dtype.categories, dtype.ordered]
    if kind is pd.DatetimeTZDtype:
        return "zoned", [array.tz_convert(None).to_numpy()], [dtype.tz]
    if kind is pd.PeriodDtype:
        return "period", [array.asi8], [dtype.freq]
    if kind is pd.IntervalDtype:
        return "interval", [], [array.left, array.right, array.closed]
    if type(array) in (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray):
        filler = dtype.numpy_dtype.type(0)
        return "nullable", [array.to_numpy(dtype.numpy_dtype, na_value=filler), array.isna()], []
    raise TypeError(f"a column of {dtype} would not come back as it went in; convert it")


def join(columns: Columns) -> list[Any]:
    """The inverse, which gives arrays. They may be read-only, so the caller copies them."""
    arrays = iter(columns.arrays)
    return [
        _JOINERS[name](*[next(arrays) for _ in range(count)], *parts)
        for name, count, *parts in columns.forms
    ]


def _strings(data: Any, storage: str, missing: object) -> Any:
    pd = pandas()
    dtype = pd.StringDtype(storage) if missing is pd.NA else pd.StringDtype(storage, missing)
    return pd.array(data, dtype) if storage == "python" else dtype.__from_arrow__(data)


def _nullable(values: Any, is_missing: Any) -> Any:
    arrays = pandas().arrays
    classes = {"b": arrays.BooleanArray, "f": arrays.FloatingArray}
    return classes.get(values.dtype.kind, arrays.IntegerArray)(values, is_missing)


_JOINERS: dict[str, Callable[..., Any]] = {
    "numpy": lambda data: data,
    "string": _strings,
    "arrow": lambda data: pandas().arrays.ArrowExtensionArray(data),
    "category": lambda *parts: pandas().Categorical.from_codes(*parts),
    "zoned": lambda data, zone: pandas().array(data).tz_localize("UTC").tz_convert(zone),
    "period": lambda data, step: pandas().arrays.PeriodArray(data, pandas().PeriodDtype(step)),
    "interval": lambda *parts: pandas().arrays.IntervalArray.from_arrays(*parts),
    "nullable": _nullable,
}


def _take_apart(columns: Columns) -> list[object]:
    """Each array gives way to the name of the library that it is from, if the table holds it."""
    places, held = [], []
    for array in columns.arrays:
        library = label(type(array)).partition(".")[0]
        if library == "pyarrow" or _fits_arrow(array.dtype):
            places.append(library)
            held.append(array)
        else:
            places.append(array)
    table = arrow.write(arrow.pyarrow().table(held, [""] * len(held))) if held else None
    return [columns.forms, places, table]


def _fits_arrow(dtype: Any) -> bool:
    is_plain = dtype.isnative and dtype.metadata is None
    return bool(is_plain and dtype.kind in "biufmM" and dtype.itemsize <= 8)


def _put_together(forms: list[Any], places: list[Any], table: object) -> Columns:
    held = iter(() if table is None else arrow.read(table).columns)
    arrays = [_array(it, next(held)) if type(it) is str else it for it in places]
    if any(label(type(it)) not in ("numpy.ndarray", "pyarrow.ChunkedArray") for it in arrays):
        raise ValueError("the value holds a column that is damaged")
    return Columns(forms, arrays)


def _array(library: str, chunks: Any) -> Any:
    if library == "pyarrow":
        return chunks
    # Nulls take no room in a stream, so any number of them could be claimed.
    if chunks.nbytes * 8 < len(chunks):
        raise ValueError("the value holds a column with no data")
    return chunks.to_numpy()


KIND = Kind("pandas columns", (label(Columns),), _take_apart, (list, list, object), _put_together)
