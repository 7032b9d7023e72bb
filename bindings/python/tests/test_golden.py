"""Files that release 0.1.0 wrote, opened by the present code."""

import json
import pickle
import shutil
from pathlib import Path

import golden
import pytest

import ringcache

FIXTURES = Path(__file__).parent / "fixtures/version-1"


@pytest.fixture
def released(tmp_path):
    def open_copy(name, **options):
        return ringcache.Cache(shutil.copy(FIXTURES / name, tmp_path), **options)

    return open_copy


def exactly(values):
    """Tells apart what `==` does not, such as 1, 1.0 and True, and lets NaN equal itself."""
    return {key: repr(value) for key, value in values.items()}


@pytest.mark.parametrize("read_only", [False, True])
def test_released_values_come_back_as_they_went_in(released, read_only):
    cache = released("values.cache", read_only=read_only)
    expected = golden.VALUES | {"counter": 41, "expiring": "kept"}
    assert exactly(cache) == exactly({key: cache[key] for key in expected}) == exactly(expected)


def test_released_counter_goes_on_counting(released):
    cache = released("values.cache")
    assert (cache.incr("counter"), cache["counter"]) == (42, 42)


def test_released_pickles_come_back_through_their_codec(released):
    cache = released("codecs.cache", codec=pickle)
    assert exactly(cache.get_many(golden.PICKLED)) == exactly(golden.PICKLED)


def test_released_text_comes_back_through_its_codec(released):
    assert released("codecs.cache", codec=json)["from a codec that dumps text"] == [1, "é"]


def test_released_pickles_are_not_loaded_without_a_codec(released):
    with pytest.raises(ValueError, match="codec"):
        released("codecs.cache")["tuple"]


def test_released_results_of_memoize_can_still_be_read(released):
    results = list(released("memoized.cache").values())
    assert len(set(results)) == len(results) == 87
    assert {"sync dict", "async none", "named", "in a script"} < set(results)


def test_released_result_is_computed_once_more_and_goes_with_its_name(released):
    cache = released("memoized.cache")
    report = cache.memoize(name="report-v2")(lambda number: "computed again")
    assert report(1) == "computed again"
    report.cache_clear()
    assert "named" not in cache.values()
