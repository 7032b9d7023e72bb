"""Eight threads on one object. On a free-threaded Python they really run at once."""

import os
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ringcache import diskcache

THREADS = 8


def together(work):
    start = threading.Barrier(THREADS)

    def run(number):
        start.wait()
        return work(number)

    with ThreadPoolExecutor(THREADS) as threads:
        return list(threads.map(run, range(THREADS)))


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free threading")
def test_importing_leaves_the_gil_off(run):
    assert run("import sys\nprint(sys._is_gil_enabled())") == "False"


def test_values_counters_and_transactions_stay_whole(cache):
    shared = {"row": [1.5] * 50, "pair": (1, 2)}

    def work(number):
        for step in range(500):
            cache[step % 7] = [number, shared, shared]
            writer, first, second = cache[step % 7]
            assert writer in range(THREADS) and first == shared and first is second
            cache.incr("count")
            with cache.transact():
                cache["sum"] = cache.get("sum", 0) + 1

    together(work)
    assert (cache["count"], cache["sum"]) == (4000, 4000)


def test_a_list_that_others_change_is_stored_as_some_state_of_it(cache):
    items = [()]

    def work(number):
        for _ in range(2000):
            items.append(())
            cache[number] = [items, "end"]
            items.pop()
            back, end = cache[number]
            assert (set(back), end) == ({()}, "end")

    together(work)


@pytest.mark.parametrize("walk", [iter, lambda cache: iter(cache.items())])
def test_one_iterator_gives_each_entry_to_one_thread(cache, walk):
    cache.set_many(dict.fromkeys(range(5000), 1j))
    entries = walk(cache)
    seen = [entry for part in together(lambda _: list(entries)) for entry in part]
    assert len(seen) == len(set(seen)) == 5000


def test_a_memoized_function_runs_once_for_each_call_and_counts_them_all(cache):
    @cache.memoize
    def double(n):
        cache.incr("runs")
        return 2 * n

    assert together(lambda _: sum(map(double, range(300)))) == [89_700] * THREADS
    assert (cache["runs"], double.cache_info()) == (300, (2100, 300))


def test_each_item_of_a_deque_goes_to_one_thread(tmp_path):
    queue = diskcache.Deque(directory=tmp_path)

    def work(number):
        return [queue.append((number, step)) or queue.popleft() for step in range(100)]

    assert (len({item for part in together(work) for item in part}), len(queue)) == (800, 0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_or_a_close_among_busy_threads_catches_no_lock_held(cache, fork):
    def work(number):
        if number > 0:
            with pytest.raises(ValueError, match="closed"):
                while True:
                    cache.get("k"), cache.set("k", number)
            return []
        children = [
            fork(lambda: os._exit(not cache.set("child", cache.get("k")))) for _ in range(10)
        ]
        codes = [child.join() or child.exitcode for child in children]
        cache.close()
        return codes

    assert together(work)[0] == [0] * 10
