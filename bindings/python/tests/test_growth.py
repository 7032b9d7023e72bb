import os
import pickle
import resource
import signal
import sys
import threading

import pytest

import ringcache

MIB = 1 << 20


def sizes(cache):
    stats = cache.stats()
    return stats["capacity"], stats["max_capacity"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (MIB, 1 << 30)),
        ({"capacity": 64 * MIB, "sparse": True}, (64 * MIB, 64 * MIB)),
        ({"max_capacity": 1 << 30}, (MIB, 1 << 30)),
        ({"max_capacity": 1 << 16}, (1 << 16, 1 << 16)),
        ({"max_capacity": 1 << 30, "capacity": 64 * MIB, "sparse": True}, (64 * MIB, 1 << 30)),
    ],
)
def test_options_shape_a_new_file_and_so_does_their_pickle(path, options, expected):
    with ringcache.Cache(path, **options) as cache:
        assert sizes(cache) == expected
        pickled = pickle.dumps(cache)
    path.unlink()
    assert sizes(pickle.loads(pickled)) == expected


def shape(cache):
    stats = cache.stats()
    return stats["max_capacity"], stats["policy"]


def test_named_options_change_an_existing_file_and_the_others_leave_it(path):
    first = ringcache.Cache(path, capacity=MIB, policy="lfu")
    first["k"] = 1
    assert shape(ringcache.Cache(path)) == (MIB, "lfu")
    assert shape(ringcache.Cache(path, max_capacity="10G")) == (10 << 30, "lfu")
    assert shape(ringcache.Cache(path, policy="none")) == (10 << 30, "none")
    first.update((str(number), bytes(1000)) for number in range(5000))
    assert (len(first), first["k"]) == (5001, 1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"reshape": "never", "max_capacity": "2G", "policy": "fifo"}, (MIB, "lfu")),
        ({"read_only": True, "max_capacity": "2G", "policy": "fifo"}, (MIB, "lfu")),
        ({"reshape": "all"}, (1 << 30, "lru")),
    ],
)
def test_reshape_says_which_options_an_existing_file_takes(path, options, expected):
    ringcache.Cache(path, capacity=MIB, policy="lfu")
    assert shape(ringcache.Cache(path, **options)) == expected


def test_an_unknown_reshape_is_refused(path):
    with pytest.raises(ValueError, match="named, all or never"):
        ringcache.Cache(path, reshape="some")


@pytest.mark.parametrize(
    "limit", [{"capacity": "64K"}, {"max_capacity": "64K"}, {"max_entries": 9}]
)
def test_a_limit_that_would_drop_pinned_entries_fails_the_open(path, limit):
    cache = ringcache.Cache(path, policy="none")
    cache.update((str(number), bytes(1000)) for number in range(200))
    with pytest.raises(ValueError, match="remove some, or name another policy"):
        ringcache.Cache(path, **limit)
    assert (len(cache), shape(cache)) == (200, (1 << 30, "none"))


def test_a_pickle_does_not_undo_a_later_change(path):
    pickled = pickle.dumps(ringcache.Cache(path, capacity=MIB, policy="lfu"))
    ringcache.Cache(path, max_capacity="1G", policy="fifo")
    assert shape(pickle.loads(pickled)) == (1 << 30, "fifo")


def test_no_value_is_left_in_the_file_after_clear(path):
    cache = ringcache.Cache(path, capacity=MIB)
    cache["k"] = "a secret"
    assert b"a secret" in path.read_bytes()
    cache.clear()
    assert b"a secret" not in path.read_bytes()


def test_capacity_above_the_limit_is_refused(path):
    with pytest.raises(ValueError, match="exceeds the limit"):
        ringcache.Cache(path, capacity=2 * MIB, max_capacity=MIB)


def set_in_transaction(cache, value):
    with cache.transact():
        cache["k"] = value


WRITES = {
    "set": lambda cache, value: cache.set("k", value),
    "add": lambda cache, value: cache.add("k", value),
    "set_many": lambda cache, value: cache.set_many({"k": value}),
    "transact": set_in_transaction,
    "memoize": lambda cache, value: cache.memoize(name="f")(lambda: value)(),
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("size", [100_000, MIB])
def test_every_way_of_writing_grows_the_cache(path, write, size):
    cache = ringcache.Cache(path, capacity=4096, max_capacity=64 * MIB)
    cache["first"] = 1
    WRITES[write](cache, bytes(size))
    assert list(cache.values()) == [1, bytes(size)]
    assert cache.stats()["growth_error"] is None


def test_processes_that_grow_the_cache_together_lose_nothing(path, fork):
    cache = ringcache.Cache(path, capacity=4096, max_capacity=1 << 30)

    def fill():
        for number in range(2000):
            cache[f"{os.getpid()}:{number}"] = bytes(500)
            cache.incr("n")

    for child in [fork(fill) for _ in range(3)]:
        child.join()
    assert (cache["n"], len(cache)) == (6000, 6001)


def test_limit_can_be_set_and_ended_for_every_process(path):
    cache = ringcache.Cache(path, capacity=MIB)
    cache["k"] = 1
    cache.set_max_capacity(16 * MIB)
    assert sizes(pickle.loads(pickle.dumps(cache))) == (MIB, 16 * MIB)
    cache.set_max_capacity(None)
    assert (sizes(ringcache.Cache(path)), cache["k"]) == ((MIB, MIB), 1)
    with pytest.raises(ValueError, match="exceeds the limit"):
        cache.set_max_capacity(1 << 41)


def test_shrink_gives_the_disk_back(path):
    cache = ringcache.Cache(path, max_capacity=1 << 30)
    cache.update(small=1, large=bytes(8 * MIB))
    del cache["large"]
    assert path.stat().st_size > 8 * MIB
    cache.shrink()
    assert (path.stat().st_size < 2 * MIB, dict(cache)) == (True, {"small": 1})


@pytest.mark.parametrize("call", [lambda it: it.shrink(), lambda it: it.set_max_capacity(None)])
def test_moving_the_file_inside_a_transaction_is_a_deadlock(path, call):
    cache = ringcache.Cache(path, max_capacity=1 << 30)
    with cache.transact(), pytest.raises(ringcache.DeadlockError):
        call(cache)


def test_stats_say_why_the_cache_failed_to_grow(path, fork):
    cache = ringcache.Cache(path, capacity=1 << 16, max_capacity=1 << 30)

    def fill():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size,) * 2)
        cache.update((str(number), bytes(1000)) for number in range(200))

    fork(fill).join()
    assert "File too large" in cache.stats()["growth_error"]
    assert "199" in cache


@pytest.mark.parametrize("spell", [str, os.fsencode, lambda path: path])
def test_backup_is_a_cache_of_its_own_and_replaces_no_file(cache, path, spell):
    copy = path.with_name("copy")
    cache["k"] = [1]
    ringcache.Cache(path, read_only=True).backup(spell(copy))
    cache["k"] = [2]
    with pytest.raises(FileExistsError, match="copy"):
        cache.backup(spell(copy))
    assert dict(ringcache.Cache(copy)) == {"k": [1]}


def test_other_threads_run_during_a_backup(path):
    cache = ringcache.Cache(path, capacity=32 * MIB)
    cache.update((str(number), bytes(1000)) for number in range(20_000))
    copy, begun, seen = path.with_name("copy"), threading.Event(), []
    watcher = threading.Thread(target=lambda: begun.wait() and seen.append(os.listdir(path.parent)))
    interval = sys.getswitchinterval()
    # So long that the watcher gets the GIL only if it is released.
    sys.setswitchinterval(60)
    try:
        watcher.start()
        begun.set()
        cache.backup(copy)
        watcher.join()
    finally:
        sys.setswitchinterval(interval)
    assert seen == [[path.name]]


@pytest.mark.parametrize("residence", ["memory", "disk"])
def test_residence_decides_whether_the_mapping_reads_ahead(path, residence):
    with ringcache.Cache(path, capacity=MIB, residence=residence) as cache:
        cache["key"] = "value"
        with open("/proc/self/smaps") as smaps:
            mappings = smaps.read().split(str(path))[1:]
    flags = [mapping.split("VmFlags:")[1].splitlines()[0].split() for mapping in mappings]
    assert all("rr" in it for it in flags) == (residence == "disk")


def test_an_unknown_residence_is_refused(path):
    with pytest.raises(ValueError, match="memory or disk"):
        ringcache.Cache(path, residence="tape")
