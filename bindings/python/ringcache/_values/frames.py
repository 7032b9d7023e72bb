"""The frames, series, indexes and scalars of pandas."""

import itertools
from collections.abc import Iterator
from typing import Any

from . import columns, objects
from .columns import Columns, pandas
from .table import Kind

# So many adjacent columns of one dtype go as one array, since each column by itself takes pandas
# some microseconds.
_LEAST_MATRIX = 64
_INDEXES = ("Index", "CategoricalIndex", "IntervalIndex", "PeriodIndex")
_REGULAR_INDEXES = ("DatetimeIndex", "TimedeltaIndex")


def family(cls: type) -> str | None:
    if objects.package(cls) != "pandas":
        return None
    if issubclass(cls, pandas().offsets.BaseOffset):
        return "pandas offset"
    return "pandas array" if issubclass(cls, pandas().api.extensions.ExtensionArray) else None


def _notes(table: Any) -> list[object]:
    return [table.attrs, table.flags.allows_duplicate_labels]


def _with_notes(table: Any, attrs: dict[Any, Any], allows_duplicates: bool) -> Any:
    table.attrs, table.flags.allows_duplicate_labels = attrs, allows_duplicates
    return table


def _checked(index: Any) -> Any:
    if not isinstance(index, pandas().Index):
        raise ValueError("the value holds a data frame whose index is damaged")
    return index


def _take_frame_apart(frame: Any) -> list[object]:
    return [list(_pieces(frame)), frame.index, frame.columns, *_notes(frame)]


def _pieces(frame: Any) -> Iterator[object]:
    """Its columns from left to right, as `Columns` and as matrices with a row for each."""
    width, done, start = frame.shape[1], 0, 0
    for dtype, run in itertools.groupby(frame.dtypes if width >= _LEAST_MATRIX else ()):
        end = start + len(list(run))
        if (
            end - start >= _LEAST_MATRIX
            and objects.package(type(dtype)) == "numpy"
            and dtype != "O"
        ):
            yield columns.split(frame.iloc[:, it] for it in range(done, start))
            yield frame.iloc[:, start:end].to_numpy().T
            done = end
        start = end
    yield columns.split(frame.iloc[:, it] for it in range(done, width))


def _frame(pieces: list[Any], index: Any, labels: Any, *notes: Any) -> Any:
    frames = [_piece(it) for it in pieces if type(it) is not Columns or it.forms]
    if len(frames) > 1:
        frame = pandas().concat(frames, axis=1)
    else:
        frame = frames[0] if frames else pandas().DataFrame(index=range(len(_checked(index))))
    frame.index, frame.columns = _checked(index), _checked(labels)
    return _with_notes(frame, *notes)


def _piece(piece: Any) -> Any:
    pd = pandas()
    if type(piece) is not Columns:
        return pd.DataFrame(piece.T, copy=False)
    # pandas would guess another dtype for a bare array of objects.
    arrays = (pd.Series(it, dtype="O") if it.dtype == "O" else it for it in columns.join(piece))
    return pd.DataFrame(dict(enumerate(arrays)), copy=True)


def _series(data: Columns, index: Any, name: object, *notes: Any) -> Any:
    (array,) = columns.join(data)
    series = pandas().Series(array.copy(), _checked(index), array.dtype, name, copy=False)
    return _with_notes(series, *notes)


def _take_array_apart(array: Any) -> list[object]:
    series = pandas().Series(array, dtype=array.dtype, copy=False)
    if type(series.array) is not type(array):
        raise TypeError(f"a {type(array).__name__} would not come back as it went in; convert it")
    return [columns.split([series])]


def _array(data: Columns) -> Any:
    (array,) = columns.join(data)
    return pandas().Series(array.copy(), dtype=array.dtype, copy=False).array


def _index(data: Columns, name: object) -> Any:
    (array,) = columns.join(data)
    return pandas().Index(array, array.dtype, copy=True, name=name, tupleize_cols=False)


def _regular_index(data: Columns, name: object, step: object) -> Any:
    index = _index(data, name)
    index.freq = step
    return index


def _multi_index(levels: list[Any], codes: list[Any], names: list[Any]) -> Any:
    if not all(type(it).__name__ == "ndarray" for it in codes):
        raise ValueError("the value holds an index whose codes are damaged")
    levels = list(map(_checked, levels))
    # Checking the codes also changes those that lead to a missing label, so that index is dropped.
    pandas().MultiIndex(levels, codes)
    return pandas().MultiIndex(levels, codes, names=names, verify_integrity=False)


def _offset(name: str) -> Any:
    return pandas().tseries.frequencies.to_offset(name)


def _offset_name(offset: Any) -> list[str]:
    try:
        if _offset(offset.freqstr) == offset:
            return [offset.freqstr]
    except ValueError:
        pass
    raise TypeError(f"the frequency {offset} would not come back as it went in")


def _timestamp(time: object, zone: object) -> Any:
    naive = pandas().Timestamp(time)
    return naive if zone is None else naive.tz_localize("UTC").tz_convert(zone)


def _labels(*names: str) -> tuple[str, ...]:
    return tuple(f"pandas.{name}" for name in names)


KINDS = [
    columns.KIND,
    Kind(
        "pandas frame",
        _labels("DataFrame"),
        _take_frame_apart,
        (list, object, object, dict, bool),
        _frame,
    ),
    Kind(
        "pandas series",
        _labels("Series"),
        lambda it: [columns.split([it]), it.index, it.name, *_notes(it)],
        (Columns, object, object, dict, bool),
        _series,
    ),
    Kind(
        "pandas index",
        _labels(*_INDEXES),
        lambda it: [columns.split([it]), it.name],
        (Columns, object),
        _index,
    ),
    Kind(
        "pandas regular index",
        _labels(*_REGULAR_INDEXES),
        lambda it: [columns.split([it]), it.name, it.freq],
        (Columns, object, object),
        _regular_index,
    ),
    Kind(
        "pandas range",
        _labels("RangeIndex"),
        lambda it: [it.start, it.stop, it.step, it.name],
        (int, int, int, object),
        lambda start, stop, step, name: pandas().RangeIndex(start, stop, step, name=name),
    ),
    Kind(
        "pandas multi-index",
        _labels("MultiIndex"),
        lambda it: [list(it.levels), list(it.codes), list(it.names)],
        (list, list, list),
        _multi_index,
    ),
    Kind("pandas array", ("pandas array",), _take_array_apart, (Columns,), _array),
    Kind("pandas offset", ("pandas offset",), _offset_name, (str,), _offset),
    Kind(
        "pandas timestamp",
        _labels("Timestamp"),
        lambda it: [it.asm8, it.tz],
        (object, object),
        _timestamp,
    ),
    Kind(
        "pandas timedelta",
        _labels("Timedelta"),
        lambda it: [it.asm8],
        (object,),
        lambda span: pandas().Timedelta(span),
    ),
    Kind(
        "pandas period",
        _labels("Period"),
        lambda it: [it.ordinal, it.freq],
        (int, object),
        lambda ordinal, step: pandas().Period(ordinal=ordinal, freq=step),
    ),
    Kind(
        "pandas interval",
        _labels("Interval"),
        lambda it: [it.left, it.right, it.closed],
        (object, object, str),
        lambda *parts: pandas().Interval(*parts),
    ),
    Kind("pandas na", _labels("NAType"), lambda it: [], (), lambda: pandas().NA),
    Kind("pandas nat", _labels("NaTType"), lambda it: [], (), lambda: pandas().NaT),
]
