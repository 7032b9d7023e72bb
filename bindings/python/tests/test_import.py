"""Directories that diskcache itself has written."""

import io
import os
import pathlib
import random
import time
import types

import diskcache as original
import pytest
from conftest import SEED

from ringcache import CacheWarning, UntrustedPickleError, diskcache

OBJECT = types.SimpleNamespace(a=1)
ENTRIES = {"text": "a", b"text": b"b", 1: 1.5, 2.5: 2**70, ("a", None): OBJECT, int: {1}}
ENTRIES |= {
    "long text": "é\r\n" * 40_000,
    "long bytes": bytes(40_000),
    "k" * 70_000: [bytes(40_000)],
}


@pytest.fixture(autouse=True)
def usual_umask():
    previous = os.umask(0o022)
    yield
    os.umask(previous)


def snapshot(directory):
    files = (it for it in directory.rglob("*") if it.is_file() and it.suffix != ".ring")
    return {it: (it.read_bytes(), it.stat().st_mtime_ns) for it in files}


def square(n):
    return n * n


@pytest.mark.parametrize("kind", ["Cache", "FanoutCache"])
def test_everything_is_imported_once_and_the_old_files_stay_as_they_were(tmp_path, kind):
    with getattr(original, kind)(tmp_path, size_limit=64 << 20) as old:
        for key, value in ENTRIES.items():
            old[key] = value
        old.set("file", io.BytesIO(b"data"), read=True, tag="tag", expire=1000)
        old.set("expired", 1, expire=-1)
        old.memoize(typed=True)(square)(n=3)
        expires = old.get("file", expire_time=True)[1]
    before = snapshot(tmp_path)

    cache = getattr(diskcache, kind)(tmp_path)
    assert ({key: cache[key] for key in ENTRIES}, len(cache)) == (ENTRIES, len(ENTRIES) + 2)
    file, *extras = cache.get("file", read=True, expire_time=True, tag=True)
    assert (file.read(), extras) == (b"data", [pytest.approx(expires, abs=1), "tag"])
    assert cache[cache.memoize(typed=True)(square).__cache_key__(n=3)] == 9
    cache.clear()
    again = getattr(diskcache, kind)(tmp_path)
    assert (len(again), again.size_limit, snapshot(tmp_path)) == (0, old.size_limit, before)


def test_order_queues_and_disks_are_carried_over(tmp_path):
    original.Index(str(tmp_path / "index"), c=1, a=2, b=3)
    original.Deque("bc", tmp_path / "deque").appendleft("a")
    original.Cache(tmp_path / "json", disk=original.JSONDisk, disk_compress_level=9)[[1]] = {"a": 1}
    assert list(diskcache.Index(tmp_path / "index")) == ["c", "a", "b"]
    assert list(diskcache.Deque("d", tmp_path / "deque")) == list("abcd")
    assert diskcache.Cache(tmp_path / "json", disk=diskcache.JSONDisk)[[1]] == {"a": 1}


def test_writes_that_a_killed_diskcache_left_in_its_log_are_imported(tmp_path, fork):
    def write():
        (old := original.Cache(tmp_path))["k"] = 1
        os._exit(len(old) - 1)

    fork(write).join()
    assert (tmp_path / "cache.db-wal").stat().st_size > 0
    before = snapshot(tmp_path)
    assert (diskcache.Cache(tmp_path)["k"], snapshot(tmp_path)) == (1, before)


def test_kills_and_racers_lose_nothing(tmp_path, fork):
    with original.Cache(tmp_path) as old, old.transact():
        for number in range(20_000):
            old[number] = bytes(200)
    source, interrupted = random.Random(SEED), 0
    for _ in range(6):
        child = fork(lambda: diskcache.Cache(tmp_path))
        time.sleep(source.uniform(0.01, 0.06))
        child.kill(), child.join()
        interrupted += (tmp_path / ".ringcache-import").exists()
    for child in [fork(lambda: diskcache.Cache(tmp_path).incr("opened")) for _ in range(4)]:
        child.join()
    cache = diskcache.Cache(tmp_path)
    assert (len(cache), cache["opened"], interrupted > 0) == (20_001, 4, True)
    assert sorted(os.listdir(tmp_path)) == ["cache.db", "cache.ring"]


@pytest.mark.parametrize("exposed", ["cache.db", "*/*/*.val"])
def test_pickles_that_others_could_have_written_are_imported_only_on_trust(tmp_path, exposed):
    with original.Cache(tmp_path) as old:
        old["k"] = [OBJECT, bytes(40_000)]
    next(tmp_path.glob(exposed)).chmod(0o666)
    for options in ({}, {"allow_pickle": False, "trust_file": True}):
        with pytest.raises(UntrustedPickleError, match=r"trust_file|allow_pickle"):
            diskcache.Cache(tmp_path, **options)
    assert diskcache.Cache(tmp_path, trust_file=True)["k"][0] == OBJECT


def test_database_that_is_damaged_or_names_a_file_elsewhere_is_refused(tmp_path):
    (tmp_path / "secret").write_text("secret")
    with original.Cache(tmp_path / "old") as old:
        old["k"] = bytes(40_000)
        old._sql("UPDATE Cache SET filename = '../secret'")
    with pytest.raises(ValueError, match="leads out"):
        diskcache.Cache(tmp_path / "old")
    (tmp_path / "cache.db").write_text("prose" * 100)
    with pytest.raises(OSError, match="move that file away"):
        diskcache.Cache(tmp_path)


def test_only_what_diskcache_would_find_is_imported(tmp_path):
    keys = [*range(20), *"abcdefgh", 1.5, b"bytes", ("a", 1)]
    for shards, value in ((8, "old"), (2, "new")):
        with original.FanoutCache(tmp_path, shards=shards) as old:
            for key in keys:
                old[key] = value
            old.delete(7 if shards == 2 else None)
    original.Cache(tmp_path)["a"] = "plain"
    with pytest.warns(RuntimeWarning, match="before a change of the number of shards"):
        fanout, plain = diskcache.FanoutCache(tmp_path, shards=2), diskcache.Cache(tmp_path)
    assert {key: fanout[key] for key in fanout} == {key: "new" for key in keys if key != 7}
    assert (len(plain), plain["a"]) == (1, "plain")


def test_entry_that_is_too_large_is_left_out_with_a_warning(tmp_path):
    with original.Cache(tmp_path, size_limit=4 << 20) as old:
        old["large"], old["small"] = bytes(2 << 20), 1
    with pytest.warns(RuntimeWarning, match=r"large.*size_limit") as given:
        assert list(diskcache.Cache(tmp_path)) == ["small"]
    assert [it.filename for it in given if str(tmp_path) in str(it.message)] == [__file__]


@pytest.mark.parametrize("shards", [1, 2, 8, 16])
def test_another_number_of_shards_loses_nothing(tmp_path, shards):
    with original.FanoutCache(tmp_path, shards=4, size_limit=64 << 20) as old:
        for number in range(100):
            old[f"k{number}"] = number
    cache = diskcache.FanoutCache(tmp_path, shards=shards)
    assert (sorted(cache[key] for key in cache), cache.size_limit * shards) == (
        list(range(100)),
        64 << 20,
    )


def test_torn_files_cost_only_their_own_entries_and_are_named(tmp_path):
    values = {
        0: "é" * 40_000,
        2: bytes(40_001),
        4: [bytes(40_002)],
        6: bytes(50_000),
        8: "small",
        1: "odd",
    }
    with original.FanoutCache(tmp_path, shards=2) as old:
        for key, value in values.items():
            old[key] = value
    for file in tmp_path.rglob("*.val"):
        if file.stat().st_size != 50_000:
            os.truncate(file, 1001)
    (tmp_path / "001/cache.db").write_bytes(b"torn" * 1000)
    with pytest.warns(RuntimeWarning) as given:
        assert list(diskcache.FanoutCache(tmp_path, shards=2)) == [6, 8]
    database, files = (str(it.message) for it in given if it.category is CacheWarning)
    assert "001/cache.db" in database and "torn: 3" in files


def named_disk(base):
    class NamedDisk(base):
        def __init__(self, directory, **options):
            super().__init__(directory, **options)
            self.root = pathlib.Path(directory).resolve()

        def fetch(self, mode, filename, value, read):
            assert (self.root / "dictionary").read_text() == "words"
            return (
                filename,
                (self.root / filename).read_bytes(),
                super().fetch(mode, filename, value, read),
            )

    return NamedDisk


def test_a_disk_gets_its_files_under_their_own_names_even_once_they_are_deleted(tmp_path):
    (tmp_path / "dictionary").write_text("words")
    with original.Cache(tmp_path, disk=named_disk(original.Disk)) as old:
        old["k"] = bytes(40_000)
        expected = old["k"]
    cache = diskcache.Cache(tmp_path, disk=named_disk(diskcache.Disk))
    (tmp_path / expected[0]).unlink()
    assert cache["k"] == expected


def test_a_stray_write_under_other_shards_and_a_nan_key_cost_nothing(tmp_path):
    with original.FanoutCache(tmp_path, shards=4) as old:
        for key in [*range(100), float("nan")]:
            old[key] = "old"
    original.FanoutCache(tmp_path, shards=8)[7] = "new"
    cache = diskcache.FanoutCache(tmp_path, shards=4)
    assert (len(cache), cache[6], cache[7]) == (100, "old", "new")


def test_a_torn_page_costs_only_its_own_rows(tmp_path):
    with original.Cache(tmp_path) as old, old.transact():
        for number in range(2000):
            old[number] = f"value {number:04}" * 10
    with open(tmp_path / "cache.db", "r+b") as file:
        file.seek(file.read().index(b"value 0500") // 4096 * 4096)
        file.write(bytes(4096))
    with pytest.warns(CacheWarning, match="damaged databases"):
        assert 1950 < len(diskcache.Cache(tmp_path)) < 2000
