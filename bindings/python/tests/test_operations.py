import errno
import io
import subprocess
import sys
import time
import typing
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
    assert (cache.stats()["evicted_for_entries"], cache.stats()["hit_ratio"]) == (1, 2 / 3)


def test_the_type_of_stats_declares_every_figure(cache):
    declared = typing.get_type_hints(ringcache.Stats)
    assert declared.keys() == cache.stats().keys()
    assert all(isinstance(value, declared[name]) for name, value in cache.stats().items())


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
    reopened = ringcache.Cache(path)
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


@pytest.mark.parametrize(
    ("key", "error"),
    [([1], TypeError), ((1, {}), TypeError), (object(), TypeError), ("", ValueError)],
)
def test_bad_key_is_refused(cache, key, error):
    with pytest.raises(error, match="key"):
        cache[key] = 1


def test_expiry_is_told_and_a_new_counter_takes_one(cache):
    cache["forever"] = 1
    assert (cache.incr("n", expire=100), cache.decr("n", expire=9000)) == (1, 0)
    assert cache.expiry("n") == pytest.approx(time.time() + 100, abs=60)
    assert cache.expiry("forever") is None
    with pytest.raises(KeyError):
        cache.expiry("absent")


def test_prefix_and_purge_remove_and_count(cache):
    cache.update({"a:1": 1, "a:2": 2, "b:1": 3, "b:2": 4, "c": 5})
    cache.set("old", 1, expire=0)
    assert (cache.remove_prefix("a:"), cache.purge_expired()) == (2, 1)
    with cache.transact():
        cache["b:3"] = 6
        assert cache.remove_prefix(b"b:") == 3
    assert dict(cache) == {"c": 5}


def test_compare_and_swap_loses_no_update(cache, fork):
    assert not cache.compare_and_swap("k", None, 1)
    cache["k"] = (0,)

    def add():
        for _ in range(300):
            while not cache.compare_and_swap("k", (seen := cache["k"]), (seen[0] + 1,)):
                pass

    for child in [fork(add) for _ in range(3)]:
        child.join()
    assert cache["k"] == (900,)


def test_check_finds_damage_and_repair_keeps_the_rest(cache, path):
    cache.update(harmed="needle" * 9, whole=1)
    assert cache.check() == []
    with path.open("r+b") as file:
        file.seek(file.read().index(b"needle"))
        file.write(b"N")
    (problem,) = cache.check()
    cache.repair()
    assert ("harmed" in problem, cache.check(), dict(cache)) == (True, [], {"whole": 1})


def test_large_value_streams_in_and_out(cache):
    data = bytes(range(256)) * 3000
    cache.set_from("k", io.BytesIO(data), expire=100)
    with cache.reader("k") as reader:
        assert (reader.read(3), reader.seek(-2, io.SEEK_END)) == (data[:3], len(data) - 2)
        assert (reader.read(), reader.seek(0), reader.read()) == (data[-2:], 0, data)
    with cache.transact():
        cache.set_from("staged", io.BytesIO(b"new"))
        assert cache.reader("staged").read() == b"new"
    assert (cache["k"], cache["staged"]) == (data, b"new")


def test_stream_that_fails_or_is_overtaken_gives_no_wrong_bytes(cache):
    cache["k"] = bytes(500_000)
    with pytest.raises(TypeError, match="binary"):
        cache.set_from("k", io.StringIO("text"))
    reader = cache.reader("k")
    for _ in range(20):
        cache["k"] = b"x" * 500_000
    with pytest.raises(RuntimeError, match="overwritten"):
        reader.read()
    with pytest.raises(KeyError):
        cache.reader("absent")


@pytest.mark.parametrize(
    ("options", "syncs"), [("", 0), ("autosync=True", 6), ("autosync_writes=3", 2)]
)
def test_autosync_syncs_as_often_as_it_is_told(cache, path, options, syncs):
    program = f"""
import os, ringcache
cache = ringcache.Cache({str(path)!r}, {options})
cache.sync()
for number in range(6):
    os.getppid()
    cache[number] = 1
os._exit(0)
"""
    command = ["strace", "-e", "trace=getppid,msync,fdatasync", sys.executable, "-c", program]
    traced = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, check=True)
    writes = traced.stderr.split("getppid")[-6:]
    assert (len(writes), sum("sync(" in write for write in writes)) == (6, syncs)
