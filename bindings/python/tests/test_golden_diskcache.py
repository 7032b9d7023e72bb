"""Directories that the diskcache drop-in of release 0.2.0 wrote, opened by the present code."""

import shutil
import tempfile
from pathlib import Path

import golden_diskcache as golden
import pytest

import ringcache
from ringcache import diskcache

FIXTURES = Path(__file__).parent / "fixtures/version-1/diskcache"

JOBS = {
    "jobs-500000000000000": "first",
    "jobs-500000000000001": "second",
    "jobs-500000000000002": "third",
}
CONTENT = {
    **golden.VALUES,
    "pickled": golden.PICKLED,
    "file": golden.FILE,
    "tagged": "kept",
    "expiring": "kept",
    "counter": 41,
    **JOBS,
    500_000_000_000_000: "no prefix",
}
# Together these are several times the size of any of the files.
ADDED = {f"added {number}": f"{number:04}" * 500 for number in range(1000)}


@pytest.fixture
def copy_of(tmp_path):
    def copy(directory, mode=0o600):
        copied = shutil.copytree(directory, Path(tempfile.mkdtemp(dir=tmp_path), "copy"))
        # A checkout's modes follow its umask, and the mode decides whether pickles are loaded.
        for file in copied.iterdir():
            file.chmod(mode)
        return copied

    return copy


def content(cache):
    return {key: cache[key] for key in cache}


def assert_cache_is_whole(cache, expected):
    assert {name: getattr(cache, name) for name in golden.SETTINGS} == golden.SETTINGS
    assert (content(cache), len(cache)) == (expected, len(expected))
    assert cache.get("tagged", expire_time=True, tag=True) == ("kept", None, "users")
    expiry = pytest.approx(golden.FAR_FUTURE, abs=60)
    assert cache.get("expiring", expire_time=True, tag=True) == ("kept", expiry, 7)
    assert "expired" not in cache
    with cache.read("file") as file:
        assert file.read() == golden.FILE
    assert cache.check() == []


def test_released_cache_has_its_entries_settings_and_counts(copy_of):
    with diskcache.Cache(copy_of(FIXTURES / "cache")) as cache:
        assert cache.stats() == (5, 2)
        assert_cache_is_whole(cache, CONTENT)


def test_released_cache_goes_on_with_its_queues_tags_and_counter(copy_of):
    with diskcache.Cache(copy_of(FIXTURES / "cache")) as cache:
        last = cache.push("fourth", prefix="jobs")
        pulled = [cache.pull(prefix="jobs") for _ in range(5)]
        assert pulled == [*JOBS.items(), (last, "fourth"), (None, None)]
        assert cache.pull() == (500_000_000_000_000, "no prefix")
        assert (cache.evict("users"), "tagged" in cache) == (1, False)
        assert cache.incr("counter") == 42


def test_released_pickle_is_not_loaded_from_a_file_that_others_may_write(copy_of):
    with diskcache.Cache(copy_of(FIXTURES / "cache", mode=0o664)) as cache:
        assert cache["dict"] == golden.VALUES["dict"]
        with pytest.raises(ringcache.UntrustedPickleError):
            cache["pickled"]


def test_released_cache_grows_and_keeps_everything(copy_of):
    with diskcache.Cache(copy_of(FIXTURES / "cache")) as cache:
        for key, value in ADDED.items():
            cache[key] = value
        assert_cache_is_whole(cache, CONTENT | ADDED)
        with diskcache.Cache(copy_of(cache.directory)) as copy:
            assert_cache_is_whole(copy, CONTENT | ADDED)


def test_released_fanout_cache_opens_whole_and_grows(copy_of):
    def assert_whole(fanout, expected):
        assert fanout.size_limit == golden.FANOUT_SIZE_LIMIT / golden.FANOUT_SHARDS
        assert (content(fanout), fanout.check()) == (expected, [])

    with diskcache.FanoutCache(copy_of(FIXTURES / "fanout"), golden.FANOUT_SHARDS) as fanout:
        assert_whole(fanout, golden.VALUES)
        for key, value in ADDED.items():
            fanout[key] = value
        assert_whole(fanout, golden.VALUES | ADDED)
        with diskcache.FanoutCache(copy_of(fanout.directory), golden.FANOUT_SHARDS) as copy:
            assert_whole(copy, golden.VALUES | ADDED)


def test_released_deque_opens_in_order_and_grows(copy_of):
    deque = diskcache.Deque(directory=copy_of(FIXTURES / "deque"))
    assert list(deque) == golden.DEQUE
    deque.extend(ADDED.values())
    for grown in (deque, diskcache.Deque(directory=copy_of(deque.directory))):
        assert (list(grown), grown.cache.check()) == ([*golden.DEQUE, *ADDED.values()], [])


def test_released_index_opens_in_order_and_grows(copy_of):
    index = diskcache.Index(copy_of(FIXTURES / "index"))
    assert list(index.items()) == list(golden.INDEX.items())
    index.update(ADDED)
    for grown in (index, diskcache.Index(copy_of(index.directory))):
        assert list(grown.items()) == [*golden.INDEX.items(), *ADDED.items()]
        assert grown.cache.check() == []


@pytest.mark.parametrize(
    ("name", "policy", "max_capacity", "entries"),
    [
        ("cache/cache.ring", "lfu", golden.SETTINGS["size_limit"], CONTENT),
        ("fanout/fanout.ring", "lru", golden.FANOUT_SIZE_LIMIT, golden.VALUES),
        ("deque/cache.ring", "none", 1 << 40, golden.DEQUE),
        ("index/cache.ring", "none", 1 << 40, golden.INDEX),
    ],
)
def test_released_file_opens_read_only(tmp_path, name, policy, max_capacity, entries):
    """The drop-in always opens for writing, so this looks at the file beneath it."""
    with ringcache.Cache(shutil.copy(FIXTURES / name, tmp_path), read_only=True) as cache:
        stats = cache.stats()
        assert (stats["policy"], stats["max_capacity"]) == (policy, max_capacity)
        # One more entry holds the settings.
        assert (len(cache), cache.check()) == (len(entries) + 1, [])
