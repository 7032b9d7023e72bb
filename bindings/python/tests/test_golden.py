"""Files that release 0.1.0 wrote, opened by the present code."""

import json
import pickle
import shutil
import sys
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


# The release gave these one key for every order of their items.
SHARED_BY_UNEQUAL_CALLS = {"sync dict", "async dict", "keywords"}

same_interpreter = pytest.mark.skipif(
    sys.version_info[:2] != golden.WRITTEN_BY, reason="these keys differ between interpreters"
)


@pytest.mark.parametrize(
    "calls", [golden.calls, pytest.param(golden.calls_of_one_interpreter, marks=same_interpreter)]
)
def test_released_results_are_found_and_not_computed_again(released, calls):
    cache = released("memoized.cache")
    for result, call in calls(cache):
        golden.results[:] = ["computed again"]
        assert call() == ("computed again" if result in SHARED_BY_UNEQUAL_CALLS else result)


def test_released_result_of_keywords_is_kept_for_their_alphabetical_order(released):
    assert released("memoized.cache").memoize(golden.plain)(1, a=3, b=2) == "keywords"


@same_interpreter
def test_every_released_result_is_asked_for(released):
    cache = released("memoized.cache")
    asked = [
        result
        for calls in (golden.calls, golden.calls_of_one_interpreter)
        for result, _ in calls(cache)
    ]
    assert sorted(cache.values()) == sorted(asked)
