"""What diskcache's own tests, which `upstream/run` runs, do not cover."""

import contextlib
import inspect
import io
import os
import pickle
import random
import time
import types
from collections import OrderedDict, deque
from concurrent.futures import ThreadPoolExecutor

import diskcache as original
import numpy
import pytest
from conftest import EFFORT, SEED

import ringcache
from ringcache import diskcache
from ringcache._locking import locked


@pytest.fixture
def cache(tmp_path):
    return diskcache.Cache(tmp_path)


def callables(module):
    for name in original.__all__:
        found = getattr(module, name)
        if callable(found) and not (isinstance(found, type) and issubclass(found, Exception)):
            yield name, found
            for method in vars(getattr(original, name)) if isinstance(found, type) else ():
                if not method.startswith("_") and callable(getattr(found, method)):
                    yield f"{name}.{method}", getattr(found, method)


def test_signatures_are_those_of_diskcache():
    def signatures(module):
        return {
            name: [
                (it.name, it.default.__name__ if it.default is module.Disk else repr(it.default))
                for it in inspect.signature(function).parameters.values()
            ]
            for name, function in callables(module)
        }

    assert signatures(diskcache) == signatures(original)
    assert diskcache.DEFAULT_SETTINGS == original.DEFAULT_SETTINGS


def test_directory_holds_one_small_file_that_grows_to_its_limit_and_evicts(tmp_path):
    cache = diskcache.FanoutCache(tmp_path, size_limit=8 << 20)
    assert [it.stat().st_blocks * 512 <= 2 << 20 for it in tmp_path.iterdir()] == [True]
    for number in range(2000):
        cache[number] = bytes(10_000)
    assert (6 << 20 < cache.volume() <= 8 << 20, 1999 in cache, 0 in cache) == (True, True, False)
    assert (len(os.listdir(tmp_path)), diskcache.FanoutCache(tmp_path).size_limit) == (1, 1 << 20)


@pytest.mark.parametrize("settings", [{"eviction_policy": "none"}, {"cull_limit": 0}])
def test_cache_that_may_not_evict_grows_past_its_limit(tmp_path, settings):
    diskcache.Cache(tmp_path, size_limit=1 << 20)
    cache = diskcache.Cache(tmp_path, **settings)
    for number in range(500):
        cache[number] = bytes(10_000)
    assert len(diskcache.Cache(tmp_path)) == 500
    culled = cache.cull()
    assert (culled > 390, len(cache)) == ("cull_limit" in settings, 500 - culled)


def test_keys_keep_their_type_at_any_length(cache):
    keys = ["a", b"a", "", b"", 1, 1.0, True, None, (1, "a"), [1], "k" * 100_000, b"k" * 100_000]
    keys += [("k" * 100_000, 1), ("k" * 100_000, 2), int, types.SimpleNamespace(a="k" * 100_000)]
    for number, key in enumerate(keys):
        cache[key] = number
    assert [cache[key] for key in keys] == list(range(len(keys)))
    assert [(type(key), key) for key in cache] == [(type(key), key) for key in keys]


def test_large_values_and_files_keep_their_tags_and_expiries(cache):
    data, array = random.randbytes(300_000), numpy.arange(100_000)
    cache.set("file", io.BytesIO(data), read=True, tag="t" * 5000, expire=100)
    cache.set("array", array, tag=7)
    file, expires, tag = cache.get("file", read=True, expire_time=True, tag=True)
    assert (file.read(), file.seek(5), file.read(3), tag) == (data, 5, data[5:8], "t" * 5000)
    assert expires == pytest.approx(time.time() + 100, abs=60)
    assert (cache["array"] == array).all()
    assert (cache.evict(7), cache.expire(time.time() + 1000), len(cache)) == (1, 1, 0)


def test_refused_writes_and_unknown_settings_are_not_silent(tmp_path):
    for kind in (diskcache.Cache, diskcache.FanoutCache):
        with pytest.raises(ValueError, match="exceeds"):
            kind(tmp_path, size_limit=1 << 20).set("k", bytes(2 << 20))
        with pytest.warns(UserWarning, match="allow_pickel") as given:
            kind(tmp_path, allow_pickel=False)
        assert {it.filename for it in given} == {__file__}
    with pytest.raises(ValueError, match="least-recently-used"):
        diskcache.Cache(tmp_path, eviction_policy="lru")


def test_write_that_times_out_raises_or_warns(tmp_path, fork):
    cache, fanout = (
        kind(tmp_path, timeout=0.02) for kind in (diskcache.Cache, diskcache.FanoutCache)
    )

    def write():
        with pytest.raises(diskcache.Timeout):
            cache.set("k", 1)
        with pytest.warns(ringcache.CacheWarning):
            assert fanout.set("k", 1) is False

    with cache.transact(), fanout.transact():
        (child := fork(write)).join()
    assert child.exitcode == 0


@pytest.mark.filterwarnings("error::ringcache.CacheWarning")
def test_eight_processes_write_at_once_with_no_timeout(tmp_path, fork):
    def write(worker):
        cache = diskcache.FanoutCache(tmp_path)
        for number in range(1500):
            assert cache.set((worker, number), bytes(1000)) and cache.incr("n")

    for child in [fork(lambda it=worker: write(it)) for worker in range(8)]:
        child.join()
    cache = diskcache.FanoutCache(tmp_path)
    assert (cache["n"], len(cache)) == (12_000, 12_001)


def test_cache_works_after_close_even_within_a_transaction(cache):
    with cache.transact():
        cache["a"] = 1
        cache.close()
        assert (cache.incr("a"), cache.clear(), cache.push("item")) == (2, 1, 500_000_000_000_000)
    cache.close()
    assert pickle.loads(pickle.dumps(cache)).pull()[1] == "item"


def test_index_keeps_the_order_of_an_ordered_dict_through_growth(tmp_path):
    source, index, model = random.Random(SEED), diskcache.Index(tmp_path), OrderedDict()
    for _ in range(1500 * EFFORT):
        key, value, last = (
            source.randrange(400),
            bytes(source.randrange(20_000)),
            source.random() < 0.5,
        )
        if (choice := source.random()) < 0.8:
            index[key] = model[key] = value
        elif choice < 0.95:
            assert index.pop(key, None) == model.pop(key, None)
        elif model:
            assert index.popitem(last) == model.popitem(last)
    assert list(index.items()) == list(model.items())


def test_deque_does_as_the_standard_one_does(tmp_path):
    source = random.Random(SEED)
    ours, model = diskcache.Deque(directory=tmp_path, maxlen=20), deque(maxlen=20)
    calls = [("append", 1), ("appendleft", 1)] * 4 + [("pop", 0), ("popleft", 0), ("reverse", 0)]
    calls += [
        ("remove", 1),
        ("rotate", 1),
        ("__getitem__", 1),
        ("__delitem__", 1),
        ("__setitem__", 2),
    ]

    def outcome(target, name, arguments):
        try:
            return getattr(target, name)(*arguments), list(target)
        except (IndexError, ValueError) as error:
            return type(error)

    for _ in range(1500 * EFFORT):
        name, count = source.choice(calls)
        arguments = [source.randint(-12, 12) for _ in range(count)]
        assert outcome(ours, name, arguments) == outcome(model, name, arguments)


def test_ends_of_a_queue_take_no_scan(cache, monkeypatch):
    queue = diskcache.Deque.fromcache(cache, range(100), maxlen=100)
    monkeypatch.setattr(ringcache.Cache, "_ordered", None, raising=False)
    queue.append(100)
    assert (queue.popleft(), queue.pop(), queue[0], queue.peek()) == (1, 100, 2, 99)
    assert cache.pull("empty") == (None, None)


def test_queue_goes_on_past_eviction_and_long_gaps(tmp_path):
    cache = diskcache.Cache(tmp_path, size_limit=1 << 20, eviction_policy="least-recently-used")
    for number in range(3000):
        cache.push(number, "jobs", expire=0 if number < 2500 else None)
    assert cache.pull("jobs")[1] == 2500
    keys = list(cache)[-3:]
    for number in range(5000):
        cache[number] = [bytes(1000), [cache[key] for key in keys]]
    assert [cache.pull("jobs")[1] for _ in range(4)] == [2997, 2998, 2999, None]


class FileDisk(diskcache.Disk):
    """Keeps each value in a file of its own, in a mode of its own."""

    def store(self, value, read, key=diskcache.UNKNOWN):
        name, path = self.filename(key, value)
        return self._write(path, [value[::-1]], "x", "utf-8"), 77, name, len(value)

    def fetch(self, mode, filename, value, read):
        with open(os.path.join(self._directory, filename)) as file:
            return file.read()[::-1], mode, value


def test_disk_that_writes_files_gets_them_back(tmp_path):
    cache = diskcache.Cache(tmp_path, disk=FileDisk)
    cache["k"] = "text"
    assert (cache["k"], len(os.listdir(tmp_path))) == (("text", 77, 4), 1)


def test_install_stands_in_for_diskcache_and_nothing_else_is_imported(run):
    program = """
import sys, ringcache.diskcache
assert not {"django", "cachelib", "numpy", "sqlite3", "diskcache"} & set(sys.modules)
ringcache.diskcache.install()
from diskcache.core import Cache
from diskcache.djangocache import DjangoCache
print(Cache is ringcache.diskcache.Cache, DjangoCache.__name__)
"""
    assert run(program) == "True DjangoCache"


def test_full_cache_keeps_its_statistics_and_evicts_nothing_once_it_has_room(tmp_path):
    cache = diskcache.Cache(tmp_path, size_limit=2 << 20, statistics=True)
    for number in range(1000):
        cache[number] = bytes(20_000)
        cache.get(number)
    assert cache.stats(enable=False) == (1000, 0)
    for number in list(cache)[5:]:
        del cache[number]
    for _ in range(1000):
        cache["busy"] = bytes(20_000)
    assert len(cache) == 6


def test_reads_save_an_entry_only_under_a_policy_of_use(tmp_path):
    for policy in ("least-recently-stored", "least-recently-used"):
        cache = diskcache.Cache(tmp_path / policy, size_limit=1 << 20, eviction_policy=policy)
        for number in range(3000):
            cache[number] = [bytes(1000), cache.get(0) and 0]
        assert (0 in cache) == policy.endswith("used")


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_no_value_is_left_in_the_file_after_clear_even_in_a_transaction(tmp_path, depth):
    cache = diskcache.Cache(tmp_path, cull_limit=7)
    cache["old"] = "a secret"
    assert b"a secret" in (tmp_path / "cache.ring").read_bytes()
    with contextlib.ExitStack() as blocks:
        for _ in range(depth):
            blocks.enter_context(cache.transact())
        cache.clear()
        cache["new"] = 1
    assert b"a secret" not in (tmp_path / "cache.ring").read_bytes()
    assert (list(cache), diskcache.Cache(tmp_path).cull_limit) == (["new"], 7)


def test_racing_settings_and_clears_leave_the_file_as_its_settings_say(tmp_path, fork):
    for round in range(10):
        choices = [{"eviction_policy": "none"}, {"size_limit": 1 << 21}]
        openers = [
            fork(lambda it=it, n=round: diskcache.Cache(tmp_path / str(n), **it)) for it in choices
        ]
        assert [opener.join() or opener.exitcode for opener in openers] == [0, 0]
        stats = ringcache.Cache(tmp_path / str(round) / "cache.ring").stats()
        assert (stats["policy"], stats["max_capacity"]) == ("none", 1 << 40)
    cache = diskcache.Cache(tmp_path)
    fork(lambda: [cache.clear() for _ in range(100_000)])
    for number in range(1, 100):
        cache.cull_limit = number
        assert cache.reset("cull_limit") == number


def test_threads_may_close_a_cache_that_others_are_in_a_transaction_of(cache):
    def work(_):
        for _ in range(100):
            with cache.transact():
                cache.incr("n")
            cache.close()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(4)))
    assert cache["n"] == 400


def test_queues_that_have_expired_are_forgotten_and_other_entries_are_no_items(tmp_path):
    cache = diskcache.Cache(tmp_path, size_limit=1 << 16)
    for number in range(2000):
        cache.push(1, f"queue {number}", expire=0)
    cache["a"] = cache["b"] = 1
    assert list(diskcache.Deque.fromcache(cache, "xyz", maxlen=2)) == ["y", "z"]


@pytest.mark.parametrize("take_out", [lambda it: it.remove("b"), lambda it: it.__delitem__(1)])
def test_a_deque_does_not_count_other_entries_for_its_gaps(tmp_path, take_out):
    cache = diskcache.Cache(tmp_path)
    items = diskcache.Deque.fromcache(cache, "abc", maxlen=3)
    take_out(items)
    cache["other"] = 1
    items.append("d")
    assert list(items) == ["a", "c", "d"]
    items.append("e")
    assert len(items) == 3
    cache.clear()
    for key in "xyz":
        cache[key] = 1
    assert len(items) == 0


def test_a_subclass_may_set_a_limit_before_it_opens(tmp_path):
    class Limited(diskcache.Cache):
        def __init__(self, directory):
            self.size_limit = 1 << 20
            super().__init__(directory, size_limit=self.size_limit)

    assert Limited(tmp_path).reset("size_limit") == 1 << 20


def test_a_change_of_limit_in_a_transaction_does_not_wait_for_another(tmp_path):
    cache = diskcache.Cache(tmp_path)
    with locked(str(tmp_path)), cache.transact(), pytest.raises(ringcache.DeadlockError):
        cache.size_limit = 1 << 20


def test_a_stream_outlasts_any_writes(tmp_path):
    cache, first = diskcache.Cache(tmp_path, size_limit=4 << 20), os.urandom(500_000)
    cache["k"] = first
    with cache.read("k") as stream:
        start = stream.read(10)
        for _ in range(30):
            cache["k"] = bytes(500_000)
        cache.clear()
        assert (start + stream.read(), os.fstat(stream.fileno()).st_size) == (first, 500_000)


def test_what_is_too_large_is_refused_in_diskcaches_terms_and_a_result_is_still_returned(tmp_path):
    cache, large = diskcache.Cache(tmp_path, size_limit=1 << 20), bytes(300_000)

    def write_too_much():
        with cache.transact():
            for key in range(9):
                cache[key] = large[:200_000]

    for write in (lambda: cache.set("k", large), lambda: cache.push(large), write_too_much):
        with pytest.raises(ValueError, match="raise `size_limit`") as refusal:
            write()
        assert "capacity" not in str(refusal.value).replace(str(tmp_path), "")
    for memoize in (cache.memoize(), diskcache.memoize_stampede(cache, 9)):
        with pytest.warns(RuntimeWarning, match="size_limit"), cache.transact():
            assert memoize(lambda: large)() == large


def test_install_holds_in_workers(run):
    program = """
import joblib, multiprocessing, ringcache.diskcache
ringcache.diskcache.install()
ask = "__import__('diskcache.core').core.Cache.__module__"
print(*joblib.Parallel(2)(joblib.delayed(eval)(ask) for _ in range(2)))
for method in ("spawn", "forkserver"):
    with multiprocessing.get_context(method).Pool(1) as pool:
        print(pool.apply(eval, [ask]))
"""
    assert run(program).split() == [diskcache.Cache.__module__] * 4


def test_order_holds_after_a_transaction_that_wrote_its_keys_many_times(tmp_path):
    index = diskcache.Index(tmp_path)
    with index.transact():
        for key in "abc" * 500 + "a":
            index.pop(key, None)
            index[key] = 1
        index["b"] = 2
    index["d"] = 1
    assert list(index) == ["b", "c", "a", "d"]
