import contextlib
import json
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import ringcache


class Table(dict):
    failure = None

    def fetch(self, key):
        return self.get(key)

    def store(self, key, value):
        if self.failure:
            raise self.failure
        self[key] = value

    def delete(self, key):
        self.pop(key, None)


@pytest.fixture(params=["object", "directory", "redis"])
def store(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("store")
    if request.param != "redis":
        yield Table() if request.param == "object" else ringcache.DirectoryStore(directory)
        return
    command = ["redis-server", "--port", "0", "--save", "", "--unixsocket", directory / "socket"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        while not (directory / "socket").exists() and server.poll() is None:
            time.sleep(0.01)
        yield ringcache.RedisStore(f"redis+unix://{directory}/socket", prefix="app:")
        server.kill()


@pytest.fixture
def look(tmp_path):
    """What a store has for a key, through a cache that has never seen it."""

    def look(store, key):
        with ringcache.Cache(tmp_path / "other", capacity=4096) as other:
            other.clear()
            return ringcache.Backed(other, store, "read-through").get(key)

    return look


def test_write_through_reaches_the_store_at_once(cache, store, look):
    backed = ringcache.Backed(cache, store, "write-through", codec=json)
    backed["a"], backed["b"] = [1], 2
    del backed["b"]
    assert (look(store, "a"), look(store, "b")) == (b"[1]", None)
    cache.clear()
    assert (backed["a"], "b" in backed, cache["a"]) == ([1], False, b"[1]")


def test_write_back_reaches_the_store_when_asked_or_closed(cache, store, look):
    with ringcache.Backed(cache, store, "write-back", codec=ringcache.CborCodec()) as backed:
        backed[1, 2] = {3}
        assert (look(store, (1, 2)), backed[1, 2], backed.status()["dirty_entries"]) == (
            None,
            {3},
            1,
        )
        backed.drain()
        assert ringcache.CborCodec().loads(look(store, (1, 2))) == {3}
        backed.delete((1, 2))
    assert look(store, (1, 2)) is None
    with pytest.raises(ValueError, match="closed"):
        backed.get("k")


def test_write_back_takes_more_than_the_cache_holds(path):
    cache, table = ringcache.Cache(path, capacity="64K"), Table()
    with ringcache.Backed(cache, table, "write-back") as backed:
        for number in range(1000):
            backed[str(number)] = b"%d" % number * 100
    assert table == {b"%d" % number: b"%d" % number * 100 for number in range(1000)}


def test_read_through_keeps_a_copy_for_its_time_and_takes_no_writes(cache):
    table = Table({b"k": b"old"})
    backed = ringcache.Backed(cache, table, "read-through", expire=100)
    assert backed["k"] == b"old"
    table[b"k"] = b"new"
    assert (backed["k"], cache.expiry("k")) == (b"old", pytest.approx(time.time() + 100, abs=60))
    with pytest.raises(OSError, match="read-through"):
        backed["k"] = b""


def test_stores_exception_is_the_cause_and_nothing_unwritten_is_lost(path):
    table = Table()
    backed = ringcache.Backed(
        ringcache.Cache(path, capacity="1M", timeout=0.2), table, "write-back"
    )
    backed["k"], table.failure = b"v", LookupError("no table")
    with pytest.raises(ringcache.StoreError, match="no table") as raised:
        backed.write_back()
    assert raised.value.__cause__ is table.failure
    with pytest.raises(ringcache.StoreError, match="no table"):
        backed.drain()
    table.failure = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        backed.write_back()
    table.failure = None
    backed.write_back()
    assert (table, backed.status()["last_error"]) == ({b"k": b"v"}, None)


def test_misuse_is_named(cache):
    with pytest.raises(TypeError, match="`fetch`"):
        ringcache.Backed(cache, {}, "read-through")
    with pytest.raises(ValueError, match="write-back"):
        ringcache.Backed(cache, Table(), "writeback")
    backed = ringcache.Backed(cache, Table({b"text": "text"}), "write-through")
    with pytest.raises(TypeError, match="`codec`"):
        backed["k"] = 1
    with pytest.raises(ringcache.StoreError, match="bytes or None"):
        backed["text"]


@pytest.mark.parametrize("call", ["write_back", "drain"])
def test_key_that_the_store_is_slow_to_refuse_holds_up_no_other(path, call):
    class Picky(Table):
        def store(self, key, value):
            if key == b"00":
                time.sleep(0.06)
                raise LookupError("not that one")
            self[key] = value

    backed = ringcache.Backed(
        ringcache.Cache(path, capacity="1M", timeout=1), Picky(), "write-back"
    )
    for number in range(20):
        backed[f"{number:02}"] = b""
    with pytest.raises(ringcache.StoreError, match="not that one"):
        getattr(backed, call)()
    assert len(backed.store) == 19


def test_write_through_is_made_once_though_the_cache_is_then_locked(cache, rival):
    class Locking(Table):
        def store(self, key, value):
            self[len(self)] = value
            locked.enter_context(rival())

    backed = ringcache.Backed(cache, Locking(), "write-through")
    with contextlib.ExitStack() as locked:
        backed["k"] = b"v"
    assert (backed.store, "k" in cache) == ({0: b"v"}, False)


def test_threads_share_one_fetch_but_one_whose_timeout_passes_makes_its_own(cache, path):
    fetches, go = [], threading.Event()

    class Slow(Table):
        def fetch(self, key):
            fetches.append(key)
            return b"first" if len(fetches) == 1 and go.wait(20) else b"second"

    backed = ringcache.Backed(cache, Slow(), "read-through")
    with ThreadPoolExecutor(8) as threads:
        answers = threads.map(backed.get, ["k"] * 8)
        while not fetches or cache.stats()["misses"] < 8:
            time.sleep(0.01)
        impatient = ringcache.Backed(ringcache.Cache(path, timeout=0.06), Slow(), "read-through")
        assert impatient.get("k") == b"second"
        go.set()
    assert (sorted(answers), len(fetches)) == ([b"first"] + [b"second"] * 7, 2)
