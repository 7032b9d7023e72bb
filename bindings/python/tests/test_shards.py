import inspect
import io
import os
import pickle
import time

import pytest

import ringcache


@pytest.fixture
def shards(tmp_path):
    with ringcache.Shards(tmp_path / "shards", 4, capacity="4M", policy="adaptive") as shards:
        yield shards


def test_shards_act_as_one_mapping_with_summed_figures(shards):
    entries = {key: [key] for key in [*range(100), "a", (1, "b")]}
    shards.update(entries)
    assert (dict(shards.items()), shards.get_many([*entries, "absent"])) == (entries, entries)
    assert all(len(cache) > 10 for cache in shards.caches)
    expected = {"capacity": 4 << 20, "max_entry_bytes": 1 << 18, "puts": 102, "policy": "adaptive"}
    assert expected.items() <= shards.stats().items()
    with shards.cache_for("n").transact() as cache:
        cache["n"] = 1
    assert (pickle.loads(pickle.dumps(shards)).incr("n"), shards.pop("n")) == (2, 2)
    shards.clear()
    assert len(shards) == 0


def takes_a_key(method):
    return inspect.isroutine(method) and "key" in inspect.signature(method).parameters


def test_shards_have_the_very_calls_on_one_key_that_a_cache_has():
    public = [name for name in dir(ringcache.Cache) if not name.startswith("_")]
    names = {name for name in public if takes_a_key(getattr(ringcache.Cache, name))}
    assert {"get", "incr", "reader"} <= names
    for name in names:
        assert getattr(ringcache.Shards, name, None) is getattr(ringcache.Cache, name), name


@pytest.mark.parametrize("key", [*"abcd", 7, (1, "b")])
def test_each_call_on_a_key_goes_to_the_keys_own_shard(shards, key):
    own = shards.cache_for(key)
    assert (shards.setdefault(key, 5), shards.add(key, 0), own[key]) == (5, False, 5)
    assert (shards.decr(key), shards.compare_and_swap(key, 4, 9), own[key]) == (4, True, 9)
    shards.set_from(key, io.BytesIO(b"streamed"))
    assert shards.reader(key).read() == own[key] == b"streamed"
    assert shards.touch(key, 60) and shards.expiry(key) == own.expiry(key)
    assert key in shards and shards.delete(key) and key not in own


def test_shards_join_the_transaction_of_one_shard_and_close_with_it(shards):
    with pytest.raises(ZeroDivisionError), shards.cache_for("n").transact() as cache:
        assert (shards.setdefault("n", 1), cache["n"], list(shards)) == (1, 1, ["n"])
        raise ZeroDivisionError
    assert len(shards) == 0
    shards.close()
    with pytest.raises(ValueError, match="closed"):
        cache.get("n")


def test_a_shard_pickles_alone_with_its_own_size(shards):
    pickled = pickle.dumps(shards.caches[1])
    os.remove(shards.caches[1].path)
    copy = pickle.loads(pickled)
    assert (copy.path, copy.stats()["capacity"]) == (f"{shards.path}/1-of-4.cache", 1 << 20)


def test_processes_that_miss_together_compute_once(shards, fork):
    @shards.memoize
    def slow(n):
        time.sleep(0.05)
        return shards.incr("calls")

    for child in [fork(lambda: [slow(n) for n in range(4)]) for _ in range(3)]:
        child.join()
    slow.cache_clear()
    assert dict(shards) == {"calls": 4}


def test_existing_shards_take_the_options_that_are_named(shards):
    stats = ringcache.Shards(shards.path, 4, max_capacity="8G").stats()
    assert (stats["max_capacity"], stats["policy"]) == (8 << 30, "adaptive")
    assert pickle.loads(pickle.dumps(shards)).stats()["max_capacity"] == 8 << 30


def test_another_count_or_an_unknown_option_is_refused(shards):
    with pytest.raises(ValueError, match="has 4 shards, not 8"):
        ringcache.Shards(shards.path, 8)
    with pytest.raises(TypeError, match="capacty"):
        ringcache.Shards(shards.path, 4, capacty=1)
