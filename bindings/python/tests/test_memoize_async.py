import asyncio
import threading

import pytest
import trio

import ringcache


def test_tasks_and_processes_that_miss_together_compute_once(cache, fork):
    @cache.memoize
    async def slow():
        await asyncio.sleep(0.2)
        return [cache.incr("calls")]

    async def ask():
        answers = await asyncio.gather(*(slow() for _ in range(500)))
        cache.incr("right", answers.count([1]))

    for child in [fork(lambda: asyncio.run(ask())) for _ in range(3)]:
        child.join()
    assert (cache["calls"], cache["right"]) == (1, 1500)


def test_flights_nest_deeply(cache):
    @cache.memoize
    async def fibonacci(n):
        cache.incr("calls")
        return n if n < 2 else sum(await asyncio.gather(fibonacci(n - 1), fibonacci(n - 2)))

    assert asyncio.run(fibonacci(200)) == 280571172992510140037611932413038677189525
    assert cache["calls"] == 201


def test_of_thousands_of_calls_all_are_stored_but_those_removed_or_cancelled(cache):
    async def main():
        started, go = [], asyncio.Event()

        @cache.memoize(name="double")
        async def double(n):
            started.append(n)
            await go.wait()
            return 2 * n

        tasks = [asyncio.create_task(double(n)) for n in range(6000)]
        while len(started) < 6000:
            await asyncio.sleep(0)
        for n in range(0, 6000, 3):
            cache.delete(double.cache_key(n))
            tasks[n + 1].cancel()
        go.set()
        assert await asyncio.gather(*tasks[::3]) == list(range(0, 12_000, 6))
        await asyncio.wait(tasks)
        return [n for n in range(6000) if double.cache_key(n) in cache]

    assert asyncio.run(main()) == list(range(2, 6000, 3))


def test_under_trio_tasks_compute_once_and_one_takes_over_from_a_cancelled_one(cache, rival):
    answers = []

    @cache.memoize(name="job")
    async def job():
        call = cache.incr("calls")
        await trio.sleep(600 if call == 1 else 0.05)
        return call

    async def ask(scope):
        with scope:
            answers.append(await job())

    async def write():
        async with cache.transact():
            cache["seen"] = cache["rival"]

    async def main():
        first = trio.CancelScope()
        async with trio.open_nursery() as nursery:
            for scope in [first] + [trio.CancelScope() for _ in range(50)]:
                nursery.start_soon(ask, scope)
                await trio.sleep(0.001)
            first.cancel()
        async with trio.open_nursery() as nursery:
            with rival():
                nursery.start_soon(write)
                await trio.sleep(0.05)

    trio.run(main)
    assert (answers, cache["seen"]) == ([2] * 50, "done")


def test_results_that_cannot_be_stored_are_still_returned(cache, path):
    @ringcache.Cache(path, read_only=True).memoize
    async def same(n):
        return n

    async def main():
        return await asyncio.gather(*map(same, range(200)))

    assert (asyncio.run(main()), len(cache)) == (list(range(200)), 0)


def test_loop_runs_while_a_flight_waits_for_another_process(cache, rival):
    @cache.memoize
    async def read():
        return cache["rival"]

    async def main():
        with rival():
            task = asyncio.create_task(read())
            await asyncio.sleep(0.1)
            assert not task.done()
        return await task

    assert asyncio.run(main()) == "done"


def test_waiting_task_takes_over_from_one_that_fails_or_is_cancelled(cache):
    async def main():
        hanging = asyncio.Event()

        @cache.memoize(name="job")
        async def job():
            call = cache.incr("calls")
            if call == 1:
                hanging.set()
                await asyncio.sleep(600)
            return 1 / (call - 2)

        tasks = [asyncio.create_task(job()) for _ in range(4)]
        await hanging.wait()
        tasks[0].cancel()
        return await asyncio.gather(*tasks, return_exceptions=True)

    cancelled, failed, *rest = asyncio.run(main())
    assert (type(cancelled), type(failed)) == (asyncio.CancelledError, ZeroDivisionError)
    assert rest == [1.0, 1.0]


def test_coroutine_that_awaits_its_own_result_is_a_deadlock_error(cache):
    @cache.memoize
    async def forever():
        return await asyncio.create_task(forever())

    with pytest.raises(ringcache.DeadlockError):
        asyncio.run(forever())


def test_no_thread_is_started_and_a_waiter_runs_out_of_patience(path):
    @ringcache.Cache(path, capacity="1M", timeout=0.05).memoize(name="job")
    async def job():
        running.append(threading.active_count())
        while len(running) < 2:
            await asyncio.sleep(0.01)

    async def main():
        await asyncio.gather(job(), job())

    running = []
    asyncio.run(main())
    assert running == [threading.active_count()] * 2


def test_call_in_a_task_that_a_block_awaits_is_not_held_up_for_the_timeout(path):
    cache = ringcache.Cache(path, capacity="1M", timeout=None)

    @cache.memoize
    async def same(n):
        return n

    async def main():
        async with cache.transact():
            return await asyncio.gather(same(1))

    with pytest.warns(ringcache.CacheWarning, match="transaction"):
        assert asyncio.run(main()) == [1]
