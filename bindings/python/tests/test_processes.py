import multiprocessing
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import ringcache


def count(cache):
    for _ in range(2000):
        cache.incr("n")
    return cache["pair"]


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_cache_passed_to_a_pool_keeps_its_file_and_codec(tmp_path, monkeypatch, method):
    monkeypatch.chdir(tmp_path)
    cache = ringcache.Cache("relative.cache", capacity=1 << 20, codec=pickle)
    monkeypatch.chdir("/")
    cache["pair"] = (1, 2)
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert pool.map(count, [cache] * 4) == [(1, 2)] * 4
    assert cache["n"] == 8000


def test_each_value_is_popped_by_one_process(cache, fork):
    cache.set_many({str(number): number for number in range(2000)})

    def drain():
        cache.incr("total", sum(cache.pop(str(number), 0) for number in range(2000)))

    for child in [fork(drain) for _ in range(3)]:
        child.join()
    assert dict(cache) == {"total": sum(range(2000))}


def test_write_times_out_while_reads_go_on(cache, path, rival):
    cache["k"] = 1
    impatient = ringcache.Cache(path, timeout=0.12)
    with rival():
        with pytest.raises(TimeoutError, match=r"test\.cache: gave up after 120ms"):
            impatient["k"] = 2
        assert dict(impatient) == {"k": 1}
    assert cache["rival"] == "done"


def test_waiting_writer_lets_the_thread_that_holds_the_lock_run(cache):
    started = threading.Event()

    def write():
        started.set()
        return cache.incr("n")

    with ThreadPoolExecutor(1) as other:
        with cache.transact():
            waiting = other.submit(write)
            started.wait()
            time.sleep(0.1)
            cache["n"] = 10
        assert waiting.result() == 11


WAITS = {
    "set": lambda cache: cache.set("k", 1),
    "incr": lambda cache: cache.incr("k"),
    "sync": lambda cache: cache.sync(),
    "resize": lambda cache: cache.resize(1 << 20),
    "shrink": lambda cache: cache.shrink(),
    "set_max_capacity": lambda cache: cache.set_max_capacity(8 << 20),
    "transact": lambda cache: cache.transact().__enter__(),
    "memoize": lambda cache: cache.memoize(lambda: 1)(),
}


@pytest.mark.parametrize("call", WAITS)
def test_ctrl_c_interrupts_a_wait_that_has_no_timeout(path, rival, call):
    with rival():
        cache = ringcache.Cache(path, timeout=None)
        interrupt = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
        # A test run in the background inherits SIGINT as ignored.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            interrupt.start()
            WAITS[call](cache)
        interrupt.join()
        signal.signal(signal.SIGINT, previous)
    assert dict(cache) == {"rival": "done"}


def test_close_waits_to_make_autosyncs_last_sync_and_raises_if_it_cannot(cache, path, rival):
    idle, hasty = (ringcache.Cache(path, autosync=3600, timeout=0.01) for _ in range(2))
    patient = ringcache.Cache(path, autosync=3600)
    hasty["a"] = patient["b"] = 1
    with ThreadPoolExecutor(1) as thread, rival():
        idle.close()
        with pytest.raises(TimeoutError):
            hasty.close()
        closing = thread.submit(patient.close)
        time.sleep(0.2)
        assert not closing.done()
    assert (closing.result(), hasty.close()) == (None, None)


def test_purge_counts_what_it_freed_before_it_had_to_wait(path, fork):
    cache, is_ready = ringcache.Cache(path), multiprocessing.Event()

    def interrupt():
        is_ready.set()
        while cache.stats()["expired"] == 0:
            pass
        with cache.transact():
            time.sleep(0.2)

    cache.set_many(dict.fromkeys(range(300_000)), expire=0.01)
    time.sleep(0.02)
    fork(interrupt)
    is_ready.wait()
    assert cache.purge_expired() == 300_000


def test_a_copy_after_a_checkpoint_has_nothing_to_rebuild(cache, path, tmp_path):
    def recoveries_of_a_copy(name):
        (tmp_path / name).write_bytes(path.read_bytes())
        return ringcache.Cache(tmp_path / name).stats()["recoveries"]

    cache["k"] = 1
    before = recoveries_of_a_copy("before")
    cache.checkpoint()
    assert (before, recoveries_of_a_copy("after")) == (1, 0)
