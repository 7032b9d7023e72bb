import asyncio
import contextlib
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
from conftest import EFFORT, SEED

import ringcache


def test_block_reads_its_own_writes_and_others_see_them_at_its_end(cache):
    before = {"gone": 1, "n": 1, "cut": 1}
    cache.set_many(before)
    keys = [*before, "new", "batch"]
    after = {"n": 2, "new": "a", "batch": 3}
    with ThreadPoolExecutor(1) as other, cache.transact():
        assert (cache.pop("gone"), cache.delete("gone"), cache.incr("n")) == (1, False, 2)
        assert (cache.add("new", "a"), cache.add("new", "b")) == (True, False)
        cache.set_many({"batch": 3})
        assert cache.touch("cut", expire=0)
        assert cache.get_many(["gone", "n", "new", "batch"]) == after
        assert other.submit(cache.get_many, keys).result() == before
    assert dict(cache) == after


def test_exception_discards_the_writes_of_its_own_block(cache):
    with cache.transact():
        cache["k"] = "outer"
        with pytest.raises(ZeroDivisionError), cache.transact():
            cache.update(k="inner", other="inner")
            raise ZeroDivisionError
        assert cache["k"] == "outer"
    with pytest.raises(ZeroDivisionError), cache.transact():
        del cache["k"]
        raise ZeroDivisionError
    assert dict(cache) == {"k": "outer"}


def test_failed_commit_applies_nothing_and_unlocks(cache):
    with pytest.raises(ValueError, match="exceeds"), cache.transact():
        cache.update(small=1, large=bytes(5 << 20))
    cache["next"] = 1
    assert dict(cache) == {"next": 1}


def test_waiting_for_oneself_is_an_error(cache, path):
    with cache.transact():
        with pytest.raises(ringcache.DeadlockError):
            ringcache.Cache(path)["k"] = 1
        with pytest.raises(ringcache.DeadlockError):
            cache.clear()


def test_killed_holder_leaves_no_lock_and_no_writes(cache, rival):
    with rival() as child:
        child.kill()
        cache["k"] = 1
    assert dict(cache) == {"k": 1}


def test_child_forked_in_a_block_is_outside_it(cache, fork):
    with cache.transact():
        cache["n"] = 10
        child = fork(lambda: cache.incr("n"))
    child.join()
    assert cache["n"] == 11


def test_concurrent_transfers_keep_the_total(cache, fork):
    cache.set_many({"from": 4000, "to": 0})

    def transfer():
        for _ in range(1000):
            with cache.transact():
                cache["from"] -= 1
                os.sched_yield()
                cache["to"] += 1

    for child in [fork(transfer) for _ in range(4)]:
        child.join()
    assert dict(cache) == {"from": 0, "to": 4000}


def test_len_and_iteration_see_the_blocks_writes(cache):
    cache.update(a=1, b=2, c=3)
    with cache.transact():
        cache.update(d=4, a=5)
        del cache["b"]
        cache.set("e", 6, expire=0)
        expected = [("c", 3), ("d", 4), ("a", 5)]
        assert (len(cache), list(cache), list(cache.items())) == (3, ["c", "d", "a"], expected)
        assert "e" not in cache
    assert list(cache.items()) == expected


def test_tasks_never_join_each_others_blocks(cache):
    async def fail():
        with cache.transact():
            cache["failed"] = 1
            child = asyncio.create_task(write())
            await asyncio.wait([child])
            raise KeyError(child.exception())

    async def write():
        assert "failed" not in cache
        cache["other"] = 1

    with pytest.raises(KeyError, match=r"DeadlockError.*another task"):
        asyncio.run(fail())
    assert dict(cache) == {}


def test_trio_tasks_never_join_each_others_blocks(cache):
    async def main():
        with cache.transact():
            cache["k"] = 1
            async with trio.open_nursery() as nursery:
                nursery.start_soon(look)

    async def look():
        seen.append(cache.get("k"))

    seen = []
    trio.run(main)
    assert (seen, cache["k"]) == ([None], 1)


def test_tasks_queue_for_async_blocks_and_a_cancelled_one_leaves_nothing(cache, rival):
    async def add(pause):
        async with cache.transact():
            total = cache.get("n", 0)
            cache["n"] = -1
            await asyncio.sleep(pause)
            cache["n"] = total + 1

    async def main():
        with rival():
            stuck = asyncio.create_task(add(600))
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.1)
        asyncio.get_running_loop().call_later(0.05, stuck.cancel)
        await asyncio.gather(*(add(0.001) for _ in range(20)))

    asyncio.run(main())
    assert cache["n"] == 20


def test_event_loop_that_a_block_runs_is_inside_it(cache):
    async def write():
        cache["k"] = 1

    with pytest.raises(KeyError), cache.transact():
        asyncio.run(write())
        raise KeyError(cache["k"])
    assert "k" not in cache


def suspended(cache):
    with cache.transact():
        cache["suspended"] = 1
        yield


def test_block_that_another_thread_ends_is_discarded_and_takes_no_later_write(cache):
    with ThreadPoolExecutor(1) as other:
        block = suspended(cache)
        other.submit(next, block).result()
        block.close()
        assert other.submit(cache.set, "k", 1).result()
        assert dict(cache) == {"k": 1}


def test_block_that_ends_before_one_within_it_is_an_error_and_unlocks(cache):
    block = suspended(cache)
    with pytest.raises(RuntimeError, match="still open"), cache.transact():
        next(block)
    cache["k"] = 1
    block.close()
    assert dict(cache) == {"k": 1}


def test_tasks_of_a_loop_within_a_block_take_turns_at_their_own_blocks(cache):
    async def add(fails):
        async with cache.transact():
            cache["n"] = cache.get("n", 0) + 1
            await asyncio.sleep(0.001)
            if fails:
                raise KeyError

    async def main():
        await asyncio.gather(*(add(n % 3 == 0) for n in range(9)), return_exceptions=True)

    with cache.transact():
        asyncio.run(main())
    assert cache["n"] == 6


def test_new_task_does_not_inherit_the_block_of_one_that_has_ended(cache):
    async def look():
        return cache.get("suspended")

    async def advance(block):
        next(block)

    async def main():
        block = suspended(cache)
        await asyncio.create_task(advance(block))
        return [await asyncio.create_task(look()) for _ in range(20)]

    assert asyncio.run(main()) == [None] * 20


def test_a_key_that_is_written_many_times_is_committed_once(cache):
    with cache.transact():
        for _ in range(1000):
            cache.incr("counter")
    cache.set_many(("batch", n) for n in range(1000))
    assert (dict(cache), cache.stats()["puts"]) == ({"counter": 1000, "batch": 999}, 2)


def test_nested_blocks_agree_with_a_dict_on_content_order_and_len(cache):
    source, model = random.Random(SEED), {}

    def block(depth):
        before = dict(model)
        with contextlib.suppress(ZeroDivisionError), cache.transact():
            for _ in range(source.randrange(8)):
                key, choice = source.randrange(10), source.randrange(5)
                if choice == 0 and depth < 4:
                    block(depth + 1)
                elif choice == 1:
                    assert (len(cache), list(cache.items())) == (len(model), list(model.items()))
                elif choice == 2:
                    assert cache.delete(key) == (model.pop(key, None) is not None)
                else:
                    model.pop(key, None)
                    cache[key] = model[key] = source.random()
            if source.random() < 0.3:
                model.clear(), model.update(before)
                raise ZeroDivisionError

    for _ in range(500 * EFFORT):
        block(0)
        assert list(cache.items()) == list(model.items())


def test_len_in_a_block_follows_expiry(cache):
    cache.set("replaced", 1, expire=0.3)
    with cache.transact():
        cache["replaced"] = 2
        cache.set("brief", 1, expire=0.3)
        before = len(cache), "brief" in cache
        time.sleep(0.35)
        assert len(cache) == 1 and (before[0] == 2 or not before[1])
