"""What the suites of Django and cachelib, which `upstream/run` runs, do not cover."""

import asyncio
import time

import flask
import flask_caching
import pytest
from asgiref.sync import ThreadSensitiveContext
from django.core.exceptions import ImproperlyConfigured

import ringcache
from ringcache.django import RingCache


def test_django_counters_are_atomic_across_processes_and_tasks(path, fork):
    RingCache(path, {}).set("n", 0)

    async def count():
        await asyncio.gather(*(RingCache(path, {}).aincr("n", 2) for _ in range(100)))

    for child in [fork(lambda: asyncio.run(count())) for _ in range(4)]:
        child.join()
    assert RingCache(path, {}).decr("n") == 799


def test_django_async_methods_and_batches(path):
    cache = RingCache(path, {"OPTIONS": {"MAX_CAPACITY": "1M"}})

    async def main():
        assert await cache.aset_many({"a": 1, "b": None, "c": 3}) == []
        await cache.adelete_many(["c"])
        assert (await cache.aadd("a", 2), await cache.aget_or_set("d", 4)) == (False, 4)
        assert (await cache.ahas_key("b"), await cache.adecr("a")) == (True, 0)
        assert await cache.aset_many({"a": 9, "large": bytes(1 << 20)}) == ["large"]
        return await cache.aget_many("abc")

    assert asyncio.run(main()) == {"a": 9, "b": None}


def test_django_get_or_set_computes_once_for_all_processes_and_tasks(path, fork):
    cache = RingCache(path, {})
    cache.set_many({"calls": 0, "right": 0})

    def slow():
        time.sleep(0.3)
        return {"call": cache.incr("calls")}

    def ask():
        cache.incr("right", int(cache.get_or_set("page", slow) == {"call": 1}))

    async def request():
        async with ThreadSensitiveContext():
            return await cache.aget_or_set("page", slow)

    async def ask_in_tasks():
        answers = await asyncio.gather(*(request() for _ in range(5)))
        cache.incr("right", answers.count({"call": 1}))

    for child in [fork(it) for it in [ask, lambda: asyncio.run(ask_in_tasks())] * 3]:
        child.join()
    assert cache.get_many(["calls", "right"]) == {"calls": 1, "right": 18}


class Lazy:
    """Like a QuerySet, it must not be pickled on an event loop."""

    def __reduce__(self):
        return bool, (asyncio._get_running_loop() is None,)


def test_django_aget_or_set_pickles_away_from_the_event_loop(path):
    assert asyncio.run(RingCache(path, {}).aget_or_set("k", Lazy)) is True


def test_django_get_or_set_keeps_what_djangos_own_does(path):
    cache = RingCache(path, {})
    with pytest.raises(ZeroDivisionError):
        cache.get_or_set("k", lambda: 1 / 0)
    assert cache.get_or_set("k", lambda: cache.set("k", "other's") or "own") == "other's"
    assert cache.get_or_set("none", lambda: None) is None and cache.has_key("none")
    assert cache.get_or_set("brief", lambda: 1, timeout=0) == 1 and not cache.has_key("brief")
    assert cache.get_or_set("inner", lambda: cache.get_or_set("inner", lambda: 2) + 1) == 3
    assert cache.get_or_set("stale", lambda: [cache.delete("stale")]) == [False]
    assert not cache.has_key("stale")


def test_django_options_change_an_existing_file_and_misuse_is_named(path, tmp_path):
    RingCache(path, {}).set("k", 1)
    assert RingCache(path, {"OPTIONS": {"max_capacity": "8M", "policy": "lfu"}}).get("k") == 1
    stats = ringcache.Cache(path).stats()
    assert (stats["max_capacity"], stats["policy"]) == (8 << 20, "lfu")
    with pytest.raises(ImproperlyConfigured, match="file"):
        RingCache(tmp_path, {})
    with pytest.raises(TypeError, match="capacty"):
        RingCache(path, {"OPTIONS": {"capacty": 1}})


def flask_backend(path, options):
    config = {"CACHE_TYPE": "ringcache.flask.backend", "CACHE_ARGS": [path]}
    return flask_caching.Cache(flask.Flask(__name__), config={**config, "CACHE_OPTIONS": options})


@pytest.mark.parametrize(
    "start", [lambda path, it: RingCache(path, {"OPTIONS": it}), flask_backend]
)
@pytest.mark.parametrize(
    "options", [{"capacity": "2M"}, {"max_capacity": "8M", "max_entries": 10, "policy": "fifo"}]
)
def test_a_limit_that_is_taken_out_of_the_settings_is_lifted(path, start, options):
    start(path, options).set("k", 1)
    assert ringcache.Cache(path).stats()["max_capacity"] < 1 << 30
    cache = start(path, {})
    cache.set_many({str(number): bytes(10_000) for number in range(1000)})
    stats = ringcache.Cache(path).stats()
    assert (stats["max_capacity"], stats["policy"], stats["entries"]) == (1 << 30, "lru", 1001)


@pytest.mark.parametrize("as_arguments", [lambda path: [path], str], ids=["list", "str"])
def test_flask_caching_keeps_views_and_results(path, as_arguments):
    app, calls = flask.Flask(__name__), []
    config = {"CACHE_TYPE": "ringcache.flask.backend", "CACHE_ARGS": as_arguments(path)}
    cache = flask_caching.Cache(app, config=config)

    @cache.memoize()
    def double(n):
        calls.append(n)
        return 2 * n

    @app.get("/")
    @cache.cached()
    def home():
        calls.append("home")
        return flask.jsonify([double(1), double(1)])

    assert [app.test_client().get("/").json for _ in range(2)] == [[2, 2]] * 2
    with app.app_context():
        cache.delete_memoized(double)
        assert (double(1), calls) == (2, ["home", 1, 1])
