import errno
import time
from collections.abc import MutableMapping

import pytest

import ringcache


def test_cache_is_a_mutable_mapping(cache):
    assert isinstance(cache, MutableMapping)
    cache.update({"a": 1, b"\xff": 2}, c=3)
    del cache["c"]
    assert (len(cache), list(cache), list(cache.values())) == (2, ["a", b"\xff"], [1, 2])
    assert ("a" in cache, b"a" in cache, "c" in cache) == (True, True, False)
    assert (cache.setdefault("a", 9), cache.setdefault("d", 4)) == (1, 4)
    assert cache.popitem() == ("a", 1)
    assert dict(cache) == {b"\xff": 2, "d": 4}
    cache.clear()
    assert list(cache.items()) == []


@pytest.mark.parametrize("method", ["__getitem__", "__delitem__"])
def test_missing_key_raises_key_error(cache, method):
    with pytest.raises(KeyError, match="nothing"):
        getattr(cache, method)("nothing")


def test_calls_report_whether_the_key_had_a_value(cache):
    assert (cache.add("k", None), cache.add("k", 2)) == (True, False)
    assert cache.get("k", "default") is None
    assert (cache.delete("k"), cache.delete("k"), cache.touch("k")) == (True, False, False)
    assert cache.set("k", 3) is True
    assert (cache.pop("k"), cache.pop("k"), cache.pop("k", default=4)) == (3, None, 4)


def test_items_passes_over_a_key_removed_meanwhile(cache):
    cache.set_many([("a", 1), ("b", 2), ("c", 3)])
    items = iter(cache.items())
    assert next(items) == ("a", 1)
    del cache["b"]
    assert list(items) == [("c", 3)]


def test_expired_entries_are_absent(cache):
    cache.set("past", 1, expire=-1)
    cache.set("far", 2, expire=float("inf"))
    cache.set("cut", 3, expire=3600)
    assert cache.touch("cut", expire=0)
    cache.set_many({"batch": 4}, expire=0)
    assert dict(cache) == {"far": 2}
    with pytest.raises(ValueError, match="NaN"):
        cache.set("k", 1, expire=float("nan"))


def test_incr_keeps_the_expiry(cache):
    cache.set("n", 1, expire=0.05)
    cache.incr("n", default=-10)
    time.sleep(0.1)
    # If the machine stalled and the key had gone before the incr, it started again.
    assert cache.get("n") in (None, -9)


def test_counters_are_ints(cache):
    assert (cache.incr("n"), cache.incr("n", 5), cache.decr("n", 2), cache["n"]) == (1, 6, 4, 4)
    assert cache.incr("m", default=10) == 11
    with pytest.raises(KeyError):
        cache.incr("nothing", default=None)


@pytest.mark.parametrize(
    ("value", "error"), [("x", ValueError), (1.0, ValueError), (2**63 - 1, OverflowError)]
)
def test_refused_incr_leaves_the_value(cache, value, error):
    cache["n"] = value
    with pytest.raises(error):
        cache.incr("n")
    assert cache["n"] == value


def test_get_many_gives_the_keys_that_were_asked_for_and_found(cache):
    cache.set_many({"a": 1, "b": None})
    assert cache.get_many(iter(["a", b"b", "c"])) == {"a": 1, b"b": None}
    with pytest.raises(TypeError):
        cache.get_many("ab")


def test_set_many_stores_nothing_if_one_value_is_refused(cache):
    with pytest.raises(ValueError, match="exceeds the limit"):
        cache.set_many({"small": 1, "large": bytes(5 << 20)})
    assert len(cache) == 0


def test_stats_count_calls_and_evictions(path):
    cache = ringcache.Cache(path, capacity=4096, policy="fifo", max_entries=2)
    cache.update(a=1, b=2, c=3)
    assert cache.get_many(["a", "b", "c"]) == {"b": 2, "c": 3}
    expected = {"capacity": 4096, "policy": "fifo", "hits": 2, "misses": 1}
    assert expected.items() <= cache.stats().items()
    assert cache.stats()["evicted_for_entries"] == 1


def test_full_cache_that_may_not_evict_refuses_writes_but_not_removals(path):
    cache = ringcache.Cache(path, capacity=4096, policy="none")
    with pytest.raises(ringcache.CacheFullError):
        for number in range(100):
            cache[str(number)] = bytes(200)
    assert cache.pop("0") == bytes(200)


def test_entries_outlast_close_and_resize(cache, path):
    cache["k"] = "v"
    cache.sync()
    cache.resize(1 << 20)
    cache.close()
    with pytest.raises(ValueError, match="closed"):
        cache.get("k")
    reopened = ringcache.Cache(path, capacity=4096)
    assert (reopened["k"], reopened.stats()["capacity"]) == ("v", 1 << 20)


def test_read_only_cache_changes_no_byte(cache, path):
    cache["k"] = "v"
    before = path.read_bytes()
    reader = ringcache.Cache(path, read_only=True)
    assert reader["k"] == "v"
    with pytest.raises(PermissionError, match="read-only"):
        reader["k"] = "w"
    assert path.read_bytes() == before


def test_opening_raises_the_fitting_exception(path):
    with pytest.raises(FileNotFoundError) as raised:
        ringcache.Cache(path, read_only=True)
    assert (raised.value.errno, raised.value.filename) == (errno.ENOENT, str(path))
    with pytest.raises(ValueError, match="unknown policy"):
        ringcache.Cache(path, policy="random")
    path.write_text("prose")
    with pytest.raises(ringcache.FormatError, match=r"test\.cache"):
        ringcache.Cache(path)


@pytest.mark.parametrize(("key", "error"), [(1, TypeError), ("", ValueError)])
def test_bad_key_is_refused(cache, key, error):
    with pytest.raises(error, match="key"):
        cache[key] = 1
