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
