import asyncio
import pickle
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import ringcache


def test_result_is_computed_once_until_its_key_is_deleted(cache):
    calls = []

    @cache.memoize()
    def record(word):
        """Note a call."""
        calls.append(word)

    assert [record("a"), record("a"), record("b")] == [None] * 3
    del cache[record.cache_key("a")]
    record("a")
    assert (calls, record.__doc__) == (["a", "b", "a"], "Note a call.")


def test_expired_result_is_computed_again(cache):
    count = cache.memoize(expire=0)(lambda: cache.incr("calls"))
    assert [count(), count()] == [1, 2]


def test_threads_and_processes_that_miss_together_compute_once(cache, fork):
    @cache.memoize
    def slow():
        time.sleep(0.2)
        return {"call": cache.incr("calls")}

    def ask():
        with ThreadPoolExecutor(3) as threads:
            answers = list(threads.map(lambda _: slow(), range(3)))
        cache.incr("right", answers.count({"call": 1}))

    for child in [fork(ask) for _ in range(3)]:
        child.join()
    assert (cache["calls"], cache["right"]) == (1, 9)


def test_another_caller_takes_over_from_a_killed_one_or_after_its_timeout(cache, path, fork):
    def hang(n):
        cache.incr("entered")
        time.sleep(600)

    child = fork(lambda: ThreadPoolExecutor(2).map(cache.memoize(name="job")(hang), [1, 2]))
    while cache.get("entered") != 2:
        time.sleep(0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ringcache.Cache(path, timeout=0.06).memoize(name="job")(lambda n: "own")(1) == "own"
    child.kill()
    job = cache.memoize(name="job")(lambda n: "taken over")
    assert (job(1), job(2)) == ("own", "taken over")


@pytest.mark.filterwarnings("ignore::ringcache.CacheWarning")
@pytest.mark.parametrize(
    "ending",
    [lambda: 1 / 0, sys.exit, lambda: print, lambda: None],
    ids=["raises", "exits", "refused", "unwanted"],
)
def test_callers_who_waited_for_no_result_all_run_at_once(cache, ending):
    runs, together = [], threading.Barrier(19, timeout=20)

    @cache.memoize(name="job", cache_if=bool)
    def job():
        runs.append(None)
        if len(runs) > 1:
            together.wait()
        else:
            while cache.stats()["misses"] < 20:
                time.sleep(0.01)
            time.sleep(0.2)
        return ending()

    with ThreadPoolExecutor(20) as threads:
        for _ in range(20):
            threads.submit(job)
    assert (len(runs), together.broken) == (20, False)


def test_exception_reaches_the_caller_and_is_not_cached(cache):
    flaky = cache.memoize(lambda: 1 / (cache.incr("calls") - 1))
    with pytest.raises(ZeroDivisionError):
        flaky()
    assert [flaky(), flaky()] == [1.0, 1.0]


def test_recursion_computes_each_call_once(cache):
    @cache.memoize
    def fibonacci(n):
        cache.incr("calls")
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert (fibonacci(100), cache["calls"]) == (354224848179261915075, 101)


def test_call_that_needs_its_own_result_is_a_deadlock_error(cache):
    @cache.memoize
    def forever():
        return forever()

    with pytest.raises(ringcache.DeadlockError):
        forever()


@pytest.mark.parametrize(
    ("result", "cause"), [(bytes(5 << 20), "resize"), (print, "codec")], ids=type
)
def test_result_that_cannot_be_stored_is_returned_with_one_warning(cache, result, cause):
    function = cache.memoize(name="function")(lambda: result)
    with pytest.warns(ringcache.CacheWarning, match=cause) as seen:
        assert [function(), function()] == [result] * 2
        with cache.transact():
            cache["kept"] = function() == result
    assert ([it.filename for it in seen], dict(cache)) == ([__file__], {"kept": True})


def test_read_only_cache_runs_the_function_in_silence(cache, path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ringcache.Cache(path, read_only=True).memoize(lambda: 1)() == 1


def test_closed_full_or_locked_cache_is_not_the_callers_trouble(tmp_path, path, rival):
    closed = ringcache.Cache(tmp_path / "closed", capacity=4096)
    closed.close()
    full = ringcache.Cache(tmp_path / "full", capacity=4096, max_entries=1, policy="none")
    full["taken"] = 1
    with rival():
        for cache in (closed, full, ringcache.Cache(path, timeout=0.05)):
            with pytest.warns(ringcache.CacheWarning):
                assert cache.memoize(lambda: 1)() == 1


def test_result_that_no_longer_decodes_is_computed_again_and_replaced(cache, path):
    ringcache.Cache(path, codec=pickle).memoize(name="job")(lambda: ["pickled"])()
    job = cache.memoize(name="job")(lambda: [cache.incr("calls")])
    assert [job(), job()] == [[1], [1]]


def test_each_call_is_one_hit_or_one_miss(cache):
    slow = cache.memoize(lambda: time.sleep(0.2))
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: slow(), range(6)))
    stats = cache.stats()
    assert (stats["hits"] + stats["misses"], stats["puts"]) == (6, 1)


def test_cache_clear_removes_this_functions_results_alone(cache):
    functions = [cache.memoize(name=name)(lambda n: cache.incr("calls")) for name in ("a", "a:b")]
    assert [function(n) for function in functions for n in (1, 2)] == [1, 2, 3, 4]
    functions[0].cache_clear()
    assert [function(n) for function in functions for n in (1, 2)] == [5, 6, 3, 4]
    with cache.transact():
        functions[1].cache_clear()
        assert functions[1](1) == 7


def test_result_of_a_call_that_was_cleared_meanwhile_is_not_kept(cache):
    @cache.memoize
    def job():
        job.cache_clear()
        return cache.incr("calls")

    assert [job(), job()] == [1, 2]


def test_stale_result_is_served_while_one_caller_refreshes_it(cache):
    refreshing, finish = threading.Event(), threading.Event()

    def compute():
        if (call := cache.incr("calls")) == 2:
            refreshing.set()
            finish.wait()
        return call

    job = cache.memoize(name="job", expire=3600, stale=600)(compute)
    assert (job(), job()) == (1, 1)
    assert cache.expiry(job.cache_key()) == pytest.approx(time.time() + 4200, abs=60)
    cache.touch(job.cache_key(), 599)
    with ThreadPoolExecutor(1) as other:
        refresh = other.submit(job)
        refreshing.wait()
        served = job()
        finish.set()
    assert (served, refresh.result(), job()) == (1, 2, 2)


def test_failed_refresh_keeps_the_stale_result(cache):
    job = cache.memoize(expire=0, stale=3600)(lambda: 1 / (2 - cache.incr("calls")))
    assert job() == 1
    with pytest.raises(ZeroDivisionError):
        job()
    assert cache[job.cache_key()] == 1
    with pytest.raises(ValueError, match="expire"):
        cache.memoize(stale=1)


def test_result_computed_in_a_transaction_is_part_of_it(cache):
    one = cache.memoize(lambda: 1)
    with pytest.raises(ZeroDivisionError), cache.transact():
        assert (one(), cache[one.cache_key()]) == (1, 1)
        raise ZeroDivisionError
    assert len(cache) == 0


def test_ignored_parameters_are_in_no_key_however_they_are_passed(cache):
    @cache.memoize(ignore=["log", "verbose", "rest"])
    def job(n, log=sys.stderr, *rest, **options):
        return cache.incr("calls")

    assert {job(1), job(1, print), job(1, log=object(), verbose=True), job(1, None, 2)} == {1}
    assert [job(2), job(1, quiet=True)] == [2, 3]
    with pytest.raises(ValueError, match=r"'lgo'.*'log'"):
        cache.memoize(lambda log: None, ignore="lgo")
    with pytest.raises(ValueError, match="not both"):
        cache.memoize(ignore=["log"], key=len)


def test_only_the_results_that_cache_if_picks_are_kept(cache):
    def job():
        return cache.incr("calls")

    # What was kept before there was a `cache_if` is not served either.
    assert cache.memoize(job)() == 1
    picky = cache.memoize(job, cache_if=lambda result: result > 2)
    assert [picky(), picky(), picky()] == [2, 3, 3]


def test_refresh_replaces_the_result_while_others_get_the_old_one(cache):
    @cache.memoize(name="job", expire=60)
    def job(n=1):
        if (call := cache.incr("calls")) == 2:
            with ThreadPoolExecutor(1) as other:
                assert other.submit(job).result() == 1
        return call

    assert [job(), job.cache_refresh(n=1), job()] == [1, 2, 2]
    assert cache.expiry(job.cache_key()) == pytest.approx(time.time() + 60, abs=30)


def test_refresh_leaves_the_old_result_only_if_the_function_raises(cache):
    results = [lambda: "old", lambda: 1 / 0, lambda: None, lambda: "new", lambda: print]
    job = cache.memoize(name="job", cache_if=bool)(lambda: results.pop(0)())
    job()
    with pytest.raises(ZeroDivisionError):
        job.cache_refresh()
    assert (job(), job.cache_refresh(), job()) == ("old", None, "new")
    with pytest.warns(ringcache.CacheWarning):
        job.cache_refresh()
    assert job.cache_key() not in cache


def test_refresh_of_a_coroutine_function_is_awaited(cache):
    @cache.memoize
    async def job():
        return cache.incr("calls")

    calls = (job, job.cache_refresh, job)
    assert ([asyncio.run(it()) for it in calls], job.cache_info()) == ([1, 2, 2], (1, 1))


def test_each_function_counts_its_own_hits_and_the_runs_as_misses(cache):
    slow, other = cache.memoize(lambda: time.sleep(0.2)), cache.memoize(abs)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: slow(), range(6)))
    other(1)
    assert (slow.cache_info(), other.cache_info()._asdict()) == ((5, 1), {"hits": 0, "misses": 1})
    slow.cache_clear()
    assert slow.cache_info() == (0, 0)


def test_cache_clear_removes_the_results_for_every_value_of_a_constant(cache):
    scaled, other = cache.memoize(lambda: rate * 2), cache.memoize(lambda: rate)
    for rate in (1, 2):
        assert (scaled(), other()) == (2 * rate, rate)
    scaled.cache_clear()
    assert sorted(cache.values()) == [1, 2]
