"""Tables of pandas, polars and pyarrow, as values and as arguments."""

import datetime
import decimal
import pickle

import numpy
import pandas
import polars
import pyarrow
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

import ringcache
from ringcache import diskcache

DAYS = pandas.date_range("2020-10-24", periods=3, name="day")
COLUMNS = [
    *(pandas.Series([1, 0, 1], dtype=it) for it in ("i1", "u8", "f4", "bool", "complex")),
    pandas.Series([1.5, numpy.nan, -numpy.inf]),
    *(pandas.Series([1, None, 0], dtype=it) for it in ("Int64", "UInt8", "Float32", "boolean")),
    *(pandas.Series([1, None, 0], dtype=it) for it in ("int64[pyarrow]", "M8[s]", "m8[ms]")),
    pandas.Series(["a", None, "é"]),
    *(pandas.Series(["a", None, "é"], dtype=f"string[{it}]") for it in ("python", "pyarrow")),
    pandas.Series(["a", "b", "c"], dtype=object),
    pandas.Series([[1], {"a": (1,)}, None], dtype=object),
    pandas.Series([1, 1.0, numpy.nan], dtype=object),
    pandas.Series([DAYS[0], pandas.NA, pandas.NaT], dtype=object),
    pandas.Series([DAYS[0], DAYS[1], DAYS[2]], dtype=object),
    pandas.Series([decimal.Decimal("1.50"), datetime.date(2001, 2, 3), b"a"]),
    pandas.Series(pandas.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True)),
    pandas.Series(pandas.cut([1, 2, 9], 2)),
    pandas.Series(pandas.interval_range(0, 3)),
    *map(pandas.Series, (DAYS, DAYS.tz_localize("Europe/Oslo"), DAYS.to_period("M"))),
]
INDEXES = [
    *map(pandas.Index, COLUMNS[2:]),
    *(DAYS, DAYS.tz_localize("Europe/Oslo"), DAYS - DAYS[0], pandas.RangeIndex(9, 0, -3, name=0)),
    pandas.MultiIndex.from_arrays([["a", "a", None], DAYS], names=[None, ("x", 1)]),
    pandas.Index([(1, 2), (3, 4), (1, 2)], tupleize_cols=False),
]
WIDE = pandas.concat(COLUMNS, axis=1, ignore_index=True)
NOTED = WIDE.set_flags(allows_duplicate_labels=False)
NOTED.attrs = {"since": datetime.date(2001, 2, 3)}
SQUARE = pandas.DataFrame(numpy.eye(3))
MATRIX = pandas.DataFrame(numpy.eye(3, 70, dtype=int))
POLARS = polars.DataFrame(
    {
        "text": ["a", None, "long" * 9],
        "list": [[1], [], None],
        "struct": [{"a": 1.5}, None, {"a": None}],
        "category": polars.Series(["b", "a", "b"], dtype=polars.Categorical),
        "enum": polars.Series(["b", "a", None], dtype=polars.Enum(["z", "b", "a"])),
        "money": [decimal.Decimal("1.50"), None, None],
        "time": polars.Series([0, 1, None], dtype=polars.Datetime("ms", "Europe/Oslo")),
        "nothing": [None] * 3,
    }
)
ARROW = POLARS.to_arrow().replace_schema_metadata({"unit": "m"})
TABLES = [
    *COLUMNS,
    *(it.array for it in COLUMNS),
    *INDEXES,
    *(SQUARE.set_axis(it) for it in INDEXES),
    *(SQUARE.set_axis(it, axis=1) for it in INDEXES if not isinstance(it[0], list)),
    *(WIDE, NOTED, WIDE[:0], WIDE[1:], WIDE[[]], pandas.DataFrame(), COLUMNS[0].rename(("a", 1))),
    *(MATRIX, MATRIX[:0], MATRIX.astype("M8[s]"), MATRIX.astype(object), MATRIX.astype("Int8")),
    pandas.concat([WIDE, MATRIX, MATRIX / 2, SQUARE, MATRIX, WIDE], axis=1),
    pandas.DataFrame({"number": range(50_000), "text": "text"}),
    *(POLARS, POLARS[1:], POLARS.clear(), POLARS["list"], polars.DataFrame({"a": range(50_000)})),
    *(
        ARROW,
        ARROW[1:],
        ARROW.select(["text"])[:0],
        ARROW.replace_schema_metadata(None),
        ARROW.to_batches()[0],
    ),
    *(ARROW["list"], ARROW["text"].chunk(0), pyarrow.table({"a": range(50_000)})),
]


def assert_same(found, table):
    assert type(found) is type(table)
    exact = {"check_exact": True, "check_index_type": True}
    if isinstance(table, pandas.DataFrame):
        pandas.testing.assert_frame_equal(found, table, check_column_type=True, **exact)
    elif isinstance(table, pandas.Series):
        pandas.testing.assert_series_equal(found, table, **exact)
    elif isinstance(table, pandas.Index):
        pandas.testing.assert_index_equal(found, table, exact=True)
    elif isinstance(table, pandas.api.extensions.ExtensionArray):
        pandas.testing.assert_extension_array_equal(found, table, check_exact=True)
    elif isinstance(table, polars.DataFrame | polars.Series):
        equal = assert_frame_equal if isinstance(table, polars.DataFrame) else assert_series_equal
        equal(found, table, check_exact=True)
    else:
        assert found.equals(table)
        assert not isinstance(table, pyarrow.Table) or found.equals(table, check_metadata=True)
        return
    # These show what the comparisons let pass, such as None for NaN, a frequency or metadata.
    assert repr(found) == repr(table)
    for name in ("attrs", "schema"):
        assert repr(getattr(found, name, None)) == repr(getattr(table, name, None))


@pytest.mark.parametrize("table", TABLES, ids=lambda it: type(it).__name__)
def test_table_comes_back_as_it_went_in_and_with_the_same_key(cache, table):
    cache["table"] = {"held": table}
    found = cache["table"]["held"]
    assert_same(found, table)
    key = cache.memoize(lambda table: None).cache_key
    assert key(found) == key(table) == key(pickle.loads(pickle.dumps(table)))


def test_tables_that_differ_have_different_keys(cache):
    key = cache.memoize(lambda table: None).cache_key
    sparse = [pandas.Series(pandas.arrays.SparseArray([0, it])) for it in (1, 2)]
    holidays = [pandas.offsets.CDay(holidays=[it]) for it in ("2020-01-02", "2020-01-03")]
    seen = {}
    for table in [*TABLES, *sparse]:
        assert_same(seen.setdefault(key(table), table), table)
    assert key(holidays[0]) != key(holidays[1])


def test_groups_with_a_missing_label_come_back_in_rows_and_in_columns(cache):
    rows = pandas.DataFrame({"n": [4, 5]}, [["a", None], [1, 2]])
    sums = rows.groupby(level=[0, 1], dropna=False).sum()
    cache["sums"] = sums, sums.T
    for found in (cache["sums"][0], cache["sums"][1].T):
        assert_same(found, sums)
        assert list(map(list, found.index.codes)) == list(map(list, sums.index.codes))


def test_how_a_table_lies_in_memory_changes_no_key(cache):
    key = cache.memoize(lambda table: None).cache_key
    rows = [{"n": 1, "text": "a"}, {"n": None, "text": None}, {"n": 3, "text": "long" * 9}]
    for make, join in [
        (pyarrow.Table.from_pylist, pyarrow.concat_tables),
        (polars.DataFrame, polars.concat),
        (pandas.DataFrame, lambda parts: pandas.concat(parts, ignore_index=True)),
    ]:
        whole, longer = make(rows), make(rows * 2)
        assert key(whole) == key(longer[:3]) == key(join([longer[3:5], whole[2:]]))


@pytest.mark.parametrize("column", COLUMNS, ids=lambda it: str(it.dtype))
def test_small_frame_that_comes_back_can_be_changed(cache, column):
    cache["both"] = column.to_frame(), column
    frame, series = cache["both"]
    frame.iloc[0, 0] = series.iloc[0] = column.iloc[2]
    assert repr(frame.iloc[0, 0]) == repr(series.iloc[0]) == repr(series.iloc[2])


def test_large_frame_that_comes_back_can_be_changed(cache):
    cache["frame"] = frame = pandas.DataFrame({"a": range(20_000), "b": "text", "c": DAYS[0]})
    cache["series"] = frame["a"]
    found, series = cache["frame"], cache["series"]
    found.loc[0], series[0] = [-1, "other", DAYS[1]], -1
    assert (list(found.loc[0]), series[0]) == ([-1, "other", DAYS[1]], -1)


@pytest.mark.parametrize(
    "table",
    [
        pandas.Series(pandas.arrays.SparseArray([0, 1])),
        pandas.Series([print]),
        pandas.date_range("2020", periods=2, freq=pandas.offsets.CDay(holidays=["2020-01-02"])),
        type("Subclass", (pandas.DataFrame,), {})(),
        polars.Series([object()], dtype=polars.Object),
        polars.LazyFrame(),
    ],
    ids=type,
)
def test_table_that_would_not_come_back_is_refused(cache, table):
    with pytest.raises(TypeError, match="come back"):
        cache["table"] = table


def test_columns_are_a_stream_that_arrow_reads(cache):
    cache["frame"] = pandas.DataFrame({1: [7, 8]})
    stored = cache.reader("frame").read()
    stream = pyarrow.ipc.open_stream(stored[stored.index(b"\xff" * 4) :])
    assert stream.read_all()[0].to_pylist() == [7, 8]


def test_stream_that_points_outside_itself_is_a_value_error():
    codec, offsets = ringcache.CborCodec(), numpy.array([0, 3, 7], "i4").tobytes()
    stored = codec.dumps(pyarrow.table({"a": ["abc", "defg"]}))
    with pytest.raises(ValueError):
        codec.loads(stored.replace(offsets, numpy.array([0, 1 << 30, 7], "i4").tobytes()))


def test_libraries_are_imported_only_for_their_own_values(run):
    program = """
cache.memoize(lambda day: {day})(datetime.date.today())
print(*(name in sys.modules for name in ("numpy", "pandas", "polars", "pyarrow")))"""
    assert run(program, "import datetime, sys") == "False False False False"


def test_without_pyarrow_a_frame_is_an_argument_and_no_value(run):
    program = """
frame = pandas.DataFrame({"a": [1], "b": ["text"]})
print(cache.memoize(len)(frame))
with pytest.raises(TypeError, match="install"):
    cache["frame"] = frame"""
    assert run(program, "import sys; sys.modules['pyarrow'] = None; import pandas, pytest") == "1"


def test_timestamp_is_still_a_pickle_as_a_key_of_the_drop_in(tmp_path):
    assert diskcache.Cache(tmp_path).disk.put(DAYS[0])[1] is False
