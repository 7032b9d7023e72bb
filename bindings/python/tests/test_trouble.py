"""A cache's trouble fails no request of a site, and is logged once."""

import sys
import types

import pytest

import ringcache
from ringcache.cachelib import RingCache as Cachelib
from ringcache.diskcache import DjangoCache
from ringcache.django import RingCache as Django

LARGE = bytes(2 << 20)
BACKENDS = {
    "django": lambda directory, **options: Django(
        directory / "fanout.ring", {"OPTIONS": {"max_capacity": "4M", **options}}
    ),
    "cachelib": lambda directory, **options: Cachelib(
        directory / "fanout.ring", max_capacity="4M", **options
    ),
    "drop-in": lambda directory: DjangoCache(str(directory), {"OPTIONS": {"size_limit": 4 << 20}}),
}
each_backend = pytest.mark.parametrize("start", BACKENDS.values(), ids=BACKENDS)
each_native_backend = pytest.mark.parametrize("start", [BACKENDS["django"], BACKENDS["cachelib"]])


def cut_short(file):
    file.write_bytes(content := file.read_bytes()[:70_000])
    return content


@each_backend
def test_a_value_that_is_too_large_takes_the_old_one_away(start, tmp_path, caplog):
    cache = start(tmp_path)
    cache.set_many({"set": "old", "many": "old", "add": "old"})
    cache.set("set", LARGE)
    cache.set_many({"many": LARGE, "small": 1})
    assert not cache.add("add", LARGE) and not cache.add("new", LARGE)
    assert list(map(cache.get, ["set", "many", "small", "add"])) == [None, None, 1, "old"]
    assert len(caplog.records) == 1 and "exceeds the limit" in caplog.text


@each_backend
def test_an_untrusted_pickle_is_a_miss(start, tmp_path, caplog):
    cache = start(tmp_path)
    cache.set("page", types.SimpleNamespace())
    (tmp_path / "fanout.ring").chmod(0o660)
    assert [cache.get("page"), start(tmp_path).get("page")] == [None, None]
    assert len(caplog.records) == 1 and "trust_file" in caplog.text


class Renamed:
    pass


def test_get_or_set_replaces_what_cannot_be_read_and_returns_what_cannot_be_stored(
    tmp_path, monkeypatch
):
    cache = BACKENDS["django"](tmp_path)
    cache.set("k", Renamed(), None)
    monkeypatch.delattr(sys.modules[__name__], "Renamed")
    assert (cache.get_or_set("k", lambda: "new"), cache.get("k")) == ("new", "new")
    assert cache.get_or_set("large", lambda: LARGE) == LARGE


@each_backend
def test_a_damaged_file_is_set_aside_once_by_workers_that_start_together(start, tmp_path, fork):
    fork(lambda: start(tmp_path).set("old", 1)).join()
    content = cut_short(tmp_path / "fanout.ring")
    for child in [fork(lambda n=n: start(tmp_path).set(f"k{n}", n)) for n in range(6)]:
        child.join()
    cache = start(tmp_path)
    assert [cache.get(key) for key in ["old", *(f"k{n}" for n in range(6))]] == [None, *range(6)]
    assert [it.read_bytes() for it in tmp_path.iterdir() if it.name != "fanout.ring"] == [content]


@each_native_backend
@pytest.mark.parametrize("is_foreign", [True, False])
def test_a_file_that_may_be_the_only_copy_stays_and_nothing_is_cached(
    start, is_foreign, tmp_path, caplog
):
    file, options = tmp_path / "fanout.ring", {} if is_foreign else {"policy": "none"}
    ringcache.Cache(file, **options).close()
    file.write_bytes(content := b"SQLite format 3\0" * 9000 if is_foreign else cut_short(file))
    cache = start(tmp_path, **options)
    cache.set("k", 1), cache.set_many({"a": 1, "b": 2}), cache.delete("k"), cache.clear()
    assert (cache.get("k"), cache.add("k", 1), file.read_bytes()) == (None, False, content)
    assert len(caplog.records) == 1 and "nothing is cached" in caplog.text
    file.unlink()
    cache.set("k", 2)
    assert cache.get("k") == 2


def test_a_held_lock_fails_only_a_call_that_would_leave_an_outdated_value(cache, path, rival):
    site = Django(path, {"OPTIONS": {"capacity": "4M", "timeout": 0.01}})
    site.set("old", 1)
    with rival():
        site.set("new", 1)
        assert (site.get_or_set("new", lambda: 2), site.delete("new")) == (2, False)
        with pytest.raises(ValueError, match="not found"):
            site.incr("new")
        for outdate in (site.set, site.touch, site.incr, lambda key, _: site.delete(key)):
            with pytest.raises(TimeoutError):
                outdate("old", 2)
