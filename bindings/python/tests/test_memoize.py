import dataclasses
import multiprocessing
import os
import subprocess
import sys
import time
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


def test_arguments_that_differ_in_type_or_shape_have_different_keys(cache):
    @dataclasses.dataclass
    class Point:
        x: object

    key = cache.memoize(lambda *args, **kwargs: None).cache_key
    values = [1, 1.0, True, "1", b"1", None, (1,), [1], {1}, {1: 1}, [[1]], Point(1), Point("1")]
    keys = [*map(key, values), key(), key(1, 1), key("1,1"), key(x=1), key(("x", 1))]
    assert len(set(keys)) == len(keys)
    assert key(a=1, b={"x": 1, "y": 2}) == key(b={"y": 2, "x": 1}, a=1)


def test_functions_with_one_name_have_different_keys(cache):
    def adder(amount):
        return lambda x: x + amount

    functions = [adder(1), adder(2), lambda x: x * 3, lambda x: x * 4, abs]
    assert [cache.memoize(function)(10) for function in functions] == [11, 12, 30, 40, 10]


def test_object_of_unknown_content_needs_a_key_or_a_name(cache):
    opaque = object()
    with pytest.raises(TypeError, match="`key`"):
        cache.memoize(lambda x: 1)(opaque)
    with pytest.raises(TypeError, match="`name`"):
        cache.memoize(lambda: opaque)

    class Client:
        @cache.memoize(name="fetch", key=lambda self, page: page)
        def fetch(self, page):
            return [page, cache.incr("calls")]

    assert [Client().fetch(7), Client().fetch(7)] == [[7, 1], [7, 1]]


SCRIPT = """
import multiprocessing, sys, ringcache
cache = ringcache.Cache(sys.argv[1])

@cache.memoize
def serial(*args, **kwargs):
    return cache.incr("calls")

def ask():
    nested = cache.memoize(lambda word: word in {"p", "q", "r"} and serial(word))
    print(serial({"a", "b", "c"}, x=1.5), nested("p"), len(cache), flush=True)

if __name__ == "__main__":
    ask()
    multiprocessing.get_context("spawn").Process(target=ask).start()
"""


def test_keys_are_the_same_in_every_run_of_a_script_but_not_in_another_script(cache, tmp_path):
    def run(name, seed):
        (tmp_path / name).write_text(SCRIPT)
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        command = [sys.executable, tmp_path / name, cache.path]
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    assert run("one.py", "1") == run("one.py", "2") == ["1 2 4"] * 2
    assert run("two.py", "1") == ["3 4 7"] * 2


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


def test_another_caller_takes_over_from_a_killed_one(cache, path, fork):
    entered = multiprocessing.Event()

    def hang():
        entered.set()
        time.sleep(600)

    child = fork(cache.memoize(name="job")(hang))
    entered.wait()
    with pytest.raises(TimeoutError, match="loader"):
        ringcache.Cache(path, timeout=0.06).memoize(name="job")(lambda: "early")()
    child.kill()
    assert cache.memoize(name="job")(lambda: "taken over")() == "taken over"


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


def test_result_that_cannot_be_stored_is_still_returned(cache, path):
    assert cache.memoize(lambda: bytes(5 << 20))() == bytes(5 << 20)
    assert ringcache.Cache(path, read_only=True).memoize(lambda: 1)() == 1
    assert len(cache) == 0


def test_result_computed_in_a_transaction_is_part_of_it(cache):
    one = cache.memoize(lambda: 1)
    with pytest.raises(ZeroDivisionError), cache.transact():
        assert (one(), cache[one.cache_key()]) == (1, 1)
        raise ZeroDivisionError
    assert len(cache) == 0
