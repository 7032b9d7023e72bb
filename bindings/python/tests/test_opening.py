import datetime
import os
import pickle
import time

import pytest

import ringcache


@pytest.mark.parametrize(
    ("size", "capacity"),
    [
        (2.0**20, 1 << 20),
        ("1M", 1 << 20),
        ("1.5 MiB", 3 << 19),
        ("64kb", 1 << 16),
        ("65_536", 1 << 16),
    ],
)
def test_sizes_may_be_written_as_people_write_them(path, size, capacity):
    cache = ringcache.Cache(path, capacity=size, max_entries=1e3)
    assert (cache.stats()["capacity"], cache.stats()["max_entries"]) == (capacity, 1000)
    cache.resize("2m")
    assert cache.stats()["capacity"] == 2 << 20
    cache.set_max_capacity("1G")
    assert cache.stats()["max_capacity"] == 1 << 30


@pytest.mark.parametrize("size", ["", "big", "1X", -1, float("nan"), float("inf"), [1]])
def test_bad_size_is_named_and_makes_nothing(tmp_path, size):
    with pytest.raises((ValueError, TypeError), match="`capacity`"):
        ringcache.Cache(tmp_path / "new/cache", capacity=size)
    assert list(tmp_path.iterdir()) == []


def test_durations_may_be_timedeltas(path):
    hour = datetime.timedelta(hours=1)
    cache = ringcache.Cache(path, capacity="1M", timeout=hour, autosync=hour)
    cache.set("set", 1, hour), cache.add("add", 1, hour), cache.set_many({"many": 1}, hour)
    cache.incr("incr", expire=hour), cache.memoize(expire=hour)(abs)(1)
    assert [cache.expiry(key) - time.time() for key in cache] == [pytest.approx(3600, abs=60)] * 5
    assert (cache.timeout, cache.touch("set", -hour), "set" in cache) == (3600, True, False)
    with pytest.raises(TypeError, match="timedelta"):
        cache.set("k", 1, "1h")


def test_home_missing_directories_and_an_empty_file_are_accepted(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "empty").touch()
    for name in ("a/b/cache", "empty"):
        ringcache.Cache(f"~/{name}", capacity=4096)["k"] = name
        assert ringcache.Cache(tmp_path / name, read_only=True)["k"] == name
    with pytest.raises(FileNotFoundError):
        ringcache.Cache("~/c/cache", read_only=True)
    assert sorted(os.listdir(tmp_path)) == ["a", "empty"]


class ByInit(ringcache.Cache):
    def __init__(self, name, label):
        super().__init__(f"{name}.cache", capacity=4096)
        self.label = label


class WithOwnNew(ByInit):
    def __new__(cls, name, label):
        return super().__new__(cls)


@pytest.mark.parametrize("cls", [ByInit, WithOwnNew])
def test_subclass_opens_the_file_that_it_chooses_and_pickles(tmp_path, monkeypatch, cls):
    monkeypatch.chdir(tmp_path)
    cache = cls("app", "label")
    cache["k"] = 1
    copy = pickle.loads(pickle.dumps(cache))
    assert (type(copy), copy.label, copy["k"]) == (cls, "label", 1)
    assert (os.listdir(), copy.stats()["capacity"]) == (["app.cache"], 4096)


def test_subclass_that_opens_nothing_is_told_what_to_do(path):
    class WithoutSuper(ringcache.Cache):
        def __init__(self, path):
            pass

    with pytest.raises(ValueError, match=r"super\(\).__init__"):
        WithoutSuper(path).get("k")


def test_an_object_is_never_opened_on_a_second_file(cache, path, tmp_path):
    cache.__init__(path)
    with pytest.raises(ValueError, match="make another"):
        cache.__init__(tmp_path / "other")


def test_cache_needs_a_path():
    with pytest.raises(TypeError, match="path"):
        ringcache.Cache()


def test_value_too_large_for_a_fixed_cache_names_the_ways_out(cache):
    with pytest.raises(ValueError, match=r"resize.*max_capacity"):
        cache["k"] = bytes(4 << 20)


def test_a_decimal_mode_gets_a_warning(path):
    with pytest.warns(RuntimeWarning, match="write 0o644") as caught:
        ringcache.Cache(path, mode=644)
    assert caught[0].filename == __file__
